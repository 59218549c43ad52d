"""A schedule of positions with the set-points that go with it, and how two of them compare."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU, Horizon, Plan
from cosim.dispatch.model.scaling import unserved_price
from cosim.dispatch.planners import Answer, Planner
from cosim.network.positions.local import LocalControls

BREACH_PU = 0.01  # a limit that is broken by this much counts twice


@dataclass(frozen=True, eq=False)
class Trial:
    schedule: Ints  # (rows, units)
    now: Ints  # the positions before the first row
    horizon: Horizon  # whose network is under the schedule
    answer: Answer
    planner: Planner  # warm from this answer
    local: LocalControls | None = None  # as the first row leaves them
    is_planned: bool = True  # the set-points were chosen for these very positions

    @property
    def plan(self) -> Plan:
        return self.answer.plan

    @cached_property
    def operations(self) -> Ints:
        """Per unit."""
        return np.abs(np.diff(self.schedule, axis=0, prepend=self.now[None])).sum(axis=0)

    @cached_property
    def unserved_cost(self) -> float:
        """A plan that leaves users without their energy is not the cheaper for it."""
        horizon, envelope = self.horizon, self.horizon.envelope
        if not len(yielding := horizon.problem.variables.yielding):
            return 0.0
        short = (envelope.least_kwh - envelope.energy_kwh(self.plan.p_kw)).max(axis=0)[yielding]
        return unserved_price(horizon) * float(short.clip(0).sum())


def row_costs(trial: Trial, priced: Plan) -> Floats:
    """The same at the prices of another plan, so that rows of two plans can be compared."""
    horizon, plan = trial.horizon, trial.plan
    costs = np.zeros(len(horizon.hours))
    for index, term in enumerate(horizon.terms):
        x = horizon.quantity(term, plan.p_kw, plan.voltages)
        if term.shape == "peak":
            costs += (priced.prices.slopes.get(index, term.slope(x)) * x).sum(axis=1)
        elif term.quantity != "energy_kwh":
            costs += term.by_step(x)
    if priced.prices.energy is not None and len(horizon.problem.fleet.stores):
        kwh = horizon.envelope.energy_kwh(plan.p_kw)
        stored = kwh - horizon.envelope.energy.retention * np.vstack([0 * kwh[0], kwh[:-1]])
        costs -= (priced.prices.energy * stored).sum(axis=1)
    return costs


class Merit(NamedTuple):
    """The objective, plus the price of operations, plus a penalty that puts limits first.

    A row that breaks any limit outweighs every saving. How many it breaks, and how far, is worth
    only a few operations, so that a limit which cannot be met does not set the units hunting.
    """

    prices: Floats  # of an operation of each unit
    penalty: float  # for each step in which a limit is broken
    severity: float  # and for each of its `breaches`
    reachable: Bools  # the limits that the units can move

    def __call__(self, trial: Trial) -> float:
        moves = float(self.prices @ trial.operations)
        return trial.plan.objective + trial.unserved_cost + moves + self.penalties(trial).sum()

    def penalties(self, trial: Trial) -> Floats:
        hours, broken = trial.horizon.hours, breaches(trial.plan.violation * self.reachable)
        return hours / hours[0] * (self.penalty * (broken > 0) + self.severity * broken)


def breaches(violation: Floats) -> Floats:
    """Per row, the root of the count of broken limits, in which a deep one counts for more."""
    counted = (violation > LIMIT_TOLERANCE_PU) * (1 + (violation / BREACH_PU) ** 2)
    return np.sqrt(counted.sum(axis=1))
