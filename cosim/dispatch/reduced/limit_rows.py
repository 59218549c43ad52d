"""The few limits that a round linearises, chosen step by step from all of the feeder's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.dispatch.reduced.instance import Flow, Instance
from cosim.dispatch.reduced.penalties import Penalties
from cosim.dispatch.reduced.program import Rows
from cosim.matrices import runs
from cosim.simd import kernel

_NEAR = 0.1  # a limit is near when this share of the fleet's swing could reach it
_SPARE_ROWS, _SPARE_ROWS_OF_MANY = 12, 1  # near limits to carry, in one cluster or in each of many
_CLOSE = 5e-3  # in many clusters, a limit within this share of the swing gets a row in any case
_MOST_EXACT_ROWS = 40


class LimitRows:
    """Rows `values + rows dx <= 0`, each over its reach so that their slopes are alike.

    A cluster has the same number of rows at every step. Those that a step leaves empty are inert.
    """

    def __init__(
        self,
        instance: Instance,
        penalties: Penalties,
        flow: Flow,
        prices: Floats,
        needed: Bools,
        refused: Flow | None,
    ) -> None:
        """`needed` marks the limits that have bound, or been overrun, before.

        `refused` is the flow of a move that was just refused. Its broken limits count as well.
        """
        self._instance, self._flow = instance, flow
        response, limits = instance.response, instance.network.limits
        excess = np.maximum(flow.excess, refused.excess) if refused else flow.excess
        distance = excess / (penalties.swing + 1e-300)
        rank = np.where(distance > -_NEAR, np.minimum(excess, distance), -np.inf)
        rank[needed | penalties.conceded] = np.inf
        rank[(penalties.price == 0) | (flow.excess == -np.inf)] = -np.inf
        chosen, support = _chosen(response.cluster_of_row, response.sensitivity.group, rank)
        self.used, self.chosen = chosen >= 0, np.maximum(chosen, 0)
        steps = np.arange(len(rank))[:, None]
        self._places = steps * rank.shape[1] + self.chosen  # in a flat (steps, limit rows)
        self._needed = self._of(rank) == np.inf

        sizes, beyond, paid = self._of(flow.sizes), self._of(flow.excess), self._of(prices)
        upper, lower = instance.upper[steps, self.chosen], instance.lower[steps, self.chosen]
        is_high = sizes - upper >= beyond
        if refused:  # the move may have broken the limit that is now the farther one
            was_high = self._of(refused.sizes) > upper
            is_overrun = self._of(refused.excess) > np.maximum(beyond, 0)
            is_high = np.where(is_overrun & (paid == 0), was_high, is_high)
        self._bound = np.where(is_high & self.used, upper, lower)
        self.reach = penalties.reach.take(self.chosen)
        self._scale = self.used * np.where(is_high, 1.0, -1.0) / self.reach
        self.price = np.where(self.used, self._of(penalties.price) * self.reach, 1.0)
        self.duals = np.minimum(np.maximum(paid * self._scale * self.reach**2, 0.0), self.price)
        unpriced = self.used & self._of(penalties.conceded) & (self.duals == 0)
        self.duals += self.price * (unpriced & (beyond > 0))

        turn = self._scale.astype(complex)
        anywhere = (
            self.used & (self.chosen >= limits.currents.start) & (self.chosen < limits.head.start)
        )
        self.across = Rows(support[:0], np.zeros((len(turn), 0, response.rows.shape[1])))
        if anywhere.any():
            phasors = instance.network.phasors(flow.voltages)
            facing = np.take_along_axis(phasors, self.chosen * anywhere, axis=1)
            turn *= np.where(anywhere, np.exp(1j * np.angle(facing)), 1)
            # Such a magnitude curves across its own direction, far more than a voltage's.
            root = np.sqrt(
                anywhere * self.duals * self.reach / np.maximum(sizes, self._bound / 2 + 1e-30)
            )
            curved = (root > 1e-4 * np.sqrt(self.reach)).any(axis=0)
            self.across = self._turned(
                support[curved], self.chosen[:, curved], (1j * root * turn)[:, curved]
            )
        self.rows = self._turned(support, self.chosen, turn)

    def make_exact(self) -> None:
        """Replace the needed rows by each step's own gradients. This takes a single cluster."""
        members, widths = self._instance.layout.supports
        slots = np.flatnonzero((self._needed & self.used).any(axis=0))
        for slot in slots if len(slots) <= _MOST_EXACT_ROWS else ():
            prices = np.zeros(self._flow.sizes.shape)
            prices[np.arange(len(prices)), self.chosen[:, slot]] = self._scale[:, slot]
            gradient = self._instance.gradient(self._flow, [], prices)
            self.rows.values[:, slot, : widths[0]] = gradient[:, members[0, : widths[0]]]

    def values(self, flow: Flow) -> Floats:
        return np.where(self.used, (self._of(flow.sizes) - self._bound) * self._scale, -1.0)

    def spread(self, values: Floats) -> Floats:
        """(steps, all limit rows) from values for the chosen ones."""
        spread = np.zeros(self._flow.sizes.shape)
        spread.put(self._places[self.used], values[self.used])
        return spread

    def without_row(self) -> Bools:
        """(steps, all limit rows) those that were not chosen."""
        left = np.ones(self._flow.sizes.shape, bool)
        left.put(self._places[self.used], False)
        return left

    def prices(self, duals: Floats) -> Floats:
        """The rows' multipliers as prices of all limits, per unit: positive on upper limits."""
        return self.spread(duals * self._scale)

    def _of(self, per_limit: NDArray[Any]) -> NDArray[Any]:
        return per_limit.take(self._places)

    def _turned(self, support: Ints, chosen: Ints, turn: Complexes) -> Rows:
        rows = self._instance.response.rows
        values = np.zeros((*chosen.shape, rows.shape[1]))
        widths = self._instance.layout.supports.widths[support]
        _gather(rows, widths, np.ascontiguousarray(chosen), np.ascontiguousarray(turn), values)
        return Rows(support, values)


