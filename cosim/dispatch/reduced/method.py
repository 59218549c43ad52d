"""The outer iteration: cone programs and exact power flows in turn, until the two agree."""

import time
from collections import Counter
from dataclasses import replace

import numpy as np

from cosim.arrays import Floats
from cosim.dispatch import cycling
from cosim.dispatch.evaluate import Evaluator
from cosim.dispatch.problem import LIMIT_TOLERANCE_PU, Horizon, Plan, Problem, SolverFailure
from cosim.dispatch.reduced.fleet import FleetModel
from cosim.dispatch.reduced.general import solve_with_clarabel
from cosim.dispatch.reduced.interior import InteriorPoint
from cosim.dispatch.reduced.network import NetworkModel
from cosim.dispatch.reduced.program import Point
from cosim.dispatch.reduced.subproblem import Instance, Iterate, Subproblem
from cosim.network.powerflow import NotConverged

# The model's error over the last step, against the objective, at which the iteration stops.
# A warm start can stop sooner: each of its steps is refined again in the minutes to come.
_COLD_TOLERANCE, _WARM_TOLERANCE = 1e-7, 2e-5
_COLD_ROUNDS, _WARM_ROUNDS = 40, 15
_FEASIBLE_PU = 0.3 * LIMIT_TOLERANCE_PU
_FINAL_MU = 1e-8


class Reduced:
    """Solves the time-coupled AC problem over the set-points alone."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._evaluator = Evaluator(problem)
        self._last: tuple[Horizon, Iterate] | None = None
        self._counts: Counter[str] = Counter()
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
        fleet, warm = self._fleet, self._last is not None
        instance = Instance(horizon, fleet, self._network)
        self._counts = Counter(rounds=0, cone_iterations=0, clarabel_solves=0)
        at, converged = self._converge(instance, self._start(instance), warm)
        self._last = horizon, at
        figures = cycling.theorem_report(horizon, self._energy_prices(instance, at))
        again = fleet.needs_directions or bool(fleet.cheats(horizon, at.point.u).any())
        if again:
            instance.room = fleet.room(horizon, fleet.setpoints(at.point.u)[0])
            at, converged = self._converge(instance, at, warm)
        peak = instance.peak
        return self._evaluator.plan(
            horizon,
            *self._within_ratings(horizon, at),
            start=at.sample.voltages,
            converged=converged,
            limit_prices=at.limit_prices / instance.scale,
            energy_prices=self._energy_prices(instance, at),
            peak_shares=at.peak_prices / (instance.scale * peak.weight[0]) if peak else None,
            figures={**figures, "cycling_resolved": float(again), **self._counts},
        )

    def _start(self, instance: Instance) -> Iterate:
        """The last plan, shifted to now; or no control."""
        horizon, layout, hours = instance.horizon, self._fleet.layout, self._problem.hours
        limits, steps = horizon.envelope, len(hours)
        idle = self._problem.fleet.idle_kw(horizon.conditions.solar, horizon.in_service)
        if self._last is None:
            u = self._fleet.variables(horizon, idle, 0 * idle)
            duals = np.zeros_like(instance.room), np.zeros((steps, 0)), 0 * instance.inflow
            point, voltages = Point(u, 0.0, *duals), None
            prices, peak = np.zeros((steps, len(horizon.upper))), np.zeros(steps)
        else:
            before, last = self._last
            middles = horizon.start_hours - before.start_hours + np.cumsum(hours) - hours / 2
            rows = np.minimum(np.searchsorted(np.cumsum(hours), middles), steps - 1)
            p_kw, q_kvar = (each[rows] for each in self._fleet.setpoints(last.point.u))
            # A PV keeps its curtailment, not its power, when the sun changes.
            was = self._problem.fleet.idle_kw(before.conditions.solar[rows], before.in_service)
            p_kw = np.clip(p_kw + idle - was, limits.p_min_kw, limits.p_max_kw)
            old = last.point
            u = self._fleet.variables(horizon, p_kw, _within_circle(limits.kva, p_kw, q_kvar))
            row_duals = old.row_duals[rows]
            # Stored energy keeps its price, which the limits on it must account for.
            links = old.link_duals[rows]
            row_duals[:, layout.rows.shape[0] - 2 * layout.states :] = _state_duals(
                instance, u, links
            )
            point = Point(u, 0.0, row_duals, old.soft_duals, links)
            voltages = last.sample.voltages[rows]
            prices, peak = last.limit_prices[rows], last.peak_prices[rows]
        sample = self._network.sample(horizon, point.u[:, layout.dense_part], voltages)
        return Iterate(point, sample, prices, peak)

    def _converge(self, instance: Instance, at: Iterate, warm: bool) -> tuple[Iterate, bool]:
        """Iterate from a start that need not respect the devices' limits; the result does."""
        horizon, steps = instance.horizon, len(instance.gain)
        tolerance = _WARM_TOLERANCE if warm else _COLD_TOLERANCE
        needed = self._binding(instance, at)
        learnt: list[Floats] = []
        damping = np.zeros(steps)
        started, mu = False, 1e-3 if warm else 1.0
        for _ in range(_WARM_ROUNDS if warm else _COLD_ROUNDS):
            if started and horizon.deadline is not None and time.monotonic() > horizon.deadline:
                break
            self._network.refresh(horizon, at.sample)
            model = Subproblem(instance, at, needed, learnt, damping)
            penalty = float(instance.full_price @ instance.violation(at.sample).sum(axis=1))
            try:
                trial = model.realise(self._solve(model, mu))
            except NotConverged:
                damping, mu = 10 * damping + 1, 1.0
                continue
            rise, bent, expected = model.errors(trial)
            violation = instance.violation(trial.sample)
            penalty = float(instance.full_price @ expected)
            size = max(abs(instance.scale * trial.sample.cost.sum()), instance.gain.sum())
            allowed = tolerance * size + 1e-4 * penalty
            as_expected = np.where(
                expected > _FEASIBLE_PU,
                violation.sum(axis=1) <= 1.001 * expected + _FEASIBLE_PU,
                violation.max(axis=1, initial=0) <= _FEASIBLE_PU,
            )
            if TRACE:
                print(
                    f"  K={model.program.soft_room.shape[1]} it={trial.point.iterations} mu={mu:.0e} f={instance.objective(trial):.6f} err={np.abs(rise).sum():.2e}/{allowed:.1e} rise={rise.sum():.1e} bent={bent.sum():.1e} viol={violation.max():.1e} sum={violation.sum():.5e} exp={expected.sum():.5e} damp={damping.max():.1e} learnt={len(learnt)}"
                )
            if np.abs(rise).sum() <= allowed and as_expected.all():
                return trial, True

            needed |= self._binding(instance, trial) | _worst(violation)
            misled = rise > np.maximum(0.5 * bent, 0.3 * allowed / steps)
            if misled.any():
                learnt.append(model.missed_curvature(trial, misled))
            if started and rise.sum() > bent.sum() and not _better(instance, trial, at):
                damping = np.where(misled, 4 * damping + 0.03, damping)
                at = replace(at, point=replace(trial.point, u=at.point.u))
            else:
                at, started = trial, True
                damping = np.where(misled, damping, damping / 4)
            mu = float(np.clip(np.abs(rise).sum() / steps, 1e-5, 1e-1))
        if not started:
            raise SolverFailure("the power flow converged for none of the set-points tried")
        return at, False

    def _solve(self, model: Subproblem, mu: float) -> Point:
        """Warm, then cold, then by Clarabel."""
        program, guess = model.program, model.guess
        degree = program.room.size + 2 * program.soft_room.size
        gap = _FINAL_MU * degree * max(1.0, 1e-2 * guess.soft_duals.max(initial=0))
        point = self._solver.solve(program, guess, mu, gap)
        if point is None:
            duals = (0 * each for each in (guess.row_duals, guess.soft_duals, guess.link_duals))
            point = self._solver.solve(program, Point(guess.u, 0.0, *duals), 10.0, 100 * gap)
            if TRACE:
                print("  cold restart", point is not None)
        if point is None:
            self._counts["clarabel_solves"] += 1
            point = solve_with_clarabel(self._fleet.layout, program)
        self._counts.update(rounds=1, cone_iterations=point.iterations)
        return point

    def _binding(self, instance: Instance, at: Iterate) -> np.ndarray:
        self._network.refresh(instance.horizon, at.sample)
        return np.abs(at.limit_prices) * self._network.row_reach > 1e-4

    def _energy_prices(self, instance: Instance, at: Iterate) -> Floats:
        duals = at.point.link_duals[:, : len(self._problem.fleet.batteries)]
        return duals / (instance.scale * self._fleet.unit_kwh)

    def _within_ratings(self, horizon: Horizon, at: Iterate) -> tuple[Floats, Floats]:
        """The set-points without the margin that the cone program leaves round each limit."""
        limits = horizon.envelope
        p_kw, q_kvar = self._fleet.setpoints(at.point.u)
        p_kw = np.clip(p_kw, limits.p_min_kw, limits.p_max_kw)
        q_kvar = _within_circle(limits.kva, p_kw, q_kvar)
        p_kw[0], q_kvar[0] = self._problem.fleet.clip(
            p_kw[0],
            q_kvar[0],
            soc=horizon.soc,
            solar=horizon.conditions.solar[0],
            in_service=horizon.in_service,
            hours=self._problem.hours[0],
        )
        return p_kw, q_kvar


