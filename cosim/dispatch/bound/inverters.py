"""The devices' part of the Lagrangian: the least that any set-points can cost at given prices.

Prices on stored energy free the steps from each other, and a price on each group's net real
power frees its terminals. What is left is a linear function over a circle, cut by a real-power
range and a power factor, whose least value has a closed form. Units are kW and kvar.
"""

from typing import NamedTuple

import numpy as np

from cosim import simd
from cosim.arrays import Complexes, Floats, Ints
from cosim.dispatch.model.costs import PowerCosts
from cosim.dispatch.model.problem import Horizon, Plan, Problem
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

_SWEEPS = 2
_BISECTIONS = 30
_KVA, _P_MIN, _P_MAX, _P, _Q, _UNIT = range(6)  # a unit's places in `Offer.units`
_PRICE_P, _PRICE_Q, _STIFFNESS, _WORK = range(4)  # and in the work array


class Channels(NamedTuple):
    """A channel has one set-point. A group is a device's channels, or one leg of a store."""

    first_unit: Ints  # per group, and one past the end
    first_terminal: Ints  # per channel, and one past the end
    sites: Ints  # per terminal
    q_per_p: Floats  # per channel; negative with no power factor limit


class Offer(NamedTuple):
    """One horizon's device data. Rows are steps."""

    units: Floats  # (steps, units * 5) kva, p_min, p_max and the plan's p and q
    costs: Floats  # (steps, devices * 3) a knee in net kW, and the cost's slopes on either side
    constant: float


def channels(problem: Problem) -> Channels:
    fleet, variables = problem.fleet, problem.variables
    first = np.flatnonzero(np.diff(variables.channel_of, prepend=-1))
    apart = fleet.having("losses_per_terminal")[variables.owner]
    leading = np.flatnonzero((np.diff(variables.owner, prepend=-1) > 0) | apart)
    return Channels(
        np.r_[leading, len(first)].astype(np.int64),
        np.r_[first, len(fleet.terminals)].astype(np.int64),
        problem.network.site_of.astype(np.int64),
        np.where(np.isfinite(fleet.q_per_p), fleet.q_per_p, -1)[first],
    )


def offer(units: Channels, horizon: Horizon, plan: Plan, own: PowerCosts) -> Offer:
    fleet, envelope, steps = horizon.problem.fleet, horizon.envelope, len(plan.p_kw)
    worth = 0 * own.energy if plan.prices.energy is None else plan.prices.energy
    per_kw = worth * horizon.hours[:, None]
    charging = per_kw * fleet.store_values("charge_efficiency") - own.throughput
    discharging = per_kw / fleet.store_values("discharge_efficiency") + own.throughput
    discharging = np.where(fleet.having("gives")[fleet.stores], discharging, charging)
    # Where energy is a burden the cost is concave, and its chord over -kw..kw lies below it.
    excess = np.maximum(charging - discharging, 0) / 2
    constant = _stored_energy(horizon, worth, own)
    constant -= float((excess * envelope.power.max_kw[:, fleet.stores]).sum())

    costs = np.stack([envelope.power.available_kw, own.net, np.full_like(own.net, np.inf)], axis=2)
    net = own.net[:, fleet.stores]
    costs[:, fleet.stores] = np.stack(
        [0 * net, net + charging - excess, net + discharging + excess], axis=2
    )
    costs = costs[:, horizon.problem.variables.owner[units.first_unit[:-1]]]
    columns = (envelope.kva, envelope.p_min_kw, envelope.p_max_kw, plan.p_kw, plan.q_kvar)
    summed = np.stack(columns, axis=2)
    if len(units.q_per_p) < len(units.sites):
        summed = np.add.reduceat(summed, units.first_terminal[:-1], axis=1)
    return Offer(summed.reshape(steps, -1), costs.reshape(steps, -1), constant)


def _stored_energy(horizon: Horizon, worth: Floats, own: PowerCosts) -> float:
    """The least of the energy terms plus sum(worth * (energy - what the step before left))."""
    envelope = horizon.envelope
    slope = own.energy + worth
    slope[:-1] -= (worth * envelope.energy.retention)[1:]
    free = np.divide(
        -slope, own.curvature, out=np.copysign(np.inf, -slope), where=own.curvature > 0
    )
    energy = np.clip(free, envelope.least_kwh, envelope.energy.ceiling_kwh)
    least = energy * (slope + own.curvature * energy / 2) - worth * envelope.energy.inflow_kwh
    return float(least.sum())


