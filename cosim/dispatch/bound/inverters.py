"""The devices' part of the Lagrangian: the least that any set-points can cost at given prices.

Prices on stored energy free the steps from each other, and a price on each group's net real
power frees its channels. What is left is a linear function over a circle, cut by a real-power
range and a power factor, whose least value has a closed form. Units are kW and kvar.
"""

from typing import NamedTuple

import numpy as np

from cosim import simd
from cosim.arrays import Floats, Ints
from cosim.dispatch.bound.ports import Pair
from cosim.simd import (
    Lanes,
    Vector,
    absolute,
    if_greater,
    kernel,
    lanes,
    largest,
    maximum,
    minimum,
    routine,
    splat,
    sqrt,
)

SWEEPS = 2  # proximal steps that bring a price onto a kink
_BISECTIONS, _EXACT_BISECTIONS = 30, 40
_EXACT_BRACKET = 1000  # on a circle, no finite price stops all real power; this many times will do
_STEEPEST = 1e30  # stands for an infinite slope
KVA, P_MIN, P_MAX, P, Q, CHANNEL = range(6)  # a channel's places in `Inverters.channels`
KNEE, BELOW, ABOVE, COST = range(4)  # a group's places in `Inverters.costs`
TILT = 3  # a channel's places in `Inverters.tilts`
_PRICE_P, _PRICE_Q, _PROXIMAL, _WORK = range(4)  # a channel's places in the work array


class Layout(NamedTuple):
    """A channel has one set-point. A group is a device's channels, or one leg of a store."""

    first_channel: Ints  # per group, and one past the end
    first_terminal: Ints  # per channel, and one past the end
    sites: Ints  # per terminal
    q_per_p: Floats  # per channel; negative with no power factor limit


class Inverters(NamedTuple):
    """One horizon's data. These arrays, and all that the methods take and give, are packed.

    Prices are per site, for a kW and for a kvar.
    """

    layout: Layout
    channels: Floats  # the limits, and the set-point that proximal steps start from
    costs: Floats  # a knee in net kW, and the cost's slopes below and above it
    tilts: Floats  # each channel's own further cost: per kW, per kvar, and a constant

    @property
    def has_concave_costs(self) -> bool:
        return bool((self.costs[:, BELOW::COST] > self.costs[:, ABOVE::COST]).any())

    def least_costs(self, prices: Floats) -> Floats:
        """Per group."""
        return self._run(prices, prices, 0, True)[1]

    def onto_kinks(self, prices: Floats, proximal: Floats) -> Floats:
        """Better prices, from proximal steps in which each site's rises by `proximal` per kW.

        A price that is off a kink of the least cost loses in proportion to the error, while the
        network loses only the square of a change in price. Any outcome gives a valid bound.
        """
        prices = prices.copy()
        self._run(prices, proximal, SWEEPS, False)
        return prices

    def smoothed(self, prices: Floats, proximal: Floats) -> tuple["Inverters", Floats, Floats]:
        """With a proximal term in the cost: the inverters moved to their best set-points, the
        least cost per group, and its gradient, which is the power at each site."""
        return self._run(prices, proximal, 0, False)

    def _run(
        self, prices: Floats, proximal: Floats, sweeps: int, exact: bool
    ) -> tuple["Inverters", Floats, Floats]:
        moved = self if exact else self._replace(channels=self.channels.copy())
        least = simd.empty(len(prices), len(self.layout.first_channel) - 1)
        work, power = simd.empty(1, _WORK * len(self.layout.q_per_p)), np.zeros_like(prices)
        _minimise(*moved, prices, proximal, sweeps, exact, work, least, power)
        return moved, least, power


@routine
def _in_range(kva: Vector, ratio: float, span: Pair, p: Vector) -> Pair:
    """The nearest real power within `span`, and the most reactive power beside it."""
    p = minimum(maximum(p, span[0]), span[1])
    q_max = sqrt(maximum(kva * kva - p * p, 0.0))
    return p, q_max if ratio < 0 else minimum(q_max, ratio * absolute(p))


@routine
def _cheapest(kva: Vector, ratio: float, span: Pair, price: Pair) -> Pair:
    a, b = -price[0], -price[1]
    p = kva * a / sqrt(a * a + b * b + 1e-300)
    if ratio < 0:
        p, q = _in_range(kva, ratio, span, p)
    else:  # the best of the two sectors, giving and taking
        corner, gain = kva / np.sqrt(1 + ratio * ratio), ratio * absolute(b)
        down = _in_range(kva, ratio, span, if_greater(gain, a, minimum(p, -corner), 0.0))
        up = _in_range(kva, ratio, span, if_greater(gain, -a, maximum(p, corner), 0.0))
        better = a * (up[0] - down[0]) + absolute(b) * (up[1] - down[1])
        p, q = if_greater(better, 0.0, up[0], down[0]), if_greater(better, 0.0, up[1], down[1])
    return p, if_greater(b, 0.0, q, -q)


