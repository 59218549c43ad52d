"""When each row of a table begins and how long it lasts, in seconds from the start of the run."""

from dataclasses import dataclass, field, replace
from datetime import UTC, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.scenario.clock import DAY, HOUR, seconds_after_start, start_offset, wall_seconds
from cosim.scenario.profile_schema import Profile
from cosim.scenario.recorded import headers, typical_year, zones
from cosim.scenario.recorded.clock_reader import ClockReader
from cosim.scenario.recorded.convention import Convention
from cosim.scenario.recorded.cover import year_warning
from cosim.scenario.recorded.file_clock import FileClock
from cosim.scenario.recorded.spacing import Spacing, spacing_of
from cosim.scenario.tables import Table
from cosim.scenario.time_schema import TimeSection

_RUN_CLOCK = "the run's own time"


@dataclass(frozen=True, eq=False)
class Doubt:
    """Rows whose time is not known for sure. They matter only where the run may need them."""

    rows: Ints
    begins: Floats
    ends: Floats
    problem: str = ""  # empty: the time cannot be read at all
    tell: bool = False  # worth a warning wherever they are


@dataclass(frozen=True, eq=False)
class Stamps:
    rows: Ints  # of the table, in the order of time
    spacing: Spacing
    side: str = "start"
    zone: str = ""  # in words; empty where the file has no times
    typical: bool = False
    doubts: list[Doubt] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    suggestion: str = ""  # a sentence, where the stamps seem not to start their intervals

    @property
    def is_zoned(self) -> bool:
        return self.zone not in ("", _RUN_CLOCK)


_Placed = tuple[Floats, Bools, list[Doubt]]  # seconds into the run, and the rows to keep


