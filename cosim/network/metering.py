"""Where on a feeder the sensors and meters of [sensors] are."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from cosim.arrays import Bools, Ints
from cosim.errors import InputError
from cosim.network.feeder import GROUND, Feeder
from cosim.network.terminals import Buses
from cosim.scenario.schema import Scenario


def place_sensors(
    scenario: Scenario,
    feeder: Feeder,
    device_ports: Ints,
    load_indices: Callable[[Iterable[str] | None], Ints],
) -> tuple[Bools, Ints, list[Bools]]:
    """Whether each monitor is measured, the loads with a meter, and each fault's monitors."""
    if (section := scenario.sensors) is None:
        return np.ones(len(feeder.monitors.names), bool), np.zeros(0, np.int64), []

    @contextmanager
    def blaming(key: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{scenario.source}: sensors.{key}: {error}") from None

    buses, faulty = Buses(feeder), []
    with blaming("voltages"):
        measured = _monitors_at(section.voltages, feeder, buses, device_ports)
    with blaming("meters"):
        everyone = "all" in map(str.lower, section.meters)
        metered = load_indices(None if everyone else section.meters)
    for number, fault in enumerate(section.fault, 1):
        with blaming(f"fault {number}, bus"):
            faulty.append(measured & _monitors_at([fault.bus], feeder, buses, device_ports))
            if not faulty[-1].any():
                raise InputError(f"{fault.bus!r} has no sensor. Add it to sensors.voltages.")
    return measured, metered, faulty


def _monitors_at(places: Iterable[str], feeder: Feeder, buses: Buses, device_ports: Ints) -> Bools:
    """Per monitor. A place is "all", "devices", a bus, or a bus with some of its nodes."""
    ports = []
    for place in places:
        if place.lower() == "all":
            ports += feeder.monitors.nodes.tolist()
        elif place.lower() == "devices":
            ports += device_ports.tolist()
        else:
            ports += buses.terminals(place).values()
    # An instrument between two nodes also gives each one's voltage, where that is what is limited.
    nodes = [node for port in ports for node in port]
    between = {frozenset(port) for port in ports}
    ends = feeder.monitors.nodes
    is_own = np.array([frozenset(pair) in between for pair in ends.tolist()], bool)
    return is_own | (np.isin(ends[:, 0], nodes) & (ends[:, 1] == GROUND))
