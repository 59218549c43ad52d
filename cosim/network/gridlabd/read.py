"""A user's .glm as a `Feeder`, read back from GridLAB-D itself."""

from collections import Counter
from collections.abc import Collection, Mapping
from datetime import datetime
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Bools
from cosim.errors import InputError, did_you_mean
from cosim.network.feeder import GROUND, Branch, Feeder, Load, Monitors, Source
from cosim.network.gridlabd import demand
from cosim.network.gridlabd.grid import Grid, ordinal
from cosim.network.gridlabd.links import IDEAL_PU, capacitor_branch, link_branch
from cosim.network.gridlabd.process import TIMEOUT_SECONDS, require_gridlabd
from cosim.network.gridlabd.session import PHASES, TICKER, number
from cosim.network.gridlabd.slips import require_numbers, slips
from cosim.network.gridlabd.snapshot import SWITCHES, Snapshot, take_snapshot

_UNEXPLAINED_PU = 2e-5  # 20 VA; less is the solvers' own noise beside a switch
_KEPT_MODELS = 4
_GROUNDED_DELTA = (
    "NR lets zero-sequence current into a delta winding, which FBS and a real transformer do not."
    " That current is measured as a load, and lessens the unbalance at"
)
_models: dict[tuple[Path, str | None], tuple[list[tuple[int, int]], "Model"]] = {}


