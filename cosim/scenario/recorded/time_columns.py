"""Which columns of a table hold its times."""

import re
from dataclasses import dataclass, field
from datetime import UTC

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.errors import InputError
from cosim.scenario.profile_schema import Profile
from cosim.scenario.recorded import headers
from cosim.scenario.tables import Table
from cosim.scenario.tables.layout import has_clock, has_date

_COUNTED = ("hour", "minute", "second", "period")
_CALENDAR = ("year", "month", "day", "day_of_year")
_MIDNIGHT = r"^[^:]*$|[ tT](00?:00(:00(\.0+)?)?|12:00(:00)? ?[aA][mM])$"
_COMPACT_DATE = r"(19|20)\d\d[01]\d[0-3]\d"
_HOURS_AS_TEXT = re.compile(r"\d\d? ?[ap]m|\d\d?h?\s*[-\u2013]\s*\d\d?h?")
_LIKE_A_TIME = re.compile(
    r"\d:\d\d|\d\dh\d\d|(19|20)\d\d([-/. 年]\w{1,9}\W|-?w)|\W\w{2,9}\W(19|20)\d\d\b"
)
_HOUR_IN_WORDS = re.compile(r"(?<![a-z\d])\d\d? ?(h|uhr|uur|[ap]\.?m|o'clock)\b|\bkl(\.|o)? ?\d")


@dataclass(frozen=True)
class TimeColumns:
    """`used` maps each part of the time to its column.

    A "stamp" holds all there is. Otherwise a "date" or the calendar's parts go with a "clock", or
    with "hour", "minute", "second" and "period". "end", "zone" and "repeat" may add to either.
    """

    used: dict[str, str] = field(default_factory=dict)
    others: tuple[str, ...] = ()  # these hold times too, and so no values

    @property
    def names(self) -> list[str]:
        return [name for part, name in self.used.items() if part not in ("end", "zone", "repeat")]

    @property
    def main(self) -> str:
        parts = ("stamp", "clock", "hour", "period")
        return next((self.used[part] for part in parts if part in self.used), self.names[0])


def find_time_columns(table: Table, profile: Profile, run_has_zone: bool) -> TimeColumns:
    ends = dict.fromkeys((*table.columns[:50], *table.columns[-5:]))
    values = profile.column and table.find(profile.column)
    names = [name for name in ends if table.columns.count(name) == 1 and name != values]
    parts = {name: part for name in names if (part := _part(table, name))}
    if "hour" in parts.values() and "minute" not in parts.values():
        parts |= {
            name: "minute" for name in names if name.lower() == "min" and "day" in parts.values()
        }

    def preference(name: str) -> tuple[bool, ...]:
        in_utc = headers.zone(name) is UTC
        wants_utc = profile.timezone in ("UTC", "Etc/UTC") if profile.timezone else run_has_zone
        is_end = headers.side(name) == "end"
        return (
            headers.is_aside(name),
            bool(profile.stamps) and is_end != (profile.stamps == "end"),
            in_utc != wants_utc,
            is_end,
            not headers.says_local(name),
        )

    best: dict[str, str] = {}
    for name in sorted(_without_idle_stamps(table, parts), key=preference):
        best.setdefault(parts[name], name)
    if profile.time_column:
        best = _with_chosen(table, profile.time_column, parts, best)
    used = _assemble(best)
    if not ({"stamp", "date", "day_of_year"} & used.keys() or {"month", "day"} <= used.keys()):
        odd = _not_understood(table, names, parts, used)
        if odd and profile.start and profile.step:
            return TimeColumns({}, (*parts, odd))
        if odd:
            raise InputError(
                f"{table.place(0, odd)}: {table.sample(odd)[0][:40]!r} looks like a time, but is "
                f"not understood. Write the times in one column named time, as 2026-06-21T13:00; "
                "or set start and step, to ignore it and count the rows."
            )
    if used:
        used |= _companions(TimeColumns(used).main, parts, names)
    return TimeColumns(used, tuple(parts))


def _part(table: Table, name: str) -> str | None:
    """What the cells show, or else what the name says."""
    kind = table.column(name).type
    if pa.types.is_duration(kind):
        return "stamp"
    sample, named = table.sample(name, 20), headers.part_of_time(name)
    if not sample:
        return None
    dated, clocked = (2 * sum(map(test, sample)) >= len(sample) for test in (has_date, has_clock))
    if dated:
        return "stamp" if clocked and not _all_midnight(table, name, sample) else "date"
    if clocked or (named and _HOURS_AS_TEXT.fullmatch(sample[0])):
        return "clock"
    if name.lower() == "data" and re.fullmatch(_COMPACT_DATE, sample[0]):
        return "date"  # in Italian, Polish or Portuguese
    if named == "date" and re.fullmatch(rf"{_COMPACT_DATE}\d+", sample[0]):
        return "time"
    if named in ("date", "day") and re.fullmatch(r"(19|20)\d{6}|\d{5}(\.0*)?", sample[0]):
        return "date"
    if named in (*_COUNTED, "day") and not re.match(r"(he|hb|h|hour)? ?-?\d", sample[0]):
        return None  # "peak", "Monday" or a tag's name
    return named