class Placer:
    """Puts the rows of one series on the run's clock."""

    def __init__(
        self,
        table: Table,
        reader: ClockReader,
        convention: Convention,
        profile: Profile,
        time: TimeSection,
        reach: float,
    ) -> None:
        self._table, self._reader, self._convention = table, reader, convention
        self._profile, self._time, self._reach = profile, time, reach
        self._column = reader.columns.main
        self._where = f"{table.path}, column {self._column!r}"

    def place(self, chosen: Ints) -> Stamps:
        readable = np.isfinite(self._reader.clock.take(chosen).wall)
        if 2 * readable.sum() <= len(chosen):
            raise self._reader.error(chosen[np.argmin(readable)])
        rows = chosen[readable]
        clock = _past_midnight(self._reader.clock.take(rows))
        side = self._side(clock)
        at_end = side == "end"
        zone, warnings = self._zone(clock)
        typical = clock.kind == "dated" and self._is_typical(clock)
        if typical:
            start = wall_seconds(self._time.start)
            clock, moved = typical_year.over_run(clock, at_end, start, start + self._reach)
            rows = rows[moved]
        elif clock.kind != "dated":
            warnings += year_warning(np.ptp(clock.of_day), self._profile, self._time, self._where)
            clock = self._on_first_day(clock)

        offsets: Floats | None
        if zone and clock.offsets is None and (typical or clock.kind == "of_day"):
            clock, rows, offsets = zones.following_the_clock(clock, rows, zone, at_end)
        else:
            offsets = self._offsets(clock, rows, zone, at_end)
        if offsets is None:
            seconds, kept, doubts = self._by_wall_clock(clock, rows, at_end)
        else:
            seconds, kept, doubts = self._by_utc(clock, rows, offsets, zone)
            warnings += self._utc_warning(zone, offsets)
        if not kept.any():
            raise self._table.error(rows[0], self._column, doubts[0].problem)

        wall = clock.wall
        order = np.flatnonzero(kept)[np.argsort(seconds[kept], kind="stable")]
        stated = None if clock.ends is None else (clock.ends - clock.of_day)[order] % DAY
        step = (self._profile.step or self._time.step).total_seconds()
        spacing = spacing_of(seconds[order], wall[order], stated, side, step, self._reach)
        if not readable.all() and not typical:
            starts = np.full(len(seconds), np.nan)
            starts[order] = spacing.starts
            doubts.append(_unreadable(chosen, rows[kept], starts[kept], spacing.interval))
        suggestion = "" if side else _suggestion(clock, wall[order], spacing)
        words = _zone_in_words(clock, zone)
        return Stamps(
            rows[order], spacing, side or "start", words, typical, doubts, warnings, suggestion
        )

    def _on_first_day(self, clock: FileClock) -> FileClock:
        """Times without dates count from the profile's start, or else from the run's midnight."""
        start = wall_seconds(self._time.start)
        origin = start - start % DAY
        if self._profile.start:
            origin = start + seconds_after_start(self._profile.start, self._time)
        days, rest = divmod(origin, DAY)
        ends = None if clock.ends is None else clock.ends + rest
        return replace(
            clock, days=clock.days + days, of_day=clock.of_day + rest, ends=ends, offsets=None
        )

    def _offsets(
        self, clock: FileClock, rows: Ints, zone: tzinfo | None, at_end: bool
    ) -> Floats | None:
        """Those in the cells, and else the zone's. NaN where the clocks skip a time."""
        own = clock.offsets
        if own is None:
            return zones.row_offsets(clock, zone, at_end) if zone else None
        if not np.isnan(own).any():
            return own
        if zone:
            return np.where(np.isnan(own), zones.row_offsets(clock, zone, at_end), own)
        problem = "this time has no offset from UTC, and others have. Give it one, or set timezone"
        raise self._table.error(rows[np.argmax(np.isnan(own))], self._column, problem)

    def _by_wall_clock(self, clock: FileClock, rows: Ints, at_end: bool) -> _Placed:
        seconds = clock.wall - wall_seconds(self._time.start)
        # The clocks change at 01:00 or later, so a day's first hour is sure.
        doubtful = zones.uneven_days(clock, at_end) & (clock.of_day - at_end >= HOUR)
        is_extra = doubtful & (clock.of_day - at_end >= DAY)  # it must not run into the next day
        begins = (seconds - at_end - is_extra * HOUR)[doubtful]
        problem = "this day has 23 or 25 hours. If the clocks changed on it, set time.timezone"
        return seconds, ~is_extra, [Doubt(rows[doubtful], begins, begins + 1, problem)]

    def _by_utc(
        self, clock: FileClock, rows: Ints, offsets: Floats, zone: tzinfo | None
    ) -> _Placed:
        wall, skipped = clock.wall, np.isnan(offsets)
        if zone and skipped.any():
            offsets[skipped] = zones.offset_before(wall[skipped], zone)
        at_start = zones.offset_at_start(self._time, wall, offsets, self._convention.site_offset)
        seconds = wall - offsets - (wall_seconds(self._time.start) - at_start)
        doubts = [self._skipped(rows[skipped], seconds[skipped], zone)] if zone else []
        return seconds, ~skipped, doubts

    def _side(self, clock: FileClock) -> str | None:
        if clock.side == "start" and "period" in self._reader.columns.used:
            return "start"
        if side := self._profile.stamps or clock.side or self._convention.stamps:
            return side
        of_day = clock.of_day
        if clock.kind == "dated":  # days that run from 01:00 to 24:00
            ends = (of_day == DAY).sum() > (of_day == 0).sum() and of_day[clock.wall.argmin()] > 0
            return "end" if ends else None
        spacing = spacing_of(np.sort(of_day), of_day, None, None, DAY, np.inf)
        return "end" if of_day.min() > 0 and of_day.max() % DAY == 0 and spacing.regular else None

    def _is_typical(self, clock: FileClock) -> bool:
        if self._profile.typical_year is not None and clock.has_year:
            return self._profile.typical_year
        evident = self._convention.typical or not clock.has_year
        return evident or typical_year.has_months_of_different_years(clock)

    def _zone(self, clock: FileClock) -> tuple[tzinfo | None, list[str]]:
        """The profile's key, else what the file says, else the run's own zone."""
        run = ZoneInfo(self._time.timezone) if self._time.timezone else None
        stated = clock.zone or self._convention.zone
        if clock.kind == "elapsed" or (clock.kind == "of_day" and self._profile.start):
            return None, []
        if self._profile.timezone:
            own = ZoneInfo(self._profile.timezone)
            if stated is UTC and clock.offsets is None and "UTC" not in own.key:
                return own, [
                    f"{self._where}: the file's times are in UTC, but timezone has them read in "
                    f"{own.key}. If that is the zone of the study, move it to time.timezone."
                ]
            return own, []
        is_standard = self._convention.standard_time or headers.says_standard_time(self._column)
        if not (run and stated):
            winter = run and is_standard and zones.standard_time(run, self._time.start.year)
            return stated or winter or run, []
        winter = zones.standard_time(run, self._time.start.year)
        is_doubtful = clock.zone == winter and stated is not UTC and "UTC" not in str(stated)
        if is_doubtful and start_offset(self._time) != winter.utcoffset(None).total_seconds():
            return stated, [
                f"{self._where}: {stated} is read as standard time all year. If the file follows "
                f'daylight saving, set timezone = "{run.key}".'
            ]
        return stated, []

    def _utc_warning(self, zone: tzinfo | None, offsets: Floats) -> list[str]:
        is_known = start_offset(self._time) is not None or self._convention.site_offset is not None
        if is_known or offsets.any() or self._profile.timezone or zone not in (None, UTC):
            return []
        return [
            f"{self._where}: the times are in UTC, so time.start is read as UTC too. "
            "For a study in local time, set time.timezone."
        ]

    def _skipped(self, rows: Ints, seconds: Floats, zone: tzinfo) -> Doubt:
        hours = (
            zones.standard_time(zone, self._time.start.year).utcoffset(None).total_seconds() / HOUR
        )
        name = f'"Etc/GMT{-hours:+g}"' if hours % 1 == 0 else "a zone without daylight saving"
        problem = (
            f"the clocks of {zone} skip this time. If the file keeps standard time all year, set "
            f"timezone = {name}; if not, remove the row"
        )
        return Doubt(rows, seconds, seconds + 1, problem, tell=True)


