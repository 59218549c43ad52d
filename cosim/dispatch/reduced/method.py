"""The method as the controller sees it: warm starts, realisable batteries, and the plan."""

import numpy as np

from cosim.arrays import Floats
from cosim.dispatch import cycling
from cosim.dispatch.evaluate import Evaluator
from cosim.dispatch.problem import LIMIT_TOLERANCE_PU, Horizon, Plan, Problem, SolverFailure
from cosim.dispatch.reduced.fleet import FleetModel
from cosim.dispatch.reduced.interior import InteriorPoint
from cosim.dispatch.reduced.network import NetworkModel
from cosim.dispatch.reduced.program import Point
from cosim.dispatch.reduced.rounds import Rounds
from cosim.dispatch.reduced.subproblem import Instance, Iterate
from cosim.network.powerflow import NotConverged


class Reduced:
    """Solves the time-coupled AC problem over the set-points alone."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._evaluator = Evaluator(problem)
        self._last: tuple[Horizon, Iterate] | None = None
        if problem.fleet.devices:
            self._fleet = FleetModel(problem, self._evaluator.site_of)
            self._network = NetworkModel(self._evaluator, self._fleet.site_kw)
            self._solver = InteriorPoint(self._fleet.layout, len(problem.hours))

    def plan(self, horizon: Horizon) -> Plan:
        try:
            if not self._problem.fleet.devices:
                nothing = np.zeros((len(self._problem.hours), 0))
                return self._evaluator.plan(horizon, nothing, nothing)
            return self._plan(horizon)
        except NotConverged as error:
            self._last = None
            raise SolverFailure(str(error)) from error

    def _plan(self, horizon: Horizon) -> Plan:
        fleet, last = self._fleet, self._last
        instance = Instance(horizon, fleet, self._network, warm=last is not None)
        rounds = Rounds(instance, self._solver)

        def unrealisable(at: Iterate) -> bool:
            return fleet.needs_directions or bool(fleet.cheats(horizon, at.point.u).any())

        if last:  # one round from the last plan is enough to choose the batteries' directions
            at, converged = rounds.converge(self._shifted(instance, *last), unrealisable)
        else:
            at, converged = rounds.converge(self._uncontrolled(instance))
        figures = cycling.theorem_report(horizon, self._energy_prices(instance, at))
        if again := unrealisable(at):
            instance.room = fleet.room(horizon, fleet.setpoints(at.point.u)[0])
            at, converged = rounds.converge(at)
        self._last = horizon, at
        peak = instance.peak
        return self._evaluator.plan(
            horizon,
            *self._within_ratings(horizon, at),
            start=at.sample.voltages,
            converged=converged,
            limit_prices=at.limit_prices / instance.scale,
            energy_prices=self._energy_prices(instance, at),
            peak_shares=at.peak_prices / (instance.scale * peak.weight[0]) if peak else None,
            tracking_prices=at.tracking_prices,
            figures={**figures, "cycling_resolved": float(again), **rounds.counts},
        )

    def _uncontrolled(self, instance: Instance) -> Iterate:
        horizon, fleet, steps = instance.horizon, self._fleet, len(instance.gain)
        idle = self._problem.fleet.idle_kw(horizon.conditions.solar, horizon.in_service)
        u = fleet.variables(horizon, idle, 0 * idle)
        try:
            sample = self._network.sample(horizon, u[:, fleet.layout.dense_part], None)
        except NotConverged:  # the sun may give more than the feeder can carry
            u = fleet.variables(horizon, 0 * idle, 0 * idle)
            sample = self._network.sample(horizon, u[:, fleet.layout.dense_part], None)
        point = Point(u, 0.0, 0 * instance.room, np.zeros((steps, 0)), 0 * instance.inflow)
        return Iterate(point, sample, 0 * sample.sizes, np.zeros(steps), np.zeros(steps))

    def _shifted(self, instance: Instance, before: Horizon, last: Iterate) -> Iterate:
        """The last plan and its multipliers, moved to this horizon's steps."""
        horizon, fleet, hours = instance.horizon, self._fleet, self._problem.hours
        middles = horizon.start_hours - before.start_hours + np.cumsum(hours) - hours / 2
        rows = np.minimum(np.searchsorted(np.cumsum(hours), middles), len(hours) - 1)
        p_kw, q_kvar = fleet.setpoints(last.point.u[rows])
        # A PV that gave all it could goes on doing so; a curtailed one keeps its power.
        was, limits = before.envelope.p_max_kw[rows], horizon.envelope
        p_kw += (p_kw > 0.99 * was - 1e-3) * (limits.p_max_kw - was)
        p_kw = np.clip(p_kw, limits.p_min_kw, limits.p_max_kw)
        u = fleet.variables(horizon, p_kw, limits.clip_reactive(p_kw, q_kvar))
        row_duals, links = last.point.row_duals[rows], last.point.link_duals[rows]
        row_duals[:, row_duals.shape[1] - 2 * links.shape[1] :] = _state_duals(instance, u, links)
        try:
            z = u[:, fleet.layout.dense_part]
            sample = self._network.sample(horizon, z, last.sample.voltages[rows])
        except NotConverged:
            return self._uncontrolled(instance)
        return Iterate(
            Point(u, 0.0, row_duals, last.point.soft_duals[rows], links),
            sample,
            last.limit_prices[rows],
            last.peak_prices[rows],
            last.damping[rows]
            / 2
            * (instance.violation(last.sample) > LIMIT_TOLERANCE_PU)[rows].any(axis=1),
            {quantity: prices[rows] for quantity, prices in last.tracking_prices.items()},
        )

    def _energy_prices(self, instance: Instance, at: Iterate) -> Floats:
        duals = at.point.link_duals[:, : len(self._problem.fleet.batteries)]
        return duals / (instance.scale * self._fleet.unit_kwh)

    def _within_ratings(self, horizon: Horizon, at: Iterate) -> tuple[Floats, Floats]:
        """The set-points without the margin that the cone program leaves round each limit."""
        problem, (p_kw, q_kvar) = self._problem, self._fleet.setpoints(at.point.u)
        return problem.fleet.clip_plan(p_kw, q_kvar, horizon.envelope, horizon.soc, problem.hours)


def _state_duals(instance: Instance, u: Floats, links: Floats) -> Floats:
    """The multipliers of the states' upper and lower limits that go with these link prices."""
    part = instance.fleet.layout.state_part
    left = instance.cost[:, part] + instance.state_curvature * u[:, part] + links
    left[:-1] -= instance.decay[1:] * links[1:]
    return np.hstack([np.maximum(-left, 0), np.maximum(left, 0)])
