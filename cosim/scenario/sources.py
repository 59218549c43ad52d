"""Each kind of profile, as one value for each step of a run."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.scenario.dates import clock_seconds
from cosim.scenario.profile_schema import FILE_KEYS, Profile
from cosim.scenario.recorded import PROFILE_KEYS, Recording, check_cover, undated
from cosim.scenario.schema import Scenario
from cosim.scenario.stamps import DAY, TIME_NAMES, wall_seconds
from cosim.scenario.stepwise import Stepwise, evenly
from cosim.scenario.synthetic import synthetic_day
from cosim.scenario.tables import Table, read_table

# Values outside these are in another unit (kW, W/m2, per cent), or mark missing data (-9999).
_PLAUSIBLE = {"load": (-10, 10), "loads": (-100, 100), "solar": (-0.1, 2), "pvs": (-0.1, 2)}
_READING_KEYS = (*FILE_KEYS, "start", "step")
_SYNTHETIC_KIND = {"loads": "load", "pvs": "solar", "export_price": "price"}


@dataclass(frozen=True, eq=False)
class LoadShape:
    """A feeder model's own shape: multipliers of nominal power, which repeat."""

    multipliers: Floats
    seconds: float | None = None  # how long each lasts
    hours: Floats | None = None  # or the hour that each is for


class Sources:
    """Reads profiles onto a grid that runs from one step before the run to its last horizon."""

    def __init__(self, scenario: Scenario, names: Collection[str]) -> None:
        self._time = scenario.time
        rows = scenario.steps + sum(scenario.horizon_spans)
        self.grid = np.arange(-1.0, rows) * self._time.step.total_seconds()
        self._expected = {*TIME_NAMES, *PROFILE_KEYS, *names}
        self._midnight = -(wall_seconds(self._time.start) % DAY)
        self._tables: dict[Any, Table] = {}
        self._recordings: dict[Any, Recording] = {}
        self._peaks: dict[tuple[str, str], float] = {}
        self.warnings: list[str] = []

    def recording(self, profile: Profile) -> Recording:
        assert profile.file
        if (
            key := (profile.file, *(getattr(profile, k) for k in _READING_KEYS))
        ) not in self._recordings:
            file = (profile.file, profile.decimal, profile.encoding)
            if file not in self._tables:
                expected = {*self._expected, profile.column or "", profile.time_column or ""} - {""}
                self._tables[file] = read_table(profile.file, expected, *file[1:])
            table = self._tables[file]
            self._recordings[key] = Recording(table, profile, self._time, self.grid[-1])
        return self._recordings[key]

    def values(self, profile: Profile, kind: str, name: str = "") -> Floats:
        """`kind` is a key of [profiles]; `name` is the load or PV where it is "loads" or "pvs"."""
        if profile.value is not None:
            return np.full(len(self.grid) - 1, profile.value * profile.scale)
        if profile.file:
            return self._from_file(profile, kind, name)
        if profile.synthetic:
            series = self._synthetic(profile, _SYNTHETIC_KIND.get(kind, kind), name)
        elif profile.daily:
            series = self._daily(profile.daily)
        else:
            series = undated(
                np.array(profile.values), profile, self._time, "this list has no times, and"
            )
            where = f"the values of {name or kind}"
            self.warnings += check_cover(series, self._time, self.grid[-1], where, False)
        return series.means(self.grid) * profile.scale

    def shape_values(self, shape: LoadShape) -> Floats:
        """A shape of a year counts from 1 January, and a shorter one from the run's midnight."""
        values = np.asarray(shape.multipliers, float)
        if shape.seconds or shape.hours is None:
            edges = (shape.seconds or 3600) * np.arange(len(values) + 1.0)
        else:
            seconds = np.asarray(shape.hours, float) * 3600
            last = seconds[-1] - seconds[-2] if len(seconds) > 1 else 3600
            edges = np.r_[0, seconds] if seconds[0] > 0 else np.r_[seconds, seconds[-1] + last]
        new_year = wall_seconds(datetime(self._time.start.year, 1, 1))
        yearly = edges[-1] >= 360 * DAY
        origin = new_year - wall_seconds(self._time.start) if yearly else self._midnight
        return Stepwise(origin + edges, values).repeated(self.grid).means(self.grid)

    def _from_file(self, profile: Profile, kind: str, name: str) -> Floats:
        recording = self.recording(profile)
        column = recording.column_for(name or kind)
        series, rows = recording.series(column)
        self.warnings += recording.warnings
        recording.warnings.clear()
        scale = profile.scale
        if profile.normalise:
            # A forecast file is read after the truth, and shares its peak.
            scale /= self._peaks.setdefault((kind, name), float(np.abs(series.values).max()) or 1)
        if kind in _PLAUSIBLE:
            self._check_range(recording.table, column, series, rows, scale, _PLAUSIBLE[kind])
        return series.means(self.grid) * scale

    def _check_range(
        self,
        table: Table,
        column: str,
        series: Stepwise,
        rows: Ints,
        scale: float,
        plausible: tuple[float, float],
    ) -> None:
        used = (series.edges[1:] > 0) & (series.edges[:-1] < self.grid[-1])
        scaled = series.values * scale
        if (odd := np.flatnonzero(used & (scaled != scaled.clip(*plausible)))).size:
            raise table.error(
                rows[odd[0]],
                column,
                f"{series.values[odd[0]]:g} gives {scaled[odd[0]]:g} times nominal power, outside "
                f"{plausible[0]:g} to {plausible[1]:g}. Correct it; or, for data in kW, W/m2 or "
                "per cent, set scale, or normalise = true to divide by the column's peak",
            )

    def _synthetic(self, profile: Profile, kind: str, name: str) -> Stepwise:
        first, last = ((self.grid[[0, -1]] - self._midnight) // DAY).astype(int).tolist()
        dates = (self._time.start.date() + timedelta(days) for days in range(first, last + 1))
        days = [synthetic_day(kind, str(profile.synthetic), profile.seed, d, name) for d in dates]
        return evenly(self._midnight + first * DAY, 60, np.concatenate(days))

    def _daily(self, daily: Mapping[str, float]) -> Stepwise:
        seconds, values = np.array(
            sorted((clock_seconds(t.strip()), v) for t, v in daily.items())
        ).T
        day = Stepwise(self._midnight + np.r_[seconds, seconds[0] + DAY], values)
        return day.repeated(self.grid)
