"""How each profile was read, for `cosim check` to show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.scenario.clock import EPOCH, local_clock
from cosim.scenario.time_schema import TimeSection

_MOST_SHOWN = 3  # of the loads or PVs that follow one key


@dataclass(frozen=True)
class Origin:
    """Where a profile's values come from. Only a file has more than a `source`."""

    source: str  # a file's path, or words
    format: str | None = None
    column: str | None = None
    rows: str | None = None  # those chosen from a long table
    time_columns: str | None = None
    time_zone: str | None = None
    interval: str | None = None
    stamps: str | None = None
    unit: str | None = None


def reading(
    key: str, origin: Origin, used_as: str, values: Floats, time: TimeSection
) -> dict[str, Any]:
    """`values` has one for each step of the run."""
    elapsed = np.array([values.argmax() * time.step.total_seconds()])
    peak = EPOCH + timedelta(seconds=float(local_clock(time, elapsed)[0]))
    return {
        "profile": key,
        **vars(origin),
        "used_as": used_as,
        "min": float(values.min()),
        "max": float(values.max()),
        "peak_time": peak.isoformat() if values.max() > values.min() else None,
    }


def in_words(readings: Sequence[Mapping[str, Any]]) -> list[str]:
    """A few lines for each profile."""
    lines: list[str] = []
    readings = [each for each in readings if not _is_default(each)]
    kinds = [each["profile"].partition(".")[0] for each in readings]
    for kind in dict.fromkeys(kinds):
        group = [each for each, own in zip(readings, kinds, strict=True) if own == kind]
        for each in group[:_MOST_SHOWN]:
            first, *rest = _sentences(each)
            lines += [f"{each['profile']:<13} {first}", *(f"{'':<14}{line}" for line in rest)]
        if len(group) > _MOST_SHOWN:
            lines.append(f"{kind:<14}{len(group) - _MOST_SHOWN:,} more, which --json lists")
    return lines


def _is_default(read: Mapping[str, Any]) -> bool:
    return (
        read["profile"] in ("load", "solar") and read["source"] == "a constant" and read["max"] == 1
    )


def _sentences(read: Mapping[str, Any]) -> list[str]:
    unit = "times nominal power" if read["used_as"] == "pu" else read["used_as"]
    extent = f"{read['max']:,.5g} {unit} throughout"
    if read["peak_time"]:
        peak = read["peak_time"].replace("T", " ").removesuffix(":00")
        extent = f"{read['min']:,.5g} to {read['max']:,.5g} {unit}, with its peak at {peak}"
    if not read["column"]:
        return [f"{read['source']}: {extent}"]
    source = read["source"] + (f" ({read['format']})" if read["format"] else "")
    rows = f", rows where {read['rows']}" if read["rows"] else ""
    times = f"no times; a value every {read['interval']}"
    if read["time_columns"]:
        times = (
            f"times from {read['time_columns']}, in {read['time_zone']}, every "
            f"{read['interval']}, stamped at the {read['stamps']}"
        )
    return [f"{source}, column {read['column']!r}{rows}", times, f"unit: {read['unit']}", extent]
