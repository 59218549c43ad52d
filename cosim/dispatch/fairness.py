"""What fair curtailment costs, found by solving the same horizon without it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosim.dispatch.model.problem import Horizon, Method, Plan, SolverFailure

_CURTAILING_SHARE = 1e-5  # of the available power: a plan that loses less curtails nothing


class CostOfFairness:
    """A method whose plans also carry these columns, which are empty where they were not found:

    fairness_cost            how much higher the horizon's objective is
    fairness_curtailed_kw    how much more is curtailed in the step
    """

    def __init__(self, method: Method, first: Horizon, make: Callable[[Horizon], Method]) -> None:
        self._method, self._problem = method, replace(first.problem, fair=False)
        self._unfair = make(replace(first, problem=self._problem))

    def plan(self, horizon: Horizon) -> Plan:
        plan, envelope = self._method.plan(horizon), horizon.envelope
        lost = envelope.curtailed_kw(plan.p_kw).sum(axis=1)
        available = horizon.problem.variables.fair_range(envelope)[1].sum(axis=1)
        cost, extra = 0.0, 0 * lost
        if (lost > _CURTAILING_SHARE * available).any():
            other, unfair = None, self._problem.on(horizon.problem.network)
            with suppress(SolverFailure):
                other = (
                    None if horizon.is_late else self._unfair.plan(replace(horizon, problem=unfair))
                )
            if other is None or not other.converged:
                return plan
            cost = plan.objective - other.objective
            extra = lost - envelope.curtailed_kw(other.p_kw).sum(axis=1)
        figures = {**plan.figures, "fairness_cost": cost}
        step_figures = {**plan.step_figures, "fairness_curtailed_kw": np.asarray(extra)}
        return replace(plan, figures=figures, step_figures=step_figures)
