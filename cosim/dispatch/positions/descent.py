"""Local search on an estimate: one move of a few units over one run of blocks, again and again."""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU
from cosim.dispatch.positions.trial import BREACH_PU
from cosim.simd import kernel, routine

LEVERS = 3
_FIRST_PEAK = 1 + LEVERS
_MOST_SWEEPS = 200


class Model(NamedTuple):
    """A block's values are its cost, then those of each lever (a slope), peak and limit."""

    values: Floats  # (blocks, values) at the plan
    slope: Floats  # (blocks, units, values)
    kink: Floats  # a move by d adds slope d + kink |d|
    cross: Floats  # (blocks, units, units) the cost's second derivatives
    peaks: Floats  # (peaks, 2) weight and floor
    weights: Floats  # (limits,) how many of the feeder's each stands for
    steps: Floats  # (blocks,) their lengths
    lever: Ints  # (blocks, limits) the one that moves each the most
    by_reactive: Floats  # (blocks, limits) and by how much
    by_restoring: Floats
    levers: Floats  # (blocks, LEVERS, 4) bend, room down, room up, and the cost of restoring


class Rules(NamedTuple):
    """What a schedule must keep to, and what it pays. Arrays are per unit unless marked."""

    planned: Ints  # (blocks, units) the positions about which the model holds
    lowest: Ints  # (blocks, units)
    highest: Ints
    now: Ints
    prices: Floats
    penalty: float  # as in `Merit`
    severity: float
    starts: Ints  # (blocks,) the step in which each starts
    days: Ints  # (blocks,) and its day, from 0
    used: Ints  # operations so far today
    max_per_day: Ints
    free_at: Ints
    rest_steps: Ints
    linear: float = 0.0  # adds to a breach in proportion to its depth

    def strict(self) -> "Rules":
        """Under which every step towards a limit pays, so that a descent can reach it."""
        return self._replace(severity=self.penalty, linear=2.0)


class _Work(NamedTuple):
    values: Floats  # (2, blocks, values) as they stand, and under the move in hand
    costs: Floats  # (2, blocks)
    levers: Floats  # (3, LEVERS)
    moved: Ints  # the units of the move in hand
    highest: Floats  # (3, blocks + 1, peaks) before a block, from it on, and within a run


def descend(model: Model, rules: Rules, moves: Ints, narrow: int, schedule: Ints) -> float:
    """Improve (blocks, units) `schedule` in place, and return its merit less a constant.

    The first `narrow` of the (moves, units) `moves` are used up before the others are tried.
    """
    blocks, units = schedule.shape
    work = _Work(
        np.zeros((2, *model.values.shape)),
        np.zeros((2, blocks)),
        np.zeros((3, LEVERS)),
        np.zeros(units, np.int64),
        np.zeros((3, blocks + 1, len(model.peaks))),
    )
    return float(_descend(model, rules, moves, narrow, schedule, work))


@routine
def _use_levers(model: Model, block: int, values: Floats, work: _Work) -> float:
    """Give back curtailed power as far as the limits let it, and then set the reactive power."""
    first, cost = _FIRST_PEAK + len(model.peaks), 0.0
    restored, low, high = work.levers[0], work.levers[1], work.levers[2]
    for lever in range(LEVERS):
        restored[lever] = 1.0 if model.levers[block, lever, 3] < 0 else 0.0
        low[lever], high[lever] = -np.inf, np.inf
    for limit in range(len(model.weights)):
        lever, rise = model.lever[block, limit], model.by_restoring[block, limit]
        if rise > 0 and restored[lever] > 0:
            restored[lever] = max(min(restored[lever], -values[first + limit] / rise), 0.0)
    for limit in range(len(model.weights)):
        lever, rise = model.lever[block, limit], model.by_reactive[block, limit]
        room = LIMIT_TOLERANCE_PU / 2 - values[first + limit]
        room -= restored[lever] * model.by_restoring[block, limit]
        if rise > 0:
            high[lever] = min(high[lever], room / rise)
        elif rise < 0:
            low[lever] = max(low[lever], room / rise)
    for lever in range(LEVERS):
        own, slope = model.levers[block, lever], values[1 + lever]
        setting = min(max(-slope / (2 * own[0]), low[lever]), high[lever])
        if low[lever] > high[lever]:  # no setting keeps every limit: the least that tries to
            setting = min(max(0.0, high[lever]), low[lever])
        low[lever] = setting = min(max(setting, -own[1]), own[2])
        cost += setting * (slope + own[0] * setting) + restored[lever] * own[3]
    return cost


@routine
def _cost(model: Model, rules: Rules, block: int, values: Floats, work: _Work) -> float:
    first, broken = _FIRST_PEAK + len(model.peaks), 0.0
    cost = values[0] + _use_levers(model, block, values, work)
    for limit in range(len(model.weights)):
        lever = model.lever[block, limit]
        excess = values[first + limit] + work.levers[0, lever] * model.by_restoring[block, limit]
        excess += work.levers[1, lever] * model.by_reactive[block, limit]
        if excess > LIMIT_TOLERANCE_PU:
            depth = excess / BREACH_PU
            broken += model.weights[limit] * (1 + depth * (rules.linear + depth))
    return cost + model.steps[block] * (rules.penalty * (broken > 0) + rules.severity * broken**0.5)


@routine
def _shift(model: Model, block: int, unit: int, before: int, by: int, values: Floats) -> None:
    slope, kink = model.slope[block, unit], model.kink[block, unit]
    further = abs(before + by) - abs(before)
    for index in range(len(values)):
        values[index] += by * slope[index] + further * kink[index]


