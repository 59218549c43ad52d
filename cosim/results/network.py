"""The feeder as plain data in the run folder, so that a report needs no model file."""

import math
from typing import TYPE_CHECKING, Any

from cosim.devices import Inverter
from cosim.network.feeder import GROUND, Branch, Feeder
from cosim.network.topology import spanning_tree

if TYPE_CHECKING:
    from cosim.case import Case


def describe_network(case: "Case") -> dict[str, Any]:
    """The content of network.json. Buses are named once, then referred to by position."""
    feeder, tree = case.feeder, spanning_tree(case.feeder)
    owners = [node.rpartition(".")[0] for node in feeder.nodes]
    buses = list(dict.fromkeys([*tree.buses, *owners]))  # the de-energised come last
    position = {bus: index for index, bus in enumerate(buses)}
    bus_of = [position[bus] for bus in owners]
    parent = tree.parent.tolist()

    has_lengths = any(branch.length_km for branch in feeder.branches)
    distance: list[float] = []
    secondary: set[int] = set()
    for bus, above in enumerate(parent):
        feeding = [feeder.branches[index] for index in tree.branches[bus]]
        km = max((branch.length_km or 0 for branch in feeding), default=0)
        distance.append(0 if above < 0 else round(distance[above] + (km if has_lengths else 1), 6))
        if above in secondary or any(map(_is_centre_tapped, feeding)):
            secondary.add(bus)

    loops: set[tuple[int, int]] = set()
    not_carrying: set[tuple[int, int]] = set()
    in_tree = {index for branches in tree.branches for index in branches}
    for index, branch in enumerate(feeder.branches):
        if index not in in_tree:
            ends = sorted({bus_of[node] for node in branch.nodes.flat if node != GROUND})
            if len(ends) > 1:
                (loops if index in tree.loops else not_carrying).add((ends[0], ends[1]))

    dead = len(buses) - len(parent)
    return {
        "name": feeder.name,
        "distance_unit": "km" if has_lengths else "branches",
        "sources": [bus for bus, above in enumerate(parent) if above < 0],
        "buses": {
            "name": buses,
            "parent": parent + [-1] * dead,  # the next bus towards a source
            "distance": distance + [None] * dead,
            "xy": [feeder.coordinates.get(bus) for bus in buses],
        },
        "loops": sorted(loops),
        "open": sorted(not_carrying),
        "limited": _limited(feeder, case.limits.monitors.tolist(), bus_of, secondary),
        **_sensors(case, bus_of),
        "devices": [_device(device, bus_of) for device in case.fleet.devices],
    }


def _sensors(case: "Case", bus_of: list[int]) -> dict[str, Any]:
    if not case.scenario.sensors:
        return {}
    monitors, measured = case.feeder.monitors, case.measured.nonzero()[0].tolist()
    names = [monitors.names[monitor] for monitor in measured]
    return {"sensors": {"name": names, "bus": [bus_of[n] for n in monitors.nodes[measured, 0]]}}


def _is_centre_tapped(branch: Branch) -> bool:
    return branch.kind == "transformer" and branch.phases == 1 and len(branch.nodes) == 3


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
    # The scenario has the tables, and a limit that does not exist is infinite, which JSON lacks.
    left_out = ("sessions", "functions", "trip")
    fields = {k: v for k, v in vars(device).items() if k not in left_out and v != math.inf}
    return fields | {
        "kind": device.kind,
        "bus": bus_of[device.terminals[0].nodes[0]],
        "terminals": [terminal.name for terminal in device.terminals],
    }
