"""The search for a horizon's schedule. Estimates propose, and whole plans decide.

A proposal is taken only if the devices, planned anew under it on the exact power flow, give a
better merit than the best so far.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.dispatch.model.problem import SolverFailure
from cosim.dispatch.positions.descent import Model, Rules, descend
from cosim.dispatch.positions.estimate import Estimate
from cosim.dispatch.positions.moves import Moves, list_moves
from cosim.dispatch.positions.network import Movable
from cosim.dispatch.positions.trial import Merit, Trial, row_costs
from cosim.network.positions.log import MoveLog
from cosim.network.powerflow import NotConverged

_PENALTY = 100.0  # a broken limit, against an operation plus the most that one step can save
_SEVERITY = 4.0  # likewise a further one, where some limit is broken all through the horizon
_RESERVING = 2.0  # likewise the added price for a unit that is ahead of its daily cap
_TIE, _TIE_WITH_DEVICES = 1e-9, 5e-6  # of the objective: the least price of an operation
_TRUST_STEPS = 8  # how far from its plan an estimate is believed
_MOST_PROBED_VOLTAGES = 3_000_000
_MOST_PLANNED_VOLTAGES = 3_000_000  # over all trials
_MOST_TRIALS, _MOST_TRIALS_WITH_DEVICES = 500, 150
_FAR_STEPS = 4
_MOST_KICKS = 40
_LEAST_BLOCKS = 6


class Effort(NamedTuple):
    blocks: int
    trials: int
    urgent_trials: int  # while the first row breaks a limit
    kick_work: float  # in values worked out
    is_thorough: bool


EACH_STEP = Effort(blocks=8, trials=2, urgent_trials=4, kick_work=0, is_thorough=False)
ONCE = Effort(blocks=96, trials=16, urgent_trials=16, kick_work=3e7, is_thorough=True)


class Situation(NamedTuple):
    """What the search needs to know besides the horizon."""

    starts: Ints  # the step in which each row starts
    log: MoveLog
    stuck: Bools  # per dispatched unit
    weight: float  # of the objective `operations`

    def possible(self, schedule: Ints, now: Ints) -> Ints:
        """As much of a schedule as the ranges, caps, intervals and stuck units allow."""
        log, count, found = self.log.copy(), len(self.stuck), schedule.copy()
        at = now[:count]
        for row, step in enumerate(self.starts.tolist()):
            wanted = np.where(self.stuck, at, schedule[row, :count])
            if (wanted != at).any():
                before, at = at, log.within_rules(step, at, wanted)
                log.add(step, at - before)
            found[row, :count] = at
        return found


class Search:
    def __init__(self, movable: Movable) -> None:
        self._movable, self._units = movable, movable.units
        self._count = len(movable.units.dispatched)
        self._moves: Moves | None = None

    def improve(
        self,
        first: Trial,
        attempt: Callable[[Ints, Trial], Trial],
        situation: Situation,
        effort: Effort,
    ) -> Trial:
        """The best trial. `attempt` plans the devices under a schedule, warm from a trial."""
        self._attempt, self._situation, self._effort = attempt, situation, effort
        self._best, self._tried = first, {self._key(first.schedule): first}
        with suppress(NotConverged):  # near the feeder's collapse, the best so far stands
            estimate = self._estimate(first)
            self._merit = self._scaled_merit(estimate)
            self._follow_estimates(estimate)
            if effort.is_thorough:
                self._widen()
        return self._best

    def prepare(self, first: Trial, situation: Situation) -> None:
        """Do the one-off work now, outside a step's time."""
        self.improve(first, lambda _, trial: trial, situation, EACH_STEP._replace(trials=1))

    def _follow_estimates(self, estimate: Estimate) -> None:
        """After a trial that fails: mend the limits that it breaks, go less far, or do without
        the devices' answer."""
        has_devices = bool(estimate.trial.horizon.problem.fleet.devices)
        of_best, elastic, trust, began = estimate, has_devices, _TRUST_STEPS, len(self._tried)
        while self._may_try(began):
            schedule = self._propose(estimate, elastic, trust)
            trial = self._try(schedule)
            distance = min(np.abs(schedule - of_best.trial.schedule).max(), trust)
            if not self._may_try(began):
                return
            if trial is self._best:
                estimate = of_best = self._estimate(trial)
                elastic, trust = has_devices, min(2 * trust, _TRUST_STEPS)
            elif trial and estimate is of_best and self._breaks_more(trial):
                estimate = self._estimate(trial)
            elif distance > 1:
                estimate, trust = of_best, distance // 2
            elif elastic:
                estimate, elastic = of_best, False
            else:
                return

    def _may_try(self, began: int) -> bool:
        effort, best = self._effort, self._best
        most = effort.urgent_trials if self._merit.penalties(best)[0] else effort.trials
        return len(self._tried) - began < most and not best.horizon.is_late

    def _breaks_more(self, trial: Trial) -> bool:
        return bool(self._merit.penalties(trial).sum() > self._merit.penalties(self._best).sum())

    def _try(self, schedule: Ints) -> Trial | None:
        """None where it was tried before, or has no plan."""
        if (key := self._key(schedule)) in self._tried:
            return None
        try:
            trial = self._tried[key] = self._attempt(schedule, self._best)
        except (SolverFailure, NotConverged):
            self._tried[key] = self._best
            return None
        if self._merit(trial) < self._merit(self._best) and self._is_possible(schedule):
            self._best = trial
        return trial

    def _estimate(self, trial: Trial) -> Estimate:
        """Blocks begin where a unit moves or a limit is first broken, and evenly between."""
        rows, nodes = trial.plan.voltages.shape
        most = self._effort.blocks * (1 + (rows > 32))
        most = min(
            most, max(_MOST_PROBED_VOLTAGES // (nodes * (2 * self._count + 6)), _LEAST_BLOCKS)
        )
        edges = {0, min(1, rows - 1), *(1 + np.flatnonzero(np.diff(trial.schedule, axis=0).any(1)))}
        if not trial.plan.meets_limits:
            edges.add(int((trial.plan.violation.max(axis=1) > 1e-5).argmax()))
        found = sorted(edges)
        while len(found) < min(rows, max(most, len(edges) + 2)):
            widths = np.diff(found, append=rows)
            found.insert(widths.argmax() + 1, found[widths.argmax()] + widths.max() // 2)
        return Estimate(self._movable, trial, np.array(found, np.int64))

    def _scaled_merit(self, estimate: Estimate) -> Merit:
        trial, (starts, log, _, weight) = estimate.trial, self._situation
        model, has_devices = estimate.model(False), bool(trial.horizon.problem.fleet.devices)
        peaks = np.abs(model.slope[:, :, 4 : 4 + len(model.peaks)]).max(axis=0) @ model.peaks[:, 0]
        by_step = np.abs(model.slope[:, :, 0]) + np.abs(model.kink[:, :, 0])
        size = abs(trial.plan.objective)
        scale = weight + (by_step.sum(axis=0) + peaks).max() + 1e-3 * size or 1.0
        tie = (_TIE_WITH_DEVICES if has_devices else _TIE) * (size + scale)
        prices = np.full(len(self._units.all), max(weight, tie), float)
        today, end = log.days(starts[[0, -1]])
        is_ahead = log.used(starts[0]) > self._units.max_per_day * (end - today // 1)
        prices[: self._count] += _RESERVING * scale * is_ahead
        if self._moves is None:
            voltages = trial.horizon.problem.limits.voltages
            self._moves = list_moves(self._units, estimate.effects[:, voltages])
        severity = _SEVERITY * scale * float(trial.horizon.hours[0] / trial.horizon.hours.sum())
        return Merit(prices, float(_PENALTY * scale), float(severity), estimate.reachable)

    def _propose(
        self, estimate: Estimate, elastic: bool, trust: int, held: Bools | None = None
    ) -> Ints:
        """With `held` units, one descent round them. Otherwise the best that can be found."""
        trial, edges, moves = estimate.trial, estimate.edges, self._moves
        assert moves
        model, rules = estimate.model(elastic), self._rules(trial, edges, trust)
        if held is not None:
            low, high = (np.where(held, rules.planned, x) for x in (rules.lowest, rules.highest))
            rules = rules._replace(lowest=low, highest=high)
        is_wide = held is None and (self._effort.is_thorough or self._merit.penalties(trial)[0] > 0)
        steps, strict = moves.steps[: None if is_wide else moves.pairs], rules.strict()
        schedule, modest = rules.planned.copy(), rules.planned.copy()
        merit = descend(model, strict, steps, moves.singles, schedule)
        if held is None:
            schedule = self._kicked(model, strict, schedule, merit)
        if not trial.plan.meets_limits:  # moves that fail to meet the limits are taken back
            pairs = moves.steps[: moves.pairs]
            merits = [descend(model, rules, pairs, moves.singles, x) for x in (modest, schedule)]
            schedule = (modest, schedule)[int(np.argmin(merits))]
        whole = trial.schedule.copy()
        whole[:, : self._count] = np.repeat(schedule, np.diff(edges, append=len(whole)), axis=0)
        return whole

    def _kicked(self, model: Model, rules: Rules, schedule: Ints, merit: float) -> Ints:
        """Leave a local minimum: force a random move, let the others follow, and then free it."""
        moves, random = self._moves, np.random.default_rng(0)
        assert moves
        pairs, blocks = moves.steps[: moves.pairs], len(schedule)
        work = len(pairs) * blocks * (model.values.shape[1] + blocks)
        starts = self._situation._replace(starts=rules.starts)
        for _ in range(min(int(self._effort.kick_work / work), _MOST_KICKS)):
            first, last = np.sort(random.choice(blocks + 1, 2, replace=False))
            move, kicked = pairs[random.integers(moves.singles)], schedule.copy()
            kicked[first:last] += move * random.integers(1, 3)
            kicked = starts.possible(kicked.clip(rules.lowest, rules.highest), rules.now)
            held = np.outer((np.arange(blocks) >= first) & (np.arange(blocks) < last), move != 0)
            low, high = (np.where(held, kicked, each) for each in (rules.lowest, rules.highest))
            descend(model, rules._replace(lowest=low, highest=high), pairs, moves.singles, kicked)
            if (found := descend(model, rules, pairs, moves.singles, kicked)) < merit:
                schedule, merit = kicked, found
        return schedule

    def _rules(self, trial: Trial, edges: Ints, trust: int) -> Rules:
        units, count, (starts, log, stuck, _) = self._units, self._count, self._situation
        planned = np.ascontiguousarray(trial.schedule[edges, :count])
        low = np.minimum(np.maximum(units.lowest, planned - trust), planned)
        high = np.maximum(np.minimum(units.highest, planned + trust), planned)
        days = (log.days(starts[edges]) // 1).astype(np.int64)
        return Rules(
            planned=planned,
            lowest=np.where(stuck, planned, low),
            highest=np.where(stuck, planned, high),
            now=trial.now[:count].copy(),
            prices=self._merit.prices[:count].copy(),
            penalty=self._merit.penalty,
            severity=self._merit.severity,
            starts=starts[edges],
            days=days - days[0],
            used=log.used(starts[0]),
            max_per_day=units.max_per_day,
            free_at=log.free_at,
            rest_steps=units.rest_steps,
        )

    def _widen(self) -> None:
        """Plan the neighbours of the best schedule, and join the best rows of all trials."""
        moves, best = self._moves, self._best
        assert moves
        most = _MOST_TRIALS_WITH_DEVICES if best.horizon.problem.fleet.devices else _MOST_TRIALS
        most = min(max(_MOST_PLANNED_VOLTAGES // best.plan.voltages.size, 8), most)
        singles = moves.steps[: moves.singles]
        rings = (
            [partial(self._shifted, move) for move in singles],
            [partial(self._explore, gang) for gang in self._units.gangs],
            [partial(self._shifted, move) for move in moves.steps[moves.singles : moves.pairs]],
        )
        ring = 0
        while ring < len(rings) and len(self._tried) < most:
            centre = self._best
            for visit in rings[ring]:
                if len(self._tried) < most:
                    visit(centre)
            self._try(self._situation.possible(self._joined(), centre.now))
            if self._best is not centre:
                self._follow_estimates(self._estimate(self._best))
            ring = ring + 1 if self._best is centre else 0

    def _shifted(self, move: Ints, centre: Trial) -> None:
        """Make one move in every row that has room for it."""
        if not self._situation.stuck[move != 0].any():
            units, schedule = self._units, centre.schedule.copy()
            moved = schedule[:, : self._count] + move
            inside = ((moved >= units.lowest) & (moved <= units.highest)).all(axis=1)
            schedule[inside, : self._count] = moved[inside]
            self._try(schedule)

    def _explore(self, gang: list[int], centre: Trial) -> None:
        """Send a gang far off, and let the others settle round it. No estimate reaches so far."""
        units, held = self._units, np.isin(np.arange(self._count), gang)
        own = centre.schedule[:, gang]
        for by in () if self._situation.stuck[gang].any() else (-_FAR_STEPS, _FAR_STEPS):
            schedule = centre.schedule.copy()
            schedule[:, gang] = (own + by).clip(units.lowest[gang], units.highest[gang])
            trial = self._try(schedule)
            for holding in (held, held, held & False):
                if trial:
                    has_devices = bool(trial.horizon.problem.fleet.devices)
                    estimate = self._estimate(trial)
                    trial = (
                        self._try(self._propose(estimate, has_devices, _TRUST_STEPS, holding))
                        or trial
                    )

    def _joined(self) -> Ints:
        """The cheapest path through the rows of all trials, by dynamic programming."""
        trials, merit = list(self._tried.values()), self._merit
        costs = np.array([row_costs(t, self._best.plan) + merit.penalties(t) for t in trials]).T
        options = np.stack([trial.schedule for trial in trials], axis=1)
        before, total, came_from = self._best.now[None], np.zeros(1), []
        for here, cost in zip(options, costs, strict=True):
            through: Floats = total + np.abs(here[:, None] - before) @ merit.prices
            came_from.append(through.argmin(axis=1))
            before, total = here, cost + through.min(axis=1)
        path = [int(total.argmin())]
        for origins in came_from[:0:-1]:
            path.append(origins[path[-1]])
        return options[np.arange(len(options)), path[::-1]]

    def _is_possible(self, schedule: Ints) -> bool:
        return np.array_equal(self._situation.possible(schedule, self._best.now), schedule)

    def _key(self, schedule: Ints) -> bytes:
        return schedule[:, : self._count].tobytes()
