"""A horizon's devices as the bound sees them: inverters with a cost, and priced stored energy."""

import itertools

import numpy as np

from cosim import simd
from cosim.arrays import Floats, Ints
from cosim.dispatch.bound.inverters import ABOVE, BELOW, COST, TILT, Inverters, Layout
from cosim.dispatch.model.costs import PowerCosts
from cosim.dispatch.model.problem import Horizon, Plan, Problem
from cosim.dispatch.model.terms import Term

_MOST_ENUMERATED = 8  # stores whose directions are tried in every combination
_MOST_CONCAVE = 32  # among more stores than this, so few make no difference
# The changes of a total's slope that are tried, in units of the stores' largest jump in slope.
_SLOPE_CHANGES = np.r_[0, np.outer((-1, 1), np.r_[1 / 64, 1 / 32, np.arange(1, 19) / 16]).ravel()]


def layout_of(problem: Problem) -> Layout:
    fleet, variables = problem.fleet, problem.variables
    first = np.flatnonzero(np.diff(variables.channel_of, prepend=-1))
    apart = fleet.having("losses_per_terminal")[variables.owner]
    leading = np.flatnonzero((np.diff(variables.owner, prepend=-1) > 0) | apart)
    return Layout(
        np.r_[leading, len(first)].astype(np.int64),
        np.r_[first, len(fleet.terminals)].astype(np.int64),
        problem.network.site_of.astype(np.int64),
        np.where(np.isfinite(fleet.q_per_p), fleet.q_per_p, -1)[first],
    )


def largest_kva(horizon: Horizon) -> Floats:
    """(steps, terminals) the most apparent power that each can have."""
    envelope = horizon.envelope
    p_kw = np.maximum(envelope.p_max_kw, -envelope.p_min_kw)
    q_kvar = np.maximum(*(abs(envelope.clip_reactive(p_kw, way * envelope.kva)) for way in (1, -1)))
    # Below its most real power, a terminal may have more reactive power, but no more in all.
    return np.where(p_kw < envelope.kva, np.sqrt(p_kw**2 + q_kvar**2), envelope.kva)


def priced(
    layout: Layout, horizon: Horizon, plan: Plan, own: PowerCosts
) -> tuple[Inverters, float]:
    """The inverters at the plan's prices of stored energy, and the energies' least cost."""
    fleet, envelope, steps = horizon.problem.fleet, horizon.envelope, len(plan.p_kw)
    per_kwh = 0 * own.energy if plan.prices.energy is None else plan.prices.energy
    per_kw = per_kwh * horizon.hours[:, None]
    charging = per_kw * fleet.store_values("charge_efficiency") - own.throughput
    discharging = per_kw / fleet.store_values("discharge_efficiency") + own.throughput
    discharging = np.where(fleet.having("gives")[fleet.stores], discharging, charging)

    costs = np.stack([envelope.power.available_kw, own.net, np.full_like(own.net, np.inf)], axis=2)
    net = own.net[:, fleet.stores]
    costs[:, fleet.stores] = np.stack([0 * net, net + charging, net + discharging], axis=2)
    costs = costs[:, _owners(layout, horizon.problem)]
    columns = (envelope.kva, envelope.p_min_kw, envelope.p_max_kw, plan.p_kw, plan.q_kvar)
    summed = np.stack(columns, axis=2)
    if len(layout.q_per_p) < len(layout.sites):
        summed = np.add.reduceat(summed, layout.first_terminal[:-1], axis=1)
    channels, costs = (simd.pack(each.reshape(steps, -1)) for each in (summed, costs))
    level = simd.empty(len(channels), TILT * len(layout.q_per_p))
    return Inverters(layout, channels, costs, level), _stored_energy(horizon, per_kwh, own)


def _owners(layout: Layout, problem: Problem) -> Ints:
    return problem.variables.owner[layout.first_channel[:-1]]


def _stored_energy(horizon: Horizon, per_kwh: Floats, own: PowerCosts) -> float:
    """The least of the energy terms plus sum(per_kwh * (energy - what the step before left))."""
    envelope = horizon.envelope
    slope = own.energy + per_kwh
    slope[:-1] -= (per_kwh * envelope.energy.retention)[1:]
    free = np.divide(
        -slope, own.curvature, out=np.copysign(np.inf, -slope), where=own.curvature > 0
    )
    energy = np.clip(free, envelope.least_kwh, envelope.energy.ceiling_kwh)
    least = energy * (slope + own.curvature * energy / 2) - per_kwh * envelope.energy.inflow_kwh
    return float(least.sum())


def gain_by_directions(
    problem: Problem, inverters: Inverters, prices: Floats, term: Term, slope: Floats
) -> Floats:
    """Per step, how much higher the least cost is with the square of a total than with its tangent.

    Where stored energy is a burden, a store's cost is the lesser of two lines, and under a tangent
    it swings to full power either way. Each choice of lines gets its own best tangent instead.
    """
    steps = len(slope)
    costs = simd.unpack(inverters.costs, steps).reshape(steps, -1, COST)
    member = np.isin(_owners(inverters.layout, problem), term.members)
    jump = np.maximum(costs[..., BELOW] - costs[..., ABOVE], 0) * member
    jump *= term.weight > 0
    most = int((jump > 0).sum(axis=1).max(initial=0))
    if not 0 < most <= _MOST_CONCAVE:
        return np.zeros(steps)
    count = min(most, _MOST_ENUMERATED)
    chosen = np.zeros(jump.shape, bool)
    order = np.argsort(-jump, axis=1)[:, :count]
    np.put_along_axis(chosen, order, True, axis=1)
    chosen &= jump > 0

    changes = np.outer(_SLOPE_CHANGES, jump.max(axis=1))
    least = np.empty((2, len(changes), *jump.shape))
    for side, line in enumerate((BELOW, ABOVE)):
        straight = costs.copy()
        straight[chosen, BELOW] = straight[chosen, ABOVE] = costs[chosen, line]
        for index, change in enumerate(changes):
            moved = straight.copy()
            moved[..., BELOW:] += np.outer(change, member)[..., None]
            tilted = inverters._replace(costs=simd.pack(moved.reshape(steps, -1)))
            least[side, index] = simd.unpack(tilted.least_costs(prices), steps)
    weight = np.where(term.weight > 0, term.weight, 1)[:, 0]
    offset = term.target[:, 0] + (2 * slope[:, 0] + changes) / (4 * weight)
    base = least[0].sum(axis=2) - changes * offset
    switched = np.take_along_axis(least[1] - least[0], order[None], axis=2)
    choices = np.array(list(itertools.product((0.0, 1.0), repeat=count)))
    values = base[..., None] + switched @ choices.T  # (changes, steps, choices)
    return values.max(axis=0).min(axis=1) - values[0].min(axis=1)