def settle(
    units: Channels, devices: Offer, prices: Complexes, stiffness: Floats
) -> tuple[Complexes, Floats]:
    """Better prices per site, and per step the devices' least cost at those prices.

    A price that misses a kink of that cost loses in proportion to the miss; the network loses only
    its square for a changed price. So each site's price first follows the devices' best answer to
    it, rising by `stiffness` per kW. Any outcome gives a valid bound.
    """
    packed, least = simd.pack(prices), simd.empty(-(-len(prices) // simd.WIDTH), 1)
    work = simd.empty(1, _WORK * len(units.q_per_p))
    data, costs = simd.pack(devices.units), simd.pack(devices.costs)
    _settle(units, data, costs, simd.pack(stiffness), packed, work, least)
    return simd.unpack(packed, len(prices)).view(complex), least.ravel()[: len(prices)]


@routine
def _in_range(data: Lanes, at: int, ratio: float, p: Vector) -> tuple[Vector, Vector]:
    """The nearest real power that the unit can give, and the most reactive power beside it."""
    p = minimum(maximum(p, data[at + _P_MIN]), data[at + _P_MAX])
    room = sqrt(maximum(data[at + _KVA] * data[at + _KVA] - p * p, 0.0))
    return p, room if ratio < 0 else minimum(room, ratio * absolute(p))


@routine
def _answer(
    units: Channels, unit: int, data: Lanes, work: Lanes, extra: Vector, exact: bool
) -> tuple[Vector, Vector]:
    """A unit's cheapest set-point, with `extra` on its real power's price. Unless `exact`, the
    prices rise as it moves from its present set-point."""
    at, ratio = _UNIT * unit, units.q_per_p[unit]
    kva = data[at + _KVA]
    a, b = -(work[_WORK * unit + _PRICE_P] + extra), -work[_WORK * unit + _PRICE_Q]
    if not exact:
        give = 1 / work[_WORK * unit + _STIFFNESS]
        p, q = data[at + _P] + give * a, data[at + _Q] + give * b
        height = absolute(q)
        if ratio >= 0:
            side = if_greater(0.0, maximum(p, data[at + _P_MIN]), -1.0, 1.0)
            along = maximum(side * p + ratio * height, 0.0) / (1 + ratio * ratio)
            edge = ratio * side * p
            p, height = if_greater(height, edge, side * along, p), minimum(height, ratio * along)
        p, room = _in_range(data, at, ratio, p * minimum(kva / sqrt(p * p + height * height), 1.0))
        return p, minimum(maximum(q, -room), room)
    p = kva * a / sqrt(a * a + b * b + 1e-300)
    if ratio < 0:
        p, room = _in_range(data, at, ratio, p)
    else:  # the best of the two sectors, giving and taking
        corner, gain = kva / np.sqrt(1 + ratio * ratio), ratio * absolute(b)
        down = _in_range(data, at, ratio, if_greater(gain, a, minimum(p, -corner), 0.0))
        up = _in_range(data, at, ratio, if_greater(gain, -a, maximum(p, corner), 0.0))
        better = a * (up[0] - down[0]) + absolute(b) * (up[1] - down[1])
        p, room = if_greater(better, 0.0, up[0], down[0]), if_greater(better, 0.0, up[1], down[1])
    return p, if_greater(b, 0.0, room, -room)


@routine
def _net(
    units: Channels, device: int, data: Lanes, work: Lanes, extra: Vector, exact: bool
) -> Vector:
    net = splat(0.0)
    for unit in range(units.first_unit[device], units.first_unit[device + 1]):
        net += _answer(units, unit, data, work, extra, exact)[0]
    return net


@routine
def _net_price(
    units: Channels, device: int, data: Lanes, costs: Lanes, work: Lanes, exact: bool
) -> Vector:
    """The slope of the device's cost at its best net power. Any between its two slopes is valid."""
    knee, low, high = costs[3 * device], costs[3 * device + 1], costs[3 * device + 2]
    widest = absolute(low)
    for unit in range(units.first_unit[device], units.first_unit[device + 1]):
        at, reach = _WORK * unit, 1 + abs(units.q_per_p[unit])
        widest += absolute(work[at + _PRICE_P]) + reach * absolute(work[at + _PRICE_Q])
        widest += reach * work[at + _STIFFNESS] * data[_UNIT * unit + _KVA]
    high = if_greater(np.inf, high, high, 1000 * widest if exact else widest)
    high = if_greater(_net(units, device, data, work, low, exact), knee, high, low)
    low = if_greater(knee, _net(units, device, data, work, high, exact), low, high)
    if largest(high - low) > 0:
        for _ in range(_BISECTIONS + 10 * exact):
            middle = (low + high) / 2
            net = _net(units, device, data, work, middle, exact)
            low, high = if_greater(net, knee, middle, low), if_greater(net, knee, high, middle)
    return low


@routine
def _gather(units: Channels, unit: int, prices: Lanes, stiffness: Lanes, work: Lanes) -> None:
    first, stop = units.first_terminal[unit], units.first_terminal[unit + 1]
    p, q, rise = splat(0.0), splat(0.0), splat(0.0)
    for terminal in range(first, stop):
        site = units.sites[terminal]
        p, q, rise = p + prices[2 * site], q + prices[2 * site + 1], rise + stiffness[site]
    at, share = _WORK * unit, 1 / (stop - first)
    work[at + _PRICE_P], work[at + _PRICE_Q] = p * share, q * share
    work[at + _STIFFNESS] = rise * share * share


@kernel
def _settle(
    units: Channels,
    all_data: Floats,
    all_costs: Floats,
    all_stiffness: Floats,
    all_prices: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    work = lanes(scratch, 0)
    for block in range(len(out)):
        data, costs = lanes(all_data, block), lanes(all_costs, block)
        stiffness, prices = lanes(all_stiffness, block), lanes(all_prices, block)
        least = splat(0.0)
        for sweep in range(_SWEEPS + 1):
            exact = sweep == _SWEEPS
            for device in range(len(units.first_unit) - 1):
                members = range(units.first_unit[device], units.first_unit[device + 1])
                for unit in members:
                    _gather(units, unit, prices, stiffness, work)
                extra = _net_price(units, device, data, costs, work, exact)
                if exact:
                    least -= extra * costs[3 * device]
                for unit in members:
                    p, q = _answer(units, unit, data, work, extra, exact)
                    if exact:
                        at = _WORK * unit
                        least += (work[at + _PRICE_P] + extra) * p + work[at + _PRICE_Q] * q
                        continue
                    at = _UNIT * unit
                    first, stop = units.first_terminal[unit], units.first_terminal[unit + 1]
                    for terminal in range(first, stop):
                        site = units.sites[terminal]
                        rise = stiffness[site] / (stop - first)
                        prices[2 * site] += rise * (p - data[at + _P])
                        prices[2 * site + 1] += rise * (q - data[at + _Q])
                    data[at + _P], data[at + _Q] = p, q
        lanes(out, block)[0] = least
