"""Reads the columns of times into a `FileClock`, and explains the rows that it cannot read."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.arrays import Bools, Floats
from cosim.errors import InputError
from cosim.scenario import dates
from cosim.scenario.clock import DAY, HOUR
from cosim.scenario.profile_schema import Profile
from cosim.scenario.recorded import headers, numbered
from cosim.scenario.recorded.file_clock import FileClock
from cosim.scenario.recorded.spelled import REPEAT_MARKS, Spelled, Spellings, texts_of
from cosim.scenario.recorded.time_columns import TimeColumns
from cosim.scenario.sizes import MAX_TIMED_ROWS
from cosim.scenario.tables import Table

_SPREADSHEET_EPOCH_DAYS = 25569
_HOUR_LABEL = re.compile(r"(?:he|hb|h|hour)? ?(\d\d?) ?(a|b|x|\*|dst)?")
_TRUE = ("y", "yes", "true", "t", "1")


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
        said = [columns.main, *columns.names, table.units.get(columns.main, "")]
        zone = next(filter(None, map(headers.zone, said)), None)
        if not (zone or headers.says_local(columns.main)):
            zone = headers.zone_in_titles(table.titles)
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
        dated = bool({"date", "day", "day_of_year"} & used.keys())
        if "clock" in used and (not self._is_numeric(used["clock"]) or self._is_dotted()):
            clock = self._times_of_day(self._spelled(used["clock"]))
        else:
            clock = self._counted(dated)
        if not dated:
            return clock
        date = self._date()
        if not {"clock", "hour", "minute", "second", "period"} & used.keys():
            return date
        if "period" in used and "minute" not in used:
            clock = self._with_periods(clock, date.days)
        return replace(clock, days=date.days, kind="dated", has_year=date.has_year)

    def _date(self) -> FileClock:
        used = self._used
        if "date" in used:
            date = self._stamp(used["date"])
            if date.kind != "dated":
                problem = "this is not a date. Write it as 2026-06-21"
                raise self._table.error(0, used["date"], problem)
            return date
        if "day" in used:
            days, has_year = self._calendar_days()
            return FileClock(days, np.zeros(len(days)), has_year=has_year)
        years = self._numbers(used["year"]) if "year" in used else np.array([self._year])
        first = (np.nan_to_num(years).clip(1, 9999) - 1970).astype("M8[Y]").astype("M8[D]")
        new_year = np.where(np.isnan(years), np.nan, first.astype(float))
        seconds = (new_year + self._numbers(used["day_of_year"]) - 1) * DAY
        return FileClock(*np.divmod(seconds.round(), DAY))

    def _is_numeric(self, name: str) -> bool:
        sample = self._table.sample(name, 20)
        plain = sum(bool(re.fullmatch(r"\d+([.,]\d+)?(e\+?\d+)?", cell)) for cell in sample)
        return 2 * plain > len(sample)

    def _is_dotted(self) -> bool:
        """Is 13.15 a quarter past one? Fractions of an hour would also pass .59, or be halves."""
        cells = self._table.sample(self._used["clock"], 200)
        are_clocks = all(re.fullmatch(r"\d\d?\.[0-5]\d", cell) for cell in cells)
        return are_clocks and not all(cell.endswith((".00", ".50")) for cell in cells)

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
        usual = float(np.nanpercentile(values, 50, method="lower"))
        is_hour = re.fullmatch(r"20[0-4]\d(0[1-9]|1[012])[0-3]\d[012]\d", f"{usual:.0f}")
        if is_hour or any(1.9 * 10**n <= usual < 2.2 * 10**n for n in (7, 11, 13)):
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

    def _counted(self, dated: bool) -> FileClock:
        """The time of day from columns of numbers."""
        zeros, marks, side = np.zeros(len(self._table)), None, None
        hours, minutes, seconds = (
            self._numbers(self._used[part]) if part in self._used else zeros
            for part in ("hour", "minute", "second")
        )
        if np.isnan(hours).any():
            hours, marks = self._labelled_hours(hours)
        if dated and (minutes[hours == 24] > 0).any():  # the hours are numbered from 1
            hours, side = hours - 1, "end" if (minutes == 60).any() else None
        of_day = (hours * HOUR + minutes * 60 + seconds).round(3)
        if "clock" in self._used:
            of_day = self._numeric_clock(self._used["clock"])
        elif dated and (hours > 99).any() and "minute" not in self._used:
            compact = numbered.hours_and_minutes(hours)
            of_day = of_day if compact is None else compact
        return FileClock(zeros, of_day, "elapsed", marks=marks, numbered=True, side=side)

    def _labelled_hours(self, plain: Floats) -> tuple[Floats, Bools]:
        """Hours such as "HE01" and "02X", and which of them are marked as repeated."""
        labels = Spellings.of(texts_of(self._table.column(self._used["hour"])))
        found = {text: _HOUR_LABEL.fullmatch(text) for text in labels.texts}
        hours = labels.read(lambda text: float(label[1] if (label := found[text]) else "nan"))
        marks = labels.where(lambda text: (label := found[text]) and label[2] in REPEAT_MARKS)
        return np.where(np.isnan(hours), plain, hours), marks

    def _numeric_clock(self, name: str) -> Floats:
        six_digits = set(map(len, self._table.sample(name))) == {6}
        if (seconds := numbered.clock_seconds(self._numbers(name), six_digits)) is None:
            raise self._table.error(
                0,
                name,
                "the column's numbers are not times of day. Write them as 13:05, or name the "
                "column minutes, seconds or period",
            )
        return seconds

    def _with_periods(self, clock: FileClock, days: Floats) -> FileClock:
        """Periods numbered through the day, or through each hour."""
        name = self._used["period"]
        periods = numbered.from_zero(self._numbers(name))
        has_hours = "hour" in self._used
        if has_hours and not numbered.divide_the_hours(periods, days * DAY + clock.of_day):
            return clock
        first: Floats | float = 0.0
        length: Floats | float | None = numbered.lengths_in_day(periods, days)
        if has_hours and np.nanmedian(periods) < 12 and (own := numbered.length_in_hour(periods)):
            is_ending = headers.side(self._used["hour"]) == "end"
            first = clock.of_day - HOUR if is_ending else numbered.from_zero(clock.of_day, HOUR)
            length = own
        elif "settlement" in name.lower() and np.nanmax(periods) < 50:
            length = HOUR / 2
        if self._profile.step:
            length = self._profile.step.total_seconds()
        if length is None:
            problem = 'the length of these periods cannot be told. State it, as in step = "30min"'
            raise self._table.error(0, name, problem)
        of_day = first + periods * length
        return replace(clock, of_day=of_day, ends=of_day + length, side="start")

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
