"""What the model's own devices will do in a run in which nothing commands them."""

from typing import TYPE_CHECKING

import numpy as np

from cosim.arrays import Floats
from cosim.dispatch.model.problem import Horizon
from cosim.signals import Measurement

if TYPE_CHECKING:
    from cosim.case import Case


class Unattended:
    """Their powers come as multipliers of loads without ports, and so through the forecast."""

    def __init__(self, case: "Case") -> None:
        fleet = case.fleet
        units = {x.name: x for x in case.opendss.roles.native} if case.opendss else {}
        own = {each.name: units[each.element] for each in case.own}
        places = [own.get(fleet.devices[device].name) for device in fleet.owner]
        found = [unit for unit in places if unit]
        self._terminals = np.flatnonzero([unit is not None for unit in places])
        self._devices = fleet.owner[self._terminals]
        self._kva = (fleet.values("kva") / np.bincount(fleet.owner))[self._devices]
        self._loads = np.array([(unit.kw, unit.kvar) for unit in found], np.int64).T
        # A control answers to the voltage, so what it sets is taken to stay as it was last seen.
        self._as_seen = np.array([(x.governed and x.sun is None, x.governed) for x in found]).T

    def foresee(
        self, horizon: Horizon, measured: Measurement, p_kw: Floats, q_kvar: Floats
    ) -> None:
        """Write their power into these (steps, terminals) arrays."""
        at, working = self._terminals, measured.in_service[self._devices]
        for power, loads, as_seen, seen in zip(
            (p_kw, q_kvar),
            self._loads,
            self._as_seen,
            (measured.p_kw, measured.q_kvar),
            strict=True,
        ):
            expected = horizon.conditions.load[:, loads] * self._kva
            if seen is not None:
                expected = np.where(as_seen, seen[at], expected)
            power[:, at] = expected * working
