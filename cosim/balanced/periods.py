"""A study's periods: load, sun and price, from a table or from the study file itself."""

from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.balanced.study import MAX_PERIODS, Study
from cosim.errors import InputError
from cosim.scenario.tables import Table, read_table

_NAMES = ("load", "solar", "price")
_SENSOR_OFFSET = 0.02  # measured sun is often a little below zero at night


@dataclass(frozen=True, eq=False)
class Periods:
    numbers: Ints
    series: dict[str, Floats]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: slice | Ints) -> "Periods":
        return Periods(self.numbers[rows], {k: values[rows] for k, values in self.series.items()})


def read_periods(study: Study, has_pv: bool) -> Periods:
    """The periods to solve."""
    return _chosen(whole_profile(study, has_pv), study)[:: study.profiles.every]


def whole_profile(study: Study, has_pv: bool) -> Periods:
    section, table = study.profiles, None
    if section.file:
        table = read_table(section.file, ("period", *_NAMES), section.decimal, section.encoding)
    count = len(table) if table else max(1, *(len(getattr(section, name)) for name in _NAMES))
    if count > MAX_PERIODS:
        where = section.file or study.source
        raise InputError(f"{where}: it has {count:,} periods, and the limit is {MAX_PERIODS:,}.")

    needed = {"load": True, "solar": has_pv, "price": study.study.objective == "cost"}
    series = {"reactive_import": np.full(count, study.study.reactive_import_pu or 0.0)}
    for name in _NAMES:
        if given := getattr(section, name):
            if len(given) not in (1, count):
                raise InputError(
                    f"{study.source}: profiles.{name}: it has {len(given):,} values for"
                    f" {count:,} periods. Give one value, or one for each."
                )
            series[name] = np.resize(np.array(given, float), count)
        elif table and needed[name]:
            series[name] = _column(table, name)
        elif name != "price":
            series[name] = np.full(count, float(needed[name]))
        elif needed[name]:
            raise InputError(
                f"{study.source}: study.objective: 'cost' needs profiles.price. Give it as a"
                " number, a list, or a column of profiles.file."
            )
    numbers = _numbers(table) if table and table.find("period") else np.arange(count)
    return Periods(numbers, series)


def _column(table: Table, name: str) -> Floats:
    if name == "load" and len(table.columns) == 1 and not table.has_header:
        table = replace(table, columns=(name,))
    if not table.find(name):
        raise InputError(
            f"{table.path}: there is no column {name!r}. Its columns are:"
            f" {', '.join(table.columns[:12])}. Rename one, or give profiles.{name} as a number."
        )
    values = table.numbers(name)
    if name == "price":
        return values
    if (wrong := np.flatnonzero(values < -_SENSOR_OFFSET * (name == "solar"))).size:
        raise table.error(wrong[0], name, f"must be 0 or more, not {values[wrong[0]]:g}")
    return values.clip(min=0)


def _numbers(table: Table) -> Ints:
    values = table.numbers("period")
    if (wrong := np.flatnonzero((values % 1 != 0) | (np.abs(values) > 1e15))).size:
        raise table.error(wrong[0], "period", f"must be a whole number, not {values[wrong[0]]:g}")
    order = np.argsort(values, kind="stable")
    if (again := order[1:][np.diff(values[order]) == 0]).size:
        problem = f"period {values[again[0]]:.0f} has an earlier row. Keep one of them"
        raise table.error(again[0], "period", problem)
    return values.astype(np.int64)


def _chosen(periods: Periods, study: Study) -> Periods:
    if not study.profiles.periods:
        return periods[np.argsort(periods.numbers)]
    row_of = {number: row for row, number in enumerate(periods.numbers.tolist())}
    if unknown := [number for number in study.profiles.periods if number not in row_of]:
        raise InputError(
            f"{study.source}: profiles.periods: there is no period {unknown[0]}. Choose from"
            f" {periods.numbers.min()} to {periods.numbers.max()}."
        )
    return periods[np.array([row_of[number] for number in study.profiles.periods])]
