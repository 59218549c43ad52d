"""A table of devices: a row for each device, or for each customer with columns such as pv_kva."""

import math
import re
from collections.abc import Mapping
from typing import Any, Literal, get_origin

from cosim.errors import InputError, did_you_mean
from cosim.fleets.entry import Entry
from cosim.scenario.device_schema import SECTIONS, SESSION_TABLES
from cosim.scenario.document import keys_of, validate
from cosim.scenario.fleet_schema import FleetSection
from cosim.scenario.function_schema import SWITCHED_KEYS
from cosim.scenario.sizes import MAX_DEVICES
from cosim.scenario.tables import read_table
from cosim.scenario.tables.headings import Headings
from cosim.scenario.tables.layout import MISSING, column_key

_SYNONYMS = {
    "name": ("device", "device_name", "device_id", "id"),
    "kind": ("type", "device_type", "technology"),
    "bus": ("node", "bus_name", "bus1", "terminal"),
    "phase": (),
}
_KINDS = {
    **{kind: kind for kind in SECTIONS},
    **dict.fromkeys(("batteries", "storage", "bess", "ess"), "battery"),
    **dict.fromkeys(("solar", "solar_pv", "pvsystem", "photovoltaic"), "pv"),
    **dict.fromkeys(("charger", "ev_charger", "evse"), "ev"),
}
_TRUTH = {
    **dict.fromkeys(("true", "yes", "y", "1", "1.0", "x", "wahr", "vrai"), True),
    **dict.fromkeys(("false", "no", "n", "0", "0.0", "falsch", "faux"), False),
}
_RATINGS = ("kva", "kw", "kwh")


