"""One column over time, checked for bad cells, duplicates and gaps where the run needs it."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import InputError
from cosim.scenario.clock import DAY, HOUR
from cosim.scenario.profile_schema import Profile
from cosim.scenario.recorded import markers
from cosim.scenario.recorded.clock_reader import ClockReader
from cosim.scenario.recorded.cover import UNDATED_MEND, check_cover
from cosim.scenario.recorded.selection import several_series
from cosim.scenario.recorded.stamps import Stamps
from cosim.scenario.section import format_duration
from cosim.scenario.stepwise import Stepwise
from cosim.scenario.tables import Table
from cosim.scenario.time_schema import TimeSection

DEFAULT_MAX_GAP = timedelta(minutes=15)


@dataclass(frozen=True, eq=False)
class Series:
    column: str
    stepwise: Stepwise  # in the file's own unit
    rows: Ints  # of the table, behind each value
    lengths: Floats  # of each value's own interval, in seconds
    peak: float  # the largest magnitude, in or out of the run
    stamps: Stamps
    warnings: list[str]
    meter: str | None = None  # in a long table, the name that its rows go by


class SeriesReader:
    """A fault within the run is an error, and one that only horizons reach is a warning."""

    def __init__(
        self,
        table: Table,
        column: str,
        stamps: Stamps,
        profile: Profile,
        time: TimeSection,
        reach: float,
    ) -> None:
        self._table, self._column, self._stamps = table, column, stamps
        self._profile, self._time, self._reach = profile, time, reach
        self._duration = time.duration.total_seconds()
        self._starts, self._lengths = stamps.spacing.starts, stamps.spacing.lengths
        self._warnings = list(stamps.warnings)
        self._marker = ""  # a sentence, if the run meets a marker of missing data

    def read(
        self,
        values: Floats,
        unread: Ints,
        chosen: Ints | None,
        kind: str,
        other_columns: list[str],
        reader: ClockReader | None,
    ) -> Series:
        """`values` is the whole column, and `chosen` the rows of this series, if not all."""
        table, name, rows = self._table, self._column, self._stamps.rows
        overlong = np.flatnonzero(np.isin(table.lines, np.array(list(table.overlong), np.int32)))
        values[overlong] = np.nan
        own = values if chosen is None else values[chosen]
        marked = np.flatnonzero(markers.marked(own, self._profile.missing, kind))
        is_marker = np.isin(rows, marked if chosen is None else chosen[marked])
        real = np.delete(own, marked) if marked.size else own
        peak = float(max(np.nanmax(real, initial=0), -np.nanmin(real, initial=0)))

        self._check_times(values, reader)
        for at, in_run in self._matter(np.isin(rows, overlong)):
            line = int(table.lines[rows[at]])
            self._fault(InputError(f"{table.path}, row {line}: {table.overlong[line]}."), in_run)
        for at, in_run in self._matter(np.isin(rows, unread)):
            self._fault(table.error(rows[at], name, table.why_unread(rows[at], name)), in_run)
        ordered = values[rows]
        self._note_markers(ordered, is_marker, kind)
        ordered[is_marker] = np.nan

        kept = np.flatnonzero(~np.isnan(ordered))
        if not kept.size:
            raise InputError(f"{table.path}: column {name!r} is empty. Fill it in.")
        kept = self._without_repeats(kept, ordered, other_columns)
        lengths = self._lengths[kept]
        edges = np.r_[self._starts[kept], self._starts[kept[-1]] + lengths[-1]]
        stepwise = Stepwise(edges, ordered[kept])
        self._check_cover(stepwise, rows[kept[[0, -1]]])
        if self._stamps.spacing.regular:
            self._check_gaps(edges, lengths, rows[kept])
        if self._stamps.suggestion:
            self._warnings.append(f"{table.path}: {self._stamps.suggestion}")
        return Series(name, stepwise, rows[kept], lengths, peak, self._stamps, self._warnings)

    def _matter(self, faulty: Bools) -> list[tuple[int, bool]]:
        """The first of these places that horizons reach, if any, and whether the run does."""
        places = np.flatnonzero(faulty)
        begins = self._starts[places]
        return self._first_reached(places, begins, begins + self._lengths[places])

    def _first_reached(self, places: Ints, begins: Floats, ends: Floats) -> list[tuple[int, bool]]:
        reached = np.flatnonzero((ends > 0) & (begins < self._reach))
        if not reached.size:
            return []
        first = reached[begins[reached].argmin()]
        return [(int(places[first]), bool(begins[first] < self._duration))]

    def _fault(self, error: InputError, in_run: bool) -> None:
        if in_run:
            raise error
        self._warnings.append(f"{error} This is past the run's end, where only horizons see it.")

    def _check_times(self, values: Floats, reader: ClockReader | None) -> None:
        for doubt in self._stamps.doubts:
            assert reader
            filled = ~np.isnan(values[doubt.rows])
            rows = doubt.rows[filled]

            def error(row: int, problem: str = doubt.problem) -> InputError:
                return (
                    self._table.error(row, reader.columns.main, problem)
                    if problem
                    else reader.error(row)
                )

            reached = self._first_reached(rows, doubt.begins[filled], doubt.ends[filled])
            for row, in_run in reached:
                self._fault(error(row), in_run)
            if doubt.tell and rows.size and not reached:
                self._warnings.append(f"{error(rows[0])} The run does not need this row.")

    def _note_markers(self, ordered: Floats, is_marker: Bools, kind: str) -> None:
        if self._profile.missing is not None:
            return
        rows = self._stamps.rows
        for at, _ in self._matter(is_marker):
            self._marker = (
                f" {ordered[at]:g} in row {self._table.lines[rows[at]]} is taken to mark a missing "
                "value; if it is real, set missing = []."
            )
        if kind.endswith("price"):
            for at, _ in self._matter(np.isin(ordered, markers.POSSIBLE_PRICES)):
                self._warnings.append(
                    f"{self._table.place(rows[at], self._column)}: {ordered[at]:g} is taken as a "
                    f"price. If it marks a missing value, set missing = [{ordered[at]:g}]."
                )

    def _clock_mend(self) -> str:
        return "" if self._stamps.is_zoned else " If the clocks changed there, set time.timezone."

    def _without_repeats(self, kept: Ints, ordered: Floats, other_columns: list[str]) -> Ints:
        times, rows = self._starts[kept], self._stamps.rows[kept]
        repeats = np.r_[False, np.diff(times) == 0]
        clashes = np.flatnonzero(repeats & np.r_[False, np.diff(ordered[kept]) != 0])
        ends = times[clashes] + self._lengths[kept[clashes]]
        for at, in_run in self._first_reached(clashes, times[clashes], ends):
            near = slice(times.searchsorted(times[at]), None)
            where = self._profile.where or {}
            mend = several_series(self._table, rows[near], times[near], other_columns, where)
            problem = f"row {self._table.lines[rows[at - 1]]} has the same time and another value"
            error = self._table.error(rows[at], self._column, problem)
            mend = f" {mend}." if mend else self._clash_mend()
            self._fault(InputError(f"{error}{mend}"), in_run)
        return kept[~repeats]

    def _clash_mend(self) -> str:
        if self._stamps.spacing.interval >= DAY:
            return " If another column gives the time of day, name it with time_column."
        if self._stamps.typical:
            return " Remove one: a typical year has each day once."
        zoned = " If the file follows daylight saving, set timezone to its zone."
        return f" Remove one.{self._clock_mend() or zoned}"

    def _check_cover(self, series: Stepwise, end_rows: Ints) -> None:
        beyond = (self._starts < series.edges[0]) | (self._starts >= series.edges[-1])
        for at, in_run in self._matter(beyond):
            if in_run:
                problem = "the run needs this row, which is empty and at an end of the data"
                error = self._table.error(self._stamps.rows[at], self._column, problem)
                raise InputError(f"{error}{self._marker} Fill it in.")
        lines = self._table.lines[end_rows]
        rows = f", column {self._column!r}, rows {lines[0]} to {lines[1]}"
        mend = "Set time.start and time.duration within the data, or add data"
        if not self._stamps.zone:
            mend = UNDATED_MEND
        elif self._stamps.suggestion and 0 < series.edges[0] <= self._stamps.spacing.interval:
            mend = self._stamps.suggestion.partition(" if they do")[0] + " if they do"
        elif max(series.edges[0], -series.edges[-1]) > 180 * DAY and not self._stamps.typical:
            mend += ". To use the same days of another year, set typical_year = true"
        where = str(self._table.path)
        self._warnings += check_cover(series, self._time, self._reach, where, mend, rows)

    def _check_gaps(self, edges: Floats, lengths: Floats, rows: Ints) -> None:
        table, begins = self._table, edges[:-1] + lengths
        holes = edges[1:] - begins
        gaps = np.flatnonzero((edges[1:] > 0) & (begins < self._reach) & (holes > 0.75 * lengths))
        if not gaps.size:
            return
        most = (self._profile.max_gap or DEFAULT_MAX_GAP).total_seconds()
        if (long := gaps[(holes[gaps] > most) & (begins[gaps] < self._duration)]).size:
            at = long[holes[long].argmax()]
            hole = format_duration(timedelta(seconds=np.ceil(holes[at])))
            error = table.error(
                rows[at] if self._stamps.zone else rows[at] + 1,
                self._column,
                f"{hole} of data is missing between rows {table.lines[rows[at]]} and "
                f'{table.lines[rows[at + 1]]}. Fill it in, or set max_gap = "{hole}" to hold the '
                "last value",
            )
            raise InputError(
                f"{error}{self._marker or self._clock_mend() * bool(holes[at] == HOUR)}"
            )
        self._warnings.append(
            f"{table.place(rows[gaps[0]], self._column)}: this value is held over a gap in the data"
            + (f", as are {len(gaps) - 1:,} more." if len(gaps) > 1 else ".")
            + self._marker
        )
