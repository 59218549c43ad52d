"""Statuses are true, and limits that cannot be met get a proportionate answer."""

import pytest

import cosim

PRICES = {"00:00": 40, "06:00": 90, "10:00": -25, "15:00": 60, "17:00": 180, "21:00": 70}
ONE_LINE = """
clear
new circuit.one_line basekv=4.16 bus1=head mvasc3=2000 mvasc1=2000
new line.only bus1=head bus2=end r1=0.3 x1=1 r0=0.3 x0=1 c1=0 c0=0 length=1
new load.only bus1=end kv=4.16 kw=1200 kvar=530 vminpu=0.8
set voltagebases=[4.16]
calcv
"""


@pytest.fixture
def dispatch(tmp_path):
    """The steps of one horizon, played through OpenDSS."""

    def steps(model, keys):
        path = tmp_path / "study.toml"
        path.write_text(f"feeder.model = '{model}'\ncontroller.bound = false\n")
        out = tmp_path / "run"
        return cosim.dispatch_once(path, overrides=keys, out=out, force=True, report=False).steps

    return steps


def day_ahead(start, objective, band, pvs, batteries, **options):
    """A day in hours. `pvs` gives each bus its kVA, and `batteries` its kVA, kWh and soc."""
    stores = [dict(zip(("kva", "kwh", "soc"), each, strict=True)) for each in batteries.values()]
    shared = {"balanced": options.pop("balanced")}
    return {
        "time": {"start": start, "step": "1h", "duration": "1d"},
        "controller.horizon": "24h",
        "controller.objective": objective,
        "limits": {"v_min": band[0], "v_max": band[1]},
        "profiles.load.synthetic": "clear",
        "profiles.solar.synthetic": "clear",
        "pv": [
            {"name": f"pv{k}", "bus": bus, "kva": kva, "kw": kva / 1.1} | shared | options
            for k, (bus, kva) in enumerate(pvs.items())
        ],
        "battery": [
            {"name": f"b{k}", "bus": bus} | shared | store
            for k, (bus, store) in enumerate(zip(batteries, stores, strict=True))
        ],
    }


def test_a_limit_that_a_frozen_tap_breaks_does_not_cost_the_sun(dispatch):
    keys = {"profiles": {"load": 0.7, "solar": 1}, "controller.horizon": "5min"}
    keys["battery"] = [{"name": "b", "bus": "675", "kva": 450, "kwh": 900}]
    keys["pv"] = [
        {"name": f"pv{kva}", "bus": bus, "kva": kva}
        for bus, kva in (("671", 900), ("634", 240), ("645.2", 150))
    ]
    held = dispatch("ieee13", keys).iloc[0]
    skipped = dispatch("ieee13", keys | {"limits.skip": ["rg60"]}).iloc[0]
    assert (held.status, skipped.status) == ("limits_not_met", "optimal")
    assert "not fought: rg60" in held.note and "feeder.controls" in held.note
    assert held.curtailed_kw == pytest.approx(skipped.curtailed_kw, abs=0.01 * 1290)
    assert held.losses_kw == pytest.approx(skipped.losses_kw, rel=0.01)


def test_a_battery_with_a_power_factor_limit_alternates_to_hold_the_voltage(dispatch, tmp_path):
    (tmp_path / "one_line.dss").write_text(ONE_LINE)
    battery = {"name": "b", "bus": "end", "kva": 500, "kwh": 1000, "balanced": True}
    keys = {"time": {"step": "1h", "duration": "4h"}, "controller.horizon": "4h"}
    steps = dispatch("one_line.dss", keys | {"battery": [battery | {"min_power_factor": 0.8}]})
    assert (steps.baseline_violation_pu > 0.003).all()
    assert (steps.status == "optimal").all() and steps.violation_pu.max() < 2e-5
    assert steps.losses_kw.sum() == pytest.approx(126, rel=0.01)  # alternating -300 and 271 kW


