"""Published maps of real inverters, with their quirks, on the layouts that pysunspec2 ships.

The figures are from register scans and open drivers: balloobbot/franklinwh-modbus,
nielsbasjes/sunspec-device and evcc's templates. Values here are in counts, as in the registers.
"""

import struct
import time
from typing import ClassVar

from tests.hil.lab import ModbusDevice

ILLEGAL_ADDRESS, ILLEGAL_VALUE = 2, 3


class Make(ModbusDevice):
    """`lag` is the seconds before a write shows and acts."""

    models, values, ignores, refuses, hides = (), {}, (), (), ()

    def __init__(self, lag=0, changed=None):
        super().__init__(40000, self.models)
        self.lag, self._waiting, self._hidden = lag, [], {}
        for model, values in self.values.items():
            for name, value in (values | (changed or {}).get(model, {})).items():
                self.set(model, name, value)
        self._at = {address: key for key, (address, _) in self.points.items()}

    def setting(self, model, name):
        return self._hidden.get((model, name), self.get(name, model))

    def check(self, name, value):
        return ILLEGAL_ADDRESS if name in self.refuses else None

    def take(self, address, words):
        model, name = self._at[address]
        point = self.points[model, name][1]
        raw = struct.pack(f">{len(words)}H", *words)
        value = int.from_bytes(raw, signed=point["type"].startswith("int"))
        if point.get("access") != "RW" or self.get(name, model) is None:
            return ILLEGAL_ADDRESS
        if refusal := self.check(name, value):
            return refusal
        self.writes.append((name, value))
        if name not in self.ignores and not self.deaf:
            self._waiting.append((time.monotonic() + self.lag, model, name, value))
        self.refresh()
        return None

    def refresh(self):
        while self._waiting and self._waiting[0][0] <= time.monotonic():
            _, model, name, value = self._waiting.pop(0)
            if name in self.hides:
                self._hidden[model, name] = value
            else:
                self.set(model, name, value)
        self.show(*self.output())

    @property
    def gives(self):
        """Its true W and var."""
        self.refresh()
        return self.output()


class FranklinWH(Make):
    """aGate X. `WSet` charges when positive, and its timer counts down to no effect."""

    models = (1, *range(701, 716))
    ignores = ("VarSetEna", "WMaxLimPctEna")
    values: ClassVar = {
        1: {"Mn": "FranklinWH", "Md": "aGate X"},
        701: {"W_SF": 0, "Var_SF": 0},
        702: {"W_SF": 0, "VA_SF": 0, "WMaxRtg": 0, "WMax": 0, "VAMax": 0, "VAMaxRtg": 5800}
        | {"WChaRteMaxRtg": 5000, "WDisChaRteMaxRtg": 5000},
        704: dict.fromkeys(("WSetEna", "WSetMod", "WSet", "WSetPct", "WSetRvrt", "WSetPctRvrt"), 0)
        | dict.fromkeys(("WSetEnaRvrt", "WSetRvrtTms", "VarSetEna", "VarSetMod", "VarSet"), 0)
        | {"WSetRvrtRem": 59, "WMaxLimPctEna": 0, "WMaxLimPct": 1000}
        | {"WSet_SF": 0, "WSetPct_SF": -1, "VarSet_SF": 0, "WMaxLimPct_SF": -1},
    }

    def output(self):
        if not self.get("WSetEna"):
            return 700, 0
        return -self.get("WSet") if self.get("WSetMod") else 5 * self.get("WSetPct"), 0

    def show(self, watts, vars_):
        self.set(701, "W", watts)
        self.set(701, "Var", vars_)


