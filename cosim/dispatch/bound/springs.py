"""Convexity that the network borrows from inverters which press against their kVA circles.

Such an inverter's cost rises at least as fast as k |s - s0|^2, where k is its circle's multiplier.
Within the circle of radius S that square is at most S^2 + |s0|^2 - 2 Re(conj(s0) s), which is
linear. The inverter's cost gives up k times this, and the network gains a weight on the change of
the site's current. Any k from zero up is valid.
"""

import numpy as np

from cosim import simd
from cosim.arrays import Floats
from cosim.dispatch.bound.dual import Dual
from cosim.dispatch.bound.inverters import CHANNEL, KVA, Inverters, P, Q
from cosim.dispatch.bound.ports import UNLIMITED_RANGE
from cosim.network.feeder import BASE_KVA

_SHARE = 0.95  # of a circle's multiplier
_ON_CIRCLE = 0.98  # of the squared rating
_LEAST_KVAR = 0.01  # of the rating; nearer to zero, the price of a kvar does not tell k
_MOST_LOST = 0.02  # of k S^2
_ROUNDING = 1e-14  # of a site's power, per unit
_RIGID = 1e3  # the stiffness of a site that cannot move, in the step's unit of cost


def with_springs(dual: Dual) -> Dual:
    inverters, layout = dual.inverters, dual.inverters.layout
    kva, p, q = (inverters.channels[:, place::CHANNEL] for place in (KVA, P, Q))
    first, counts = layout.first_terminal[:-1], np.diff(layout.first_terminal)[:, None]
    proximal = dual.per_kw_squared(dual.price_slopes(dual.no_multipliers()))
    prices = inverters.onto_kinks(dual.site_prices(dual.expansion.point.prices), proximal)
    per_kvar = np.add.reduceat(prices[:, 2 * layout.sites + 1], first, axis=1) / counts
    most_kvar = np.sqrt(np.maximum(kva * kva - p * p, (_LEAST_KVAR * kva) ** 2 + 1e-30))
    k = _SHARE * np.fmax(-per_kvar * np.sign(q), 0) / (2 * most_kvar)
    # Where the losses give no convexity, the best prices lie too far from the plan's.
    k *= (p * p + q * q > _ON_CIRCLE * kva * kva) & (dual.expansion.loss_weight > 0)
    per_k = np.stack([2 * p, 2 * q, -(kva * kva + p * p + q * q)], axis=2)

    def tilted(k: Floats) -> Inverters:
        return inverters._replace(tilts=(per_k * k[:, :, None]).reshape(len(k), -1, simd.WIDTH))

    # A set-point that is not the cheapest at these prices would pay for its spring.
    lost = inverters.least_costs(prices) - tilted(k).least_costs(prices)
    k *= np.repeat(lost, np.diff(layout.first_channel), axis=1) < _MOST_LOST * k * kva * kva

    def by_site(per_channel: Floats) -> Floats:
        total = np.zeros_like(proximal)
        per_terminal = np.repeat(per_channel, counts[:, 0], axis=1)
        np.add.at(total.swapaxes(0, 1), layout.sites, per_terminal.swapaxes(0, 1))
        return total

    # A site's terminals are springs in series. Each has an equal part of its channel's power, and
    # the springs are of no use where the plan's parts are not equal.
    give = np.where(kva > 0, dual.expansion.unit / BASE_KVA**2 / (counts * k + 1e-100), 0)
    stiffness = 1 / (by_site(give) + 1 / _RIGID)
    for centre, planned in zip((p, q), dual.planned_power(), strict=True):
        stiffness *= abs(by_site(centre * (kva > 0) / counts) / BASE_KVA - planned) < _ROUNDING
    point = dual.expansion.point._replace(springs=_on_currents(dual, stiffness))
    return dual._replace(
        expansion=dual.expansion._replace(point=point),
        inverters=tilted(k),
    )


def _on_currents(dual: Dual, stiffness: Floats) -> Floats:
    """A weight and a curvature with weight |dj|^2 - curvature |du|^2 <= stiffness |ds|^2.

    As ds = u conj(dj) + du conj(j0), |ds|^2 >= |u dj|^2 / (1 + a) - |j0 du|^2 / a for any a > 0.
    """
    point, a = dual.expansion.point, dual.network.drop / 2
    squared, current = dual.squares_at_sites()
    lower = point.ranges[dual.network.loads :, :1]
    lowest = np.where(lower > 0, np.minimum(lower**2, squared), squared / UNLIMITED_RANGE**2)
    springs = np.zeros_like(point.springs)
    dual.at_sites(springs)[:] = np.stack([lowest / (1 + a), current / a], 2) * stiffness[:, :, None]
    return springs
