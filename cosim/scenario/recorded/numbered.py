"""Times of day that are numbers: hours, 1345 for 13:45, and periods of the day or the hour."""

import numpy as np

from cosim.arrays import Floats
from cosim.scenario.clock import DAY, HOUR

_PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)


def clock_seconds(numbers: Floats, six_digits: bool) -> Floats | None:
    """A column of 1345, 134500, 13 or a spreadsheet's 0.573. None if it is none of them."""
    most = np.nanmax(numbers, initial=0)
    if six_digits and not (numbers % 1 > 0).any():
        return numbers // 1e4 * HOUR + numbers // 100 % 100 * 60 + numbers % 100
    if most <= 25:
        return (numbers * (DAY if most <= 1 else HOUR)).round()
    return hours_and_minutes(numbers)


def hours_and_minutes(numbers: Floats) -> Floats | None:
    """Seconds after midnight, if all these numbers can be read as 1345 is."""
    if (numbers > 2500).any() or (numbers % 100 >= 60).any():
        return None
    return numbers // 100 * HOUR + numbers % 100 * 60


def from_zero(numbers: Floats, one: float = 1) -> Floats:
    """Numbers that count from 1 are lowered; a stray 0 among them decides nothing."""
    return numbers - one * (2 * (numbers == 0).sum() <= (numbers == one).sum())


def divide_the_hours(periods: Floats, hours: Floats) -> bool:
    """Not a tariff's periods, or the like, that stay the same through an hour."""
    return len(np.unique(hours + periods)) >= 1.5 * len(np.unique(hours))


def length_in_hour(periods: Floats) -> float | None:
    """Of periods that are numbered from 0 through each hour."""
    count = np.nanpercentile(periods, 99, method="higher") + 1
    return HOUR / count if count in (2, 3, 4, 6, 12) else None


def lengths_in_day(periods: Floats, days: Floats) -> Floats | None:
    """Of periods that are numbered from 0 through each day. A market may change their length."""
    dates, which = np.unique(days, return_inverse=True)
    counts = np.zeros(len(dates))
    np.fmax.at(counts, which, periods + 1)
    evident = np.full(len(dates), np.nan)
    for count in _PERIODS_A_DAY:
        evident[np.isin(counts, (count, count * 23 / 24, count * 25 / 24))] = count
    if np.isnan(evident).all():
        return None
    # A day that is cut short can look like a whole one of longer periods, but not two in a row.
    is_sure = np.r_[np.diff(evident) == 0, False] | np.r_[False, np.diff(evident) == 0]
    return DAY / np.where(is_sure, evident, np.nanmax(evident))[which]
