"""A column of a user's file as a profile: its times, gaps and duplicates, and what it covers."""

from datetime import timedelta

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import InputError, did_you_mean
from cosim.scenario.profile_schema import SERIES, Profile
from cosim.scenario.schema import TimeSection
from cosim.scenario.section import format_duration
from cosim.scenario.stamps import DAY, Stamps, read_stamps, seconds_after_start, wall_seconds
from cosim.scenario.stepwise import Stepwise, evenly
from cosim.scenario.tables import Table
from cosim.scenario.tables.layout import is_value, without_unit

DEFAULT_MAX_GAP = timedelta(minutes=15)
PROFILE_KEYS = ("load", "solar", *SERIES)
_CLOCK_CHANGE = "If the clocks changed there, set time.timezone"


class Recording:
    """One table on the clock of one run. Only the rows that the run reaches must be in order."""

    def __init__(self, table: Table, profile: Profile, time: TimeSection, reach: float) -> None:
        """`reach` is the last second of the last horizon."""
        self.table, self._profile, self._time, self._reach = table, profile, time, reach
        self._stamps = read_stamps(table, profile, time)
        self.warnings: list[str] = []
        times = self._stamps.columns if self._stamps else ()
        self.value_columns = [name for name in table.columns if name not in times]

    def column_for(self, key: str) -> str:
        """The column named in the profile, else that named as its key, else the only one."""
        if self._profile.column:
            self.table.column(self._profile.column)
        if found := self.table.find(self._profile.column or key):
            return found
        names = [name for name in self.value_columns if self._holds_data(name)]
        if len(names) == 1 and without_unit(names[0]) not in PROFILE_KEYS:
            return names[0]
        raise InputError(
            f"{self.table.path}: there is no column {key!r}.{did_you_mean(key, names)} Its columns "
            f'are: {", ".join(self.table.columns[:12])}. Choose one with column = "...".'
        )

    def series(self, name: str) -> tuple[Stepwise, Ints]:
        """A column over time, and the row of the table behind each of its values."""
        values = self.table.numbers(name, allow_empty=True)
        stamps = self._stamps or self._implied_stamps()
        order = np.argsort(stamps.seconds, kind="stable")
        interval, is_regular = self._interval(stamps.seconds[order])
        at_end = self._profile.stamps == "end" or (
            self._profile.stamps is None and stamps.ends_at_midnight and is_regular
        )
        starts = stamps.seconds - interval * at_end

        rows = order[~np.isnan(values[order])]
        if not rows.size:
            raise InputError(f"{self.table.path}: column {name!r} is empty. Fill it in.")
        rows = self._without_repeats(name, rows, starts, values, interval)
        series = Stepwise(np.r_[starts[rows], starts[rows[-1]] + interval], values[rows])
        beyond = (starts < series.edges[0]) | (starts >= series.edges[-1])
        in_run = (starts + interval > 0) & (starts < self._time.duration.total_seconds())
        if (empty := np.flatnonzero(beyond & in_run)).size:
            problem = "the run needs this row, which is empty and at an end of the data. Fill it in"
            raise self.table.error(empty[0], name, problem)
        lines = self.table.lines[rows[[0, -1]]]
        where = f"{self.table.path}, column {name!r}, rows {lines[0]} to {lines[1]}"
        self.warnings += check_cover(series, self._time, self._reach, where, bool(self._stamps))
        if is_regular:
            self._check_gaps(name, series, rows, interval)
        return series, rows

    def _holds_data(self, name: str) -> bool:
        """Not remarks, and not a count of the rows."""
        cells = [cell for cell in self.table.text(name)[:50] if cell]
        counts = [list(map(str, range(first, first + len(cells)))) for first in (0, 1)]
        return any(map(is_value, cells)) and (cells not in counts or len(self.value_columns) == 1)

    def _implied_stamps(self) -> Stamps:
        where = f"{self.table.path} has no times, and"
        spacing = np.diff(self.table.lines)
        if (skips := np.flatnonzero(spacing != spacing[:1])).size:
            self.warnings.append(
                f"{where} the empty rows near row {self.table.lines[skips[0]]} are skipped, so "
                "the values after them move up. Write NA for a missing value."
            )
        edges = undated(np.zeros(len(self.table)), self._profile, self._time, where).edges
        return Stamps((), edges[:-1])

    def _interval(self, seconds: Floats) -> tuple[float, bool]:
        """The usual time between rows, and whether most rows keep to it."""
        gaps = np.diff(seconds)
        gaps = np.sort(gaps[gaps > 0])
        if not gaps.size:
            return (self._profile.step or self._time.step).total_seconds(), True
        usual = float(gaps[(len(gaps) - 1) // 2])
        return usual, bool(np.mean(np.abs(gaps - usual) < 0.25 * usual) >= 0.5)

    def _without_repeats(
        self, name: str, rows: Ints, starts: Floats, values: Floats, interval: float
    ) -> Ints:
        times = starts[rows]
        repeats = np.r_[False, np.diff(times) == 0]
        matters = (times + interval > 0) & (times < self._reach)
        clashes = np.flatnonzero(repeats & matters & np.r_[False, np.diff(values[rows]) != 0])
        if clashes.size:
            other = self.table.lines[rows[clashes[0] - 1]]
            raise self.table.error(
                rows[clashes[0]],
                name,
                f"row {other} has the same time and another value. Remove one. {_CLOCK_CHANGE}",
            )
        return rows[~repeats]

    def _check_gaps(self, name: str, series: Stepwise, rows: Ints, interval: float) -> None:
        holes = np.diff(series.edges) - interval
        matters = (series.edges[1:] > 0) & (series.edges[:-1] + interval < self._reach)
        gaps = np.flatnonzero(matters & (holes > 0.75 * interval))
        if not gaps.size:
            return
        most = self._profile.max_gap or DEFAULT_MAX_GAP
        if (long := gaps[holes[gaps] > most.total_seconds()]).size:
            hole = format_duration(timedelta(seconds=np.ceil(holes[long[0]])))
            raise self.table.error(
                rows[long[0]] if self._stamps else rows[long[0]] + 1,
                name,
                f"{hole} of data is missing between rows {self.table.lines[rows[long[0]]]} and "
                f"{self.table.lines[rows[long[0] + 1]]}. Fill it in, or set "
                f'max_gap = "{hole}" to hold the last value. {_CLOCK_CHANGE}',
            )
        self.warnings.append(
            f"{self.table.place(rows[gaps[0]], name)}: this value is held over a gap in the data"
            + (f", as are {len(gaps) - 1:,} more." if len(gaps) > 1 else ".")
        )


def undated(values: Floats, profile: Profile, time: TimeSection, where: str) -> Stepwise:
    """Values that have no times: `step` apart from `start`, by default those of the run."""
    interval = (profile.step or time.step).total_seconds()
    if profile.start:
        return evenly(seconds_after_start(profile.start, time), interval, values)
    length = len(values) * interval
    if (
        length % DAY == 0
        and wall_seconds(time.start) % DAY
        and length != time.duration.total_seconds()
    ):
        raise InputError(
            f"{where} its {len(values):,} values make whole days, which may begin at midnight or "
            f"with the run. Say which: start = {time.start:%Y-%m-%d}T00:00:00 or "
            f"start = {time.start:%Y-%m-%dT%H:%M:%S}."
        )
    return evenly(0, interval, values)


def check_cover(
    series: Stepwise, time: TimeSection, reach: float, where: str, has_times: bool
) -> list[str]:
    """Data must cover the run. Horizons that look past its end see its last value, with a note."""

    def clock(seconds: float) -> str:
        return f"{time.start + timedelta(seconds=round(seconds)):%Y-%m-%d %H:%M:%S}"

    first, last = series.edges[[0, -1]].clip(-5e10, 5e10)
    duration = time.duration.total_seconds()
    # A logger that stamps a moment late still covers the run's first step.
    slack = 0.1 * min(series.edges[1] - series.edges[0], time.step.total_seconds())
    if first > slack or last < duration - slack:
        mend = (
            "Set time.start and time.duration within the data, or add data"
            if has_times
            else 'Add values, or say when they begin and how far apart they are (step = "15min")'
        )
        raise InputError(
            f"{where}: the data covers {clock(first)} to {clock(last)}, and the run needs "
            f"{clock(0)} to {clock(duration)}. {mend}."
        )
    if last < reach - slack:
        return [f"{where}: the data ends at {clock(last)}; horizons past it see its last value."]
    return []
