"""Imperfect forecasts: what the controller may know, and how it makes up for the rest."""

import json

import numpy as np
import pytest

from cosim.dispatch.controller import Controller
from cosim.dispatch.correction import Correction
from tests.dispatch.closed_loop import Loop, prediction_error


@pytest.mark.parametrize("method", ["reduced", "local"])
@pytest.mark.parametrize("forecast", ["forecast.method=persistence", "forecast.load=0.9"])
def test_no_decision_depends_on_the_present_or_the_future(method, forecast):
    def third_setpoints(*rest):
        values = [0.8, 0.9, *rest]
        loop = Loop.of(
            *(f"controller.method={method}", forecast, "controller.margin=auto"),
            *(f"profiles.load={values}", f"profiles.solar={values}", "time.duration=4min"),
        )
        setpoints = loop.run(3)[0][-1].setpoints
        return np.r_[setpoints.p_kw, setpoints.q_kvar]

    assert third_setpoints(0.9, 0.9) == pytest.approx(third_setpoints(0.2, 1.3), abs=1e-9)


def test_correction_removes_the_error_of_a_biased_forecast():
    def after_three_steps(correction):
        loop = Loop.of(
            *("profiles.load=0.5", "forecast.load=0.55", "profiles.solar=0.5"),
            *("limits.v_max=1.045", f"controller.correction={correction}"),
        )
        decisions, outcomes = loop.run(3)
        return prediction_error(decisions[-1], outcomes[-1]), loop.limited_pu(outcomes)[-1].max()

    error, highest = after_three_steps("false")
    assert error > 2e-3 and highest > 1.046
    error, highest = after_three_steps("true")
    assert error < 2e-5 and highest == pytest.approx(1.045, abs=2e-5)


def test_what_persistence_has_already_seen_is_not_corrected_again():
    stepped = ("profiles.load=[0.6, 0.9, 0.9]", "profiles.solar=0.5", "time.duration=3min")
    decisions, outcomes = Loop.of("forecast.method=persistence", *stepped).run()
    assert prediction_error(decisions[1], outcomes[1]) > 0.01
    assert prediction_error(decisions[2], outcomes[2]) < 1e-7


def test_a_fixed_margin_is_kept():
    loop = Loop.of("profiles.load=0.5", "controller.margin=0.006")
    assert loop.limited_pu(loop.run(1)[1]).max() == pytest.approx(1.044, abs=1e-5)


@pytest.mark.parametrize("risk", [0.01, 0.1])
@pytest.mark.parametrize("freedom", [3, 1000], ids=["heavy tails", "normal"])
def test_an_automatic_margin_is_passed_about_as_often_as_the_risk_allows(risk, freedom):
    case = Loop.of(
        "controller.method=none", "controller.margin=auto", f"controller.risk={risk}"
    ).case
    correction, random = Correction(case.scenario, case.feeder), np.random.default_rng(0)
    sizes = np.linspace(1e-4, 1e-3, len(correction.bias))
    passed = []
    for step in range(3000):
        error = sizes * random.standard_t(freedom)
        passed.append(np.mean(error > correction.margin))
        correction.expect(step, np.ones_like(sizes))
        correction.learn_margin(step, 1 + error)
    assert 0.3 * risk < np.mean(passed) < 1.3 * risk


def test_an_automatic_margin_prevents_most_violations():
    def violations(margin):
        loop = Loop.of(
            *("profiles.load.scale=0.7", "time.duration=90min", "limits.v_max=1.045"),
            *("forecast.method=persistence", f"controller.margin={margin}"),
        )
        return (loop.limited_pu(loop.run()[1]) > 1.045 + 1e-5).sum()

    without = violations(0)
    assert without > 30 and violations("auto") < 0.15 * without


def test_a_restored_controller_decides_as_the_unbroken_one():
    loop = Loop.of("forecast.load=0.9", "controller.margin=auto")
    loop.run(4)
    resumed = Controller(loop.case)
    resumed.restore(json.loads(json.dumps(loop.controller.snapshot())))
    one, other = (each.decide(loop.plant.measure()) for each in (loop.controller, resumed))
    for figure in ("margin_pu", "correction_pu"):
        assert other.figures[figure] == pytest.approx(one.figures[figure], rel=1e-9)
        assert one.figures[figure] > 1e-3
    assert other.objective == pytest.approx(one.objective, rel=1e-5)


def sun_rising(*more):
    loop = Loop.of(
        *("profiles.solar=[0.2, 0.2, 0.9]", "profiles.load=0.7", "time.duration=3min"),
        *("forecast.method=persistence", "controller.objective.curtailment=1", *more),
    )
    outcomes = loop.run()[1]
    return outcomes[2].curtailed_kw, loop.limited_pu(outcomes)[2].max(), outcomes[2].head_p_kw


def test_sun_above_the_forecast_is_curtailed_only_for_a_limit():
    curtailed, highest, head_kw = sun_rising("limits.v_max=1.1")
    assert curtailed < 1e-6
    curtailed, _, held_kw = sun_rising("limits.v_max=1.1", f"limits.v_max={highest - 0.002}")
    assert sun_rising(f"limits.v_max={highest - 0.002}")[1] < highest - 0.002 + 2e-5
    assert curtailed > 1 and held_kw > head_kw


@pytest.mark.parametrize("method", ["reduced", "relaxed"])
def test_batteries_keep_a_reserve_for_the_margin_of_later_steps(method):
    def left_for_the_evening(margin):
        loop = Loop.of(
            *("time.start=2026-06-21T16:00:00", "time.step=1h", "time.duration=4h"),
            *("controller.horizon=4h", "controller.terminal=free", "controller.objective=cost"),
            *('profiles.load={daily = {"00:00" = 0.6, "19:00" = 0.9}}', "profiles.solar=0"),
            *("profiles.price=[200, 50, 50, 40, 40, 40, 40, 40]", "limits.import_kw=3250"),
            *("forecast.method=previous_day", "forecast.load_error=0.02", "limits.v_max=1.1"),
            *(f"controller.margin={margin}", f"controller.method={method}", "limits.v_min=0.9"),
        )
        loop.step()
        horizon, answer = loop.controller._last
        assert answer.plan.meets_limits
        head_kw = horizon.problem.network.head_kva(answer.plan.voltages).real
        return horizon.envelope.energy_kwh(answer.plan.p_kw)[2].sum(), head_kw[3]

    (plain_kwh, plain_kw), (kwh, kw) = left_for_the_evening(0), left_for_the_evening("auto")
    assert kw < min(plain_kw - 50, 3250 - 100) and kwh > plain_kwh + 50


def test_yesterday_shaves_most_of_a_peak():
    def peak(*more):
        loop = Loop.of(
            *("time.start=2026-06-22T15:00:00", "time.duration=7h", "time.step=30min"),
            *("controller.horizon=8h", "controller.objective=peak", "controller.terminal=free"),
            *("profiles.load=clear", "profiles.solar=cloudy", "limits.v_max=1.06", *more),
        )
        return max(outcome.head_p_kw for outcome in loop.run()[1])

    none, perfect = peak("controller.method=none"), peak("forecast.method=perfect")
    falls = [none - peak(f"forecast.method={name}") for name in ("persistence", "previous_day")]
    assert falls[0] < 0.5 * (none - perfect) < falls[1]
