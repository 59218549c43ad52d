"""Reduced-space SQP as the controller sees it: warm starts, realisable stores, and the plan."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.dispatch.model import cycling
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU, Horizon, Plan, Prices, SolverFailure
from cosim.dispatch.reduced import limit_rows, sensitivity
from cosim.dispatch.reduced.clusters import cut
from cosim.dispatch.reduced.coordinates import Coordinates
from cosim.dispatch.reduced.instance import Instance, Iterate
from cosim.dispatch.reduced.interior import InteriorPoint
from cosim.dispatch.reduced.penalties import LEAST_SWING_PU, NEARLY_MET_PU, Penalties
from cosim.dispatch.reduced.program import Point
from cosim.dispatch.reduced.response import Response
from cosim.dispatch.reduced.sqp import Sqp, repriced
from cosim.matrices import apply, beside, pick
from cosim.network.powerflow import NotConverged

# Other directions are tried where the first cost more than this share of the relaxed objective.
_DEAR_DIRECTIONS = 2e-3
_MOST_CARRIED_DAMPING = 100.0  # into a solve whose constraints are not the same
_MOST_REPLAYS = 4  # solves that follow from the plant's finding another solution


class _Last(NamedTuple):
    horizon: Horizon
    at: Iterate
    setpoints: tuple[Floats, Floats]
    infeasible: Bools  # per step


class Reduced:
    """Solves the time-coupled AC problem over the set-points alone."""

    def __init__(self, first: Horizon) -> None:
        problem = first.problem
        self._last: _Last | None = None
        if problem.fleet.devices:
            clusters = cut(problem.network)
            self._coordinates = Coordinates(problem, clusters, first.terms)
            self._response = Response(problem, clusters, self._coordinates, first.terms)
            self._solver = InteriorPoint(self._coordinates.layout, len(first.hours))
            problem.network.flow.prepare_derivatives()
            limit_rows.load_kernels()
            sensitivity.load_kernels()
            apply(pick(np.zeros(1, np.int64), 1), np.zeros((1, 1)))

    def plan(self, horizon: Horizon) -> Plan:
        try:
            if not horizon.problem.fleet.devices:
                nothing = np.zeros((len(horizon.hours), 0))
                return horizon.evaluate(nothing, nothing)
            return self._plan(horizon)
        except NotConverged as error:
            self._last = None
            raise SolverFailure(str(error)) from error

    def _plan(self, horizon: Horizon) -> Plan:
        last, variables = self._last, horizon.problem.variables
        instance = Instance(horizon, self._coordinates, self._response)
        if last:
            rows = horizon.rows_of(last.horizon)
            at, infeasible = _shifted(instance, last, rows), last.infeasible[rows]
        else:
            at, infeasible = _uncontrolled(instance), horizon.hours < 0
        instance.refresh(at.flow)
        penalties = Penalties(instance, at.flow, infeasible)
        sqp = Sqp(instance, penalties, self._solver, warm=last is not None)

        def unrealisable(at: Iterate) -> bool:
            x = instance.model_variables(at.point.u)
            return len(variables.sectors) > 0 or not cycling.realisable(horizon, x)

        # One round from the last plan is enough to choose the stores' directions.
        at, converged = sqp.converge(at, unrealisable) if last else sqp.converge(at)
        if not (again := unrealisable(at)):
            first, (at, converged) = at, _conceding(sqp, penalties, at, converged)
            again = at is not first and unrealisable(at)
        figures = cycling.theorem_report(horizon, instance.energy_prices(at))
        relaxed = None
        if again:
            given = instance.setpoints(at.point.u)
            relaxed = horizon.evaluate(*given, at.flow.voltages, prices=_prices(instance, at))
            at, converged = _with_directions(instance, sqp, penalties, at)
            at, converged = _conceding(sqp, penalties, at, converged)
        at, converged = _as_the_plant_finds_it(instance, sqp, at, converged)

        setpoints = instance.setpoints(at.point.u)
        violated = at.flow.excess > LIMIT_TOLERANCE_PU
        self._last = _Last(horizon, at, setpoints, (penalties.conceded & violated).any(axis=1))
        return horizon.evaluate(
            *horizon.envelope.clip(*setpoints),  # without the margin round each of their limits
            start=at.flow.voltages,
            converged=converged,
            prices=_prices(instance, at),
            relaxed=relaxed,
            figures={**figures, "cycling_resolved": float(again), **sqp.counts},
            note=_released_note(horizon, penalties.released & violated),
        )


def _conceding(
    sqp: Sqp, penalties: Penalties, at: Iterate, converged: bool
) -> tuple[Iterate, bool]:
    """A step that is broken at full prices cannot be met. Solve again, in proportion to that."""
    with suppress(SolverFailure):
        if penalties.reinstate(at.flow):
            at, converged = sqp.converge(at)
        if not (broken := at.flow.excess > LIMIT_TOLERANCE_PU).any():
            return at, converged
        # A step that misses by very little costs nothing out of proportion.
        broken &= (penalties.violation(at.flow) > NEARLY_MET_PU).any(axis=1, keepdims=True)
        if (steps := penalties.concede(broken)).any():
            return sqp.converge(repriced(at, steps))
    return at, converged


def _with_directions(
    instance: Instance, sqp: Sqp, penalties: Penalties, relaxed: Iterate
) -> tuple[Iterate, bool]:
    """The best plan in which no store charges and discharges at once."""
    horizon, setpoints = instance.horizon, instance.setpoints(relaxed.point.u)
    own = instance.rhs = instance.right_hand_side(cycling.directions(horizon, setpoints[0]))
    relaxed = replace(relaxed, damping=np.minimum(relaxed.damping, _MOST_CARRIED_DAMPING))
    at, converged = sqp.converge(relaxed)
    loss = sqp.merit(at)[1] - sqp.merit(relaxed)[1]
    is_dear = loss > _DEAR_DIRECTIONS * abs(instance.network_cost(relaxed.flow))
    if not (is_dear and len(horizon.problem.variables.sectors)) or horizon.is_late:
        return at, converged
    other = cycling.alternating_directions(horizon, *setpoints)
    instance.rhs = instance.right_hand_side(other)
    if cycling.is_reachable(horizon, other) and (instance.rhs != own).any():
        with suppress(SolverFailure):
            second = sqp.converge(relaxed)
            if sqp.merit(second[0]) < sqp.merit(at):
                return second
    instance.rhs = own
    return at, converged


def _as_the_plant_finds_it(
    instance: Instance, sqp: Sqp, at: Iterate, converged: bool
) -> tuple[Iterate, bool]:
    """Move the plan away from jumps at which the plant would find another power flow."""
    horizon, jumps = instance.horizon, instance.response.jumps
    for attempt in range(1, _MOST_REPLAYS + 1) if horizon.played and len(jumps) else ():
        assert horizon.played
        setpoints = horizon.envelope.clip(*instance.setpoints(at.point.u))
        found = jumps.sizes(horizon.played(instance.network, *setpoints, at.flow.voltages))
        every = np.ones(len(found), bool)
        if horizon.is_late or not instance.keep_off_jumps(at.flow, found, every, attempt).any():
            break
        with suppress(SolverFailure):
            at, converged = sqp.converge(
                replace(at, damping=np.minimum(at.damping, _MOST_CARRIED_DAMPING))
            )
    return at, converged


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


def _shifted(instance: Instance, last: _Last, rows: Ints) -> Iterate:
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
        np.minimum(at.damping[rows] / 2, _MOST_CARRIED_DAMPING) * violated,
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


def _prices(instance: Instance, at: Iterate) -> Prices:
    horizon, coordinates = instance.horizon, instance.coordinates
    variables, slopes = horizon.problem.variables, dict(at.slopes)
    totals = at.point.u[:, coordinates.total_states] * coordinates.total_kva
    for index, total in zip(coordinates.totals, totals.T, strict=True):
        slopes[index] = horizon.terms[index].slope(total[:, None])
    sharing = at.sharing_prices[:, ::2] - at.sharing_prices[:, 1::2]
    return Prices(
        limits=at.limit_prices[:, instance.limit_rows] / instance.scale,
        energy=instance.energy_prices(at),
        slopes=slopes,
        sharing=sharing / (instance.scale * variables.fleet.values("kva")[variables.sharing]),
    )


def _released_note(horizon: Horizon, released: Bools) -> str:
    if not released.any():
        return ""
    rows = np.flatnonzero(released.any(axis=0))
    names = horizon.problem.limits.names[rows[0]] + (
        f" and {len(rows) - 1:,} more" * (len(rows) > 1)
    )
    return (
        f"not fought: {names}, which the feeder breaks by itself and the devices can move by less"
        f" than {LEAST_SWING_PU:g} p.u."
    )
