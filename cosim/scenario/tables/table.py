"""A table's cells, found by a column's name and read as text or numbers."""

import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.arrays import Floats, Ints
from cosim.errors import InputError, did_you_mean
from cosim.scenario.sizes import MAX_TABLE_CELLS, MAX_TABLE_COLUMNS
from cosim.scenario.tables import layout
from cosim.scenario.tables.numbers import parse_number, shown_marks

_CHUNK_ROWS = 1_000_000


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of cells. Names are matched without regard to case, spacing or a unit."""

    path: Path
    columns: tuple[str, ...]  # "column 1", ... where the file names none
    cells: tuple[pa.Array, ...]
    lines: Ints  # where each row is in the file, from 1
    has_header: bool = True
    decimal: str | None = None
    titles: tuple[tuple[str, ...], ...] = ()  # the rows above the header
    units: Mapping[str, str] = field(default_factory=dict)  # by column, from a row of units
    overlong: Mapping[int, str] = field(default_factory=dict)  # by line: it has too many cells
    encoding_guessed: bool = False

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
            raise InputError(
                f"{self.path}: there is no column {name!r}.{did_you_mean(name, self.columns)} "
                f"{self.listing()}"
            )
        return self.cells[self._names[0][found][0]]

    def listing(self) -> str:
        """A sentence that names the columns."""
        shown = ", ".join(self.columns[:12]) + ", ..." * (len(self.columns) > 12)
        garbled = self.encoding_guessed and not shown.isascii()
        mend = ' If they look garbled, save the file as UTF-8, or set encoding, as in "cp1251".'
        return f"Its columns are: {shown}.{mend * garbled}"

    def sample(self, name: str, count: int = 50) -> list[str]:
        """The filled cells among a column's first rows, in lower case."""
        try:
            cells = self.column(name)[:count].cast(pa.string()).to_pylist()
        except pa.ArrowException:
            return []
        return [cell.lower() for cell in cells if cell]

    def text(self, name: str) -> list[str]:
        return self.column(name).cast(pa.string()).fill_null("").to_pylist()

    def numbers(self, name: str, allow_empty: bool = False) -> Floats:
        """A column's values. An empty cell is NaN where that is allowed."""
        values, unread = self.readable_numbers(name)
        if unread.size:
            raise self.error(unread[0], name, self.why_unread(unread[0], name))
        if not allow_empty and (empty := np.flatnonzero(np.isnan(values))).size:
            raise self.error(empty[0], name, "the cell is empty. Fill it in")
        return values

    def readable_numbers(self, name: str) -> tuple[Floats, Ints]:
        """A column's values, NaN where there is none, and the rows that hold something else."""
        cells = self.column(name)
        values = np.empty(len(cells))
        for first in range(0, len(cells), _CHUNK_ROWS):
            chunk = cells[first : first + _CHUNK_ROWS]
            plain = self._plain_numbers(chunk)
            values[first : first + len(chunk)] = (
                self._dressed_numbers(name, chunk) if plain is None else plain
            )
        unread = np.flatnonzero(np.isinf(values))
        values[unread] = np.nan
        return values, unread

    def why_unread(self, row: int, name: str) -> str:
        cell = str(self.column(name)[row].as_py())
        try:
            parse_number(cell, self.decimal)
        except ValueError as error:
            return str(error)
        return f"{cell[:40]!r} is not a number. Correct it"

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

    def _dressed_numbers(self, name: str, cells: pa.Array) -> Floats:
        """Each distinct spelling is parsed once. One that is no number is infinite."""
        try:
            coded = cells.cast(pa.string()).fill_null("").dictionary_encode()
        except pa.ArrowException:
            raise InputError(f"{self.path}: column {name!r} does not hold numbers.") from None
        spellings = coded.dictionary.to_pylist()
        marks = shown_marks(spellings) or self._file_marks
        mark = self.decimal or (min(marks) if len(marks) == 1 else None)
        if not mark and not any("," in cell for cell in spellings):
            mark = "."
        values = np.full(len(spellings), math.inf)
        for index, cell in enumerate(spellings):
            with suppress(ValueError):
                values[index] = parse_number(cell, mark)
        return values[coded.indices.to_numpy()]


def _holds(cells: pa.Array, text: str) -> bool:
    return bool(pc.any(pc.match_substring(cells, text)).as_py())


def check_size(path: Path, rows: int, columns: int) -> None:
    if rows * columns > MAX_TABLE_CELLS or columns > MAX_TABLE_COLUMNS:
        raise InputError(
            f"{path}: the table has {rows:,} rows of {columns:,} columns, and the limits are "
            f"{MAX_TABLE_CELLS:,} cells and {MAX_TABLE_COLUMNS:,} columns. "
            "Cut it down to what the run needs."
        )
