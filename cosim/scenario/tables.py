"""The one reader of CSV and Parquet tables, which takes them as people save them."""

import csv
import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.arrays import Floats, Ints
from cosim.errors import InputError, did_you_mean
from cosim.scenario import layout
from cosim.scenario.numbers import parse_number, shown_marks
from cosim.scenario.sizes import MAX_TABLE_BYTES, MAX_TABLE_CELLS, MAX_TABLE_COLUMNS
from cosim.scenario.text import decode, read_bytes

_SAMPLE_ROWS = 200
_CHUNK_CELLS = 500_000


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of cells. Names are matched without regard to case, spacing or a unit."""

    path: Path
    columns: tuple[str, ...]  # "column 1", ... where the file names none
    cells: tuple[pa.Array, ...]
    lines: Ints  # where each row is in the file, from 1
    has_header: bool = True
    decimal: str | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> str | None:
        """The column that goes by this name, if any."""
        for spelling, index in zip(
            (name, *[layout.column_key(name)] * 2), self._names, strict=True
        ):
            found = index.get(spelling, [])
            if len(found) > 1:
                places = " and ".join(str(i + 1) for i in found[:5])
                raise InputError(f"{self.path}: columns {places} are all {name!r}. Rename some.")
            if found:
                return self.columns[found[0]]
        return None

    def column(self, name: str) -> pa.Array:
        if (found := self.find(name)) is None:
            shown = ", ".join(self.columns[:12]) + ", ..." * (len(self.columns) > 12)
            raise InputError(
                f"{self.path}: there is no column {name!r}.{did_you_mean(name, self.columns)} "
                f"Its columns are: {shown}."
            )
        return self.cells[self._names[0][found][0]]

    def text(self, name: str) -> list[str]:
        return self.column(name).cast(pa.string()).fill_null("").to_pylist()

    def numbers(self, name: str, allow_empty: bool = False) -> Floats:
        """A column's values. An empty cell is NaN where that is allowed."""
        values = self._plain_numbers(self.column(name))
        if values is None:
            values = self._dressed_numbers(name)
        if not allow_empty and (empty := np.flatnonzero(np.isnan(values))).size:
            raise self.error(empty[0], name, "the cell is empty. Fill it in")
        return values

    def error(self, row: int, name: str, problem: str) -> InputError:
        return InputError(f"{self.place(row, name)}: {problem}.")

    def place(self, row: int, name: str) -> str:
        return f"{self.path}, row {self.lines[row]}, column {name!r}"

    @cached_property
    def _names(self) -> list[dict[str, list[int]]]:
        """Column numbers by exact name, by key, and by key without a unit."""
        indexes: list[dict[str, list[int]]] = [defaultdict(list) for _ in range(3)]
        for number, name in enumerate(self.columns):
            spellings = (name, layout.column_key(name), layout.without_unit(name))
            for index, spelling in zip(indexes, spellings, strict=True):
                index[spelling].append(number)
        return indexes

    @cached_property
    def _file_marks(self) -> set[str]:
        texts = (cells for cells in self.cells[:50] if pa.types.is_string(cells.type))
        return shown_marks(c for cells in texts for c in cells[:2000].unique().to_pylist() if c)

    def _plain_numbers(self, cells: pa.Array) -> Floats | None:
        if pa.types.is_string(cells.type):
            if (self.decimal == "," or "," in self._file_marks) and _holds(cells, "."):
                return None
            if self.decimal == "," or (not self.decimal and self._file_marks == {","}):
                cells = pc.replace_substring(cells, ",", ".")
            cells = pc.if_else(pc.equal(cells, ""), None, cells)
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            return None if np.isinf(values).any() else np.array(values)
        return None

    def _dressed_numbers(self, name: str) -> Floats:
        try:
            cells = self.text(name)
        except pa.ArrowException:
            raise InputError(f"{self.path}: column {name!r} does not hold numbers.") from None
        values = dict.fromkeys(cells, math.nan)
        marks = shown_marks(values) or self._file_marks
        mark = self.decimal or (min(marks) if len(marks) == 1 else None)
        if not mark and not any("," in cell for cell in values):
            mark = "."
        for cell in values:
            try:
                values[cell] = parse_number(cell, mark)
            except ValueError as error:
                raise self.error(cells.index(cell), name, str(error)) from None
        return np.array([values[cell] for cell in cells], float)


