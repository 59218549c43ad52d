"""A feeder model's own shapes, read at each moment as OpenDSS reads them."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from cosim.arrays import Floats

_SAME_HOUR = 1e-5


def model_seconds(start: datetime, from_new_year: bool) -> float:
    """The model's clock at a run's start: from 1 January, or else from that day's midnight."""
    start = start.replace(tzinfo=None)
    month, day = (1, 1) if from_new_year else (start.month, start.day)
    return (start - datetime(start.year, month, day)).total_seconds()


@dataclass(frozen=True, eq=False)
class LoadShape:
    """Multipliers of nominal power, which repeat. The first is for the end of one interval."""

    multipliers: Floats
    interval_hours: float = 1.0
    hours: Floats | None = None  # the hour of each, where they are not evenly spaced
    holds: bool = False  # each lasts until the next, as with `Interpolation=Edge`
    points_only: bool = False  # zero between the given hours
    from_new_year: bool = False
    shift_hours: float = 0.0

    def at(self, seconds: Floats) -> Floats:
        """The multiplier at these times of the model's clock."""
        whole, rest = np.divmod(seconds, 3600)  # as the engine counts, so that ties fall alike
        hour = whole + rest / 3600 + self.shift_hours
        if self.hours is None:
            count = (np.floor if self.holds else np.round)(hour / self.interval_hours)
            return self.multipliers.take(count.astype(np.int64) - 1, mode="wrap")
        if (last := self.hours[-1]) > 0:
            hour = np.where(hour > last, hour - np.trunc(hour / last) * last, hour)
        hours, values = self.hours, self.multipliers
        if hours[0] > 0:
            hours, values = np.r_[0, hours], np.r_[0, values]
        point = np.maximum(np.searchsorted(hours, hour + _SAME_HOUR) - 1, 0)
        between = values[point] if self.holds else np.interp(hour, hours, values)
        on_point = np.abs(hours[point] - hour) < _SAME_HOUR
        return np.where(on_point, values[point], 0 if self.points_only else between)
