"""Which rows of a long table make one series: a node's prices, or a meter's readings."""

import json
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa

from cosim.arrays import Floats, Ints
from cosim.errors import InputError, did_you_mean
from cosim.scenario.recorded.spelled import Spellings
from cosim.scenario.tables import Table, column_key
from cosim.scenario.tables.layout import is_value

_NAMING = re.compile(r"(^|_)(meter|name|id|nmi|load|pv|site|customer|bus|node|esiid|channel)(_|$)")


def _cells(table: Table, name: str, rows: Ints) -> Spellings:
    try:
        return Spellings.of([table.column(name).take(rows).cast(pa.string()).fill_null("")])
    except pa.ArrowException:  # lists and the like, in a Parquet file
        return Spellings([""], np.zeros(len(rows), np.int64))


def _plain(cell: str) -> str:
    """A spreadsheet may write 671 as '671 or 671.0."""
    return re.sub(r"^(\d+)\.0$", r"\1", cell.strip(" '=\"").casefold())


def chosen_rows(table: Table, where: Mapping[str, str]) -> Ints:
    rows = np.arange(len(table))
    for name, wanted in where.items():
        cells = _cells(table, name, rows)
        rows = rows[np.array([_plain(text) == _plain(wanted) for text in cells.texts])[cells.index]]
        if not rows.size:
            raise InputError(
                f"{table.path}: where: no row has {wanted!r} in column {name!r}."
                f"{did_you_mean(wanted, cells.texts[:10_000])} It has {_some(cells.texts)}."
            )
    return rows


def _some(texts: list[str]) -> str:
    return ", ".join(text[:40] or "empty cells" for text in texts[:8]) + ", ..." * (len(texts) > 8)


def member_key(name: str) -> str:
    """The key of a load's or a PV's name, with or without its class."""
    return column_key(re.sub(r"^(load|generator|pvsystem)\.", "", _plain(name)))


def is_naming(column: str) -> bool:
    return bool(_NAMING.search(column_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column))))


def _is_label(column: str, texts: list[str]) -> bool:
    return is_naming(column) or not all(map(is_value, filter(None, texts[:9])))


def _tells_apart(column: str, texts: list[str], rows: int) -> bool:
    """A column that names series has words, or repeats whole numbers; readings hardly do."""
    repeats = len(texts) <= rows / 2 and all(map(str.isdigit, texts))
    return len(texts) > 1 and (repeats or _is_label(column, texts))


def find_name_column(
    table: Table, rows: Ints, columns: list[str], names: Collection[str]
) -> str | None:
    """The column whose cells name the feeder's loads or PVs, if any does."""
    keys, shares = set(map(member_key, names)), {}
    for column in columns[:30]:
        texts = _cells(table, column, rows).texts
        if len(texts) <= len(rows) / 2:
            share = np.mean([member_key(text) in keys for text in texts[:10_000]])
            if share > (0 if _is_label(column, texts) else 0.9):
                shares[column] = (is_naming(column), share)
    return max(shares, key=shares.__getitem__, default=None)


def rows_by_name(table: Table, column: str, rows: Ints) -> dict[str, Ints]:
    cells = _cells(table, column, rows)
    names = {member_key(text): text for text in cells.texts}
    number = {key: index for index, key in enumerate(names)}
    groups = np.array([number[member_key(text)] for text in cells.texts])[cells.index]
    ordered = rows[np.argsort(groups, kind="stable")]
    parts = np.split(ordered, np.cumsum(np.bincount(groups))[:-1])
    return dict(zip(names.values(), parts, strict=True))


def several_series(
    table: Table, rows: Ints, times: Floats, columns: list[str], where: Mapping[str, str]
) -> str | None:
    """Where other columns tell rows of one time apart, a sentence on how to choose among them."""
    groups, counts = np.unique(times[:200_000], return_inverse=True, return_counts=True)[1:]
    shared = counts[groups] > 1
    rows, groups = rows[:200_000][shared], np.unique(groups[shared], return_inverse=True)[1]
    cells = {name: _cells(table, name, rows) for name in columns[:30]}
    cells = {name: c for name, c in cells.items() if _tells_apart(name, c.texts, len(rows))}
    needed: list[str] = []

    def split(name: str) -> Ints:
        return np.unique(groups * len(rows) + cells[name].index, return_inverse=True)[1]

    def merit(name: str) -> tuple[bool, int, int]:
        is_label = _is_label(name, cells[name].texts)
        gain = int(split(name).max() - groups.max())
        return is_label and gain > groups.max() / 4, gain, -len(cells[name].texts)

    while cells and groups.max() + 1 < 0.9 * len(rows):
        best = max(cells, key=merit)
        if merit(best)[1] == 0:
            break
        groups = split(best)
        needed.append(best)
    if not needed:
        return None
    chosen = {**where, **{name: cells[name].at(0) for name in needed}}
    kinds = "; ".join(f"{name} is {_some(cells[name].texts)}" for name in needed)
    mend = f"file holds several series ({kinds}). Choose one, as in {where_key(chosen)}"
    with suppress(ValueError):
        numbers = sorted(map(int, cells[needed[0]].texts))
        if len(numbers) > 20 and numbers[0] in (0, 1) and numbers[-1] - numbers[0] < len(numbers):
            key = f'time_column = "{needed[0]}"'
            return f"If {needed[0]} numbers each day's periods, set {key}. If not, the {mend}"
    return f"The {mend}"


def where_key(cells: Mapping[str, str]) -> str:
    """The key that chooses these cells, as it is written in a scenario."""
    quoted = partial(json.dumps, ensure_ascii=False)
    pairs = (
        f"{name if re.fullmatch('[A-Za-z0-9_-]+', name) else quoted(name)} = {quoted(cell)}"
        for name, cell in cells.items()
    )
    return f"where = {{ {', '.join(pairs)} }}"
