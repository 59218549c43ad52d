"""An outside SunSpec inverter: its ratings, its set-points, and how it is made safe."""

import math
import threading
import time
from contextlib import closing, suppress
from dataclasses import dataclass

from cosim.hil import models
from cosim.hil.block import Block
from cosim.hil.client import Client, InverterError

_NEEDED = (models.MEASUREMENT, models.CAPACITY, models.CONTROLS)
_READ_BACK_SECONDS = 1.5  # how long a device may take to show settings that it has accepted


@dataclass(frozen=True)
class Ratings:
    """In W, var and VA; all positive."""

    apparent: float
    real: float
    inject: float
    absorb: float
    inject_vars: float
    absorb_vars: float

    @classmethod
    def of(cls, capacity: Block) -> "Ratings":
        """The lower of each nameplate rating and its setting, where the device has them."""

        def lowest(*names: str, otherwise: float = math.inf) -> float:
            values = [capacity[name + suffix] for name in names for suffix in ("", "Rtg")]
            return min((value for value in values if value is not None), default=otherwise)

        real = lowest("WMax", otherwise=0)
        if not real:
            raise InverterError("states no power rating (WMaxRtg in model 702)")
        apparent = lowest("VAMax", otherwise=real)
        return cls(
            apparent=apparent,
            real=real,
            inject=min(lowest("WMax", "WDisChaRteMax"), apparent),
            absorb=min(lowest("WMax", "WChaRteMax"), apparent),
            inject_vars=lowest("VarMaxInj", otherwise=apparent),
            absorb_vars=lowest("VarMaxAbs", otherwise=apparent),
        )

    def clamp(self, watts: float, vars_: float) -> tuple[float, float]:
        """Real power goes first, as in the plant. What is not a number becomes zero."""
        watts, vars_ = (value if math.isfinite(value) else 0.0 for value in (watts, vars_))
        watts = min(max(watts, -self.absorb), self.inject)
        room = math.sqrt(max(self.apparent**2 - watts**2, 0))
        return watts, min(max(vars_, -self.absorb_vars, -room), self.inject_vars, room)


@dataclass(frozen=True)
class Channel:
    """One way to set a power in model 704."""

    function: str  # the stem of its enable, mode and timer points
    point: str
    mode: int | None
    per_unit: float  # the point's value for one W or var

    def points(self, controls: Block, power: float, revert_seconds: int) -> dict[str, float]:
        """What to write for one set-point. The enable goes last: it starts the timer."""
        step = controls.resolution(self.point) or 1
        # Rounding towards zero keeps a clamped set-point within its rating.
        value = math.trunc(round(power * self.per_unit / step, 6)) * step
        timer = {f"{self.function}RvrtTms": revert_seconds} if revert_seconds else {}
        return {self.point: value, **timer, f"{self.function}Ena": 1}

    def preparation(self, revert_seconds: int) -> dict[str, float]:
        """What to write once. Zero goes before the mode, which could wake an old value."""
        points: dict[str, float] = {self.point: 0}
        if self.mode is not None:
            points[f"{self.function}Mod"] = self.mode
        if revert_seconds:
            points |= {f"{self.point}Rvrt": 0, f"{self.function}EnaRvrt": 1}
        return points


@dataclass(frozen=True)
class Reading:
    watts: float
    vars: float
    ignored: tuple[str, ...] = ()  # the points that do not read back as they were written


