"""A balanced feeder from a table of lines and a table of buses, in per unit or physical units."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.balanced.columns import Columns, Units, bus_key
from cosim.balanced.feeder import BalancedFeeder, Grid, Lines
from cosim.balanced.study import MAX_BUSES, Study
from cosim.errors import InputError, did_you_mean
from cosim.network.topology import Search, search_tree
from cosim.scenario.tables import read_table

_FROM = ("from", "from_bus", "bus_from", "frombus", "fbus", "bus1")
_TO = ("to", "to_bus", "bus_to", "tobus", "tbus", "bus2")
_BUS = ("bus", "bus_name", "bus_id", "node")


@dataclass(frozen=True, eq=False)
class _Buses:
    """A bus table's quantities, put in the tree's order. A bus that has no row has nothing."""

    columns: Columns
    places: Ints
    count: int

    def arrange(self, values: Floats | None, absent: float = 0.0) -> Floats:
        arranged = np.full(self.count, absent)
        if values is not None:
            arranged[self.places] = values
        return arranged


def read_tables(study: Study) -> tuple[BalancedFeeder, list[str]]:
    """The feeder, and warnings."""
    section = study.feeder
    assert section.lines and section.buses
    lines, columns = _open(section.lines, study, _FROM + _TO), _open(section.buses, study, _BUS)
    edges = list(zip(lines.names(*_FROM), lines.names(*_TO), strict=True))
    tree = _tree(study, lines, edges)
    buses = _Buses(columns, _places(columns, tree.buses, section.lines), len(tree.buses))

    given_kv = columns.quantity("base", {"kv": 1.0}, blank=np.nan, positive=True)
    base_kv = buses.arrange(given_kv, np.nan)
    levels = set(base_kv[~np.isnan(base_kv)])
    base_kv[np.isnan(base_kv)] = section.base_kv or (levels.pop() if len(levels) == 1 else np.nan)
    place = {bus: index for index, bus in enumerate(tree.buses)}
    line_kv = base_kv[[place[end] for _, end in edges]]

    conductance = columns.quantity("conductance", {"pu": 1.0}, blank=0, least=0)
    grid = Grid(
        buses=tree.buses,
        lines=_lines(lines, tree, line_kv, section.base_mva),
        shunt=buses.arrange(conductance).astype(complex),
        v_root=section.v_root or 1.0,
    )
    feeder = _connected(grid, buses, section.base_mva, section.power_factor)
    warnings = [*lines.leftovers(), *columns.leftovers()]
    if unlisted := [tree.buses[i] for i in np.setdiff1d(np.arange(1, buses.count), buses.places)]:
        shown = ", ".join(unlisted[:8]) + ", ..." * (len(unlisted) > 8)
        warnings.append(f"{section.buses}: these buses have no row, and so no load: {shown}.")
    return feeder, warnings


def _open(path: Path, study: Study, expect: tuple[str, ...]) -> Columns:
    table = read_table(path, expect, study.profiles.decimal, study.profiles.encoding)
    if len(table) > MAX_BUSES:
        raise InputError(f"{path}: it has {len(table):,} rows, and the limit is {MAX_BUSES:,}.")
    return Columns(table)


def _tree(study: Study, lines: Columns, edges: list[tuple[str, str]]) -> Search:
    path, rows = lines.table.path, lines.table.lines
    known = dict.fromkeys(bus for edge in edges for bus in edge)
    if study.feeder.root:
        root = bus_key(study.feeder.root)
        if root not in known:
            raise InputError(
                f"{study.source}: feeder.root: {path.name} has no bus {root!r}."
                f"{did_you_mean(root, known)}"
            )
        roots = [root]
    else:
        fed = {end for _, end in edges}
        roots = [bus for bus in known if bus not in fed]
    tree = search_tree(edges, roots[:1] or list(known)[:1])

    doubled = [each[1] for each in tree.edges if len(each) > 1]
    selfish = [row for row, (start, end) in enumerate(edges) if start == end]
    for faulty, problem in (
        (selfish, "joins a bus to itself. Remove it"),
        (doubled, "is in parallel with an earlier line. Combine the two, or remove one"),
        (tree.loops, "closes a loop, and these relaxations need a radial feeder. Open the loop"),
    ):
        if faulty:
            start, end = edges[faulty[0]]
            raise InputError(f"{path}, row {rows[faulty[0]]}: line {start} to {end} {problem}.")
    if apart := sorted(known.keys() - set(tree.buses)):
        raise InputError(
            f"{path}: no path joins bus {tree.buses[0]} to {', '.join(apart[:5])}. Add the missing"
            " line, or remove that part."
        )
    if len(roots) != 1:
        raise InputError(
            f"{study.source}: feeder.root: the lines in {path.name} do not all point away from one"
            f' bus. Name the substation\'s bus, as in root = "{tree.buses[0]}".'
        )
    return tree


def _places(columns: Columns, buses: tuple[str, ...], lines: Path) -> Ints:
    names, table = columns.names(*_BUS), columns.table
    place = {bus: index for index, bus in enumerate(buses)}
    counts = Counter(names)
    for row, name in reversed(list(enumerate(names))):
        where = f"{table.path}, row {table.lines[row]}"
        if name not in place:
            raise InputError(
                f"{where}: no line in {lines.name} reaches bus {name!r}.{did_you_mean(name, buses)}"
                " Add its line, or remove the row."
            )
        if counts[name] > 1:
            raise InputError(f"{where}: bus {name!r} has an earlier row. Add the two together.")
    return np.array([place[name] for name in names], np.int64)


def _lines(columns: Columns, tree: Search, kv: Floats, mva: float) -> Lines:
    order = [edges[0] for edges in tree.edges[1:]]

    def arrange(values: Floats | None, absent: float = 0.0) -> Floats:
        return np.full(len(order), absent) if values is None else values[order]

    ohms: Units = {"pu": 1.0, "ohm": kv**2 / mva}
    siemens: Units = {"pu": 1.0, "s": mva / kv**2, "us": 1e6 * mva / kv**2}
    amperes: Units = {"pu": 1.0, "a": 1000 * mva / (np.sqrt(3) * kv), "ka": mva / (np.sqrt(3) * kv)}
    power = {"pu": 1.0, "mva": mva, "kva": 1000 * mva}
    r = columns.quantity("r", ohms, required=True, least=0)
    x = columns.quantity("x", ohms, required=True)
    b = columns.quantity("b", siemens, blank=0, least=0)
    i_max = columns.quantity("i_max", amperes, blank=np.inf, positive=True)
    s_max = columns.quantity("s_max", power, blank=np.inf, positive=True)
    return Lines(
        parent=tree.parent[1:],
        z=arrange(r) + 1j * arrange(x),
        b=arrange(b),
        ratio=np.ones(len(order)),
        i_max=arrange(i_max, np.inf),
        s_max=arrange(s_max, np.inf),
    )


def _connected(grid: Grid, buses: _Buses, mva: float, power_factor: float) -> BalancedFeeder:
    def units(unit: str) -> dict[str, float]:
        return {"pu": 1.0, f"m{unit}": mva, f"k{unit}": 1000 * mva}

    columns = buses.columns
    peak = columns.quantity("peak_load", units("va"), least=0)
    p = columns.quantity("p", units("w"), required=peak is None)
    q = columns.quantity("q", units("var"), required=peak is None)
    if peak is not None and (p is not None or q is not None):
        raise InputError(f"{columns.table.path}: give the load as p and q, or as peak_load alone.")
    load = buses.arrange(p) + 1j * buses.arrange(q)
    load += buses.arrange(peak) * np.exp(1j * np.arccos(power_factor))
    pv = buses.arrange(columns.quantity("pv", units("w"), blank=0, least=0))
    inverter = buses.arrange(columns.quantity("inverter", units("va"), blank=0, least=0))
    return BalancedFeeder(
        grid=grid,
        load=load,
        fixed=np.zeros_like(load),
        capacitor=buses.arrange(columns.quantity("capacitor", units("var"), blank=0, least=0)),
        pv=pv,
        inverter=np.where(inverter > 0, inverter, pv),
    )
