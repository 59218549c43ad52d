"""A run's clock. Steps count elapsed seconds from `time.start`, and the local clock may jump."""

from datetime import datetime, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from cosim.arrays import Floats
from cosim.scenario.time_schema import TimeSection

HOUR, DAY = 3600, 86400
EPOCH = datetime(1970, 1, 1)
_QUARTER = 900  # clocks change on a quarter of an hour


def wall_seconds(moment: datetime) -> float:
    """A moment as its own clock shows it, in seconds since 1970."""
    return (moment.replace(tzinfo=None) - EPOCH).total_seconds()


def run_zone(time: TimeSection) -> tzinfo | None:
    return ZoneInfo(time.timezone) if time.timezone else time.start.tzinfo


def start_offset(time: TimeSection) -> float | None:
    """How many seconds `time.start` is ahead of UTC, where the scenario says."""
    offset = time.start.replace(tzinfo=time.start.tzinfo or run_zone(time)).utcoffset()
    return None if offset is None else offset.total_seconds()


def seconds_after_start(moment: datetime, time: TimeSection) -> float:
    """Where a moment that the scenario states lies in the run."""
    elapsed = wall_seconds(moment) - wall_seconds(time.start)
    own, start = moment.utcoffset(), start_offset(time)
    return elapsed if own is None or start is None else elapsed - own.total_seconds() + start


def local_clock(time: TimeSection, elapsed: Floats) -> Floats:
    """What the clock of `time.timezone` shows at these seconds of the run, as `wall_seconds`."""
    if not time.timezone:
        return wall_seconds(time.start) + elapsed
    shown = time.local_times(elapsed / time.step.total_seconds())
    return (shown - EPOCH).total_seconds().to_numpy().round(3)


def clock_changes(time: TimeSection, first: float, last: float) -> Floats:
    """The seconds of the run, between these two, at which the local clock jumps."""
    phase = (wall_seconds(time.start) + first) % _QUARTER
    quarters = np.arange(first - phase, last + _QUARTER, _QUARTER)
    changes = quarters[1:][np.diff(local_clock(time, quarters)) != _QUARTER]
    return changes[(changes > first) & (changes < last)]