def test_optimal_holds_in_the_plant_beside_a_load_laws_jump(dispatch):
    pvs = {"734": 1539.2, "738": 664.6, "724": 1217.7, "744": 1098.7, "705": 979.8}
    batteries = {"734": (137.1, 548.4, 0.36), "738": (59.3, 59.3, 0.9)}
    objective = {"head_power": 1, "head_reactive": 1, "losses": 1}
    given = "2026-12-15T18:00:00", objective, (0.9222, 1.068), pvs, batteries
    keys = day_ahead(*given, balanced=True, curtailable=False)
    keys |= {"profiles.solar.synthetic": "cloudy", "profiles.solar.seed": 110}
    steps = dispatch("ieee37", keys | {"profiles.head_p_kw": 1375, "profiles.head_q_kvar": 250})
    assert (steps.status == "optimal").all()
    assert steps.violation_pu.max() < 2e-5 and steps.voltage_error_pu.max() < 1e-6


def test_a_flat_objective_does_not_end_just_outside_the_limits(dispatch):
    pvs = {"864": 63.9, "826": 89.6, "844": 711.7, "860": 782.6, "842.2": 223.9, "836": 755.5}
    pvs |= {"824": 430.7, "846": 454.4}
    batteries = {"864": (6.4, 25.6, 0.37), "842.2": (22.3, 44.6, 0.74), "836": (75.1, 150.2, 0.57)}
    batteries |= {"824": (42.8, 42.8, 0.68), "846": (45.2, 180.8, 0.72)}
    keys = day_ahead("2026-06-15T00:00:00", "peak", (0.9221, 1.1927), pvs, batteries, balanced=True)
    flat = dispatch("ieee34", keys)
    curved = dispatch("ieee34", keys | {"controller.objective": {"peak": 1, "losses": 0.001}})
    assert (flat.status == "optimal").all() and flat.violation_pu.max() < 2e-5
    assert flat.head_p_kw.max() == pytest.approx(curved.head_p_kw.max(), rel=1e-3)


def test_negative_prices_give_a_plan_within_limits_by_our_own_solver(dispatch):
    pvs = {"735.1.2": 142.5, "703": 704.7, "710": 418.5, "733": 636.4, "707": 645.2, "730": 397.7}
    batteries = {bus: (kva / 9, kva / 3, 0.4) for bus, kva in pvs.items()}
    objective = {"cost": 1, "degradation": 0.005}
    given = "2026-03-15T00:00:00", objective, (0.9322, 1.058), pvs, batteries
    steps = dispatch("ieee37", day_ahead(*given, balanced=False) | {"profiles.price.daily": PRICES})
    assert steps.status.isin(["optimal", "inaccurate"]).all() and steps.violation_pu.max() < 2e-5
    assert steps.clarabel_solves.iloc[0] == 0


@pytest.mark.parametrize(
    ("seed", "objective", "factor"),
    [(14, {"fleet_power": 1, "losses": 1}, 0), (26, {"cost": 1}, 0), (30, {"losses": 1}, 0.9)],
)
def test_a_weak_feeder_with_devices_at_every_load_settles(dispatch, seed, objective, factor):
    battery = {"kva": 30, "kwh": 60, "min_power_factor": factor}
    keys = {
        "fleet": [{"name": "all", "share": 1, "pv": {"kva": 60}, "battery": battery}],
        "time": {"start": "2026-06-15T17:00:00", "step": "15min", "duration": "4h"},
        "controller.horizon": "4h",
        "controller.objective": objective,
        "limits": {"v_min": 0.9, "v_max": 1.1},
        "profiles.load": {"synthetic": "clear", "scale": 0.5},
        "profiles.solar": {"synthetic": "cloudy", "seed": seed},
        "profiles.price.daily": PRICES,
        "profiles.fleet_p_kw": 36,
    }
    steps = dispatch("ieee34", keys)
    assert (steps.status == "optimal").all() and steps.violation_pu.max() < 2e-5
    assert steps.rounds.iloc[0] < 40


def test_a_steep_objective_against_the_held_energy_keeps_its_bound(dispatch):
    keys = {"time": {"step": "1h", "duration": "2h"}, "controller.horizon": "2h"}
    keys |= {"battery": [{"name": "b", "bus": "76", "kva": 353, "kwh": 706, "soc": 1}]}
    keys |= {"controller.objective": {"fleet_power": 1, "losses": 0.01}, "controller.bound": True}
    keys |= {"profiles": {"load": 0.6, "fleet_p_kw": 30}, "limits": {"v_min": 0.9, "v_max": 1.1}}
    first = dispatch("ieee123", keys).iloc[0]
    assert first.objective == pytest.approx(2 * 30**2, rel=1e-3)  # a full battery must stay full
    assert first.gap_percent < 0.01