@routine
def _nearest(kva: Vector, ratio: float, span: Pair, p: Vector, q: Vector) -> Pair:
    """Two sectors, giving and taking, count as the band that holds both."""
    height, band, two_way = absolute(q), splat(np.inf), -span[0] * span[1]
    if ratio >= 0:
        side = if_greater(0.0, span[0], -1.0, 1.0)
        along = maximum(side * p + ratio * height, 0.0) / (1 + ratio * ratio)
        outside = if_greater(two_way, 0.0, 0.0, height - ratio * side * p)
        p = if_greater(outside, 0.0, side * along, p)
        band = ratio * if_greater(two_way, 0.0, span[1], along)
        height = minimum(height, band)
    p, q_max = _in_range(kva, ratio, span, p * minimum(kva / sqrt(p * p + height * height), 1.0))
    q_max = if_greater(two_way, 0.0, minimum(band, sqrt(maximum(kva * kva - p * p, 0.0))), q_max)
    return p, minimum(maximum(q, -q_max), q_max)


@routine
def _setpoint(
    ratios: Floats, channel: int, data: Lanes, work: Lanes, net_price: Vector, exact: bool
) -> Pair:
    """A channel's cheapest set-point. Unless `exact`, the cost has its proximal term."""
    at, own = CHANNEL * channel, _WORK * channel
    kva, span = data[at + KVA], (data[at + P_MIN], data[at + P_MAX])
    price = work[own + _PRICE_P] + net_price, work[own + _PRICE_Q]
    if exact:
        return _cheapest(kva, ratios[channel], span, price)
    step = 1 / work[own + _PROXIMAL]
    p, q = data[at + P] - step * price[0], data[at + Q] - step * price[1]
    return _nearest(kva, ratios[channel], span, p, q)


@routine
def _net(
    layout: Layout, group: int, data: Lanes, work: Lanes, net_price: Vector, exact: bool
) -> Vector:
    net = splat(0.0)
    for channel in range(layout.first_channel[group], layout.first_channel[group + 1]):
        net += _setpoint(layout.q_per_p, channel, data, work, net_price, exact)[0]
    return net


@routine
def _convex_cost(costs: Lanes, group: int) -> tuple[Vector, Vector, Vector]:
    """Its knee, and its slopes below and above. A concave cost counts as its chord."""
    at = COST * group
    low, high = costs[at + BELOW], costs[at + ABOVE]
    return costs[at + KNEE], minimum(low, (low + high) / 2), maximum(high, (low + high) / 2)


@routine
def _alone(
    ratios: Floats, channel: int, data: Lanes, work: Lanes, cost: tuple[Vector, Vector, Vector]
) -> tuple[Vector, Vector, Vector]:
    """`_net_price` and `_setpoint` without bisection, for a group that is one plain circle. At the
    knee, any net price gives the same cost."""
    (knee, low, high), at, own = cost, CHANNEL * channel, _WORK * channel
    below = _setpoint(ratios, channel, data, work, low, False)
    above = _setpoint(ratios, channel, data, work, minimum(high, _STEEPEST), False)
    p, q_max = _in_range(data[at + KVA], -1.0, (data[at + P_MIN], data[at + P_MAX]), knee)
    q = minimum(maximum(data[at + Q] - work[own + _PRICE_Q] / work[own + _PROXIMAL], -q_max), q_max)
    p, q = if_greater(above[0], knee, above[0], p), if_greater(above[0], knee, above[1], q)
    p, q = if_greater(knee, below[0], below[0], p), if_greater(knee, below[0], below[1], q)
    return if_greater(p, knee, if_greater(np.inf, high, high, low), low), p, q


@routine
def _net_price(
    layout: Layout, group: int, data: Lanes, costs: Lanes, work: Lanes, exact: bool
) -> Vector:
    """The slope of the group's cost at its best net power."""
    knee, low, high = _convex_cost(costs, group)
    widest = absolute(low)
    for channel in range(layout.first_channel[group], layout.first_channel[group + 1]):
        at, factor = _WORK * channel, 1 + abs(layout.q_per_p[channel])
        widest += absolute(work[at + _PRICE_P]) + factor * absolute(work[at + _PRICE_Q])
        if not exact:
            widest += factor * work[at + _PROXIMAL] * data[CHANNEL * channel + KVA]
    high = if_greater(np.inf, high, high, _EXACT_BRACKET * widest if exact else widest)
    high = if_greater(_net(layout, group, data, work, low, exact), knee, high, low)
    low = if_greater(knee, _net(layout, group, data, work, high, exact), low, high)
    if largest(high - low) > 0:
        for _ in range(_EXACT_BISECTIONS if exact else _BISECTIONS):
            middle = (low + high) / 2
            net = _net(layout, group, data, work, middle, exact)
            low, high = if_greater(net, knee, middle, low), if_greater(net, knee, high, middle)
    return low


