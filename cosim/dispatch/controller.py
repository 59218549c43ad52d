"""The model-predictive controller. It answers every step, and says how good the answer is."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.dispatch import methods, planners, status
from cosim.dispatch.causes import note_on_cause
from cosim.dispatch.correction import Correction
from cosim.dispatch.custom import Custom
from cosim.dispatch.estimation.sensed import SensedForecast, has_switched
from cosim.dispatch.fallback import substitutes
from cosim.dispatch.gap import Certifier, gap_percent
from cosim.dispatch.headroom import release_sun
from cosim.dispatch.horizons import Horizons
from cosim.dispatch.model.network import Network
from cosim.dispatch.model.objectives import Weighted
from cosim.dispatch.model.problem import Horizon, Problem
from cosim.dispatch.planners import Answer, Planner
from cosim.dispatch.positions.scheduler import Scheduler
from cosim.dispatch.prediction import Predictor
from cosim.dispatch.readings import usable
from cosim.errors import InputError, RunError
from cosim.network import phasors
from cosim.signals import Decision, Measurement, Setpoints

if TYPE_CHECKING:
    from cosim.case import Case


@dataclass(eq=False)
class _Model:
    """The controller's picture of the feeder in one state of its switches."""

    settings: Mapping[str, float]
    problem: Problem
    predictor: Predictor
    planner: Planner | None = None
    bound: Certifier | None = None