def _holds(cells: pa.Array, text: str) -> bool:
    return bool(pc.any(pc.match_substring(cells, text)).as_py())


def read_table(
    path: Path,
    expect: Collection[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """A CSV or Parquet file. `expect` has likely column names, to tell the header from a title."""
    data = read_bytes(path, MAX_TABLE_BYTES)
    if data.startswith(b"PAR1"):
        table = _read_parquet(path, data)
    elif data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path}: this is a workbook or an archive. Save the sheet as CSV.")
    else:
        try:
            table = _read_text(path, decode(data, path, encoding), expect, decimal)
        except csv.Error as error:
            raise InputError(f"{path}: this is not a table ({error}). Save it as CSV.") from None
    if not len(table):
        raise InputError(f"{path}: the file has no rows of data.")
    return table


def _check_size(path: Path, rows: int, columns: int) -> None:
    if rows * columns > MAX_TABLE_CELLS or columns > MAX_TABLE_COLUMNS:
        raise InputError(
            f"{path}: the table has {rows:,} rows of {columns:,} columns, and the limits are "
            f"{MAX_TABLE_CELLS:,} cells and {MAX_TABLE_COLUMNS:,} columns. "
            "Cut it down to what the run needs."
        )


def _read_parquet(path: Path, data: bytes) -> Table:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        _check_size(path, file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{path}: the Parquet file is damaged ({error}). Write it again."
        ) from None
    cells = []
    for column in table.columns:
        is_text = column.type in (pa.large_string(), pa.string_view(), pa.string())
        if is_text or pa.types.is_dictionary(column.type):
            column = pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")
        cells.append(column.combine_chunks())
    names = tuple(name.strip() for name in table.column_names)
    return Table(path, names, tuple(cells), np.arange(1, table.num_rows + 1))


def _read_text(path: Path, text: str, expect: Collection[str], decimal: str | None) -> Table:
    _check_size(path, text.count("\n"), 1)
    lines = text.split("\n")
    numbers = [number for number, line in enumerate(lines, 1) if line.strip(' \t,;|"\xa0')]
    lines = [lines[number - 1] for number in numbers]
    if not lines:
        raise InputError(f"{path}: the file is empty.")
    sample = lines[:_SAMPLE_ROWS]
    separator = layout.find_separator([line[:20_000] for line in sample])

    def cells_of(some: list[str]) -> Iterator[list[str]]:
        return layout.split(some, separator, sample)

    _check_size(path, len(lines), len(next(cells_of(sample[-1:]))))
    first = [[cell.strip() for cell in row] for row in cells_of(sample)]
    header, start = layout.find_header([row[:200] for row in first], expect)
    if header is None:
        width = max(i + 1 for row in first[start:] or [["?"]] for i, c in enumerate(row) if c)
        names = [""] * width
    else:
        names = [first[header][0].lstrip("#").strip(), *first[header][1:]]
        while not names[-1] and len(names) > 1:
            names.pop()
    end = len(lines)
    while end > start and layout.is_footer(next(cells_of([lines[end - 1]])), len(names)):
        end -= 1

    kept: list[int] = []

    def data_rows() -> Iterator[list[str]]:
        width, heading = len(names), None if header is None else lines[header]
        for index, row in enumerate(cells_of(lines[start:end]), start):
            if lines[index] == heading or layout.is_comment(row[0].lstrip()):
                continue
            if len(row) > width and any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"{path}, row {numbers[index]}: it has {len(row)} cells, and the table has "
                    f"{width} columns. If its numbers hold commas, separate cells by semicolons."
                )
            kept.append(numbers[index])
            yield row if len(row) == width else (row + [""] * width)[:width]

    cells = _columns(data_rows(), len(names))
    columns = tuple(name or f"column {number}" for number, name in enumerate(names, 1))
    return Table(path, columns, cells, np.array(kept, np.int64), header is not None, decimal)


def _columns(rows: Iterator[list[str]], width: int) -> tuple[pa.Array, ...]:
    """Packed a chunk at a time, since Python's strings take ten times the room."""
    chunks = [pa.array([], pa.string())]
    while chunk := [cell for row in islice(rows, _CHUNK_CELLS // width + 1) for cell in row]:
        chunks.append(pc.utf8_trim_whitespace(pa.array(chunk, pa.string())))
    cells = pa.concat_arrays(chunks)
    return tuple(cells.take(np.arange(i, len(cells), width)) for i in range(width))
