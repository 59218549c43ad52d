"""The controller's state estimates, beside the true voltages of the step that they describe."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.case import Case
from cosim.results import layout
from cosim.results.writer import StepRecord
from cosim.signals import Decision, Outcome


class Estimates:
    """A step's decision carries the estimate of the step before, so that one's truth is kept."""

    def __init__(self, case: Case) -> None:
        monitors = case.feeder.monitors.names
        self.names = {layout.ESTIMATES: monitors} if case.scenario.sensors else {}
        self._nothing = self._before = np.full(len(monitors), np.nan)

    def restore(self, checkpoint: Mapping[str, Any] | None) -> None:
        if checkpoint and "last_pu" in checkpoint:
            self._before = np.array(checkpoint["last_pu"], float)

    def added_to(self, record: StepRecord, decision: Decision, outcome: Outcome) -> StepRecord:
        if not self.names:
            return record
        true, self._before = self._before, outcome.monitor_pu
        columns = {
            name: self._nothing if values is None else values
            for name in ("estimated_pu", "deviation_pu")
            for values in [getattr(decision, name)]
        }
        errors = np.abs(columns["estimated_pu"] - true)
        worst = float(np.nanmax(errors)) if np.isfinite(errors).any() else None
        return replace(
            record,
            row={**record.row, "estimate_error_pu": worst},
            series={**record.series, layout.ESTIMATES: {**columns, "true_pu": true}},
            state=record.state and {**record.state, "last_pu": self._before},
        )
