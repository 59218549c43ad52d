"""Models 703 and 704 of a served device: what an outside controller may write, and its effect."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cosim.devices import Inverter
from cosim.hil import models
from cosim.hil.block import Block, power_of_ten

# Each control function, with the points that its reversion timer replaces.
_FUNCTIONS = {
    "WSet": {"WSet": "WSetRvrt", "WSetPct": "WSetPctRvrt"},
    "VarSet": {"VarSet": "VarSetRvrt", "VarSetPct": "VarSetPctRvrt"},
    "WMaxLimPct": {"WMaxLimPct": "WMaxLimPctRvrt"},
    "PFWInj": {"PFWInj.PF": "PFWInjRvrt.PF", "PFWInj.Ext": "PFWInjRvrt.Ext"},
    "PFWAbs": {"PFWAbs.PF": "PFWAbsRvrt.PF", "PFWAbs.Ext": "PFWAbsRvrt.Ext"},
}


@dataclass(frozen=True)
class _Setting:
    function: str
    initial: float
    least: float
    most: float


def _settings() -> dict[str, _Setting]:
    """Every point that can be written. Powers beyond the ratings are accepted, then clipped."""
    found = {
        "ES": _Setting("", 1, 0, 1),
        "WSetMod": _Setting("WSet", models.WATTS, 0, 1),
        "VarSetMod": _Setting("VarSet", models.VARS, 0, 4),
        "VarSetPri": _Setting("VarSet", models.ACTIVE_FIRST, 0, 1),
    }
    ranges = {"WMaxLimPct": (100, 0, 100), "PF": (1, 0.001, 1), "Ext": (0, 0, 1)}
    for function, reverting in _FUNCTIONS.items():
        found[f"{function}Ena"] = found[f"{function}EnaRvrt"] = _Setting(function, 0, 0, 1)
        found[f"{function}RvrtTms"] = _Setting(function, 0, 0, math.inf)
        for name, fallback in reverting.items():
            limits = ranges.get(name.rpartition(".")[2], (0, -math.inf, math.inf))
            found[name] = found[fallback] = _Setting(function, *limits)
    return found


_SETTINGS = _settings()


class NotWritable(Exception):
    """A write that would change a point that is read-only or not implemented."""


class OutOfRange(Exception):
    """A write of a value that its point does not allow."""


class Controls:
    def __init__(self, device: Inverter, clock: Callable[[], float] = time.monotonic) -> None:
        self._device, self._clock = device, clock
        self._reverts_at: dict[str, float] = {}
        self.service, self.settings = Block(models.ENTER_SERVICE), Block(models.CONTROLS)
        watts = max(power_of_ten(device.kva * 1000, 10**9), 0)
        self.settings.update({"WSet_SF": watts, "VarSet_SF": watts, "PF_SF": -3})
        self.settings.update({"WMaxLimPct_SF": -2, "WSetPct_SF": -2, "VarSetPct_SF": -2})
        for name, setting in _SETTINGS.items():
            (self.service if name == "ES" else self.settings)[name] = setting.initial
        self.run_timers()

    def write(self, block: Block, offset: int, words: Sequence[int]) -> None:
        """Take all of a write or none. Clients may write read-only points back as they were."""
        if block not in (self.service, self.settings) or offset + len(words) > block.model.size:
            raise NotWritable
        self.run_timers()
        after = Block(block.model, block.registers)
        after.registers[offset : offset + len(words)] = words
        touched = set()
        for name, point in block.model.points.items():
            if point.offset + point.size <= offset or point.offset >= offset + len(words):
                continue
            if setting := _SETTINGS.get(name):
                value = after[name]
                if value is None or not setting.least <= value <= setting.most:
                    raise OutOfRange
                touched.add(setting.function)
            elif after.words(name) != block.words(name) and not name.endswith("RvrtRem"):
                raise NotWritable
        block.registers[:] = after.registers
        for function in touched & _FUNCTIONS.keys():
            self._reverts_at.pop(function, None)
            if self._value(f"{function}Ena") and (seconds := self._value(f"{function}RvrtTms")):
                self._reverts_at[function] = self._clock() + seconds
        self.run_timers()

    def run_timers(self) -> None:
        """Revert each function whose time is up, and count down the rest."""
        now = self._clock()
        for function, reverting in _FUNCTIONS.items():
            if self._reverts_at.get(function, math.inf) <= now:
                del self._reverts_at[function]
                for name, fallback in {**reverting, f"{function}Ena": f"{function}EnaRvrt"}.items():
                    self.settings[name] = self.settings[fallback]
            left = self._reverts_at.get(function, now) - now
            self.settings[f"{function}RvrtRem"] = math.ceil(left)

    def command(self, p_kw: float, possible_kw: tuple[float, float]) -> "Command":
        """What the outside controller asks of a device that would otherwise give `p_kw`."""
        self.run_timers()
        if not self.service["ES"]:
            return Command(0.0, 0.0)
        value, kva = self._value, self._device.kva
        kw = min(self._device.kw, kva)
        asked_kw = None
        if value("WSetEna"):
            in_watts = value("WSetMod") == models.WATTS
            asked_kw = p_kw = value("WSet") / 1000 if in_watts else value("WSetPct") / 100 * kw
        if value("WMaxLimPctEna") and p_kw > value("WMaxLimPct") / 100 * kw:
            asked_kw = p_kw = value("WMaxLimPct") / 100 * kw
        p_kw = min(max(p_kw, possible_kw[0]), possible_kw[1])

        factor = "PFWInj" if p_kw >= 0 else "PFWAbs"
        if value("VarSetEna"):
            q_kvar = self._reactive(p_kw)
            room = math.sqrt(max(kva**2 - q_kvar**2, 0))
            if value("VarSetPri") == models.REACTIVE_FIRST and abs(p_kw) > room:
                asked_kw = math.copysign(room, p_kw)
        elif value(f"{factor}Ena"):
            power_factor = value(f"{factor}.PF")
            if abs(p_kw) > kva * power_factor:
                asked_kw = p_kw = math.copysign(kva * power_factor, p_kw)
            sign = 1 if value(f"{factor}.Ext") == models.OVER_EXCITED else -1
            q_kvar = sign * abs(p_kw) * math.tan(math.acos(power_factor))
        else:
            return Command(asked_kw, None)
        return Command(asked_kw, q_kvar)

    def _reactive(self, p_kw: float) -> float:
        mode, kva = self._value("VarSetMod"), self._device.kva
        if mode == models.VARS:
            return self._value("VarSet") / 1000
        bases: dict[float, float] = {
            models.W_MAX_PCT: min(self._device.kw, kva),
            models.VAR_AVAIL_PCT: math.sqrt(max(kva**2 - p_kw**2, 0)),
        }
        return self._value("VarSetPct") / 100 * bases.get(mode, kva)

    def _value(self, name: str) -> float:
        return self.settings[name] or 0.0


@dataclass(frozen=True)
class Command:
    """A device's total power. None leaves that power to the run's own controller."""

    p_kw: float | None
    q_kvar: float | None
