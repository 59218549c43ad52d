"""Where the rounds begin: from the uncontrolled fleet, or from the last plan."""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU, Horizon
from cosim.dispatch.reduced.instance import Instance, Iterate
from cosim.dispatch.reduced.program import Point
from cosim.matrices import beside
from cosim.network.powerflow import NotConverged

MOST_CARRIED_DAMPING = 100.0  # into a solve whose constraints are not the same


class Last(NamedTuple):
    horizon: Horizon
    at: Iterate
    setpoints: tuple[Floats, Floats]
    infeasible: Bools  # per step


def start(instance: Instance, last: Last | None) -> tuple[Iterate, Bools]:
    """The first iterate, and the steps whose limits the last plan could not meet."""
    if last is None:
        return _uncontrolled(instance), np.zeros(len(instance.cost), bool)
    rows = instance.horizon.rows_of(last.horizon)
    return _shifted(instance, last, rows), last.infeasible[rows]


def _uncontrolled(instance: Instance) -> Iterate:
    idle = instance.horizon.envelope.idle_kw
    u = instance.of_setpoints(idle, 0 * idle)
    try:
        flow = instance.flow(u, None)
    except NotConverged:  # the devices may ask for more than the feeder can carry
        u = instance.of_setpoints(0 * idle, 0 * idle)
        flow = instance.flow(u, None)
    steps, sharing = len(u), len(instance.horizon.problem.variables.sharing)
    point = Point(u, 0 * instance.rhs, np.zeros((steps, 0)), 0 * instance.inflow)
    return Iterate(point, flow, 0 * flow.sizes, np.zeros(steps), np.zeros((steps, 2 * sharing)))


def _shifted(instance: Instance, last: Last, rows: Ints) -> Iterate:
    """The last plan and its multipliers, with each step taken from these `rows` of it."""
    horizon, at, limits = instance.horizon, last.at, instance.horizon.envelope
    p_kw, q_kvar = (each[rows] for each in last.setpoints)
    # A terminal that gave all it could goes on doing so; a curtailed one keeps its power.
    was = last.horizon.envelope.p_max_kw[rows]
    p_kw += (p_kw > 0.99 * was - 1e-3) * (limits.p_max_kw - was)
    p_kw = np.minimum(np.maximum(p_kw, limits.p_min_kw), limits.p_max_kw)
    u = instance.of_setpoints(p_kw, limits.clip_reactive(p_kw, q_kvar))
    # Multipliers are per step, and steps that end on the clock change their length.
    stretch = (horizon.hours / last.horizon.hours[rows])[:, None]
    row_duals, links = stretch * at.point.row_duals[rows], at.point.link_duals[rows]
    state_duals = _state_duals(instance, u, links)
    row_duals[:, row_duals.shape[1] - state_duals.shape[1] :] = state_duals
    try:
        flow = instance.flow(u, at.flow.voltages[rows])
    except NotConverged:
        return _uncontrolled(instance)
    violated = (at.flow.excess > LIMIT_TOLERANCE_PU)[rows].any(axis=1)
    limit_prices = stretch * at.limit_prices[rows]
    limit_prices[:, instance.limit_rows.stop :] = 0
    return Iterate(
        Point(u, row_duals, stretch * at.point.soft_duals[rows], links),
        flow,
        limit_prices,
        np.minimum(at.damping[rows] / 2, MOST_CARRIED_DAMPING) * violated,
        stretch * at.sharing_prices[rows],
        {index: stretch * slope[rows] for index, slope in at.slopes.items()},
    )


def _state_duals(instance: Instance, u: Floats, links: Floats) -> Floats:
    """The multipliers of the states' upper and lower limits that go with these link prices."""
    part = instance.layout.state_part
    left = instance.cost[:, part] + instance.state_curvature * u[:, part] + links
    left[:-1] -= instance.decay[1:] * links[1:]
    left = left[:, : left.shape[1] - len(instance.layout.constant)]
    return np.maximum(beside(-left, left), 0.0)
