"""Method `reduced` on whole feeders. Objectives and device options are tested for both methods."""

import time

import numpy as np
import pytest

from cosim.dispatch.model import cycling
from cosim.dispatch.reduced import clusters, coordinates
from cosim.dispatch.reduced.interior import InteriorPoint
from cosim.dispatch.reduced.method import Reduced
from tests.dispatch.horizons import uncontrolled
from tests.dispatch.reduced.study import ROOFS, Study
from tests.reference.scenarios import reference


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
    plan, horizon = study.cold(), study.horizon()
    assert plan.converged
    for _ in range(20):
        moved = plan.q_kvar + rng.normal(scale=2.0, size=plan.q_kvar.shape)
        near = horizon.evaluate(plan.p_kw, horizon.envelope.clip_reactive(plan.p_kw, moved))
        assert near.objective > plan.objective * (1 - 1e-5)


def test_clarabel_takes_over_when_the_structured_solver_fails(monkeypatch):
    study = Study("ieee13", "controller.horizon=5min")
    wanted = study.cold()
    monkeypatch.setattr(InteriorPoint, "solve", lambda *_, **__: None)
    plan = study.cold()
    assert plan.figures["clarabel_solves"] == plan.figures["rounds"] > 0
    assert plan.objective == pytest.approx(wanted.objective, rel=1e-6)
    assert plan.prices.energy == pytest.approx(wanted.prices.energy, abs=1e-4)


def cut_finely(monkeypatch, iterated):
    monkeypatch.setattr(clusters, "_MOST_SITES_IN_ONE", 0)
    monkeypatch.setattr(clusters, "_CLUSTER_SITES", -2)
    if iterated:
        monkeypatch.setattr(coordinates, "_MOST_DIRECT_STATES", 0)


@pytest.mark.parametrize("iterated", [False, True], ids=["direct", "iterated"])
@pytest.mark.parametrize(
    "study",
    [
        ["ieee123"],
        ["ieee123", "feeder.commands=['new line.tie bus1=151 bus2=300 length=0.1']"],
        ["ieee123", "controller.objective={cost=1,peak=0.01}", "profiles.price=50"],
        ["ieee123", "controller.objective={fleet_power=1,losses=1}", "profiles.fleet_p_kw=100"],
        ["ieee123", "controller.objective=voltage_deviation", "limits.unbalance=0.009"],
        ["head_tracking"],
        ["peak_shaving"],
    ],
    ids=" ".join,
)
def test_many_clusters_give_the_plan_of_one(study, iterated, monkeypatch):
    study = Study(*study)
    wanted = study.cold()
    cut_finely(monkeypatch, iterated)
    assert clusters.cut(study.problem.network).total > 2
    plan = study.cold()
    assert plan.converged and plan.meets_limits and plan.figures["clarabel_solves"] == 0
    assert (plan.figures["conjugate_gradients"] > 0) or not iterated
    assert plan.objective == pytest.approx(wanted.objective, rel=1e-4)


def test_clarabel_takes_over_with_many_clusters_too(monkeypatch):
    study = Study(reference("ieee123_three_phase"), "controller.horizon=2min")
    wanted = study.cold()
    assert clusters.cut(study.problem.network).total > 2
    monkeypatch.setattr(InteriorPoint, "solve", lambda *_, **__: None)
    plan = study.cold()
    assert plan.converged and plan.objective == pytest.approx(wanted.objective, rel=1e-4)


def test_many_clusters_lessen_a_violation_as_far_as_one(monkeypatch):
    limits = "limits.v_min=1.025", "limits.v_max=1.04"
    study = Study("ieee123", *limits, "controller.horizon=4min")
    exact = study.cold().violation.sum()
    cut_finely(monkeypatch, iterated=True)
    assert 0.1 < exact < 0.8 * uncontrolled(study.horizon()).violation.sum()
    assert study.cold().violation.sum() == pytest.approx(exact, rel=0.02)


