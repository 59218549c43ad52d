"""How far the forecasts of all load and of all sun have erred, at each lead time."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.arrays import Floats, packed, unpacked
from cosim.network.loads import drawn_kw
from cosim.signals import Conditions

if TYPE_CHECKING:
    from cosim.case import Case

_MEMORY = 60  # errors in the running mean at each lead
_OUTSTANDING = 8  # the most forecasts that wait for their step, at each lead
_SATURATION_HOURS = 4.0


class LeadErrors:
    """A lead counts steps from the last one seen, so the step being decided has lead 1.

    Errors are relative to the forecast, and start at `forecast.load_error` and `solar_error`.
    """

    def __init__(self, case: "Case") -> None:
        scenario, fleet = case.scenario, case.fleet
        kw = drawn_kw(case.feeder)
        self._load_kw, self._sunlit_kw = np.maximum(kw, 0), np.maximum(-kw, 0)
        self._sunlit_kw *= [load.follows == "solar" for load in case.feeder.loads]
        self._pv_kw = fleet.values("kw")[fleet.of_kind("pv")]
        self._leads = 2 ** np.arange(sum(scenario.horizon_spans).bit_length())
        hours = np.minimum(self._leads * scenario.step_hours, _SATURATION_HOURS)
        typical = np.array([self._load_kw.sum(), self._sunlit_kw.sum() + self._pv_kw.sum()]) / 2
        first = np.array([scenario.forecast.load_error, scenario.forecast.solar_error])
        # (leads, load and sun) fading sums of the squares of the forecasts, and of their errors
        self._forecasts = np.tile(np.maximum(typical, 1e-3) ** 2, (len(hours), 1))
        self._errors = self._forecasts * first**2 * hours[:, None]
        self._waiting = np.zeros((0, 4))  # the step, its lead's place, and both forecasts in kW

    def expect(self, step: int, spans: Sequence[int], forecast: Conditions) -> None:
        """Keep the forecast of the horizon that starts with this step."""
        places = np.flatnonzero(step % np.maximum(self._leads // _OUTSTANDING, 1) == 0)
        rows = np.searchsorted(np.cumsum(spans), self._leads[places]).clip(max=len(spans) - 1)
        new = np.column_stack([step + self._leads[places] - 1, places, self._kw(forecast)[rows]])
        self._waiting = np.vstack([self._waiting, new])

    def learn(self, step: int, seen: Conditions) -> None:
        due = self._waiting[self._waiting[:, 0] == step]
        places, expected, kw = due[:, 1].astype(int), due[:, 2:], self._kw(seen)[0]
        kept = np.where((expected > 0) | (kw > 0), 1 - 1 / _MEMORY, 1)  # a night teaches nothing
        self._forecasts[places] = kept * self._forecasts[places] + expected**2
        self._errors[places] = kept * self._errors[places] + (kw - expected) ** 2
        self._waiting = self._waiting[self._waiting[:, 0] > step]

    def deviation_kw(self, spans: Sequence[int], forecast: Conditions) -> Floats:
        """Per row of a horizon, the standard deviation of load less sun."""
        ratios = np.maximum.accumulate(np.sqrt(self._errors / self._forecasts)).clip(max=1)
        shares = [np.interp(np.cumsum(spans), self._leads, each) for each in ratios.T]
        return np.hypot(*(shares * self._kw(forecast).T))

    def _kw(self, conditions: Conditions) -> Floats:
        sun = conditions.solar @ self._pv_kw + conditions.load @ self._sunlit_kw
        return np.column_stack([conditions.load @ self._load_kw, sun])

    def snapshot(self) -> dict[str, Any]:
        return {
            name: packed(getattr(self, f"_{name}").T) for name in ("forecasts", "errors", "waiting")
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._forecasts, self._errors = (unpacked(state[k], 2).T for k in ("forecasts", "errors"))
        self._waiting = unpacked(state["waiting"], 4).T
