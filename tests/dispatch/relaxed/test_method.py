import sys
import time
from dataclasses import replace

import numpy as np
import pytest

import cosim
from cosim.case import load_case
from cosim.dispatch.model.problem import SolverFailure
from cosim.dispatch.reduced.method import Reduced
from cosim.dispatch.relaxed import program
from cosim.dispatch.relaxed.method import Relaxed
from cosim.errors import InputError
from cosim.scenario.load import load_scenario
from tests.dispatch.black_box import BlackBox
from tests.dispatch.horizons import with_objective
from tests.dispatch.relaxed.circuits import CIRCUITS, HEAD, SINGLE_PHASE, horizon_of, tiny_case
from tests.dispatch.small import case_of, scenario
from tests.reference.replay import failures
from tests.reference.scenarios import OPTIMA, reference
from tests.support import optional

CONSTANT_POWER = {"load_model": "constant_power"}


def planned(horizon, **options):
    return Relaxed(horizon, **options).plan(horizon)


@pytest.mark.parametrize("name", CIRCUITS)
def test_awkward_circuits_come_close_to_the_other_method(name, tmp_path):
    text, bus = CIRCUITS[name]
    horizon = horizon_of(tiny_case(tmp_path, HEAD + text, bus))
    plan, best = planned(horizon), Reduced(horizon).plan(horizon)
    assert plan.converged
    assert plan.violation.max() < 1e-6
    assert 1 - 1e-5 <= plan.objective / best.objective <= 1.05
    assert plan.figures["relaxation_objective"] < 1.05 * best.objective


def test_the_relaxation_is_exact_on_one_phase(tmp_path):
    plan = planned(horizon_of(tiny_case(tmp_path, SINGLE_PHASE, "b.1", feeder=CONSTANT_POWER)))
    assert plan.figures["relaxation_is_bound"] == 1
    assert 0 <= plan.figures["relaxation_gap_percent"] < 0.02


@pytest.mark.parametrize("objective", ["phase_losses", "losses"])
def test_what_is_called_a_bound_is_below_the_true_optimum(objective, tmp_path):
    all_wye = [
        "edit load.c bus1=mid.3 conn=wye kv=2.4",
        "batchedit load..* model=1 vminpu=0.5 vmaxpu=2 vlowpu=0.4",
    ]
    spec = scenario(objective, commands=all_wye)
    horizon = horizon_of(case_of(spec, tmp_path), {objective: 1})
    plain, tight = (planned(horizon, phase_cuts=cuts).figures for cuts in (False, True))
    assert plain["relaxation_is_bound"] == tight["relaxation_is_bound"] == 1
    best = BlackBox(spec, horizon.hours).optimum()
    assert plain["relaxation_objective"] < tight["relaxation_objective"] < best


@pytest.mark.parametrize(("bus", "feeder"), [("b.1", {}), ("b.1.2", CONSTANT_POWER)])
def test_a_voltage_law_or_a_delta_port_makes_it_an_estimate(bus, feeder, tmp_path):
    plan = planned(horizon_of(tiny_case(tmp_path, HEAD, bus, feeder=feeder)))
    assert plan.figures["relaxation_is_bound"] == 0


@pytest.mark.parametrize(
    ("weights", "feeder"),
    [({"losses": 1}, CONSTANT_POWER), ({"cost": 1, "losses": 1, "peak": 0.02}, {})],
    ids=["decoupled", "coupled"],
)
def test_prices_are_the_objectives_slopes(weights, feeder, tmp_path):
    limits = {"v_min": 0.9, "v_max": 0.9995, "skip": ["a"]}
    case = tiny_case(tmp_path, SINGLE_PHASE, "b.1", feeder=feeder, limits=limits)
    horizon = horizon_of(case, weights)
    method = Relaxed(horizon)
    plan = method.plan(horizon)

    fuller = method.plan(replace(horizon, soc=horizon.soc + 0.002))
    saved_per_kwh = (plan.objective - fuller.objective) / (0.002 * 30)
    assert plan.prices.energy[0, 0] == pytest.approx(saved_per_kwh, rel=0.02)
    if "peak" in weights:
        assert plan.prices.slopes[2].sum() / weights["peak"] == pytest.approx(1, abs=1e-3)

    # A decoupled step's prices hold at its battery power, so the battery is taken out.
    horizon = replace(horizon, in_service=np.array([False, True]))
    highest = abs(method.plan(horizon).voltages[:, 1]).max() - 0.002
    tight, tighter = (
        method.plan(replace(horizon, upper=np.array([highest - step]))) for step in (0, 2e-5)
    )
    slope = (tighter.objective - tight.objective) / 2e-5
    assert tight.prices.limits.sum() == pytest.approx(slope, rel=0.05)


def test_one_compiled_problem_serves_changing_data(tmp_path):
    first = horizon_of(tiny_case(tmp_path, SINGLE_PHASE, "b.1", feeder=CONSTANT_POWER))
    weights = {"cost": 1, "soc_target": 0.05}
    first = with_objective(first, weights)
    conditions = replace(first.conditions, load=0.6 * first.conditions.load)
    conditions = replace(conditions, series={"price": np.array([900.0, 30, 400])})
    second = replace(first, conditions=conditions, soc=np.array([0.8]), start_hours=0.25)
    method = Relaxed(first)
    method.plan(first)
    again, best = method.plan(second), Reduced(second).plan(second)
    assert 0 <= best.objective - again.figures["relaxation_objective"] < 1e-3 * abs(best.objective)
    assert again.objective == pytest.approx(best.objective, rel=1e-5)


