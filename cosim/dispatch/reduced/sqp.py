"""Sequential quadratic programming: cone programs and exact power flows in turn, until they agree.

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
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU, SolverFailure
from cosim.dispatch.reduced.clarabel import solve_with_clarabel
from cosim.dispatch.reduced.instance import Instance, Iterate
from cosim.dispatch.reduced.interior import InteriorPoint
from cosim.dispatch.reduced.penalties import Penalties
from cosim.dispatch.reduced.program import Point, Program
from cosim.dispatch.reduced.stopping import FEASIBLE_PU, Stopping
from cosim.dispatch.reduced.subproblem import Errors, Refinements, Subproblem
from cosim.network.powerflow import NotConverged

# A cold start aims higher, as no earlier minute has refined its steps; on a kink that is too slow.
_STRICT_ROUNDS = 6
_LEVEL_ROUNDS = 2  # so many in a row that gain nothing end the iteration
_COLD_ROUNDS, _WARM_ROUNDS = 40, 20
_EXACT_FROM_ROUND = 2  # later rounds pay for each step's own rows
_RESTORING_FROM_ROUND = 8  # later rounds aim inside the limits, by as much as the last one overran
_SOON_RESTORING_FROM_ROUND = 2  # from a warm start in many clusters, whose rows are never exact
# An iteration that has not settled by then is circling a kink, so its moves get ever shorter.
_CLOSING_FROM_ROUND, _CLOSING_GROWTH = 12, 2.0
_OUT_OF_REACH_PU = 5e-3  # a program that plans such a violation shows that the limit cannot be met
_BINDING_DUAL = 1e-4
# Long steps are far from the reference step. Aiming this far inside their limits saves a round.
_LONG_STEP_BACK_OFF_PU = 3e-5
_MOST_BACK_OFF_PU = 2e-4
_MU_RANGE = (1e-5, 1e2)  # of a warm start
_CONTRACTION = 0.5  # a round that leaves more than this of a violation has stalled
_MOST_GROWTH = 4.0  # of the curvature in one round, to shorten a move
_WARM_ITERATIONS = 60
_MOST_CLARABEL_ENTRIES = 300_000  # beyond this size it takes longer than a step may
_MOST_CLARABEL_SECONDS = 20.0  # hundreds of stores can make a smaller program take minutes


def repriced(at: Iterate, steps: Bools) -> Iterate:
    """The iterate without the multipliers and damping of steps whose limits have a new price."""
    point = replace(
        at.point,
        row_duals=at.point.row_duals * ~steps[:, None],
        link_duals=at.point.link_duals * ~steps.any(),
    )
    return replace(
        at, point=point, limit_prices=at.limit_prices * ~steps[:, None], damping=at.damping * ~steps
    )


class Sqp:
    """Runs the iteration for one horizon, and counts its work."""

    def __init__(
        self,
        instance: Instance,
        penalties: Penalties,
        solver: InteriorPoint,
        warm: bool,
        work: Counter[str],
    ) -> None:
        self._instance, self._penalties, self._solver = instance, penalties, solver
        self._warm, self._work = warm, work
        self.stopping = Stopping(instance, penalties, warm)

    def converge(
        self, at: Iterate, give_up: Callable[[Iterate], bool] = lambda _: False
    ) -> tuple[Iterate, bool]:
        """The best iterate, and whether it converged. Only the start may break devices' limits."""
        instance, penalties, warm = self._instance, self._penalties, self._warm
        long_steps = _LONG_STEP_BACK_OFF_PU * (warm & (instance.relative_hours[:, None] > 1))
        at = instance.rebounded(at) if len(instance.response.jumps) else at
        needed = self._binding(at) | (~penalties.is_limit & (at.flow.excess > -np.inf))
        refined = Refinements(needed, [], long_steps, exact_rows=False)
        best: Iterate | None = None
        # Among many loads, early bounds at their jumps would trap the plan far from its best.
        is_small = instance.coordinates.is_one_cluster
        bounding_from = _EXACT_FROM_ROUND if is_small else _CLOSING_FROM_ROUND
        stopping, last_error, level = self.stopping, 0.0 if warm else np.inf, 0
        mu = 1e-3 * max(1.0, 0.1 * at.point.soft_duals.max(initial=0)) if warm else 1.0
        for count in range(_WARM_ROUNDS if warm else _COLD_ROUNDS):
            if best and instance.horizon.is_late:
                break
            if best and give_up(at):
                return at, False
            if penalties.is_fence_lost(at):
                raise SolverFailure("the fence cannot be kept")
            instance.refresh(at.flow)
            model = Subproblem(instance, penalties, at, refined)
            gap, ease = stopping.accuracy(model, last_error)
            try:
                trial = model.realise(self._solve(model, mu, gap, ease))
            except NotConverged:
                at, mu = replace(at, damping=10 * model.program.hessian_weights[:, 0]), 1.0
                continue
            except SolverFailure:
                if best is None:
                    raise
                break
            errors = model.errors(trial)
            last_error = float(np.abs(errors.lagrangian).sum())
            allowed = stopping.allowed(trial, gap, strictly=not warm and count < _STRICT_ROUNDS)
            allowed -= (ease - 1) * gap
            if stopping.is_settled(trial, model, errors, allowed):
                return trial, True
            level = level + 1 if best and stopping.is_level(trial, best, allowed) else 0
            if best and level == _LEVEL_ROUNDS:
                return min(best, trial, key=self.merit), True

            refined = self._refined(refined, model, trial, errors, count + 1)
            jumped = (
                self._jumped(at, trial, errors) if count >= bounding_from else 0 * at.damping > 0
            )
            before = at
            at, mu = self._stepped(at, trial, model, errors, is_first=best is None)
            if count >= _CLOSING_FROM_ROUND:
                least = _CLOSING_GROWTH * model.program.hessian_weights[:, 0]
                at = replace(at, damping=np.maximum(at.damping, least))
            if at.flow is not trial.flow:
                refined = replace(refined, refused=trial.flow)
            if jumped.any():  # the bound mends these steps, and damping would only hold them back
                at = instance.rebounded(
                    replace(at, damping=np.where(jumped, before.damping / 2, at.damping))
                )
                bounded = ~penalties.is_limit & (at.flow.excess > -np.inf)
                secants = [each * ~jumped[:, None] for each in refined.secants]
                refined = replace(refined, needed=refined.needed | bounded, secants=secants)
            best = min(best or trial, trial, key=self.merit)
            if (steps := penalties.concede(errors.planned > _OUT_OF_REACH_PU)).any():
                at, mu = repriced(at, steps), 1.0
        if best is None:
            raise SolverFailure("the power flow converged for none of the set-points tried")
        return best, False

    def _stepped(
        self, at: Iterate, trial: Iterate, model: Subproblem, errors: Errors, is_first: bool
    ) -> tuple[Iterate, float]:
        """The next iterate with its damping, and the mu to start its program from.

        A trial is accepted if it lowers the merit function, or if the Lagrangian did as foreseen.
        """
        instance, penalties = self._instance, self._penalties
        weights, before = penalties.merit_weights(trial.limit_prices), penalties.violation(at.flow)
        unmodelled = (weights * errors.violation * errors.unmodelled).sum(axis=1)
        overrun = (weights * (errors.violation - errors.planned)).sum(axis=1) - unmodelled
        error, foreseen = errors.lagrangian, errors.second_order
        change = instance.objective(trial) - instance.objective(at)
        change += np.vdot(weights, errors.violation - before)
        mu = float(
            np.clip((np.abs(error) + unmodelled).mean() / self.stopping.fleet_size, *_MU_RANGE)
        )
        curvature = model.program.hessian_weights[:, 0]
        if change < 0 or is_first or (error + unmodelled).sum() <= foreseen.sum():
            # The rows' error shrinks from move to move. Only where it does not is one too long.
            kept = self.stopping.is_kept(errors) & ~errors.unmodelled
            now, then = (
                (each * kept).max(axis=1, initial=0) for each in (errors.violation, before)
            )
            stalled = (now > _CONTRACTION * then) & (then > FEASIBLE_PU) & (not is_first)
            more = model.damping_for(trial, 0.3 * np.maximum(overrun - foreseen, 0) * stalled)
            more = np.minimum(more, _MOST_GROWTH * curvature)
            if not instance.coordinates.is_one_cluster:  # there is no secant to learn it from
                more += model.damping_for(trial, np.maximum(error - foreseen / 2, 0))
            damping = at.damping * np.where(stalled, 1, np.maximum(errors.real_share, 0.1)) + more
            return replace(trial, damping=damping), mu
        shortfall = np.maximum(error, 0) + np.maximum(overrun, 0)
        more = at.damping * (shortfall > foreseen) + model.damping_for(trial, shortfall / 2)
        more = np.minimum(
            more, np.maximum(_MOST_GROWTH * curvature, model.damping_for(trial, error))
        )
        stay = replace(trial.point, u=at.point.u)
        return replace(trial, point=stay, flow=at.flow, damping=at.damping + more), mu

    def _jumped(self, at: Iterate, trial: Iterate, errors: Errors) -> Bools:
        """Bound the jumps whose crossing did harm in this round, and return their steps."""
        instance = self._instance
        if not len(instance.response.jumps):
            return np.zeros(len(at.damping), bool)
        overran = (errors.violation * self.stopping.is_kept(errors) * self._penalties.is_limit).max(
            axis=1
        )
        harmed = (errors.lagrangian > errors.second_order) | (overran > LIMIT_TOLERANCE_PU)
        return instance.keep_off_jumps(
            at.flow, trial.flow.sizes[:, instance.limit_rows.stop :], harmed
        )

    def merit(self, at: Iterate) -> tuple[bool, float]:
        """Orders plans: first those that keep the limits, and then by objective and penalties."""
        penalties = self._penalties
        violation = penalties.violation(at.flow)
        violation *= (violation > LIMIT_TOLERANCE_PU) & penalties.is_limit
        value = self._instance.objective(at) + float(np.vdot(penalties.price, violation))
        return bool((violation * ~penalties.conceded).any()), value

    def _refined(
        self, before: Refinements, model: Subproblem, trial: Iterate, errors: Errors, count: int
    ) -> Refinements:
        kept = np.sqrt(np.maximum(errors.real_share, 0.1))[:, None]
        secants = [each * kept for each in before.secants]
        error = errors.lagrangian
        mispredicted = error > np.maximum(0.5 * errors.second_order, 0.02 * np.abs(error).max())
        if mispredicted.any() and self._instance.coordinates.is_one_cluster:
            secants.append(model.secant(trial, mispredicted))
        back_off = before.back_off
        is_soon = self._warm and not self._instance.coordinates.is_one_cluster
        if count >= (_SOON_RESTORING_FROM_ROUND if is_soon else _RESTORING_FROM_ROUND):
            overrun = errors.violation * self.stopping.is_kept(errors)
            # Soon, each limit backs off alone: some are far too dear to do so for another's sake.
            if not is_soon:
                overrun = overrun.max(axis=1, initial=0, keepdims=True)
            back_off = np.minimum(
                back_off / 2 + 1.5 * overrun * (overrun > FEASIBLE_PU), _MOST_BACK_OFF_PU
            )
        needed = (
            before.needed | self._binding(trial) | ((errors.violation > 0) & ~errors.unmodelled)
        )
        return Refinements(needed, secants, back_off, count >= _EXACT_FROM_ROUND)

    def _solve(self, model: Subproblem, mu: float, gap: float, ease: float) -> Point:
        """Warm, then cold, then by Clarabel."""
        program, guess, layout = model.program, model.guess, self._instance.layout
        point = self._solver.solve(program, guess, mu, gap, _WARM_ITERATIONS, ease)
        if point is None:
            point = self._solve_cold(program, guess.u, 100 * gap)
        if point is None:
            if program.soft.values.size + program.cost.size > _MOST_CLARABEL_ENTRIES:
                raise SolverFailure("the interior-point method did not converge")
            self._work["clarabel_solves"] += 1
            deadline = self._instance.horizon.deadline
            seconds = np.inf if deadline is None else max(deadline - time.monotonic(), 1e-3)
            point = solve_with_clarabel(layout, program, min(seconds, _MOST_CLARABEL_SECONDS))
        self._work.update(
            rounds=1,
            cone_iterations=point.iterations,
            conjugate_gradients=point.conjugate_gradients,
        )
        return point

    def _solve_cold(self, program: Program, u: Floats, gap: float) -> Point | None:
        """Scaled so that the start's multipliers are as large as any limit or target needs."""
        size = max(program.soft_price.max(initial=1.0), np.abs(program.cost).max())
        cold = Point(u, 0 * program.rhs, program.soft_price / (2 * size), 0 * program.inflow)
        point = self._solver.solve(program.scaled(1 / size), cold, 10.0, gap / size)
        return point and point.scaled(size)

    def _binding(self, at: Iterate) -> Bools:
        return np.abs(at.limit_prices) * self._penalties.reach > _BINDING_DUAL