class Model:
    """What one snapshot of a .glm holds. Its feeder can be built for any settings."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.grid = grid = Grid(snapshot)
        self.demand = steady = demand.Demand(grid)
        require_numbers(grid, steady)

        # Whatever the links deliver beyond the loads and capacitors that were read is measured.
        metering = demand.Metering(grid, grid.layout.buses)
        currents = np.array([number(snapshot.items[item][name]) for item, name in metering.probes])
        energised = self.energised(grid.settled)
        left = metering.delivered(currents, grid.conducting(grid.settled, energised))
        left -= self.shunts(grid.settled) @ grid.voltages
        left -= demand.drawn_currents(steady.ports, steady.law, grid.voltages)
        power = grid.voltages * energised * left.conj()
        places = grid.layout.places
        odd = {places[node][0] for node in np.flatnonzero(abs(power) > _UNEXPLAINED_PU).tolist()}
        odd -= {*steady.unforeseen, *grid.swings}
        measured = (steady.unforeseen | odd) - set(grid.swings)
        self.measured_buses = [bus for bus in grid.layout.buses if bus in measured]
        self.measured_nodes = [node for bus in self.measured_buses for node in bus.nodes.values()]
        self.measured_units = demand.measured_units(power[self.measured_nodes])

        notes = {
            "Houses, schedules, players or generators are measured each step, and no profile"
            " scales them, at": [b for b in self.measured_buses if b in steady.unforeseen],
            "Power that no known load explains is measured each step, at": [
                b for b in self.measured_buses if b in odd
            ],
            "Head power leaves out what a schedule or player draws at the swing bus": [
                b for b in grid.swings if b in steady.unforeseen
            ],
        }
        named = {text: [grid.name(bus.item) for bus in buses] for text, buses in notes.items()}
        named["A constant current at a fixed angle is taken to follow its voltage, in"] = list(
            dict.fromkeys(steady.fixed_angles)
        )
        named[_GROUNDED_DELTA] = [
            link.name
            for link in grid.links
            if snapshot.solver == "NR" and link.connection == "DELTA_GWYE" and link.start in odd
        ]
        named |= slips(grid, steady, energised)
        self.warnings = (
            *snapshot.warnings,
            *(f"{text} {listing(names)}." for text, names in named.items() if names),
        )

    @property
    def has_players(self) -> bool:
        return any(item.get("parent") != TICKER for item in self.snapshot.of("player"))

    @property
    def start(self) -> datetime | None:
        timed = self.demand.unforeseen or self.has_players
        return datetime.fromisoformat(self.snapshot.start[:19]) if timed else None

    def feeder(self, load_model: str, settings: Mapping[str, float]) -> Feeder:
        grid, steady = self.grid, self.demand
        for key in settings.keys() - grid.settled.keys():
            hint = did_you_mean(key, grid.settled)
            raise InputError(f"{self.snapshot.path} has no setting {key!r}.{hint}")
        state = grid.settled | dict(settings)
        names, volts = grid.layout.names, abs(grid.layout.volts)
        energised = self.energised(state)

        sources = [
            Source(
                f"source.{grid.name(bus.item)}",
                np.array(list(bus.nodes.values()), np.int64),
                (np.eye(len(bus.nodes)) / IDEAL_PU).astype(complex),
                grid.emf(bus, state),
            )
            for bus in grid.swings
        ]

        measured = np.repeat(self.measured_nodes, 2).astype(np.int64)
        law = np.zeros((len(measured), 3), complex)
        law[:, 0] = self.measured_units * np.tile([1, 1j], len(self.measured_nodes))
        loads = [
            Load(f"measured.{names[node].replace('.', '_')}_{part}", "measured")
            for node in self.measured_nodes
            for part in "pq"
        ]
        return Feeder(
            name=self.snapshot.path.stem,
            frequency_hz=self.snapshot.frequency_hz,
            nodes=names,
            base_kv=volts / 1e3,
            energised=energised,
            branches=tuple(self.branches(state)),
            sources=tuple(sources),
            loads=(*steady.loads, *loads),
            load_ports=demand.polynomial_ports(
                np.r_[steady.owner, len(steady.loads) + np.arange(len(loads))],
                np.vstack([steady.ports, np.column_stack([measured, measured * 0 + GROUND])]),
                np.vstack([steady.law_under(load_model), law]),
                np.r_[steady.nominal, np.ones(len(loads))],
            ),
            monitors=self._monitors(),
            coordinates=self._coordinates(),
            warnings=self.warnings,
        )

    def branches(
        self, state: Mapping[str, float], only: Collection[str] | None = None
    ) -> list[Branch]:
        grid, energised, branches = self.grid, self.energised(state), []
        volts = abs(grid.layout.volts)
        for link in (link for link in grid.links if only is None or link.name in only):
            closed = grid.closed_phases(link, state)
            live = [phase for phase in closed if energised[link.start.nodes[phase]]]
            if phases := closed if link.couples_phases else live or closed:
                taps = np.array([state.get(f"{link.name}.tap{n}", 0) for n in (1, 2, 3)])
                branches.append(link_branch(link, phases, taps, self.snapshot, volts))
        return branches + [b for b in self._capacitors(state) if only is None or b.name in only]

    def energised(self, state: Mapping[str, float]) -> Bools:
        grid = self.grid
        source = len(grid.layout.names)
        edges = [(source, node) for bus in grid.swings for node in bus.nodes.values()]
        for link in grid.links:
            closed = grid.closed_phases(link, state)
            for phase in closed:
                ends = link.end_phases(closed) if link.couples_phases else [phase]
                edges += [(link.start.nodes[phase], link.end.nodes[end]) for end in ends]
        graph = sparse.coo_array((np.ones(len(edges)), np.array(edges).T), (source + 1, source + 1))
        part = connected_components(graph, directed=False)[1]
        return part[:-1] == part[-1]

    def check_radial(self, state: Mapping[str, float]) -> None:
        """FBS cannot take a second supply to a bus, nor a supply against a link's direction."""
        grid = self.grid
        live = grid.conducting(state, self.energised(state))
        feeds = Counter(link.end for link, on in zip(grid.links, live, strict=True) if on)
        for bus, count in feeds.items():
            if self.snapshot.solver == "FBS" and count + (bus in grid.swings) > 1:
                raise InputError(
                    f"{self.snapshot.path}: FBS needs a radial feeder, and with these switches"
                    f' {count} links end at {bus.item}. Set plant.solver = "NR".'
                )

    def shunts(self, state: Mapping[str, float]) -> sparse.csr_array:
        """The nodal admittance of the capacitors."""
        size = len(self.grid.layout.names)
        total = sparse.dok_array((size, size), dtype=complex)
        for branch in self._capacitors(state):
            at = np.ix_(branch.nodes[0], branch.nodes[0])
            total[at] = total[at].toarray() + branch.y
        return sparse.csr_array(total)

    def _capacitors(self, state: Mapping[str, float]) -> list[Branch]:
        grid, branches = self.grid, []
        for item in self.snapshot.of("capacitor"):
            name = f"capacitor.{grid.name(item['name'])}"
            on = [phase for phase in PHASES if state.get(f"{name}.step{ordinal(phase)}")]
            bus = grid.buses[item["name"]]
            branches.append(capacitor_branch(name, item, bus, on, grid.layout.volts))
        return branches

    def _monitors(self) -> Monitors:
        names, found = self.grid.layout.names, []
        for bus in self.grid.layout.buses:
            pairs = [port for name in ("AB", "BC", "CA") if (port := bus.port(name))]
            if bus in self.grid.ungrounded and pairs:
                found += [(f"{names[a]}.{names[b][-1]}", (a, b), 3**-0.5) for a, b in pairs]
            else:
                found += [(names[node], (node, GROUND), 1.0) for node in bus.nodes.values()]
        titles, nodes, scale = zip(*found, strict=True)
        return Monitors(titles, np.array(nodes, np.int64), np.array(scale))

    def _coordinates(self) -> dict[str, tuple[float, float]]:
        items = (self.snapshot.items[bus.item] for bus in self.grid.layout.buses)
        return {
            self.grid.name(item["name"]): (item["longitude"], item["latitude"])
            for item in items
            if all(isinstance(item.get(key), float) for key in ("longitude", "latitude"))
        }


