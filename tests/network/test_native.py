"""The model's own devices: left to run, dispatched, or some of each."""

import json

import numpy as np
import pytest

import cosim
from cosim.errors import InputError
from cosim.plants.gridlabd import export_glm
from cosim.plants.plant import Plant
from cosim.results.writer import encode_checkpoint
from cosim.scenario.load import scenario_for_model
from cosim.signals import Setpoints
from tests.circuits import HEAD, REGULATOR, TAIL, PlainOpendss, case_of, write
from tests.network.properties import plain_day, write_tiny
from tests.network.test_days import DAY, assert_matches
from tests.support import optional

DEVICES = """
new pvsystem.east bus1=b kv=12.47 kva=1100 pmpp=1000 daily=sun %cutin=30 %cutout=11
new pvsystem.west bus1=a.2 phases=1 kv=7.2 kva=480 pmpp=400 daily=sun pf=-.95 effcurve=eff
new storage.bank bus1=b kv=12.47 kva=500 kwrated=400 kwhrated=2000 %stored=50
~ dispmode=follow daily=cycle
"""
VOLT_VAR = """new invcontrol.vv mode=voltvar vvc_curve1=vv deltaq_factor=.4
~ varchangetolerance=1e-6 voltagechangetolerance=1e-7
"""
SHAVING = """
new storage.one bus1=b kv=12.47 kwrated=300 kva=300 kwhrated=2000 %stored=70
new storage.two bus1=a kv=12.47 kwrated=200 kva=200 kwhrated=900 %stored=70
new storagecontroller.peak element=line.l1 kwtarget=1100 kwtargetlow=800 modecharge=peakshavelow
"""
NATIVE = DAY | {"feeder.devices": "native"}


def day(plant, steps=30):
    return [plant.apply(plant.idle()) for _ in range(steps)]


@pytest.mark.parametrize(
    ("body", "dispatch", "names", "without"),
    [
        (DEVICES + VOLT_VAR, ["PVSystem.W*"], ["west"], "new pvsystem.west"),
        (SHAVING, ["one"], ["one"], "new storage.one"),
    ],
)
def test_some_are_dispatched_and_their_control_runs_the_rest(
    body, dispatch, names, without, tmp_path
):
    path = write_tiny(tmp_path, body)
    case = case_of(path, NATIVE | {"feeder.dispatch": dispatch})
    assert [device.name for device in case.fleet.devices] == names
    assert without.removeprefix("new ") not in case.opendss.controls[0].elements
    nodes, plant, off = case.feeder.nodes, Plant(case), np.zeros(len(case.fleet.terminals))
    outcomes = [plant.apply(Setpoints(step, off, off)) for step in range(30)]
    assert_matches(
        day(Plant(case, uncommanded=True)), *plain_day(path, nodes, "daily", 0, "50m", 30)
    )
    rest = write_tiny(tmp_path, body.replace(without, "!"))
    assert_matches(outcomes, *plain_day(rest, nodes, "daily", 0, "50m", 30))


def test_a_wrong_choice_of_devices_is_refused(tmp_path):
    path = write_tiny(tmp_path, DEVICES)
    with pytest.raises(InputError, match=r"feeder\.dispatch: .*'eest'.*Did you mean .*'east'"):
        case_of(path, NATIVE | {"feeder.dispatch": ["eest"]})
    with pytest.raises(InputError, match='Set devices = "native"'):
        case_of(path, {"feeder.dispatch": ["east"]})


def test_the_controls_are_given_as_data(tmp_path):
    (control,) = case_of(write_tiny(tmp_path, DEVICES + VOLT_VAR), NATIVE).opendss.controls
    assert (control.name, control.mode) == ("invcontrol.vv", "voltvar")
    assert control.elements == ("pvsystem.east", "pvsystem.west", "storage.bank")
    assert control.curves["vvc_curve1"][1].tolist() == [1, 1, -1, -1]
    assert control.properties["refreactivepower"] == "varaval"


@pytest.mark.parametrize(
    "curves",
    ["%pmpp=60", "%cutin=30 %cutout=11 irradiance=.9", "effcurve=eff p-tcurve=pt tdaily=heat"],
)
def test_a_dispatched_pv_has_what_its_curves_leave_of_the_sun(curves, tmp_path):
    pv = f"new pvsystem.x bus1=b kv=12.47 kva=1000 pmpp=1100 daily=sun {curves}"
    case = case_of(write_tiny(tmp_path, f"{pv} pf=.8"), DAY)
    at_unity = plain_day(write_tiny(tmp_path, pv), case.feeder.nodes, "daily", 0, "50m", 30)
    assert_matches(day(Plant(case)), *at_unity)


