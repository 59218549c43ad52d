"""Keeping a plan clear of the voltages at which a load's power jumps.

Beside a jump the power flow has two solutions, and no smooth model holds across it. So where a
move across one does harm, or the plant would find the other solution, that load's voltage gets a
bound of its own on the side that the plan is on. These bounds follow the feeder's limits, as
further rows.
"""

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.network.feeder import Feeder
from cosim.network.jumps import jump_voltages

CLEARANCE_PU = 3e-5
_FARTHEST_PU = 5e-3  # a start that is farther from the jump gets no bound: the move was just long


class JumpRows:
    """One row for each load port that has a jump."""

    def __init__(self, feeder: Feeder) -> None:
        edges = jump_voltages(feeder.load_ports)
        live = np.append(feeder.energised, False)[feeder.load_ports.nodes].any(axis=1)
        ports = np.flatnonzero(np.isfinite(edges).any(axis=1) & live)
        self.matrix = feeder.incidence(feeder.load_ports.nodes.reshape(-1, 2)[ports])
        self._edges = edges[ports]

    def __len__(self) -> int:
        return len(self._edges)

    def sizes(self, voltages: Complexes) -> Floats:
        return np.abs(self.matrix @ voltages.T).T

    def bounds_between(
        self, kept: Floats, other: Floats, steps: Bools, share: float
    ) -> tuple[Floats, Floats]:
        """Lower and upper bounds that hold the `kept` sizes off each jump on the way to the other.

        They stand back from it by this share of the distance between the two.
        """
        lower, upper = np.zeros(kept.shape), np.full(kept.shape, np.inf)
        clearance = CLEARANCE_PU + share * np.abs(kept - other)
        for edge in self._edges.T:
            crossed = steps[:, None] & ((kept > edge) != (other > edge))
            crossed &= np.abs(kept - edge) < _FARTHEST_PU
            lower = np.where(crossed & (kept > edge), edge + clearance, lower)
            upper = np.where(crossed & (kept <= edge), np.minimum(edge - clearance, upper), upper)
        return lower, upper
