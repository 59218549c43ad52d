"""Each kind of profile, as one value for each step of a run."""

from collections.abc import Collection, Mapping
from datetime import timedelta
from itertools import pairwise

import numpy as np

from cosim.arrays import Floats
from cosim.scenario.clock import DAY, HOUR, clock_changes, local_clock, wall_seconds
from cosim.scenario.dates import clock_seconds
from cosim.scenario.profile_schema import Profile
from cosim.scenario.readings import Origin
from cosim.scenario.recorded.cover import UNDATED_MEND, check_cover, first_and_interval
from cosim.scenario.recorded.from_file import Files, Use
from cosim.scenario.schema import Scenario
from cosim.scenario.shapes import LoadShape, model_seconds
from cosim.scenario.stepwise import Stepwise, evenly
from cosim.scenario.synthetic import synthetic_day
from cosim.scenario.units import UNITS, factor

_SYNTHETIC_KIND = {"loads": "load", "pvs": "solar", "export_price": "price"}


class Sources:
    """Reads profiles onto a grid that runs from one step before the run to its last horizon.

    For a forecast from the previous day, it has `earlier` more steps at its start.
    """

    def __init__(self, scenario: Scenario, names: Collection[str]) -> None:
        self._time = scenario.time
        rows = scenario.steps + scenario.steps_ahead
        self._midnight = -(wall_seconds(self._time.start) % DAY)
        seconds, self.earlier = self._time.step.total_seconds(), 0
        if scenario.forecast.method == "previous_day":
            self.earlier = int((DAY + HOUR - self._midnight) // seconds) + 2
        self.grid = np.arange(-1.0 - self.earlier, rows) * seconds
        self.files = Files(self._time, self.grid, names)
        self.warnings: list[str] = []

    def values(self, profile: Profile, use: Use) -> tuple[Floats, Origin]:
        """A value for each step of the grid, and where they come from."""
        if profile.file:
            values, origin, warnings = self.files.read(profile, use)
            self.warnings += warnings
            return values, origin
        scale = profile.scale
        if profile.unit:
            scale *= factor(UNITS[profile.unit], use.kind, use.nominal_kw)
        if profile.value is not None:
            return np.full(len(self.grid) - 1, profile.value * scale), Origin("a constant")
        if profile.synthetic:
            series = self._synthetic(profile, _SYNTHETIC_KIND.get(use.kind, use.kind), use.name)
            source = f"a synthetic {profile.synthetic} day"
        elif profile.daily:
            series, source = self._daily(profile.daily), "the same each day"
        else:
            series, source = self._listed(profile, use.name or use.kind), "a list"
        return series.known_means(self.grid) * scale, Origin(source)

    def shape_values(self, shape: LoadShape) -> Floats:
        """Each step takes the shape's value at its end, as OpenDSS does."""
        return shape.at(model_seconds(self._time.start, shape.from_new_year) + self.grid[1:])

    def _listed(self, profile: Profile, name: str) -> Stepwise:
        values, where = np.array(profile.values), "this list has no times, and"
        series = evenly(*first_and_interval(len(values), profile, self._time, where), values)
        where = f"the values of {name}"
        self.warnings += check_cover(series, self._time, self.grid[-1], where, UNDATED_MEND)
        return series

    def _synthetic(self, profile: Profile, kind: str, name: str) -> Stepwise:
        first, last = ((self.grid[[0, -1]] - self._midnight) // DAY).astype(int).tolist()
        dates = (self._time.start.date() + timedelta(days) for days in range(first, last + 1))
        days = [synthetic_day(kind, str(profile.synthetic), profile.seed, d, name) for d in dates]
        return evenly(self._midnight + first * DAY, 60, np.concatenate(days))

    def _daily(self, daily: Mapping[str, float]) -> Stepwise:
        """By the local clock, so a change of the clocks moves the day within the run."""
        seconds, values = np.array(
            sorted((clock_seconds(t.strip()) % DAY, v) for t, v in daily.items())
        ).T
        bounds = np.r_[self.grid[0], clock_changes(self._time, *self.grid[[0, -1]]), self.grid[-1]]
        starts, held = [], []
        for span in pairwise(bounds):
            midnight = span[0] - local_clock(self._time, np.array(span[:1]))[0] % DAY
            day = Stepwise(midnight + np.r_[seconds, seconds[0] + DAY], values)
            days = day.repeated(np.array(span))
            inside = (days.edges[1:] > span[0]) & (days.edges[:-1] < span[1])
            starts.append(np.maximum(days.edges[:-1][inside], span[0]))
            held.append(days.values[inside])
        return Stepwise(np.concatenate([*starts, bounds[-1:]]), np.concatenate(held))
