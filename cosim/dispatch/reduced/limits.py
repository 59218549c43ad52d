"""The few limits that a round linearises, chosen step by step from all of the feeder's."""

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.dispatch.problem import Horizon
from cosim.dispatch.reduced.network import NetworkModel, Sample

_NEAR = 0.25  # a limit is near when this move of the variables could reach it
_SPARE_ROWS = 12  # near limits to carry, beyond those that have been needed
_MOST_ROWS = 96


def excess(horizon: Horizon, sample: Sample) -> Floats:
    """(steps, rows) how far each row is beyond its nearer limit; negative inside."""
    below = np.where(horizon.lower > 0, horizon.lower, -np.inf)
    return np.maximum(sample.sizes - horizon.upper, below - sample.sizes)


class ChosenLimits:
    """Rows `values + gradients dz <= 0`, each over its reach so that their slopes are alike.

    Violated limits that get no row of their own are summed into one more row. That never
    overstates the violation, and is exact while they all stay violated.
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
        share = np.abs(prices) / full_price[:, None]
        given_up = share > 0.99
        wanted = needed & ~(given_up & (distance > _NEAR))
        near = np.count_nonzero((distance > -_NEAR) | wanted, axis=1).max()
        count = min(near, np.count_nonzero(wanted, axis=1).max() + _SPARE_ROWS, _MOST_ROWS)
        # First those that bind, then the worst of the new, then those nearest to their limit.
        rank = np.where(given_up, -distance, np.minimum(beyond, distance)) + 1e3 * wanted
        rank += 1e6 * (wanted & ~given_up & (distance > -1e-3) & (distance < 1e-3))
        chosen = np.argpartition(-rank, count - 1, axis=1)[:, :count] if count else rank[:, :0]
        self._chosen = chosen = chosen.astype(np.int64)
        self._steps = np.arange(len(rank))[:, None]

        side = np.where(sample.sizes - horizon.upper >= beyond, 1.0, -1.0)
        bound = np.where(side > 0, horizon.upper, horizon.lower)
        self._scale = side[self._steps, chosen] / network.row_reach[chosen]
        self._bound = bound[self._steps, chosen]
        self.gradients = network.row_gradients(sample, chosen, self._scale)
        self.reach = network.row_reach[chosen]
        self.duals = np.maximum(prices[self._steps, chosen] / self._scale, 0)

        rest = beyond > 0
        rest[self._steps, chosen] = False
        self._rest: Floats | None = None
        if rest.any():
            members = np.maximum(rest.sum(axis=1, keepdims=True), 1)
            reach = np.maximum(rest @ network.row_reach, network.reach)[:, None]
            self._rest = rest * side / reach
            self._rest_bound = (self._rest * np.where(rest, bound, 0)).sum(axis=1)
            self._rest_bound += ~rest.any(axis=1)
            summed = network.summed_gradient(sample, self._rest)
            paid = (rest * np.abs(prices)).sum(axis=1, keepdims=True) / members * reach
            self.gradients = np.concatenate([self.gradients, summed[:, None]], axis=1)
            self.reach = np.hstack([self.reach, reach])
            self.duals = np.hstack([self.duals, paid])
        self._shape = prices.shape
        self._bent(horizon, network, sample)

    def _bent(self, horizon: Horizon, network: NetworkModel, sample: Sample) -> None:
        """A current's magnitude curves across its own direction, far more than a voltage's."""
        currents = self._chosen >= len(horizon.problem.limits.monitors)
        self.directions = np.zeros((len(currents), 0, self.gradients.shape[2]))
        if currents.any():
            sizes = np.maximum(sample.sizes[self._steps, self._chosen], 0.5)
            weights = currents * self.duals[:, : currents.shape[1]] * np.abs(self._scale) / sizes
            self.directions = network.row_gradients(sample, self._chosen, 1j * np.sqrt(weights))

    def values(self, sample: Sample) -> Floats:
        own = (sample.sizes[self._steps, self._chosen] - self._bound) * self._scale
        if self._rest is None:
            return own
        return np.column_stack([own, (self._rest * sample.sizes).sum(axis=1) - self._rest_bound])

    def prices(self, duals: Floats) -> Floats:
        """The rows' multipliers as prices of all limits, per unit: positive on upper limits."""
        prices = np.zeros(self._shape) if self._rest is None else self._rest * duals[:, -1:]
        prices[self._steps, self._chosen] = duals[:, : self._chosen.shape[1]] * self._scale
        return prices