def read_model(path: Path, solver: str | None = None, timeout: float = TIMEOUT_SECONDS) -> Model:
    """GridLAB-D is asked once, for as long as the model's files stay as they are."""
    require_gridlabd()
    key = (path.resolve(), solver)
    if key not in _models or _models[key][0] != _stamps(_models[key][1]):
        model = Model(take_snapshot(key[0], solver, timeout))
        _models[key] = (_stamps(model), model)
        for old in list(_models)[:-_KEPT_MODELS]:
            _models.pop(old, None)
        return model
    return _models[key][1]


def _stamps(model: Model) -> list[tuple[int, int]]:
    files = [path.stat() for path in model.snapshot.staged.origins.values() if path.exists()]
    return [(file.st_mtime_ns, file.st_size) for file in files]


def read_feeder(
    path: Path,
    load_model: str = "native",
    settings: Mapping[str, float] | None = None,
    solver: str | None = None,
    timeout: float = TIMEOUT_SECONDS,
) -> Feeder:
    """The feeder with its controls settled and frozen, then moved to `settings`."""
    return read_model(path, solver, timeout).feeder(load_model, settings or {})


def model_start(path: Path, solver: str | None = None) -> datetime | None:
    """The start of the model's own clock, if anything in the model follows a clock."""
    return read_model(path, solver).start


def switch_settings(
    path: Path, element: str, closed: bool, solver: str | None = None
) -> dict[str, float]:
    """The settings that open or close a switch, recloser, sectionalizer, fuse or capacitor."""
    keys: dict[str, list[str]] = {}
    for key in read_model(path, solver).grid.knobs:
        if not key.startswith("regulator."):
            keys.setdefault(key.rpartition(".")[0], []).append(key)
    wanted = element.lower()
    for name in keys:
        if wanted.replace(".", "_") in (name.replace(".", "_"), name.partition(".")[2]):
            return dict.fromkeys(keys[name], float(closed))
    raise InputError(
        f"{path} has no {', '.join(SWITCHES)} or capacitor named {element!r}."
        + did_you_mean(wanted, keys)
    )


def listing(names: list[str], most: int = 8) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
