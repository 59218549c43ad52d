"""Where each node of a feeder lies in GridLAB-D, and loads of our own that hang there."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints
from cosim.errors import InputError
from cosim.network.feeder import BASE_KVA, GROUND
from cosim.network.gridlabd.session import Assignment, Property, written

BASE_VA = BASE_KVA * 1e3
# The ports that a load object has. GridLAB-D gives a constant current its power factor against
# these angles, in degrees.
PORT_ANGLES = {"AN": 0, "BN": -120, "CN": 120, "AB": 30, "BC": -90, "CA": 150}
TRIPLEX_PORTS = ("1", "2", "12")
SHUNTS = "cosim_shunts"  # the group of load objects that stand for capacitors, reactors and cores

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Bus:
    item: str  # the GridLAB-D object
    phases: str  # as GridLAB-D writes them: "ABCN", or "BS" for a triplex bus
    nominal_volts: float
    nodes: dict[str, int]  # the feeder's node on "A", "B" and "C", or on the legs "1" and "2"

    @property
    def triplex(self) -> bool:
        return "S" in self.phases

    def port(self, name: str) -> tuple[int, int] | None:
        """The nodes of a port such as "AN", "BC" or "12", if this bus has them."""
        ends = [self.nodes.get(end) for end in name.removesuffix("N")]
        present = [end for end in ends if end is not None]
        return (*present, GROUND)[:2] if present == ends else None  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Layout:
    """A feeder's per-unit voltage at a node is GridLAB-D's volts over that node's `volts`."""

    names: tuple[str, ...]  # the feeder's nodes
    buses: Sequence[Bus]
    volts: Floats  # negative where GridLAB-D counts the other way, as on the second triplex leg

    @cached_property
    def places(self) -> dict[int, tuple[Bus, str]]:
        return {node: (bus, phase) for bus in self.buses for phase, node in bus.nodes.items()}

    @cached_property
    def probes(self) -> list[Property]:
        return [(bus.item, f"voltage_{phase}") for bus, phase in self.places.values()]

    def voltages(self, probed: Complexes) -> Complexes:
        """Per unit, from the values of `probes`; zero at nodes that GridLAB-D does not hold."""
        voltages = np.zeros(len(self.names), complex)
        voltages[list(self.places)] = probed
        voltages /= self.volts
        return voltages


class PortLoads:
    """Load objects, one per bus, that draw a given power law at each of some ports."""

    def __init__(self, layout: Layout, ports: Ints, prefix: str) -> None:
        self._prefix = prefix
        slots: dict[tuple[Bus, str], int] = {}
        rows, columns = [], []
        for column, port in enumerate(ports.tolist()):
            if slot := _slot(layout, port):
                rows.append(slots.setdefault(slot, len(slots)))
                columns.append(column)
        self._slots = list(slots)
        shape = (len(slots), len(ports))
        self._sum = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
        self._volts = np.array([abs(layout.volts[bus.nodes[port[0]]]) for bus, port in slots])
        self._turn = np.exp(1j * np.radians([PORT_ANGLES.get(port, 0) for _, port in slots]))
        self._values = np.zeros((len(slots), 3), complex)
        self.triplex = self._sum.T @ np.array([bus.triplex for bus, _ in slots], float) > 0

    def assignments(self, law: Complexes) -> list[Assignment]:
        """What to set so that each port draws `law @ (1, |v|, |v|**2)`, all in per unit.

        A triplex port takes no term in |v|: GridLAB-D holds such a current at a fixed angle.
        """
        power, current, admittance = (self._sum @ law * BASE_VA).T
        impedance = np.zeros_like(admittance)
        np.divide(self._volts**2, admittance.conj(), out=impedance, where=abs(admittance) > 1e-9)
        values = np.column_stack([power, current.conj() / self._volts * self._turn, impedance])
        moved = abs(values - self._values) > _ROUNDING * abs(values)
        changed = np.argwhere(moved).tolist()
        self._values[moved] = values[moved]
        kinds = ("constant_power", "constant_current", "constant_impedance")
        # constant_power_A, as NR converges less well with constant_power_AN.
        return [
            (
                self._name(bus),
                f"{kinds[kind]}_{port.removesuffix('N')}",
                written(values[slot, kind]),
            )
            for slot, kind in changed
            for bus, port in [self._slots[slot]]
        ]

    def glm(self, law: Complexes | None = None, **properties: object) -> str:
        """The load objects, drawing `law` or nothing."""
        lines: dict[str, list[str]] = {}
        for item, name, value in self.assignments(law) if law is not None else ():
            lines.setdefault(item, []).append(f"{name} {value}")
        return "".join(
            glm_object(
                "triplex_load" if bus.triplex else "load",
                self._name(bus),
                *lines.get(self._name(bus), ()),
                parent=f'"{bus.item}"' if " " in bus.item else bus.item,
                phases=bus.phases.replace("D", ""),
                nominal_voltage=bus.nominal_volts,
                **properties,
            )
            for bus in dict.fromkeys(bus for bus, _ in self._slots)
        )

    def _name(self, bus: Bus) -> str:
        plain = re.fullmatch(r"\w{1,48}", bus.item, re.ASCII)
        return f"{self._prefix}_{bus.item}" if plain else f"{self._prefix}{min(bus.nodes.values())}"


def _slot(layout: Layout, port: list[int]) -> tuple[Bus, str] | None:
    """The load port that lies between these nodes; None where one of them is dead."""
    ends = [layout.places.get(node) for node in port if node != GROUND]
    placed = [end for end in ends if end]
    if not placed or len(placed) < len(ends):
        return None
    bus = placed[0][0]
    for name in TRIPLEX_PORTS if bus.triplex else PORT_ANGLES:
        if set(bus.port(name) or ()) == set(port):
            return bus, name
    between = " and ".join(layout.names[node] for node in port if node != GROUND)
    raise InputError(f"GridLAB-D cannot hold a load or device between {between}.")


def glm_object(kind: str, name: str, *lines: str, **properties: object) -> str:
    """An object in GLM. Names and values are the caller's own, never a user's text."""
    values = {
        key: written(value) if isinstance(value, complex) else value
        for key, value in properties.items()
    }
    body = [f"name {name}", *(f"{key} {value}" for key, value in values.items()), *lines]
    return f"object {kind} {{\n" + "".join(f"  {line};\n" for line in body) + "}\n"


def constant_power(power: Complexes | Floats) -> Complexes:
    """The laws of ports that draw this power at every voltage."""
    return np.outer(power, [1, 0, 0]).astype(complex)
