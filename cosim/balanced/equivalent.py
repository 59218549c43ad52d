"""The balanced equivalent of a three-phase radial feeder.

Each bus keeps the shape that its voltages have at no load, and only their common size varies.
Power is shared equally among its phases. So a three-phase line gets its positive-sequence
impedance and a single-phase line three times its own, on a three-phase base, and transformer
connections, centre taps and regulators need no rules of their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.balanced.feeder import Grid, Lines
from cosim.errors import InputError
from cosim.network.feeder import BASE_KVA, GROUND, Branch, Feeder
from cosim.network.loads import port_power
from cosim.network.topology import sections, spanning_tree, why_no_sections

# Switches, regulators and stiff sources lose so little that a relaxation could invent any current
# in them for free. Their impedance is dropped where the whole load would cause less than this drop.
_NEGLIGIBLE_DROP_PU = {"line": 3e-5, "other": 5e-4}


@dataclass(frozen=True, eq=False)
class Equivalent:
    """The root is the source's own voltage, behind its impedance."""

    grid: Grid  # without the capacitors
    capacitor: Floats  # per bus, reactive power at 1 p.u.
    bus_of: Ints  # per node, and last for ground; -1 where not energised
    shape: Complexes  # per node, its voltage when its bus is at 1 p.u.

    def buses(self, ports: Ints) -> Ints:
        """The bus of each of these node pairs; -1 where it is not energised."""
        return self.bus_of[ports].max(axis=1, initial=-1)


def balanced_equivalent(feeder: Feeder, base_mva: float = 1.0) -> Equivalent:
    if len(feeder.sources) != 1:
        raise InputError(f"it has {len(feeder.sources)} sources, and a balanced model has one.")
    groups = sections(feeder)
    if groups is None:
        raise InputError(f"a balanced model needs a radial feeder, but {why_no_sections(feeder)}.")
    reduction = _Reduction(feeder)
    for nodes, _ in groups[1:]:
        reduction.add_group(nodes)
    return reduction.result(1000 * base_mva / BASE_KVA)


