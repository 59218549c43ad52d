"""What the day before says of the steps ahead: each profile's values, and the sun's path."""

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.scenario.clock import DAY, local_clock
from cosim.scenario.profile_schema import SERIES
from cosim.scenario.schema import Scenario
from cosim.scenario.tracks import Tracks

_DAYLIGHT = 0.01  # of the day's most sun


class PreviousDay:
    """Under [sensors], a day's data arrives at the midnight that ends it."""

    def __init__(self, scenario: Scenario, truth: Tracks, is_sun: Bools) -> None:
        self._time, self._by_midnight = scenario.time, scenario.sensors is not None
        self._seconds = scenario.time.step.total_seconds()
        self._day, self._is_sun = max(round(DAY / self._seconds), 1), is_sun
        self._first = 1 + len(truth.earlier)  # the row of the run's first step
        self._values = np.vstack([_earlier_of_all(truth), truth.values])
        suns = self._values[:, is_sun]
        self._sun = np.nan_to_num(suns).sum(axis=1)
        self._sun[np.isnan(suns).all(axis=1)] = np.nan

    def rows(self, steps: Ints, now: int) -> Floats:
        """(steps, tracks) the latest values at the same time of day; NaN where there are none."""
        unknown = self._first_unknown(now)
        earlier = steps - self._day * np.maximum((steps - unknown) // self._day + 1, 1)
        rows = self._values.take(earlier + self._first, axis=0, mode="clip")
        if self._time.timezone:  # people follow the clock when it changes, and the sun does not
            moved = (self._clock(steps) - self._clock(earlier) + DAY / 2) % DAY - DAY / 2
            if (shift := np.round(moved / self._seconds).astype(np.int64)).any():
                shifted = np.minimum(earlier + shift, unknown - 1) + self._first
                rows = np.where(self._is_sun, rows, self._values.take(shifted, axis=0, mode="clip"))
        return rows

    def clear_sky(self, steps: Floats, now: int) -> Floats:
        """The sine of the sun's height over that at noon, from the last sunrise and sunset."""
        day = np.arange(-self._day, 0) + self._first_unknown(now)
        sun = self._sun.take(day + self._first, mode="clip")
        lit = sun > _DAYLIGHT * sun.max()
        if lit.all() or not lit.any():
            return np.ones(len(steps))
        turn = 2 * np.pi / self._day
        noon, sunset = np.angle(np.exp(1j * turn * day[lit]).sum()), np.cos(np.pi * lit.mean())
        return np.maximum(np.cos(turn * steps - noon) - sunset, 0) / (1 - sunset)

    def _first_unknown(self, now: int) -> int:
        if not self._by_midnight:
            return now
        return now - int(self._clock(np.array([now]))[0] % DAY // self._seconds)

    def _clock(self, steps: Ints) -> Floats:
        return local_clock(self._time, steps.astype(float) * self._seconds)


def _earlier_of_all(truth: Tracks) -> Floats:
    """Tracks that a model's elements add have no past, unless they repeat a profile."""
    read = truth.earlier.shape[1]
    earlier = np.full((len(truth.earlier), len(truth.kinds)), np.nan)
    earlier[:, :read] = truth.earlier
    if read < len(truth.kinds):
        alike = {truth.values[:, track].tobytes(): track for track in range(read)}
        for track in range(read, len(truth.kinds)):
            earlier[:, track] = earlier[:, alike.get(truth.values[:, track].tobytes(), track)]
    return earlier


def missing_days(scenario: Scenario, truth: Tracks) -> list[str]:
    """A warning where the forecast is to come from a day that the profiles do not cover."""
    yesterday = truth.earlier[-max(round(DAY / scenario.time.step.total_seconds()) - 1, 1) :]
    lacking = [
        key
        for track, (key, _) in truth.origins.items()
        if truth.kinds[track] not in SERIES and np.isnan(yesterday[:, track]).any()
    ]
    if not lacking:
        return []
    others = f" and {len(lacking) - 1:,} more" * (len(lacking) > 1)
    return [
        f"profiles.{lacking[0]}{others}: the data does not cover the day before the run. Until it"
        ' does, forecast.method "previous_day" can only repeat the last step.'
    ]
