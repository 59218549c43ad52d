"""When each row of a table begins, in seconds from the start of the run."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.arrays import Floats
from cosim.scenario import dates
from cosim.scenario.profile_schema import Profile
from cosim.scenario.schema import TimeSection
from cosim.scenario.tables import Table
from cosim.scenario.tables.layout import column_key, has_clock, has_date, without_unit

DAY = 86400
_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH_DAYS = 25569
_STAMP_NAMES = ("time", "timestamp", "time_stamp", "datetime", "date_time", "date", "t", "epoch")
_ELAPSED_UNITS = {
    **dict.fromkeys(("hour", "hours", "hr", "hour_ending", "time_h", "time_hours"), 3600),
    **dict.fromkeys(("minute", "minutes", "time_min", "time_minutes"), 60),
    **dict.fromkeys(("second", "seconds", "time_s", "time_seconds"), 1),
}
_CALENDAR = ("year", "month", "day")
TIME_NAMES = (*_STAMP_NAMES, *_ELAPSED_UNITS, *_CALENDAR)
_CLOCK = r"\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?"
_PARTS = rf"^(?P<date>.*?)[t ,_]*(?:(?P<clock>{_CLOCK})\s*(?P<offset>.*))?$"


@dataclass(frozen=True, eq=False)
class Stamps:
    columns: tuple[str, ...]  # those that hold the times
    seconds: Floats  # per row, from the start of the run
    ends_at_midnight: bool = False  # a day numbered 00:15 to 24:00 stamps each interval's end


@dataclass(frozen=True, eq=False)
class _Clock:
    seconds: Floats  # as a wall clock shows them, since 1970; since midnight when not `dated`
    offsets: Floats | None = None  # ahead of UTC, where the file says
    dated: bool = True
    of_day: Floats | float = 0.0  # the part of `seconds` that the file gives as a time of day


def wall_seconds(moment: datetime) -> float:
    return (moment.replace(tzinfo=None) - _EPOCH).total_seconds()


def seconds_after_start(moment: datetime, time: TimeSection) -> float:
    """Where a moment that the scenario states lies in the run."""
    offset = moment.utcoffset()
    offsets = None if offset is None else np.array([offset.total_seconds()])
    return float(_from_start(np.array([wall_seconds(moment)]), offsets, time)[0])


def read_stamps(table: Table, profile: Profile, time: TimeSection) -> Stamps | None:
    """The table's times, or None for a table without any."""
    columns = _time_columns(table, profile.time_column)
    if not columns:
        return None
    clock = _read_clock(table, columns, profile)
    ends = bool(np.min(clock.of_day) > 0 and np.max(clock.of_day) % DAY == 0)
    if not clock.dated:
        day_so_far = wall_seconds(time.start) % DAY
        origin = seconds_after_start(profile.start, time) if profile.start else -day_so_far
        return Stamps(columns, origin + clock.seconds, ends)
    offsets = clock.offsets
    if offsets is None and (zone := profile.timezone or time.timezone):
        offsets = _zone_offsets(table, columns[0], clock.seconds, zone)
    return Stamps(columns, _from_start(clock.seconds, offsets, time), ends)


def _from_start(wall: Floats, offsets: Floats | None, time: TimeSection) -> Floats:
    start = wall_seconds(time.start)
    if offsets is None:
        return wall - start
    zoned = time.start
    if zoned.tzinfo is None and time.timezone:
        zoned = zoned.replace(tzinfo=ZoneInfo(time.timezone))
    if (offset := zoned.utcoffset()) is not None:
        return wall - offsets - (start - offset.total_seconds())
    # A start with no zone is on the file's own clock, the first time that it shows that time.
    order = np.argsort(wall - offsets, kind="stable")
    before = int(np.searchsorted(np.maximum.accumulate(wall[order]), start, side="right")) - 1
    return wall - offsets - (start - offsets[order[max(before, 0)]])


