"""Where values without times lie in a run, and whether a series covers it."""

from datetime import timedelta

from cosim.errors import InputError
from cosim.scenario.clock import DAY, seconds_after_start, wall_seconds
from cosim.scenario.profile_schema import Profile
from cosim.scenario.stepwise import Stepwise
from cosim.scenario.time_schema import TimeSection

UNDATED_MEND = 'Add values, or say when they begin and how far apart they are (step = "15min")'


def first_and_interval(
    count: int, profile: Profile, time: TimeSection, where: str
) -> tuple[float, float]:
    """Values that have no times are `step` apart from `start`, by default those of the run."""
    interval = (profile.step or time.step).total_seconds()
    if profile.start:
        return seconds_after_start(profile.start, time), interval
    length = count * interval
    if (
        length % DAY == 0
        and wall_seconds(time.start) % DAY
        and length != time.duration.total_seconds()
    ):
        raise InputError(
            f"{where} its {count:,} values make whole days, which may begin at midnight or "
            f"with the run. Say which: start = {time.start:%Y-%m-%d}T00:00:00 or "
            f"start = {time.start:%Y-%m-%dT%H:%M:%S}."
        )
    return 0, interval


def year_warning(length: float, profile: Profile, time: TimeSection, where: str) -> list[str]:
    """A year of values without dates most likely begins on 1 January."""
    if profile.start or not 364 * DAY <= length <= 366 * DAY or f"{time.start:%m%d}" == "0101":
        return []
    return [
        f"{where}: a year of values without dates is read from the run's first day. If they "
        f"begin on 1 January, set start = {time.start.year}-01-01."
    ]


def check_cover(
    series: Stepwise, time: TimeSection, reach: float, where: str, mend: str, rows: str = ""
) -> list[str]:
    """Data must cover the run. Horizons that look past its end see its last value, with a note."""

    def clock(seconds: float) -> str:
        return f"{time.start + timedelta(seconds=round(seconds)):%Y-%m-%d %H:%M:%S}"

    first, last = series.edges[[0, -1]].clip(-5e10, 5e10)
    duration = time.duration.total_seconds()
    # A logger that stamps a moment late still covers the run's first step.
    slack = 0.1 * min(series.edges[1] - series.edges[0], time.step.total_seconds())
    if first > slack or last < duration - slack:
        raise InputError(
            f"{where}{rows}: the data covers {clock(first)} to {clock(last)}, and the run needs "
            f"{clock(0)} to {clock(duration)}. {mend}."
        )
    if last < reach - slack:
        return [f"{where}: the data ends at {clock(last)}; horizons past it see its last value."]
    return []
