"""Running totals for each device, of what setpoints.csv cannot tell: unused sun, and shortfall."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.devices import Fleet
from cosim.signals import Outcome

_LEAST_SUN_KWH = 1e-9  # below this a PV has no share to lose


class Ledger:
    """A total is NaN from the first step that did not report its part."""

    def __init__(self, fleet: Fleet, checkpoint: Mapping[str, Any] | None) -> None:
        self._fleet = fleet
        self.steps = checkpoint["steps"] if checkpoint else 0
        # Rows are the sun offered, the sun unused and the shortfall, in kWh.
        self.kwh: Floats = np.full((3, len(fleet.devices)), np.nan if checkpoint else 0.0)
        if checkpoint and "ledger" in checkpoint:
            self.kwh = np.array(checkpoint["ledger"], float)

    def add(self, outcome: Outcome, hours: float) -> None:
        fleet, step = self._fleet, np.full(self.kwh.shape, np.nan)
        if outcome.available_kw is not None:
            step[0] = hours * outcome.available_kw
            step[1] = np.maximum(step[0] - hours * fleet.per_device(outcome.p_kw), 0)
        if outcome.shortfall_kwh is not None:
            step[2, fleet.stores] = outcome.shortfall_kwh
        self.kwh, self.steps = self.kwh + step, self.steps + 1

    def entries(self, steps: int | None) -> dict[str, Any]:
        """The keys of summary.json. They are empty unless the ledger covers just these steps."""
        offered, unused, shortfall = self.kwh if steps == self.steps else np.nan * self.kwh
        shares = unused / np.where(offered > _LEAST_SUN_KWH, offered, np.nan)
        by_pv = self._by_name("follows_sun", shares)
        known = [share for share in by_pv.values() if share is not None]
        return {
            "curtailed_share_min": min(known, default=None),
            "curtailed_share_max": max(known, default=None),
            "curtailed_share_by_pv": by_pv,
            "shortfall_kwh_by_ev": self._by_name("has_sessions", shortfall),
        }

    def _by_name(self, trait: str, values: Floats) -> dict[str, float | None]:
        return {
            self._fleet.devices[index].name: None
            if np.isnan(values[index])
            else float(values[index])
            for index in np.flatnonzero(self._fleet.having(trait))
        }
