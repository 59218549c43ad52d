"""A device on every roof, among loads whose power jumps at the edges of their band."""

import numpy as np
import pytest

import cosim
from cosim.dispatch.reduced import solution
from cosim.dispatch.reduced.fence import Fencing
from tests.dispatch.reduced.study import HEAVY, Study, jumping


def objective(foot, v_min):
    plan = Study("ieee123", *jumping(foot), *HEAVY, f"limits.v_min={v_min}").cold()
    assert plan.converged and plan.meets_limits
    return plan.objective


@pytest.mark.parametrize(("foot", "v_min"), [(0.975, 0.972), (0.985, 0.97), (0.95, 0.94)])
def test_wider_limits_give_no_worse_a_plan_than_those_that_end_above_the_jump(foot, v_min):
    narrow = objective(foot, foot + 0.001)
    assert objective(foot, v_min) < narrow + 1e-4 * abs(narrow)


def test_a_fence_is_left_where_the_far_side_is_better():
    assert objective(0.995, 0.9) < objective(0.995, 0.996) - 0.01


def test_a_fence_that_cannot_be_kept_changes_nothing(monkeypatch):
    small = "fleet=[{name='r',share=1,battery={kva=2,kwh=5}}]"
    study = Study("ieee123", *jumping(0.99), *HEAVY, small, "limits.v_min=0.9")
    plan = study.cold()
    monkeypatch.setattr(Fencing, "around", lambda *_: None)
    assert plan.meets_limits and plan.objective == pytest.approx(study.cold().objective, rel=1e-5)


def test_within_the_fence_its_flow_is_the_true_one():
    horizon = Study("ieee123", *jumping(0.95, 1.06), *HEAVY).horizon()
    true, idle = horizon.problem.network, horizon.envelope.idle_kw
    fence = Fencing(true).around(horizon)
    seen = set()
    for kvar in np.linspace(-25, 45, 8):
        given = horizon.conditions.load, idle, kvar + 0 * idle
        smooth = fence.network.voltages(*given)
        crossed = fence.crossed(true.sizes(smooth)).any(axis=1)
        apart = np.abs(true.voltages(*given, smooth) - smooth).max(axis=1)
        assert (apart[~crossed] < 1e-9).all()
        seen |= {"within"} if not crossed.all() else set()
        seen |= {"apart"} if (apart > 1e-4).any() else set()
    assert seen == {"within", "apart"}


def test_another_solution_that_does_no_harm_is_predicted_and_not_fought(tmp_path, monkeypatch):
    real, others = solution._as_the_plant_finds_it, []

    def watched(instance, sqp, at, converged):
        kept, converged, found = real(instance, sqp, at, converged)
        others.append(kept is at and np.abs(found.voltages - at.flow.voltages).max() > 1e-6)
        return kept, converged, found

    monkeypatch.setattr(solution, "_as_the_plant_finds_it", watched)
    keys = [*jumping(0.8, 1.03), "limits.v_max=1.08", "controller.bound=false"]
    with cosim.Simulation("ieee123", overrides=keys, out=tmp_path) as simulation:
        rows = [simulation.step().row for _ in range(5)]
    assert any(others)
    assert all(row["status"] == "optimal" and row["voltage_error_pu"] < 1e-6 for row in rows)
