"""`[federation.keys]` written out: which plain key stands for which node, battery or terminal."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cosim.arrays import Complexes, Ints
from cosim.errors import InputError, did_you_mean
from cosim.federation.protocol import Keys
from cosim.federation.units import Quantity, factor

if TYPE_CHECKING:
    from cosim.case import Case

_LETTERS = {"1": "A", "2": "B", "3": "C"}
_COMMANDS: dict[str, tuple[Quantity, str, str]] = {
    "power": ("power", "VA", "complex"),
    "p": ("real power", "kW", "double"),
    "q": ("reactive power", "kVAR", "double"),
}


@dataclass(frozen=True)
class Command:
    """A publication of ours: the sum of some terminals' set-points."""

    key: str
    type: str
    unit: str
    terminals: Ints
    weight: complex  # times kW + j kvar; a double takes the real part

    def value(self, kva: Complexes) -> float | complex:
        total = complex(kva[self.terminals].sum() * self.weight)
        return total if self.type == "complex" else total.real


class KeyMap:
    def __init__(self, case: "Case") -> None:
        federation = case.scenario.federation
        assert federation.keys
        self._case, self._given, self._own = case, federation.keys, Keys(federation.prefix)
        self._names = {ours.lower(): theirs for ours, theirs in self._given.names.items()}
        nodes = case.feeder.nodes
        known = {*nodes, *(node.rpartition(".")[0] for node in nodes)}
        known |= {device.name.lower() for device in case.fleet.devices}
        if odd := self._names.keys() - known:
            hint = did_you_mean(min(odd), known)
            raise self._error("names", f"{min(odd)!r} is no bus, node or device.{hint}")

    def voltages(self) -> list[tuple[str, Ints]]:
        """Each possible key with its nodes: one, or all of a bus in rising order."""
        nodes = self._case.feeder.nodes
        order = sorted(range(len(nodes)), key=lambda node: int(nodes[node].rpartition(".")[2]))
        found = []
        for pattern in self._given.voltages.key if self._given.voltages else ():
            groups = defaultdict(list)
            for node in order:
                groups[self._filled(pattern, self._places(nodes[node]))].append(node)
            for key, group in groups.items():
                if len({nodes[node].rpartition(".")[0] for node in group}) > 1:
                    raise self._error("voltages", f"{key} stands for several buses. Add {{bus}}.")
                found.append((key, np.array(group)))
        return found

    def soc(self) -> list[tuple[str, Ints]]:
        """Each possible key with its battery."""
        found = [
            (self._filled(pattern, {"device": battery.name}), np.array([index]))
            for pattern in (self._given.soc.key if self._given.soc else ())
            for index, battery in enumerate(self._case.fleet.batteries)
        ]
        if len(dict(found)) < len(found):
            raise self._error("soc", "one key stands for several batteries. Add {device}.")
        return found

    def readings(self) -> list[str]:
        """Every key that may be read."""
        sums = [
            key for each in (self._given.head_power, self._given.losses) if each for key in each.key
        ]
        return [*(key for key, _ in (*self.voltages(), *self.soc())), *sums]

    def commands(self) -> list[Command]:
        terminals = [
            {"device": device.name, **self._places(terminal.name)}
            for device in self._case.fleet.devices
            for terminal in device.terminals
        ]
        commands: dict[str, Command] = {}
        for field, (quantity, default_unit, kind) in _COMMANDS.items():
            if not (given := getattr(self._given, field)):
                continue
            unit = given.unit or default_unit
            if (size := factor(unit, quantity)) is None:
                raise self._error(field, f"{unit!r} is no unit of {quantity}. Try {default_unit}.")
            weight = given.scale / size * (-1j if field == "q" else 1)
            groups = defaultdict(list)
            for index, places in enumerate(terminals):
                groups[self._own.named(self._filled(given.key[0], places))].append(index)
            for key, group in groups.items():
                if key in commands:
                    raise self._error(field, f"{key} is used twice. Give it a key of its own.")
                if len({terminals[index]["bus"] for index in group}) > 1:
                    raise self._error(field, f"{key} stands for several buses. Add {{device}}.")
                commands[key] = Command(key, kind, unit, np.array(group), weight)
        return list(commands.values())

    @staticmethod
    def _places(node: str) -> dict[str, str]:
        """Of a node such as "675.1", or of a terminal between two, such as "646.2.3"."""
        bus, *numbers = node.split(".")
        letters = "".join(_LETTERS.get(number, "N") for number in numbers)
        phase = "CA" if letters == "AC" else letters
        return {"bus": bus, "node": node, "number": "".join(numbers), "phase": phase}

    def _filled(self, pattern: str, places: Mapping[str, str]) -> str:
        def spelt(found: re.Match[str]) -> str:
            ours = places[found[1]]
            return ours if found[1] in ("phase", "number") else self._names.get(ours.lower(), ours)

        return re.sub(r"\{([^{}]*)\}", spelt, pattern)

    def _error(self, field: str, problem: str) -> InputError:
        return InputError(f"{self._case.scenario.source}: federation.keys.{field}: {problem}")