def _all_midnight(table: Table, name: str, sample: list[str]) -> bool:
    """Spreadsheets and databases write a plain date with a time of 00:00."""
    if not all(re.search(_MIDNIGHT, cell) for cell in sample):
        return False
    distinct = table.column(name).unique().cast(pa.string())
    return bool(pc.all(pc.match_substring_regex(distinct, _MIDNIGHT)).as_py())


def _without_idle_stamps(table: Table, parts: dict[str, str]) -> list[str]:
    """A stamp that changes far less often than other times do is that of a download or the like."""
    timed = [name for name, part in parts.items() if part in ("stamp", "clock", "hour", "period")]
    if len(timed) < 2 or not {"stamp", "date"} & {*parts.values()}:
        return list(parts)
    variety = {name: len(table.column(name)[:100_000].unique()) for name in timed}
    has_dates = bool({"date", "day", "day_of_year"} & {*parts.values()})
    most = max((n for name, n in variety.items() if has_dates or parts[name] == "stamp"), default=0)
    return [name for name in parts if parts[name] != "stamp" or 2 * variety[name] >= most]


def _with_chosen(
    table: Table, chosen: str, parts: dict[str, str], best: dict[str, str]
) -> dict[str, str]:
    """The column that the profile names, and those that complete it."""
    table.column(chosen)
    name = str(table.find(chosen))
    dates = {part: best[part] for part in ("date", *_CALENDAR) if part in best}
    part = parts.get(name) or ("period" if dates else "stamp")
    if part == "stamp":
        return {part: name}
    if part in ("date", *_CALENDAR):
        return {k: v for k, v in best.items() if k != "stamp"} | {part: name}
    if not dates and "stamp" in best and not headers.is_aside(best["stamp"]):
        dates = {"date": best["stamp"]} if part == "clock" else {}
    counted = {k: best[k] for k in _COUNTED if k in best and part in _COUNTED and name in parts}
    return dates | counted | {part: name}


def _assemble(best: dict[str, str]) -> dict[str, str]:
    def some(*parts: str) -> dict[str, str]:
        return {part: best[part] for part in parts if part in best}

    date = some("date")
    if not date and {"month", "day"} <= best.keys():
        date = some("year", "month", "day")
    elif not date and "day_of_year" in best:
        date = some("year", "day_of_year")
    elif not date and {"year", "day"} <= best.keys():
        date = {"year": best["year"], "day_of_year": best["day"]}
    within_day = some("clock") or some("hour", "minute", "second", *["period"] * bool(date))
    if "time" in best and date and not {"clock", "hour"} & within_day.keys():
        within_day = {"clock": best["time"]}
    if "stamp" in best and not (headers.is_aside(best["stamp"]) and date and within_day):
        return some("stamp")
    if date or within_day:
        return date | within_day
    return {"stamp": best["time"]} if "time" in best else {}


def _companions(main: str, parts: dict[str, str], names: list[str]) -> dict[str, str]:
    tests = {"zone": headers.is_zone_column, "repeat": headers.is_repeat_flag}
    found = {part: name for part, test in tests.items() for name in names if test(name)}
    if headers.side(main) != "end":
        for name, part in parts.items():
            is_twin = part == parts.get(main) and headers.zone(name) == headers.zone(main)
            if is_twin and part in ("stamp", "clock") and headers.side(name) == "end":
                found.setdefault("end", name)
    return found


def _not_understood(
    table: Table, names: list[str], parts: dict[str, str], used: dict[str, str]
) -> str | None:
    """In a table with no dates that we can read, a column that seems to hold them after all."""
    for name in names:
        sample = table.sample(name)
        if name in used.values() or not sample:
            continue
        if parts.get(name) in _CALENDAR:
            if len(table.column(name).unique()) > 1:
                return name
        elif parts.get(name) == "period":
            if not used and not counts_rows(sample):
                return name
        elif name not in parts and _seem_times(sample, bool(used)):
            return name
    return None


def counts_rows(sample: list[str]) -> bool:
    return any(sample == list(map(str, range(first, first + len(sample)))) for first in (0, 1))


def _seem_times(sample: list[str], has_clock_column: bool) -> bool:
    if len(sample) > 5 and all(re.fullmatch(r"[345]\d{4}(\.\d+)?", cell) for cell in sample):
        strides = np.diff(np.array(sample, float))  # a spreadsheet's days rise evenly
        return bool(0 < strides.min() <= 1 and np.ptp(strides) < 0.1 * strides.min())
    if all(
        re.fullmatch(r"1\d{9}(\d{3}){0,3}(\.\d*)?|(19|20)\d\d[01]\d[0-3]\d{1,7}", c) for c in sample
    ):
        return has_clock_column or (len(set(sample)) > 1 and sorted(sample) == sample)
    if len(set(sample)) > 2 and all(len(c) < 60 and _HOUR_IN_WORDS.search(c) for c in sample):
        return True  # a column that only repeats "1h" is an interval's length
    return len(sample) > 1 and all(len(c) < 60 and _LIKE_A_TIME.search(c) for c in sample)
