"""The risk that an automatic margin was asked for, beside how often limits were then broken."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.case import Case
from cosim.results.totals import VIOLATION_TOLERANCE_PU


class RiskTally:
    def __init__(self, case: Case, checkpoint: Mapping[str, Any] | None) -> None:
        self._scenario, self._names = case.scenario, case.feeder.monitors.names
        self._is_asked = case.scenario.controller.margin == "auto"
        skipped = {bus.lower() for bus in case.scenario.limits.skip}
        self._limited = np.array([name.split(".")[0] not in skipped for name in self._names], bool)
        # Per monitor, the steps outside a limit.
        self._outside = np.zeros(len(self._names), np.int64)
        self._steps = 0
        if checkpoint and "risk" in checkpoint:
            self._steps, self._outside = checkpoint["risk"][0], np.array(checkpoint["risk"][1])

    def add(self, monitor_pu: Floats) -> None:
        if self._is_asked and np.isfinite(monitor_pu).any():
            limits = self._scenario.limits
            excess = np.maximum(limits.v_min - monitor_pu, monitor_pu - limits.v_max)
            self._outside = self._outside + (self._limited & (excess > VIOLATION_TOLERANCE_PU))
            self._steps += 1

    def state(self) -> dict[str, Any]:
        return {"risk": [self._steps, self._outside]} if self._is_asked else {}

    def entries(self, steps: int) -> dict[str, Any]:
        """The keys of summary.json. The risk is per voltage, so the worst voltage's is given."""
        if not self._is_asked:
            return {}
        known, most = bool(steps) and steps == self._steps, int(self._outside.max(initial=0))
        return {
            "risk": self._scenario.controller.risk,
            "realised_risk": most / steps if known else None,
            "realised_risk_node": self._names[self._outside.argmax()] if known and most else None,
        }