def test_sites_that_stand_on_separators_still_hold_the_voltage_down(monkeypatch):
    fleets = (
        "fleet=[{name='a',share=0.5,seed=19,pv={kva=40,curtailable=false}},"
        "{name='b',share=0.25,seed=118,pv={kva=121.5},battery={kva=121.5,kwh=121.5}}]"
    )
    bare = "feeder.model=ieee34", "pv=[]", "battery=[]", "controller.objective=curtailment"
    day = "profiles.load=0.5", "profiles.solar=0.6", "limits.v_min=0.9", "limits.v_max=1.07"
    study = Study("ieee13", fleets, *bare, *day, "limits.skip=[]", "controller.horizon=4min")
    assert uncontrolled(study.horizon()).violation.max() > 0.01
    cut_finely(monkeypatch, iterated=False)
    plan = study.cold()
    assert plan.converged and plan.meets_limits and plan.figures["clarabel_solves"] == 0


def test_a_large_fleet_holds_the_head_to_the_peak_so_far():
    study = Study("ieee123", *ROOFS, "controller.objective=peak", "controller.horizon=8min")
    method = Reduced(study.horizon())
    so_far = method.plan(study.horizon()).objective + 3
    for step in (1, 4, 9):
        plan = method.plan(study.horizon(step, peak_kw=so_far))
        assert plan.converged and plan.meets_limits
        assert plan.objective == pytest.approx(so_far, abs=0.05)


def test_a_target_far_beyond_a_large_fleet_needs_no_fallback():
    fleet = "fleet=[{name='small',share=1,battery={kva=1,kwh=2}}]", "pv=[]", "battery=[]"
    goal = "controller.objective={head_reactive=1,losses=0.01}", "profiles.head_q_kvar=-3000"
    blocks = "controller.horizon=['2x1min', '2x15min', '8x1h']"
    plan = Study("ieee123", *fleet, *goal, blocks, "limits.v_min=0.8", "limits.v_max=1.2").cold()
    assert plan.converged and plan.figures["clarabel_solves"] == 0


def test_a_battery_at_rest_may_take_the_trace_that_it_lacks():
    study = Study("ieee13", "pv=[]", "battery=[{name='b',bus='675.1',kva=50,kwh=20,soc=0.9}]")
    for soc, way in ((0.9, 1), (0.9 - 1e-7, -1)):
        study.soc = np.array([soc])
        horizon = study.horizon(hold=True)
        at_rest = 0 * horizon.envelope.idle_kw
        assert (cycling.directions(horizon, at_rest).legs[:-1] == way).all()


def test_a_node_beyond_reach_does_not_spoil_the_objective():
    study = Study("ieee123", "controller.horizon=4min")
    wanted, horizon = study.cold(), study.horizon()
    horizon.upper[study.case.limits.names.index("150.1")] = 0.99  # the source bus
    plan = Reduced(horizon).plan(horizon)
    assert plan.violation.max() == pytest.approx(0.01, abs=1e-4)
    assert plan.objective == pytest.approx(wanted.objective, rel=1e-2)


def test_a_deadline_that_has_passed_still_gives_possible_set_points():
    study = Study("ieee123")
    plan = study.cold(deadline=time.monotonic())
    assert (plan.converged, plan.figures["rounds"]) == (False, 1)
    assert (np.hypot(plan.p_kw, plan.q_kvar) <= study.horizon().envelope.kva + 1e-9).all()
    soc = study.horizon().envelope.energy_kwh(plan.p_kw) / study.case.fleet.store_values("kwh")
    assert soc.min() > 0.1 - 1e-6


@pytest.mark.parametrize("curtailable", ["true", "false"])
def test_inverters_at_full_real_power_are_given_no_kvar_that_they_lack(curtailable):
    fleet = ROOFS[0].replace("kva=60", f"kva=55,curtailable={curtailable}")
    noon = "profiles.solar=1", "profiles.load=0.6", "profiles.price=80", "controller.objective=cost"
    study = Study("ieee123", fleet, "pv=[]", "battery=[]", *noon, "controller.horizon=8min")
    for _, plan in study.loop(3):
        assert plan.converged and plan.violation.max() < 3e-6
    assert plan.figures["rounds"] <= 2


def test_a_light_term_beside_a_tracking_term_does_not_creep(monkeypatch):
    goal = "controller.objective={fleet_power=1,losses=0.01}", "profiles.fleet_p_kw=600"
    study = Study("ieee123", *ROOFS, *goal, "controller.horizon=8min")
    iterated = study.cold()
    monkeypatch.setattr(coordinates, "_MOST_DIRECT_STATES", 1000)
    direct = study.cold()
    assert iterated.figures["conjugate_gradients"] > direct.figures["conjugate_gradients"] == 0
    assert iterated.objective == pytest.approx(direct.objective, rel=0.03)
