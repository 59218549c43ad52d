"""A feeder as admittances, sources and ports, whatever file it came from.

Voltages are per unit of each node's own line-to-ground base, and power is per unit of
`BASE_KVA`, on one port or summed over many. A port lies between two nodes of one bus.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy import sparse

from cosim.arrays import Bools, Complexes, Floats, Ints

if TYPE_CHECKING:
    from cosim.network.autonomous import Autonomous

BASE_KVA = 1000.0
GROUND = -1


@dataclass(frozen=True, eq=False)
class Branch:
    """A passive element: the currents into its conductors are `y @ v[nodes]`."""

    name: str  # with its class, as "line.l1"
    kind: Literal["line", "transformer", "capacitor", "reactor", "other"]
    nodes: Ints  # (terminals, conductors); y follows the flattened order
    y: Complexes
    phases: int  # the leading conductors of each terminal that are phases
    rating_pu: float | None = None  # normal current of a phase at the first terminal
    length_km: float | None = None
    in_losses: bool = True  # False for shunts, which OpenDSS leaves out of its losses


@dataclass(frozen=True, eq=False)
class Source:
    """A voltage behind an impedance: it injects `y @ (emf - v[nodes])`."""

    name: str
    nodes: Ints
    y: Complexes
    emf: Complexes  # zero on return conductors

    @property
    def phases(self) -> Ints:
        """The conductors that have a voltage."""
        return np.flatnonzero(self.emf)


@dataclass(frozen=True, eq=False)
class Load:
    """An uncontrolled element that draws power (a generator draws a negative amount).

    One without ports only carries a multiplier: the sun on a PV, or the voltage of a source.
    """

    name: str  # with its class, as "load.s1a"
    follows: Literal["load", "solar", "fixed", "measured"] = "load"  # where its multiplier is from
    shape: str | None = None  # the name of its own load shape in the model
    whole: int | None = None  # for a part, the index of the load that it scales with
    nominal: float = 1.0  # its multiplier in the model's snapshot

    @property
    def is_part(self) -> bool:
        """Whether it is one share of an element, as "load.s1a (kvar)" is."""
        return self.name.endswith(")") and " (" in self.name


@dataclass(frozen=True, eq=False)
class LoadPorts:
    """The ports of all loads, and the power each draws at a multiplier of one.

    With u = |v| / v_nominal, a port is in region r = (how many of its `edges` are below u),
    and draws

        polynomial[r] @ (1, u, u**2)
        + power_law[r].real * u**exponents[0] + 1j * power_law[r].imag * u**exponents[1],

    times (1 + tanh(500 (u - cutoff))) / 2 where cutoff > 0 and r > 0.
    """

    load: Ints  # index into `Feeder.loads`
    nodes: Ints  # (ports, 2)
    v_nominal: Floats
    edges: Floats  # (ports, 3), ascending: OpenDSS's vlowpu, vminpu and vmaxpu
    polynomial: Complexes  # (ports, 4, 3)
    power_law: Complexes  # (ports, 4)
    exponents: Floats  # (ports, 2)
    cutoff: Floats


@dataclass(frozen=True, eq=False)
class Monitors:
    """The voltages that limits apply to: `scale * |v[nodes[:, 0]] - v[nodes[:, 1]]|`."""

    names: tuple[str, ...]  # "76.2", or "701.1.2" where there is no ground reference
    nodes: Ints  # (monitors, 2)
    scale: Floats


@dataclass(frozen=True, eq=False)
class Feeder:
    """One state of a feeder. Other tap or switch states keep its nodes, loads and monitors."""

    name: str
    frequency_hz: float
    nodes: tuple[str, ...]  # as OpenDSS names them: "76.2"
    base_kv: Floats  # per node, line to ground
    energised: Bools  # per node
    branches: tuple[Branch, ...]
    sources: tuple[Source, ...]
    loads: tuple[Load, ...]
    load_ports: LoadPorts
    monitors: Monitors
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by bus
    warnings: tuple[str, ...] = ()  # each thing in the file that is not modelled exactly
    autonomous: tuple["Autonomous", ...] = ()  # its own inverters that follow curves

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.nodes)}

    @cached_property
    def nominal_load(self) -> Floats:
        """The multiplier of each load in the model's snapshot."""
        return np.array([load.nominal for load in self.loads], float)

    @cached_property
    def admittance(self) -> sparse.csr_array:
        """The nodal admittance of branches and sources, without loads."""
        return self.stamp([*self.branches, *self.sources])

    @cached_property
    def source_current(self) -> Complexes:
        """The sources' Norton currents, per node."""
        current = np.zeros(len(self.nodes) + 1, complex)
        for source in self.sources:
            np.add.at(current, source.nodes, source.y @ source.emf)
        return current[:-1]

    @cached_property
    def source_pu(self) -> Complexes:
        """The voltage behind the impedance, on each phase of each source in turn."""
        return np.concatenate([source.emf[source.phases] for source in self.sources])

    def with_source(self, source_pu: Complexes) -> "Feeder":
        """The same feeder under another `source_pu`. Its admittances are not built again."""
        sources, taken = [], 0
        for source in self.sources:
            emf, phases = source.emf.copy(), source.phases
            emf[phases] = source_pu[taken : taken + len(phases)]
            sources.append(replace(source, emf=emf))
            taken += len(phases)
        moved = replace(self, sources=tuple(sources))
        kept = vars(self).keys() & {"node_index", "admittance", "monitor_matrix"}
        vars(moved).update({name: vars(self)[name] for name in kept}, _original=self.original)
        return moved

    @property
    def original(self) -> "Feeder":
        """This feeder before any `with_source`: the key for what is cached of its admittances."""
        return vars(self).get("_original", self)

    @cached_property
    def monitor_matrix(self) -> sparse.csr_array:
        """Node voltages to the complex voltages of the monitors."""
        return sparse.csr_array(
            sparse.diags_array(self.monitors.scale) @ self.incidence(self.monitors.nodes)
        )

    def incidence(self, ports: Ints) -> sparse.csr_array:
        """Node voltages to the voltages across (ports, 2) node pairs."""
        rows, sides = np.nonzero(ports != GROUND)
        shape = (len(ports), len(self.nodes))
        return sparse.csr_array((1.0 - 2 * sides, (rows, ports[rows, sides])), shape=shape)

    def stamp(self, elements: Sequence[Branch | Source]) -> sparse.csr_array:
        """The nodal admittance of these elements alone."""
        size = len(self.nodes)
        if not elements:
            return sparse.csr_array((size, size), dtype=complex)
        nodes = [element.nodes.ravel() for element in elements]
        rows = np.concatenate([np.repeat(each, len(each)) for each in nodes])
        columns = np.concatenate([np.tile(each, len(each)) for each in nodes])
        values = np.concatenate([element.y.ravel() for element in elements])
        live = (rows != GROUND) & (columns != GROUND)
        return sparse.csr_array((values[live], (rows[live], columns[live])), shape=(size, size))
