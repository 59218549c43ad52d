"""Other prices for the lower voltage limits, where a plan holds many loads down at them.

Such a price pays for its load's corners at higher voltages. A plan gives the loads at sites more
than that takes, and their neighbours none. Any prices give a valid bound.
"""

from dataclasses import replace

import numpy as np

from cosim.arrays import Floats
from cosim.dispatch.model.problem import Horizon, Plan

_AT_LIMIT_PU, _NEAR_PU = 1e-4, 0.02
_MANY = 0.1  # of the loads, by size
_EVENED_SHARE = 0.95  # of each price


def evened(horizon: Horizon, plan: Plan, sizes: Floats) -> Plan | None:
    """The plan with those prices spread over the loads near their limits, if any step has many.

    `sizes` holds the load under each limit row.
    """
    if plan.prices.limits is None:
        return None
    own = np.minimum(plan.prices.limits, 0) * (sizes > 0)
    room = np.abs(horizon.problem.network.sizes(plan.voltages) - horizon.ranges[0])
    has_many = ((own < 0) & (room < _AT_LIMIT_PU)) @ sizes > _MANY * sizes.sum()
    if not has_many.any():
        return None
    near = sizes * np.exp(-room / _NEAR_PU)
    even = near * (own.sum(axis=1) / (near.sum(axis=1) + 1e-100))[:, None]
    limits = plan.prices.limits + _EVENED_SHARE * has_many[:, None] * (even - own)
    return replace(plan, prices=replace(plan.prices, limits=limits))
