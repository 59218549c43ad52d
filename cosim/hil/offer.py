"""What an outside inverter's map offers, and how it can be driven. Nothing here writes."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from cosim.hil import channels, models
from cosim.hil import legacy_models as legacy
from cosim.hil.block import Block
from cosim.hil.channels import Channel
from cosim.hil.client import Client, InverterError, Refused
from cosim.hil.ratings import Ratings, stated
from cosim.scenario.sunspec import OutsideInverterSection

_METERS = (models.MEASUREMENT, *legacy.INTEGER_MEASUREMENTS, *legacy.FLOAT_MEASUREMENTS)
_READ = (
    *(models.COMMON, *_METERS, models.CAPACITY, models.CONTROLS),
    *(legacy.NAMEPLATE, legacy.SETTINGS, legacy.CONTROLS, legacy.STORAGE),
)
WITHOUT_TIMER = (
    ", so it would keep its last set-point if this program were killed. "
    "To accept that, set watchdog = false"
)


class NoTimer(InverterError):
    """It could be driven, but nothing would stop it if this program were killed."""


def read_map(client: Client) -> dict[int, Block]:
    """The device's models that matter here, by number."""
    client.scan()
    blocks = {}
    for model in _READ:
        if model.id in client.found:
            with suppress(Refused):  # one that is listed and cannot be read offers nothing
                blocks[model.id] = client.read(model)
    return blocks


def output(meter: Block) -> tuple[float | None, float | None]:
    """The W and var in a measurement model, with the device's own signs."""
    return meter["W"], meter["Var" if meter.model is models.MEASUREMENT else "VAr"]


def find_meter(blocks: dict[int, Block]) -> Block | None:
    meters = (blocks[model.id] for model in _METERS if model.id in blocks)
    return next((meter for meter in meters if meter["W"] is not None), None)


@dataclass(frozen=True)
class Offer:
    """Each list of channels has the best first. A device may turn out to ignore any of them."""

    ratings: Ratings
    meter: Block
    real: list[Channel]
    reactive: list[Channel]
    why_no_vars: str
    pv_limits: list[Channel]  # for the panels of a hybrid inverter that stands for a battery

    @classmethod
    def of(
        cls, blocks: dict[int, Block], section: OutsideInverterSection, *, stores: bool
    ) -> "Offer":
        """Raises InverterError with the reason, if it cannot stand for that kind of device."""
        if not any(model.id in blocks for model in _METERS):
            raise InverterError(
                "has no inverter measurements (SunSpec model 701, 101 to 103 or 111 to 113)"
            )

        def usable(candidates: list[Channel]) -> list[Channel]:
            return [
                replace(each, sign=-1) if each.point in section.invert else each
                for each in candidates
                if each.offered
            ]

        def timed(candidates: list[Channel]) -> list[Channel]:
            return [each for each in candidates if each.has_timer or not section.watchdog]

        def real_channels(watts: float) -> list[Channel]:
            charge = stated(blocks, "charge") or stated(blocks, "charge", section.charge_kw) or 0
            others = (
                channels.storage_windows(blocks, charge)
                if stores
                else channels.power_limits(blocks, watts)
            )
            found = usable([*channels.real_setpoints(blocks, watts), *others])
            return [each for each in found if section.setpoint in ("auto", each.point)]

        if not real_channels(1):  # no rating would mend this, so it is told first
            raise InverterError(_why_no_setpoint(blocks, section, stores))
        ratings = Ratings.of(blocks, section, stores=stores)
        if (meter := find_meter(blocks)) is None:
            raise InverterError("does not report its output (W); it may be asleep")
        real = real_channels(ratings.real)
        if not timed(real):
            raise NoTimer(f"has no reversion timer for {real[0]}{WITHOUT_TIMER}")

        rated_vars = stated(blocks, "inject_vars", section.rated_kvar) or 0
        reactive = usable(channels.reactive_setpoints(blocks, ratings.real, rated_vars))
        why_no_vars = ""
        if not section.reactive:
            why_no_vars = "has reactive = false"
        elif not reactive:
            why_no_vars = "takes no reactive set-point"
        elif output(meter)[1] is None:
            why_no_vars = "does not report its reactive power"
        elif not timed(reactive):
            why_no_vars = f"has no reversion timer for {reactive[0]}"
        limits = timed(usable(channels.power_limits(blocks, ratings.real))) if stores else []
        reactive = [] if why_no_vars else timed(reactive)
        return cls(ratings, meter, timed(real), reactive, why_no_vars, limits)

    def ratings_through(self, real: Channel, reactive: Channel | None) -> Ratings:
        """A percentage reaches no further than its base."""
        watts = real.base or math.inf
        vars_ = (reactive.base or math.inf) if reactive else 0
        return replace(
            self.ratings,
            inject=min(self.ratings.inject, watts),
            absorb=min(self.ratings.absorb, watts),
            inject_vars=min(self.ratings.inject_vars, vars_),
            absorb_vars=min(self.ratings.absorb_vars, vars_),
        )


def timer_caution(real: Channel, seconds: int | None = None) -> str:
    """What is left to protect the device if this program is killed; 0 s is an unarmed timer."""
    if seconds == 0:
        return "has no reversion timer in use, so it keeps its last set-point if this program dies"
    then = "hold it at zero" if real.reversion else "return it to its own programme, not to zero"
    after = f"after {seconds} s " if seconds else ""
    return (
        f"has a reversion timer that {after}should {then}, if this program is killed. That is "
        "only the device's own promise: some timers count down and do nothing, so try it"
    )


def _why_no_setpoint(
    blocks: dict[int, Block], section: OutsideInverterSection, stores: bool
) -> str:
    kind = "battery" if stores else "PV"
    if section.setpoint != "auto":
        return f"does not offer {section.setpoint} for a {kind}; remove the key setpoint"
    other = "OutWRte and InWRte in model 124" if stores else "WMaxLimPct in model 704 or 123"
    words = f"takes no real power set-point for a {kind} (WSet or WSetPct in model 704, or {other})"
    if stores and any(each.offered for each in channels.storage_windows(blocks, 1)):
        return (
            "has model 124 but no charging rate (WChaMax), as when no battery is attached; "
            "if it has one, give its rate as charge_kw"
        )
    if stores and any(each.offered for each in channels.power_limits(blocks, 1)):
        return f"{words}; it takes only a limit on its output, so it can stand for a PV"
    return words