def test_the_coupled_stage_converges_with_loads_behind_a_switch():
    case = load_case(
        load_scenario(
            "arbitrage", {"time.step": "3h", "time.duration": "3h", "controller.horizon": "18h"}
        )
    )
    horizon = horizon_of(case, {"cost": 1, "degradation": 0.005}, steps=6)
    plan, best = planned(horizon), Reduced(horizon).plan(horizon)
    assert plan.converged
    assert "coupled_seconds" in plan.figures
    assert plan.objective == pytest.approx(best.objective, rel=1e-5)


def test_a_passed_deadline_is_a_failure_that_the_next_step_survives(tmp_path):
    horizon = horizon_of(load_case(load_scenario("ieee13")), steps=10)
    method = Relaxed(horizon)
    with pytest.raises(SolverFailure, match="out of time"):
        method.plan(replace(horizon, deadline=time.monotonic()))
    assert method.plan(horizon).converged


def test_a_deadline_that_passes_after_the_relaxation_still_gives_an_exact_first_step(tmp_path):
    horizon = horizon_of(tiny_case(tmp_path, HEAD, "b.1"), {"cost": 1})
    method = Relaxed(horizon)
    solve = method.relaxation.solve
    method.relaxation.solve = lambda late, *rest: solve(replace(late, deadline=None), *rest)
    plan = method.plan(replace(horizon, deadline=time.monotonic()))
    assert not plan.converged
    assert "coupled_seconds" not in plan.figures
    assert plan.prices.limits[0].any()
    assert not plan.prices.limits[1:].any()


def test_a_load_that_the_feeder_cannot_carry_is_a_failure(tmp_path):
    horizon = horizon_of(tiny_case(tmp_path, SINGLE_PHASE, "b.1", feeder=CONSTANT_POWER))
    overload = replace(horizon.conditions, load=60 * horizon.conditions.load)
    with pytest.raises(SolverFailure):
        planned(replace(horizon, conditions=overload))


def test_a_mesh_is_refused_with_the_branch_named(tmp_path):
    loop = "new line.bc bus1=b bus2=c\nnew line.ca bus1=c bus2=a"
    with pytest.raises(InputError, match=r'line\.\w\w closes a loop. Use method "reduced"'):
        planned(horizon_of(tiny_case(tmp_path, HEAD + loop, "c")))


def test_too_large_a_problem_is_refused_with_a_horizon_that_fits():
    case = load_case(load_scenario("ieee123", {"controller.horizon": "10h"}))
    with pytest.raises(InputError, match=r"controller.horizon of at most 2\d\d steps"):
        planned(horizon_of(case, steps=600))


@pytest.mark.parametrize("weights", [{"losses": 1}, {"cost": 1, "soc_target": 0.05, "peak": 0.01}])
def test_gurobi_agrees_with_clarabel(weights, tmp_path):
    optional("gurobipy")
    case = tiny_case(tmp_path, SINGLE_PHASE, "b.1", feeder=CONSTANT_POWER)
    gurobi, clarabel = (
        planned(horizon_of(case, weights, solver=s)) for s in ("gurobi", "clarabel")
    )
    assert gurobi.figures["socp_converged"] == 1
    value = clarabel.figures["relaxation_objective"]
    assert gurobi.figures["relaxation_objective"] == pytest.approx(value, rel=1e-4)
    assert gurobi.objective == pytest.approx(clarabel.objective, rel=1e-4)
    assert gurobi.prices.energy == pytest.approx(clarabel.prices.energy, rel=0.02)


def test_too_small_a_gurobi_licence_ends_the_run(tmp_path):
    gurobipy = optional("gurobipy")
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
        model.addMVar(3000)
        try:
            model.optimize()
            pytest.skip(
                "needs the size-limited licence that comes with gurobipy, and not a full one"
            )
        except gurobipy.GurobiError:
            pass
    overrides = ["controller.method=relaxed", "controller.solver=gurobi", "controller.horizon=2min"]
    with pytest.raises(InputError, match=r'licence is too small.*solver = "clarabel"'):
        cosim.dispatch_once("ieee13", out=tmp_path / "run", overrides=overrides, report=False)


def test_without_gurobi_the_message_has_the_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    with pytest.raises(InputError, match=r"feeder-cosim\[gurobi\]"):
        program.Program("gurobi")


@pytest.mark.parametrize(
    ("name", "horizon", "optimum"),
    [
        ("ieee13", "30min", OPTIMA["ieee13"]),
        ("ieee123_high_load", "4min", None),
        ("ieee123_low_load", "4min", None),
    ],
)
def test_the_reference_scenarios_pass_an_independent_replay(name, horizon, optimum, tmp_path):
    path = reference(name)
    overrides = {"controller.method": "relaxed", "controller.horizon": horizon}
    run = cosim.dispatch_once(path, out=tmp_path / "run", overrides=overrides, report=False)
    assert set(run.steps["status"]) == {
        "optimal" if run.steps["gap_percent"][0] <= 2.1 else "feasible"
    }
    assert run.steps["violation_pu"].max() < 1e-5
    assert run.steps["socp_converged"].all()
    if optimum:  # the paper's own worst gap is 2.1%
        assert optimum - 1e-3 < run.steps["objective"][0] < 1.021 * optimum
    assert failures(path, run.path) == {}
