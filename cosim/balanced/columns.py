"""A table's columns as quantities, each in whichever unit its name gives."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import NoReturn

import numpy as np

from cosim.arrays import Floats
from cosim.errors import InputError
from cosim.scenario.tables import Table, column_key

Units = Mapping[str, Floats | float]  # what 1 p.u. is in each unit

_SPELLINGS = {"p_u": "pu", "ohms": "ohm", "ω": "ohm", "μs": "us", "amps": "a", "imax": "i_max"}


def bus_key(name: str) -> str:
    """A bus's name without its case, or the ".0" that a spreadsheet gives to a number."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", name.strip().casefold())


class Columns:
    """Remembers which columns were read, so that a misspelt one is not passed over."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._keys = {name: _key(name) for name in table.columns}
        self._unread = {
            name for name in table.columns if not re.fullmatch(r"column \d+|Unnamed: \d+", name)
        }
        self._absent: dict[str, list[str]] = {}

    def find(self, *keys: str) -> str | None:
        found = [name for name in self.table.columns if self._keys[name] in keys]
        if len(found) > 1:
            names = " and ".join(map(repr, found))
            raise InputError(f"{self.table.path}: columns {names} give one quantity. Keep one.")
        self._unread -= set(found)
        return found[0] if found else None

    def names(self, *keys: str) -> list[str]:
        column = self.find(*keys) or self.refuse_missing(keys[:1])
        names = [bus_key(cell) for cell in self.table.text(column)]
        if "" in names:
            raise self.table.error(names.index(""), column, "the cell is empty. Name a bus")
        return names

    def quantity(
        self,
        stem: str,
        units: Units,
        *,
        required: bool = False,
        blank: float | None = None,
        least: float = -np.inf,
        positive: bool = False,
    ) -> Floats | None:
        """The column STEM_UNIT over that unit's base. An empty cell is `blank`, or an error."""
        bases = {f"{stem}_{unit}".rstrip("_"): base for unit, base in units.items()}
        column = self.find(*bases)
        if column is None:
            self._absent[stem] = list(bases)
            return self.refuse_missing(list(bases)) if required else None
        values = self.table.numbers(column, allow_empty=blank is not None)
        if (wrong := np.flatnonzero(values <= 0 if positive else values < least)).size:
            wanted = "above 0" if positive else f"{least:g} or more"
            raise self.table.error(wrong[0], column, f"must be {wanted}, not {values[wrong[0]]:g}")
        base = bases[self._keys[column]]
        if np.isnan(base).any():
            raise InputError(
                f"{self.table.path}: column {column!r} needs a base voltage. Give feeder.base_kv,"
                " or each bus a base_kv in its table."
            )
        return np.where(np.isnan(values), blank or 0.0, values / base)

    def refuse_missing(self, keys: Sequence[str]) -> NoReturn:
        raise InputError(
            f"{self.table.path}: there is no column {' or '.join(keys)}."
            f" Its columns are: {', '.join(self.table.columns[:20])}."
        )

    def leftovers(self) -> list[str]:
        """Warnings about unread columns. One that looks like an absent quantity is an error."""
        for name in sorted(self._unread):
            key = self._keys[name]
            for stem, keys in self._absent.items():
                if f"{key}_".startswith(f"{stem}_") or get_close_matches(key, keys, cutoff=0.85):
                    raise InputError(
                        f"{self.table.path}: column {name!r} is not known. Name it"
                        f" {' or '.join(keys)}, or remove it."
                    )
        unread = ", ".join(map(repr, sorted(self._unread)[:10]))
        return [f"{self.table.path}: these columns are not used: {unread}."] if unread else []


def _key(name: str) -> str:
    key = f"_{column_key(name)}_"
    for spelling, usual in _SPELLINGS.items():
        key = key.replace(f"_{spelling}_", f"_{usual}_")
    return key.strip("_")
