"""The [time] section: the run's steps, and the local clock that tariffs and people follow."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self
from zoneinfo import ZoneInfo

from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from cosim.scenario.section import Interval, Moment, Section, Zone, format_duration
from cosim.scenario.sizes import MAX_STEPS

if TYPE_CHECKING:
    import pandas as pd

    from cosim.arrays import Bools, Floats, Ints

_DAY_MINUTES = 24 * 60
_WINDOW = re.compile(r"\s*(\d\d?):([0-5]\d)\s*(?:-|\u2013|to)\s*(\d\d?):([0-5]\d)\s*")


class TimeSection(Section):
    start: Moment = Field(datetime(2026, 6, 21, 12), description="of the first step")
    duration: Interval = Field(timedelta(hours=1), description="a whole number of steps")
    step: Interval = Field(timedelta(minutes=1), description="between set-points")
    timezone: Zone | None = Field(None, description="of `start`, and of times in profiles")

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        steps, rest = divmod(self.duration, self.step)
        if rest:
            longer = format_duration((steps + 1) * self.step)
            raise ValueError(
                f"duration ({format_duration(self.duration)}) is not a whole number of steps of "
                f'{format_duration(self.step)}. Make it "{longer}"'
            )
        if steps > MAX_STEPS:
            raise ValueError(
                f"duration has {steps:,} steps, and the limit is {MAX_STEPS:,}. "
                "Shorten it, or lengthen step"
            )
        return self

    def elapsed(self, moment: datetime) -> timedelta:
        """The time from the start to this moment. One without an offset is on the local clock."""
        zone = ZoneInfo(self.timezone) if self.timezone else self.start.tzinfo
        if zone is None:
            return moment.replace(tzinfo=None) - self.start
        start, end = (t if t.tzinfo else t.replace(tzinfo=zone) for t in (self.start, moment))
        return end.astimezone(UTC) - start.astimezone(UTC)

    def local_times(self, steps: Ints | Floats) -> pd.DatetimeIndex:
        """What the local clock shows when these steps start. It follows daylight saving."""
        import pandas as pd

        start = self.start
        if self.timezone:
            start = start if start.tzinfo else start.replace(tzinfo=ZoneInfo(self.timezone))
            start = start.astimezone(UTC)
        times = pd.Timestamp(start) + pd.to_timedelta(steps * int(self.step.total_seconds()), "s")
        return (times.tz_convert(self.timezone) if self.timezone else times).tz_localize(None)


class TimeOfDay(NamedTuple):
    """A part of every day, in minutes after midnight. It may run past midnight."""

    first: int
    stop: int

    def __str__(self) -> str:
        return "-".join("{:02}:{:02}".format(*divmod(minute, 60)) for minute in self)

    @property
    def minutes(self) -> int:
        return (self.stop - self.first - 1) % _DAY_MINUTES + 1

    def holds(self, times: pd.DatetimeIndex) -> Bools:
        since_first = (times.hour * 60 + times.minute - self.first) % _DAY_MINUTES
        return since_first.to_numpy() < self.minutes


def _time_of_day(value: Any) -> TimeOfDay:
    parts = _WINDOW.fullmatch(str(value))
    first, stop = (int(parts[i]) * 60 + int(parts[i + 1]) if parts else -1 for i in (1, 3))
    if not (0 <= first < _DAY_MINUTES and 0 <= stop <= _DAY_MINUTES):
        raise ValueError(f'write two times of a 24-hour clock, as in "17:00-21:00", not {value!r}')
    if first == stop:
        raise ValueError(f'{value!r} starts where it ends. Write "00:00-24:00" for the whole day')
    return TimeOfDay(first, stop)


ALL_DAY = TimeOfDay(0, _DAY_MINUTES)
Hours = Annotated[TimeOfDay, PlainValidator(_time_of_day), PlainSerializer(str)]
