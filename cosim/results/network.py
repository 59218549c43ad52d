"""The feeder as plain data in the run folder, so that a report needs no model file."""

from dataclasses import asdict
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from cosim.devices import Battery, Inverter
from cosim.network.feeder import GROUND, Branch, Feeder

if TYPE_CHECKING:
    from cosim.case import Case

_SHORTEST_KM = 1e-7  # so that a switch or a transformer still counts as a step away
_OPEN_PU = 1e-6  # OpenDSS leaves a tiny admittance across an open switch


def describe_network(case: "Case") -> dict[str, Any]:
    """The content of network.json. Buses are named once, then referred to by position."""
    feeder = case.feeder
    buses = list(dict.fromkeys(node.rpartition(".")[0] for node in feeder.nodes))
    position = {bus: index for index, bus in enumerate(buses)}
    bus_of = [position[node.rpartition(".")[0]] for node in feeder.nodes]

    closed: dict[tuple[int, int], float] = {}
    opened, secondary = set(), set()
    for branch in feeder.branches:
        ends = [bus_of[row[row != GROUND][0]] if row.max() > GROUND else -1 for row in branch.nodes]
        for one, other in combinations(range(len(ends)), 2):
            pair = (min(ends[one], ends[other]), max(ends[one], ends[other]))
            if pair[0] in (-1, pair[1]):
                continue
            if _conducts(branch, one, other):
                closed[pair] = max(closed.get(pair, _SHORTEST_KM), branch.length_km or 0)
            else:
                opened.add(pair)
        if branch.kind == "transformer" and len(ends) == 3 and branch.phases == 1:
            secondary.add(ends[1])

    sources = sorted({bus_of[source.nodes.max()] for source in feeder.sources})
    has_lengths = any(km > _SHORTEST_KM for km in closed.values())
    weights = list(closed.values()) if has_lengths else [1.0] * len(closed)
    pairs = np.array(list(closed), np.int32).reshape(-1, 2)
    graph = sparse.csr_array((weights, tuple(pairs.T)), shape=(len(buses), len(buses)))
    distance, parent, _ = dijkstra(graph, False, sources, return_predecessors=True, min_only=True)
    for bus in np.argsort(distance):
        if parent[bus] in secondary:
            secondary.add(bus)

    return {
        "name": feeder.name,
        "distance_unit": "km" if has_lengths else "branches",
        "sources": sources,
        "buses": {
            "name": buses,
            "parent": np.maximum(parent, -1).tolist(),  # the next bus towards a source
            "distance": [round(far, 6) if far < np.inf else None for far in distance.tolist()],
            "xy": [feeder.coordinates.get(bus) for bus in buses],
        },
        "closed": pairs.tolist(),
        "open": sorted(opened - closed.keys()),
        "limited": _limited(feeder, case.limits.monitors.tolist(), bus_of, secondary),
        "devices": [_device(device, bus_of) for device in case.fleet.devices],
    }


def _conducts(branch: Branch, one: int, other: int) -> bool:
    terminals, conductors = branch.nodes.shape
    blocks = branch.y.reshape(terminals, conductors, terminals, conductors)
    return bool(np.abs(blocks[one, :, other]).max() > _OPEN_PU)


def _limited(
    feeder: Feeder, monitors: list[int], bus_of: list[int], secondary: set[int]
) -> dict[str, list[Any]]:
    """The voltages that limits apply to. A split-phase secondary's nodes are not phases."""
    names, buses, phases = [], [], []
    for monitor in monitors:
        nodes = feeder.monitors.nodes[monitor]
        across = nodes[:1] if feeder.monitors.scale[monitor] == 1 else nodes[nodes != GROUND]
        bus = bus_of[nodes[0]]
        numbers = ".".join(feeder.nodes[node].rpartition(".")[2] for node in across)
        names.append(feeder.monitors.names[monitor])
        buses.append(bus)
        phases.append("secondary" if bus in secondary else numbers)
    return {"name": names, "bus": buses, "phase": phases}


def _device(device: Inverter, bus_of: list[int]) -> dict[str, Any]:
    return asdict(device) | {
        "kind": "battery" if isinstance(device, Battery) else "pv",
        "bus": bus_of[device.terminals[0].nodes[0]],
        "terminals": [terminal.name for terminal in device.terminals],
    }
