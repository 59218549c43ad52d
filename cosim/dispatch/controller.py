"""The receding-horizon controller. It answers every step, and says how good the answer is."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.arrays import Floats
from cosim.dispatch import planners, status
from cosim.dispatch.correction import Correction
from cosim.dispatch.custom import Custom
from cosim.dispatch.evaluate import Evaluator
from cosim.dispatch.gap import Certifier, gap_percent
from cosim.dispatch.local import Local, default_peak_kw
from cosim.dispatch.planners import Answer, Planner, Rule
from cosim.dispatch.prediction import Predictor
from cosim.dispatch.problem import Horizon, Method, Problem
from cosim.dispatch.readings import usable
from cosim.errors import InputError, RunError
from cosim.scenario.forecast import Forecast
from cosim.signals import Conditions, Decision, Measurement, Setpoints

if TYPE_CHECKING:
    from cosim.case import Case


@dataclass(eq=False)
class _Model:
    """The controller's picture of the feeder in one state of its taps and switches."""

    settings: Mapping[str, float]
    problem: Problem
    evaluator: Evaluator
    predictor: Predictor
    planner: Planner | None = None
    bound: Certifier | None = None


class Controller:
    def __init__(self, case: "Case") -> None:
        self._case, self._scenario = case, case.scenario
        self._settings = case.scenario.controller
        self._method = self._settings.method if case.fleet.devices else "none"
        self._optimises = self._method in ("reduced", "relaxed")
        self._spans = case.scenario.horizon_spans
        self._offsets = np.cumsum((0, *self._spans))  # in steps, of each row and of the end
        self._forecast = Forecast(case.scenario, case.profiles)
        self._sun_is_known = self._forecast.method == "perfect"
        self._correction = Correction(case.scenario, case.feeder)
        self._rule = self._make_rule()
        self._expected_soc = case.fleet.battery_values("soc")
        self._final_soc = self._expected_soc * (self._settings.terminal == "hold")
        self._last: tuple[int, Answer] | None = None
        self._model = self._make_model({})
        self._equip(self._model)
        with suppress(RunError):  # loads the compiled power flow, outside the first step's time
            zeros = np.zeros(len(case.fleet.terminals))
            planners.first_flow(self._model.evaluator, self._forecast.behind(0).load, zeros, zeros)

    def decide(self, measurement: Measurement, deadline: float | None = None) -> Decision:
        """The set-points for this step. `deadline` is on `time.monotonic()`."""
        return self._decide(measurement, deadline, every_row=False)[0]

    def decide_horizon(self, measurement: Measurement) -> list[Decision]:
        """One decision for each row of the horizon, all from one plan."""
        return self._decide(measurement, None, every_row=True)

    def snapshot(self) -> dict[str, Any]:
        """What a resumed run needs in order to decide as this one would, fit for JSON."""
        own = self._rule.snapshot() if isinstance(self._rule, Custom) else None
        parts = {"correction": self._correction.snapshot() or None, "custom": own}
        state = {name: part for name, part in parts.items() if part is not None}
        return state | {"settings": self._model.settings} if state else {}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._correction.restore(state.get("correction", {}))
        if "custom" in state and isinstance(self._rule, Custom):
            self._rule.restore(state["custom"])
        if state.get("settings"):
            self._model = self._make_model(state["settings"])

    def _decide(
        self, given: Measurement, deadline: float | None, every_row: bool
    ) -> list[Decision]:
        started = time.perf_counter()
        case = self._case
        measurement, oddity = usable(given, case.feeder, case.fleet, self._expected_soc)
        try:
            decisions = self._planned(measurement, deadline, every_row)
        except Exception as error:
            if isinstance(error, InputError) and not (self._last or measurement.settings):
                raise  # such as a solver's licence: no later step would fare better
            decisions = self._fallback(measurement, every_row, status.reason(error))
        if case.fleet.batteries:
            p_kw, hours = decisions[0].setpoints.p_kw[None], self._model.problem.hours[:1]
            self._expected_soc = case.fleet.soc_path(measurement.soc, p_kw, hours)[0]
        seconds = time.perf_counter() - started
        return [replace(d, note=_join(d.note, oddity), solve_seconds=seconds) for d in decisions]

    def _planned(
        self, measurement: Measurement, deadline: float | None, every_row: bool
    ) -> list[Decision]:
        if measurement.settings == self._model.settings:
            self._learn(measurement)
        else:
            self._model = self._make_model(measurement.settings)
        model, correction, step = self._model, self._correction, measurement.step
        horizon = self._horizon(measurement, deadline)
        answer = (model.planner or self._equip(model)).answer(horizon, measurement, every_row)
        plan = answer.plan
        self._last = step, answer

        bounds = correction.bounds(model.problem.limits, with_margin=False)
        verdict = status.judge(model.problem, plan, bounds, self._optimises)
        bound, bound_note = None, ""
        if model.bound and verdict.within_limits:
            bound, bound_note = model.bound.lower_bound(horizon, plan)
        gap = gap_percent(plan.objective, bound)
        if self._method == "relaxed":
            verdict = status.certified(verdict, gap)
        if correction.sizes_margin:
            correction.expect(step, planners.monitor_pu(model.problem, plan.voltages))
        return [
            Decision(
                Setpoints(step + int(self._offsets[row]), answer.p_kw[row], answer.q_kvar[row]),
                verdict.status,
                note=_join(verdict.note, plan.note, bound_note),
                predicted_pu=correction.corrected(
                    np.abs(model.predictor.voltages(plan, horizon.conditions.load, row))
                ),
                objective=plan.objective if math.isfinite(plan.objective) else None,
                lower_bound=bound,
                gap_percent=gap,
                figures={**plan.figures, **correction.figures()},
            )
            for row in range(len(self._spans) if every_row else 1)
        ]

    def _horizon(self, measurement: Measurement, deadline: float | None) -> Horizon:
        problem = self._model.problem
        lower, upper = self._correction.bounds(problem.limits)
        return Horizon(
            problem,
            start_hours=measurement.step * self._scenario.step_hours,
            conditions=_with_measured(
                self._forecast.ahead(measurement.step, self._spans), measurement
            ),
            soc=measurement.soc,
            final_soc=self._final_soc,
            in_service=measurement.in_service,
            lower=lower,
            upper=upper,
            peak_kw=measurement.peak_kw,
            deadline=deadline,
        )

    def _learn(self, measured: Measurement) -> None:
        """Compare the last step's readings with what was predicted, and with the model."""
        correction, model = self._correction, self._model
        if measured.voltage_pu is None:
            return
        if correction.sizes_margin:
            correction.learn_margin(measured.step - 1, measured.voltage_pu)
        if not correction.corrects or measured.p_kw is None or measured.q_kvar is None:
            return
        load = _with_measured(self._forecast.behind(measured.step), measured).load
        with suppress(RunError):  # the bias so far still stands
            voltages = planners.first_flow(model.evaluator, load, measured.p_kw, measured.q_kvar)
            head_error = None
            if measured.head_p_kw is not None and self._method == "local":
                head_error = measured.head_p_kw - planners.head_kw(model.problem, voltages)
            modelled = planners.monitor_pu(model.problem, voltages)
            correction.learn_bias(measured.voltage_pu, modelled, head_error)

    def _fallback(self, measurement: Measurement, every_row: bool, reason: str) -> list[Decision]:
        """The rest of the last plan while it lasts, and then idle."""
        horizon = self._horizon(measurement, None)
        decisions = []
        for offset in self._offsets[: len(self._spans) if every_row else 1]:
            step = measurement.step + int(offset)
            if kept := self._last_plan_at(step, horizon):
                (p_kw, q_kvar), kind, instead = kept, status.FALLBACK_PLAN, "the last plan goes on"
            else:
                solar, known = horizon.conditions.solar[:1], self._sun_is_known
                p_kw = planners.uncontrolled_kw(self._case.fleet, solar, horizon.in_service, known)[
                    0
                ]
                q_kvar, kind, instead = (
                    np.zeros_like(p_kw),
                    status.FALLBACK_IDLE,
                    "the devices idle",
                )
            setpoints, note = Setpoints(step, p_kw, q_kvar), f"{reason.rstrip('.')}; {instead}"
            decisions.append(Decision(setpoints, kind, note, self._predict(horizon, setpoints)))
            horizon = planners.some_rows(horizon, slice(1, None))
        return decisions

    def _last_plan_at(self, step: int, horizon: Horizon) -> tuple[Floats, Floats] | None:
        if self._last is None or self._method == "none":
            return None
        made_at, answer = self._last
        row = int(np.searchsorted(self._offsets, step - made_at, side="right")) - 1
        if not 0 <= row < len(answer.p_kw):
            return None
        return planners.possible(horizon, answer.p_kw[row], answer.q_kvar[row])

    def _predict(self, horizon: Horizon, setpoints: Setpoints) -> Floats | None:
        p_kw, q_kvar = planners.possible(horizon, setpoints.p_kw, setpoints.q_kvar)
        with suppress(RunError):
            voltages = planners.first_flow(
                self._model.evaluator, horizon.conditions.load, p_kw, q_kvar
            )
            return self._correction.corrected(np.abs(voltages[0]))
        return None

    def _make_model(self, settings: Mapping[str, float]) -> _Model:
        problem = Problem(
            self._case.feeder_at(settings),
            self._case.fleet,
            self._case.limits_at(settings),
            self._settings.weights,
            np.array(self._spans) * self._scenario.step_hours,
            self._settings.solver,
            self._settings.cycling_penalty,
        )
        evaluator = Evaluator(problem)
        return _Model(dict(settings), problem, evaluator, Predictor(evaluator))

    def _equip(self, model: _Model) -> Planner:
        if self._rule:
            model.planner = planners.RuleFollower(
                model.evaluator, self._rule, self._scenario.step_hours
            )
        elif self._method == "none":
            model.planner = planners.NoControl(model.evaluator, self._sun_is_known)
        else:
            model.planner = planners.Optimiser(self._make_method(model.problem))
        if self._optimises and self._settings.bound:
            model.bound = Certifier(model.problem, guided=self._method == "relaxed")
        return model.planner

    def _make_method(self, problem: Problem) -> Method:
        if self._method == "relaxed":
            from cosim.dispatch.relaxed.method import Relaxed

            return Relaxed(problem)
        if self._method == "balanced":
            from cosim.dispatch.balanced import Balanced

            return Balanced(problem, self._settings.formulation)
        from cosim.dispatch.reduced.method import Reduced

        return Reduced(problem)

    def _make_rule(self) -> Rule | None:
        case, peak_kw = self._case, self._settings.peak_kw
        if self._method == "custom":
            return Custom(case.scenario, case.feeder, case.fleet, self._sun_is_known)
        if self._method == "local":
            peak_kw = default_peak_kw(case.feeder) if peak_kw is None else peak_kw
            return Local(peak_kw, self._correction, self._sun_is_known)
        return None


def _with_measured(conditions: Conditions, measurement: Measurement) -> Conditions:
    """Loads that no profile foresees are taken to stay as measured."""
    if measurement.load is None:
        return conditions
    load = np.where(np.isfinite(measurement.load), measurement.load, conditions.load)
    return replace(conditions, load=load)


def _join(*notes: str) -> str:
    return "; ".join(filter(None, notes))
