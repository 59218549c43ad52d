"""A smooth problem inside the true one: limits that keep the loads clear of their jumps.

A load draws more just below the jump at the foot of its band, and so pulls its neighbours across as
well. No gradient shows that. Rounds that meet it crawl, and leave loads stranded on the wrong side.
With the limits raised to that jump, and the band's law run on beyond it, nothing jumps. The same
serves for a jump at the top of the band, where it lies beyond the limit anyway.
"""

import copy
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.dispatch.model.network import Network
from cosim.dispatch.model.problem import Horizon
from cosim.dispatch.reduced.jumps import CLEARANCE_PU
from cosim.network.jumps import jump_voltages

_HARDLY_INSIDE_PU = 1e-4  # a rounded kV puts a jump this far inside the limit that it should meet
_TOUCHING_PU = 5e-4  # farther from the fence, a multiplier is only the barrier's


@dataclass(frozen=True, eq=False)
class Fence:
    """Its arrays are per limit row. Between `low` and `high`, its network is the true one."""

    network: Network
    low: Floats
    high: Floats

    def narrowed(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        inside = self.low + CLEARANCE_PU, self.high - CLEARANCE_PU
        return np.maximum(lower, inside[0]), np.minimum(upper, inside[1])

    def crossed(self, sizes: Floats) -> Bools:
        """(steps, limit rows) from a flow's sizes."""
        sizes = sizes[:, : len(self.low)]
        return (sizes <= self.low) | (sizes > self.high)

    def cost(self, horizon: Horizon, sizes: Floats, limit_prices: Floats) -> float:
        """What the true limits would gain at these multipliers, if nothing jumped."""
        sizes, prices = sizes[:, : len(self.low)], limit_prices[:, : len(self.low)]
        room = np.maximum(self.low - horizon.ranges[0], 0) * (sizes < self.low + _TOUCHING_PU)
        return float(np.vdot(np.maximum(-prices, 0), room))


class Fencing:
    """The loads that have a jump, and a limit on their own voltage."""

    def __init__(self, network: Network) -> None:
        feeder, watched = network.feeder, network.limits.monitors
        edges = jump_voltages(feeder.load_ports)
        ports = np.flatnonzero(np.isfinite(edges).any(axis=1))
        monitored = np.sort(feeder.monitors.nodes[watched]).tolist() if len(ports) else []
        row_of = {tuple(pair): row for row, pair in enumerate(monitored)}
        pairs = np.sort(feeder.load_ports.nodes.reshape(-1, 2)[ports]).tolist()
        rows = np.array([row_of.get(tuple(pair), -1) for pair in pairs], np.int64)
        self._ports, self._rows = ports[rows >= 0], rows[rows >= 0]
        self._edges = edges[self._ports].T * feeder.monitors.scale[watched[self._rows]]

    def around(self, horizon: Horizon) -> Fence | None:
        """None where there is no jump to fence off."""
        if not len(self._rows):
            return None
        network, (feet, tops) = horizon.problem.network, self._edges
        upper = horizon.upper[self._rows]
        below, above = feet < upper - 2 * _HARDLY_INSIDE_PU, tops > upper - _HARDLY_INSIDE_PU
        if not (below | above).any():
            return None
        low, high = (np.full(len(horizon.upper), far) for far in (-np.inf, np.inf))
        np.maximum.at(low, self._rows[below], feet[below])
        np.minimum.at(high, self._rows[above], tops[above])
        edges = network.feeder.load_ports.edges.copy()
        edges[self._ports[below], 1] = edges[self._ports[below], 0]
        edges[self._ports[above], 2] = np.inf
        smooth = copy.copy(network)
        smooth.flow = network.flow.with_edges(edges)
        return Fence(smooth, low, high)
