"""Tripping on voltage, and the return to service. Both happen at the end of a step."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.devices.base import Inverter
from cosim.devices.fleet import Fleet
from cosim.network.feeder import GROUND, Feeder
from cosim.network.voltmeters import Voltmeter, Voltmeters
from cosim.scenario.section import parse_duration

_ROUNDING_SECONDS = 1e-6


class Trips:
    """`tripped` covers the whole fleet, and the other arrays only the devices that can trip."""

    def __init__(self, feeder: Feeder, fleet: Fleet) -> None:
        self.tripped: Bools = np.zeros(len(fleet.devices), bool)
        self.members = np.flatnonzero([bool(device.trip) for device in fleet.devices])
        if not len(self.members):
            return
        devices = [fleet.devices[index] for index in self.members]
        settings = [device.trip or {} for device in devices]
        ports = [_watched(device) for device in devices]
        self._highest = Voltmeters(feeder, [Voltmeter(each, "max") for each in ports])
        self._lowest = Voltmeters(feeder, [Voltmeter(each, "min") for each in ports])
        rows = [
            (place, side, *threshold)
            for place, each in enumerate(settings)
            for side, key in ((1, "over"), (-1, "under"))
            for threshold in each[key]
        ]
        owner, self._side, self._threshold_pu, self._clearing = np.reshape(rows, (-1, 4)).T
        self._owner = owner.astype(np.int64)
        self._range = np.array([each["reconnect_pu"] for each in settings]).T
        delays = (parse_duration(each["reconnect_after"]) for each in settings)
        self._delay = np.array([delay.total_seconds() for delay in delays])
        self._beyond = np.zeros(len(rows))  # seconds, without a break, for each threshold
        self._within = np.zeros(len(devices))  # likewise for the range in which it reconnects

    @property
    def count(self) -> int | None:
        """How many are off now; None where none can trip."""
        return int(self.tripped.sum()) if len(self.members) else None

    def advance(self, voltages: Complexes, seconds: float) -> None:
        """The feeder had these voltages for so long."""
        if not len(self.members):
            return
        high, low = (each.read(voltages[None])[0] for each in (self._highest, self._lowest))
        seen = np.where(self._side > 0, high[self._owner], low[self._owner])
        beyond = self._side * (seen - self._threshold_pu) > 0
        self._beyond = (self._beyond + seconds) * beyond
        due = beyond & (self._beyond > self._clearing - _ROUNDING_SECONDS)
        tripped = self.tripped[self.members]
        within = tripped & (self._range[0] <= low) & (high <= self._range[1])
        self._within = (self._within + seconds) * within
        tripped &= ~(within & (self._within > self._delay - _ROUNDING_SECONDS))
        tripped[self._owner[due]] = True
        self.tripped[self.members] = tripped

    def snapshot(self) -> dict[str, Any]:
        if not len(self.members):
            return {}
        timers = {"beyond": self._beyond.tolist(), "within": self._within.tolist()}
        return {"trips": {"tripped": np.flatnonzero(self.tripped).tolist(), **timers}}

    def restore(self, state: Mapping[str, Any]) -> None:
        if own := state.get("trips"):
            self.tripped[own["tripped"]] = True
            timers: list[Floats] = [np.array(own[key], float) for key in ("beyond", "within")]
            self._beyond, self._within = timers


def _watched(device: Inverter) -> tuple[tuple[int, int], ...]:
    """Its terminals and, for a three-phase wye, the voltages between its phases as well."""
    ports = tuple(terminal.nodes for terminal in device.terminals)
    if len(ports) == 3 and all(second == GROUND for _, second in ports):
        return (*ports, *combinations([first for first, _ in ports], 2))
    return ports