def _chosen(cluster_of_row: Ints, group: Ints, rank: Floats) -> tuple[Ints, Ints]:
    """(steps, slots) the limit in each slot, or -1; and each slot's cluster."""
    starts = np.bincount(cluster_of_row + 1, minlength=1).cumsum(dtype=np.int64)
    picked, counts = np.full(rank.shape, -1), np.zeros(len(starts) - 1, np.int64)
    spare, least = (_SPARE_ROWS, 0.0) if len(counts) == 1 else (_SPARE_ROWS_OF_MANY, -_CLOSE)
    order = group.argsort(kind="stable")
    _pick(order, starts, group, np.array(rank, order="C"), spare, least, picked, counts)
    support, slots = runs(starts[:-1], starts[:-1] + counts)
    return picked.take(slots, axis=1), support


@kernel
def _pick(
    order: Ints,
    starts: Ints,
    group: Ints,
    rank: Floats,
    spare: int,
    least: float,
    picked: Ints,
    counts: Ints,
) -> None:
    """In each cluster: rows of infinite rank, each group's worst if above `least`, and spares."""
    for step in range(len(rank)):
        own = rank[step]
        for cluster in range(len(counts)):
            rows, slot = order[starts[cluster] : starts[cluster + 1]], starts[cluster]
            for row in rows:
                if own[row] == np.inf:
                    picked[step, slot], own[row] = row, -np.inf
                    slot += 1
            worst = -1
            for place in range(len(rows)):
                row = rows[place]
                if worst < 0 or own[row] > own[worst]:
                    row, worst = worst, row
                if row >= 0:
                    own[row] = -np.inf
                if place + 1 == len(rows) or group[rows[place + 1]] != group[worst]:
                    if own[worst] > least:
                        picked[step, slot], own[worst] = worst, -np.inf
                        slot += 1
                    worst = -1
            first = slot
            for row in rows:  # the spares stay sorted, the highest first
                if own[row] > (own[picked[step, slot - 1]] if slot == first + spare else -np.inf):
                    slot = min(slot + 1, first + spare)
                    place = slot - 1
                    while place > first and own[picked[step, place - 1]] < own[row]:
                        picked[step, place] = picked[step, place - 1]
                        place -= 1
                    picked[step, place] = row
            counts[cluster] = max(counts[cluster], slot - starts[cluster])


@kernel
def _gather(rows: Complexes, widths: Ints, chosen: Ints, turn: Complexes, values: Floats) -> None:
    for step in range(len(chosen)):
        for slot in range(len(widths)):
            row, factor = rows[chosen[step, slot]], turn[step, slot]
            for i in range(widths[slot]):
                values[step, slot, i] = factor.real * row[i].real + factor.imag * row[i].imag


def load_kernels() -> None:
    """Compile now, or read the cache, so that no step's time includes it."""
    chosen, support = _chosen(np.zeros(1, np.int64), np.zeros(1, np.int64), np.ones((1, 1)))
    _gather(np.zeros((1, 1), complex), support, chosen.copy(), chosen + 0j, np.zeros((1, 1, 1)))
