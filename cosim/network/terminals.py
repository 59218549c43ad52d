"""From the `bus` of a device to the node pairs that it is connected between."""

from collections import defaultdict
from collections.abc import Sequence

from cosim.errors import InputError, did_you_mean
from cosim.network.feeder import GROUND, Feeder


class Buses:
    """A feeder's buses by name. Errors say what is wrong and offer the nearest valid choices."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._nodes: dict[str, list[str]] = defaultdict(list)
        for name in feeder.nodes:
            self._nodes[name.rpartition(".")[0]].append(name)
        # A bus's own terminals are the voltages that are monitored there.
        self._terminals: dict[str, dict[str, tuple[int, int]]] = defaultdict(dict)
        for name, (first, second) in zip(
            feeder.monitors.names, feeder.monitors.nodes.tolist(), strict=True
        ):
            self._terminals[feeder.nodes[first].rpartition(".")[0]][name] = (first, second)

    def find(self, written: str) -> str:
        """The bus of that name, in any case."""
        bus = written.strip().lower()
        if bus in self._nodes:
            return bus
        if (stem := bus.partition(".")[0]) in self._nodes:
            raise InputError(f"{written!r} names a node, not a bus. Write {stem!r}.")
        hint = did_you_mean(bus, self._nodes) or f" Its buses include {_some(list(self._nodes))}."
        raise InputError(f"the feeder {self._feeder.name} has no bus {written!r}.{hint}")

    def terminals(self, written: str, any_nodes: bool = False) -> dict[str, tuple[int, int]]:
        """The terminals of "76", "76.2", "646.2.3" or "76.1.2.3", each with its two nodes.

        With `any_nodes`, a pair of existing nodes stands even where it is a poor place.
        """
        stem, *numbers = (part.strip() for part in written.split("."))
        bus = self.find(stem)
        own = self._terminals[bus]
        choices = f" Choose from {_some([bus, *own])}." if own else ""
        if len(numbers) > 1 and numbers[-1] == "0":
            numbers.pop()
        names = [f"{bus}.{number.lstrip('0') or number}" for number in numbers]
        if absent := [name for name in names if name not in self._nodes[bus]]:
            raise InputError(f"bus {bus!r} has no node {absent[0].partition('.')[2]!r}.{choices}")
        if len(set(names)) < len(names):
            raise InputError(f"{written!r} names a node twice.{choices}")
        nodes = [self._feeder.node_index[name] for name in names]

        if len(nodes) == 1:
            found = {names[0]: (nodes[0], GROUND)}
        elif len(nodes) == 2:
            found = {f"{names[0]}.{names[1].rpartition('.')[2]}": (nodes[0], nodes[1])}
        else:
            found = {name: ends for name, ends in own.items() if not nodes or ends[0] in nodes}
        if any_nodes:
            return found
        phases = {node for ends in own.values() for node in ends}
        if not found or (nodes and not phases.intersection(nodes)):
            raise InputError(f"{written!r} is a neutral or an open conductor.{choices}")
        if len(nodes) == 1 and names[0] not in own:
            raise InputError(
                f"bus {bus!r} has no ground reference, so connect line to line.{choices}"
            )
        return found


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:6])) + (", ..." if len(names) > 6 else "")