class OutsideInverter:
    """All calls but `stop` come from one thread."""

    def __init__(self, client: Client, *, absorbs: bool, revert_seconds: int) -> None:
        self._client, self._absorbs, self._revert_seconds = client, absorbs, revert_seconds
        self._stopping = threading.Event()
        self._watts = 0.0
        self._channels: list[Channel] = []  # real power, then reactive; empty until first written

    def connect(self) -> Reading:
        """Scan the inverter and, if it is fit, hold it at zero and arm its timers."""
        client = self._client
        client.scan()
        if missing := [model.id for model in _NEEDED if model.id not in client.found]:
            raise InverterError(
                f"lacks SunSpec DER models {missing}; it has {sorted(client.found)}"
            )
        self.ratings = Ratings.of(client.read(models.CAPACITY))
        self._controls = client.read(models.CONTROLS)
        self._measure()
        self._channels = self._choose_channels()
        written: dict[str, float] = {}
        for channel in self._channels:
            points = channel.preparation(self._revert_seconds)
            points |= channel.points(self._controls, 0, self._revert_seconds)
            client.write(self._controls, points)
            written |= points
        deadline = time.monotonic() + _READ_BACK_SECONDS
        while fault := self._arming_fault(written):
            if time.monotonic() > deadline or self._stopping.wait(0.1):
                raise InverterError(fault)
        return self._measure()

    @property
    def takes_vars(self) -> bool:
        return len(self._channels) > 1

    def exchange(self, watts: float, vars_: float, settle_seconds: float) -> Reading:
        """Write a set-point, let the inverter settle, and measure its output."""
        written: dict[str, float] = {}
        watts, vars_ = self.ratings.clamp(watts, vars_)
        powers = list(zip(self._channels, (watts, vars_), strict=False))
        # Vars go first when real power grows, so that the pair is within the rating in between.
        growing, self._watts = abs(watts) > abs(self._watts), watts
        for channel, power in reversed(powers) if growing else powers:
            written |= channel.points(self._controls, power, self._revert_seconds)
        for name, value in written.items():
            self._give_way()
            self._client.write(self._controls, {name: value})
        self._give_way(settle_seconds)
        reading = self._measure()
        self._give_way()
        ignored = self._differences(written, self._client.read(models.CONTROLS))
        return Reading(reading.watts, reading.vars, ignored)

    def stop(self) -> None:
        """Cut short the exchange under way, so that `make_safe` need not wait for it."""
        self._stopping.set()

    def make_safe(self) -> None:
        """Hold zero power. Releasing the inverter instead would start its own programme."""
        zeros = [channel.points(self._controls, 0, 0) for channel in self._channels]
        with closing(self._client):
            for points in zeros:
                with suppress(InverterError):  # the other may get through, and both are read back
                    self._client.write(self._controls, points)
            written = {name: value for points in zeros for name, value in points.items()}
            deadline = time.monotonic() + _READ_BACK_SECONDS
            while written and self._differences(written, self._client.read(models.CONTROLS)):
                if time.monotonic() > deadline:
                    raise InverterError("did not take a set-point of zero")
                time.sleep(0.1)

    def _give_way(self, seconds: float = 0) -> None:
        if self._stopping.wait(seconds):
            raise InverterError("is being made safe")

    def _measure(self) -> Reading:
        block = self._client.read(models.MEASUREMENT)
        watts, vars_ = block["W"], block["Var"]
        if watts is None or vars_ is None:
            raise InverterError("does not report its output (W and Var in model 701)")
        if math.hypot(watts, vars_) > 2 * self.ratings.apparent:
            raise InverterError(f"reports {watts:g} W and {vars_:g} var, over twice its rating")
        return Reading(watts, vars_)

    def _choose_channels(self) -> list[Channel]:
        percent = 100 / self.ratings.real
        real = [
            Channel("WSet", "WSet", models.WATTS, 1),
            Channel("WSet", "WSetPct", models.W_MAX_PCT, percent),
        ]
        if not self._absorbs:
            real.append(Channel("WMaxLimPct", "WMaxLimPct", None, percent))
        reactive = [
            Channel("VarSet", "VarSet", models.VARS, 1),
            Channel("VarSet", "VarSetPct", models.W_MAX_PCT, percent),
        ]

        def implemented(*names: str) -> bool:
            return all(self._controls[name] is not None for name in names)

        usable = [
            [each for each in choices if implemented(*each.preparation(0), f"{each.function}Ena")]
            for choices in (real, reactive)
        ]
        if not usable[0]:
            names = " or ".join(each.point for each in real)
            raise InverterError(f"takes no real power set-point ({names} in model 704)")
        chosen = [choices[0] for choices in usable if choices]
        for each in chosen if self._revert_seconds else ():
            if not implemented(*each.preparation(1), f"{each.function}RvrtTms"):
                raise InverterError(f"has no reversion timer for {each.point}{_WITHOUT_TIMER}")
        return chosen

    def _arming_fault(self, written: dict[str, float]) -> str:
        """Some devices acknowledge writes that they ignore, or show a timer that never runs."""
        controls = self._client.read(models.CONTROLS)
        if ignored := self._differences(written, controls):
            return f"ignores writes to {', '.join(ignored)}; allow remote control on it"
        for channel in self._channels if self._revert_seconds else ():
            if controls[f"{channel.function}RvrtRem"] == 0:
                return f"does not start its reversion timer for {channel.point}{_WITHOUT_TIMER}"
        return ""

    def _differences(self, written: dict[str, float], controls: Block) -> tuple[str, ...]:
        rounding = {each.point: self.ratings.real * each.per_unit / 100 for each in self._channels}
        return tuple(
            name
            for name, value in written.items()
            if (found := controls[name]) is None or abs(found - value) > rounding.get(name, 0)
        )


_WITHOUT_TIMER = (
    ", so it would keep its last set-point if this program were killed. "
    "To accept that, set watchdog = false"
)
