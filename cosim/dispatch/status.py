"""What a step's status may be, and which one a plan has earned."""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU, Horizon, Plan, SolverFailure
from cosim.dispatch.model.terms import UnsupportedTerm
from cosim.errors import InputError, RunError

OPTIMAL = "optimal"
FEASIBLE = "feasible"
INACCURATE = "inaccurate"
MARGIN_NOT_MET = "margin_not_met"
LIMITS_NOT_MET = "limits_not_met"
FALLBACK_PLAN = "fallback_plan"
FALLBACK_IDLE = "fallback_idle"

_NAMED_LIMITS = 3
_UNSERVED_KWH = 1e-3  # less than this is rounding
_CERTIFIED_PERCENT = 2.1  # the worst gap that Nazir et al. report


class Verdict(NamedTuple):
    status: str
    note: str = ""

    @property
    def within_limits(self) -> bool:
        return self.status not in (MARGIN_NOT_MET, LIMITS_NOT_MET)


def judge(horizon: Horizon, plan: Plan, bounds: tuple[Floats, Floats], optimises: bool) -> Verdict:
    """`bounds` are the limits without any margin; the plan's own violations include it."""
    if plan.meets_limits:
        if not plan.converged:
            return Verdict(INACCURATE, "" if plan.note else "the method stopped before converging")
        return Verdict(OPTIMAL if optimises else FEASIBLE)
    size = horizon.problem.network.sizes(plan.voltages)
    over, under = size - bounds[1], bounds[0] - size
    unsure = "" if plan.converged else " (the method stopped before converging)"
    if max(over.max(), under.max()) > LIMIT_TOLERANCE_PU:
        worst = _worst(horizon, np.maximum(over, under), over > 0)
        return Verdict(LIMITS_NOT_MET, f"limits not met{unsure}: {worst}")
    worst = _worst(horizon, plan.violation, over > under)
    return Verdict(MARGIN_NOT_MET, f"limits met, but not the margin{unsure}: {worst}")


def certified(verdict: Verdict, gap_percent: float | None) -> Verdict:
    """For a method that proves no optimum of its own: it needs the lower bound's word."""
    is_near = gap_percent is not None and gap_percent <= _CERTIFIED_PERCENT
    return Verdict(FEASIBLE) if verdict.status == OPTIMAL and not is_near else verdict


def unserved(horizon: Horizon, plan: Plan) -> str:
    """A note where the plan gives up energy that users need, in order to keep the limits."""
    fleet, envelope = horizon.problem.fleet, horizon.envelope
    if not len(yielding := horizon.problem.variables.yielding):
        return ""
    short = (envelope.least_kwh - envelope.energy_kwh(plan.p_kw)).max(axis=0)[yielding]
    if short.max() <= _UNSERVED_KWH:
        return ""
    worst, others = (
        fleet.devices[fleet.stores[yielding[short.argmax()]]],
        (short > _UNSERVED_KWH).sum() - 1,
    )
    names = worst.name + f" and {others:,} more" * bool(others)
    return (
        f"within the limits, {names} fall{'s' * (not others)} {short.clip(0).sum():.3g} kWh behind"
    )


def reason(error: Exception) -> str:
    """An error on one line, for a step's note."""
    is_worded = isinstance(error, SolverFailure | UnsupportedTerm | RunError | InputError)
    return " ".join((str(error) if is_worded else f"{type(error).__name__}: {error}").split())


def _worst(horizon: Horizon, excess: Floats, is_high: np.ndarray) -> str:
    """Such as "65.1 is 0.0031 p.u. too low in 12 min"."""
    most, when = excess.max(axis=0), excess.argmax(axis=0)
    minutes = 60 * (np.cumsum(horizon.hours) - horizon.hours)
    limits = horizon.problem.limits
    parts = []
    for row in np.argsort(-most)[:_NAMED_LIMITS]:
        if most[row] <= LIMIT_TOLERANCE_PU:
            break
        if row < limits.voltages.stop:
            by = f"{most[row]:.2g} p.u. too {'high' if is_high[when[row], row] else 'low'}"
        elif row >= limits.head.start:
            by = f"{most[row] / abs(limits.head_slope[row - limits.head.start]):.3g} kW too high"
        elif row >= limits.unbalance.start:
            by = f"{100 * most[row]:.2g} percentage points too high"
        else:
            by = f"{100 * most[row]:.3g}% over its rating"
        ahead = f" in {minutes[when[row]]:g} min" if when[row] else ""
        parts.append(f"{limits.names[row]} is {by}{ahead}")
    rest = int((most > LIMIT_TOLERANCE_PU).sum()) - len(parts)
    return ", ".join(parts) + (f", and {rest:,} more" if rest else "")
