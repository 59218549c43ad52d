"""The controller's dealings with taps and capacitors, from one step to the next."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.arrays import Ints
from cosim.dispatch import planners, status
from cosim.dispatch.custom import Custom
from cosim.dispatch.gap import gap_percent
from cosim.dispatch.model.network import Network
from cosim.dispatch.model.problem import Horizon, SolverFailure
from cosim.dispatch.planners import Answer, Optimiser, Planner, RuleFollower
from cosim.dispatch.positions.foresight import foresee
from cosim.dispatch.positions.network import Movable
from cosim.dispatch.positions.search import EACH_STEP, ONCE, Search, Situation
from cosim.dispatch.positions.trial import Trial, breaches
from cosim.errors import RunError
from cosim.network.positions.chosen import Units
from cosim.network.positions.local import LocalControls
from cosim.network.positions.log import MoveLog
from cosim.signals import Decision, Measurement

if TYPE_CHECKING:
    from cosim.case import Case

_ONE_ADMITTANCE = ("relaxed", "balanced")  # these methods plan on the present positions
_ROUNDS_WITH_CONTROLS = 3
_SEARCH_SECONDS = 300  # between searches, while the schedule in hand keeps the limits


class Scheduler:
    def __init__(self, case: "Case", units: Units) -> None:
        self._scenario = scenario = case.scenario
        self._units, self._count = units, len(units.dispatched)
        method = scenario.controller.method
        self._follows = method not in _ONE_ADMITTANCE or not case.fleet.devices
        self.searches = method == "reduced" and self._count > 0
        self._weight = scenario.controller.weights.get("operations", 0.0)
        self._log = MoveLog(units, scenario.time)
        self._local = LocalControls(units, scenario.time, scenario.feeder.control_delays)
        self._seen: tuple[int, Ints] = 0, units.start  # the last step, and the positions before it
        self._ahead: list[tuple[int, Ints]] = []  # the last schedule: from each step, positions
        self._next_search = 0
        self._movable: Movable | None = None

    def take_model(self, network: Network, settings: Mapping[str, float]) -> None:
        self._movable = Movable(network, self._units, settings, self._movable)
        self._search = Search(self._movable)

    def observe(self, measurement: Measurement) -> Measurement:
        """Note the positions, and leave only those settings that need a new model of the feeder.

        A move since the last state is put down to the step before this one.
        """
        now = self._units.positions(measurement.settings)
        for name, position in measurement.positions.items():
            if (
                name in self._units.index
                and position in self._units.all[self._units.index[name]].values
            ):
                now[self._units.index[name]] = position
        if measurement.step:
            self._log.add(measurement.step - 1, (now - self._seen[1])[: self._count])
        self._seen = measurement.step, now
        self._local.held = self._units.held(measurement.settings)
        if not self._follows:
            return measurement
        return replace(measurement, settings=self._units.without(measurement.settings))

    def network(self) -> Network:
        """Under the positions as last observed."""
        assert self._movable
        return self._movable.at(self._seen[1][None])

    def prepare(self, first: Horizon) -> None:
        """Do the one-off work now, outside a step's time."""
        with suppress(RunError):
            assert self._movable
            self._movable.network.flow.prepare_derivatives()
            if self.searches:
                step, held = first.rows(slice(1)), self._seen[1][None]
                idle = self._attempt(
                    step, Measurement(0, step.soc, step.in_service), held, planners.NoControl(True)
                )
                nothing = np.zeros(self._count, bool)
                self._search.prepare(idle, Situation(np.zeros(1, np.int64), self._log, nothing, 1))

    def answer(
        self, planner: Planner, horizon: Horizon, measurement: Measurement, every_row: bool
    ) -> Trial:
        assert self._movable
        self._movable.is_one_off = every_row
        spans = np.round(horizon.hours / self._scenario.step_hours).astype(np.int64)
        starts = measurement.step + np.cumsum(spans) - spans
        situation = Situation(starts, self._log, self._stuck(measurement), self._weight)
        if isinstance(planner, RuleFollower):
            trial = self._by_rule(planner, horizon, measurement, situation, every_row)
        else:
            schedule = self._carried_over(situation, starts + spans // 2)
            trial = self._attempt(horizon, measurement, schedule, planner)
            if self.searches and (every_row or self._is_due(trial, measurement)):
                trial = self._search.improve(
                    trial,
                    lambda new, warm: self._attempt(horizon, measurement, new, warm.planner),
                    situation,
                    ONCE if every_row else EACH_STEP,
                )
                ahead = min(_SEARCH_SECONDS / 3600, horizon.hours.sum() / 4)
                self._next_search = measurement.step + round(ahead / self._scenario.step_hours)
        changes = np.flatnonzero(np.r_[True, np.diff(trial.schedule, axis=0).any(axis=1)])
        self._ahead = [(int(starts[row]), trial.schedule[row]) for row in changes]
        self._local = trial.local or self._local
        return trial

    def completed(self, trial: Trial, decisions: list[Decision]) -> list[Decision]:
        """With the positions and their cost. No bound or optimum is claimed over all schedules."""
        cost, first = self._operations_cost(trial), decisions[0]
        objective, bound = (
            None if x is None else x + cost for x in (first.objective, first.lower_bound)
        )
        gap = None if objective is None else gap_percent(objective, bound)
        is_unproved = first.status == status.OPTIMAL and (self.searches or not trial.is_planned)
        return [
            replace(
                each,
                setpoints=replace(each.setpoints, positions=self._units.by_name(positions)),
                status=status.FEASIBLE if is_unproved else each.status,
                objective=objective,
                lower_bound=None,
                gap_percent=None,
                figures={
                    **each.figures,
                    "gap_at_positions_percent": np.nan if gap is None else gap,
                },
            )
            for each, positions in zip(decisions, trial.schedule, strict=False)
        ]

    def _operations_cost(self, trial: Trial) -> float:
        return self._weight * float(trial.operations.sum())

    def snapshot(self) -> dict[str, Any]:
        return {
            "seen": [self._seen[0], self._seen[1].tolist()],
            "ahead": [[step, positions.tolist()] for step, positions in self._ahead],
            "next_search": self._next_search,
            "log": self._log.snapshot(),
            "local": self._local.snapshot(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._seen = state["seen"][0], np.array(state["seen"][1], np.int64)
        self._ahead = [(step, np.array(each, np.int64)) for step, each in state["ahead"]]
        self._next_search = state["next_search"]
        self._log.restore(state["log"])
        self._local.restore(state["local"])

    def _stuck(self, measurement: Measurement) -> np.ndarray:
        """A gang is stuck with any of its units."""
        stuck = np.array([unit.name in measurement.stuck for unit in self._units.dispatched], bool)
        for gang in self._units.gangs:
            stuck[gang] = stuck[gang].any()
        return stuck

    def _carried_over(self, situation: Situation, middles: Ints) -> Ints:
        """The last schedule, as far as it is still possible."""
        units, now = self._units, self._seen[1]
        steps, positions = zip(*self._ahead or [(0, now)], strict=True)
        schedule = np.array(positions)[(np.searchsorted(steps, middles, "right") - 1).clip(0)]
        if not self.searches:
            schedule[:, : self._count] = now[: self._count]
            return schedule
        for gang in units.gangs:
            middle = np.sort(schedule[:, gang], axis=1)[:, [len(gang) // 2]]
            schedule[:, gang] = middle.clip(units.lowest[gang], units.highest[gang])
        return situation.possible(schedule, now)

    def _is_due(self, trial: Trial, measurement: Measurement) -> bool:
        moves_now = (trial.schedule[0] != trial.now)[: self._count].any()
        return measurement.step >= self._next_search or moves_now or not trial.plan.meets_limits

    def _attempt(
        self, horizon: Horizon, measurement: Measurement, schedule: Ints, planner: Planner
    ) -> Trial:
        """Plan under a schedule, and again under the local controls' answer until the two agree."""
        assert self._movable
        now, trials = self._seen[1], list[Trial]()
        for _ in range(_ROUNDS_WITH_CONTROLS if self._follows else 1):
            if isinstance(planner, Optimiser) and self._follows:  # it keeps its own warm start
                planner = replace(planner, method=copy.copy(planner.method))
            schedule = schedule if self._follows else np.tile(now, (len(schedule), 1))
            moved = self._under(horizon, schedule)
            try:
                answer = planner.answer(moved if self._follows else horizon, measurement, True)
            except SolverFailure:
                if not trials:
                    raise
                break
            trial = Trial(schedule, now, moved, answer, planner)
            if not self._units.laws:
                return trial
            trials.append(self._answered(trial))
            schedule = trials[-1].schedule
            if trials[-1].is_planned or horizon.is_late:
                break
        return min(trials, key=self._rank)

    def _answered(self, trial: Trial) -> Trial:
        """The same set-points, under the positions that the local controls then take."""
        assert self._movable
        plan = trial.plan
        schedule, local = foresee(
            self._movable, self._local, trial.horizon, plan, trial.schedule, trial.now
        )
        if np.array_equal(schedule, trial.schedule):
            return replace(trial, local=local)
        moved = self._under(trial.horizon, schedule)
        real = moved.evaluate(plan.p_kw, plan.q_kvar, plan.voltages)
        plan = replace(
            plan, voltages=real.voltages, objective=real.objective, violation=real.violation
        )
        answer = replace(trial.answer, plan=plan)
        return Trial(schedule, trial.now, moved, answer, trial.planner, local, is_planned=False)

    def _rank(self, trial: Trial) -> tuple[float, float]:
        broken = float(breaches(trial.plan.violation) @ trial.horizon.hours)
        return broken, trial.plan.objective + trial.unserved_cost + self._operations_cost(trial)

    def _by_rule(
        self,
        planner: RuleFollower,
        horizon: Horizon,
        measurement: Measurement,
        situation: Situation,
        every_row: bool,
    ) -> Trial:
        """A rule answers one row at a time, and the controller's model plays the plant."""
        at, log, local, rows = self._seen[1], self._log.copy(), self._local, list[Trial]()
        for row, step in enumerate(situation.starts[: None if every_row else 1].tolist()):
            rest = replace(horizon.rows(slice(row, None)), soc=measurement.soc)
            measurement = replace(measurement, positions=self._units.by_name(at))
            answer = planner.answer(self._under(rest, at[None]), measurement, False)
            wanted, given = (
                at.copy(),
                planner.rule.positions if isinstance(planner.rule, Custom) else {},
            )
            for name, position in given.items():
                wanted[self._units.index[name]] = position
            here = situation._replace(starts=situation.starts[row : row + 1], log=log)
            schedule = here.possible(wanted[None], at)
            log.add(step, (schedule[0] - at)[: self._count])
            moved = self._under(rest.rows(slice(1)), schedule)
            plan = moved.evaluate(answer.plan.p_kw, answer.plan.q_kvar)
            if self._units.laws:
                assert self._movable
                schedule, local = foresee(self._movable, local, moved, plan, schedule, at)
                moved = self._under(moved, schedule)
            rows.append(Trial(schedule, at, moved, replace(answer, plan=plan), planner, local))
            span, at = round(moved.hours[0] / horizon.hours[0]), schedule[0]
            measurement = planners.after(moved, span, measurement, plan.p_kw[0], plan.q_kvar[0])

        schedule = np.vstack([each.schedule for each in rows])
        moved = self._under(horizon.rows(slice(len(rows))), schedule)
        parts = [(t.plan.p_kw, t.plan.q_kvar, t.answer.p_kw, t.answer.q_kvar) for t in rows]
        p_kw, q_kvar, *commands = map(np.vstack, zip(*parts, strict=True))
        plan = moved.evaluate(p_kw, q_kvar)
        answer = Answer(plan if every_row else replace(plan, objective=np.nan), *commands)
        return Trial(schedule, self._seen[1], moved, answer, planner, rows[0].local)

    def _under(self, horizon: Horizon, schedule: Ints) -> Horizon:
        assert self._movable
        return horizon.on(self._movable.at(schedule))