def _past_midnight(clock: FileClock) -> FileClock:
    """Times of day run on into the next day, and 00:00 under the day that it ends is 24:00."""
    of_day = clock.of_day
    if clock.kind == "of_day":
        midnights = np.cumsum(np.diff(of_day, prepend=of_day[0]) < -DAY / 2)
        return replace(clock, of_day=of_day + DAY * midnights)
    zeros = np.flatnonzero(of_day[2:] == 0) + 2
    closing = (clock.days[zeros] == clock.days[zeros - 2]) & (
        2 * of_day[zeros - 1] - of_day[zeros - 2] == DAY
    )
    if clock.kind == "dated" and 2 * closing.sum() > (of_day == 0).sum():
        of_day = of_day.copy()
        of_day[zeros[closing]] = DAY
    return replace(clock, of_day=of_day)


def _unreadable(chosen: Ints, rows: Ints, starts: Floats, interval: float) -> Doubt:
    """A row whose time cannot be read lies between its neighbours."""
    lost = np.setdiff1d(chosen, rows)
    after = rows.searchsorted(lost)
    beyond = interval * (len(lost) + 1) * (1 if starts[0] <= starts[-1] else -1)
    padded = np.r_[starts[0] - beyond, starts, starts[-1] + beyond]
    low, high = np.sort([padded[after], padded[after + 1]], axis=0)
    has_room = high > low + interval
    return Doubt(lost, low + interval * has_room, high + interval * ~has_room, tell=True)


def _suggestion(clock: FileClock, wall: Floats, spacing: Spacing) -> str:
    interval = spacing.interval
    if clock.kind != "dated" or not spacing.regular or interval >= DAY or len(wall) < 3:
        return ""
    if wall[0] % DAY == interval and (
        wall[-1] % DAY == 0 or (clock.numbered and clock.of_day.min() > 0)
    ):
        side, sign = "end", "begin one interval after midnight"
    elif (
        interval >= 300 and (wall % interval == interval / 2).all() and spacing.starts[0] % interval
    ):
        side, sign = "middle", "lie halfway between round times"
    else:
        return ""
    return (
        f"The times {sign}, as if they marked each interval's {side}, but they are read as its "
        f'start. Set stamps = "{side}" if they do, or else stamps = "start".'
    )


def _zone_in_words(clock: FileClock, zone: tzinfo | None) -> str:
    if clock.offsets is not None and not np.isnan(clock.offsets).any():
        return "the offsets in the file" if clock.offsets.any() else "UTC"
    if isinstance(zone, timezone) and not str(zone).startswith("UTC"):
        return f"{zone} ({timezone(zone.utcoffset(None))})"
    return str(zone or _RUN_CLOCK)
