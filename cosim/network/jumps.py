"""Loads whose power jumps at the edge of their voltage band, as OpenDSS's model 4 does."""

import numpy as np

from cosim.arrays import Floats
from cosim.errors import RunError
from cosim.network.feeder import Feeder, LoadPorts

NOISE_PU = 1e-7  # what rounding alone can keep moving, in a system without a ground
JUMP_TOLERANCE_PU = 1e-3

_BESIDE = 1e-9
_UNREACHABLE_PU = 10


def jump_voltages(ports: LoadPorts) -> Floats:
    """(ports, 2) the voltages at which each port's power jumps, or NaN."""
    from cosim.network.loads import port_power  # loads numba, which most plants never need

    edges = np.nan_to_num((ports.edges[:, 1:] * ports.v_nominal[:, None]).T, posinf=0, neginf=0)
    edges[(edges < 0) | (edges > _UNREACHABLE_PU)] = 0
    below, above = (port_power(ports, edges * (1 + side))[0] for side in (-_BESIDE, _BESIDE))
    return np.where((np.abs(above - below) > 1e-5 * np.abs(above)) & (edges > 0), edges, np.nan).T


def has_jumps(ports: LoadPorts) -> bool:
    """Whether any does. The power flow may then have two solutions close together, or none."""
    return bool(np.isfinite(jump_voltages(ports)).any())


class Unsettled:
    """The plants' rule for a power flow that keeps moving by some residual per iteration."""

    def __init__(self, engine: str) -> None:
        self._engine, self._worst_pu = engine, 0.0

    def accept(self, feeder: Feeder, residual_pu: float) -> None:
        """Pass rounding noise, note a small flip across a jump, and refuse all else."""
        if residual_pu <= NOISE_PU:
            return
        if not (residual_pu <= JUMP_TOLERANCE_PU and has_jumps(feeder.load_ports)):
            raise RunError(
                f"{self._engine} did not converge on {feeder.name}: its voltages still move by"
                f" {residual_pu:.1g} p.u. The load or generation may be more than it can carry."
            )
        self._worst_pu = max(self._worst_pu, residual_pu)

    @property
    def warnings(self) -> tuple[str, ...]:
        if not self._worst_pu:
            return ()
        return (
            f"In some steps a load sat on a jump in its voltage law, where {self._engine} finds no"
            f" solution; the voltages of those steps are good to {self._worst_pu:.1g} p.u.",
        )