class SunnyBoy(Make):
    """SMA's 3.6 kW PV inverter. It has no timers, and a model 124 with nothing in it.

    Its scan shows a limit of 0 in force while it gives power, so its set-points do not read back.
    """

    models = (1, 11, 12, 101, 120, 121, 122, 123, 124)
    hides = ("WMaxLimPct", "VArWMaxPct")
    sun = 3000
    values: ClassVar = {
        1: {"Mn": "SMA", "Md": "SB3.6-1AV-41"},
        101: {"W_SF": 1, "VAr_SF": 1},
        120: {"WRtg": 368, "VARtg": 368, "VArRtgQ1": 184, "VArRtgQ4": 184}
        | dict.fromkeys(("WRtg_SF", "VARtg_SF", "VArRtg_SF"), 1),
        121: {"WMax": 368, "WMax_SF": 1, "VAMax": 368, "VAMax_SF": 1},
        123: {"Conn": 0, "WMaxLimPct": 0, "WMaxLim_Ena": 1, "WMaxLimPct_SF": -2}
        | {"VArWMaxPct": 0, "VArPct_Mod": 1, "VArPct_Ena": 0, "VArPct_SF": -2},
        124: {"StorCtl_Mod": 0, "WChaMax_SF": 0},
    }

    def output(self):
        limit = self._hidden.get((123, "WMaxLimPct"), 10000) * 0.368
        vars_ = self.setting(123, "VArWMaxPct") * 0.368 * self.get("VArPct_Ena", 123)
        return min(self.sun, limit), vars_

    def show(self, watts, vars_):
        self.set(101, "W", round(watts / 10))
        self.set(101, "VAr", round(vars_ / 10))


TIMERS = ("WinTms", "RvrtTms", "RmpTms")


class Fimer(Make):
    """A three-phase PV inverter of 10 kW, with vars as a share of their own rating."""

    models, meter = (1, 103, 120, 121, 122, 123), 103
    refuses = ("VArPct_Mod",)
    sun = 8000
    values: ClassVar = {
        103: {"W_SF": 0, "VAr_SF": 0},
        120: {"WRtg": 10000, "VARtg": 10000, "VArRtgQ1": 6000, "VArRtgQ4": -6000}
        | dict.fromkeys(("WRtg_SF", "VARtg_SF", "VArRtg_SF"), 0),
        121: {"WMax": 10000, "WMax_SF": 0, "VAMax": 0, "VAMax_SF": 0},
        123: {"WMaxLimPct": 1000, "WMaxLim_Ena": 0, "WMaxLimPct_SF": -1}
        | {"VArMaxPct": 0, "VArPct_Mod": 2, "VArPct_Ena": 0, "VArPct_SF": -1}
        | {f"{stem}_{name}": 60 for stem in ("WMaxLimPct", "VArPct") for name in TIMERS},
    }

    def unlimited(self):
        return self.sun

    def output(self):
        limit = 10 * self.get("WMaxLimPct", 123) if self.get("WMaxLim_Ena", 123) else 10000
        vars_ = 6 * self.get("VArMaxPct", 123) if self.get("VArPct_Ena", 123) else 0
        return min(self.unlimited(), limit), vars_

    def show(self, watts, vars_):
        self.set(self.meter, "W", watts)
        self.set(self.meter, "VAr", vars_)


class Gen24(Fimer):
    """Fronius's hybrid, with floats. It refuses a window of battery power that is empty."""

    models, meter = (1, 113, 120, 121, 122, 123, 160, 124), 113
    sun = 0
    values = {model: Fimer.values[model] for model in (120, 121, 123)} | {
        124: {"WChaMax": 5000, "WChaMax_SF": 0, "StorCtl_Mod": 0, "ChaGriSet": 0}
        | {"OutWRte": 10000, "InWRte": 10000, "InOutWRte_SF": -2, "InOutWRte_RvrtTms": 0}
    }

    def check(self, name, value):
        ends = {end: self.get(end, 124) for end in ("OutWRte", "InWRte")}
        ends |= {end: taken for _, _, end, taken in self._waiting if end in ends}
        if name in ends and sum((ends | {name: value}).values()) < 0:
            return ILLEGAL_VALUE
        return super().check(name, value)

    def unlimited(self):
        battery, mode = 400, self.get("StorCtl_Mod", 124)  # left alone, it covers the house
        if mode & 1:
            battery = max(battery, -self.get("InWRte", 124) / 2)
        if mode & 2:
            battery = min(battery, self.get("OutWRte", 124) / 2)
        return self.sun + (battery if self.get("ChaGriSet", 124) else max(battery, -self.sun))


class Enphase(Make):
    """It takes a limit alone."""

    models = (1, 701, 702, 704)
    values: ClassVar = {
        701: {"W_SF": 0, "Var_SF": 0},
        702: {"W_SF": 0, "WMaxRtg": 6000},
        704: {"WMaxLimPctEna": 0, "WMaxLimPct": 100, "WMaxLimPct_SF": 0},
    }
    show = FranklinWH.show

    def output(self):
        return min(5000, 60 * self.get("WMaxLimPct") if self.get("WMaxLimPctEna") else 6000), 0
