"""Tables with a row for each day and a column for each interval."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.errors import InputError
from cosim.scenario.recorded import headers
from cosim.scenario.sizes import MAX_TIMED_ROWS
from cosim.scenario.tables import Table
from cosim.scenario.tables.layout import has_clock, has_date

_LABELS = {
    "time": re.compile(r"\D{0,12}?(\d\d?:\d\d.{0,20}|\d\d?\s*[-\u2013]\s*\d\d?)"),
    "hour ending": re.compile(r"(?:he|hour.?ending)[ _]?(\d\d?[abx*]?)"),
    "hour": re.compile(r"(?:h|hr|hour)[ _]?(\d\d?[abx*]?)"),
    "period": re.compile(r"(?:(?:p|sp|period|int|interval|hh|q|v|value|kwh?)[ _]?)?(\d{1,4})"),
}
_FEWEST_INTERVALS = 23


def one_reading_a_row(table: Table, column: str | None) -> Table | None:
    """The same readings with a column of times, and their values last. None for other tables."""
    title, labels = _interval_columns(table)
    if not labels:
        return None
    others = [index for index in range(len(table.columns)) if index not in labels]
    if (column and table.find(column)) or (title == "period" and not _is_by_day(table, others)):
        return None
    if len(table) * len(labels) > MAX_TIMED_ROWS:
        raise InputError(
            f"{table.path}: the table has {len(table) * len(labels):,} readings, and the limit is "
            f"{MAX_TIMED_ROWS:,}. Cut it down to what the run needs."
        )
    count = len(table)
    readings = pa.concat_arrays([table.cells[i].cast(pa.string()).fill_null("") for i in labels])
    by_day = np.arange(len(readings), dtype=np.int32).reshape(-1, count).T.ravel()
    # The columns for a 25th hour are empty on other days.
    by_day = by_day[pc.not_equal(readings, "").to_numpy(zero_copy_only=False)[by_day]]
    if not by_day.size:
        return None
    label, row = np.divmod(by_day, count)
    texts = [re.sub(r"(?<=:\d\d)\s*[\[(]?[km]?wh?[\])]?$", "", text) for text in labels.values()]
    cells = [table.cells[index].take(row) for index in others]
    cells += [pa.array(texts).take(label), readings.take(by_day)]
    unit = re.search(r"[km]wh?", table.columns[min(labels)].lower())
    names = [table.columns[index] for index in others]
    names += [f"{title} of day" if title in map(str.lower, names) else title, "reading"]
    return Table(
        *(table.path, tuple(names), tuple(cells), table.lines[row], True, table.decimal),
        units={"reading": unit[0]} if unit else {},
        overlong=table.overlong,
    )


def _interval_columns(table: Table) -> tuple[str, dict[int, str]]:
    """How the header spells the intervals, and each one's label by its column's number."""
    for title, pattern in _LABELS.items():
        found = (pattern.fullmatch(name.lower()) for name in table.columns)
        labels = {index: label[1] for index, label in enumerate(found) if label}
        if len(labels) >= _FEWEST_INTERVALS and len(table.columns) - len(labels) < 30:
            return title, labels
    return "", {}


def _is_by_day(table: Table, others: list[int]) -> bool:
    """Numbers may also name loads. They are periods where the rows have a date and no time."""
    names = [table.columns[i] for i in others if table.columns.count(table.columns[i]) == 1]
    samples = [
        cell for name in names if not headers.is_aside(name) for cell in table.sample(name, 3)
    ]
    parts = set(map(headers.part_of_time, names))
    timed = any(has_clock(cell) and not cell.endswith(" 00:00:00") for cell in samples)
    dated = any(map(has_date, samples)) or bool(parts & {"date", "day", "day_of_year"})
    count = len(table.columns) - len(others)
    fills_a_day = any(count in (n, n + n // 24) for n in (24, 48, 96, 144, 288))
    return dated and fills_a_day and not timed and not parts & {"hour", "minute", "period"}
