"""The columns of a table of records, found under the headings that people give them."""

import re
from collections.abc import Sequence

from cosim.arrays import Floats
from cosim.errors import InputError, did_you_mean
from cosim.scenario.tables.layout import column_key
from cosim.scenario.tables.table import Table
from cosim.scenario.text import doubtful_word

_MULTIPLES = {"": 1, "k": 1000, "m": 1_000_000}
_NAMED_COLUMNS = 8
# Before a unit, these name a rating. "Annual use (kWh)" is something else.
_RATING_WORDS = (
    r"((rated|rating|size|capacity|power|energy|inverter|nameplate|usable|ac|delivered)_?)*"
)


class Headings:
    """Finds columns, converts their units, and knows which ones were never asked for."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._used: set[str] = set()
        self._garbled: list[str] = []

    def find(self, *names: str) -> str | None:
        """The first column that goes by one of these names."""
        found = next(filter(None, map(self.table.find, names)), None)
        self._used.add(found or "")
        return found

    def text(self, *names: str) -> list[str] | None:
        if (column := self.find(*names)) is None:
            return None
        cells = self.table.text(column)
        for row, cell in enumerate(cells if self.table.encoding_guessed else ()):
            if not (self._garbled or cell.isascii()) and doubtful_word(cell):
                self._garbled.append(
                    f"{self.table.place(row, column)}: {cell[:40]!r} may be garbled, as the file is"
                    " not in UTF-8 and was read as Windows-1252. Save it as UTF-8, or set encoding,"
                    ' as in "gbk" or "cp1251".'
                )
        return cells

    def numbers(self, key: str, unit: str = "") -> Floats | None:
        """A column's values, with NaN for empty cells. `unit` is "kw", "kva" or "kwh".

        A key that ends in its unit, as "pv_kw", is also found as "PV size (W)".
        """
        column = self.find(key) or (self._by_unit(key, unit) if unit else None)
        if column is None:
            return None
        values = self.table.numbers(column, allow_empty=True)
        if not unit:
            is_plain = "%" in column and not any("%" in cell for cell in self.table.text(column))
            return values / 100 if is_plain else values
        if (multiple := _multiple(column, unit)) is None:
            raise InputError(f"{self.table.path}: column {column!r} is not in {unit}. Convert it.")
        return values if multiple == 1000 else values * multiple / 1000

    def notes(self, keys: Sequence[str]) -> list[str]:
        """Warnings of garbled text, and of columns left out, as one may be a misspelt key."""
        unused = [name for name in self.table.columns if name not in self._used]
        if not unused:
            return self._garbled
        names = ", ".join(map(repr, unused[:_NAMED_COLUMNS]))
        more = ", ..." * (len(unused) > _NAMED_COLUMNS)
        hints = (did_you_mean(column_key(name), set(keys)) for name in unused[:_NAMED_COLUMNS])
        hint = next(filter(None, hints), "")
        left_out = f"{self.table.path}: these columns are not used: {names}{more}.{hint}"
        return [*self._garbled, left_out]

    def _by_unit(self, key: str, unit: str) -> str | None:
        prefix = key.removesuffix(unit)
        found = [
            name
            for name in self.table.columns
            if name not in self._used
            and column_key(name).startswith(prefix)
            and _multiple(name, unit) is not None
            and re.fullmatch(
                _RATING_WORDS, column_key(name).removeprefix(prefix).rpartition("_")[0]
            )
        ]
        if len(found) > 1:
            raise InputError(
                f"{self.table.path}: columns {found[0]!r} and {found[1]!r} may both be {key}."
                f" Name the right one {key!r}."
            )
        return self.find(*found)


def _multiple(heading: str, unit: str) -> float | None:
    """The factor of the prefix in the heading's unit, or None where that is another unit."""
    last = column_key(heading).rpartition("_")[2]
    match = re.fullmatch(f"([km]?){unit.removeprefix('k')}", last)
    return _MULTIPLES[match[1]] if match else None
