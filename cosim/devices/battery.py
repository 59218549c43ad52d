"""Batteries: real power either way, within a range of stored energy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.devices.base import Energy, Outlook, Power, Store, StoreBlock
from cosim.scenario.time_schema import TimeSection


class Batteries(StoreBlock):
    def power(self, outlook: Outlook) -> Power:
        on = outlook.in_service[None].repeat(len(outlook.hours), axis=0)
        most_kw = on * self.column("most_kw" if outlook.foresight else "sure_kw")
        return Power(on * self.column("kva"), -most_kw, most_kw, most_kw, np.zeros(on.shape))

    def energy(self, outlook: Outlook) -> Energy:
        column, hours = self.column, outlook.hours[:, None]
        retention = column("retention_per_hour") ** hours
        inflow = -hours * column("idling_kw")
        inflow[0] += retention[0] * outlook.soc * column("kwh")
        kwh = column("kwh")[None].repeat(len(hours), axis=0)
        floor, none = column("soc_min") * kwh, np.zeros(kwh.shape)
        needed = floor.copy()
        if outlook.hold:
            needed[-1] = np.maximum(needed[-1], column("soc") * kwh[-1])
        ceiling = np.maximum(column("soc_max"), outlook.soc) * kwh
        return Energy(retention, inflow, floor, ceiling, needed, none, none)

    def after(self, outlook: Outlook, energy_kwh: Floats) -> tuple[Floats, Floats]:
        soc = energy_kwh / self.column("kwh")
        return np.where(self.column("idling_kw") > 0, np.maximum(soc, 0), soc), 0 * soc


@dataclass(frozen=True, kw_only=True)
class Battery(Store):
    kind = "battery"
    label = "battery"
    block = Batteries

    kwh: float
    soc: float = 0.5
    soc_min: float = 0.1
    soc_max: float = 1.0
    soc_target: float = 0.5
    charge_efficiency: float = 0.95
    discharge_efficiency: float = 0.95
    retention_per_hour: float = 1.0  # the single-efficiency model's standing loss
    idling_kw: float = 0.0  # a constant draw from the cells

    @property
    def sure_kw(self) -> float:
        """The real power that no voltage takes away by calling for vars."""
        most_vars = self.functions.most_vars if self.functions else 0.0
        return min(self.kw, self.kva * (1 - most_vars**2) ** 0.5)

    def layout(self) -> dict[str, Any]:
        own = ("kwh", "soc", "soc_min", "soc_max")
        return super().layout() | {key: getattr(self, key) for key in own}

    def state(self, soc: float, hours: float, time: TimeSection) -> dict[str, Any]:
        return {"kwh": self.kwh, "soc": soc}
