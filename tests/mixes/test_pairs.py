"""Features that once went wrong together."""

import pytest
import tomli_w

import cosim
from tests.mixes.generator import OWN_CLASS

STORE = {"name": "store", "bus": "675", "kva": 300, "kwh": 600}


@pytest.fixture
def run(tmp_path):
    def run(model, steps, name="run", **keys):
        keys["feeder"] = {"model": model, **keys.get("feeder", {})}
        keys["time"] = {"step": "5min", "duration": f"{5 * steps}min"}
        (path := tmp_path / f"{name}.toml").write_text(tomli_w.dumps(keys))
        return cosim.run(path, out=tmp_path / name, in_process=True, report=False)

    return run


def test_a_scaled_load_goes_on_following_its_profile_in_the_plan(run):
    load = {"values": [0.4, 0.8, 0.3, 0.7, 0.5]}
    keys = {"battery": [STORE], "limits": {"v_max": 1.1}}
    keys["controller"] = {"horizon": "15min", "objective": {"peak": 1, "losses": 1}}
    event = [{"at": "0min", "action": "scale_load", "factor": 1.2}]
    by_event = run("ieee13", 2, profiles={"load": load}, event=event, **keys)
    by_profile = run("ieee13", 2, "twin", profiles={"load": load | {"scale": 1.2}}, **keys)
    for name in ("objective", "fleet_p_kw"):
        assert by_event.steps[name].tolist() == pytest.approx(by_profile.steps[name].tolist(), 1e-4)


def test_the_correction_of_an_exact_model_is_nil_as_loads_are_scaled(run):
    events = [
        {"at": "5min", "action": "scale_load", "factor": 1.2},
        {"at": "10min", "action": "scale_load", "target": "671", "factor": 0.5},
        {"at": "15min", "action": "scale_load", "factor": 1},
    ]
    keys = {"profiles": {"load": {"values": [0.4, 0.8, 0.3, 0.7, 0.5]}}, "event": events}
    controller = {"method": "none", "horizon": "5min", "correction": True}
    steps = run("ieee13", 5, controller=controller, **keys).steps
    assert steps["voltage_error_pu"].max() < 1e-6


def test_each_schedule_of_taps_has_its_own_prediction_among_loads_with_a_jump(run):
    """The set-points are the same under every schedule, as this PV has no choice."""
    pv = {"name": "pv", "bus": "890", "kva": 266, "power_factor": -0.95}
    keys = {"feeder": {"controls": "dispatched"}, "profiles": {"load": 0.318}, "pv": [pv]}
    keys |= {"limits": {"v_min": 0.9, "v_max": 1.1}, "positions": {"max_per_day": 3}}
    steps = run("ieee34", 1, controller={"horizon": "5min"}, **keys).steps
    assert steps["voltage_error_pu"][0] < 1e-6
    assert steps["objective"][0] == pytest.approx(steps["losses_kw"][0] / 12, 1e-5)


@pytest.mark.parametrize("plant", [{}, {"impedance_error": 1e-9}])
def test_inverters_settle_between_delayed_tap_moves_and_pass_validation(run, plant):
    pv = {"name": "pv", "bus": "675", "kva": 2500, "volt_var": [[0.99, 0.44], [1.03, -0.44]]}
    keys = {
        "feeder": {"controls": "active", "control_delays": True},
        "controller": {"method": "none"},
        "pv": [pv],
    }
    profiles = {"load": {"values": [0.3, 1, 0.2] * 4}, "solar": 0.3}
    done = run("ieee13", 3, profiles=profiles, plant=plant, **keys)
    assert done.summary["tap_operations"] > 5
    assert done.steps["voltage_error_pu"].max() < 1e-6
    assert cosim.validate(done, engines=["opendss", "sweep"])["verdict"].tolist() == ["pass"] * 2


def test_a_users_class_goes_on_while_a_device_is_cut_off_and_reconnected(run, tmp_path):
    (tmp_path / "droop.py").write_text(OWN_CLASS)
    events = [
        {"at": at, "action": action, "target": "line.671692"}
        for at, action in (("5min", "open"), ("15min", "close"))
    ]
    done = run("ieee13", 4, battery=[STORE], event=events, controller={"class": "droop.py:Droop"})
    assert done.summary["fallback_steps"] == 0
    assert done.steps["fleet_p_kw"].tolist() == pytest.approx([-90, 0, 0, 90])


def test_an_island_that_had_much_generation_has_no_voltage(tmp_path):
    own = "new storage.own bus1=675 kv=4.16 kwrated=80 kwhrated=200 %stored=60 state=discharging"
    keys = {
        "feeder.devices": "native",
        "feeder.commands": [own],
        "time.duration": "3min",
        "profiles.load": 0.5,
        "controller.method": "local",
        "pv": [],
        "battery": [STORE | {"kva": 1000}],
        "event": [{"at": "1min", "action": "open", "target": "line.671692"}],
    }
    with cosim.Simulation("ieee13", overrides=keys, out=tmp_path / "run") as loop:
        loop.step({"store": (900, 0)})
        losses = [step.row["losses_kw"] for step in loop]
    island = cosim.open_run(loop.path).read_voltages(nodes=["675.1"])["realised_pu"]
    assert island[1:].tolist() == pytest.approx([0, 0], abs=1e-6)
    assert 0 < losses[0] == pytest.approx(losses[1], rel=0.2)


def test_the_first_readings_of_sensors_include_the_inverters_curves(run):
    pv = {"name": "pv", "bus": "675", "kva": 900, "watt_var": True, "volt_watt": [[1, 1], [1.1, 0]]}
    steps = run("ieee13", 1, pv=[pv], sensors={}, controller={"method": "none"}).steps
    assert steps["voltage_error_pu"][0] < 1e-6