@routine
def _settle(model: Model, rules: Rules, schedule: Ints, work: _Work) -> float:
    """Work out the schedule's own values, and return its merit."""
    blocks, units, merit = len(schedule), len(rules.now), 0.0
    for block in range(blocks):
        values = work.values[0, block]
        for index in range(len(values)):
            values[index] = model.values[block, index]
        for unit in range(units):
            before = schedule[block - 1, unit] if block else rules.now[unit]
            merit += rules.prices[unit] * abs(schedule[block, unit] - before)
            by = schedule[block, unit] - rules.planned[block, unit]
            if by:
                _shift(model, block, unit, 0, by, values)
                for other in range(units):
                    away = schedule[block, other] - rules.planned[block, other]
                    values[0] += model.cross[block, unit, other] * by * away / 2
        work.costs[0, block] = _cost(model, rules, block, values, work)
        merit += work.costs[0, block]
    for peak in range(len(model.peaks)):
        ahead, behind, levels = work.highest[0], work.highest[1], work.values[0]
        ahead[0, peak] = behind[blocks, peak] = model.peaks[peak, 1]
        for block in range(blocks):
            back = blocks - 1 - block
            ahead[block + 1, peak] = max(ahead[block, peak], levels[block, _FIRST_PEAK + peak])
            behind[back, peak] = max(behind[back + 1, peak], levels[back, _FIRST_PEAK + peak])
        merit += model.peaks[peak, 0] * behind[0, peak]
    return merit


@routine
def _price_move(
    model: Model, rules: Rules, schedule: Ints, move: Ints, moved: Ints, work: _Work
) -> None:
    """Each block's cost under the move; infinite where that leaves a range."""
    for block in range(len(schedule)):
        work.costs[1, block] = 0.0
        for unit in moved:
            at = schedule[block, unit] + move[unit]
            if not rules.lowest[block, unit] <= at <= rules.highest[block, unit]:
                work.costs[1, block] = np.inf
        if work.costs[1, block]:
            continue
        values = work.values[1, block]
        for index in range(len(values)):
            values[index] = work.values[0, block, index]
        for unit in moved:
            before = schedule[block, unit] - rules.planned[block, unit]
            _shift(model, block, unit, before, move[unit], values)
            for other in range(len(move)):
                away = schedule[block, other] - rules.planned[block, other] + move[other] / 2
                values[0] += model.cross[block, unit, other] * move[unit] * away
        work.costs[1, block] = _cost(model, rules, block, values, work)


@routine
def _operations(
    rules: Rules, schedule: Ints, move: Ints, moved: Ints, block: int, sign: int
) -> float:
    """What it adds to their price for the move to begin (1) or end (-1) with this block's start."""
    added = 0.0
    for unit in moved if block < len(schedule) else moved[:0]:
        step = schedule[block, unit] - (schedule[block - 1, unit] if block else rules.now[unit])
        added += rules.prices[unit] * (abs(step + sign * move[unit]) - abs(step))
    return added


@routine
def _is_allowed(rules: Rules, schedule: Ints, unit: int, by: int, first: int, last: int) -> bool:
    """Whether the unit keeps its daily cap and its least interval, when moved in these blocks."""
    before, used, free_at, day = rules.now[unit], rules.used[unit], rules.free_at[unit], 0
    for block in range(len(schedule)):
        at = schedule[block, unit] + (by if first <= block <= last else 0)
        if at != before:
            used = abs(at - before) + (used if rules.days[block] == day else 0)
            if used > rules.max_per_day[unit] or rules.starts[block] < free_at:
                return False
            before, day = at, rules.days[block]
            free_at = rules.starts[block] + rules.rest_steps[unit]
    return True


@routine
def _improve(model: Model, rules: Rules, schedule: Ints, move: Ints, work: _Work) -> bool:
    """Make the move over the run of blocks in which it gains most, if there is one."""
    count = 0
    for unit in range(len(move)):
        if move[unit]:
            work.moved[count] = unit
            count += 1
    moved, within = work.moved[:count], work.highest[2, 0]
    _price_move(model, rules, schedule, move, moved, work)
    best, best_first, best_last = -1e-12 * rules.penalty, 0, -1
    for first in range(len(schedule)):
        total = _operations(rules, schedule, move, moved, first, 1)
        for peak in range(len(within)):
            within[peak] = work.highest[0, first, peak]
        for last in range(first, len(schedule)):
            total += work.costs[1, last] - work.costs[0, last]
            if total == np.inf:
                break
            change = total + _operations(rules, schedule, move, moved, last + 1, -1)
            for peak in range(len(within)):
                within[peak] = max(within[peak], work.values[1, last, _FIRST_PEAK + peak])
                level = max(within[peak], work.highest[1, last + 1, peak])
                change += model.peaks[peak, 0] * (level - work.highest[1, 0, peak])
            allowed = change < best
            for unit in moved:
                allowed = allowed and _is_allowed(rules, schedule, unit, move[unit], first, last)
            if allowed:
                best, best_first, best_last = change, first, last
    for block in range(best_first, best_last + 1):
        for unit in moved:
            schedule[block, unit] += move[unit]
    return best_last >= 0


@kernel
def _descend(
    model: Model, rules: Rules, moves: Ints, narrow: int, schedule: Ints, work: _Work
) -> float:
    merit, count = _settle(model, rules, schedule, work), narrow
    for _ in range(_MOST_SWEEPS):
        improved = False
        for index in range(count):
            if _improve(model, rules, schedule, moves[index], work):
                merit, improved = _settle(model, rules, schedule, work), True
        if not improved and count == len(moves):
            break
        count = narrow if improved else len(moves)
    return merit
