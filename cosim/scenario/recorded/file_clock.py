"""The time of each row, as the file itself gives it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import InputError
from cosim.scenario import dates
from cosim.scenario.clock import DAY, HOUR
from cosim.scenario.profile_schema import Profile
from cosim.scenario.recorded import headers
from cosim.scenario.recorded.spelled import REPEAT_MARKS, Spelled, Spellings, texts_of
from cosim.scenario.recorded.time_columns import TimeColumns
from cosim.scenario.sizes import MAX_TIMED_ROWS
from cosim.scenario.tables import Table

_SPREADSHEET_EPOCH_DAYS = 25569
_SECONDS = {"hour": HOUR, "minute": 60, "second": 1}
_HOUR_LABEL = re.compile(r"(?:he|hb|h|hour)? ?(\d\d?) ?(a|b|x|\*|dst)?")
_TRUE = ("y", "yes", "true", "t", "1")


@dataclass(frozen=True, eq=False)
class FileClock:
    """Arrays have a value for each row; `days` or `of_day` is NaN where it cannot be read."""

    days: Floats  # since 1970; 0 unless dated
    of_day: Floats  # seconds
    kind: Literal["dated", "of_day", "elapsed"] = "dated"
    offsets: Floats | None = None  # ahead of UTC, where the cells say
    ends: Floats | None = None  # the time of day at which each row ends
    marks: Bools | None = None  # a flag that tells the two passes of a repeated hour apart
    numbered: bool = False  # by hours or periods, which may count on through a change of clocks
    has_year: bool = True
    side: str | None = None  # where in its interval a stamp is, if the header says
    zone: tzinfo | None = None  # if the header says

    @property
    def wall(self) -> Floats:
        return self.days * DAY + self.of_day

    def take(self, rows: Ints) -> "FileClock":
        arrays: dict[str, Any] = {
            name: held[rows] for name, held in vars(self).items() if isinstance(held, np.ndarray)
        }
        return replace(self, **arrays)


class ClockReader:
    def __init__(self, table: Table, columns: TimeColumns, profile: Profile, year: int) -> None:
        """`year` is that of the run, for days of the year that name none."""
        if len(table) > MAX_TIMED_ROWS:
            raise InputError(
                f"{table.path}: the table has {len(table):,} rows, and the limit for one with "
                f"times is {MAX_TIMED_ROWS:,}. Cut it down to what the run needs."
            )
        self._table, self._used, self._profile, self._year = table, columns.used, profile, year
        self._problems: list[tuple[str, Callable[[int], str]]] = []
        self.columns = columns
        clock = self._stamp(self._used["stamp"]) if "stamp" in self._used else self._in_parts()
        zone = next(filter(None, map(headers.zone, [columns.main, *columns.names])), None)
        is_span = clock.ends is not None
        side = clock.side or ("start" if is_span else headers.side(columns.main))
        self.clock = self._with_companions(replace(clock, zone=zone, side=side))

    def error(self, row: int) -> InputError:
        """Why this row's time cannot be read."""
        for name, explain in self._problems:
            if problem := explain(row):
                return self._table.error(row, name, problem)
        return self._table.error(row, self.columns.main, "the date or time is missing. Fill it in")

    def _stamp(self, name: str) -> FileClock:
        cells = self._table.column(name)
        if pa.types.is_duration(cells.type):
            per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[cells.type.unit]
            seconds = cells.cast(pa.int64()).to_numpy(zero_copy_only=False) / per_second
            return FileClock(np.zeros(len(cells)), seconds, "elapsed")
        if self._is_numeric(name) and (clock := self._from_numbers(name)):
            return clock
        spelled = self._spelled(name)
        clock = self._times_of_day(spelled)
        if not any(spelled.date.texts):
            return clock
        days, has_year = self._days(name, spelled.date)
        return replace(clock, days=days, kind="dated", has_year=has_year)

    def _in_parts(self) -> FileClock:
        used = self._used
        if "clock" in used and not self._is_numeric(used["clock"]):
            clock = self._times_of_day(self._spelled(used["clock"]))
            if not ({"date", "day", "day_of_year"} & used.keys()):
                return clock
        else:
            clock = self._counted()
        if "date" in used:
            date = self._stamp(used["date"])
            if date.kind != "dated":
                raise self._table.error(
                    0, used["date"], "this is not a date. Write it as 2026-06-21"
                )
            if len(self.columns.names) == 1:
                return date
            days, has_year = np.floor(date.days + date.of_day / DAY), date.has_year
        elif "day" in used:
            days, has_year = self._calendar_days()
        elif "day_of_year" in used:
            years = self._numbers(used["year"]) if "year" in used else np.array([self._year])
            first = (np.nan_to_num(years).clip(1, 9999) - 1970).astype("M8[Y]").astype("M8[D]")
            days = first.astype(float) + self._numbers(used["day_of_year"]) - 1 + 0 * years
            if len(self.columns.names) == 1 + ("year" in used):
                clock = replace(clock, of_day=(days % 1 * DAY).round())
            days, has_year = np.floor(days), True
        else:
            return clock
        if "period" in used and "clock" not in used and "minute" not in used:
            clock = self._with_periods(clock)
        return replace(clock, days=days, kind="dated", has_year=has_year)

    def _is_numeric(self, name: str) -> bool:
        sample = self._table.sample(name, 20)
        plain = sum(bool(re.fullmatch(r"\d+([.,]\d+)?(e\+?\d+)?", cell)) for cell in sample)
        return 2 * plain > len(sample)

    def _numbers(self, name: str) -> Floats:
        values, unread = self._table.readable_numbers(name)
        self._problems.append(
            (name, lambda row: self._table.why_unread(row, name) if row in unread else "")
        )
        return values

    def _spelled(self, name: str) -> Spelled:
        spelled = Spelled(texts_of(self._table.column(name)))
        self._problems.append((name, spelled.problem))
        return spelled

    def _times_of_day(self, spelled: Spelled) -> FileClock:
        of_day = spelled.of_day()
        parts = spelled.offsets(), spelled.ends(), spelled.marks()
        return FileClock(np.zeros(len(of_day)), of_day, "of_day", *parts)

    def _days(self, name: str, spellings: Spellings) -> tuple[Floats, bool]:
        texts = [text for text in spellings.texts if text]
        try:
            found, has_year = dates.readable_days(texts, self._profile.date_order)
        except dates.UnreadableError as error:
            row = int(np.argmax(spellings.index == spellings.texts.index(error.text)))
            raise self._table.error(row, name, str(error)) from None
        days = spellings.read(dict(zip(texts, found, strict=True)).__getitem__)

        def problem(row: int) -> str:
            text = spellings.at(row)
            return dates.not_a_date(text) if text and np.isnan(days[row]) else ""

        self._problems.insert(0, (name, problem))
        return days, has_year

    def _calendar_days(self) -> tuple[Floats, bool]:
        names = [self._used[part] for part in ("year", "month", "day") if part in self._used]
        chunks = zip(*(texts_of(self._table.column(name)) for name in names), strict=True)
        joined = Spellings.of(pc.binary_join_element_wise(*chunk, " ") for chunk in chunks)
        texts = [re.sub(r"\.0+\b", "", text) for text in joined.texts]
        found, has_year = dates.readable_days(texts, "ymd" if "year" in self._used else "mdy")
        days = np.array(found)[joined.index]
        self._problems.insert(
            0, (names[-1], lambda row: dates.not_a_date(joined.at(row)) * bool(np.isnan(days[row])))
        )
        return days, has_year

    def _from_numbers(self, name: str) -> FileClock | None:
        """Spreadsheet days or Unix time. None for dates that are written as 202606211300."""
        values = self._numbers(name)
        usual = float(np.nanmedian(values))
        if any(1.9 * 10**digits <= usual < 2.2 * 10**digits for digits in (7, 11, 13)):
            return None
        if 20_000 <= usual < 80_000 and np.nanmin(values) > 2400:
            return FileClock(*np.divmod(((values - _SPREADSHEET_EPOCH_DAYS) * DAY).round(), DAY))
        for per_second in (1, 1e3, 1e6, 1e9):
            if 1e8 <= usual / per_second < 5e9:
                seconds = np.where(abs(values / per_second) < 5e9, values / per_second, np.nan)
                return FileClock(*np.divmod(seconds, DAY), offsets=np.zeros(len(values)))
        raise self._table.error(
            0,
            name,
            f"{values[0]:g} is not a date or a time of day. If the column counts time from "
            "midnight, name it hours, minutes or seconds; if it numbers the rows, name it row",
        )

    def _counted(self) -> FileClock:
        """Hours, minutes and seconds in columns of numbers, or in one as 1345."""
        used, marks = self._used, None
        counts = {part: self._numbers(used[part]) for part in _SECONDS if part in used}
        if "clock" in used:
            counts = {"hour": self._numbers(used["clock"])}
        elif "hour" in used and np.isnan(counts["hour"]).any():
            labels = Spellings.of(texts_of(self._table.column(used["hour"])))
            found = {text: _HOUR_LABEL.fullmatch(text) for text in labels.texts}
            hours = labels.read(lambda text: float(label[1] if (label := found[text]) else "nan"))
            counts["hour"] = np.where(np.isnan(hours), counts["hour"], hours)
            marks = labels.where(lambda text: (label := found[text]) and label[2] in REPEAT_MARKS)
        side, hours = None, counts.get("hour", np.zeros(1))
        if {"date", "day", "day_of_year"} & used.keys():
            is_hhmm = np.nanmax(hours, initial=0) <= 2500 and not (hours % 100 >= 60).any()
            if len(counts) == 1 and is_hhmm and (hours > (25 if "clock" in used else 99)).any():
                counts = {"hour": hours // 100, "minute": hours % 100}
            elif "clock" in used and not 1 < np.nanmax(hours, initial=0) <= 25:
                counts = {"second": self._share_of_day(used["clock"], hours)}
            elif "minute" in counts and (counts["minute"][hours == 24] > 0).any():
                counts["hour"] = hours - 1  # the hours are numbered from 1
                side = "end" if (counts["minute"] == 60).any() else None
        seconds = np.zeros(len(self._table))
        for part, count in counts.items():
            seconds += count * _SECONDS[part]
        zeros = np.zeros(len(seconds))
        return FileClock(zeros, seconds.round(3), "elapsed", marks=marks, numbered=True, side=side)

    def _share_of_day(self, name: str, values: Floats) -> Floats:
        """A spreadsheet's time of day, saved without its format."""
        if (values > 1).any():
            raise self._table.error(
                int(np.argmax(values > 1)),
                name,
                "the column's numbers are not times of day. Write them as 13:05, or name the "
                "column minutes, seconds or period",
            )
        return (values * DAY).round()

    def _with_periods(self, clock: FileClock) -> FileClock:
        """Periods numbered through the day, or through each hour."""
        name = self._used["period"]
        numbers = self._numbers(name)
        if "hour" in self._used and len(np.unique(numbers)) == 1:
            return clock  # the length of an interval, or the like
        numbers = numbers - (not (numbers == 0).any())
        count = np.nanmax(numbers, initial=0) + 1
        if "hour" in self._used and count <= 12:
            hours = clock.of_day
            is_ending = headers.side(self._used["hour"]) == "end" or not (hours == 0).any()
            length = self._period_length(name, HOUR / count if count in (2, 4, 6, 12) else None)
            of_day = hours - HOUR * is_ending + numbers * length
        else:
            per_day = [n for n in (24, 48, 96, 144, 288, 1440) if abs(count - n) in (0, n / 24)]
            if "settlement" in name.lower() and count <= 50:
                per_day = [48]
            length = self._period_length(name, DAY / per_day[0] if per_day else None)
            of_day = numbers * length
        return replace(clock, of_day=of_day, ends=of_day + length, side="start")

    def _period_length(self, name: str, evident: float | None) -> float:
        if self._profile.step:
            return self._profile.step.total_seconds()
        if evident is None:
            problem = 'the length of these periods cannot be told. State it, as in step = "30min"'
            raise self._table.error(0, name, problem)
        return evident

    def _with_companions(self, clock: FileClock) -> FileClock:
        def spellings(part: str) -> Spellings:
            return Spellings.of(texts_of(self._table.column(self._used[part])))

        if "end" in self._used and not self._is_numeric(self._used["end"]):
            ends = Spelled(texts_of(self._table.column(self._used["end"]))).of_day()
            clock = replace(clock, ends=ends, side="start")
        if "repeat" in self._used:
            clock = replace(clock, marks=spellings("repeat").where(lambda text: text in _TRUE))
        if "zone" in self._used and clock.offsets is None:
            zones = spellings("zone")
            if len(zones.texts) == 1:
                cell = str(self._table.column(self._used["zone"])[0])
                clock = replace(clock, zone=clock.zone or headers.zone(cell))
            elif not np.isnan(offsets := zones.read(dates.offset_seconds)).all():
                clock = replace(clock, offsets=offsets)
        return clock
