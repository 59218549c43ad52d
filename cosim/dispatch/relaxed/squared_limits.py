"""Each limit as a range on a quadratic in the voltages, for the cone and the AC stage alike.

A voltage or a current is its squared size. An unbalance of at most k is
(|negative|^2 - k^2 |positive|^2) / k <= 0. Head power is twice its size, less the offset.
"""

import numpy as np

from cosim.arrays import Floats
from cosim.network.limits import Limits


def unbalance_scale(limits: Limits) -> tuple[Floats, Floats]:
    """The factors of |negative|^2 and of -|positive|^2."""
    most = limits.upper[limits.unbalance]
    return 1 / most, most


def squared_bounds(limits: Limits, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The last axis has the limit rows."""
    most = upper**2
    most[..., limits.unbalance] = 0
    most[..., limits.head] = 2 * (upper[..., limits.head] - limits.head_offset)
    return np.where(lower > 0, lower**2, -np.inf), most


def squared_slopes(limits: Limits, sizes: Floats) -> Floats:
    """About how fast each quadratic grows with its limit's size."""
    slopes = 2 * sizes
    slopes[:, limits.unbalance.start :] = 2
    return slopes
