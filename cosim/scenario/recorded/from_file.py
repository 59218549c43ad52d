"""A profile's file as one value for each step, with an account of how it was read."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.errors import InputError
from cosim.scenario.clock import DAY, HOUR, local_clock
from cosim.scenario.profile_schema import Profile
from cosim.scenario.readings import Origin
from cosim.scenario.recorded.convention import Convention
from cosim.scenario.recorded.headers import TIME_NAMES
from cosim.scenario.recorded.publishers import open_file
from cosim.scenario.recorded.recording import PROFILE_KEYS, Recording
from cosim.scenario.recorded.series import Series
from cosim.scenario.recorded.units import Conversion, conversion
from cosim.scenario.section import format_duration
from cosim.scenario.stepwise import Stepwise
from cosim.scenario.tables import Table
from cosim.scenario.time_schema import TimeSection

# Values outside these are in another unit, such as kW, W/m2 or per cent.
_PLAUSIBLE = {"load": (-10, 10), "loads": (-100, 100), "solar": (-0.1, 2), "pvs": (-0.1, 2)}
_OF_VALUES = {"scale", "unit", "normalise"}  # keys that change no row's time


@dataclass(frozen=True)
class Use:
    """What a profile is read for."""

    kind: str  # a key of [profiles]
    name: str = ""  # of the load or PV, where each has a series of its own
    nominal_kw: float = 0.0  # of the loads or PVs that follow it
    alone: bool = False  # the profile is given for one load or PV, by its name


class Files:
    """Opens each file once, however many profiles read it."""

    def __init__(self, time: TimeSection, grid: Floats, names: Collection[str]) -> None:
        self._time, self._grid, self._names = time, grid, names
        self._tables: dict[Any, tuple[Table, Convention]] = {}
        self._recordings: dict[str, Recording] = {}
        self._peaks: dict[tuple[str, str], float] = {}

    def recording(self, profile: Profile) -> Recording:
        key = repr([value for name, value in profile if name not in _OF_VALUES])
        if key not in self._recordings:
            with _within_memory(profile):
                file = (profile.file, profile.decimal, profile.encoding, profile.sheet)
                if file not in self._tables:
                    named = (profile.column, profile.time_column, *(profile.where or ()))
                    expected = {*TIME_NAMES, *PROFILE_KEYS, *self._names, *filter(None, named)}
                    self._tables[file] = open_file(profile, expected)
                self._recordings[key] = Recording(
                    *self._tables[file], profile, self._time, self._grid[-1], self._names
                )
        return self._recordings[key]

    def read(self, profile: Profile, use: Use) -> tuple[Floats, Origin, list[str]]:
        """The values of each step, how they were read, and warnings."""
        recording = self.recording(profile)
        with _within_memory(profile):
            series = recording.series(use.kind, use.name)
            is_own = not series.meter and (use.alone or bool(use.name))
            converted = conversion(recording, series, profile, use.kind, use.nominal_kw, is_own)
            scale = profile.scale
            if profile.normalise:
                # A forecast file is read after the truth, and shares its peak.
                scale /= self._peaks.setdefault((use.kind, use.name), series.peak or 1)
            stepwise = Stepwise(series.stepwise.edges, series.stepwise.values * converted.factors)
            if use.kind in _PLAUSIBLE:
                self._check_range(recording.table, series, stepwise.values * scale, converted, use)
            values = stepwise.known_means(self._grid) * scale
        warnings = [*series.warnings, converted.warning]
        if use.kind in ("solar", "pvs") and recording.times.used:
            warnings.append(self._sun_at_night(recording.table, values))
        return values, _origin(recording, series, profile, converted), list(filter(None, warnings))

    def _check_range(
        self, table: Table, series: Series, scaled: Floats, converted: Conversion, use: Use
    ) -> None:
        low, high = _PLAUSIBLE[use.kind]
        edges, raw = series.stepwise.edges, series.stepwise.values
        used = (edges[1:] > self._grid[1]) & (edges[:-1] < self._grid[-1])
        if not (odd := np.flatnonzero(used & ((scaled < low) | (scaled > high)))).size:
            return
        usual = "W/m2" if use.kind in ("solar", "pvs") else "kW"
        unit = converted.unit.name if converted.unit and converted.unit.suits(use.kind) else usual
        mend = f'state the unit, as in unit = "{unit}", or set'
        if converted.applied and converted.unit and converted.unit.name != "pu":
            mend = f"check that the file is in {unit}, or leave out unit and set"
        raise table.error(
            series.rows[odd[0]],
            series.column,
            f"{raw[odd[0]]:g} gives {scaled[odd[0]]:g} times nominal power, outside {low:g} to "
            f"{high:g}. Correct it; or {mend} normalise = true to divide by the column's peak. "
            f"If it marks a missing value, set missing = [{raw[odd[0]]:g}]",
        )

    def _sun_at_night(self, table: Table, values: Floats) -> str:
        bright = self._grid[1:-1][values[1:] > 0.2]
        hours = local_clock(self._time, bright) % DAY / HOUR if bright.size else bright
        if self._time.step > timedelta(hours=2) or not ((hours >= 22) | (hours < 4)).any():
            return ""
        return (
            f"{table.path}: the sun shines between 22:00 and 04:00 on the run's clock. If the "
            "file is in another zone, set timezone to the file's and time.timezone to the study's."
        )


@contextmanager
def _within_memory(profile: Profile) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{profile.file}: there is not enough memory to read the file. "
            "Cut it down to what the run needs."
        ) from None


def _origin(
    recording: Recording, series: Series, profile: Profile, converted: Conversion
) -> Origin:
    stamps, where = series.stamps, dict(profile.where or {})
    if series.meter:
        where[str(recording.name_column)] = series.meter
    unit = converted.unit.name if converted.unit else "not stated"
    if converted.unit and converted.unit.is_energy:
        unit += " per interval"
    if profile.normalise:
        unit += f", divided by its peak of {series.peak:g}"
    elif converted.unit and not converted.applied:
        unit += ", not converted"
    interval = format_duration(timedelta(seconds=stamps.spacing.interval))
    return Origin(
        source=str(profile.file),
        format=", ".join(filter(None, [recording.convention.name, "typical year" * stamps.typical]))
        or None,
        column=series.column,
        rows=" and ".join(f"{name} is {cell}" for name, cell in where.items()) or None,
        time_columns=" and ".join(map(repr, recording.times.names)) or None,
        time_zone=stamps.zone or None,
        interval=interval if stamps.spacing.regular else f"{interval} or so",
        stamps=stamps.side.replace("inside", "middle") if stamps.zone else None,
        unit=unit + (f", times {profile.scale:g}" if profile.scale != 1 else ""),
    )