@routine
def _least_cost(
    layout: Layout, group: int, data: Lanes, costs: Lanes, work: Lanes, exact: bool
) -> Vector:
    """The lesser of the least costs below the knee and above it, so that no store is counted as
    charging and discharging at once. One channel is held to its side by its range, and several by
    a price, which is valid if it errs only towards that side."""
    at, first, stop = COST * group, layout.first_channel[group], layout.first_channel[group + 1]
    knee, below, above = costs[at + KNEE], costs[at + BELOW], costs[at + ABOVE]
    slopes = below, above
    if stop - first > 1:
        between = _net_price(layout, group, data, costs, work, exact)
        slopes = maximum(between, below), minimum(between, above)
    least = splat(np.inf)
    for side in range(2):
        cost = (below - slopes[side]) * knee
        for channel in range(first, stop):
            at, own = CHANNEL * channel, _WORK * channel
            span = data[at + P_MIN], data[at + P_MAX]
            if stop - first == 1:
                middle = minimum(maximum(knee, span[0]), span[1])
                span = (middle, span[1]) if side else (span[0], middle)
            price = work[own + _PRICE_P] + slopes[side], work[own + _PRICE_Q]
            p, q = _cheapest(data[at + KVA], layout.q_per_p[channel], span, price)
            cost += price[0] * p + price[1] * q
        least = if_greater(np.inf, slopes[side], minimum(least, cost), least)
    return least


@routine
def _gather(
    layout: Layout, channel: int, prices: Lanes, tilts: Lanes, proximal: Lanes, work: Lanes
) -> Vector:
    """Put a channel's prices in the work array, and return its constant cost."""
    first, stop = layout.first_terminal[channel], layout.first_terminal[channel + 1]
    p, q, rise = splat(0.0), splat(0.0), splat(0.0)
    for terminal in range(first, stop):
        site = layout.sites[terminal]
        p, q, rise = p + prices[2 * site], q + prices[2 * site + 1], rise + proximal[site]
    at, share = _WORK * channel, 1 / (stop - first)
    work[at + _PRICE_P] = p * share + tilts[TILT * channel]
    work[at + _PRICE_Q] = q * share + tilts[TILT * channel + 1]
    work[at + _PROXIMAL] = rise * share * share
    return tilts[TILT * channel + 2]


@kernel
def _minimise(
    layout: Layout,
    all_data: Floats,
    all_costs: Floats,
    all_tilts: Floats,
    all_prices: Floats,
    all_proximal: Floats,
    sweeps: int,
    exact: bool,
    scratch: Floats,
    out: Floats,
    all_power: Floats,
) -> None:
    """The prices follow the set-points only if there are `sweeps`."""
    work = lanes(scratch, 0)
    for block in range(len(out)):
        data, costs = lanes(all_data, block), lanes(all_costs, block)
        proximal, prices = lanes(all_proximal, block), lanes(all_prices, block)
        least, power = lanes(out, block), lanes(all_power, block)
        for turn in range(max(sweeps, 1) * out.shape[1]):
            group = turn % out.shape[1]
            channels = range(layout.first_channel[group], layout.first_channel[group + 1])
            fixed = splat(0.0)
            for channel in channels:
                fixed += _gather(layout, channel, prices, lanes(all_tilts, block), proximal, work)
            if exact:
                least[group] = fixed + _least_cost(layout, group, data, costs, work, exact)
                continue
            is_alone = len(channels) == 1 and layout.q_per_p[channels.start] < 0
            if is_alone:
                cost = _convex_cost(costs, group)
                net_price, p, q = _alone(layout.q_per_p, channels.start, data, work, cost)
            else:
                net_price = _net_price(layout, group, data, costs, work, exact)
            at = COST * group
            least[group] = fixed + (costs[at + BELOW] - net_price) * costs[at + KNEE]
            for channel in channels:
                if not is_alone:
                    p, q = _setpoint(layout.q_per_p, channel, data, work, net_price, exact)
                at, own = CHANNEL * channel, _WORK * channel
                dp, dq = p - data[at + P], q - data[at + Q]
                data[at + P], data[at + Q] = p, q
                least[group] += (work[own + _PRICE_P] + net_price) * p + work[own + _PRICE_Q] * q
                least[group] += work[own + _PROXIMAL] * (dp * dp + dq * dq) / 2
                first, stop = layout.first_terminal[channel], layout.first_terminal[channel + 1]
                for terminal in range(first, stop):
                    site, share = layout.sites[terminal], 1 / (stop - first)
                    power[2 * site] += share * p
                    power[2 * site + 1] += share * q
                    if sweeps:
                        prices[2 * site] += share * proximal[site] * dp
                        prices[2 * site + 1] += share * proximal[site] * dq
