"""Reduced-space SQP as the controller sees it: one plan after another, with or without a fence."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU, Horizon, Plan, SolverFailure
from cosim.dispatch.reduced import limit_rows, sensitivity
from cosim.dispatch.reduced.clusters import cut
from cosim.dispatch.reduced.coordinates import Coordinates
from cosim.dispatch.reduced.fence import Fence, Fencing
from cosim.dispatch.reduced.instance import Instance
from cosim.dispatch.reduced.interior import InteriorPoint
from cosim.dispatch.reduced.response import Response
from cosim.dispatch.reduced.solution import Solution, solve
from cosim.dispatch.reduced.starts import Last
from cosim.matrices import apply, pick
from cosim.network.powerflow import NotConverged

_CHEAP_FENCE = 5e-4  # of the objective: the most that a fence may cost unchallenged
_ORDINARY_ROUNDS = 6  # a solve without a fence that takes more is held up by jumps
# The winner of a comparison is excused twice the doubt that it had, and less with every step.
_EXCUSED, _FADING = 2.0, 0.98


class Reduced:
    """Solves the time-coupled AC problem over the set-points alone."""

    def __init__(self, first: Horizon) -> None:
        problem = first.problem
        self._last: Last | None = None
        self._excused = 0.0
        if problem.fleet.devices:
            clusters = cut(problem.network)
            self._coordinates = Coordinates(problem, clusters, first.terms)
            self._response = Response(problem, clusters, self._coordinates, first.terms)
            self._solver = InteriorPoint(self._coordinates.layout, len(first.hours))
            self._fencing = Fencing(problem.network)
            problem.network.flow.prepare_derivatives()
            limit_rows.load_kernels()
            sensitivity.load_kernels()
            apply(pick(np.zeros(1, np.int64), 1), np.zeros((1, 1)))

    def plan(self, horizon: Horizon) -> Plan:
        try:
            if not horizon.problem.fleet.devices:
                nothing = np.zeros((len(horizon.hours), 0))
                return horizon.evaluate(nothing, nothing)
            work = Counter(rounds=0, cone_iterations=0, conjugate_gradients=0, clarabel_solves=0)
            solution = self._best(horizon, work)
            self._last = solution.last
            return solution.plan(work)
        except NotConverged as error:
            self._last = None
            raise SolverFailure(str(error)) from error

    def _best(self, horizon: Horizon, work: Counter[str]) -> Solution:
        """Go on as the last plan did, and try the other way too where that is in doubt."""

        def solved(fence: Fence | None, last: Last | None) -> Solution:
            instance = Instance(horizon, self._coordinates, self._response, fence)
            return solve(instance, self._solver, last, work)

        last, fence = self._last, self._fencing.around(horizon)
        if fence is None:
            return solved(None, last)
        if last and fence.crossed(last.at.flow.sizes).any():
            best = solved(None, last)
        else:
            try:
                best = solved(fence, last)
            except (SolverFailure, NotConverged):
                return solved(None, last)
        self._excused *= _FADING
        stopping = best.sqp.stopping
        misleads = (
            fence.crossed(best.found.sizes).any() and stopping.is_harmful(best.at, best.found).any()
        )
        if (misleads or _doubt(best, work) > max(self._excused, 1)) and not horizon.is_late:
            with suppress(SolverFailure, NotConverged):
                other = solved(None if best.instance.fence else fence, last)
                if _merit(other, handicap=stopping.noise(best.at)) < _merit(best):
                    best = other
            self._excused = _EXCUSED * _doubt(best, work)
        return best


def _doubt(solution: Solution, work: Counter[str]) -> float:
    """Above 1, the other way may well be better."""
    instance, at = solution.instance, solution.at
    if instance.fence is None:
        return work["rounds"] / _ORDINARY_ROUNDS
    cost = instance.fence.cost(instance.horizon, at.flow.sizes, at.limit_prices)
    return cost / (_CHEAP_FENCE * solution.sqp.stopping.size(at))


def _merit(solution: Solution, handicap: float = 0.0) -> tuple[float, float]:
    """As the plant will find it: the violation of the true limits, and then the objective."""
    instance, found = solution.instance, solution.found
    excess = instance.horizon.excess(found.sizes[:, instance.limit_rows])
    violation = np.maximum(excess - LIMIT_TOLERANCE_PU, 0).sum()
    return float(violation), instance.objective(replace(solution.at, flow=found)) + handicap
