"""A model's loads: the steady ones by their laws, and all others measured at their buses."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import sparse

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.network.feeder import GROUND, Load, LoadPorts
from cosim.network.gridlabd.buses import (
    BASE_VA,
    PORT_ANGLES,
    SHUNTS,
    TRIPLEX_PORTS,
    Bus,
    constant_power,
)
from cosim.network.gridlabd.grid import Grid, ordinal
from cosim.network.gridlabd.session import PHASES, Property, number
from cosim.network.gridlabd.snapshot import Item
from cosim.network.gridlabd.stage import DRIVEN

_STEADY = {
    *("node", "meter", "load", "substation", "capacitor"),
    *("triplex_node", "triplex_meter", "triplex_load"),
}
_SMALLEST_PU = 1e-6  # the unit of a measured load that is off in the snapshot: 1 W


class Demand:
    """Port i belongs to the load `owner[i]` and draws `law[i] @ (1, |v|, |v|**2)`, in per unit."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        items = grid.snapshot.items
        others = [
            item
            for name, item in items.items()
            if name in grid.buses and item["class"] not in _STEADY and not _moves_voltage(item)
        ]
        driven = {item.get("parent") for item in others if item["class"] in ("player", "shaper")}
        driven |= {name for name, item in items.items() if item.get("groupid") == DRIVEN}
        names = driven | {item["name"] for item in others}
        self.unforeseen = {grid.buses[name] for name in names if name in grid.buses}

        self.loads: list[Load] = []
        self.fixed_angles: list[str] = []
        owner, ports, laws = [], [], []
        for name, item in items.items():
            if item["class"] in _STEADY and name not in driven:
                found = [(port, law) for port, law in self._ports(item) if law.any()]
                owner += [len(self.loads)] * len(found)
                ports += [port for port, _ in found]
                laws += [law for _, law in found]
                if found:
                    shunt = item.get("groupid") == SHUNTS
                    self.loads.append(Load(f"load.{grid.name(name)}", "fixed" if shunt else "load"))
        self.owner = np.array(owner, np.int64)
        self.ports = np.array(ports, np.int64).reshape(-1, 2)
        self.law = np.array(laws, complex).reshape(-1, 3)
        self.nominal = self._nominal_magnitudes()

    def law_under(self, load_model: str) -> Complexes:
        if load_model == "native":
            return self.law
        shunts = np.array([load.follows == "fixed" for load in self.loads], bool)[self.owner]
        return np.where(
            shunts[:, None], self.law, constant_power(drawn_power(self.law, self.nominal))
        )

    def _nominal_magnitudes(self) -> Floats:
        places = self.grid.layout.places
        between = [2 if places[first][0].triplex else 3**0.5 for first in self.ports[:, 0]]
        return np.where(self.ports[:, 1] == GROUND, 1.0, between)

    def _ports(self, item: Item) -> Iterator[tuple[tuple[int, int], Complexes]]:
        bus = self.grid.buses[item["name"]]
        own = self.grid.snapshot.own_loads.get(item["name"], {})
        suffixes = {port: port for port in (TRIPLEX_PORTS if bus.triplex else PORT_ANGLES)}
        if not bus.triplex:  # constant_power_A lies between A and B on a delta load
            meant = list(PORT_ANGLES)[3:] if "D" in item["phases"] else list(PORT_ANGLES)[:3]
            suffixes |= dict(zip(PHASES, meant, strict=True))
        for suffix, name in suffixes.items():
            if (port := bus.port(name)) is None:
                continue
            power, current, ohms = (
                number(item.get(f"constant_{kind}_{suffix}", 0))
                for kind in ("power", "current", "impedance")
            )
            power += own.get(f"power_{suffix}", 0)
            siemens = own.get(f"shunt_{suffix}", 0) + (1 / ohms if ohms else 0)
            angle = np.radians(PORT_ANGLES.get(name, 0))
            if bus.triplex and current:
                angle = np.angle(number(item[f"voltage_{name}"]))
                if not item.get(f"base_power_{suffix}"):
                    self.fixed_angles.append(self.grid.name(item["name"]))
            volts = abs(self.grid.layout.volts[port[0]])
            per_volt = np.conj(current) * np.exp(1j * angle)
            yield port, np.array([power, per_volt * volts, np.conj(siemens) * volts**2]) / BASE_VA


class Metering:
    """The current that links deliver to each node of some buses, from GridLAB-D's own currents."""

    def __init__(self, grid: Grid, buses: Iterable[Bus]) -> None:
        wanted = set(buses)
        self.probes: list[Property] = []
        self._links: list[int] = []
        nodes, signs = [], []
        for index, link in enumerate(grid.links):
            sides = (
                (link.start, link.phases, "in", -1),
                (link.end, link.end_phases(link.phases), "out", 1),
            )
            for bus, phases, side, sign in sides:
                for phase in phases if bus in wanted else ():
                    letter = PHASES[ordinal(phase) - 1]
                    self.probes.append((link.item["name"], f"current_{side}_{letter}"))
                    self._links.append(index)
                    nodes.append(bus.nodes[phase])
                    signs.append(sign * abs(grid.layout.volts[nodes[-1]]) / BASE_VA)
        shape = (len(grid.layout.names), len(nodes))
        self._sum = sparse.csr_array((signs, (nodes, range(len(nodes)))), shape=shape)

    def delivered(self, probed: Complexes, conducting: Bools) -> Complexes:
        """FBS reports currents even in links that are open or dead; those are left out."""
        return self._sum @ (probed * conducting[self._links])


def drawn_power(law: Complexes, magnitude: Floats) -> Complexes:
    return law[:, 0] + magnitude * (law[:, 1] + magnitude * law[:, 2])


def drawn_currents(ports: Ints, law: Complexes, voltages: Complexes) -> Complexes:
    """Per node, of ports with these laws."""
    grounded = np.append(voltages, 0)
    across = grounded[ports[:, 0]] - grounded[ports[:, 1]]
    current = np.zeros(len(ports), complex)
    np.divide(drawn_power(law, abs(across)), across, out=current, where=abs(across) > 1e-6)
    total = np.zeros_like(grounded)
    np.add.at(total, ports[:, 0], current.conj())
    np.add.at(total, ports[:, 1], -current.conj())
    return total[:-1]


def measured_units(power: Complexes) -> Floats:
    """Real then reactive power of each node at a multiplier of one: as in the snapshot."""
    parts = np.column_stack([power.real, power.imag]).ravel()
    return np.where(abs(parts) < _SMALLEST_PU, _SMALLEST_PU, parts)


def polynomial_ports(
    owner: Sequence[int] | Ints, ports: Ints, law: Complexes, nominal: Floats
) -> LoadPorts:
    """Laws that hold at every voltage, as GridLAB-D's do."""
    count = len(ports)
    in_u = law * nominal[:, None] ** np.arange(3)
    return LoadPorts(
        load=np.asarray(owner, np.int64),
        nodes=ports,
        v_nominal=nominal,
        edges=np.tile([0.0, 0.0, np.inf], (count, 1)),
        polynomial=np.repeat(in_u[:, None], 4, axis=1),
        power_law=np.zeros((count, 4), complex),
        exponents=np.zeros((count, 2)),
        cutoff=np.zeros(count),
    )


def _moves_voltage(item: Item) -> bool:
    return item["class"] == "player" and "voltage" in item.get("property", "")