TRACE = False


def _within_circle(kva: Floats, p_kw: Floats, q_kvar: Floats) -> Floats:
    room = np.sqrt(np.maximum(kva**2 - p_kw**2, 0))
    return np.clip(q_kvar, -room, room)


def _state_duals(instance: Instance, u: Floats, links: Floats) -> Floats:
    """The multipliers of the states' upper and lower limits that go with these link prices."""
    part = instance.fleet.layout.state_part
    left = instance.cost[:, part] + instance.state_curvature * u[:, part] + links
    left[:-1] -= instance.decay[1:] * links[1:]
    return np.hstack([np.maximum(-left, 0), np.maximum(left, 0)])


def _worst(violation: Floats) -> np.ndarray:
    """The limits of each step that are violated nearly as much as its worst."""
    return violation > np.maximum(0.8 * violation.max(axis=1, keepdims=True, initial=0), 1e-7)


def _better(instance: Instance, trial: Iterate, at: Iterate) -> bool:
    """By an exact penalty function, its weight just above the multipliers."""
    highest = (np.abs(trial.limit_prices) / instance.gain[:, None]).max(initial=0)
    weight = np.minimum(2 * highest * instance.gain, instance.full_price)
    change = (instance.violation(trial.sample) - instance.violation(at.sample)).sum(axis=1)
    return instance.objective(trial) + float(weight @ change) < instance.objective(at)
