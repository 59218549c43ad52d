"""The few limits that a round linearises, chosen step by step from all of the feeder's."""

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.dispatch.problem import Horizon
from cosim.dispatch.reduced.network import NetworkModel, Sample

_NEAR = 0.25  # a limit is near when this move of the variables could reach it
_SPARE_ROWS = 12  # near limits to carry, beyond those that are needed
_MOST_ROWS = 320
_ROWS_BESIDE_GROUPS = 80


def excess(horizon: Horizon, sample: Sample) -> Floats:
    """(steps, rows) how far each row is beyond its nearer limit; negative inside."""
    below = np.where(horizon.lower > 0, horizon.lower, -np.inf)
    return np.maximum(sample.sizes - horizon.upper, below - sample.sizes)


class ChosenLimits:
    """Rows `values + gradients dz <= 0`, each over its reach so that their slopes are alike.

    When too many limits are needed, the violated ones that get no row of their own are summed
    within groups that move together. That never overstates the violation, and is exact while
    they all stay violated.
    """

    def __init__(
        self,
        horizon: Horizon,
        network: NetworkModel,
        sample: Sample,
        prices: Floats,
        full_price: Floats,
        needed: Bools,
    ) -> None:
        """`needed` marks the limits that have bound, or been overrun, before."""
        beyond = excess(horizon, sample)
        distance = beyond / network.row_reach
        count = np.count_nonzero(needed, axis=1).max() + _SPARE_ROWS
        self.grouped = count > _MOST_ROWS
        if self.grouped:
            count = _ROWS_BESIDE_GROUPS
            rank = _rank_when_crowded(network, distance, np.abs(prices) / full_price[:, None])
        else:
            count = min(count, np.count_nonzero((distance > -_NEAR) | needed, axis=1).max())
            rank = np.where(needed, np.inf, np.minimum(beyond, distance))
        chosen = np.argpartition(-rank, count - 1, axis=1)[:, :count] if count else rank[:, :0]
        self._chosen = chosen = chosen.astype(np.int64)
        self._steps = np.arange(len(rank))[:, None]
        self._shape = prices.shape

        side = np.where(sample.sizes - horizon.upper >= beyond, 1.0, -1.0)
        bound = np.where(side > 0, horizon.upper, horizon.lower)
        self.reach = network.row_reach[chosen]
        self._scale = side[self._steps, chosen] / self.reach
        self._bound = bound[self._steps, chosen]
        self.gradients = network.row_gradients(sample, chosen, self._scale)
        self.duals = np.maximum(prices[self._steps, chosen] / self._scale, 0)

        # A current's magnitude curves across its own direction, far more than a voltage's.
        currents = chosen >= len(horizon.problem.limits.monitors)
        self.directions = self.gradients[:, :0]
        if currents.any():
            sizes = np.maximum(sample.sizes[self._steps, chosen], 0.5)
            turn = 1j * np.sqrt(currents * self.duals / self.reach / sizes)
            used = currents.any(axis=0)
            self.directions = network.row_gradients(sample, chosen[:, used], turn[:, used])

        if self.grouped:
            rest = beyond > 0
            rest[self._steps, chosen] = False
            self._groups = groups = network.groups
            members = rest @ groups
            reach = np.where(members > 0, (rest * network.row_reach) @ groups, network.reach)
            self._rest = rest * side / (reach @ groups.T)
            self._rest_bound = (self._rest * np.where(rest, bound, 0)) @ groups + (members == 0)
            paid = (rest * np.abs(prices)) @ groups / np.maximum(members, 1) * reach
            summed = network.group_gradients(sample, self._rest)
            self.gradients = np.concatenate([self.gradients, summed], axis=1)
            self.reach, self.duals = np.hstack([self.reach, reach]), np.hstack([self.duals, paid])

    def values(self, sample: Sample) -> Floats:
        own = (sample.sizes[self._steps, self._chosen] - self._bound) * self._scale
        if not self.grouped:
            return own
        return np.hstack([own, (self._rest * sample.sizes) @ self._groups - self._rest_bound])

    def prices(self, duals: Floats) -> Floats:
        """The rows' multipliers as prices of all limits, per unit: positive on upper limits."""
        own = self._chosen.shape[1]
        prices = np.zeros(self._shape)
        if self.grouped:
            prices += self._rest * (duals[:, own:] @ self._groups.T)
        prices[self._steps, self._chosen] = duals[:, :own] * self._scale
        return prices


def _rank_when_crowded(network: NetworkModel, distance: Floats, paid_share: Floats) -> Floats:
    """First the worst of each group, then those that bind, then the nearest to their limit."""
    rank = -np.abs(distance) + (paid_share > 1e-7) * (np.abs(distance) < 0.01)
    steps = np.arange(len(rank))
    for members in network.group_members:
        rank[steps, members[distance[:, members].argmax(axis=1)]] = np.inf
    return rank
