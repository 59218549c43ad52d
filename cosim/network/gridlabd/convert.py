"""A `Feeder` as a GridLAB-D network. What GLM cannot express is refused by name."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.errors import InputError
from cosim.network.feeder import BASE_KVA, GROUND, Branch, Feeder, Source
from cosim.network.gridlabd.buses import BASE_VA, SHUNTS, Bus, Layout, PortLoads
from cosim.network.gridlabd.fitting import Fit, NoEquivalent, fit
from cosim.network.gridlabd.neutrals import fold_stars, summed
from cosim.network.gridlabd.session import PHASES, Assignment, written
from cosim.network.gridlabd.writer import End, Writer

_HEADER = """\
module powerflow {{
  solver_method {solver};
  line_capacitance true;
  nominal_frequency {frequency};
}}
"""
_NO_SHUNT_PU = 1e-9
_MOST_PROBLEMS = 8


class Conversion:
    """Walks outwards from the sources, giving each energised node one of GridLAB-D's phases."""

    def __init__(self, feeder: Feeder, ports: Ints, solver: str | None = None) -> None:
        """`ports` are those of the loads and devices, which are not written here."""
        self.feeder = feeder
        branches, self.stars = fold_stars(feeder, ports)
        self.head_links: list[str] = []  # the sources' impedances
        self.swings: list[End] = []  # behind them, one for each source
        self.loss_links: list[str] = []
        self.cores: list[Branch] = []  # shunts that are parts of lines and transformers
        self.floating: list[list[int]] = []  # the nodes of each part with no ground reference
        self._writer = Writer(feeder.frequency_hz)
        self._bus_of = [name.rpartition(".")[0] for name in feeder.nodes]
        self._volts = feeder.base_kv * 1e3  # signed once a node is placed
        self._start = np.zeros(len(feeder.nodes), complex)
        self._phase: dict[int, str] = {}
        self._part: dict[int, list[int]] = {}
        self._items: dict[str, str] = {}
        self._placed: dict[str, list[int]] = defaultdict(list)
        self._primary: dict[str, str] = {}  # the phase that feeds each triplex bus
        self._feeds: Counter[str] = Counter()
        self._shunts: list[Branch] = []
        self._problems: list[str] = []
        self.needs: dict[str, str] = {}  # a solver, and why no other will do

        self._walk(branches)
        self.solver = self._choose(solver)
        if self.solver == "NR":
            self._writer.unground_deltas()
        self.layout = self._layout()
        shunts, law = self._shunt_ports()
        self._refuse()
        self.glm = "".join(
            [
                _HEADER.format(solver=self.solver, frequency=feeder.frequency_hz),
                *self._writer.nodes,
                *self._writer.links,
                PortLoads(self.layout, shunts, "shunt").glm(law, groupid=SHUNTS),
            ]
        )

    def _walk(self, every: list[Branch]) -> None:
        groups: dict[frozenset[str], list[Branch]] = defaultdict(list)
        for branch in every:
            buses = frozenset(self._bus_of[node] for node in self._live(branch))
            if len(buses) > 2:
                self._problems.append(f"{branch.name}: it has windings on three or more buses")
            elif len(buses) == 2 and self._joins(branch):
                groups[buses].append(branch)
            elif buses:
                self._shunts.append(branch)
        touching = defaultdict(list)
        for buses in groups:
            for bus in buses:
                touching[bus].append(buses)

        waiting = deque(bus for source in self.feeder.sources for bus in self._source(source))
        while waiting or self._guess_phases(groups, waiting):
            near = waiting.popleft()
            for buses in touching[near]:
                (far,) = buses - {near}
                ends = [self._conductors(groups.get(buses, ()), bus) for bus in (near, far)]
                if buses in groups and all(node in self._phase for node in ends[0]):
                    branches = groups.pop(buses)
                    try:
                        self._link(branches, *ends)
                        waiting.append(far)
                    except NoEquivalent as error:
                        self._problems.append(f"{_titles(branches)}: it {error}")
        if not self._problems:
            known = {*self._phase, *(star.node for star in self.stars)}
            self._problems += [
                f"node {self.feeder.nodes[node]}: it is a loaded neutral, or no phase feeds it"
                for node in np.flatnonzero(self.feeder.energised)
                if node not in known
            ]
        self._refuse()

    def _guess_phases(
        self, groups: dict[frozenset[str], list[Branch]], waiting: deque[str]
    ) -> bool:
        """Break a deadlock, where a line's phases are fed from opposite ends. `_place` checks the
        guess, that node 1 is phase A and so on, when the true supply arrives."""
        for buses, branches in groups.items() if not self._problems else ():
            for bus in sorted(buses & self._items.keys() - self._primary.keys()):
                nodes = self._conductors(branches, bus)
                numbers = {node: int(self.feeder.nodes[node].rpartition(".")[2]) for node in nodes}
                guess = {n: PHASES[k - 1 : k] for n, k in numbers.items() if n not in self._phase}
                free = set(PHASES) - set(self._siblings(bus).values())
                if 0 < len(guess) < len(nodes) and set(guess.values()) <= free:
                    self._phase |= guess
                    self._placed[bus] += guess
                    known = next(node for node in nodes if node not in guess)
                    for node, phase in guess.items():
                        turn = PHASES.index(self._phase[known]) - PHASES.index(phase)
                        self._start[node] = self._start[known] * np.exp(2j * np.pi * turn / 3)
                    self._feeds[bus] += 1
                    waiting.append(bus)
                    return True
        return False

    def _live(self, branch: Branch) -> list[int]:
        nodes = branch.nodes.ravel().tolist()
        return [node for node in nodes if node != GROUND and self.feeder.energised[node]]

    def _joins(self, branch: Branch) -> bool:
        """False for an open switch between two live buses."""
        buses = np.array([self._bus_of[n] if n != GROUND else "" for n in branch.nodes.flat])
        return bool(branch.y[(buses[:, None] != buses) & np.outer(buses != "", buses != "")].any())

    def _conductors(self, branches: Sequence[Branch], bus: str) -> list[int]:
        nodes = (node for branch in branches for node in self._live(branch))
        return list(dict.fromkeys(node for node in nodes if self._bus_of[node] == bus))

    def swing_assignments(self, source_pu: Complexes) -> list[Assignment]:
        """What gives the sources these voltages in place of `Feeder.source_pu`."""
        sources = self.feeder.with_source(source_pu).sources
        return [
            (swing.item, f"voltage_{phase}", written(volts))
            for swing, source in zip(self.swings, sources, strict=True)
            for phase, volts in zip(PHASES, _swing_volts(self.feeder, source), strict=False)
        ]

    def _source(self, source: Source) -> list[str]:
        live = np.flatnonzero(source.nodes != GROUND)
        nodes = source.nodes[live].tolist()
        if len({self._bus_of[node] for node in nodes}) != 1 or len(nodes) > len(PHASES):
            self._problems.append(f"{source.name}: it is not between one bus and ground")
            return []
        volts = self._volts[nodes]
        y = source.y[np.ix_(live, live)] * BASE_VA / np.outer(volts, volts)
        emf = _swing_volts(self.feeder, source)
        phases = list(PHASES[: len(nodes)])
        swing = End(self._writer.name(source.name), "".join(phases) + "N", float(volts[0]), emf)
        self._writer.node(swing, swing=True)
        self.swings.append(swing)
        try:
            line = fit(np.block([[y, -y], [-y, y]]), phases, transforms=False)
            far = self._place(nodes, line, swing, [])
        except NoEquivalent as error:
            self._problems.append(f"{source.name}: it {error}")
            return []
        self.head_links += self._writer.chain(f"{source.name}_z", line, swing, far, 0 * y, 0, 0)
        return [self._bus_of[nodes[0]]]

    def _link(self, branches: list[Branch], near: list[int], far: list[int]) -> None:
        if max(len(near), len(far)) > len(PHASES):
            raise NoEquivalent("has a neutral conductor of its own, or a fourth phase")
        transforms = any(b.kind == "transformer" or len(b.nodes) != 2 for b in branches)
        near = sorted(near, key=self._phase.__getitem__)
        if not transforms:
            far = _opposite(branches, near)
        phases = [self._phase[node] for node in near]
        if phases[0].isdigit() and (transforms or len(phases) == 1):
            raise NoEquivalent("lies behind a centre tap, but is no line on both of its legs")
        volts = np.r_[self._volts[near], abs(self._volts[far])]
        if not transforms:  # a line keeps the way that its voltages are counted
            volts[len(near) :] *= np.sign(volts[: len(near)])
        y = summed(branches, [*near, *far]) * BASE_VA / np.outer(volts, volts)
        found = fit(y, phases, transforms, abs(volts[0] / volts[-1]))
        if found.connection == "OPEN_DELTA_ABBC":
            self.needs["FBS"] = f"NR has no open-delta regulator for {_titles(branches)}"

        bus = self._bus_of[near[0]]
        written = self._primary.get(bus, "".join(phases)) + ("S" if bus in self._primary else "N")
        start = End(self._items[bus], written, abs(volts[0]), self._start[near])
        far = [far[index] for index in found.order]
        end = self._place(far, found, start, near, np.sign(volts[len(near) :])[found.order])

        charging = np.zeros_like(found.ohms)
        if not transforms and bus not in self._primary:
            charging.imag = (found.near_shunt + found.far_shunt).imag
        half = charging / 2
        for nodes, siemens in ((near, found.near_shunt), (far, found.far_shunt)):
            base = np.outer(self._volts[nodes], self._volts[nodes]) / BASE_VA
            left = (siemens - half if half.any() else siemens) * base
            if abs(left).max() > max(_NO_SHUNT_PU, 1e-12 * abs(y).max() * abs(base).max()):
                self.cores.append(Branch(branches[0].name, "other", np.array([nodes]), left, 0))
        km = max(branch.length_km or 0.0 for branch in branches)
        kva = sum((branch.rating_pu or 0) * branch.phases for branch in branches) * BASE_KVA
        names = self._writer.chain(
            branches[0].name, found, start, end, charging, km, round(kva, 3) or BASE_KVA
        )
        self.loss_links += names if any(branch.in_losses for branch in branches) else []

    def _place(
        self,
        nodes: list[int],
        found: Fit,
        near: End,
        near_nodes: list[int],
        signs: Floats | int = 1,
    ) -> End:
        """Give the far end of a link its phases, or check them where a loop closes."""
        bus = self._bus_of[nodes[0]]
        volts = abs(self._volts[nodes]) * found.signs * signs
        held = {phase: node for node, phase in self._siblings(bus).items()}
        for node, phase, signed in zip(nodes, found.phases, volts, strict=True):
            if held.get(phase, node) != node or self._phase.get(node, phase) != phase:
                raise NoEquivalent(f"brings other phases to {bus} than its other supply does")
            if node in self._phase and signed != self._volts[node]:
                raise NoEquivalent(f"shifts the phases at {bus} against its other supply")
        fresh = [node for node in nodes if node not in self._phase]
        self._phase.update(zip(nodes, found.phases, strict=True))
        self._placed[bus] += fresh
        self._volts[nodes], self._start[nodes] = volts, found.gain @ near.start
        self._feeds[bus] += 1
        if bus not in self._items:
            self._items[bus] = self._writer.name(f"bus_{bus}")
        if found.phases[0].isdigit():
            self._primary[bus] = near.phases[0]

        part: list[int] | None = None
        if found.floats:
            part = []
            self.floating.append(part)
        elif near_nodes and found.connection == "WYE_WYE":
            part = self._part.get(near_nodes[0])
        if part is not None:
            part += fresh
            self._part.update(dict.fromkeys(fresh, part))
        written = near.phases[0] + "S" if bus in self._primary else "".join(found.phases) + "N"
        return End(self._items[bus], written, float(abs(volts[0])), self._start[nodes])

    def _siblings(self, bus: str) -> dict[int, str]:
        return {node: self._phase[node] for node in self._placed[bus]}

    def _choose(self, solver: str | None) -> str:
        if looped := [bus for bus, count in self._feeds.items() if count > 1]:
            self.needs["NR"] = f"FBS needs a radial feeder, and bus {looped[0]} has two supplies"
        for needed, reason in self.needs.items():
            if (solver or next(iter(self.needs))) != needed:
                mend = f'Set plant.solver = "{needed}"' if len(self.needs) == 1 else "Use OpenDSS"
                raise InputError(f"{self.feeder.name}: in GridLAB-D, {reason}. {mend}.")
        return solver or next(iter(self.needs), "FBS")

    def _layout(self) -> Layout:
        buses, volts = [], self._volts.copy()
        for bus, item in self._items.items():
            nodes = dict(sorted((phase, node) for node, phase in self._siblings(bus).items()))
            phases = self._primary[bus] + "S" if bus in self._primary else "".join(nodes) + "N"
            at = list(nodes.values())
            buses.append(Bus(item, phases, float(abs(volts[at[0]])), nodes))
            self._writer.node(End(item, phases, buses[-1].nominal_volts, self._start[at]))
            if "2" in nodes:
                volts[nodes["2"]] *= -1
        return Layout(self.feeder.nodes, buses, volts)

    def _shunt_ports(self) -> tuple[Ints, Complexes]:
        """Capacitors, reactors and cores as impedances to ground and between phases."""
        self.cores += [branch for branch in self._shunts if branch.in_losses]
        ports, siemens = [], []
        for branch in dict.fromkeys([*self._shunts, *self.cores]):
            nodes = list(dict.fromkeys(self._live(branch)))
            y = summed([branch], nodes)
            if abs(y - y.T).max() > max(_NO_SHUNT_PU, 1e-6 * abs(y).max()):
                self._problems.append(f"{branch.name}: its shunt admittance is not symmetric")
            for first, second in zip(*np.triu_indices(len(nodes)), strict=True):
                value = y[first].sum() if first == second else -y[first, second]
                if abs(value) > _NO_SHUNT_PU:
                    ports.append((nodes[first], GROUND if first == second else nodes[second]))
                    siemens.append(value)
        law = np.outer(np.conj(siemens), [0, 0, 1]).astype(complex)
        return np.array(ports, np.int64).reshape(-1, 2), law

    def _refuse(self) -> None:
        if self._problems:
            shown, hidden = self._problems[:_MOST_PROBLEMS], len(self._problems) - _MOST_PROBLEMS
            lines = [*shown, *[f"and {hidden:,} more"] * (hidden > 0)]
            head = f"{self.feeder.name}: GridLAB-D cannot express these. Choose another engine."
            raise InputError("\n  ".join([head, *lines]))


def _titles(branches: Sequence[Branch]) -> str:
    return " with ".join(branch.name for branch in branches)


def _opposite(branches: Sequence[Branch], near: list[int]) -> list[int]:
    """The node at the other end of each conductor."""
    other: dict[int, int] = {}
    for branch in branches:
        first, second = branch.nodes.tolist()
        other |= dict(zip(first + second, second + first, strict=True))
    far = [other[node] for node in near]
    if GROUND in far or len(set(far)) < len(far):
        raise NoEquivalent("has a conductor that ends on ground or on another conductor")
    return far


def _swing_volts(feeder: Feeder, source: Source) -> Complexes:
    live = np.flatnonzero(source.nodes != GROUND)
    emf = np.linalg.solve(source.y[np.ix_(live, live)], (source.y @ source.emf)[live])
    return np.asarray(emf * feeder.base_kv[source.nodes[live]] * 1e3, complex)
