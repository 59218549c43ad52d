"""Method `reduced` on whole feeders. Objectives and device options are tested for both methods."""

import time

import numpy as np
import pytest

from cosim.case import load_case
from cosim.dispatch.evaluate import Evaluator
from cosim.dispatch.problem import Horizon, Problem
from cosim.dispatch.reduced import limits
from cosim.dispatch.reduced.interior import InteriorPoint
from cosim.dispatch.reduced.method import Reduced
from cosim.scenario.load import load_scenario
from tests.support import shared

# Found with OpenDSS as a black box, by code that shares nothing with ours.
OPTIMA = {"ieee13": 32.7602, "ieee123_high_load": 23.2039, "ieee123_low_load": 11.5312}


class Study:
    def __init__(self, source, *overrides):
        self.scenario = scenario = load_scenario(source, overrides)
        self.case = case = load_case(scenario)
        hours = np.array(scenario.horizon_spans) * scenario.step_hours
        weights = scenario.controller.weights
        self.problem = Problem(case.feeder, case.fleet, case.limits, weights, hours)
        self.soc = case.fleet.battery_values("soc")

    def horizon(self, step=0, **fields):
        case = self.case
        return Horizon(
            self.problem,
            step * self.scenario.step_hours,
            case.profiles.blocks(step, self.scenario.horizon_spans),
            self.soc,
            0 * self.soc,
            np.ones(len(case.fleet.devices), bool),
            case.limits.lower,
            case.limits.upper,
            **fields,
        )

    def cold(self, step=0, **fields):
        return Reduced(self.problem).plan(self.horizon(step, **fields))

    def loop(self, steps):
        method = Reduced(self.problem)
        for step in range(steps):
            plan = method.plan(self.horizon(step))
            yield step, plan
            self.soc = self.case.fleet.soc_path(self.soc, plan.p_kw, self.problem.hours)[0]

    def uncontrolled(self):
        horizon = self.horizon()
        idle = self.case.fleet.idle_kw(horizon.conditions.solar, horizon.in_service)
        return Evaluator(self.problem).plan(horizon, idle, 0 * idle)


@pytest.mark.parametrize("name", OPTIMA)
def test_it_reaches_the_reference_optimum(name):
    plan = Study(shared(f"scenarios/{name}.toml")).cold()
    assert plan.converged
    assert plan.objective == pytest.approx(OPTIMA[name], rel=2e-5)
    assert plan.violation.max() < 1e-5


@pytest.mark.parametrize(
    "study",
    [
        ["ieee13"],
        ["ieee123"],
        ["ieee123", "feeder.load_model=native", "limits.v_max=1.07"],
        ["ieee123", "feeder.commands=['new line.tie bus1=151 bus2=300 length=0.1']"],
        ["ieee13", "controller.horizon=['5x1min', '3x15min']"],
    ],
    ids=" ".join,
)
def test_warm_plans_are_as_good_as_cold_ones_and_take_few_rounds(study):
    study, rounds = Study(*study), []
    for step, plan in study.loop(13):
        assert plan.converged
        assert plan.violation.max() < 1e-5
        assert plan.figures["clarabel_solves"] == 0
        rounds.append(plan.figures["rounds"])
        if step % 6 == 0:
            assert plan.objective == pytest.approx(study.cold(step).objective, rel=1e-4)
    assert np.median(rounds) <= 3


@pytest.mark.parametrize("seed", range(8))
def test_it_converges_on_the_load_laws_kinks(seed):
    rng = np.random.default_rng(seed)
    low, high = np.sort(rng.uniform(0.99, 1.04, 2))
    edges = f"batchedit load..* model=1 vminpu={low:.4f} vmaxpu={high:.4f}"
    wide = ["limits.v_min=0.8", "limits.v_max=1.2", "controller.horizon=6min"]
    study = Study("ieee13", f"feeder.commands=['{edges}']", "feeder.load_model=native", *wide)
    plan, horizon, evaluator = study.cold(), study.horizon(), Evaluator(study.problem)
    assert plan.converged
    for _ in range(20):
        moved = plan.q_kvar + rng.normal(scale=2.0, size=plan.q_kvar.shape)
        near = evaluator.plan(horizon, plan.p_kw, horizon.envelope.clip_reactive(plan.p_kw, moved))
        assert near.objective > plan.objective * (1 - 1e-5)


def test_clarabel_takes_over_when_the_structured_solver_fails(monkeypatch):
    study = Study("ieee13", "controller.horizon=5min")
    wanted = study.cold()
    monkeypatch.setattr(InteriorPoint, "solve", lambda *_, **__: None)
    plan = study.cold()
    assert plan.figures["clarabel_solves"] == plan.figures["rounds"] > 0
    assert plan.objective == pytest.approx(wanted.objective, rel=1e-6)
    assert plan.energy_prices == pytest.approx(wanted.energy_prices, abs=1e-4)


def test_grouped_limits_come_close_to_the_least_violation(monkeypatch):
    study = Study("ieee123", "limits.v_min=1.025", "limits.v_max=1.04", "controller.horizon=4min")
    exact = study.cold().violation.sum()
    monkeypatch.setattr(limits, "_MOST_ROWS", 50)
    assert 0.1 < exact < 0.8 * study.uncontrolled().violation.sum()
    assert study.cold().violation.sum() == pytest.approx(exact, rel=0.02)


def test_a_node_beyond_reach_does_not_spoil_the_objective():
    study = Study("ieee123", "controller.horizon=4min")
    wanted, horizon = study.cold(), study.horizon()
    horizon.upper[study.case.limits.names.index("150.1")] = 0.99  # the source bus
    plan = Reduced(study.problem).plan(horizon)
    assert plan.violation.max() == pytest.approx(0.01, abs=1e-4)
    assert plan.objective == pytest.approx(wanted.objective, rel=1e-2)


def test_a_deadline_that_has_passed_still_gives_possible_set_points():
    study = Study("ieee123")
    plan = study.cold(deadline=time.monotonic())
    assert (plan.converged, plan.figures["rounds"]) == (False, 1)
    assert (np.hypot(plan.p_kw, plan.q_kvar) <= study.horizon().envelope.kva + 1e-9).all()
    soc = study.case.fleet.soc_path(study.soc, plan.p_kw, study.problem.hours)
    assert soc.min() > 0.1 - 1e-6
