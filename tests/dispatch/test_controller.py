"""The controller always answers, and its status says how good the answer is."""

from dataclasses import replace

import numpy as np
import pytest

from cosim.bundled import bundled
from cosim.dispatch.bound.certificate import LowerBound
from cosim.dispatch.model.problem import SolverFailure
from cosim.dispatch.reduced.method import Reduced
from cosim.errors import InputError
from tests.dispatch.closed_loop import Loop, prediction_error


def raising(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


def alter_plans(monkeypatch, **fields):
    plan = Reduced.plan
    monkeypatch.setattr(Reduced, "plan", lambda *given: replace(plan(*given), **fields))


def test_an_optimal_step_has_an_exact_prediction_and_a_gap():
    decision, outcome = Loop.of("controller.bound=true").step()
    assert (decision.status, decision.note) == ("optimal", "")
    assert prediction_error(decision, outcome) < 1e-7
    assert decision.lower_bound <= decision.objective
    gap = 100 * (1 - decision.lower_bound / decision.objective)
    assert decision.gap_percent == pytest.approx(gap, abs=1e-9) and decision.solve_seconds > 0


@pytest.mark.parametrize("forecast", ["perfect", "persistence"])
def test_method_none_rests_the_batteries_and_curtails_nothing(forecast):
    rising = "profiles.solar=[0.1, 0.5, 0.9]"
    loop = Loop.of(
        "controller.method=none", f"forecast.method={forecast}", rising, "time.duration=3min"
    )
    for sun, decision, outcome in zip((0.1, 0.5, 0.9), *loop.run(), strict=True):
        assert loop.case.fleet.per_device(outcome.p_kw)[3:] == pytest.approx(
            sun * np.array([900, 240, 150])
        )
        assert (outcome.soc == 0.5).all() and not outcome.q_kvar.any()
        assert decision.status != "optimal" and decision.lower_bound is None


def test_a_horizon_in_blocks_plays_out_as_planned():
    loop = Loop.of("controller.horizon=[2x1min, 2x15min]")
    decisions = loop.controller.decide_horizon(loop.plant.measure())
    assert [decision.setpoints.step for decision in decisions] == [0, 1, 2, 17]
    kwh = 0
    for decision, span in zip(decisions, (1, 1, 15, 15), strict=True):
        outcome = loop.plant.apply(decision.setpoints, span)
        kwh += outcome.losses_kw * span / 60
        assert prediction_error(decision, outcome) < 1e-7
    assert decisions[0].objective == pytest.approx(kwh, rel=1e-6)
    assert (outcome.soc > 0.5 - 1e-6).all()


@pytest.mark.parametrize(("step", "duration"), [("15s", "45s"), ("15min", "45min")])
def test_short_and_long_steps_keep_the_energy_balance(step, duration):
    times = (f"time.step={step}", f"time.duration={duration}")
    loop = Loop.of(*times, "controller.terminal=free")
    decisions, outcomes = loop.run()
    given_kw = sum(outcome.p_kw[:3].sum() for outcome in outcomes)
    hours = {"15s": 1 / 240, "15min": 1 / 4}[step]
    assert given_kw > 100 and {decision.status for decision in decisions} == {"optimal"}
    assert outcomes[-1].soc[0] == pytest.approx(0.5 - given_kw * hours / 0.95 / 900)


def test_limits_that_cannot_be_met_are_named_and_have_no_gap():
    loop = Loop.of("limits.skip=[]", "controller.bound=true")
    decision, outcome = loop.step()
    assert decision.status == "limits_not_met"
    assert decision.note.startswith("limits not met: rg60.") and "too high" in decision.note
    assert decision.lower_bound is None and decision.gap_percent is None
    assert prediction_error(decision, outcome) < 1e-7


def test_a_margin_that_cannot_be_kept_is_not_a_broken_limit():
    loop = Loop.of("limits.v_min=0.99", "controller.margin=0.015")  # the source is at 1.0
    decision, outcome = loop.step()
    assert decision.status == "margin_not_met"
    assert loop.limited_pu([outcome]).min() > 0.99


def test_a_plan_that_did_not_converge_is_not_called_optimal(monkeypatch):
    alter_plans(monkeypatch, converged=False)
    assert Loop.of().step()[0].status == "inaccurate"


def test_a_failing_solver_gives_the_rest_of_the_plan_then_idle_then_recovers(monkeypatch):
    loop = Loop.of("controller.horizon=[2x1min, 1x2min]")
    planned = loop.controller.decide_horizon(loop.plant.measure())
    loop.plant.apply(planned[0].setpoints)
    with monkeypatch.context() as patch:
        patch.setattr(Reduced, "plan", raising(SolverFailure("out of memory")))
        decisions, outcomes = loop.run(4)
    assert [d.status for d in decisions] == ["fallback_plan"] * 3 + ["fallback_idle"]
    for decision, row in zip(decisions, (1, 2, 2), strict=False):
        assert decision.setpoints.p_kw[:5] == pytest.approx(planned[row].setpoints.p_kw[:5])
    assert not outcomes[3].p_kw[:5].any() and outcomes[3].curtailed_kw < 1e-9
    for decision, outcome in zip(decisions, outcomes, strict=True):
        assert "out of memory" in decision.note and decision.objective is None
        assert prediction_error(decision, outcome) < 1e-7
    assert loop.step()[0].status == "optimal"


def test_a_plan_with_nan_is_never_sent(monkeypatch):
    alter_plans(monkeypatch, q_kvar=np.full((4, 12), np.nan))
    loop = Loop.of()
    decisions = loop.controller.decide_horizon(loop.plant.measure())
    assert [decision.status for decision in decisions] == ["fallback_idle"] * 4
    assert all(np.isfinite(decision.setpoints.q_kvar).all() for decision in decisions)


def test_an_input_error_in_the_first_plan_ends_the_run(monkeypatch):
    monkeypatch.setattr(Reduced, "plan", raising(InputError("the licence is too small")))
    with pytest.raises(InputError, match="licence"):
        Loop.of().step()


@pytest.mark.parametrize(
    ("part", "stand_in", "note"),
    [
        ("__init__", raising(MemoryError("too large")), "too large"),
        ("compute", raising(ZeroDivisionError("oops")), "ZeroDivisionError: oops"),
        ("compute", lambda *given: 1e6, "above the plan's objective"),
    ],
)
def test_a_failing_bound_never_costs_the_plan(monkeypatch, part, stand_in, note):
    monkeypatch.setattr(LowerBound, part, stand_in)
    decision, _ = Loop.of("controller.bound=true").step()
    assert decision.status == "optimal" and note in decision.note
    assert decision.lower_bound is None and decision.gap_percent is None


@pytest.mark.parametrize(
    "odd",
    [
        {"soc": np.array([np.nan, 0.5, 70])},
        {"soc": np.zeros(2)},
        {"soc": np.array([-0.01, 1.02, 0.05])},
        {"in_service": np.ones(1, bool)},
        {"voltage_pu": np.zeros(3), "p_kw": np.full(12, np.inf), "peak_kw": np.nan},
        {"voltage_pu": np.full(41, np.nan), "load": np.ones(2)},
        {"voltage_pu": np.zeros(41)},
        {"step": 7},
    ],
    ids=lambda odd: "+".join(odd),
)
def test_odd_measurements_and_skipped_steps_still_give_a_plan(odd):
    loop = Loop.of("controller.correction=true", "controller.margin=auto")
    loop.step()
    decision = loop.controller.decide(replace(loop.plant.measure(), **odd))
    assert decision.status == "optimal" and decision.setpoints.step == odd.get("step", 1)
    assert decision.figures["correction_pu"] < 0.01 and decision.figures["margin_pu"] < 1e-6


def test_a_lost_state_of_charge_is_reckoned_from_the_last_set_point():
    whole, blind = Loop.of(), Loop.of()
    whole.step(), blind.step()
    guess = blind.controller.decide(replace(blind.plant.measure(), soc=np.full(3, np.nan)))
    assert guess.objective == pytest.approx(whole.step()[0].objective, rel=1e-9)
    assert "battery_675" in guess.note


def test_the_controller_follows_switches_and_trips_and_survives_unknown_ones():
    loop = Loop.of()
    loop.step()
    unknown = replace(loop.plant.measure(), settings={"line.nowhere.closed": 0})
    assert loop.controller.decide(unknown).status == "fallback_plan"
    loop.plant.switch("line.684652", closed=False)
    loop.plant.set_in_service("pv_671", False)
    decision, outcome = loop.step()
    assert decision.status == "optimal" and prediction_error(decision, outcome) < 1e-6
    assert outcome.p_kw == pytest.approx(decision.setpoints.p_kw, abs=1e-5)


def test_a_feeder_without_devices():
    decision, outcome = Loop.of("battery=[]", "pv=[]", "profiles.load=0.8").step()
    assert decision.status == "feasible" and prediction_error(decision, outcome) < 1e-7


@pytest.mark.parametrize("name", bundled("scenarios"))
def test_bundled_scenarios_start_within_their_limits(name):
    exact = "forecast.method=perfect", "plant={}", "controller.correction=false"
    loop = Loop.of("controller.method=reduced", "time.duration=1h", *exact, scenario=name)
    decision, outcome = loop.step()
    assert decision.status == "optimal" and prediction_error(decision, outcome) < 1e-7


@pytest.mark.parametrize(("bound", "status"), [("true", "optimal"), ("false", "feasible")])
def test_relaxed_is_called_optimal_only_beside_a_near_bound(bound, status):
    decision, _ = Loop.of("controller.method=relaxed", f"controller.bound={bound}").step()
    assert decision.status == status
