"""One instance solved to the end: limits conceded, stores realisable, and the plant's own flow."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cosim.arrays import Bools
from cosim.dispatch.model import cycling
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU, Horizon, Plan, Prices, SolverFailure
from cosim.dispatch.reduced.instance import Flow, Instance, Iterate
from cosim.dispatch.reduced.interior import InteriorPoint
from cosim.dispatch.reduced.penalties import LEAST_SWING_PU, NEARLY_MET_PU, Penalties
from cosim.dispatch.reduced.sqp import Sqp, repriced
from cosim.dispatch.reduced.starts import MOST_CARRIED_DAMPING, Last, start

# Other directions are tried where the first cost more than this share of the relaxed objective.
_DEAR_DIRECTIONS = 2e-3
_MOST_REPLAYS = 4  # solves that follow from the plant's finding a worse solution


@dataclass(frozen=True, eq=False)
class Solution:
    instance: Instance
    sqp: Sqp
    penalties: Penalties
    at: Iterate
    converged: bool
    found: Flow  # the solution of its power flow that the plant will find
    figures: dict[str, float]
    relaxed: Plan | None  # the optimum before the stores' directions were fixed

    @cached_property
    def last(self) -> Last:
        instance, at = self.instance, self.at
        infeasible = self.penalties.conceded & (at.flow.excess > LIMIT_TOLERANCE_PU)
        return Last(instance.horizon, at, instance.setpoints(at.point.u), infeasible.any(axis=1))

    def plan(self, work: Counter[str]) -> Plan:
        horizon, at = self.instance.horizon, self.at
        released = self.penalties.released & (at.flow.excess > LIMIT_TOLERANCE_PU)
        return horizon.evaluate(
            *horizon.envelope.clip(*self.last.setpoints),  # without the margin round their limits
            start=at.flow.voltages,
            converged=self.converged,
            prices=_prices(self.instance, at),
            relaxed=self.relaxed,
            figures={**self.figures, **work},
            note=_released_note(horizon, released),
        )


def solve(
    instance: Instance, solver: InteriorPoint, last: Last | None, work: Counter[str]
) -> Solution:
    """Add what it takes to `work`. With a fence that cannot be kept, raise `SolverFailure`."""
    horizon = instance.horizon
    at, infeasible = start(instance, last)
    instance.refresh(at.flow)
    penalties = Penalties(instance, at.flow, infeasible)
    sqp = Sqp(instance, penalties, solver, last is not None, work)

    def unrealisable(at: Iterate) -> bool:
        x = instance.model_variables(at.point.u)
        return len(horizon.problem.variables.sectors) > 0 or not cycling.realisable(horizon, x)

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
    at, converged, found = _as_the_plant_finds_it(instance, sqp, at, converged)
    if instance.fence and instance.fence.crossed(at.flow.sizes).any():
        raise SolverFailure("the plan crosses its fence")
    figures = {**figures, "cycling_resolved": float(again)}
    return Solution(instance, sqp, penalties, at, converged, found, figures, relaxed)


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
    relaxed = replace(relaxed, damping=np.minimum(relaxed.damping, MOST_CARRIED_DAMPING))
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
) -> tuple[Iterate, bool, Flow]:
    """Move the plan away from jumps at which the plant would find a worse power flow."""
    horizon, found = instance.horizon, at.flow
    if not (horizon.played and len(instance.response.jumps)):
        return at, converged, found
    for attempt in range(1, _MOST_REPLAYS + 2):
        setpoints = horizon.envelope.clip(*instance.setpoints(at.point.u))
        voltages = horizon.played(horizon.problem.network, *setpoints, at.flow.voltages)
        found = instance.flow_with(at.flow.injection, voltages)
        if attempt > _MOST_REPLAYS or horizon.is_late:
            break
        harmed = sqp.stopping.is_harmful(at, found)
        other = found.sizes[:, instance.limit_rows.stop :]
        if not (harmed.any() and instance.keep_off_jumps(at.flow, other, harmed, attempt).any()):
            break
        # Where one try has not led the plant out of its solution, the plan joins it there.
        flow = found if attempt > 1 and not instance.fence else at.flow
        with suppress(SolverFailure):
            at, converged = sqp.converge(
                replace(at, flow=flow, damping=np.minimum(at.damping, MOST_CARRIED_DAMPING))
            )
    return at, converged, found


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