def test_a_profile_takes_the_place_of_a_dispatched_pvs_irradiance(tmp_path):
    path = write_tiny(tmp_path, "new pvsystem.x bus1=b kv=12.47 kva=500 pmpp=400 irradiance=.8")
    for solar, kw in ((1, 320), (0.5, 200), (0.2, 0)):  # the last is below its cut-out
        plant = Plant(case_of(path, {"profiles.solar": solar}))
        assert plant.apply(plant.idle()).p_kw.sum() == pytest.approx(kw)


def test_a_dispatched_element_keeps_its_limits(tmp_path):
    limits = "edit storage.bank kvarmax=90 kvarmaxabs=60 %kwrated=50 %idlingkw=2 effcurve=eff"
    (bank,) = case_of(write_tiny(tmp_path, DEVICES + limits)).fleet.batteries
    assert (bank.kw, bank.kvar_max, bank.kvar_max_absorbed, bank.idling_kw) == (200, 90, 60, 8)
    assert bank.charge_efficiency == pytest.approx(0.9 * (0.93 + 0.04 * 0.4 / 0.6))


@pytest.mark.parametrize("engine", ["sweep", "gridlabd"])
@pytest.mark.parametrize("devices", ["native", "control"])
def test_other_engines_follow_the_models_devices(engine, devices, tmp_path):
    if engine == "gridlabd":
        optional("gridlabd")
    path = write_tiny(tmp_path, DEVICES + VOLT_VAR + "edit vsource.source daily=volts")
    case = case_of(path, DAY | {"feeder.devices": devices})
    plant = Plant(case, engine, uncommanded=True)
    outcomes = day(plant, 14)
    plant.close()
    assert_matches(outcomes, *plain_day(path, case.feeder.nodes, "daily", 0, "50m", 14))


@pytest.mark.parametrize("body", [DEVICES, DEVICES + VOLT_VAR, SHAVING])
@pytest.mark.parametrize("stop", [8, 20])  # the sun is then between cut-out and cut-in
def test_a_restored_plant_carries_on_alike(body, stop, tmp_path):
    case = case_of(write_tiny(tmp_path, body), NATIVE)
    plant, restored = Plant(case), Plant(case)
    day(plant, stop)
    restored.restore(json.loads(encode_checkpoint(plant.snapshot())))
    for first, second in zip(day(plant, 30 - stop), day(restored, 30 - stop), strict=True):
        np.testing.assert_allclose(second.node_pu, first.node_pu, rtol=0, atol=1e-6)


def test_a_tripped_device_stops_in_the_baseline_too(tmp_path):
    plant = Plant(case_of(write_tiny(tmp_path, DEVICES + VOLT_VAR), DAY), uncommanded=True)
    before = day(plant, 12)[-1]
    plant.set_in_service("east", False)
    after = plant.apply(plant.idle())
    east = slice(3, 6)
    assert before.p_kw[east].sum() > 600
    assert not after.p_kw[east].any()
    drawn = 400 + 900 * 0.8 - after.p_kw.sum()
    assert after.head_p_kw - after.losses_kw == pytest.approx(drawn, abs=1e-3)


@pytest.mark.parametrize("controls", ["fixed", "active"])
def test_regulators_stay_fixed_or_free_beside_native_devices(controls, tmp_path):
    path = write_tiny(tmp_path, REGULATOR + "load.far.daily=day\n" + DEVICES + VOLT_VAR)
    outcomes = day(Plant(case_of(path, NATIVE | {"feeder.controls": controls})))
    moves = [
        sum(getattr(x, f"{kind}_operations") for x in outcomes) for kind in ("tap", "capacitor")
    ]
    assert all(moves) if controls == "active" else not any(moves)


def test_scaling_a_load_scales_the_kvar_that_has_its_own_shape(tmp_path):
    body = "new load.x bus1=b kv=12.47 kw={} kvar={} daily=pq"
    case = case_of(write_tiny(tmp_path, body.format(300, 200)), DAY)
    plant = Plant(case)
    plant.scale_loads(["x"], 2)
    doubled = write_tiny(tmp_path, body.format(600, 400))
    assert_matches(day(plant), *plain_day(doubled, case.feeder.nodes, "daily", 0, "50m", 30))


