"""The outer iteration: cone programs and exact power flows in turn, until the two agree.

The safeguard is a trust region in Levenberg's form, with a damping for each step of the horizon.
Where the Lagrangian rises more than foreseen, as it does across a load law's kink, the next
program also gets the curvature that was missed.
"""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.dispatch.problem import LIMIT_TOLERANCE_PU, SolverFailure
from cosim.dispatch.reduced.general import solve_with_clarabel
from cosim.dispatch.reduced.interior import InteriorPoint
from cosim.dispatch.reduced.program import Point, Program
from cosim.dispatch.reduced.subproblem import Errors, Instance, Iterate, Subproblem
from cosim.network.powerflow import NotConverged

# The model's error over its last move, against the objective, at which the iteration stops.
# A cold start aims higher, as no earlier minute has refined its steps; on a kink that is too slow.
_TOLERANCE, _STRICT_TOLERANCE, _STRICT_ROUNDS = 2e-5, 1e-7, 20
_COLD_ROUNDS, _WARM_ROUNDS = 40, 20
_FEASIBLE_PU = 0.3 * LIMIT_TOLERANCE_PU
_NEEDED_PU = 2e-3  # a start that is this far beyond a limit needs its row
_ORDINARY_DUAL = 100.0  # a multiplier above this belongs to a limit that can barely be met
_SETTLED_MOVE = 1e-4  # the part of a rating to which such a limit places the set-points
_FINAL_MU = 1e-8
_WARM_ITERATIONS = 30


class Rounds:
    """Runs the iteration for one horizon, and counts its work."""

    def __init__(self, instance: Instance, solver: InteriorPoint) -> None:
        self._instance, self._solver = instance, solver
        self._ordinary = _ORDINARY_DUAL * instance.steepest_slope
        self.counts = Counter(rounds=0, cone_iterations=0, clarabel_solves=0)

    def converge(
        self, at: Iterate, give_up: Callable[[Iterate], bool] = lambda _: False
    ) -> tuple[Iterate, bool]:
        """The last iterate, and whether it converged. Only the start may break devices' limits."""
        instance, warm = self._instance, self._instance.warm
        horizon, network = instance.horizon, instance.network
        network.refresh(horizon, at.sample)
        violation = instance.violation(at.sample)
        needed = self._binding(at) | (violation > _NEEDED_PU)
        learnt: list[Floats] = []
        started = False
        mu = 1e-3 * max(1.0, 0.1 * at.point.soft_duals.max(initial=0)) if warm else 1.0
        for count in range(_WARM_ROUNDS if warm else _COLD_ROUNDS):
            late = horizon.deadline is not None and time.monotonic() > horizon.deadline
            if started and (late or give_up(at)):
                break
            network.refresh(horizon, at.sample)
            model = Subproblem(instance, at, needed, learnt)
            try:
                trial = model.realise(self._solve(model, mu))
            except NotConverged:
                at, mu = replace(at, damping=10 * model.program.shared_weights[:, 0]), 1.0
                continue
            errors = model.errors(trial)
            rise, bent, left = errors.rise, errors.bent, errors.violation.sum(axis=1)
            if self._settled(trial, errors, strictly=not warm and count < _STRICT_ROUNDS):
                return trial, True

            fresh = self._binding(trial) | (errors.violation > 0)
            needed = fresh if model.grouped else needed | fresh
            kept = np.maximum(errors.real_share, 0.1)
            learnt = [each * np.sqrt(kept)[:, None] for each in learnt]
            misled = rise > np.maximum(0.5 * bent, 0.02 * np.abs(rise).max())
            if misled.any():
                learnt.append(model.missed_curvature(trial, misled))

            # A limit without a row gets one next round, unless there are too many for that.
            weight = self._merit_weight(trial)
            unseen = weight * errors.unseen
            overrun = weight * (left - errors.planned) - unseen * (not model.grouped)
            shortfall = np.maximum(rise, 0) + np.maximum(overrun, 0)
            change = instance.objective(trial) - instance.objective(at)
            change += weight @ (left - violation.sum(axis=1))
            if change < 0 or not started or (rise + unseen).sum() <= bent.sum():
                more = model.damping_for(trial, 0.3 * np.maximum(overrun - bent, 0))
                at = replace(trial, damping=at.damping * kept + more)
                violation, started = errors.violation, True
            else:
                more = at.damping * (shortfall > bent) + model.damping_for(trial, 0.5 * shortfall)
                stay = replace(trial.point, u=at.point.u)
                at = replace(trial, point=stay, sample=at.sample, damping=at.damping + more)
            mu = float(np.clip((np.abs(rise) + unseen).mean(), 1e-5, 1e4))
        if not started:
            raise SolverFailure("the power flow converged for none of the set-points tried")
        return at, False

    def _settled(self, trial: Iterate, errors: Errors, strictly: bool) -> bool:
        instance = self._instance
        size = max(
            abs(instance.network_cost(trial.sample)),
            instance.least_slope * instance.gain.sum(),
        )
        allowed = (_STRICT_TOLERANCE if strictly else _TOLERANCE) * size
        allowed += _SETTLED_MOVE * np.maximum(trial.point.soft_duals - self._ordinary, 0).sum()
        met = errors.violation.max(axis=1, initial=0) <= _FEASIBLE_PU
        as_planned = errors.violation.sum(axis=1) <= 1.01 * errors.planned + _FEASIBLE_PU
        # Damping that proves too heavy keeps a move short, and so its error small.
        held_back = met & (trial.damping > 0)
        error = np.abs(errors.rise) / np.where(held_back, np.maximum(errors.real_share, 0.01), 1)
        return bool((error + errors.missed).sum() <= allowed and (met | as_planned).all())

    def _solve(self, model: Subproblem, mu: float) -> Point:
        """Warm, then cold, then by Clarabel."""
        program, guess = model.program, model.guess
        degree = program.room.size + 2 * program.soft_room.size
        gap = _FINAL_MU * degree * max(1.0, guess.soft_duals.max(initial=0) / self._ordinary)
        point = self._solver.solve(program, guess, mu, gap, _WARM_ITERATIONS)
        if point is None:
            point = self._solve_cold(program, guess.u, 100 * gap)
        if point is None:
            self.counts["clarabel_solves"] += 1
            point = solve_with_clarabel(self._instance.fleet.layout, program)
        self.counts.update(rounds=1, cone_iterations=point.iterations)
        return point

    def _solve_cold(self, program: Program, u: Floats, gap: float) -> Point | None:
        """Scaled so that the start's multipliers are as large as an unreachable limit's."""
        size = program.soft_price.max(initial=1.0)
        cold = Point(u, 0.0, 0 * program.room, program.soft_price / (2 * size), 0 * program.inflow)
        point = self._solver.solve(program.scaled(1 / size), cold, 10.0, gap / size)
        return point and point.scaled(size)

    def _binding(self, at: Iterate) -> Bools:
        return np.abs(at.limit_prices) * self._instance.network.row_reach > 1e-4

    def _merit_weight(self, trial: Iterate) -> Floats:
        """(steps,) the weight of violations in an exact penalty function: above the multipliers."""
        highest = np.abs(trial.limit_prices).max(axis=1, initial=0)
        return np.minimum(2 * highest, self._instance.full_price)
