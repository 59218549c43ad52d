"""Local times against UTC, through the days of 23 and 25 hours in each market's spelling."""

from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.scenario.clock import DAY, HOUR, start_offset, wall_seconds
from cosim.scenario.recorded.file_clock import FileClock
from cosim.scenario.time_schema import TimeSection


def both_offsets(wall: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """Offsets on the first and the last pass of each time. NaN where the clocks skip it."""
    if isinstance(zone, timezone):
        fixed = np.full(len(wall), zone.utcoffset(None).total_seconds())
        return fixed, fixed
    import pandas as pd

    quarters, which = np.unique(wall.clip(-5e9, 7e9) // 900 * 900, return_inverse=True)
    times = pd.DatetimeIndex(quarters.astype("M8[s]"))
    passes = [
        times - times.tz_localize(zone, np.full(len(times), summer), "NaT").tz_convert(None)
        for summer in (True, False)
    ]
    offsets = np.array([each.total_seconds() for each in passes])
    return offsets.max(axis=0)[which], offsets.min(axis=0)[which]


def standard_time(zone: tzinfo, year: int) -> timezone:
    """The zone without its daylight saving."""
    offsets = (datetime(year, month, 1, tzinfo=zone).utcoffset() for month in (1, 7))
    return timezone(min(offset or timedelta() for offset in offsets))


def offset_at_start(
    time: TimeSection, wall: Floats, offsets: Floats, site: float | None = None
) -> float:
    """A start with no zone is on the site's clock, or else on the file's own."""
    for offset in (start_offset(time), site):
        if offset is not None:
            return offset
    order = np.argsort(wall - offsets, kind="stable")
    shown = np.maximum.accumulate(wall[order])
    before = int(np.searchsorted(shown, wall_seconds(time.start), side="right")) - 1
    return float(offsets[order[max(before, 0)]])


def offset_before(wall: Floats, zone: tzinfo) -> Floats:
    """For times that the clocks skip, the offset until then."""
    return both_offsets(wall - 3 * HOUR, zone)[0]


def row_offsets(clock: FileClock, zone: tzinfo, at_end: bool) -> Floats:
    """Each row's offset. NaN where the clocks skip its time."""
    wall = clock.wall
    # "Hour ending 02:00" is the hour from 01:00, even where the clocks never show 02:00.
    first, last = both_offsets(wall - at_end, zone)
    if isinstance(zone, timezone):
        return first
    skipped = np.isnan(first)
    if at_end:
        exact = both_offsets(wall, zone)
        only_exact = (exact[0] > exact[1]) & ~(first > last)
        # A logger shows the clock itself: 01:00 twice in autumn, and 03:00 in spring.
        use_exact = skipped | _is_repeat(wall[only_exact]).any()
        use_exact &= ~np.isnan(exact[0])
        first, last = np.where(use_exact, exact[0], first), np.where(use_exact, exact[1], last)
    twice = first > last
    offsets = np.where(_second_pass(clock, twice), last, first)
    if clock.numbered or at_end:
        _count_from_midnight(clock, zone, at_end, skipped, offsets)
    return offsets


def _is_repeat(wall: Floats) -> Bools:
    repeats = np.ones(len(wall), bool)
    repeats[np.unique(wall, return_index=True)[1]] = False
    return repeats


def _second_pass(clock: FileClock, twice: Bools) -> Bools:
    """By the file's flag, or else by the order of its rows."""
    if clock.marks is not None and clock.marks[twice].any():
        marks_summer = clock.marks[~twice].any()
        return twice & (clock.marks != marks_summer)
    wall, rows = clock.wall, np.flatnonzero(twice)
    if 2 * (np.diff(wall) < 0).sum() > len(wall):  # newest first
        rows = rows[::-1]
    second = np.zeros(len(wall), bool)
    second[rows] = _is_repeat(wall[rows])
    # With uneven stamps or gaps nothing need repeat, but the times step back once.
    for day in np.unique(wall[rows] // DAY):
        hour = rows[wall[rows] // DAY == day]
        if len(back := np.flatnonzero(np.diff(wall[hour]) < 0)) == 1:
            second[hour] = np.arange(len(hour)) > back[0]
    return second


def _count_from_midnight(
    clock: FileClock, zone: tzinfo, at_end: bool, skipped: Bools, offsets: Floats
) -> None:
    """Mends `offsets` on days whose hours run from 1 to 23 or 25, whatever the clocks show."""
    inside = clock.of_day - at_end
    for day in np.unique(clock.days[skipped | (inside >= DAY)])[:1000]:
        before, after = both_offsets(np.array([day * DAY - 1, (day + 1) * DAY + HOUR]), zone)[0]
        rows = np.flatnonzero(clock.days == day)
        extra = rows[inside[rows] >= DAY]
        is_unbroken = len(np.unique(np.diff(np.unique(inside[rows])))) <= 1
        if after > before and is_unbroken and inside[rows].max() < DAY - (after - before):
            offsets[rows] = before
        elif after < before and extra.size and _stands_in_the_day(inside[rows]):
            hours = day * DAY + HOUR * np.arange(24.0)
            repeated = hours[np.argmax(np.subtract(*both_offsets(hours, zone)) > 0)]
            offsets[extra] = after + (day + 1) * DAY - repeated
        elif after < before and extra.size:
            offsets[rows] = before


def _stands_in_the_day(of_day: Floats) -> bool:
    """Is hour 25 written where the repeated hour belongs, among hours that follow the clock?"""
    is_extra = of_day >= DAY
    return not (is_extra[0] or is_extra[-1]) and bool((np.diff(of_day[~is_extra]) > 0).all())


def following_the_clock(
    clock: FileClock, rows: Ints, zone: tzinfo, at_end: bool
) -> tuple[FileClock, Ints, Floats]:
    """For times of no particular date: a repeated hour is used twice, and a skipped one dropped."""
    wall = clock.wall - at_end
    first, last = both_offsets(wall, zone)
    skipped = np.isnan(first)
    if skipped.any():
        first[skipped] = offset_before(wall[skipped], zone)
    hidden = skipped & np.isin(wall - first, (wall - first)[~skipped])
    twice = np.flatnonzero(first > last)
    if len(np.unique(wall[twice])) < len(twice):  # the file has both passes after all
        return clock, rows, row_offsets(clock, zone, at_end)
    taken = np.r_[np.flatnonzero(~hidden), twice]
    return clock.take(taken), rows[taken], np.r_[first[~hidden], last[twice]]


def uneven_days(clock: FileClock, at_end: bool) -> Bools:
    """The rows of days that are numbered to 25 hours, or to 23 on a Sunday in spring."""
    inside = clock.of_day - at_end
    if clock.kind != "dated" or not (clock.numbered or at_end) or inside.max() >= DAY + HOUR:
        return np.zeros(len(inside), bool)
    days, which = np.unique(clock.days, return_inverse=True)
    last_hour = np.zeros(len(days))
    np.maximum.at(last_hour, which, inside // HOUR)
    is_sunday, month = days % 7 == 3, days.astype("M8[D]").astype("M8[M]").astype(int) % 12 + 1
    is_whole = (days < days[-1]) | clock.numbered
    is_short = (last_hour == 22) & is_whole & is_sunday & np.isin(month, (3, 9, 10))
    day_of_each_hour = np.unique(which * 25 + inside.clip(0) // HOUR).astype(int) // 25
    is_short &= np.bincount(day_of_each_hour) == 23
    return np.array(((last_hour == 24) | is_short)[which])
