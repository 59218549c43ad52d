"""Dates, clock times and offsets in their common spellings."""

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
_ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"aest": 10, "aedt": 11},
}


class UnreadableError(ValueError):
    """A spelling that cannot be read, or can be read in two ways."""

    def __init__(self, text: str, problem: str) -> None:
        super().__init__(problem)
        self.text = text


def clock_seconds(text: str) -> float:
    """Seconds after midnight from "13:05", "1:05:30 pm" or "24:00"."""
    parts = re.fullmatch(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", text)
    if parts:
        hour, minute = int(parts[1]), int(parts[2])
        second = float((parts[3] or "0").replace(",", "."))
        if minute < 60 and second < 61 and hour <= (12 if parts[4] else 24):
            hour = hour % 12 + 12 * (parts[4] == "p") if parts[4] else hour
            return hour * 3600 + minute * 60 + second
    raise UnreadableError(text, f"{text!r} is not a time of day. Write it as 13:05:00")


def offset_seconds(text: str) -> float:
    """How far a clock is ahead of UTC, from "z", "+02:00", "utc-5" or "cest"."""
    if text in _ZONE_HOURS:
        return _ZONE_HOURS[text] * 3600
    parts = re.fullmatch(r"(?:utc|gmt)?\s*([-+])(\d\d?):?(\d\d)?(?:\s*[a-z]+|\s*\[.*\])?", text)
    if not parts or int(parts[2]) > 14:
        raise UnreadableError(text, f"{text!r} is not a known offset. Write it as +02:00 or Z")
    return int(f"{parts[1]}1") * (int(parts[2]) * 3600 + int(parts[3] or 0) * 60)


def epoch_days(texts: Sequence[str], order: str | None) -> list[int]:
    """Days since 1970 of a file's distinct dates, all read in one order of day and month."""
    readings: dict[tuple[int, ...], str] = {}
    failures = []
    for each in [order] if order else _likely_orders(texts[0]):
        days = [_epoch_day(text, each) for text in texts]
        if None in days:
            failures.append(days.index(None))
        else:
            readings[tuple(day or 0 for day in days)] = each
    if not readings:
        text = texts[max(failures)]
        raise UnreadableError(text, f"{text[:40]!r} is not a date. Write it as 2026-06-21")
    unbroken = [days for days in readings if all(b - a <= 1 for a, b in pairwise(sorted(days)))]
    if len(choices := unbroken or list(readings)) > 1:
        index = next(i for i, days in enumerate(zip(*choices, strict=True)) if len(set(days)) > 1)
        options = " or ".join(
            f'"{readings[days]}" for {date.fromordinal(days[index] + _EPOCH):%d %B %Y}'
            for days in choices
        )
        raise UnreadableError(
            texts[index], f"the date {texts[index]!r} is ambiguous. Set date_order = {options}"
        )
    return list(choices[0])


def _likely_orders(text: str) -> list[str]:
    if re.fullmatch(r"\d\d?\. ?\d\d?\. ?\d+", text):
        return ["dmy"]
    return ["dmy", "mdy", "ymd"] if re.fullmatch(r"\d\d-\d\d-\d\d", text) else ["dmy", "mdy"]


def _epoch_day(text: str, order: str) -> int | None:
    numbers = re.findall(r"\d{1,8}", text)
    months = [_MONTHS.get(w[:4]) or _MONTHS.get(w[:3]) for w in re.findall(r"[^\W\d]{3,}", text)]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    elif len(numbers) == 2 and any(months):
        numbers.insert(1, str([month for month in months if month][-1]))
        order = "ymd" if order == "ymd" else "dmy"
    if len(numbers) != 3:
        return None
    part = dict(zip("ymd" if len(numbers[0]) == 4 else order, map(int, numbers), strict=True))
    year = part["y"] if part["y"] > 99 else part["y"] + (2000 if part["y"] < 70 else 1900)
    try:
        return date(year, part["m"], part["d"]).toordinal() - _EPOCH if year > 1800 else None
    except ValueError:
        return None
