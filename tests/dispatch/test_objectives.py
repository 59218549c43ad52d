"""Every objective, in both methods, against an independent optimum."""

import numpy as np
import pytest

from cosim.scenario.controller_schema import OBJECTIVES
from tests.dispatch.small import BATTERY, METHODS, PV, check_against_black_box, play, scenario

# For losses, `relaxed` keeps the battery power of its relaxation, as the paper does.
AS_IN_PAPER = {"relaxed": 0.01}
ZERO_AT_REST = ("degradation", "curtailment", "operations")


@pytest.mark.parametrize("objective", [name for name in OBJECTIVES if name not in ZERO_AT_REST])
def test_each_objective_alone(objective, tmp_path):
    # Too far to reach, so that no objective's optimum is simply zero.
    battery = BATTERY | {"kva": 40, "soc_target": 1.0} if objective == "soc_target" else BATTERY
    within = AS_IN_PAPER if "losses" in objective else None
    check_against_black_box(scenario(objective, battery=[battery]), tmp_path, within=within)


def test_degradation_moves_a_battery_only_as_far_as_a_limit_needs(tmp_path):
    battery = BATTERY | {"min_power_factor": 1.0}
    spec = scenario("degradation", battery=[battery], pv=[], limits={"v_min": 0.955})
    _, plays = check_against_black_box(spec, tmp_path)
    for played in plays.values():
        assert played.p_kw[1, 0] > 5


@pytest.mark.parametrize(
    "weights",
    [
        {"cost": 1, "degradation": 0.02, "losses": 0.1},
        {"peak": 0.01, "cost": 1, "soc_target": 0.01},
        {"head_power": 1, "head_reactive": 0.3, "voltage_deviation": 1e6, "fleet_power": 0.5},
    ],
    ids=lambda weights: "+".join(weights),
)
def test_weighted_objectives(weights, tmp_path):
    check_against_black_box(scenario(weights), tmp_path)


def test_a_negative_price_curtails_and_charges(tmp_path):
    spec = scenario("cost", profiles={"price": [-80, 100, 40]})
    _, plays = check_against_black_box(spec, tmp_path)
    for played in plays.values():
        battery_kw, pv_kw = played.p_kw[0]
        assert battery_kw < -100
        assert pv_kw < 1


def test_a_horizon_in_blocks(tmp_path):
    profiles = {"price": [20, 150, 90, 60, 30, 10, 10], "load": [1, 1.2, 0.8, 0.5, 0.6, 0.7, 0.4]}
    unused = dict.fromkeys(("head_p_kw", "head_q_kvar", "fleet_p_kw"), 0)
    spec = scenario(
        {"cost": 1, "losses": 0.2},
        profiles=profiles | unused | {"solar": 0.4},
        controller={"horizon": ["1x15min", "1x30min", "1x1h"]},
    )
    check_against_black_box(spec, tmp_path, hours=(0.25, 0.5, 1))


def test_a_free_end_spends_what_a_held_one_keeps(tmp_path):
    spec = scenario("cost", controller={"terminal": "free"})
    _, plays = check_against_black_box(spec, tmp_path)
    for method, played in plays.items():
        assert played.outcomes[-1].soc[0] == pytest.approx(0.1, abs=1e-4)
        held = play(scenario("cost"), tmp_path, method)
        assert held.outcomes[-1].soc[0] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_no_effort_goes_into_a_peak_below_the_one_already_paid(method, tmp_path):
    spec = scenario({"peak": 1, "degradation": 0.01}, pv=[PV | {"curtailable": False}])
    assert play(spec, tmp_path, method).p_kw[1, 0] > 50
    paid = play(spec, tmp_path, method, peak_kw=900.0)
    assert paid.decision.objective == pytest.approx(900, abs=0.01)
    assert np.abs(paid.p_kw[:, 0]).max() < 0.5


@pytest.mark.parametrize("method", METHODS)
def test_the_size_of_a_weight_does_not_change_the_plan(method, tmp_path):
    tiny, huge = (play(scenario({"losses": weight}), tmp_path, method) for weight in (1e-6, 1e6))
    assert huge.decision.objective == pytest.approx(1e12 * tiny.decision.objective, rel=1e-5)