@pytest.mark.parametrize("devices", ["control", "native"])
@pytest.mark.parametrize(
    "element",
    [
        "pvsystem.x pmpp=400 kva=400",
        "storage.x kwrated=300 kva=300 kwhrated=900 state=discharging",
        "generator.x kw=300 pf=.95",
    ],
)
def test_a_wye_device_behind_a_delta_winding(element, devices, tmp_path):
    text = f"""{HEAD}
        new transformer.t buses=[b t] conns=[wye delta] kvs=[12.47 .48] kvas=[500 500] xhl=5
        new line.lead bus1=t bus2=x r1=.01 x1=.01 r0=.02 x0=.02 length=.5
        new {element} bus1=x kv=.48 *{TAIL}"""
    path = write(tmp_path, text.replace("*", ""))
    row = cosim.check(path, overrides={"feeder.devices": devices}).iloc[0]
    assert row["agrees"]
    assert "has conn=wye on a system with no ground" in " ".join(row["warnings"])
    case = case_of(path, {"feeder.devices": devices})
    three_wire = PlainOpendss(write(tmp_path, text.replace("*", "conn=delta"), "delta.dss"))
    three_wire.solve(case.feeder.nodes)
    (outcome,) = day(Plant(case, uncommanded=True), 1)
    assert outcome.head_p_kw == pytest.approx(three_wire.head_kva.real, abs=1e-3)


def run(path, settings, folder):
    limits = {"limits.v_min": 0.9, "limits.v_max": 1.1, "federation.in_process": True}
    return cosim.run(scenario_for_model(path, settings | limits), out=folder / "run")


def test_a_run_without_control_foresees_the_models_devices_and_validates(tmp_path):
    result = run(write_tiny(tmp_path, DEVICES), DAY | {"controller.method": "none"}, tmp_path)
    steps = result.steps
    assert steps["voltage_error_pu"].max() < 1e-7
    assert steps["head_q_kvar"].tolist() == pytest.approx(steps["baseline_head_q_kvar"].tolist())
    assert result.setpoints.query("device == 'bank'")["p_kw"].max() == pytest.approx(400 / 3)
    assert cosim.validate(result, engines=["sweep"])["verdict"].tolist() == ["pass"]


@pytest.mark.parametrize("method", ["reduced", "local"])
def test_a_dispatch_foresees_the_native_devices_beside_it(method, tmp_path):
    path = write_tiny(tmp_path, DEVICES + "new load.x bus1=b kv=12.47 kw=600 kvar=250 daily=pq")
    noon = {"time.start": "2026-01-01T09:00:00", "time.duration": "150min"}
    chosen = {"feeder.dispatch": ["east"], "controller.method": method}
    steps = run(path, NATIVE | noon | chosen, tmp_path).steps
    assert steps["voltage_error_pu"].max() < 1e-7
    assert not steps["status"].str.startswith("fallback").any()


@pytest.mark.parametrize(
    "element",
    [
        "storage.x kwrated=300 kva=300 kwhrated=50 dispmode=loadlevel dischargetrigger=.9",
        "storage.x kwrated=300 kva=300 kwhrated=50 %stored=50 state=charging pf=.9",
        "generator.x kw=300 dispmode=loadlevel dispvalue=.9 usefuel=yes fuelkwh=50 daily=pq",
        "generator.x kw=300 dispmode=loadlevel dispvalue=1.1",
    ],
)
def test_what_is_left_alone_without_the_models_shapes_holds_its_power(element, tmp_path):
    path = write_tiny(tmp_path, f"new {element} bus1=b kv=12.47")
    settings = {"feeder.devices": "leave", "time.step": "1h", "time.duration": "3h"}
    case = case_of(path, settings | {"profiles.load": [1, 0.5, 1.2]})
    given = [
        1300 * load + x.losses_kw - x.head_p_kw
        for load, x in zip((1, 0.5, 1.2), day(Plant(case), 3), strict=True)
    ]
    assert given == pytest.approx([given[0]] * 3, abs=0.05)


def test_an_exported_glm_has_native_devices_at_their_snapshots_power(tmp_path):
    optional("gridlabd")
    path = write_tiny(tmp_path, DEVICES)
    case = case_of(path, {"feeder.devices": "native", "feeder.load_model": "constant_power"})
    row, plain = cosim.check(export_glm(case, tmp_path)[0]).iloc[0], PlainOpendss(path)
    plain.solve(case.feeder.nodes)
    assert complex(row["head_p_kw"], row["head_q_kvar"]) == pytest.approx(plain.head_kva, abs=10)


def test_an_ev_keeps_its_own_charge_beside_a_battery_that_runs_by_itself(tmp_path):
    session = {"arrive": "2026-01-01T00:00:00", "depart": "2026-01-01T06:00:00", "kwh": 20}
    car = {"ev": [{"name": "car", "bus": "b.1", "kva": 12, "sessions": [session]}]}
    plant = Plant(case_of(write_tiny(tmp_path, DEVICES), DAY | car), uncommanded=True)
    bank, progress = day(plant, 1)[0].soc
    assert bank == pytest.approx(0.5 + 0.9 * (80 - 4) * 50 / 60 / 2000)
    assert progress == pytest.approx(0.5)
