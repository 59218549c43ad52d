"""The ways to answer a horizon: by an optimiser, by a rule, or by doing nothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.devices import Envelope
from cosim.dispatch.model.problem import Horizon, Method, Plan, SolverFailure
from cosim.dispatch.unattended import Unattended
from cosim.signals import Measurement

_BRIGHTEST = 1e9  # a share of sun at which every PV gives its rating


@dataclass(frozen=True, eq=False)
class Answer:
    """What is commanded, and the plan that the controller expects to come of it."""

    plan: Plan
    p_kw: Floats  # (rows, terminals); may have fewer rows than the horizon
    q_kvar: Floats


class Planner(Protocol):
    def answer(self, horizon: Horizon, measurement: Measurement, every_row: bool) -> Answer: ...


# The commands for a horizon's first row.
Rule = Callable[[Horizon, Measurement], tuple[Floats, Floats]]


def uncontrolled_kw(horizon: Horizon, sun_is_known: bool) -> Floats:
    """(steps, terminals) commands that leave each device to do what it would do by itself.

    A PV never gives more than its command, so under a doubtful forecast it gets its rating.
    """
    outlook = horizon.envelope.outlook
    if sun_is_known and outlook.foresight:
        return horizon.envelope.idle_kw
    solar = outlook.solar if sun_is_known else np.full_like(outlook.solar, _BRIGHTEST)
    return Envelope(horizon.problem.fleet, replace(outlook, solar=solar, foresight=True)).idle_kw


def first_flow(horizon: Horizon, p_kw: Floats, q_kvar: Floats) -> Complexes:
    """The voltages under the horizon's first row of loads and one row of set-points."""
    return horizon.problem.network.voltages(horizon.conditions.load[:1], p_kw[None], q_kvar[None])[
        0
    ]


@dataclass(frozen=True)
class Optimiser:
    method: Method
    structure: tuple[object, ...]  # of the terms that the method was built for

    def answer(self, horizon: Horizon, measurement: Measurement, every_row: bool) -> Answer:
        if structure_of(horizon) != self.structure:
            raise SolverFailure("the objective has other terms than the method was built for")
        plan = self.method.plan(horizon)
        sums = (plan.p_kw.sum(), plan.q_kvar.sum(), plan.voltages.sum(), plan.objective)
        if not np.isfinite(sums).all():
            raise SolverFailure("the plan holds values that are not numbers")
        return Answer(plan, plan.p_kw, plan.q_kvar)


def structure_of(horizon: Horizon) -> tuple[object, ...]:
    return tuple(term.structure for term in horizon.terms)


@dataclass(frozen=True)
class NoControl:
    sun_is_known: bool
    unattended: Unattended | None = None

    def answer(self, horizon: Horizon, measurement: Measurement, every_row: bool) -> Answer:
        p_kw = horizon.envelope.idle_kw
        q_kvar = np.zeros_like(p_kw)
        commands = uncontrolled_kw(horizon, self.sun_is_known)
        if self.unattended:
            p_kw, commands = p_kw.copy(), commands.copy()
            for real in (p_kw, commands):
                self.unattended.foresee(horizon, measurement, real, q_kvar)
        return Answer(horizon.evaluate(p_kw, q_kvar), commands, q_kvar)


@dataclass(frozen=True)
class RuleFollower:
    """A rule answers one step. For a whole horizon, the controller's model plays the plant."""

    rule: Rule

    def answer(self, horizon: Horizon, measurement: Measurement, every_row: bool) -> Answer:
        count = len(horizon.hours) if every_row else 1
        commanded, expected = [], []
        rest = horizon
        for row in range(count):
            step = rest.rows(slice(1))
            commanded.append(self.rule(rest, measurement))
            expected.append(step.envelope.clip_step(*commanded[-1]))
            if row + 1 < count:
                steps = round(step.hours[0] / horizon.hours[0])
                measurement = after(step, steps, measurement, *expected[-1])
                rest = replace(rest.rows(slice(1, None)), soc=measurement.soc)
        p_kw, q_kvar = np.array(expected).swapaxes(0, 1)
        if every_row:
            plan = horizon.evaluate(p_kw, q_kvar)
        else:
            voltages = first_flow(horizon, p_kw[0], q_kvar[0])[None]
            outside = np.maximum(horizon.excess(horizon.problem.network.sizes(voltages)), 0)
            plan = Plan(p_kw, q_kvar, voltages, objective=np.nan, violation=outside)
        return Answer(plan, *np.array(commanded).swapaxes(0, 1))


def after(
    step: Horizon, steps: int, before: Measurement, p_kw: Floats, q_kvar: Floats
) -> Measurement:
    network, voltages = step.problem.network, first_flow(step, p_kw, q_kvar)
    return replace(
        before,
        step=before.step + steps,
        soc=step.envelope.after(p_kw)[0],
        voltage_pu=network.monitor_pu(voltages),
        p_kw=p_kw,
        q_kvar=q_kvar,
        head_p_kw=float(network.head_kva(voltages).real),
    )
