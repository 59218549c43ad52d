"""A snapshot's objects as buses, links and the settings that can change while it runs."""

import math
import re
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Bools, Complexes
from cosim.errors import InputError
from cosim.network.gridlabd.buses import Bus, Layout
from cosim.network.gridlabd.links import Link
from cosim.network.gridlabd.session import PHASES, Assignment, number
from cosim.network.gridlabd.snapshot import LINKS, SWITCHES, Item, Snapshot

_NEAR = 0.1  # a nominal_voltage this close to what the transformers give is believed


@dataclass(frozen=True)
class Knob:
    """One property behind a setting. `words` are its values for 0 and 1, if it is no number."""

    item: str
    name: str
    words: tuple[str, str] | None = None

    def read(self, value: str | float) -> float:
        return float(value == self.words[1]) if self.words else number(value).real

    def assignment(self, value: float) -> Assignment:
        return self.item, self.name, self.words[bool(value)] if self.words else str(round(value))


class Grid:
    """Objects that hang on one node make one bus, which takes that node's name."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.warnings: list[str] = []
        items = snapshot.items
        self._names: dict[str, str] = {}
        self._taken: set[str] = set()
        nodes = {name: item for name, item in items.items() if "bustype" in item}

        self.buses: dict[str, Bus] = {}  # by the name of any object on it
        names: list[str] = []
        for name, item in nodes.items():
            if item.get("parent") not in nodes:
                phases = (
                    "12" if "S" in item["phases"] else [p for p in PHASES if p in item["phases"]]
                )
                places = {phase: len(names) + place for place, phase in enumerate(phases)}
                self.buses[name] = Bus(name, item["phases"], item["nominal_voltage"], places)
                names += [f"{self.name(name)}.{ordinal(phase)}" for phase in phases]
        roots = [bus for bus in self.buses.values() if bus.nodes]
        for name in items:
            above = name
            while above in items and above not in self.buses and "from" not in items[above]:
                above = items[above].get("parent", "")
            if above in self.buses:
                self.buses[name] = self.buses[above]

        self.links = [self._link(item) for item in items.values() if {"from", "to"} <= set(item)]
        self.swings = self._swings(nodes.values())
        self.ungrounded: set[Bus] = set()
        bases = self._bases()
        volts = np.zeros(len(names))
        for bus in roots:
            for phase, node in bus.nodes.items():
                volts[node] = bases.get(bus, bus.nominal_volts or 1.0) * (-1 if phase == "2" else 1)
        self.layout = Layout(tuple(names), roots, volts)
        self.knobs = self._knobs()
        self.settled = {
            key: knob.read(items[knob.item][knob.name]) for key, knob in self.knobs.items()
        }
        self.voltages = self.layout.voltages(
            np.array([number(items[item][name]) for item, name in self.layout.probes])
        )
        self.settled |= self.swing_settings(self.voltages)

    def name(self, item: str) -> str:
        """An object's name in the feeder: lower case, with no dot, and still its own."""
        if item not in self._names:
            name = re.sub(r"[.\s]", "_", item.lower())
            while name in self._taken:
                name += "_"
            self._taken.add(name)
            self._names[item] = name
        return self._names[item]

    def swing_settings(self, voltages: Complexes) -> dict[str, float]:
        """The swing voltages as settings, for a player may drive them."""
        return {
            f"source.{self.name(bus.item)}.{part}{ordinal(phase)}": round(float(value), 10)
            for bus in self.swings
            for phase, node in bus.nodes.items()
            for part, value in (("re", voltages[node].real), ("im", voltages[node].imag))
        }

    def emf(self, bus: Bus, state: Mapping[str, float]) -> Complexes:
        key = f"source.{self.name(bus.item)}"
        ordinals = map(ordinal, bus.nodes)
        return np.array([complex(state[f"{key}.re{n}"], state[f"{key}.im{n}"]) for n in ordinals])

    def assignments(self, state: Mapping[str, float]) -> list[Assignment]:
        """What moves the taps, capacitors and switches in `state` to their places."""
        moves = [self.knobs[key].assignment(state[key]) for key in state if key in self.knobs]
        for link in self.links:
            keys = [switch_key(link, phase) for phase in link.phases]
            if link.kind in SWITCHES and keys[0] in state:
                # Only `status` keeps FBS from solving the dead side at zero volts, and diverging.
                closed = {state.get(key) for key in keys}
                moves.append((link.item["name"], "status", "OPEN" if closed == {0} else "CLOSED"))
        return moves

    def closed_phases(self, link: Link, state: Mapping[str, float]) -> list[str]:
        if link.kind not in SWITCHES and link.item["status"] == "OPEN":
            return []
        return [phase for phase in link.phases if state.get(switch_key(link, phase), 1)]

    def conducting(self, state: Mapping[str, float], energised: Bools) -> Bools:
        """Per link, whether it is closed and live on any phase."""
        return np.array(
            [
                any(energised[link.start.nodes[phase]] for phase in self.closed_phases(link, state))
                for link in self.links
            ]
        )

    def _link(self, item: Item) -> Link:
        kind, items = item["class"], self.snapshot.items
        name = f"{'line' if kind.endswith('_line') else kind}.{self.name(item['name'])}"
        if kind not in LINKS:
            raise InputError(
                f"{self.snapshot.path}: {name} is a link that the controller has no model of."
                f" It knows {', '.join(LINKS)}."
            )
        configuration = items.get(item.get("configuration", ""), {})
        return Link(name, item, configuration, self.buses[item["from"]], self.buses[item["to"]])

    def _swings(self, nodes: Iterable[Item]) -> list[Bus]:
        marked = [self.buses[item["name"]] for item in nodes if item["bustype"] == "SWING"]
        if self.snapshot.solver == "FBS":  # it holds every bus that nothing feeds, marked or not
            fed = {link.end for link in self.links}
            marked = [link.start for link in self.links if link.start not in fed]
        if not marked:
            raise InputError(
                f"{self.snapshot.path}: no node has `bustype SWING;`. Mark the source."
            )
        return list(dict.fromkeys(marked))

    def _bases(self) -> dict[Bus, float]:
        """Volts to ground per bus, carried from the swing: `nominal_voltage` is often wrong."""
        touching: dict[Bus, list[Link]] = defaultdict(list)
        for link in self.links:
            touching[link.start].append(link)
            touching[link.end].append(link)
        bases = {}
        for bus in self.swings:
            held = [self.snapshot.items[bus.item][f"voltage_{phase}"] for phase in bus.nodes]
            bases[bus] = _believed(bus, max(abs(number(value)) for value in held), 2 * _NEAR)
            if "D" in bus.phases:
                self.ungrounded.add(bus)
        waiting = deque(bases)
        while waiting:
            near = waiting.popleft()
            for link in touching[near]:
                far = link.end if link.start is near else link.start
                if far in bases:
                    continue
                bases[far] = bases[near]
                if link.kind == "transformer":
                    expected = bases[near] * link.ratio ** (-1 if far is link.end else 1)
                    bases[far] = _believed(far, expected, _NEAR)
                if (
                    "DELTA_DELTA" in link.connection
                    or "OPEN_DELTA" in link.connection
                    or (near in self.ungrounded and link.kind != "transformer")
                ):
                    self.ungrounded.add(far)
                waiting.append(far)
        return bases

    def _knobs(self) -> dict[str, Knob]:
        knobs = {}
        for link in self.links:
            item = link.item["name"]
            for phase in link.phases if not link.start.triplex else ():
                if link.kind == "regulator":
                    knobs[f"{link.name}.tap{ordinal(phase)}"] = Knob(item, f"tap_{phase}")
                elif link.kind == "fuse":
                    words = ("BLOWN", "GOOD")
                    knobs[switch_key(link, phase)] = Knob(item, f"phase_{phase}_status", words)
                elif link.kind in SWITCHES:
                    words = ("OPEN", "CLOSED")
                    knobs[switch_key(link, phase)] = Knob(item, f"phase_{phase}_state", words)
        for capacitor in self.snapshot.of("capacitor"):
            item = capacitor["name"]
            for phase in PHASES:
                if phase in capacitor["phases_connected"]:
                    key = f"capacitor.{self.name(item)}.step{ordinal(phase)}"
                    knobs[key] = Knob(item, f"switch{phase}", ("OPEN", "CLOSED"))
        return knobs


def ordinal(phase: str) -> int:
    """The node number of a phase or triplex leg."""
    return int(phase) if phase.isdigit() else PHASES.index(phase) + 1


def switch_key(link: Link, phase: str) -> str:
    return f"{link.name}.closed{ordinal(phase)}"


def _believed(bus: Bus, expected: float, within: float) -> float:
    """The bus's nominal voltage, be it given to ground or line to line, if it is plausible."""
    stated = (bus.nominal_volts, bus.nominal_volts / math.sqrt(3))
    return next((volts for volts in stated if abs(volts - expected) <= within * expected), expected)
