"""A plan's lower bound and gap. Whatever goes wrong in the bound, the plan stands."""

import math

from cosim.devices.autonomy import has_curves
from cosim.dispatch.model.problem import Horizon, Plan
from cosim.dispatch.status import reason

_ROUNDING = 1e-6


class Certifier:
    def __init__(self, first: Horizon, guided: bool) -> None:
        """`guided` takes the multipliers from `reduced`, for plans that are not locally optimal."""
        self._failure = ""
        # The bound has no inverters that follow curves. The case's warnings say so.
        self._is_covered = not has_curves(first.problem.feeder, first.problem.fleet)
        if not self._is_covered:
            return
        try:
            from cosim.dispatch.bound.certificate import LowerBound
            from cosim.dispatch.reduced.method import Reduced

            self._bound = LowerBound(first, guide=Reduced(first) if guided else None)
        except Exception as error:
            self._failure = f"the lower bound failed: {reason(error)}"

    def lower_bound(self, horizon: Horizon, plan: Plan) -> tuple[float | None, str]:
        """The bound if there is one, and a note where something went wrong."""
        if self._failure or not self._is_covered:
            return None, self._failure
        if horizon.is_late:
            return None, "no time was left for the lower bound"
        try:
            bound = self._bound.compute(horizon, plan)
        except Exception as error:
            return None, f"the lower bound failed: {reason(error)}"
        if bound is None or not math.isfinite(bound):
            return None, ""
        excess = bound - plan.objective - _ROUNDING * (abs(plan.objective) + 1)
        if excess > 0 and excess > 2 * _gained(horizon, plan):
            return None, f"the lower bound ({bound:g}) is above the plan's objective: dropped"
        return min(float(bound), plan.objective), ""


def _gained(horizon: Horizon, plan: Plan) -> float:
    """A plan may stand a hair outside its limits, and so below the bound by what that gains it."""
    envelope, prices = horizon.envelope, plan.prices
    short_kwh = (envelope.least_kwh - envelope.energy_kwh(plan.p_kw)).clip(min=0)
    pairs = (prices.limits, plan.violation), (prices.energy, short_kwh)
    return sum(float((abs(price) * by).sum()) for price, by in pairs if price is not None)


def gap_percent(objective: float, bound: float | None) -> float | None:
    if bound is None or abs(objective) < 1e-9:
        return None
    return 100 * (objective - bound) / abs(objective)