class _Reduction:
    """Arrays are per bus of the tree, and describe the line that feeds it."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder, self.tree = feeder, spanning_tree(feeder)
        count = len(self.tree.buses)
        self.parent = self.tree.parent.copy()
        self.shape = np.zeros(len(feeder.nodes) + 1, complex)  # the last is ground
        self.z, self.shunt = np.zeros(count, complex), np.zeros(count, complex)
        self.b, self.ratio, self.i_max = np.zeros(count), np.ones(count), np.full(count, np.inf)
        self.negligible = np.full(count, _NEGLIGIBLE_DROP_PU["other"])
        self.monitors: list[list[int]] = [[] for _ in range(count + 1)]
        for index, node in enumerate(feeder.monitors.nodes[:, 0]):
            self.monitors[self.tree.bus_of[node]].append(index)
        self.monitored = set(feeder.monitors.nodes.ravel().tolist())

        source, nodes = feeder.sources[0], self.tree.nodes[0]
        behind = Branch(source.name, "other", source.nodes[None], source.y, len(source.nodes))
        impedance = _inverse(_stamp([behind, *self._earthing([0])], nodes))
        self.shape[nodes] = impedance @ feeder.source_current[nodes]
        self.v_root = self._normalise(0)
        current = self._unit_current(0, nodes)
        self.z[0] = current.conj() @ impedance @ current

    def add_group(self, nodes: Ints) -> None:
        """Usually one bus. Buses that share a transformer each get a line of their own."""
        tree = self.tree
        buses = sorted(set(tree.bus_of[nodes].tolist()))
        parent = tree.parent[buses[0]]
        joining = {index for bus in buses for index in tree.branches[bus]}
        joining |= {i for i in tree.loops if np.isin(self.feeder.branches[i].nodes, nodes).any()}
        branches = [self.feeder.branches[index] for index in sorted(joining)]
        above, split = tree.nodes[parent], len(tree.nodes[parent])
        y = _stamp([*branches, *self._earthing(buses)], np.r_[above, nodes])
        impedance = _inverse(y[split:, split:])
        self.shape[nodes] = -impedance @ y[split:, :split] @ self.shape[above]
        no_load = self.shape[above] @ (y[:split] @ self.shape[np.r_[above, nodes]]).conj()
        if len(buses) == 1 and all(branch.kind == "line" for branch in branches):
            self.b[buses[0]] = max(-no_load.imag / 2, 0)
            self.negligible[buses[0]] = _NEGLIGIBLE_DROP_PU["line"]
        else:
            self.shunt[parent] += no_load

        for bus in buses:
            size = self._normalise(bus)
            current = self._unit_current(bus, nodes)
            drop = impedance @ current
            # At no load, a pi section's own charging current has already raised its far end.
            thevenin = current.conj() @ drop
            self.z[bus] = thevenin / (1 - 1j * self.b[bus] * thevenin)
            self.ratio[bus] = size * abs(1 + 1j * self.b[bus] * self.z[bus])
            self.i_max[bus] = _rating(branches, nodes, drop)
            self.parent[bus] = parent

    def result(self, base: float) -> Equivalent:
        capacitor = np.zeros(len(self.z))
        for bus, indices in enumerate(self.tree.shunts):
            for branch in (self.feeder.branches[index] for index in indices):
                v = self.shape[branch.nodes.ravel()] * (self._bus_of(branch) == bus)
                drawn = v @ (branch.y @ v).conj()
                if branch.kind == "capacitor":
                    capacitor[bus] -= drawn.imag
                elif not self._is_earthing(branch):
                    self.shunt[bus] += drawn
        z = self.z.real.clip(min=0) + 1j * self.z.imag
        ports = self.feeder.load_ports
        load = max(np.abs(port_power(ports, ports.v_nominal)[0]).sum(), 1.0)
        lines = Lines(
            parent=self.parent + 1,
            z=np.where(np.abs(z) * load < self.negligible, 0, z * base),
            b=self.b / base,
            ratio=np.where(np.abs(self.ratio - 1) < 1e-6, 1.0, self.ratio),
            i_max=self.i_max / base,
            s_max=np.full(len(z), np.inf),
        )
        grid = Grid(
            buses=(self.feeder.sources[0].name, *self.tree.buses),
            lines=lines,
            shunt=np.r_[0, self.shunt] / base,
            v_root=self.v_root,
        )
        bus_of = np.r_[np.where(self.tree.bus_of < 0, -1, self.tree.bus_of + 1), -1]
        return Equivalent(grid, np.r_[0, capacitor] / base, bus_of, self.shape[:-1])

    def _bus_of(self, branch: Branch) -> Ints:
        nodes = branch.nodes.ravel()
        return np.where(nodes == GROUND, -1, self.tree.bus_of[nodes])

    def _is_earthing(self, branch: Branch) -> bool:
        return not self.monitored.intersection(branch.nodes[branch.nodes != GROUND].tolist())

    def _earthing(self, buses: Sequence[int]) -> list[Branch]:
        """What ties these buses' neutrals to ground."""
        shunts = (self.feeder.branches[i] for bus in buses for i in self.tree.shunts[bus])
        return [branch for branch in shunts if self._is_earthing(branch)]

    def _phases(self, bus: int) -> tuple[Ints, Complexes]:
        """The node pairs whose voltages count at this bus, and those voltages."""
        monitors = self.feeder.monitors
        pairs, scale = monitors.nodes[self.monitors[bus]], monitors.scale[self.monitors[bus]]
        return pairs, scale * (self.shape[pairs[:, 0]] - self.shape[pairs[:, 1]])

    def _normalise(self, bus: int) -> float:
        """Scale the bus's shape to 1 p.u., and return the size that it had."""
        voltages = self._phases(bus)[1]
        size = float(np.sqrt(np.mean(np.abs(voltages) ** 2))) if len(voltages) else 1.0
        self.shape[self.tree.nodes[bus]] /= size
        return size

    def _unit_current(self, bus: int, nodes: Ints) -> Complexes:
        """The currents out of `nodes` when the bus's phases draw 1 p.u. between them."""
        pairs = self._phases(bus)[0].copy()
        neutrals = [
            node
            for node in self.tree.nodes[bus].tolist()
            if node not in self.monitored and int(self.feeder.nodes[node].rpartition(".")[2]) > 3
        ]
        pairs[pairs == GROUND] = neutrals[0] if neutrals else GROUND
        across = self.shape[pairs[:, 0]] - self.shape[pairs[:, 1]]
        incidence = (nodes[:, None] == pairs[:, 0]) * 1.0 - (nodes[:, None] == pairs[:, 1])
        return incidence @ (1 / (len(pairs) * across.conj()))


def _stamp(branches: Sequence[Branch], nodes: Ints) -> Complexes:
    """The dense admittance among these nodes; `Feeder.stamp` costs the whole feeder's size."""
    y = np.zeros((len(nodes), len(nodes)), complex)
    for branch in branches:
        at = branch.nodes.reshape(-1, 1) == nodes
        y += at.T @ branch.y @ at
    return y


def _inverse(y: Complexes) -> Complexes:
    """A pseudo-inverse, since an ungrounded winding leaves its common voltage open."""
    size = np.sqrt(np.abs(y.diagonal()))
    size[size == 0] = 1
    scale = np.outer(size, size)
    return np.linalg.pinv(y / scale, rcond=1e-12) / scale


def _rating(branches: Sequence[Branch], nodes: Ints, drop: Complexes) -> float:
    """The equivalent current at which the first phase reaches its rating."""
    loading = 0.0
    for branch in branches:
        if branch.rating_pu and branch.kind in ("line", "transformer"):
            currents = branch.y[: branch.phases] @ (branch.nodes.reshape(-1, 1) == nodes) @ drop
            loading = max(loading, np.abs(currents).max() / branch.rating_pu)
    return 1 / loading if loading else np.inf
