"""A profile's file: which series it holds, and which of them a profile means."""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import InputError, did_you_mean
from cosim.scenario.clock import start_offset
from cosim.scenario.profile_schema import SERIES, Profile
from cosim.scenario.recorded import selection
from cosim.scenario.recorded.clock_reader import ClockReader
from cosim.scenario.recorded.convention import Convention
from cosim.scenario.recorded.cover import first_and_interval, year_warning
from cosim.scenario.recorded.series import Series, SeriesReader
from cosim.scenario.recorded.spacing import Spacing
from cosim.scenario.recorded.stamps import Placer, Stamps
from cosim.scenario.recorded.time_columns import counts_rows, find_time_columns
from cosim.scenario.tables import Table, column_key
from cosim.scenario.tables.layout import is_value, without_unit
from cosim.scenario.time_schema import TimeSection

PROFILE_KEYS = ("load", "solar", *SERIES)
_SPARE_ROWS = 1_000_000  # kept on each side of the run, in a file without times
_IDENTIFIER = re.compile(r"(^|_)(id|ptid|esiid|nmi)$")
_UNIT_SUFFIX = re.compile(r"_[km]?wh?$")


class Recording:
    """One table on the clock of one run. Only the rows that the run reaches must be in order."""

    def __init__(
        self,
        table: Table,
        convention: Convention,
        profile: Profile,
        time: TimeSection,
        reach: float,
        members: Collection[str],
    ) -> None:
        """`reach` is the last second of the last horizon; `members` names the loads and PVs."""
        self.table, self.convention, self._profile = table, convention, profile
        self._time, self._reach, self._members = time, reach, members
        self._last_read: tuple[str, Floats, Ints] | None = None  # a long table's one column
        has_zone = start_offset(time) is not None
        if convention.needs_zone and not has_zone:
            raise InputError(
                f"{table.path}: the times are in UTC, and the meter is not. Set time.timezone to "
                'the zone of the study, as in "America/Los_Angeles".'
            )
        self.times = find_time_columns(table, profile, has_zone)
        self._reader = None
        if self.times.used:
            self._reader = ClockReader(table, self.times, profile, time.start.year)
        taken = {*self.times.used.values(), *self.times.others}
        self.value_columns = [name for name in table.columns if name not in taken]
        self._rows = selection.chosen_rows(table, profile.where) if profile.where else None

    @cached_property
    def name_column(self) -> str | None:
        """In a long table, the column that says whose reading each row is."""
        if self._profile.name_column:
            self.table.column(self._profile.name_column)
            return self.table.find(self._profile.name_column)
        if not self._reader or any(map(self._own_column, self._members)):
            return None
        chosen = self._profile.column and self.table.find(self._profile.column)
        columns = [name for name in self.value_columns if name != chosen]
        rows = self._all_rows()
        wall = self._reader.clock.wall[rows]
        if len(np.unique(wall)) > 0.9 * len(wall) and (chosen or len(columns) < 2):
            return None
        return selection.find_name_column(self.table, rows, columns, self._members)

    @cached_property
    def _meters(self) -> dict[str, tuple[str, Ints]]:
        assert self.name_column
        found = selection.rows_by_name(self.table, self.name_column, self._all_rows())
        return {selection.member_key(name): (name, rows) for name, rows in found.items()}

    @property
    def series_names(self) -> list[str]:
        return (
            [name for name, _ in self._meters.values()] if self.name_column else self.value_columns
        )

    def find(self, member: str) -> str | None:
        """Which of `series_names` is that of this load or PV."""
        if self.name_column:
            return self._meters.get(selection.member_key(member), (None,))[0]
        return self._own_column(member)

    def _own_column(self, member: str) -> str | None:
        return self.table.find(member) or self._with_unit.get(selection.member_key(member))

    @cached_property
    def _with_unit(self) -> dict[str, str]:
        """Columns such as "671_kW" and "Load.671 (kW)", by the key of the name alone."""
        keys = {name: selection.member_key(name) for name in self.value_columns}
        return {_UNIT_SUFFIX.sub("", key): name for name, key in keys.items()}

    def _all_rows(self) -> Ints:
        return np.arange(len(self.table)) if self._rows is None else self._rows

    def series(self, kind: str, member: str = "") -> Series:
        """What the profile `kind` reads; `member` is the load or PV where it is one of many."""
        meter, chosen = None, self._rows
        if member and self.name_column:
            if not self.find(member):
                example = selection.where_key({self.name_column: self.series_names[0]})
                raise InputError(
                    f"{self.table.path}: no row has {member!r} in column {self.name_column!r}. "
                    f"Choose its rows, as in {example}."
                )
            meter, chosen = self._meters[selection.member_key(member)]
        name = self._column_for(kind, "" if meter else member, bool(meter))
        if self._last_read is None or self._last_read[0] != name:
            self._last_read = (name, *self.table.readable_numbers(name))
        _, values, unread = self._last_read
        stamps = self._place(chosen) if meter else self._stamps
        others = [each for each in self.value_columns if each != name]
        reading = SeriesReader(self.table, name, stamps, self._profile, self._time, self._reach)
        series = reading.read(values, unread, chosen, kind, others, self._reader)
        return replace(series, meter=meter)

    @cached_property
    def _stamps(self) -> Stamps:
        return self._place(self._rows)

    def _place(self, rows: Ints | None) -> Stamps:
        if not self._reader:
            return self._implied_stamps(rows)
        placer = Placer(
            self.table, self._reader, self.convention, self._profile, self._time, self._reach
        )
        return placer.place(self._all_rows() if rows is None else rows)

    def _implied_stamps(self, chosen: Ints | None) -> Stamps:
        where = f"{self.table.path} has no times, and"
        count = len(self.table) if chosen is None else len(chosen)
        first, interval = first_and_interval(count, self._profile, self._time, where)
        warnings = year_warning(count * interval, self._profile, self._time, str(self.table.path))
        first -= interval * {"end": 1, "middle": 0.5}.get(self._profile.stamps or "", 0)
        begin, end = np.clip((np.array([0, self._reach]) - first) // interval, 0, count).astype(int)
        places = np.arange(max(begin - _SPARE_ROWS, 0), min(end + _SPARE_ROWS, count))
        strides = np.diff(self.table.lines[: places[-1] + 1])
        if (skips := np.flatnonzero(strides != strides[:1])).size:
            warnings.append(
                f"{where} the empty rows near row {self.table.lines[skips[0]]} are skipped, so "
                "the values after them move up. Write NA for a missing value."
            )
        lengths = np.broadcast_to(interval, len(places))
        spacing = Spacing(first + interval * places, lengths, interval, regular=True)
        return Stamps(places if chosen is None else chosen[places], spacing, warnings=warnings)

    def _column_for(self, kind: str, member: str, is_long: bool) -> str:
        """The column that the profile names, else its key or its format's, else the only one."""
        if self._profile.column:
            self.table.column(self._profile.column)
            return str(self.table.find(self._profile.column))
        if found := self._own_column(member) if member else self.table.find(kind):
            return found
        usual = self.convention.sun if kind in ("solar", "pvs") else ()
        usual += self.convention.prices if kind.endswith("price") else ()
        for name in (*usual, self.convention.readings):
            if name and (found := self.table.find(name)):
                return found
        labels = {*map(self.table.find, self._profile.where or ()), is_long and self.name_column}
        names = [n for n in self.value_columns if n not in labels and self._holds_data(n)]
        if len(names) == 1 and without_unit(names[0]) not in PROFILE_KEYS:
            return names[0]
        key = member or kind
        raise InputError(
            f"{self.table.path}: there is no column {key!r}.{did_you_mean(key, names)} "
            f'{self.table.listing()} Choose one with column = "...".'
        )

    def _holds_data(self, name: str) -> bool:
        """Not remarks, not an identifier, and not a count of the rows."""
        cells = self.table.sample(name) or self.table.sample(name, 10_000)
        is_label = counts_rows(cells) or bool(_IDENTIFIER.search(column_key(name)))
        return any(map(is_value, cells)) and (not is_label or len(self.value_columns) == 1)
