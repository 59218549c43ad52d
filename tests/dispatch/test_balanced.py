"""Method `balanced`: the true optimum on a balanced feeder, and a measurable cost on others."""

import time

import pytest

import cosim
from cosim.case import load_case
from cosim.dispatch.controller import Controller
from cosim.plants.plant import Plant

MODEL = """new circuit.c basekv=4.16 pu=1.02 bus1=s r1=0.0001 x1=0.0005 r0=0.0001 x0=0.0005
new line.a bus1=s bus2=a r1=0.3 x1=0.6 r0=0.9 x0=1.9 length=1 units=km normamps=400
new line.b bus1=a bus2=b r1=0.5 x1=0.4 r0=1.2 x0=1.5 length=1 units=km normamps=400
new load.a bus1=a kv=4.16 kw=500 kvar=200
new load.b bus1=b kv=4.16 kw=400 kvar=250
new capacitor.a bus1=a kv=4.16 kvar=90
set voltagebases=[4.16]
calcv
"""
SCENARIO = """feeder = { model = "c.dss" }
controller = { horizon = "1h", bound = false }
time = { step = "15min" }
battery = [{ name = "b", bus = "b", kva = 200, kwh = 100, soc_target = 0.8 }]
pv = [{ name = "p", bus = "b", kva = 330, kw = 300 }]
[profiles]
load = { values = [0.6, 1, 0.8, 0.5, 1, 1, 1, 1], step = "15min" }
solar = 0.5
price = { values = [20, 150, 90, 30, 1, 1, 1, 1], step = "15min" }
head_p_kw = 100
head_q_kvar = -600
fleet_p_kw = 60
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "c.dss").write_text(MODEL)
    (tmp_path / "s.toml").write_text(SCENARIO)
    return tmp_path / "s.toml"


def decide(scenario, *overrides, deadline=None):
    case = load_case(cosim.load_scenario(scenario, overrides))
    controller, plant = Controller(case), Plant(case)
    return controller.decide(plant.measure(), deadline and time.monotonic() + deadline)


def assert_matches_reduced(scenario, formulation, *overrides):
    best = decide(scenario, *overrides)
    keys = ("controller.method=balanced", f"controller.formulation={formulation}")
    found = decide(scenario, *keys, *overrides)
    assert (best.status, found.status) == ("optimal", "feasible")
    assert found.objective == pytest.approx(best.objective, rel=2e-3, abs=1e-6)
    assert found.figures["balanced_voltage_error_pu"] < 1e-4
    return found


@pytest.mark.parametrize("formulation", ["nonconvex", "socp", "gan", "huang", "nick", "hull"])
def test_each_formulation_is_optimal_on_a_balanced_feeder(scenario, formulation):
    found = assert_matches_reduced(scenario, formulation, "limits.thermal=true")
    assert found.figures["balanced_residual"] < 1e-3


@pytest.mark.parametrize(
    "objective",
    [
        *("cost", "peak", "head_power", "head_reactive", "voltage_deviation"),
        *("{fleet_power=1,losses=1}", "{soc_target=0.1,degradation=0.05,losses=1}"),
    ],
)
def test_each_objective(scenario, objective):
    assert_matches_reduced(scenario, "nonconvex", f"controller.objective={objective}")


def test_inverter_options_and_a_binding_limit(scenario):
    keys = (
        "pv.p.min_power_factor=0.95",
        "pv.p.curtailable=false",
        "battery.b.retention_per_hour=0.9",
    )
    assert_matches_reduced(scenario, "socp", *keys)
    limit = ("controller.objective=cost", "limits.v_min=1.011")
    best, found = decide(scenario, *limit), decide(scenario, *limit, "controller.method=balanced")
    assert best.objective > decide(scenario, limit[0]).objective + 0.01
    assert found.objective == pytest.approx(best.objective, rel=1e-3)


def test_a_full_battery_burns_no_energy_at_a_negative_price(scenario, tmp_path):
    keys = ["controller.method=balanced", "controller.formulation=nonconvex", "battery.b.soc=1"]
    keys += ["controller.objective=cost", "profiles.price=-50"]
    run = cosim.dispatch_once(scenario, out=tmp_path / "o", overrides=keys, report=False)
    assert not run.summary["fallback_steps"] and run.summary["max_clipped_kva"] < 1e-6


def test_limits_that_cannot_be_met_and_a_deadline(scenario):
    keys = ("controller.method=balanced", "limits.v_min=1.04")
    assert decide(scenario, *keys).status == "limits_not_met"
    late = decide(scenario, keys[0], "controller.formulation=nonconvex", deadline=-1)
    assert late.status == "fallback_idle"


def test_a_mesh_is_refused(scenario):
    tie = 'feeder.commands=["new line.tie bus1=s bus2=b"]'
    with pytest.raises(cosim.InputError, match=r"cannot serve .* closes a loop"):
        decide(scenario, "controller.method=balanced", tie)


def test_ignoring_unbalance_costs_losses_in_closed_loop(tmp_path):
    keys = ["time.duration=2min", "controller.horizon=3min", "controller.bound=false"]
    balanced = [*keys, "controller.method=balanced", "controller.formulation=nick"]
    run = cosim.run("ieee13", out=tmp_path / "o", overrides=balanced, report=False)
    assert run.summary["status"] == "complete" and not run.summary["fallback_steps"]
    assert run.steps["objective"][0] > 1.05 * decide("ieee13", *keys).objective
    assert run.steps["balanced_voltage_error_pu"].min() > 0.01
