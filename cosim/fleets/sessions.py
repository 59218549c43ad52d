"""EV sessions from a table, with a row for each: when it arrives and departs, and its energy."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cosim.errors import InputError, did_you_mean
from cosim.fleets.entry import Entry
from cosim.scenario import dates
from cosim.scenario.clock import run_zone
from cosim.scenario.device_schema import DeferrableSection, PlugSection, SessionFile, SessionSection
from cosim.scenario.recorded.moments import read_moments
from cosim.scenario.schema import Scenario
from cosim.scenario.sizes import MAX_SESSIONS
from cosim.scenario.tables import Table, read_table
from cosim.scenario.tables.headings import Headings
from cosim.scenario.tables.layout import has_date
from cosim.scenario.time_schema import ALL_DAY, TimeOfDay

_EV = ("ev", "vehicle", "car", "charger", "station", "name")
_ENDS = {
    "arrive": ("arrive", "arrival", "start", "plug_in", "connect", "connection"),
    "depart": ("depart", "departure", "end", "plug_out", "unplug", "disconnect", "disconnection"),
}
_DAY = timedelta(days=1)


class _Row(NamedTuple):
    arrive_seconds: float  # since the run began
    depart_seconds: float
    line: int
    session: SessionSection


def with_sessions(entries: Sequence[Entry], scenario: Scenario) -> tuple[list[Entry], list[str]]:
    """The entries, with the sessions of each EV that names a file in its place, and notes."""
    users: dict[SessionFile, list[int]] = defaultdict(list)
    for index, entry in enumerate(entries):
        if isinstance(entry.section, PlugSection) and isinstance(
            entry.section.sessions, SessionFile
        ):
            users[entry.section.sessions].append(index)
    resolved, notes, count = _with_windows(entries, scenario), [], 0
    for source, indices in users.items():
        table = SessionTable(source, scenario)
        shares = table.share_out([entries[index] for index in indices])
        for index, sessions in zip(indices, shares, strict=True):
            section = entries[index].section.model_copy(update={"sessions": sessions})
            resolved[index] = replace(entries[index], section=section)
        _check_count(source.file, count := count + sum(map(len, shares)))
        notes += table.notes
    return resolved, notes


def _with_windows(entries: Sequence[Entry], scenario: Scenario) -> list[Entry]:
    """Each daily window as a session. One that is open at the start needs its share by time."""
    start = scenario.time.local_times(np.zeros(1, np.int64))[0].to_pydatetime()
    days = (scenario.steps + sum(scenario.horizon_spans)) * scenario.time.step // _DAY + 2

    @cache
    def windows(hours: TimeOfDay, kwh: float) -> tuple[SessionSection, ...]:
        first = datetime.combine(start, time()) + timedelta(minutes=hours.first)
        stay = timedelta(minutes=hours.minutes)
        return tuple(
            SessionSection.model_construct(arrive=end - stay, depart=end, kwh=kwh * min(left, 1))
            for end in (first + day * _DAY + stay for day in range(-1, days))
            if (left := (end - start) / stay) > 0
        )

    resolved, count = list(entries), 0
    for index, entry in enumerate(entries):
        if isinstance(load := entry.section, DeferrableSection) and load.kwh is not None:
            _check_count(entry.origin, count := count + days)
            sessions = windows(load.hours or ALL_DAY, load.kwh)
            resolved[index] = replace(entry, section=load.model_copy(update={"sessions": sessions}))
    return resolved


class SessionTable:
    """The sessions of one file that the run or its last horizon meets, by EV."""

    def __init__(self, source: SessionFile, scenario: Scenario) -> None:
        self._source, self._time = source, scenario.time
        self._reach = scenario.time.duration + sum(scenario.horizon_spans) * scenario.time.step
        expect = (*_EV, *_ENDS, "kwh")
        self._table = read_table(source.file, expect, source.decimal, source.encoding, source.sheet)
        self._headings = Headings(self._table)
        names = self._headings.text(*_spellings(_EV, ("", "_name", "_id")))
        self._is_named = any(names or ())
        self._names = [_key(name) for name in names or [""] * len(self._table)]
        self._kwh = self._energies()
        cells = [self._times(end) for end in _ENDS]
        is_daily = all(re.match(r"\d+:\d\d", cell) and not has_date(cell) for cell in cells[0])
        rows: dict[str, list[_Row]] = {name: [] for name in self._names}
        for row, arrive, depart in (self._daily if is_daily else self._dated)(*cells):
            start, end = (self._time.elapsed(each).total_seconds() for each in (arrive, depart))
            if end > 0 and start < self._reach.total_seconds():
                session = SessionSection.model_construct(
                    arrive=arrive, depart=depart, kwh=self._kwh[row]
                )
                rows[self._names[row]].append(_Row(start, end, self._table.lines[row], session))
        self._rows = rows
        self.notes = self._headings.notes(expect)

    def share_out(self, evs: Sequence[Entry]) -> list[tuple[SessionSection, ...]]:
        """Each EV takes the rows with its name. Those of a rule take the file's EVs in turn."""
        path, known = self._source.file, list(self._rows)
        alone = len(evs) == len(known) == 1
        names = [
            known[(ev.turn or 0) % len(known)]
            if ev.turn is not None or alone or not self._is_named
            else _key(ev.section.name)
            for ev in evs
        ]
        strangers = sorted(self._rows.keys() - set(names))
        absent = [ev.section.name for ev, n in zip(evs, names, strict=True) if n not in self._rows]
        if len(absent) == len(evs):
            hint = did_you_mean(_key(absent[0]), known) or f" It names {_some(known)}."
            raise InputError(f"{path}: has no row for the EV {absent[0]!r}.{hint}")
        if absent:
            self.notes.append(f"{path}: has no row for {_some(absent)}, which never charge.")
        if strangers and all(ev.turn is None for ev in evs):
            self.notes.append(f"{path}: the rows of {_some(strangers)} belong to no EV.")
        sessions = {name: self._in_order(self._rows.get(name, [])) for name in dict.fromkeys(names)}
        if not any(sessions.values()):
            self.notes.append(f"{path}: none of its sessions lies in the run. Check time.start.")
        return [sessions[name] for name in names]

    def _in_order(self, rows: list[_Row]) -> tuple[SessionSection, ...]:
        rows = sorted(rows, key=lambda row: row[:3])
        for first, second in pairwise(rows):
            if second.arrive_seconds < first.depart_seconds:
                mend = (
                    "Correct one" if self._is_named else "Add a column 'ev' that says whose each is"
                )
                raise InputError(
                    f"{self._source.file}, rows {first.line} and {second.line}: the sessions"
                    f" overlap, and a plug serves one at a time. {mend}."
                )
        return tuple(row.session for row in rows)

    def _energies(self) -> list[float]:
        kwh = self._headings.numbers("kwh", "kwh")
        if kwh is None:
            column = self._headings.find("energy", "kwh_delivered", "kwhdelivered") or "kwh"
            if "(" in column:  # a unit of energy would have been found above
                raise InputError(f"{self._source.file}: column {column!r} is not in kWh.")
            kwh = self._table.numbers(column, allow_empty=True)
        for row in np.flatnonzero(~((kwh >= 0) & (kwh <= 1e7)))[:1]:
            raise self._table.error(row, "kwh", "give the energy to draw, from 0 to 10,000,000 kWh")
        return kwh.tolist()

    def _times(self, end: str) -> list[str]:
        """The cells of one end of the sessions. Its date may have a column of its own."""
        whole = _spellings(_ENDS[end], ("", "_time", "time", "_datetime", "_date_time"))
        parts = [self._headings.text(*_spellings(_ENDS[end], ("_date", "_day")))]
        parts = [cells for cells in (*parts, self._headings.text(*whole)) if cells]
        cells = [
            each[-1] if has_date(each[-1]) else " ".join(each).strip()
            for each in zip(*parts or [self._table.text(end)], strict=True)
        ]
        if "" in cells:
            raise self._table.error(cells.index(""), end, "the cell is empty. Fill it in")
        return cells

    def _dated(self, arrive: list[str], depart: list[str]) -> list[tuple[int, datetime, datetime]]:
        # As one column, so that all dates are read in one order of day and month.
        source, name, count = self._source, " or ".join(_ENDS), len(arrive)
        both = Table(
            source.file, (name,), (pa.array(arrive + depart),), np.tile(self._table.lines, 2)
        )
        seconds = read_moments(both, name, self._time, source.timezone, source.date_order)
        start = self._time.start
        if zone := run_zone(self._time):
            start = start.replace(tzinfo=start.tzinfo or zone).astimezone(UTC)
        moments = [start + timedelta(seconds=each) for each in seconds.tolist()]
        for row in np.flatnonzero(seconds[count:] <= seconds[:count])[:1]:
            problem = f"{depart[row]} must be after the arrival, {arrive[row]}"
            raise self._table.error(row, "depart", problem)
        return list(zip(range(count), moments, moments[count:], strict=False))

    def _daily(self, arrive: list[str], depart: list[str]) -> list[tuple[int, datetime, datetime]]:
        """Times of day repeat daily, from the first arrival that is not before the run's start."""
        start = self._time.local_times(np.zeros(1, np.int64))[0].to_pydatetime()
        midnight, days = datetime.combine(start, time()), self._reach // _DAY + 2
        _check_count(self._source.file, days * len(arrive))
        found = []
        for row, cells in enumerate(zip(arrive, depart, strict=True)):
            try:
                first, last = (timedelta(seconds=dates.clock_seconds(c.lower())) for c in cells)
            except dates.UnreadableError as error:
                raise self._table.error(row, " or ".join(_ENDS), str(error)) from None
            stay = (last - first) % _DAY or _DAY
            arrivals = (midnight + day * _DAY + first % _DAY for day in range(days))
            found += [(row, each, each + stay) for each in arrivals if each >= start]
        return found


def _key(name: str) -> str:
    """The same whatever the case, and whether an accent was saved with its letter or after it."""
    return unicodedata.normalize("NFC", name).lower()


def _spellings(stems: Sequence[str], endings: Sequence[str]) -> list[str]:
    return [stem + ending for stem in stems for ending in endings]


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:3])) + f" and {len(names) - 3:,} more" * (len(names) > 3)


def _check_count(source: Path | str, count: int) -> None:
    if count > MAX_SESSIONS:
        raise InputError(
            f"{source}: brings the run to {count:,} sessions, and the limit is"
            f" {MAX_SESSIONS:,}. Shorten time.duration, or use fewer devices."
        )
