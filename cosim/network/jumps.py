"""Loads whose power jumps at the edge of their voltage band, as OpenDSS's model 4 does."""

import numpy as np

from cosim.network.feeder import LoadPorts
from cosim.network.loads import port_power

_BESIDE = 1e-9


def has_jumps(ports: LoadPorts) -> bool:
    """Whether any does. The power flow may then have two solutions close together, or none."""
    edges = (ports.edges[:, 1:] * ports.v_nominal[:, None]).T
    below, above = (port_power(ports, edges * (1 + side))[0] for side in (-_BESIDE, _BESIDE))
    return bool((np.abs(above - below) > 1e-5 * np.abs(above))[edges > 0].any())
