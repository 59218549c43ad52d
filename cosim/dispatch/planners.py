"""The ways to answer a horizon: by an optimiser, by a rule, or by doing nothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.devices import Fleet
from cosim.dispatch.evaluate import Evaluator
from cosim.dispatch.problem import Horizon, Method, Plan, Problem, SolverFailure
from cosim.network import quantities
from cosim.network.feeder import BASE_KVA
from cosim.signals import Conditions, Measurement


@dataclass(frozen=True, eq=False)
class Answer:
    """What is commanded, and the plan that the controller expects to come of it."""

    plan: Plan
    p_kw: Floats  # (rows, terminals); may have fewer rows than the horizon
    q_kvar: Floats


class Planner(Protocol):
    def answer(self, horizon: Horizon, measurement: Measurement, every_row: bool) -> Answer: ...


# The commands for a horizon's first row.
Rule = Callable[[Evaluator, Horizon, Measurement], tuple[Floats, Floats]]


def uncontrolled_kw(fleet: Fleet, solar: Floats, in_service: Bools, sun_is_known: bool) -> Floats:
    """Commands that rest the batteries and let each PV give all that it can.

    A PV never gives more than its command, so under a doubtful forecast it gets its rating.
    """
    return fleet.idle_kw(solar if sun_is_known else np.full_like(solar, 1e9), in_service)


def head_kw(problem: Problem, voltages: Complexes) -> float:
    """The power into the feeder in the first of these rows."""
    return BASE_KVA * float(quantities.head_power(problem.feeder, voltages)[0].real)


def monitor_pu(problem: Problem, voltages: Complexes) -> Floats:
    """The monitored voltages in the first of these rows."""
    return np.abs(problem.feeder.monitor_matrix @ voltages[0])


def possible(horizon: Horizon, p_kw: Floats, q_kvar: Floats) -> tuple[Floats, Floats]:
    """What the plant should make of these commands in the horizon's first row."""
    return horizon.problem.fleet.clip(
        p_kw,
        q_kvar,
        soc=horizon.soc,
        solar=horizon.conditions.solar[0],
        in_service=horizon.in_service,
        hours=float(horizon.problem.hours[0]),
    )


def first_flow(evaluator: Evaluator, load: Floats, p_kw: Floats, q_kvar: Floats) -> Complexes:
    """(1, nodes) voltages under the first row of loads and one row of set-points."""
    return evaluator.flow.solve(load[:1], evaluator.injection(p_kw[None], q_kvar[None]))


def some_rows(horizon: Horizon, rows: slice) -> Horizon:
    problem, given = horizon.problem, horizon.conditions
    series = {name: values[rows] for name, values in given.series.items()}
    return replace(
        horizon,
        problem=replace(problem, hours=problem.hours[rows]),
        start_hours=horizon.start_hours + float(problem.hours[: rows.start or 0].sum()),
        conditions=Conditions(given.load[rows], given.solar[rows], series),
    )


@dataclass(frozen=True)
class Optimiser:
    method: Method

    def answer(self, horizon: Horizon, measurement: Measurement, every_row: bool) -> Answer:
        plan = self.method.plan(horizon)
        sums = (plan.p_kw.sum(), plan.q_kvar.sum(), plan.voltages.sum(), plan.objective)
        if not np.isfinite(sums).all():
            raise SolverFailure("the plan holds values that are not numbers")
        return Answer(plan, plan.p_kw, plan.q_kvar)


@dataclass(frozen=True)
class NoControl:
    evaluator: Evaluator
    sun_is_known: bool

    def answer(self, horizon: Horizon, measurement: Measurement, every_row: bool) -> Answer:
        fleet, solar = horizon.problem.fleet, horizon.conditions.solar
        p_kw = fleet.idle_kw(solar, horizon.in_service)
        commands = uncontrolled_kw(fleet, solar, horizon.in_service, self.sun_is_known)
        q_kvar = np.zeros_like(p_kw)
        return Answer(self.evaluator.plan(horizon, p_kw, q_kvar), commands, q_kvar)


@dataclass(frozen=True)
class RuleFollower:
    """A rule answers one step. For a whole horizon, the controller's model plays the plant."""

    evaluator: Evaluator
    rule: Rule
    step_hours: float

    def answer(self, horizon: Horizon, measurement: Measurement, every_row: bool) -> Answer:
        problem = horizon.problem
        count = len(problem.hours) if every_row else 1
        commanded, expected = [], []
        rest = horizon
        for row in range(count):
            commanded.append(self.rule(self.evaluator, rest, measurement))
            expected.append(possible(rest, *commanded[-1]))
            if row + 1 < count:
                measurement = self._after(rest, measurement, *expected[-1])
                rest = replace(some_rows(rest, slice(1, None)), soc=measurement.soc)
        p_kw, q_kvar = np.array(expected).swapaxes(0, 1)
        if every_row:
            plan = self.evaluator.plan(horizon, p_kw, q_kvar)
        else:
            voltages = first_flow(self.evaluator, horizon.conditions.load, p_kw[0], q_kvar[0])
            size = problem.limits.magnitudes(voltages)
            outside = np.abs(size - size.clip(horizon.lower, horizon.upper))
            plan = Plan(p_kw, q_kvar, voltages, objective=np.nan, violation=outside)
        return Answer(plan, *np.array(commanded).swapaxes(0, 1))

    def _after(
        self, horizon: Horizon, before: Measurement, p_kw: Floats, q_kvar: Floats
    ) -> Measurement:
        problem = horizon.problem
        voltages = first_flow(self.evaluator, horizon.conditions.load, p_kw, q_kvar)
        return replace(
            before,
            step=before.step + round(problem.hours[0] / self.step_hours),
            soc=problem.fleet.soc_path(horizon.soc, p_kw[None], problem.hours[:1])[0],
            voltage_pu=monitor_pu(problem, voltages),
            p_kw=p_kw,
            q_kvar=q_kvar,
            head_p_kw=head_kw(problem, voltages),
        )
