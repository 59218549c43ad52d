"""How the objective and the limits answer to each unit, found by exact power flows about a plan.

The rows of the horizon are joined in blocks. In each block's middle row, every unit is moved by a
step or two. So are two levers on each phase, which stand for what the devices will do about a
move: all reactive power together, and all curtailed power given back.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.dispatch.model.terms import LOSSES, Term
from cosim.dispatch.positions.descent import LEVERS, Model
from cosim.dispatch.positions.network import Movable
from cosim.dispatch.positions.trial import Trial
from cosim.network.feeder import BASE_KVA
from cosim.network.quantities import loss_factor

_LEVER_PROBE = 0.1  # of the reactive power that the devices have room for
_LEAST_REACH = 1e-3  # a limit that the units move by less over their whole range is not theirs
_NEAR_PU, _FAR_PU = 0.02, 0.08  # beyond these: only a zone's worst limit, and then none
_RANKS = np.r_[0:4, 4 * 2 ** np.arange(20)]  # the limits that stand for their zone, worst first


class Fit(NamedTuple):
    """(blocks, units and levers, ...) a move by d changes the values by slope d + kink |d|.

    Load laws have corners near the voltage limits, which a parabola would carry too far.
    """

    slope: Floats
    kink: Floats


class Estimate:
    def __init__(self, movable: Movable, trial: Trial, edges: Ints) -> None:
        """`edges` are the first row of each block."""
        self.trial, self.edges, self._units = trial, edges, movable.units
        horizon, plan = trial.horizon, trial.plan
        self._network, self._count = horizon.problem.network, len(movable.units.dispatched)
        self._rows = rows = (edges + np.r_[edges[1:], len(horizon.hours)] - 1) // 2
        self._phases = _phases(trial)
        self._fits: dict[str, Fit] = {}  # by quantity
        positions, p_kw, q_kvar = self._probes()
        self._moved = movable.at(positions)
        every = np.tile(rows, len(positions) // len(rows))
        self._voltages = self._moved.voltages(
            horizon.conditions.load[every], p_kw, q_kvar, plan.voltages[every]
        )
        self._sizes = self._network.sizes(plan.voltages)
        self._limits = self._fit(self._moved.sizes(self._voltages), self._sizes)

    @cached_property
    def effects(self) -> Floats:
        """(units, limits) of one step up."""
        return self._limits.slope[:, : self._count].mean(axis=0)

    @cached_property
    def reachable(self) -> Bools:
        units = self._units
        return (units.highest - units.lowest) @ np.abs(self.effects) > _LEAST_REACH

    def model(self, elastic: bool) -> Model:
        """If `elastic`, the devices answer a move. Otherwise their set-points stay."""
        count, blocks = self._count, len(self.edges)
        cost, cross, peaks = self._objective(elastic)
        priced = np.zeros(self._limits.slope[:, 0].shape)
        if elastic and self.trial.plan.prices.limits is not None:
            priced = self._summed(self.trial.plan.prices.limits)
            priced[:, self._network.limits.voltages] = 0  # the levers see to those
        cost = Fit(cost.slope + np.einsum("bul,bl->bu", self._limits.slope, priced), cost.kink)
        excess, weights, limits = self._limit_rows(ignored=priced > 1e-6 * priced.max(initial=0))

        reactive, restoring = slice(count, count + LEVERS), slice(count + LEVERS, None)
        lever = np.abs(limits.slope[:, reactive]).argmax(axis=1)
        by_reactive, by_restoring = (
            np.take_along_axis(limits.slope[:, each], lever[:, None], axis=1)[:, 0] * elastic
            for each in (reactive, restoring)
        )
        bends = np.einsum("buu->bu", cross)[:, reactive].clip(1e-300) / 2
        levers = [bends, *self._room, cost.slope[:, restoring]]
        slope = [cost.slope[:, :, None], cross[:, :, reactive], *(p.slope for _, _, p in peaks)]
        kink = [cost.kink[:, :, None], 0 * slope[1], *(p.kink for _, _, p in peaks)]
        values = [np.zeros((blocks, 1)), cost.slope[:, reactive], *(x for _, x, _ in peaks), excess]
        hours = self.trial.horizon.hours
        return Model._make(
            map(
                np.ascontiguousarray,
                (
                    np.hstack(values),
                    np.concatenate([*slope, limits.slope], axis=2)[:, :count],
                    np.concatenate([*kink, limits.kink], axis=2)[:, :count],
                    cross[:, :count, :count],
                    np.array([(t.weight.max(), t.floor) for t, _, _ in peaks]).reshape(-1, 2),
                    weights,
                    self._summed(hours) / hours[0],
                    lever,
                    by_reactive,
                    by_restoring,
                    np.stack(levers, axis=2) * [1, elastic, elastic, elastic],
                ),
            )
        )

    def _probes(self) -> tuple[Ints, Floats, Floats]:
        """Their rows run through the blocks, probe after probe."""
        plan, rows, envelope = self.trial.plan, self._rows, self.trial.horizon.envelope
        positions, p_kw, q_kvar = self.trial.schedule[rows], plan.p_kw[rows], plan.q_kvar[rows]
        probes, ones = list[tuple[Ints, Floats, Floats]](), np.ones(len(rows), np.int64)
        self._pairs: list[list[tuple[int, Floats]]] = []  # per unit and lever: probes and moves

        def add(*moved: tuple[np.ndarray, Ints, Floats, Floats]) -> None:
            self._pairs.append([(len(probes) + at, 1.0 * x[0]) for at, x in enumerate(moved)])
            probes.extend(each[1:] for each in moved)

        for place, unit in enumerate(self._units.dispatched):
            at, only = positions[:, place], np.arange(positions.shape[1]) == place
            first = np.where(at < unit.highest, 1, -1)
            second = np.where((at < unit.highest) & (at > unit.lowest), -1, first)
            moves = (first, second)[: unit.highest - unit.lowest]
            add(*((move, positions + np.outer(move, only), p_kw, q_kvar) for move in moves))

        low, high = (envelope.clip_reactive(plan.p_kw, sign * envelope.kva) for sign in (-1, 1))
        half = (high - low) / 2
        self._room = [
            -np.maximum.reduceat(-(room @ self._phases) / (half @ self._phases + 1e-9), self.edges)
            for room in (plan.q_kvar - low, high - plan.q_kvar)
        ]
        for phase in self._phases.T:
            moves = (_LEVER_PROBE * ones, -_LEVER_PROBE * ones) if phase.any() else ()
            add(*((x, positions, p_kw, q_kvar + x[0] * phase * half[rows]) for x in moves))
        fleet = self._network.fleet
        unused = (envelope.p_max_kw - plan.p_kw).clip(0) * fleet.having("curtailable")[fleet.owner]
        self._unused = unused * (
            fleet.shared(envelope.curtailed_kw(plan.p_kw)) > 1e-4 * envelope.kva
        )
        for phase in self._phases.T:
            more = phase * self._unused[rows]
            add(*[(ones, positions, p_kw + more, q_kvar)] * bool(more.any()))
        return tuple(map(np.vstack, zip(*probes, strict=True)))  # type: ignore[return-value]

    def _fit(self, probed: np.ndarray, planned: np.ndarray) -> Fit:
        """From the values in each probe, and those in each row of the plan."""
        change = probed.reshape(-1, len(self._rows), probed.shape[1]) - planned[self._rows]
        slope, kink = np.zeros(
            (2, len(self._rows), len(self._pairs), probed.shape[1]), probed.dtype
        )
        for index, pair in enumerate(self._pairs):
            if pair:
                slope[:, index] = change[pair[0][0]] / pair[0][1][:, None]
            if len(pair) == 2:  # where both moves are the same, there is no kink to see
                first, second = pair[0][1][:, None], pair[1][1][:, None]
                kink[:, index] = (
                    (slope[:, index] - change[pair[1][0]] / second) / 2 * (first > second)
                )
                slope[:, index] -= kink[:, index]
        return Fit(slope, kink)

    def _objective(self, elastic: bool) -> tuple[Fit, Floats, list[tuple[Term, Floats, Fit]]]:
        """The smooth part, its cross terms, and each peak with its level in each block."""
        horizon, plan = self.trial.horizon, self.trial.plan
        shape = len(self._rows), len(self._pairs)
        slope, kink, cross = np.zeros(shape), np.zeros(shape), np.zeros((*shape, shape[1]))
        on_losses, peaks = np.zeros(len(self._rows)), []
        has_stores = elastic and len(self._network.fleet.stores) > 0
        for index, term in enumerate(horizon.terms):
            x = horizon.quantity(term, plan.p_kw, plan.voltages)
            if not term.on_network:
                if term.quantity == "net_kw":
                    price = np.zeros((len(x), len(self._network.fleet.devices)))
                    price[:, term.members] = term.slope(x)
                    given = price[:, self._network.fleet.owner] * self._unused
                    slope[:, -LEVERS:] += self._summed(given @ self._phases)
                continue
            if term.quantity not in self._fits:
                probed = self._moved.quantity(term.quantity, self._voltages)
                self._fits[term.quantity] = self._fit(probed, x)
            fit = self._fits[term.quantity]
            is_priced = has_stores and index in plan.prices.slopes  # the stores take up a change
            if term.shape == "peak" and not is_priced:
                level = np.where(term.weight > 0, term.relative_weight * x, -1e300)
                share = np.maximum.reduceat(term.relative_weight, self.edges)[:, None]
                level = np.maximum.reduceat(level, self.edges)
                peaks.append((term, level, Fit(share * fit.slope, share * fit.kink)))
                continue
            price = self._summed(plan.prices.slopes[index] if is_priced else term.slope(x))
            slope += np.einsum("buq,bq->bu", fit.slope, price)
            kink += np.einsum("buq,bq->bu", fit.kink, price)
            if term.shape == "quadratic" and not is_priced:
                cross += 2 * self._summed(term.weight)[:, None] * _gram(fit.slope)
            if term.quantity in (*LOSSES, "head_p_kw"):
                on_losses += price[:, 0]
        if on_losses.any():  # two capacitors that each save losses may not do so together
            curvature = on_losses[:, None, None] * self._loss_curvature
            cross += curvature
            kink -= np.einsum("buu->bu", curvature) / 2  # a single step was measured with it
        return Fit(slope, kink), cross, peaks

    @cached_property
    def _loss_curvature(self) -> Floats:
        """(blocks, units and levers, likewise) by Gauss and Newton, from each one's first probe."""
        factor, blocks = loss_factor(self._moved.feeder), len(self._rows)
        first = [pair[0] if pair else (0, np.full(blocks, np.inf)) for pair in self._pairs]
        probes, moves = map(np.array, zip(*first, strict=True))
        grams = []
        for block, row in enumerate(self._rows):
            change = self._voltages[probes * blocks + block] - self.trial.plan.voltages[row]
            parts = (factor @ change.T) / moves[:, block]
            grams.append((parts.conj().T @ parts).real)
        return 2 * BASE_KVA * np.array(grams)

    def _limit_rows(self, ignored: Bools) -> tuple[Floats, Floats, Fit]:
        """A few limits of each zone: their excess, how many each stands for, and their fit."""
        horizon, blocks = self.trial.horizon, len(self.edges)
        lower, upper = horizon.ranges
        lower = np.where(lower > 0, lower, -1e3)
        parts = [(np.zeros((blocks, 0), np.int64), np.zeros((blocks, 0)), np.zeros(0), np.zeros(0))]
        for sign, bound in ((1.0, upper.clip(max=1e3)), (-1.0, lower)):
            excess = np.maximum.reduceat(sign * (self._sizes - bound), self.edges)
            excess[ignored] = -1e3
            for zone, scale in self._zones:
                ranks = _RANKS[len(zone) > _RANKS]
                chosen = zone[np.argsort(-excess[:, zone], axis=1)[:, ranks]]
                values = np.take_along_axis(excess, chosen, axis=1)
                kept = values.max(axis=0) > -scale * np.where(ranks, _NEAR_PU, _FAR_PU)
                weights = np.diff(ranks, append=len(zone))[kept]
                parts.append((chosen[:, kept], values[:, kept], weights, sign + 0 * weights))
        chosen, values, weights, signs = (np.hstack(each) for each in zip(*parts, strict=True))
        fit = (np.take_along_axis(x, chosen[:, None], axis=2) * signs for x in self._limits)
        return values, weights, Fit(*fit)

    @cached_property
    def _zones(self) -> list[tuple[Ints, float]]:
        """Limits that answer to the same units, and how far they move against a voltage."""
        limits, effects = self._network.limits, self.effects
        is_tap = np.array([unit.kind == "tap" for unit in self._units.dispatched])
        moved = effects[is_tap if is_tap.any() else ~is_tap]
        largest = np.abs(moved[:, limits.voltages]).max(axis=1, initial=1e-12, keepdims=True)
        code = 2.0 ** np.arange(len(moved)) @ (np.abs(moved) > 0.4 * largest)
        for kind, rows in enumerate((limits.currents, limits.unbalance, limits.head), 1):
            code[rows] = -kind
        return [
            (np.flatnonzero(self.reachable & (code == each)), 1.0 if each >= 0 else 10.0)
            for each in np.unique(code[self.reachable])
        ]

    def _summed(self, by_row: Floats) -> Floats:
        return np.add.reduceat(by_row, self.edges)


def _gram(columns: Floats) -> Floats:
    return columns @ columns.swapaxes(1, 2)


def _phases(trial: Trial) -> Floats:
    """(terminals, levers) ones and zeros. The two legs of a service belong to one phase."""
    fleet, voltages = trial.horizon.problem.fleet, np.append(trial.plan.voltages[0], 0)
    doubled = (voltages[fleet.ports[:, 0]] - voltages[fleet.ports[:, 1]]) ** 2
    turns = (np.angle(doubled) - np.angle(np.sum(doubled**LEVERS)) / LEVERS) / (2 * np.pi)
    return 1.0 * (np.round(LEVERS * turns)[:, None] % LEVERS == np.arange(LEVERS))
