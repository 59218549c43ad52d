"""How a run is operated: its pacing, the link to the controller, and events."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from cosim.scenario.federation import Federation, PositiveDuration
from cosim.scenario.section import Duration, Name, Section, format_duration, parse_duration
from cosim.scenario.time_schema import TimeSection

_BUDGET_SHARE = 0.8  # of the deadline; the rest is for the messages

Probability = Annotated[float, Field(ge=0, le=1)]
Deviation = Annotated[float, Field(ge=0, le=1)]


def _time_or_offset(value: Any) -> datetime | timedelta:
    if isinstance(value, datetime):
        return value
    if isinstance(value, timedelta) or (isinstance(value, str) and ":" not in value):
        return parse_duration(value)
    try:
        return datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise ValueError(
            f'give the time since the start, as in "10min", or a date and time such as'
            f" 2026-06-21T12:10:00, not {value}"
        ) from None


EventTime = Annotated[
    datetime | timedelta,
    BeforeValidator(_time_or_offset),
    PlainSerializer(lambda at: at if isinstance(at, datetime) else format_duration(at)),
]


class Realtime(Section):
    """Durations are in simulated time: at `speed = 60`, "30s" takes half a second."""

    speed: float = Field(0.0, ge=0, description="1 for real time, 60 for 60 times it, 0 unpaced")
    deadline: PositiveDuration | None = Field(None, description="into the step; default half")
    budget: PositiveDuration | None = Field(None, description="for a solve; default 80% of that")
    max_misses: int = Field(3, ge=1, description="the miss in a row that brings the safe value")
    safe: Literal["idle", "zero"] = Field("idle", description='"zero" also turns the PVs off')

    def deadline_seconds(self, step: timedelta) -> float:
        """The simulated time from a step's start until its set-points must have arrived."""
        return (self.deadline or step / 2).total_seconds()

    def budget_seconds(self, step: timedelta) -> float | None:
        """The wall time that the controller may take, or None for no limit."""
        if self.budget:
            return self.budget.total_seconds() / (self.speed or 1)
        return _BUDGET_SHARE * self.deadline_seconds(step) / self.speed if self.speed else None


class Link(Section):
    """What goes wrong between plant and controller. Delays are in simulated time."""

    seed: int = Field(0, ge=0)
    delay: Duration = Field(timedelta(0), description="added to every round trip")
    jitter: Duration = Field(timedelta(0), description="a further delay, uniform from 0 to this")
    loss: Probability = Field(0.0, description="the share of set-point messages lost")
    measurement_loss: Probability = Field(0.0, description="the share of state messages lost")
    voltage_noise_pu: Deviation = Field(0.0, description="standard deviation")
    soc_noise: Deviation = Field(0.0, description="standard deviation, as a share of kwh")
    power_noise_kw: float = Field(0.0, ge=0, description="standard deviation, of kvar too")

    @property
    def impaired(self) -> bool:
        return any(value for key, value in self if key != "seed")


class Event(Section):
    at: EventTime = Field(description='since the start, as in "10min", or a date and time')
    action: Literal["trip", "restore", "open", "close", "refuse", "scale_load"]
    target: tuple[Name, ...] = Field((), description="devices, lines or loads")
    factor: float | None = Field(None, ge=0, le=1000, description="for scale_load")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.action == "scale_load":
            if self.factor is None:
                raise ValueError('action "scale_load" needs a factor, as in factor = 1.2')
        elif self.factor is not None:
            raise ValueError(f'factor is for action "scale_load" only, not "{self.action}"')
        elif not self.target:
            example = "line.sw1" if self.action in ("open", "close") else "b1"
            raise ValueError(f'action "{self.action}" needs a target, as in target = "{example}"')
        return self

    def step(self, time: TimeSection) -> int:
        """The first step that starts at or after this event."""
        return first_step_from(self.at, time)


def first_step_from(offset: datetime | timedelta, time: TimeSection) -> int:
    start = time.start
    if isinstance(offset, datetime):
        if not (offset.tzinfo and start.tzinfo):
            offset, start = offset.replace(tzinfo=None), start.replace(tzinfo=None)
        offset = offset - start
    return -(-offset // time.step)


def needs_helics(realtime: Realtime, federation: Federation) -> str:
    """Why this scenario cannot run in one process and how to mend that, or "" where it can."""
    if realtime.speed:
        return "realtime.speed: a loop in one process is not paced. Set it to 0"
    if federation.has_guests:
        return "federation: a loop in one process has no other federates. Leave them out"
    if federation.transport == "endpoints":
        return 'federation.transport: a loop in one process has no endpoints. Set it to "values"'
    return ""


def check_operation(
    time: TimeSection,
    realtime: Realtime,
    link: Link,
    events: Sequence[Event],
    federation: Federation,
) -> list[str]:
    """Each way in which these sections disagree."""
    problems = []
    step = time.step
    if realtime.deadline and realtime.deadline >= step:
        problems.append(
            f"realtime.deadline: must be shorter than time.step ({format_duration(step)})"
        )
    for number, event in enumerate(events, 1):
        if event.step(time) < 0:
            problems.append(f"event {number}, at: is before time.start ({time.start})")
    if federation.in_process and (obstacle := needs_helics(realtime, federation)):
        problems.append(f"{obstacle}, or do without federation.in_process (--in-process)")
    if federation.plant == "outside":
        problems += [
            f'{name}: acts in the plant, and federation.plant is "outside". Remove one of them'
            for name, used in (("event", bool(events)), ("link", link.impaired))
            if used
        ]
    return problems