class DeviceTable:
    """The fleet's own keys for a kind apply wherever the table has no cell for them."""

    def __init__(self, fleet: FleetSection, prefix: str, where: str) -> None:
        path, templates, expect = fleet.file, fleet.templates, ("name", "kind", "bus", *_RATINGS)
        assert path
        self._table = table = read_table(path, expect, fleet.decimal, fleet.encoding, fleet.sheet)
        if len(table) > MAX_DEVICES:
            raise InputError(f"{path}: has {len(table):,} rows; the limit is {MAX_DEVICES:,}.")
        self._templates, self._prefix = templates, prefix
        self._headings = headings = Headings(table)
        for kind, keys in templates.items():
            for key in keys.keys() - (known := keys_of(SECTIONS[kind])).keys():
                raise InputError(f"{where}.{kind}.{key}: unknown key.{did_you_mean(key, known)}")
        self._text = {key: headings.text(key, *others) for key, others in _SYNONYMS.items()}
        if self._text["bus"] is None:
            table.column("bus")  # which says that there is none
        self._own = {kind: self._columns(kind, f"{kind}_") for kind in SECTIONS}
        self._shared = {key: c for kind in SECTIONS for key, c in self._columns(kind, "").items()}

    def entries(self) -> list[Entry]:
        found = []
        for row, line in enumerate(self._table.lines.tolist()):
            origin, kinds = f"{self._table.path}, row {line}", self._kinds(row)
            given = self._cells(self._shared, row)
            for key in given.keys() - {key for kind in kinds for key in keys_of(SECTIONS[kind])}:
                if kinds and key in _RATINGS and given[key]:
                    raise self._table.error(row, key, f"a {kinds[0]} has no {key}. Check its kind")
            for kind in kinds:
                known = keys_of(SECTIONS[kind])
                document = {
                    **self._templates.get(kind, {}),
                    **{key: value for key, value in given.items() if key in known},
                    **self._cells(self._own[kind], row),
                    "name": self._name(row, kind),
                    "bus": self._bus(row),
                }
                if "kva" not in document and "kw" in document:
                    document["kva"] = document["kw"]
                section = validate(SECTIONS[kind], document, origin, self._table.path.parent)
                found.append(Entry(kind, section, origin))
        return found

    def notes(self) -> list[str]:
        return self._headings.notes([key for each in SECTIONS.values() for key in keys_of(each)])

    def _columns(self, kind: str, prefix: str) -> dict[str, list[Any]]:
        """Each key of this kind that has a column, with None for its empty cells."""
        columns: dict[str, list[Any]] = {}
        for key, field in keys_of(SECTIONS[kind]).items():
            if field.annotation is bool:
                if cells := self._headings.text(prefix + key):
                    columns[key] = [self._truth(row, key, cell) for row, cell in enumerate(cells)]
            elif get_origin(field.annotation) is Literal or key in SWITCHED_KEYS:
                if cells := self._headings.text(prefix + key):
                    columns[key] = [cell or None for cell in cells]
            elif field.annotation in (float, float | None):
                values = self._headings.numbers(prefix + key, key if key in _RATINGS else "")
                if values is not None:
                    columns[key] = [None if math.isnan(x) else x for x in values.tolist()]
        return columns

    def _truth(self, row: int, key: str, cell: str) -> bool | None:
        if cell.lower() not in (*_TRUTH, *MISSING):
            raise self._table.error(row, key, f"must be true or false, not {cell!r}")
        return _TRUTH.get(cell.lower())

    @staticmethod
    def _cells(columns: Mapping[str, list[Any]], row: int) -> dict[str, Any]:
        return {key: cells[row] for key, cells in columns.items() if cells[row] is not None}

    def _kinds(self, row: int) -> list[str]:
        if cells := self._text["kind"]:
            if (kind := _KINDS.get(column_key(cells[row]))) is None:
                choices = ", ".join(SECTIONS)
                raise self._table.error(
                    row, "kind", f"must be one of {choices}, not {cells[row]!r}"
                )
            return [kind]
        if self._by_customer:
            return [
                kind
                for kind, columns in self._own.items()
                if any(columns[key][row] for key in _RATINGS if key in columns)
                or (kind in self._templates and not columns.keys() & _RATINGS)
            ]
        if "kwh" in self._shared and not self._templates.keys() & SESSION_TABLES:
            return ["battery" if self._shared["kwh"][row] else "pv"]
        if (len(self._templates) > 1 and self._shared.keys() & _RATINGS) or not self._templates:
            raise InputError(
                f"{self._table.path}: does not say what kind each device is. Add a"
                " column 'kind', or put pv = {} beside the file's name if all are PVs."
            )
        return list(self._templates)

    @property
    def _by_customer(self) -> bool:
        return any(columns.keys() & _RATINGS for columns in self._own.values())

    def _name(self, row: int, kind: str) -> str:
        given = self._text["name"][row] if self._text["name"] else ""
        is_customer = not self._text["kind"] and (
            self._by_customer or (len(self._templates) > 1 and "kwh" not in self._shared)
        )
        return given if given and not is_customer else f"{self._prefix}{kind}_{given or row + 1}"

    def _bus(self, row: int) -> str:
        assert self._text["bus"]
        # A spreadsheet takes 76.2 for a number, and may save it as 76,2, or 76 as 76.0.
        bus = re.sub(r"^(\d+),(\d)$", r"\1.\2", self._text["bus"][row])
        bus = re.sub(r"^(\d+)\.0$", r"\1", bus)
        if not bus:
            raise self._table.error(row, "bus", "the cell is empty. Fill it in")
        cell = self._text["phase"][row] if self._text["phase"] else ""
        if cell.lower() in MISSING:
            return bus
        phases = re.sub(r"\.0$|[\s.,/+-]|l|n$", "", cell.lower()).translate(
            str.maketrans("abc", "123")
        )
        if not re.fullmatch(r"[123]{1,3}", phases):
            raise self._table.error(row, "phase", f"must be like A, BC or 1.2.3, not {cell!r}")
        stem, *nodes = bus.split(".")
        if nodes and set(nodes) - {"0"} != set(phases):
            raise self._table.error(row, "phase", f"{cell!r} disagrees with the bus {bus!r}")
        return ".".join([stem, *phases])
