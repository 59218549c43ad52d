"""Models 703 and 704 of a served device: what an outside controller may write, and its effect."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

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
class Setting:
    function: str
    initial: float
    least: float
    most: float


def _settings() -> dict[str, Setting]:
    """Every point that can be written. Powers beyond the ratings are accepted, then clipped."""
    found = {
        "ES": Setting("", 1, 0, 1),
        "WSetMod": Setting("WSet", models.WATTS, 0, 1),
        "VarSetMod": Setting("VarSet", models.VARS, 0, 4),
        "VarSetPri": Setting("VarSet", models.ACTIVE_FIRST, 0, 1),
    }
    ranges = {"WMaxLimPct": (100, 0, 100), "PF": (1, 0.001, 1), "Ext": (0, 0, 1)}
    for function, reverting in _FUNCTIONS.items():
        found[f"{function}Ena"] = found[f"{function}EnaRvrt"] = Setting(function, 0, 0, 1)
        found[f"{function}RvrtTms"] = Setting(function, 0, 0, math.inf)
        for name, fallback in reverting.items():
            limits = ranges.get(name.rpartition(".")[2], (0, -math.inf, math.inf))
            found[name] = found[fallback] = Setting(function, *limits)
    return found


class NotWritable(Exception):
    """A write to a point that is read-only or not implemented."""


class OutOfRange(Exception):
    """A write of a value that its point does not allow."""


@dataclass(frozen=True)
class Command:
    """A device's total power. None leaves that power to the run's own controller."""

    p_kw: float | None
    q_kvar: float | None


class TimedControls(ABC):
    """The writable models of a served device. Each function in them has a reversion timer."""

    _SETTINGS: ClassVar[dict[str, Setting]]

    def __init__(self, device: Inverter, clock: Callable[[], float] = time.monotonic) -> None:
        self._device, self._clock = device, clock
        self._reverts_at: dict[str, float] = {}
        self.blocks = self._lay_out()
        for block in self.blocks:
            for name in block.model.points.keys() & self._SETTINGS.keys():
                block[name] = self._SETTINGS[name].initial
        self.run_timers()

    def write(self, block: Block, offset: int, words: Sequence[int]) -> None:
        """Take all of a write or none.

        A write of several settings may span read-only points, if it leaves them as they were read.
        """
        if offset + len(words) > block.model.size:
            raise NotWritable
        self.run_timers()
        after = Block(block.model, block.registers)
        after.registers[offset : offset + len(words)] = words
        touched = set()
        for name, point in block.model.points.items():
            if point.offset + point.size <= offset or point.offset >= offset + len(words):
                continue
            if setting := self._SETTINGS.get(name):
                value = after[name]
                if value is None or not setting.least <= value <= setting.most:
                    raise OutOfRange
                touched.add(setting.function)
            elif not _as_read(name, block, after):
                raise NotWritable
        if not touched:
            raise NotWritable
        block.registers[:] = after.registers
        for function in filter(None, touched):
            self._reverts_at.pop(function, None)
            if seconds := self._timer_seconds(function):
                self._reverts_at[function] = self._clock() + seconds
        self.run_timers()

    def run_timers(self) -> None:
        """Revert each function whose time is up."""
        for function, end in list(self._reverts_at.items()):
            if end <= self._clock():
                del self._reverts_at[function]
                self._revert(function)

    def command(self, p_kw: float, possible_kw: tuple[float, float]) -> Command:
        """What the outside controller asks of a device that would otherwise give `p_kw`."""
        self.run_timers()
        return self._command(p_kw, possible_kw) if self.connected else Command(0.0, 0.0)

    @abstractmethod
    def _command(self, p_kw: float, possible_kw: tuple[float, float]) -> Command: ...

    @property
    @abstractmethod
    def connected(self) -> bool:
        """Whether the outside controller lets the device run."""

    @abstractmethod
    def _lay_out(self) -> tuple[Block, ...]:
        """The models, with their scale factors."""

    @abstractmethod
    def _timer_seconds(self, function: str) -> float:
        """How long the function has from a write; 0 if it is off or has no timer."""

    @abstractmethod
    def _revert(self, function: str) -> None: ...

    def _at_power_factor(
        self, p_kw: float, asked_kw: float | None, factor: float, injects_vars: bool
    ) -> Command:
        if abs(p_kw) > self._device.kva * factor:
            asked_kw = p_kw = math.copysign(self._device.kva * factor, p_kw)
        q_kvar = abs(p_kw) * math.tan(math.acos(factor))
        return Command(asked_kw, q_kvar if injects_vars else -q_kvar)

    def _block_of(self, name: str) -> Block:
        return next(block for block in self.blocks if name in block.model.points)

    def _value(self, name: str) -> float:
        return self._block_of(name)[name] or 0.0


def _as_read(name: str, before: Block, after: Block) -> bool:
    """Whether a read-only point is written as a client could have read it."""
    if after.words(name) == before.words(name):
        return True
    if not name.endswith("RvrtRem") or (seconds := after[name]) is None:
        return False
    return seconds <= (before[name.replace("Rem", "Tms")] or 0)  # it has counted down since


class Controls(TimedControls):
    _SETTINGS = _settings()

    def _lay_out(self) -> tuple[Block, ...]:
        self.service, self.settings = Block(models.ENTER_SERVICE), Block(models.CONTROLS)
        watts = max(power_of_ten(self._device.kva * 1000, 10**9), 0)
        self.settings.update({"WSet_SF": watts, "VarSet_SF": watts, "PF_SF": -3})
        self.settings.update({"WMaxLimPct_SF": -2, "WSetPct_SF": -2, "VarSetPct_SF": -2})
        return self.service, self.settings

    @property
    def connected(self) -> bool:
        return bool(self.service["ES"])

    def run_timers(self) -> None:
        super().run_timers()
        now = self._clock()
        for function in _FUNCTIONS:
            left = self._reverts_at.get(function, now) - now
            self.settings[f"{function}RvrtRem"] = math.ceil(left)

    def _command(self, p_kw: float, possible_kw: tuple[float, float]) -> Command:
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
            return Command(asked_kw, q_kvar)
        if value(f"{factor}Ena"):
            injects = value(f"{factor}.Ext") == models.OVER_EXCITED
            return self._at_power_factor(p_kw, asked_kw, value(f"{factor}.PF"), injects)
        return Command(asked_kw, None)

    def _reactive(self, p_kw: float) -> float:
        mode, kva = self._value("VarSetMod"), self._device.kva
        if mode == models.VARS:
            return self._value("VarSet") / 1000
        bases: dict[float, float] = {
            models.W_MAX_PCT: min(self._device.kw, kva),
            models.VAR_AVAIL_PCT: math.sqrt(max(kva**2 - p_kw**2, 0)),
        }
        return self._value("VarSetPct") / 100 * bases.get(mode, kva)

    def _timer_seconds(self, function: str) -> float:
        return self._value(f"{function}RvrtTms") if self._value(f"{function}Ena") else 0

    def _revert(self, function: str) -> None:
        reverting = {**_FUNCTIONS[function], f"{function}Ena": f"{function}EnaRvrt"}
        for name, fallback in reverting.items():
            self.settings[name] = self.settings[fallback]
