"""An outside SunSpec inverter: taking control of it, one step's exchange, and making it safe."""

import math
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import TypeVar

from cosim.hil.channels import Channel, Points
from cosim.hil.client import Client, InverterError, Refused
from cosim.hil.offer import WITHOUT_TIMER, Offer, output, read_map
from cosim.hil.ratings import Ratings
from cosim.hil.tracking import VARS_NOISE, WATTS_NOISE
from cosim.scenario.sunspec import OutsideInverterSection

READ_BACK_SECONDS = 1.5  # SunSpec allows a device 1 s to show a write that it has accepted
_POLL_SECONDS = 0.1
Fault = TypeVar("Fault")


@dataclass(frozen=True)
class Reading:
    """W and var, positive into the grid."""

    watts: float
    vars: float
    sent: tuple[float, float] = (0, 0)
    ignored: tuple[str, ...] = ()  # the points that do not read back as they were written


class OutsideInverter:
    """All calls but `stop` come from one thread."""

    ratings: Ratings
    real: Channel

    def __init__(
        self, section: OutsideInverterSection, *, stores: bool, revert_seconds: int
    ) -> None:
        self._section, self._stores, self._revert_seconds = section, stores, revert_seconds
        timeout = section.timeout.total_seconds()
        self._client = Client(section.host, section.port, section.unit, timeout)
        self._stopping = threading.Event()
        self._watts = 0.0
        self._held: list[Channel] = []  # all that must be made safe
        self.reactive: Channel | None = None
        self.pv_limit: Channel | None = None
        self.why_no_vars = ""
        self.awaits_read_back = False
        self.usual_seconds = 0.0  # for a step's requests, at the pace of the first ones

    def connect(self) -> Reading:
        """Scan the inverter and, if it is fit, hold it at zero and arm its timers."""
        blocks = read_map(self._client)
        self._offer = offer = Offer.of(blocks, self._section, stores=self._stores)
        self.ratings, self.why_no_vars = offer.ratings, offer.why_no_vars
        self.reports_vars = output(offer.meter)[1] is not None
        self._measure()
        self.real = self._first_that_arms(offer.real)
        if offer.reactive:
            self.reactive, self.why_no_vars = self._arm_if_possible(offer.reactive)
        if offer.pv_limits and self._still_injects():
            self.pv_limit, _ = self._arm_if_possible(offer.pv_limits)
        self.ratings = offer.ratings_through(self.real, self.reactive)
        requests = 2 + sum(1 + len(each.points(0, self._revert_seconds)) for each in self._held)
        self.usual_seconds = requests * self._client.seconds_per_request
        return self._measure()

    def exchange(self, watts: float, vars_: float, read_back_seconds: float) -> Reading:
        """Write a set-point, let the inverter settle, and measure its output."""
        watts, vars_ = self.ratings.clamp(watts, vars_)
        powers = {self.real: watts}
        if self.pv_limit:  # rounded up, so that it does not hold the battery back
            counts = math.ceil(round(max(watts, 0) / self.pv_limit.resolution, 6))
            powers[self.pv_limit] = min(counts * self.pv_limit.resolution, self.ratings.real)
        if self.reactive:
            powers[self.reactive] = vars_
        # Vars go first when real power grows, so that the pair is within the rating in between.
        order = reversed(powers) if abs(watts) > abs(self._watts) else powers
        rising, self._watts = watts >= self._watts, watts
        written = {each: each.points(powers[each], self._revert_seconds, rising) for each in order}
        for channel, points in written.items():
            self._write(channel, points, self._give_way)
        settle = self._section.settle.total_seconds()
        self._give_way(settle)

        def ignored() -> list[str]:
            names = self._ignored(written)
            self.awaits_read_back |= bool(names)
            return names

        try:
            names = self._poll(ignored, read_back_seconds - settle)
            reading = self._measure()
        finally:
            self.awaits_read_back = False
        return Reading(reading.watts, reading.vars, (watts, vars_), tuple(names))

    def stop(self) -> None:
        """Cut short the exchange under way, so that `make_safe` need not wait for it."""
        self._stopping.set()

    def make_safe(self, deadline: float) -> None:
        """Hold zero power, and see it measured by `deadline` on the monotonic clock.

        Releasing the inverter instead would start its own programme.
        """
        zeros = {channel: channel.hold_at_zero() for channel in self._held}

        def danger() -> str:
            reading, apparent = self._measure(), self.ratings.apparent
            too_many_vars = self.reactive and abs(reading.vars) > VARS_NOISE * apparent
            if abs(reading.watts) > WATTS_NOISE * apparent or too_many_vars:
                return f"still gives {reading.watts:g} W and {reading.vars:g} var"
            return "did not take a set-point of zero" if self._ignored(zeros) else ""

        unwritten = dict(zeros)
        with closing(self._client):
            while zeros:
                for channel, points in list(unwritten.items()):
                    with suppress(InverterError):  # the others may get through; it is tried again
                        self._write(channel, points)
                        del unwritten[channel]
                try:
                    fault = danger()
                except InverterError as error:
                    fault = str(error)
                if not fault:
                    return
                if time.monotonic() > deadline:
                    raise InverterError(fault)
                time.sleep(_POLL_SECONDS)

    def _first_that_arms(self, choices: list[Channel]) -> Channel:
        """A map may list functions that the device ignores, so each is tried in turn."""
        faults = []
        self._held.append(choices[0])
        for channel in choices:
            if fault := self._arm(channel):
                faults.append(fault)
                continue
            self._held[-1] = channel
            self._release(choices[: len(faults)], keep=channel)
            return channel
        raise InverterError(faults[0])

    def _arm_if_possible(self, choices: list[Channel]) -> tuple[Channel | None, str]:
        try:
            return self._first_that_arms(choices), ""
        except InverterError as error:
            self._give_way()
            self._held.pop()
            self._release(choices)
            return None, str(error)

    def _release(self, abandoned: list[Channel], keep: Channel | None = None) -> None:
        """Leave no zero in force on a channel that is not driven."""
        for each in abandoned:
            if not (keep and (keep.block, keep.enable) == (each.block, each.enable)):
                with suppress(Refused):
                    self._write(each, {each.enable: 0})

    def _arm(self, channel: Channel) -> str:
        """Set zero and start the timer. Returns what went wrong, if anything."""
        seconds = self._revert_seconds
        written = channel.preparation(seconds) | channel.points(0, seconds)
        try:
            self._write(channel, written, self._give_way)
        except Refused as error:
            return f"{error}; allow remote control on it"

        def fault() -> str:
            found = self._client.read(channel.block.model)
            ignored = channel.differences(written, found, self.ratings.real)
            if ignored and self._section.read_back:
                return f"ignores writes to {', '.join(ignored)}; allow remote control on it"
            counts_down = seconds and channel.reversion
            if counts_down and found[channel.timer.replace("Tms", "Rem")] == 0:
                return f"does not start its reversion timer for {channel}{WITHOUT_TIMER}"
            return ""

        return self._poll(fault, READ_BACK_SECONDS)

    def _write(
        self, channel: Channel, points: Points, before_each: Callable[[], None] = lambda: None
    ) -> None:
        names = list(points)
        for place, name in enumerate(names):
            before_each()
            try:
                self._client.write(channel.block, name, points[name])
            except Refused:
                if place or not channel.mirror or len(names) == 1:
                    raise
                # The window was not where it was thought to be, so its other end moves first.
                for end in names[1], name:
                    self._client.write(channel.block, end, points[end])

    def _ignored(self, written: Mapping[Channel, Points]) -> list[str]:
        if not self._section.read_back:
            return []
        found = {model: self._client.read(model) for model in {c.block.model for c in written}}
        return [
            name
            for channel, points in written.items()
            for name in channel.differences(points, found[channel.block.model], self.ratings.real)
        ]

    def _poll(self, fault: Callable[[], Fault], seconds: float) -> Fault:
        """Look until there is no fault, and once more when the time is up."""
        deadline = time.monotonic() + seconds
        while True:
            last = time.monotonic() >= deadline
            if not (found := fault()) or last:
                return found
            self._give_way(_POLL_SECONDS)

    def _give_way(self, seconds: float = 0) -> None:
        if self._stopping.wait(seconds):
            raise InverterError("is being made safe")

    def _still_injects(self) -> bool:
        """Whether power flows with the battery held at zero, as a hybrid inverter's PV does."""
        noise = WATTS_NOISE * self.ratings.apparent
        return self._poll(lambda: self._measure().watts > noise, READ_BACK_SECONDS)

    def _measure(self) -> Reading:
        meter, invert = self._offer.meter, self._section.invert
        watts, vars_ = output(self._client.read(meter.model))
        if not self.reports_vars:
            vars_ = vars_ or 0.0
        if watts is None or vars_ is None:
            raise InverterError(f"does not report its output (W and var in model {meter.model.id})")
        if math.hypot(watts, vars_) > 2 * self.ratings.apparent:
            raise InverterError(f"reports {watts:g} W and {vars_:g} var, over twice its rating")
        return Reading(-watts if "W" in invert else watts, -vars_ if "Var" in invert else vars_)
