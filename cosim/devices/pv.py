"""PV inverters: the terminals share what the sun gives, and none of them absorbs real power."""

from dataclasses import dataclass

import numpy as np

from cosim.devices.base import Block, Inverter, Outlook, Power


class PVs(Block):
    def power(self, outlook: Outlook) -> Power:
        column = self.column
        most_kw = column("most_kw") * outlook.in_service
        sun_kw = np.minimum(np.maximum(outlook.solar * column("kw"), 0.0), most_kw)
        awake = (sun_kw > 0) | (column("night_vars") > 0)
        forced = column("curtailable") == 0
        return Power(
            kva=awake * (column("kva") * outlook.in_service),
            min_kw=forced * sun_kw,
            max_kw=np.where(forced, sun_kw, most_kw),
            available_kw=sun_kw,
            idle_kw=sun_kw,
        )


@dataclass(frozen=True, kw_only=True)
class PV(Inverter):
    kind = "pv"
    label = "PV"
    block = PVs
    follows_sun = True

    curtailable: bool = True
    night_vars: bool = True
