"""Linear under-estimators of the objective's terms and of the limits, touching at the plan."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.dispatch.model.costs import PowerCosts, need_total, power_costs
from cosim.dispatch.model.problem import Horizon, Plan
from cosim.dispatch.model.terms import HEAD, LOSSES, Term
from cosim.network.feeder import BASE_KVA
from cosim.network.phasors import squares

NETWORK_QUANTITIES = (*LOSSES, *HEAD)
_LEAST_SHARE = 1e-9  # of a peak's largest multiplier; a smaller one is the solver's rounding


@dataclass(frozen=True, eq=False)
class Tangents:
    """On the feasible set, the objective is at least

    constant + `devices` + the sum over steps of (planned + the change from the plan in the
    network's priced quantities).

    Where a step is `scalable`, that still holds with its part times any share from 0 to 1, plus
    share * (1 - share) * `conjugate`.
    """

    constant: float
    planned: Floats  # per step
    conjugate: Floats  # per step: slope^2 / (4 weight), summed over the squares
    scalable: Bools  # per step
    network: Floats  # (steps, 4) per p.u. of each of NETWORK_QUANTITIES
    rows: Floats  # (steps, rows of `Limits.squared_rows`) per squared magnitude
    pressures: Floats  # (steps, limited voltages) the part of `rows` that their limits give
    gradient: Complexes  # (steps, nodes) of the network's part, as `Network` defines it
    devices: PowerCosts
    slopes: Mapping[int, Floats]  # of each term that a tangent replaces


def tangents(horizon: Horizon, plan: Plan) -> Tangents:
    """Valid for any prices in the plan, because every term is convex in its quantity."""
    steps, limits, network = len(plan.p_kw), horizon.problem.limits, horizon.problem.network
    devices, slopes = power_costs(horizon), {}
    constant, priced = devices.constant, np.zeros((steps, len(NETWORK_QUANTITIES)))
    rows = np.zeros((steps, limits.matrix.shape[0] + limits.positive_sequence.shape[0]))
    planned, conjugate, scalable = np.zeros(steps), np.zeros(steps), np.ones(steps, bool)
    for index, term in enumerate(horizon.terms):
        if not (term.on_network or need_total(term)):
            continue
        x = horizon.quantity(term, plan.p_kw, plan.voltages)
        value, slope = _tangent(term, x, plan.prices.slopes.get(index))
        slopes[index] = slope
        if not term.on_network:
            constant += float(value.sum() - (slope * x).sum())
            devices.net[:, term.members] += slope
            continue
        if term.quantity in NETWORK_QUANTITIES:
            priced[:, NETWORK_QUANTITIES.index(term.quantity)] += slope[:, 0]
        else:
            rows[:, limits.voltages] += slope
        planned += value
        if term.shape == "quadratic":
            conjugate += (slope**2 / (4 * term.weight + 1e-300)).sum(axis=1)
        if (least := least_value(term)) == -np.inf:
            scalable &= ~slope.any(axis=1)
        else:
            constant += least
    pressures = -rows[:, limits.voltages]
    if plan.prices.limits is not None:
        planned += _price_limits(horizon, plan, plan.prices.limits, priced, rows)
    pressures += rows[:, limits.voltages]
    if plan.prices.sharing is not None:
        constant += _price_sharing(horizon, plan.prices.sharing, devices.net)

    own = [
        (name, priced[:, [k]]) for k, name in enumerate(NETWORK_QUANTITIES) if priced[:, k].any()
    ]
    gradient = network.voltage_gradient(own, None, plan.voltages)
    if rows.any():
        gradient = gradient + network.squares_gradient(rows, plan.voltages)
    on_network = BASE_KVA * priced, rows, pressures, gradient
    return Tangents(constant, planned, conjugate, scalable, *on_network, devices, slopes)


def least_value(term: Term) -> float:
    """What a term cannot go below, whatever the network does; -inf if its form does not say."""
    if term.shape == "peak":
        return float(term.weight.max()) * term.floor
    is_size = term.quantity in (*LOSSES, "throughput_kw") and not term.target.any()
    is_signed = term.shape == "linear" and not (is_size and term.weight.min(initial=0) >= 0)
    return -np.inf if is_signed and term.weight.any() else 0.0


def _price_limits(
    horizon: Horizon, plan: Plan, given: Floats, priced: Floats, rows: Floats
) -> Floats:
    """Add the limits' multipliers to `priced` and `rows`, and return their part of `planned`."""
    limits, network = horizon.problem.limits, horizon.problem.network
    lower, upper = horizon.ranges
    at_head = np.maximum(given[:, limits.head], 0) * np.isfinite(horizon.upper[limits.head])
    planned = np.zeros(len(given))
    if at_head.any():
        sizes = limits.head_sizes(network.head_kva(plan.voltages).real)
        priced[:, NETWORK_QUANTITIES.index("head_p_kw")] += at_head @ limits.head_slope
        planned += (at_head * np.where(at_head > 0, sizes - upper[:, limits.head], 0)).sum(1)

    used = np.flatnonzero(given[:, : limits.head.start].any(axis=0))
    if not len(used):
        return planned
    given, sizes = given[:, used], np.sqrt(squares(limits.squared_rows, plan.voltages))
    size, limit = sizes[:, used], np.where(given > 0, upper[:, used], lower[:, used])
    usable = np.isfinite(limit) & (limit > 0) & (size > 0)
    limit = np.where(usable, limit, 0)
    per_square = np.where(usable, given, 0) / (2 * np.where(usable, size, 1))
    if (ratio := used >= limits.unbalance.start).any():
        buses = used[ratio] - limits.unbalance.start
        positive = sizes[:, limits.head.start + buses]
        per_square[:, ratio] /= positive
        rows[:, limits.head.start + buses] -= per_square[:, ratio] * limit[:, ratio] ** 2
        limit[:, ratio] *= positive
    rows[:, used] += per_square
    return planned + (per_square * (size**2 - limit**2)).sum(axis=1)


def _price_sharing(horizon: Horizon, prices: Floats, net: Floats) -> float:
    """Add fair curtailment's multipliers to `net`, and return their least over the share lost."""
    variables = horizon.problem.variables
    low, high = variables.fair_range(horizon.envelope)
    net[:, variables.sharing] += prices
    shared = np.minimum((prices * high).sum(axis=1), 0).sum()
    return float(shared - (prices * np.where(prices > 0, high, low)).sum())


def _tangent(term: Term, x: Floats, wanted: Floats | None) -> tuple[Floats, Floats]:
    """Each step's value at x, and the slope, of an affine function that is nowhere above the term.

    A peak's values leave out its `least_value`, where it has one.
    The slope is as near to `wanted` as may be: a multiplier is steadier than the slope at x.
    """
    if wanted is None or term.shape == "linear":
        wanted = term.slope(x)
    if term.shape == "linear":
        return term.by_step(x), wanted
    if term.shape == "quadratic":
        touch = term.target + np.divide(wanted, 2 * term.weight, out=0 * x, where=term.weight > 0)
        slope = term.slope(touch)
        return term.by_step(touch) + (slope * (x - touch)).sum(axis=1), slope
    slope = np.clip(wanted, 0, term.weight)
    if term.shape == "excess":
        return (slope * (x - term.target)).sum(axis=1), slope
    # A maximum is at least any weighted mean; the floor takes the share that is left.
    shares = np.divide(slope, term.weight, out=0 * x, where=term.weight > 0)
    shares *= shares > _LEAST_SHARE * shares.max()
    if term.floor == -np.inf and not shares.any():
        shares = 1.0 * (term.slope(x) > 0)
    if shares.sum() > 1 or term.floor == -np.inf:
        shares /= shares.sum()
    floor = least_value(term) if term.floor > -np.inf else 0
    return (shares * (term.weight * x - floor)).sum(axis=1), shares * term.weight
