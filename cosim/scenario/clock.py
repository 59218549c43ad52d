"""A run's clock. Steps count elapsed seconds from `time.start`, and the local clock may jump."""

from datetime import UTC, datetime, timedelta, tzinfo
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
    steady = wall_seconds(time.start) + elapsed
    if not time.timezone:
        return steady
    utc, zone = steady - (start_offset(time) or 0), ZoneInfo(time.timezone)
    quarters, which = np.unique(utc // _QUARTER, return_inverse=True)
    moments = (EPOCH.replace(tzinfo=UTC) + timedelta(seconds=_QUARTER * q) for q in quarters)
    offsets = [(m.astimezone(zone).utcoffset() or timedelta()).total_seconds() for m in moments]
    return utc + np.array(offsets)[which]


def clock_changes(time: TimeSection, first: float, last: float) -> Floats:
    """The seconds of the run, between these two, at which the local clock jumps."""
    phase = (wall_seconds(time.start) + first) % _QUARTER
    quarters = np.arange(first - phase, last + _QUARTER, _QUARTER)
    changes = quarters[1:][np.diff(local_clock(time, quarters)) != _QUARTER]
    return changes[(changes > first) & (changes < last)]
