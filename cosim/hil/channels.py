"""The ways in which SunSpec models set an inverter's real or reactive power."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from cosim.hil import legacy_models as legacy
from cosim.hil import models
from cosim.hil.block import Block

_LONGEST_TIMER_SECONDS = 65534  # the older models count them in one register
Points = dict[str, float]


@dataclass(frozen=True, eq=False)
class Channel:
    """One set-point of one model, with its enable and its reversion timer."""

    block: Block  # the model as it was scanned
    point: str
    enable: str
    timer: str
    base: float | None  # the W or var that 100% stands for; None if the point is in W or var
    modes: Mapping[str, float] = field(default_factory=dict)
    preferences: Mapping[str, float] = field(default_factory=dict)  # set where the device has them
    reversion: Mapping[str, float] = field(default_factory=dict)  # without it, the timer releases
    enabled: int = 1
    mirror: str = ""  # a point that takes the opposite value
    sign: int = 1

    def __str__(self) -> str:
        names = f"{self.point} and {self.mirror}" if self.mirror else self.point
        return f"{names} of model {self.block.model.id}"

    @property
    def offered(self) -> bool:
        names = filter(None, (self.point, self.mirror, self.enable, *self.modes))
        return self.base != 0 and all(self.block[name] is not None for name in names)

    @property
    def has_timer(self) -> bool:
        return all(self.block[name] is not None for name in (self.timer, *self.reversion))

    @property
    def per_unit(self) -> float:
        """The point's value for one W or var."""
        return self.sign * (100 / self.base if self.base else 1)

    @property
    def resolution(self) -> float:
        """The W or var of one count."""
        return (self.block.resolution(self.point) or 1) / abs(self.per_unit)

    def preparation(self, revert_seconds: int) -> Points:
        """What to write once. Zero goes before the mode, which could wake an old value."""
        points = self._setpoint(0)
        for name, value in {**self.modes, **self.preferences}.items():
            if self.block[name] not in (None, value):  # a mode may be fixed, and refuse any write
                points[name] = value
        return points | (dict(self.reversion) if revert_seconds else {})

    def points(self, power: float, revert_seconds: int, rising: bool = True) -> Points:
        """What to write for one set-point. The enable goes last: it starts the timer."""
        points = self._setpoint(power, rising)
        if revert_seconds:
            points[self.timer] = min(revert_seconds, _LONGEST_TIMER_SECONDS)
        elif self.block[self.timer] and not self.reversion:  # another's timer would release it
            points[self.timer] = 0
        return points | {self.enable: self.enabled}

    def hold_at_zero(self) -> Points:
        stop_timer = {self.timer: 0} if self.has_timer and not self.reversion else {}
        return self._setpoint(0) | stop_timer | {self.enable: self.enabled}

    def differences(self, written: Points, found: Block, rated_watts: float) -> list[str]:
        """The points that do not read back. A device may round a set-point by 1% of its rating."""
        slack = dict.fromkeys((self.point, self.mirror), abs(rated_watts * self.per_unit) / 100)
        return [
            name
            for name, value in written.items()
            if (now := found[name]) is None or abs(now - value) > slack.get(name, 0)
        ]

    def _setpoint(self, power: float, rising: bool = True) -> Points:
        # Rounding towards zero keeps a clamped set-point within its rating.
        value = math.trunc(round(power / self.resolution, 6)) * self.resolution * self.per_unit
        if not self.mirror:
            return {self.point: value}
        # The two are the ends of a window, which must open before it closes on the new value.
        ends = [(self.point, value), (self.mirror, -value)]
        return dict(ends if rising == (self.sign > 0) else reversed(ends))


def power_limits(blocks: Mapping[int, Block], watts: float) -> list[Channel]:
    """Ceilings on real power, for a device rated at `watts`."""
    found = []
    if block := blocks.get(models.CONTROLS.id):
        found.append(_der(block, "WMaxLimPct", "WMaxLimPct", watts))
    if block := blocks.get(legacy.CONTROLS.id):
        timer, at_once = "WMaxLimPct_RvrtTms", _at_once("WMaxLimPct")
        found.append(Channel(block, "WMaxLimPct", "WMaxLim_Ena", timer, watts, {}, at_once))
    return found


def real_setpoints(blocks: Mapping[int, Block], watts: float) -> list[Channel]:
    if not (block := blocks.get(models.CONTROLS.id)):
        return []
    return [
        _der(block, "WSet", "WSet", None, models.WATTS),
        _der(block, "WSet", "WSetPct", watts, models.W_MAX_PCT),
    ]


def storage_windows(blocks: Mapping[int, Block], charge_watts: float) -> list[Channel]:
    """Model 124 has only a limit each way. Closing the two on one value makes it a set-point."""
    if not (block := blocks.get(legacy.STORAGE.id)):
        return []
    window = Channel(
        block,
        "OutWRte",
        "StorCtl_Mod",
        "InOutWRte_RvrtTms",
        block["WChaMax"] or charge_watts,
        preferences=_at_once("InOutWRte") | {"ChaGriSet": legacy.FROM_GRID},
        enabled=legacy.LIMITS_CHARGE | legacy.LIMITS_DISCHARGE,
        mirror="InWRte",
    )
    return [window]


def reactive_setpoints(blocks: Mapping[int, Block], watts: float, vars_: float) -> list[Channel]:
    """`vars_` is the stated reactive rating, or 0."""
    found = []
    if block := blocks.get(models.CONTROLS.id):
        found.append(_der(block, "VarSet", "VarSet", None, models.VARS))
        found.append(_der(block, "VarSet", "VarSetPct", watts, models.W_MAX_PCT))
    if block := blocks.get(legacy.CONTROLS.id):
        choices = [("VArWMaxPct", watts, legacy.OF_W_MAX), ("VArMaxPct", vars_, legacy.OF_VAR_MAX)]
        # Some devices have one fixed mode, so the one that is set goes first.
        for point, base, mode in sorted(choices, key=lambda each: each[2] != block["VArPct_Mod"]):
            wanted = _at_once("VArPct") | {"VArPct_Mod": mode}
            found.append(Channel(block, point, "VArPct_Ena", "VArPct_RvrtTms", base, {}, wanted))
    return found


def _der(
    block: Block, function: str, point: str, base: float | None, mode: int | None = None
) -> Channel:
    """A function of model 704, whose timer can be told to fall back to zero."""
    return Channel(
        block,
        point,
        f"{function}Ena",
        f"{function}RvrtTms",
        base,
        modes={} if mode is None else {f"{function}Mod": mode},
        reversion={f"{point}Rvrt": 0, f"{function}EnaRvrt": 1},
    )


def _at_once(function: str) -> Points:
    """No random delay and no ramp."""
    return {f"{function}_WinTms": 0, f"{function}_RmpTms": 0}
