"""A typical year, whose months come from different years, laid over the years of a run."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.scenario.clock import DAY
from cosim.scenario.recorded.file_clock import FileClock

_FEBRUARY_28, _FEBRUARY_29 = 1 * 31 + 27, 1 * 31 + 28


def _calendar(days: Floats) -> tuple[Ints, Ints]:
    """Years since 1970, and each day's place in a year of twelve months of 31 days."""
    dates = days.astype("M8[D]")
    months = dates.astype("M8[M]")
    years, month = np.divmod(months.astype(np.int64), 12)
    return years, month * 31 + (dates - months).astype(np.int64)


def has_months_of_different_years(clock: FileClock) -> bool:
    """Does the year jump where a month begins, with no day of the year given twice?"""
    days = clock.days[np.r_[True, np.diff(clock.days) != 0]]
    if len(days) > 400:
        return False
    years, places = _calendar(days)
    strides = np.diff(places)
    jumps = (np.diff(years) != 0) & (strides >= 0) & (strides <= 4) & (places[1:] % 31 <= 1)
    return bool(jumps.any()) and len(places) - len(np.unique(places)) <= 12


def over_run(clock: FileClock, at_end: bool, first: float, last: float) -> tuple[FileClock, Ints]:
    """The rows that fall between two wall times, moved to those years, and which rows they are.

    In a leap year, 28 February also serves for the 29th where the file lacks it.
    """
    own_days = np.floor((clock.wall - at_end) / DAY)
    places = _calendar(own_days)[1]
    order = np.argsort(places, kind="stable")
    sorted_places = places[order]
    wanted = np.arange(first // DAY - 2, last // DAY + 3)
    for days in (wanted, np.arange(wanted[0] - 180, wanted[0] + 186)):  # else, for the message
        sought = _calendar(days)[1]
        if _FEBRUARY_29 not in places:
            sought[sought == _FEBRUARY_29] = _FEBRUARY_28
        begins, ends = (sorted_places.searchsorted(sought, side) for side in ("left", "right"))
        if (ends > begins).any():
            break
    else:
        return clock, np.arange(len(places))
    rows = np.concatenate([order[begin:end] for begin, end in zip(begins, ends, strict=True)])
    moved = clock.take(rows)
    shifts = np.repeat(days, ends - begins) - own_days[rows]
    return replace(moved, days=moved.days + shifts), rows
