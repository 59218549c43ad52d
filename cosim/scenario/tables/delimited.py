"""A text table's rows and cells. Read in blocks, as Python's strings take ten times the room."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.arrays import Bools, Ints
from cosim.errors import InputError
from cosim.scenario.tables import layout
from cosim.scenario.tables.table import Table, check_size

_SAMPLE_ROWS = 200
_BLOCK_CHARACTERS = 2_000_000
_MOST_OVERLONG = 1000
_BLANKS = ' \t,;|"\xa0'
_FILLED_LINE = re.compile(rf"^[{_BLANKS}]*+.+", re.MULTILINE)
_QUOTED = r'[^"\n]*+"[^"\n]*+"'
_BROKEN = r'[^"\n]*+(?<![^,;\t|\n" ])"[^"\n]*+\n[^"]{0,5000}+"(?![^,;\t|\n"])'
_ROW_OF_SEVERAL_LINES = re.compile(
    rf'^(?:(?:{_QUOTED})*+{_BROKEN})++(?:{_QUOTED})*+[^"\n]*+$', re.MULTILINE
)


def read_delimited(
    path: Path, text: str, expect: Collection[str], decimal: str | None, separator: str = ""
) -> Table:
    check_size(path, text.count("\n"), 1)
    if '"' in text:
        text = _ROW_OF_SEVERAL_LINES.sub(_on_one_line, text)
    found = list(islice(_FILLED_LINE.finditer(text), _SAMPLE_ROWS))
    if not found:
        raise InputError(f"{path}: the file is empty.")
    sample = [line[0] for line in found]
    separator = separator or layout.find_separator([line[:20_000] for line in sample])
    first = [[cell.strip() for cell in row] for row in layout.split(sample, separator, sample)]
    header, start = layout.find_header([row[:200] for row in first], expect)
    if header is None:
        width = max(i + 1 for row in first[start:] or [["?"]] for i, c in enumerate(row) if c)
        names = [""] * width
    else:
        names = [first[header][0].lstrip("#").strip(), *first[header][1:]]
        while not names[-1] and len(names) > 1:
            names.pop()
    columns = tuple(name or f"column {number}" for number, name in enumerate(names, 1))

    body = _Body(path, separator, sample, len(names), "" if header is None else sample[header])
    body.read(text, found[start].start() if start < len(found) else found[-1].end())
    under = first[header + 1 : start] if header is not None else []
    units = {n: c for row in under for n, c in zip(columns, row, strict=False) if layout.is_unit(c)}
    return Table(
        *(path, columns, body.columns(), np.concatenate(body.lines), header is not None, decimal),
        titles=tuple(map(tuple, first[: start if header is None else header])),
        units=units,
        overlong=body.overlong,
    )


def _on_one_line(row: re.Match[str]) -> str:
    """Empty lines follow it, so that later rows keep their numbers."""
    lines = row[0].split("\n")
    starts = [re.split(r"[,;\t|]", line) for line in lines[:2]]
    if 1 < len(starts[0]) <= len(starts[1]) and layout.is_value(starts[1][0]):
        return row[0]  # rows of data, two of which hold a stray quote
    return " ".join(lines) + "\n" * (len(lines) - 1)


@dataclass
class _Body:
    """The rows under the header, without comments, repeats of the header, and the footer."""

    path: Path
    separator: str
    sample: Sequence[str]
    width: int
    heading: str
    cells: list[pa.Array] = field(default_factory=lambda: [pa.array([], pa.string())])
    lines: list[Ints] = field(default_factory=lambda: [np.empty(0, np.int32)])
    overlong: dict[int, str] = field(default_factory=dict)

    def read(self, text: str, start: int) -> None:
        end = self._footer(text, start)
        line = text.count("\n", 0, start) + 1
        filled = sum(int(self._filled(lines).sum()) for lines in _blocks(text, start, end))
        check_size(self.path, filled + min(line - 1, 1), self.width)
        for lines in _blocks(text, start, end):
            kept = self._filled(lines) & ~_mask(pc.equal(lines, self.heading))
            for row in np.flatnonzero(_mask(pc.match_substring_regex(lines, r'^[\s"]*(#|//)'))):
                kept[row] &= not layout.is_comment(self._split(lines[row].as_py())[0].lstrip())
            self.lines.append((line + np.flatnonzero(kept)).astype(np.int32))
            self.cells.append(pc.utf8_trim_whitespace(self._cells(lines.filter(kept))))
            line += len(lines)

    def columns(self) -> tuple[pa.Array, ...]:
        cells = pa.concat_arrays(self.cells)
        self.cells.clear()
        if self.width == 1:
            return (cells,)
        firsts = np.arange(0, len(cells), self.width, dtype=np.int32)
        return tuple(cells.take(firsts + column) for column in range(self.width))

    def _filled(self, lines: pa.Array) -> Bools:
        return _mask(pc.not_equal(pc.utf8_ltrim(lines, _BLANKS), ""))

    def _split(self, line: str) -> list[str]:
        return next(layout.split([line], self.separator, self.sample))

    def _footer(self, text: str, start: int) -> int:
        """Where the totals and remarks under the data begin."""
        end = len(text)
        for _ in range(10_000):
            above = text.rfind("\n", start, end)
            line = text[max(above + 1, start) : end]
            if line.strip(_BLANKS) and not layout.is_footer(self._split(line), self.width):
                break
            end = max(above, start)
            if end == start:
                break
        return end

    def _cells(self, lines: pa.Array) -> pa.Array:
        """Row after row. Arrow splits plain rows, much faster than Python does."""
        if self.separator != layout.SPACES and not _mask(pc.match_substring(lines, '"')).any():
            rows = pc.split_pattern(lines, self.separator)
            if _mask(pc.equal(pc.list_value_length(rows), self.width)).all():
                return rows.flatten()
        cells: list[str] = []
        split = layout.split(lines.to_pylist(), self.separator, self.sample)
        for line, row in zip(self.lines[-1].tolist(), split, strict=True):
            if len(row) > self.width and any(cell.strip() for cell in row[self.width :]):
                self.overlong[line] = (
                    f"it has {len(row)} cells, and the table has {self.width} columns. "
                    "If its numbers hold commas, separate cells by semicolons"
                )
                if len(self.overlong) > _MOST_OVERLONG:
                    raise InputError(f"{self.path}, row {line}: {self.overlong[line]}.")
            cells += row[: self.width] + [""] * (self.width - len(row))
        return pa.array(cells, pa.string())


def _blocks(text: str, start: int, end: int) -> Iterator[pa.Array]:
    while start < end:
        stop = text.find("\n", start + _BLOCK_CHARACTERS, end)
        stop = end if stop < 0 else stop
        yield pc.split_pattern(pa.array([text[start:stop]]), "\n").flatten()
        start = stop + 1


def _mask(flags: pa.Array) -> Bools:
    return np.array(flags.to_numpy(zero_copy_only=False), bool)
