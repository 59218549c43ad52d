"""The bound about the plans of `reduced`, against multi-start IPOPT, for each part of the model."""

from dataclasses import replace

import numpy as np
import pytest

import cosim
from cosim.dispatch.bound.certificate import LowerBound
from cosim.dispatch.model.problem import DemandWindow
from cosim.dispatch.reduced.method import Reduced
from tests.dispatch.bound.cases import ceiling, changed, disturbed, random_horizon
from tests.dispatch.bound.reference import Reference
from tests.dispatch.horizons import with_objective

LOSSES, COST = {"losses": 1}, {"cost": 1}
FULL = {"soc": 0.95, "kwh": 40}
WINDOWS = (
    DemandWindow(0.05, np.array([True, True, False]), 0.0),
    DemandWindow(0.02, np.array([False, False, True]), 5000.0),
)


def with_series(horizon, **series):
    given = horizon.conditions
    series = {name: np.broadcast_to(each, horizon.hours.shape) for name, each in series.items()}
    return replace(horizon, conditions=replace(given, series={**given.series, **series}))


def light(horizon):
    """So that the feeder exports."""
    given = horizon.conditions
    return replace(
        horizon, conditions=replace(given, load=0.2 * given.load, solar=given.solar**0.2)
    )


def binding(horizon, weights, key, tighter, **changes):
    """With a limit that the best plan without it breaks."""
    loose = changed(horizon, weights, limits={"unbalance": 1}, **changes)
    plan, network = Reduced(loose).plan(loose), loose.problem.network
    head_kw = network.head_kva(plan.voltages).real
    unbalance = network.sizes(plan.voltages)[:, network.limits.unbalance]
    reached = {"unbalance": unbalance, "import_kw": head_kw, "export_kw": -head_kw}[key].max()
    return changed(horizon, weights, limits={key: tighter * reached}, **changes)


SHARED_SUN = {"curtailable": True}
# How to make each case from a random horizon, and the largest gap in percent.
FEATURES = {
    "ev": (lambda h: changed(h, COST, ev={"firm": True}), 1),
    "ev that gives": (
        lambda h: changed(
            h,
            LOSSES,
            ev={
                "bidirectional": True,
                "discharge_kwh": 9,
                "min_power_factor": 0,
                "balanced": False,
            },
        ),
        1,
    ),
    "export price": (
        lambda h: changed(with_series(h, export_price=5.0), COST, pv={"kva": 500, "kw": 500}),
        3,
    ),
    "demand charges": (lambda h: changed(h, COST, demand=WINDOWS), 1),
    "curtailment": (lambda h: changed(light(h), LOSSES | {"curtailment": 0.002}, pv=SHARED_SUN), 3),
    "fair curtailment": (lambda h: changed(light(h), LOSSES, pv=SHARED_SUN, fair=True), 1),
    "import limit": (lambda h: binding(h, LOSSES | {"degradation": 1}, "import_kw", 0.95), 3),
    "export limit": (lambda h: binding(light(h), COST, "export_kw", 0.5, pv=SHARED_SUN), 3),
    "unbalance limit": (lambda h: binding(h, COST, "unbalance", 0.85), 3),
    "losses per terminal": (
        lambda h: changed(h, LOSSES, battery={"losses_per_terminal": True, "balanced": False}),
        1,
    ),
    "idling": (lambda h: changed(h, COST, battery={"idling_kw": 15}, hold=True), 1),
    "most vars": (lambda h: changed(h, LOSSES, pv={"kvar_max": 20, "kvar_max_absorbed": 10}), 100),
    "battery with a power factor": (
        lambda h: changed(h, LOSSES, battery={"min_power_factor": 0.9}),
        10,
    ),
    "more than the batteries hold": (
        lambda h: changed(
            with_series(h, fleet_p_kw=-60.0), LOSSES | {"fleet_power": 1}, battery=FULL
        ),
        40,  # few large steps: a battery may burn energy on average, but not in any of them
    ),
    "a target above the load": (
        lambda h: changed(with_series(h, head_p_kw=[1800.0, 0, 1500]), LOSSES | {"head_power": 1}),
        10,
    ),
}


def check(feature, seed, folder, starts=3):
    """The gap in percent to the best plan known, once no bound has passed that plan."""
    horizon, rng = FEATURES[feature][0](random_horizon(seed, folder)), np.random.default_rng(seed)
    plan, searched = Reduced(horizon).plan(horizon), Reference(horizon).plans(starts)[0]
    bound = LowerBound(horizon)
    first, resumed = bound.compute(horizon, plan), bound.compute(horizon, plan)
    others = [
        LowerBound(horizon).compute(horizon, disturbed(horizon, plan, size, rng))
        for size in (1e-3, 0.05)
    ]
    assert max(first, resumed, *others) <= ceiling(searched)
    best = min(plan.objective, searched.objective)
    return 100 * (best - first) / abs(best)


@pytest.mark.parametrize("feature", FEATURES)
def test_no_search_beats_the_bound(feature, tmp_path):
    assert check(feature, 3, tmp_path) < FEATURES[feature][1]


@pytest.mark.parametrize(
    "weights",
    [{"fleet_power": 1, "losses": 1}, {"head_power": 1, "head_reactive": 1, "losses": 1}],
    ids=str,
)
def test_the_bound_of_a_sum_reaches_the_sum_of_its_terms_bounds(weights, tmp_path):
    def bound(weights):
        horizon = with_objective(given, weights)
        return LowerBound(horizon).compute(horizon, Reduced(horizon).plan(horizon))

    given = with_series(random_horizon(4, tmp_path), fleet_p_kw=-150.0, head_p_kw=1500.0)
    assert bound(weights) >= sum(bound({name: 1}) for name in weights) > 0


def test_an_objective_of_zero_has_its_gap_in_its_own_unit(tmp_path):
    overrides = {"controller.objective": "cost", "profiles.price": 0, "controller.horizon": "2min"}
    run = cosim.dispatch_once("ieee13", overrides=overrides, out=tmp_path / "run", report=False)
    assert run.steps.gap_percent.isna().all()
    assert run.steps.gap.tolist() == pytest.approx([0, 0], abs=1e-9)
    assert run.summary["max_gap"] == pytest.approx(0, abs=1e-9)
    assert run.summary["bounded_steps"] == 2
