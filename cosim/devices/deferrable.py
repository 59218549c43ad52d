"""Deferrable loads, such as water heaters and pumps: some energy, at any time within a window."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from cosim.devices.ev import EV
from cosim.scenario.time_schema import TimeSection


@dataclass(frozen=True, kw_only=True)
class Deferrable(EV):
    """To the feeder it is an EV that only charges, and each window is a session."""

    kind = "deferrable"
    label = "deferrable load"

    @classmethod
    def build(cls, fields: Mapping[str, Any], time: TimeSection) -> Self:
        return super().build({k: v for k, v in fields.items() if k not in ("hours", "kwh")}, time)