def _zone_offsets(table: Table, name: str, wall: Floats, zone: str) -> Floats:
    """In the hour that the clocks repeat, a time's first row is the earlier one."""
    quarters, which = np.unique(wall // 900, return_inverse=True)
    moments = [
        (_EPOCH + timedelta(seconds=900 * q)).replace(tzinfo=ZoneInfo(zone)) for q in quarters
    ]
    first, second = (
        np.array([(m.replace(fold=f).utcoffset() or timedelta()).total_seconds() for m in moments])
        for f in (0, 1)
    )
    if (skipped := np.flatnonzero((second > first)[which])).size:
        problem = f"the clocks of {zone} skip this time. Correct it, or the timezone"
        raise table.error(skipped[0], name, problem)
    rows = np.arange(len(wall))[:: 1 if wall[0] <= wall[-1] else -1]
    is_first = np.zeros(len(wall), bool)
    is_first[rows[np.unique(wall[rows], return_index=True)[1]]] = True
    return np.where(is_first, first[which], second[which])


def _time_columns(table: Table, chosen: str | None) -> tuple[str, ...]:
    def first_cell(name: str) -> str:
        cells = table.column(name)
        if pa.types.is_temporal(cells.type) and not pa.types.is_duration(cells.type):
            cells = cells[:1].cast(pa.string())
        return next((c for c in cells[:20].to_pylist() if c and isinstance(c, str)), "").lower()

    ends = dict.fromkeys((*table.columns[:50], *table.columns[-5:]))
    names = [name for name in ends if table.columns.count(name) == 1]
    units = [name for name in names if column_key(name) in _ELAPSED_UNITS]
    named = [name for name in names if without_unit(name) in _STAMP_NAMES]
    days = [name for name in names if has_date(first_cell(name))]
    clocks = [name for name in names if has_clock(first_cell(name))]
    if chosen:
        table.column(chosen)
        chosen = str(table.find(chosen))
        if chosen not in days or chosen in clocks:
            return (chosen,)
        days = [chosen]
    if whole := [name for name in days if name in clocks]:
        return (whole[0],)
    if days:
        return (days[0], *([name for name in clocks if name not in days][:1] or units))
    if all(map(table.find, _CALENDAR)):
        return (*(str(table.find(name)) for name in _CALENDAR), *(clocks[:1] or units))
    dates_too = [name for name in named if without_unit(name) == "date" and name not in clocks]
    return (*dates_too[:1], *(clocks[:1] or units)) or tuple(named[:1])


def _read_clock(table: Table, columns: tuple[str, ...], profile: Profile) -> _Clock:
    units = [name for name in columns if column_key(name) in _ELAPSED_UNITS]
    units = [name for name in units if ":" not in str(table.column(name)[0])]
    rest = [name for name in columns if name not in units]
    elapsed = np.zeros(len(table))
    for name in units:
        elapsed += table.numbers(name) * _ELAPSED_UNITS[column_key(name)]
    if not rest:
        return _Clock(elapsed.round(3), dated=False, of_day=elapsed)
    clock = _typed_clock(table, rest[0]) if len(rest) == 1 else None
    if clock is None:
        texts = pc.binary_join_element_wise(*(table.column(n).cast(pa.string()) for n in rest), " ")
        clock = _spelled_clock(table, rest[0], texts.fill_null(""), profile.date_order)
    return _Clock(clock.seconds + elapsed, clock.offsets, clock.dated, clock.of_day + elapsed)


def _typed_clock(table: Table, name: str) -> _Clock | None:
    """Times that are stored as such, or as numbers. None for those that are spelled out."""
    cells = table.column(name)
    if pa.types.is_duration(cells.type):
        per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[cells.type.unit]
        return _Clock(
            cells.cast(pa.int64()).to_numpy(zero_copy_only=False) / per_second, dated=False
        )
    if pa.types.is_temporal(cells.type):
        return None
    sample = cells[:20].cast(pa.string())
    if not pc.all(pc.match_substring_regex(sample, r"^\d+([.,]\d+)?(e\+?\d+)?$")).as_py():
        return None
    values = table.numbers(name)
    low, high = values.min(), values.max()
    if any(1.9 * 10**digits <= low and high < 2.2 * 10**digits for digits in (7, 11, 13)):
        return None  # 20260621, 202606211300 or 20260621130000
    if low >= 20_000 and high < 80_000:
        return _Clock(((values - _SPREADSHEET_EPOCH_DAYS) * DAY).round())
    for per_second in (1, 1e3, 1e6, 1e9):
        if low / per_second >= 1e8 and high / per_second < 5e9:
            return _Clock(values / per_second, np.zeros(len(values)))
    raise table.error(
        0,
        name,
        f"{values[0]:g} is not a date or a time of day. If the column counts time from midnight, "
        "name it hours, minutes or seconds; if it numbers the rows, name it row",
    )


def _spelled_clock(table: Table, name: str, texts: pa.Array, order: str | None) -> _Clock:
    texts = pc.utf8_trim(pc.utf8_lower(texts), " '=\"")
    for pattern, plain in (
        (r"[\s\x{a0}\x{202f}]+", " "),
        (r"^(\d{8})[t ]?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
        (r"^(\d{8})[t :]?(\d\d)(\d\d)($|z|[-+])", r"\1 \2:\3\4"),
        (r" (\d\d?)[.h](\d\d)$", r" \1:\2"),
    ):
        texts = pc.replace_substring_regex(texts, pattern, plain)
    parts = pc.extract_regex(texts, _PARTS)

    def read(part: str, parse: Callable[[list[str]], Iterable[float]]) -> Floats:
        """Each distinct spelling is parsed once; a part that is left out is NaN."""
        cells = parts.field(part)
        coded = pc.if_else(pc.equal(cells, ""), None, cells).dictionary_encode()
        spellings = coded.dictionary.to_pylist()
        try:
            values = np.array([*(parse(spellings) if spellings else ()), np.nan])
        except dates.UnreadableError as error:
            raise table.error(cells.index(error.text).as_py(), name, str(error)) from None
        return values[coded.indices.fill_null(-1).to_numpy()]

    days = read("date", lambda spellings: dates.epoch_days(spellings, order))
    clock = read("clock", lambda spellings: map(dates.clock_seconds, spellings))
    offsets = read("offset", lambda spellings: map(dates.offset_seconds, spellings))
    dated, zoned = not np.isnan(days).all(), not np.isnan(offsets).all()
    if (missing := np.flatnonzero(np.isnan(days if dated else clock))).size:
        raise table.error(missing[0], name, "the date or time is missing. Fill it in")
    if not dated:
        midnights = np.cumsum(np.diff(clock, prepend=clock[0]) < -DAY / 2)
        return _Clock(clock + DAY * midnights, dated=False, of_day=clock + DAY * midnights)
    if zoned and (missing := np.flatnonzero(np.isnan(offsets))).size:
        problem = "this time has no offset from UTC, and others have. Give all of them one, or none"
        raise table.error(missing[0], name, problem)
    clock = np.nan_to_num(clock)
    return _Clock(days * DAY + clock, offsets if zoned else None, of_day=clock)
