"""Models 123 and 124 of a served device: what a controller may write there, and its effect."""

import math

from cosim.hil import legacy_models as legacy
from cosim.hil.block import Block
from cosim.hil.controls import Command, Setting, TimedControls

# Each function's enable, and the value that its timer puts back.
_ENABLES = {
    "Conn": ("Conn", 1),
    "WMaxLimPct": ("WMaxLim_Ena", 0),
    "OutPFSet": ("OutPFSet_Ena", 0),
    "VArPct": ("VArPct_Ena", 0),
    "InOutWRte": ("StorCtl_Mod", 0),
}


def _settings() -> dict[str, Setting]:
    found = {}
    for function, (enable, idle) in _ENABLES.items():
        found[enable] = Setting(function, idle, 0, 3 if enable == "StorCtl_Mod" else 1)
        found[f"{function}_RvrtTms"] = Setting(function, 0, 0, math.inf)
        # A command acts from the next step, so no delay or ramp can be honoured.
        found[f"{function}_WinTms"] = found[f"{function}_RmpTms"] = Setting(function, 0, 0, 0)
    return found | {
        "WMaxLimPct": Setting("WMaxLimPct", 100, 0, 100),
        "OutPFSet": Setting("OutPFSet", 1, -1, 1),
        "VArPct_Mod": Setting("VArPct", legacy.OF_W_MAX, 0, 3),
        **dict.fromkeys(("VArWMaxPct", "VArMaxPct", "VArAvalPct"), Setting("VArPct", 0, -100, 100)),
        **dict.fromkeys(("OutWRte", "InWRte"), Setting("InOutWRte", 100, -100, 100)),
        "ChaGriSet": Setting("", legacy.FROM_GRID, 0, 1),
    }


class LegacyControls(TimedControls):
    _SETTINGS = _settings()

    def _lay_out(self) -> tuple[Block, ...]:
        self.settings, self.storage = Block(legacy.CONTROLS), Block(legacy.STORAGE)
        self.settings.update({"WMaxLimPct_SF": -2, "OutPFSet_SF": -3, "VArPct_SF": -2})
        self.storage["InOutWRte_SF"] = -2
        return self.settings, self.storage

    @property
    def connected(self) -> bool:
        return bool(self._value("Conn"))

    @property
    def active(self) -> int:
        """StActCtl of model 122."""
        enables = ("WMaxLim_Ena", "VArPct_Ena", "OutPFSet_Ena")
        return sum(int(self._value(name)) << bit for bit, name in enumerate(enables))

    def _command(self, p_kw: float, possible_kw: tuple[float, float]) -> Command:
        value, kva = self._value, self._device.kva
        kw = min(self._device.kw, kva)
        least, most = self._window(kw)
        if value("WMaxLim_Ena"):
            most = min(most, value("WMaxLimPct") / 100 * kw)
        limited = min(max(p_kw, least), most)
        asked_kw = None if limited == p_kw else limited
        p_kw = min(max(limited, possible_kw[0]), possible_kw[1])

        if value("VArPct_Ena") and value("VArPct_Mod"):
            point, base = {
                legacy.OF_W_MAX: ("VArWMaxPct", kw),
                legacy.OF_VAR_MAX: ("VArMaxPct", kva),
                legacy.OF_VAR_AVAILABLE: ("VArAvalPct", math.sqrt(max(kva**2 - p_kw**2, 0))),
            }[int(value("VArPct_Mod"))]
            return Command(asked_kw, value(point) / 100 * base)
        if value("OutPFSet_Ena"):
            factor = value("OutPFSet")  # negative where watts and vars flow the same way
            injects = (factor < 0) == (p_kw >= 0)
            return self._at_power_factor(p_kw, asked_kw, max(abs(factor), 0.001), injects)
        return Command(asked_kw, None)

    def _window(self, kw: float) -> tuple[float, float]:
        """The least and most kW under model 124. A negative limit forces power the other way."""
        mode, least, most = int(self._value("StorCtl_Mod")), -math.inf, math.inf
        if mode & legacy.LIMITS_CHARGE:
            least = -self._value("InWRte") / 100 * kw
        if mode & legacy.LIMITS_DISCHARGE:
            most = self._value("OutWRte") / 100 * kw
        if least > most:  # as between two writes; the gentlest value between them is taken
            least = most = min(max(0.0, most), least)
        if self._value("ChaGriSet") != legacy.FROM_GRID:  # it has no panels to charge from
            return max(least, 0), max(most, 0)
        return least, most

    def _timer_seconds(self, function: str) -> float:
        enable, idle = _ENABLES[function]
        return self._value(f"{function}_RvrtTms") if self._value(enable) != idle else 0

    def _revert(self, function: str) -> None:
        enable, idle = _ENABLES[function]
        self._block_of(enable)[enable] = idle
