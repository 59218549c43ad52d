"""How the network's quadratic gives way when every load's voltage is pushed up.

Near the edge of convexity the response is the mode that is about to fail. It shows which loads'
voltages stray most, and how much the network gains from their currents: far less than their prices
suggest, where a free site beside them takes the current up. This only steers the multipliers.
"""

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.dispatch.bound.cuts import Touching
from cosim.dispatch.bound.dual import Dual
from cosim.dispatch.bound.ports import CURVATURE, MULTIPLIERS, PRICE, SLOPE, across, squared, times
from cosim.simd import kernel, lanes, sqrt

_PUSH = 1e3  # times a load's size: it drowns whatever else is left unbalanced
_MEASURED_SHARE, _KEPT_SHARE = 0.8, 0.05  # of the couplings; other modes need some too
_MEASURED_POWER = 0.25  # of the response, in the new shapes; more would overshoot to another mode
_LEAST_SHAPE = 1e-3


def probed(dual: Dual, cuts: Touching, multipliers: Floats) -> Touching:
    """The cuts with new couplings and shapes, in the steps that these multipliers prove convex."""
    network, y = dual.network, multipliers.copy()
    sizes = np.abs(dual.expansion.point.scales[:, : network.loads]) * network.ports.sizes[:, None]
    for place in (SLOPE, CURVATURE):  # together they change only the right side
        y[:, place : MULTIPLIERS * network.loads : MULTIPLIERS] += _PUSH * sizes
    least, solution = network.minimum(dual.expansion, y, with_inverse=True)
    is_proved, moves, couplings = np.isfinite(least.value), sizes.copy(), sizes.copy()
    _respond(network.ports.nodes, y, np.where(is_proved, solution, 0), moves, couplings)
    shapes = cuts.shapes * ((moves + 1e-30) / cuts.shapes) ** _MEASURED_POWER
    shapes *= sizes.sum(axis=1, keepdims=True) / ((shapes * sizes).sum(1, keepdims=True) + 1e-30)
    couplings = _MEASURED_SHARE * couplings + np.where(is_proved, _KEPT_SHARE, 1) * cuts.couplings
    return cuts._replace(couplings=couplings, shapes=shapes + _LEAST_SHAPE)


@kernel
def _respond(
    nodes: Ints, multipliers: Floats, solution: Floats, moves: Floats, couplings: Floats
) -> None:
    """Per load, |du|, and weight |j| / |du|."""
    for block in range(len(moves)):
        y, h = lanes(multipliers, block), lanes(solution, block)
        for port in range(moves.shape[1]):
            at = MULTIPLIERS * port + PRICE
            du, dual = across(nodes, port, h, 4, 0), across(nodes, port, h, 4, 2)
            priced = times((y[at] / 2, -y[at + 1] / 2), du)
            pull = squared((priced[0] + dual[0], priced[1] + dual[1]))
            lanes(moves, block)[port] = sqrt(squared(du))
            lanes(couplings, block)[port] = sqrt(pull / (squared(du) + 1e-100))
