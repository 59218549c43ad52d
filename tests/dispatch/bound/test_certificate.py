"""The bound against multi-start IPOPT on small random feeders, and on the reference scenarios."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from cosim.devices import PV, Battery, Fleet, Terminal
from cosim.dispatch.bound import certificate, saddle
from cosim.dispatch.bound.certificate import LowerBound
from cosim.dispatch.bound.lagrangian import Lagrangian
from cosim.dispatch.reduced.method import Reduced
from cosim.network.feeder import GROUND
from cosim.network.limits import feeder_limits
from cosim.network.opendss.read import read_feeder
from cosim.network.powerflow import NotConverged
from cosim.signals import Conditions
from cosim.workflows.init import init
from tests.benchmarks.bound import closed_loop
from tests.benchmarks.many_sites import rooftops
from tests.dispatch.bound.cases import ceiling, disturbed, random_horizon
from tests.dispatch.bound.reference import Reference
from tests.dispatch.horizons import horizon_for, problem_of, uncontrolled, with_objective
from tests.reference.scenarios import reference
from tests.support import public


def gap_percent(plan, bound):
    return 100 * (plan.objective - bound) / abs(plan.objective)


def best_known(horizon):
    return Reference(horizon).plans(starts=3)[0]


@pytest.mark.parametrize("seed", range(10))
def test_losses_are_bounded_tightly_and_for_any_multipliers(seed, tmp_path):
    horizon, rng = random_horizon(seed, tmp_path), np.random.default_rng(seed)
    best, bound = best_known(horizon), LowerBound(horizon)
    # Current limits here leave almost no room, so their prices are huge and magnify each kink.
    most_percent = 10 if len(horizon.problem.limits.conductors) else 1
    assert -1e-4 < gap_percent(best, bound.compute(horizon, best)) < most_percent
    for size in (1e-4, 1e-3, 1e-2, 0.1, 0.3):
        assert bound.compute(horizon, disturbed(horizon, best, size, rng)) <= ceiling(best)


@pytest.mark.parametrize(
    ("weights", "price", "most_percent"),
    [
        ({"phase_losses": 1}, (20, 90), 0.1),
        ({"cost": 1}, (20, 90), 0.1),
        ({"cost": 1}, (-80, -20), 15),
        ({"peak": 1}, (20, 90), 0.1),
        ({"voltage_deviation": 1}, (20, 90), 10),
        ({"head_power": 1}, (20, 90), 0.1),
        ({"head_reactive": 1}, (20, 90), 1),
        ({"fleet_power": 1}, (20, 90), 0.1),
        ({"losses": 1, "degradation": 0.02}, (20, 90), 0.1),
        ({"losses": 1, "soc_target": 0.01}, (20, 90), 0.1),
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", [2, 3])
def test_every_objective_is_bounded(weights, price, most_percent, seed, tmp_path):
    horizon, rng = random_horizon(seed, tmp_path, weights, price), np.random.default_rng(seed)
    best, bound = best_known(horizon), LowerBound(horizon)
    assert -1e-4 < gap_percent(best, bound.compute(horizon, best)) < most_percent
    for size in (1e-3, 0.03):
        assert bound.compute(horizon, disturbed(horizon, best, size, rng)) <= ceiling(best)


def test_a_peak_already_reached_is_the_bound(tmp_path):
    horizon = replace(random_horizon(2, tmp_path, {"peak": 1}), peak_kw=5000.0)
    plan = Reduced(horizon).plan(horizon)
    assert LowerBound(horizon).compute(horizon, plan) == pytest.approx(5000)


def test_a_guide_tightens_the_bound_of_a_plan_without_prices(tmp_path):
    horizon = random_horizon(4, tmp_path)
    plan, best = uncontrolled(horizon), best_known(horizon)
    alone = LowerBound(horizon).compute(horizon, plan)
    guided = LowerBound(horizon, Reduced(horizon)).compute(horizon, plan)
    assert alone < 0.999 * best.objective < guided <= ceiling(best)


def test_there_is_no_bound_beside_a_plan_outside_the_limits(tmp_path):
    horizon = random_horizon(2, tmp_path)
    horizon = replace(horizon, lower=horizon.lower + 0.2, upper=horizon.upper + 0.2)
    plan = Reduced(horizon).plan(horizon)
    assert LowerBound(horizon).compute(horizon, plan) is None


def test_there_is_no_bound_where_convexity_is_not_proved(tmp_path):
    horizon = random_horizon(2, tmp_path, {"cost": 1}, price=(-80, -20))
    plan, bound = Reduced(horizon).plan(horizon), LowerBound(horizon)
    # Losses pay here, so the first multipliers fail, and no time is left to try others.
    assert bound.compute(replace(horizon, deadline=time.monotonic() - 1), plan) is None
    assert bound.compute(horizon, plan) < plan.objective


@pytest.mark.parametrize("seed", [2, 3, 8])
def test_a_stationary_point_that_is_no_minimum_is_not_certified(seed, tmp_path):
    """With room to spare everywhere, the least losses are stationary for the most losses too."""
    horizon = random_horizon(seed, tmp_path)
    fleet = horizon.problem.fleet
    large = [
        Battery(name="b", terminals=each.terminals, kva=400, kw=400, kwh=1e4)
        for each in fleet.batteries
    ]
    problem = problem_of(horizon.problem.feeder, Fleet(tuple(large)), horizon.problem.limits)
    least = replace(
        horizon,
        problem=problem,
        conditions=replace(
            horizon.conditions, load=0.1 * horizon.conditions.load, solar=np.zeros((3, 0))
        ),
        hold=False,
        in_service=np.ones(2, bool),
        lower=0 * horizon.lower + 0.7,
        upper=0 * horizon.upper + 1.3,
    )
    most = with_objective(least, {"losses": -1})
    saddle_point = Reduced(least).plan(least)
    bound = LowerBound(most).compute(most, replace(saddle_point, objective=-saddle_point.objective))
    best = best_known(most)
    assert 5 * best.objective < bound <= ceiling(best) < -10 * saddle_point.objective


def test_a_mesh_too_dense_has_only_the_trivial_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(saddle, "MOST_UPDATES", 10)
    horizon = random_horizon(2, tmp_path)
    plan = Reduced(horizon).plan(horizon)
    assert LowerBound(horizon).compute(horizon, plan) == 0


@pytest.mark.parametrize("name", ["ieee34", "ieee37"])
def test_ieee_feeders_with_limits_below_the_load_laws_kink(name, tmp_path):
    init(name, out=tmp_path / "scenario.toml")
    decisions, _ = closed_loop(tmp_path / "scenario.toml", {"limits.v_min": 0.9}, steps=2)
    assert all(0 < decision.gap_percent < 1 for decision in decisions)


@pytest.mark.parametrize(
    "overrides",
    [
        {"feeder.commands": ["Open Line.671684 1"]},
        {"controller.horizon": ["4x1min", "2x15min"], "controller.terminal": "hold"},
        {"profiles.load": 0.3, "profiles.solar": 0, "pv.*.night_vars": False, "limits.v_max": 1.1},
    ],
    ids=["dead island", "blocks", "night"],
)
def test_other_features(overrides):
    decisions, _ = closed_loop("ieee13", overrides, steps=2)
    assert all(0 < decision.gap_percent < 1 for decision in decisions)


def test_a_binding_current_limit_on_a_switch():
    free = {"controller.horizon": "3min", "limits.v_max": 1.06}
    ratings = ["BatchEdit Line..* normamps=900", "Line.sw2.normamps=260"]
    limited = free | {"limits.thermal": True, "feeder.commands": ratings}
    scenario = reference("ieee123_high_load")
    (before,), (after,) = (closed_loop(scenario, each, steps=1)[0] for each in (free, limited))
    assert before.objective < after.lower_bound
    assert after.gap_percent < 0.1


def test_cost_on_a_weak_feeder_with_every_roof(tmp_path):
    scenario = rooftops(public("feeders/opendss/8500-Node/Master.dss"), 1177, tmp_path)
    keys = {"controller.objective": "cost", "controller.horizon": "2min"}
    (decision,), _ = closed_loop(scenario, keys, steps=1)
    assert 0 < decision.gap_percent < 1


def test_a_local_optimum_beside_a_jump_in_the_load_is_not_certified(tmp_path):
    """Above 1.05 p.u. this load drops back to its nominal power, and vars can take it there."""
    (tmp_path / "jump.dss").write_text(
        "New Circuit.jump bus1=a basekv=4.16 pu=1.065 mvasc3=1e5 mvasc1=1e5\n"
        "New Line.l bus1=a.1 bus2=b.1 phases=1 r1=0.3 r0=0.3 x1=0.6 x0=0.6\n"
        "New Load.d bus1=b.1 phases=1 kv=2.4 kw=300 kvar=0 model=4\n"
        "Set VoltageBases=[4.16]\nCalcVoltageBases\n"
    )
    feeder = read_feeder(tmp_path / "jump.dss")
    terminals = (Terminal("b.1", (feeder.node_index["b.1"], GROUND)),)
    fleet = Fleet((PV(name="pv", terminals=terminals, kva=200, kw=200),))
    limits = feeder_limits(feeder, 0.9, 1.1)
    night = Conditions(np.ones((1, 1)), np.zeros((1, 1)))
    horizon = horizon_for(problem_of(feeder, fleet, limits), [1], night)

    plans = []
    for q_kvar in np.arange(-10.0, 80):
        with suppress(NotConverged):
            plans.append(horizon.evaluate(np.zeros((1, 1)), np.full((1, 1), q_kvar)))
    losses = np.array([plan.objective for plan in plans])
    local = plans[np.argmax(np.diff(losses) > 0)]
    assert losses.min() < 0.98 * local.objective
    assert 0.8 * losses.min() < LowerBound(horizon).compute(horizon, local) <= losses.min()


def test_loads_beside_those_at_the_lower_limit_share_its_price(tmp_path, monkeypatch):
    """Vars hold every other load at 0.9 p.u., where model 4 draws least."""
    script = [
        "New Circuit.street bus1=a basekv=4.16 pu=0.98 mvasc3=1e5 mvasc1=1e5",
        "New Line.l bus1=a.1 bus2=b.1 phases=1 r1=0.02 r0=0.02 x1=0.6 x0=0.6",
    ]
    for k in range(6):
        script += [
            f"New Line.s{k} bus1=b.1 bus2=h{k}.1 phases=1 r1=0.1 r0=0.1 x1=0.1 x0=0.1",
            f"New Load.d{k} bus1=h{k}.1 phases=1 kv=2.4 kw=100 kvar=20 model=4",
        ]
    script += ["Set VoltageBases=[4.16]", "CalcVoltageBases"]
    (tmp_path / "street.dss").write_text("\n".join(script))
    feeder = read_feeder(tmp_path / "street.dss")
    sites = [Terminal(f"h{k}.1", (feeder.node_index[f"h{k}.1"], GROUND)) for k in range(3)]
    fleet = Fleet(
        tuple(PV(name=f"pv{k}", terminals=(at,), kva=300, kw=300) for k, at in enumerate(sites))
    )
    problem = problem_of(feeder, fleet, feeder_limits(feeder, 0.9, 1.06), {"cost": 1})
    night = Conditions(np.ones((1, 6)), np.zeros((1, 3)), {"price": np.array([80.0])})
    horizon = horizon_for(problem, [1], night)
    best = Reference(horizon).plans(starts=5)[0]
    monkeypatch.setattr(Lagrangian, "tighten", lambda *_: None)  # as on a large feeder
    shared = LowerBound(horizon).compute(horizon, best)
    monkeypatch.setattr(certificate, "evened", lambda *_: None)
    assert (
        0
        < gap_percent(best, shared)
        < gap_percent(best, LowerBound(horizon).compute(horizon, best)) / 3
    )