class Controller:
    def __init__(self, case: "Case") -> None:
        self._case, self._method = case, methods.method_of(case)
        self._horizons = Horizons(case, foresight=self._method not in methods.PLANNING)
        self._sun_is_known = self._horizons.forecast.method == "perfect"
        self._correction = Correction(case.scenario, case.feeder)
        self._rule = methods.make_rule(case, self._correction, self._sun_is_known)
        self._commanded: tuple[Horizon, Setpoints] | None = None
        self._last: tuple[Horizon, Answer] | None = None
        self._source: tuple[int, Complexes] | None = None  # the step, and `source_pu` in it
        self._scheduler = Scheduler(case, case.units) if case.units and case.units.all else None
        self._model = self._make_model({})
        first = self._horizon(Measurement(0, case.fleet.initial_soc, case.fleet.having("kva")))
        self._equip(first)
        if self._scheduler:
            self._scheduler.prepare(first)
        phasors.load_kernels()
        with suppress(RunError):  # loads the compiled power flow, outside the first step's time
            planners.first_flow(first, *np.zeros((2, len(case.fleet.terminals))))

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
        state |= self._horizons.snapshot()
        state |= {"positions": self._scheduler.snapshot()} if self._scheduler else {}
        if self._source and self._correction.corrects:
            state["source"] = [self._source[0], self._source[1].view(float).tolist()]
        return state | {"settings": self._model.settings} if state else {}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._correction.restore(state.get("correction", {}))
        self._horizons.restore(state)
        if "custom" in state and isinstance(self._rule, Custom):
            self._rule.restore(state["custom"])
        if self._scheduler and "positions" in state:
            self._scheduler.restore(state["positions"])
        if state.get("settings"):
            self._model = self._make_model(state["settings"])
        if "source" in state:
            step, parts = state["source"]
            self._follow_source(step, np.array(parts).view(complex))

    def _decide(
        self, given: Measurement, deadline: float | None, every_row: bool
    ) -> list[Decision]:
        started, case = time.perf_counter(), self._case
        measurement, oddity = usable(given, case.feeder, case.fleet, self._expected_soc)
        sensed = self._horizons.sensed
        measurement = sensed.listed(measurement) if sensed else measurement
        measurement = self._scheduler.observe(measurement) if self._scheduler else measurement
        self._horizons.observe(measurement)
        spans = case.scenario.spans_at(measurement.step)[:-1] if every_row else ()
        steps = list(accumulate(spans, initial=measurement.step))
        try:
            if sensed:
                measurement = self._estimated(sensed, measurement)
            elif measurement.settings == self._model.settings:
                self._learn(measurement)
            else:
                self._model = self._make_model(measurement.settings)
            self._follow_source(measurement.step, measurement.source_pu)
            self._horizons.follow_errors(measurement.step)
            horizon = self._horizon(measurement, deadline)
            decisions = self._planned(horizon, measurement, steps)
        except Exception as error:
            if isinstance(error, InputError) and not (self._last or measurement.settings):
                raise  # such as a solver's licence: no later step would fare better
            horizon = self._horizon(measurement).on(self._present_network())
            decisions = self._fallback(horizon, steps, status.reason(error))
        self._commanded = horizon, decisions[0].setpoints
        if sensed:
            decisions[0] = sensed.reported(decisions[0])
        seconds = time.perf_counter() - started
        return [replace(d, note=_join(d.note, oddity), solve_seconds=seconds) for d in decisions]

    def _expected_soc(self) -> Floats:
        """What the last set-points should have left in the stores."""
        if self._commanded is None:
            return self._case.fleet.initial_soc
        horizon, setpoints = self._commanded
        return horizon.rows(slice(1)).envelope.after(setpoints.p_kw)[0]

    def _planned(
        self, horizon: Horizon, measurement: Measurement, steps: list[int]
    ) -> list[Decision]:
        model, correction = self._model, self._correction
        horizon = model.predictor.foresee(horizon, len(steps))
        planner, scheduler = model.planner or self._equip(horizon), self._scheduler
        if scheduler:
            trial = scheduler.answer(planner, horizon, measurement, len(steps) > 1)
            horizon, answer, model.planner = trial.horizon, trial.answer, trial.planner
        else:
            answer = planner.answer(horizon, measurement, len(steps) > 1)
        plan = expected = model.predictor.as_played(horizon, answer.plan, len(steps))
        self._last = horizon, answer
        if self._method in methods.PLANNING and not self._sun_is_known:
            answer, expected = release_sun(horizon, replace(answer, plan=plan), len(steps))

        bounds = correction.bounds(model.problem.limits, with_margin=False)
        verdict = status.judge(horizon, plan, bounds, self._method in methods.CERTIFIED)
        unserved = status.unserved(horizon, plan) if self._method in methods.PLANNING else ""
        cause = ""
        if verdict.status == status.LIMITS_NOT_MET:
            cause = note_on_cause(horizon, plan, bounds, self._case.scenario.feeder.controls)
        bound, bound_note = None, ""
        if model.bound and verdict.within_limits and not unserved:
            bound, bound_note = model.bound.lower_bound(horizon, plan)
        gap = gap_percent(plan.objective, bound)
        if self._method == "relaxed":
            verdict = status.certified(verdict, gap)
        if correction.sizes_margin:
            correction.expect(steps[0], model.problem.network.monitor_pu(expected.voltages[0]))
        decisions = [
            Decision(
                Setpoints(step, answer.p_kw[row], answer.q_kvar[row]),
                verdict.status,
                note=_join(verdict.note, unserved, plan.note, cause, bound_note),
                predicted_pu=correction.corrected(np.abs(expected.voltages[row])),
                objective=plan.objective if math.isfinite(plan.objective) else None,
                lower_bound=bound,
                gap_percent=gap,
                figures={**plan.figures_at(row), **correction.figures()},
            )
            for row, step in enumerate(steps)
        ]
        return scheduler.completed(trial, decisions) if scheduler else decisions

    def _fallback(self, horizon: Horizon, steps: list[int], reason: str) -> list[Decision]:
        last = None if self._method == "none" else self._last
        rows = islice(substitutes(horizon, last, self._sun_is_known), len(steps))
        return [
            Decision(
                Setpoints(step, each.p_kw, each.q_kvar),
                each.status,
                f"{reason.rstrip('.')}; {each.instead}",
                None if each.node_pu is None else self._correction.corrected(each.node_pu),
            )
            for step, each in zip(steps, rows, strict=True)
        ]

    def _horizon(self, measurement: Measurement, deadline: float | None = None) -> Horizon:
        return self._horizons.at(self._model.problem, measurement, self._correction, deadline)

    def _present_network(self) -> Network:
        """With the taps and capacitors as they were last measured."""
        return self._scheduler.network() if self._scheduler else self._model.problem.network

    def _follow_source(self, step: int, source_pu: Complexes | None) -> None:
        """The source is taken to stay as measured over the whole horizon."""
        if source_pu is None:
            return
        self._source = step, source_pu
        moved = self._model.problem.network.set_source(source_pu)
        if moved and self._method in methods.SOURCE_BUILT_IN:
            self._model.planner = None

    def _estimated(self, sensed: SensedForecast, measured: Measurement) -> Measurement:
        """The measurement with every voltage filled in by the state estimator."""
        correction, before = self._correction, self._model.settings
        if measured.settings != before:
            self._model = self._make_model(measured.settings)
        use_readings = correction.corrects and not has_switched(before, measured.settings)
        sensed.observe(measured, self._present_network() if use_readings else None)
        if (estimate := sensed.estimate) is None:
            return replace(measured, voltage_pu=None)
        if correction.sizes_margin:
            correction.learn_margin(measured.step - 1, estimate.voltage_pu)
        correction.adopt(estimate)
        return replace(measured, voltage_pu=estimate.voltage_pu)

    def _learn(self, measured: Measurement) -> None:
        """Compare the last step's readings with what was predicted, and with the model."""
        correction, network = self._correction, self._present_network()
        if measured.voltage_pu is None:
            return
        if correction.sizes_margin:
            correction.learn_margin(measured.step - 1, measured.voltage_pu)
        if not correction.corrects or measured.p_kw is None or measured.q_kvar is None:
            return
        if self._source and self._source[0] != measured.step - 1:
            return  # a state was lost, and with it the source voltage behind these readings
        load = self._horizons.loads.behind(self._horizons.forecast.behind(measured.step), measured)
        with suppress(RunError):  # the bias so far still stands
            voltages = network.voltages(load[:1], measured.p_kw[None], measured.q_kvar[None])[0]
            head_error = None
            if measured.head_p_kw is not None and self._method == "local":
                head_error = measured.head_p_kw - float(network.head_kva(voltages).real)
            correction.learn_bias(measured.voltage_pu, network.monitor_pu(voltages), head_error)

    def _make_model(self, settings: Mapping[str, float]) -> _Model:
        case, chosen = self._case, self._case.scenario.controller
        network = Network(case.feeder_at(settings), case.fleet, case.limits_at(settings))
        if self._scheduler:
            self._scheduler.take_model(network, settings)
        objective = Weighted(chosen.weights)
        problem = Problem(
            network, objective, chosen.solver, chosen.cycling_penalty, chosen.fair_curtailment
        )
        plain_day = self._method == "none" and bool(case.opendss and case.opendss.use.shaped)
        return _Model(dict(settings), problem, Predictor(network, keeps_matrix=plain_day))

    def _equip(self, first: Horizon) -> Planner:
        model = self._model
        model.planner = methods.make_planner(self._case, first, self._rule, self._sun_is_known)
        if self._method in methods.CERTIFIED and self._case.scenario.controller.bound:
            model.bound = Certifier(
                first.on(self._present_network()), guided=self._method == "relaxed"
            )
        return model.planner


def _join(*notes: str) -> str:
    return "; ".join(filter(None, notes))
