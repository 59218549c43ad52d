"""Dates, clock times and offsets in their common spellings."""

import math
import re
from collections.abc import Sequence
from datetime import date
from itertools import pairwise

_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = {
    name: month
    for month, names in enumerate(
        (
            *("jan ene gen", "feb fév", "mar mär mrz mrt", "apr avr abr", "may mai mei mag"),
            *("jun juin giu", "jul juil lug", "aug aoû ago", "sep set", "oct okt ott out"),
            *("nov", "dec dez déc dic"),
        ),
        1,
    )
    for name in names.split()
}
ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"aest": 10, "aedt": 11, "awst": 8, "nzst": 12, "nzdt": 13, "jst": 9, "hst": -10},
}


class UnreadableError(ValueError):
    """A spelling that cannot be read, or can be read in two ways."""

    def __init__(self, text: str, problem: str) -> None:
        super().__init__(problem)
        self.text = text


def clock_seconds(text: str, last_hour: int = 24) -> float:
    """Seconds after midnight from "13:05", "1:05:30 pm" or "24:00"."""
    parts = re.fullmatch(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", text)
    if parts:
        hour, minute = int(parts[1]), int(parts[2])
        second = float((parts[3] or "0").replace(",", "."))
        if minute < 60 and second < 61 and hour <= (12 if parts[4] else last_hour):
            hour = hour % 12 + 12 * (parts[4] == "p") if parts[4] else hour
            return hour * 3600 + minute * 60 + second
    raise UnreadableError(text, f"{text!r} is not a time of day. Write it as 13:05:00")


def offset_seconds(text: str) -> float:
    """How far a clock is ahead of UTC, from "z", "+02:00", "utc-5" or "cest"."""
    if text in ZONE_HOURS:
        return ZONE_HOURS[text] * 3600
    parts = re.fullmatch(r"(?:utc|gmt)?\s*([-+])(\d\d?):?(\d\d)?(?:\s*[a-z]+|\s*\[.*\])?", text)
    if not parts or int(parts[2]) > 14:
        raise UnreadableError(text, f"{text!r} is not a known offset. Write it as +02:00 or Z")
    return int(f"{parts[1]}1") * (int(parts[2]) * 3600 + int(parts[3] or 0) * 60)


def epoch_days(texts: Sequence[str], order: str | None) -> list[int]:
    """Days since 1970 of a file's distinct dates, all read in one order of day and month."""
    days = _likeliest_days(texts, texts, order)
    if None in days:
        text = texts[days.index(None)]
        raise UnreadableError(text, not_a_date(text))
    return [day or 0 for day in days]


def readable_days(texts: Sequence[str], order: str | None) -> tuple[list[float], bool]:
    """As `epoch_days`, with NaN for what is no date; and whether the dates have a year."""
    parts = [len(re.findall(r"\d+", text)) + bool(_month_in(text)) for text in texts]
    short = sum(n == 2 and not re.search(r"\d{3}", t) for n, t in zip(parts, texts, strict=True))
    has_year = 2 * short <= len(texts)
    choices = [texts] if has_year else [[f"{t} {year}" for t in texts] for year in (2001, 2000)]
    days = min((_likeliest_days(each, texts, order) for each in choices), key=_failures)
    return [math.nan if day is None else day for day in days], has_year


def not_a_date(text: str) -> str:
    return f"{text[:40]!r} is not a date. Write it as 2026-06-21"


def _failures(days: Sequence[int | None]) -> int:
    return days.count(None)


def _likeliest_days(
    texts: Sequence[str], written: Sequence[str], order: str | None
) -> Sequence[int | None]:
    """In the order that reads most of the dates; failing that, in which they follow each other."""
    orders = [order] if order else _likely_orders(texts[len(texts) // 2] if texts else "")
    readings = {tuple(_epoch_day(text, each) for text in texts): each for each in orders}
    fewest = min(map(_failures, readings))
    valid = [days for days in readings if _failures(days) == fewest]
    unbroken = [
        days for days in valid if all(b - a <= 1 for a, b in pairwise(sorted(filter(None, days))))
    ]
    if len(choices := unbroken or valid) > 1:
        index = next(i for i, days in enumerate(zip(*choices, strict=True)) if len(set(days)) > 1)
        options = " or ".join(
            f'"{readings[days]}" for {date.fromordinal(day + _EPOCH):%d %B %Y}'
            for days in choices
            if (day := days[index]) is not None
        )
        raise UnreadableError(
            written[index], f"the date {written[index]!r} is ambiguous. Set date_order = {options}"
        )
    return choices[0]


def _month_in(text: str) -> int | None:
    words = re.findall(r"[^\W\d]{3,}", text)
    months = (_MONTHS.get(word[:4]) or _MONTHS.get(word[:3]) for word in reversed(words))
    return next(filter(None, months), None)


def _likely_orders(text: str) -> list[str]:
    if re.fullmatch(r"\d\d?\. ?\d\d?\. ?\d+", text):
        return ["dmy"]
    return ["dmy", "mdy", "ymd"] if re.fullmatch(r"\d\d-\d\d-\d\d", text) else ["dmy", "mdy"]


def _epoch_day(text: str, order: str) -> int | None:
    numbers = re.findall(r"\d{1,8}", text)
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    elif len(numbers) == 2 and (month := _month_in(text)):
        numbers.insert(1, str(month))
        order = "ymd" if order == "ymd" else "dmy"
    if len(numbers) != 3:
        return None
    part = dict(zip("ymd" if len(numbers[0]) == 4 else order, map(int, numbers), strict=True))
    year = part["y"] if part["y"] > 99 else part["y"] + (2000 if part["y"] < 70 else 1900)
    try:
        return date(year, part["m"], part["d"]).toordinal() - _EPOCH if year > 1800 else None
    except ValueError:
        return None
