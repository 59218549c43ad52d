"""No plan charges and discharges at once: the remedies, against mixed-integer solves."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from tests.dispatch.small import BATTERY, METHODS, check_against_black_box, play, scenario

FULL = BATTERY | {"soc": 1.0}
UNUSED = dict.fromkeys(("solar", "head_p_kw", "head_q_kvar", "fleet_p_kw"), 0)


def test_the_penalty_is_enough_where_the_theorem_says_so(tmp_path):
    _, plays = check_against_black_box(scenario("cost"), tmp_path)
    for played in plays.values():
        figures = played.decision.figures
        assert figures["cycling_ruled_out"] == 1
        assert figures["cycling_resolved"] == 0
        # The last kWh is bought at 60 a MWh, plus losses, and 95% of it is stored.
        assert 0.02 < figures["cycling_c3"] < 0.08


def test_full_batteries_at_a_negative_price_need_the_second_solve(tmp_path):
    spec = scenario("cost", battery=[FULL], profiles={"price": [-60, -20, -90]})
    _, plays = check_against_black_box(spec, tmp_path)
    for played in plays.values():
        figures = played.decision.figures
        assert figures["cycling_c3"] < 0
        assert figures["cycling_ruled_out"] == 0
        assert figures["cycling_resolved"] == 1


def test_a_target_is_not_reached_by_burning_energy(tmp_path):
    spec = scenario(
        {"soc_target": 1, "fleet_power": 1},
        battery=[FULL | {"soc_target": 0.2}],
        pv=[],
        profiles={"fleet_p_kw": 0},
        controller={"terminal": "free"},
    )
    _, plays = check_against_black_box(spec, tmp_path)
    for played in plays.values():
        assert played.decision.figures["cycling_resolved"] == 1


@pytest.mark.parametrize("method", METHODS)
def test_a_large_penalty_rules_cycling_out(method, tmp_path):
    spec = scenario("cost", battery=[FULL], profiles={"price": -50})
    spec["controller"]["cycling_penalty"] = 0.1
    played = play(spec, tmp_path, method)
    assert played.decision.figures["cycling_c2"] == 0.1
    assert played.decision.figures["cycling_ruled_out"] == 1
    assert played.decision.figures["cycling_resolved"] == 0
    assert played.clipped_kva < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_without_a_penalty_the_plan_is_still_realisable(method, tmp_path):
    spec = scenario("cost", battery=[FULL], profiles={"price": -50})
    spec["controller"]["cycling_penalty"] = 0
    played = play(spec, tmp_path, method)
    assert played.converged
    assert played.decision.figures["cycling_ruled_out"] == 0
    assert played.clipped_kva < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_the_single_efficiency_battery_has_nothing_to_burn(method, tmp_path):
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1, "retention_per_hour": 0.9}
    played = play(
        scenario("cost", battery=[FULL | lossless], profiles={"price": -50}), tmp_path, method
    )
    assert played.decision.figures["cycling_resolved"] == 0
    assert "cycling_c3" not in played.decision.figures
    assert played.clipped_kva < 1e-6


def best_arbitrage(prices, battery):
    """The most that one battery earns, with a binary direction per quarter of an hour (HiGHS)."""
    steps, kw, kwh = len(prices), battery["kva"], battery["kwh"]
    one, none, so_far = np.eye(steps), np.zeros((steps, steps)), np.tri(steps) / 4
    stored = np.hstack([0.95 * so_far, -so_far / 0.95, none])
    start = battery["soc"] * kwh
    constraints = [
        LinearConstraint(stored, 0.1 * kwh - start, kwh - start),
        LinearConstraint(np.hstack([one, none, -kw * one]), ub=0),
        LinearConstraint(np.hstack([none, one, kw * one]), ub=kw),
    ]
    binary = np.repeat([0, 0, 1], steps)
    cost = np.r_[prices, -prices, 0 * prices] / 4000
    bounds = Bounds(0, np.where(binary, 1, kw))
    return -milp(cost, constraints=constraints, integrality=binary, bounds=bounds).fun


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(3))
def test_two_steps_come_close_to_the_mixed_integer_earnings(method, seed, tmp_path):
    prices = np.random.default_rng(seed).normal(-30, 40, 16).round()
    battery = FULL | {"bus": "head", "balanced": True}  # where it causes no losses
    spec = scenario(
        "cost",
        battery=[battery],
        pv=[],
        profiles=UNUSED | {"price": prices.tolist(), "load": 0.5},
        controller={"horizon": "4h", "terminal": "free"},
    )
    played = play(spec, tmp_path, method)
    earned = prices @ played.p_kw.sum(axis=1) / 4000
    assert played.decision.figures["cycling_resolved"] == 1
    assert played.clipped_kva < 1e-6
    assert 0.98 <= earned / best_arbitrage(prices, battery) <= 1 + 1e-4
