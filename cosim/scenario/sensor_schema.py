"""The [sensors] table: what is measured, and how far the controller trusts the rest."""

from datetime import timedelta
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from cosim.scenario.operation import EventTime, first_step_from
from cosim.scenario.section import Duration, Interval, Name, Section, format_duration
from cosim.scenario.time_schema import TimeSection

MAX_FAULTS = 1000


class SensorFault(Section):
    bus: Name = Field(description='a measured bus, or one of its phases such as "675.1"')
    at: EventTime = Field(timedelta(0), description="when it begins")
    until: EventTime | None = Field(None, description="when it is mended")
    stuck: bool = Field(False, description="it repeats one reading")
    offset_pu: float = Field(0.0, ge=-2, le=2, description="added to its readings")

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not (self.stuck or self.offset_pu):
            raise ValueError("give stuck = true, or an error such as offset_pu = 0.05")
        return self

    def steps(self, time: TimeSection) -> range:
        end = time.duration // time.step
        last = end if self.until is None else first_step_from(self.until, time)
        return range(first_step_from(self.at, time), last)


class SensorsSection(Section):
    voltages: tuple[Name, ...] = Field(("devices",), description='"devices", "all", or buses')
    meters: tuple[Name, ...] = Field((), description='"all", or names and patterns of loads')
    meter_interval: Interval = Field(timedelta(hours=1), description="a meter averages over this")
    meter_delay: Duration = Field(timedelta(hours=1), description="from its end to the report")
    load_deviation: float = Field(0.3, gt=0, le=10, description="of each load from its forecast")
    source_deviation_pu: float = Field(0.01, gt=0, le=0.2, description="from the model's source")
    impedance_deviation: float = Field(0.06, ge=0, le=1, description="of each line and transformer")
    fault: tuple[SensorFault, ...] = Field((), max_length=MAX_FAULTS)

    @field_validator("voltages", "meters", mode="before")
    @classmethod
    def _none_is_empty(cls, value: Any) -> Any:
        words = [value] if isinstance(value, str) else value
        return () if words in (["none"], ("none",)) else value

    def meter_steps(self, time: TimeSection) -> tuple[int, int]:
        """The steps in a meter's interval, and in its delay."""
        return self.meter_interval // time.step, -(-self.meter_delay // time.step)

    def problems(self, time: TimeSection, plant_is_outside: bool) -> list[str]:
        problems = []
        if self.meters and self.meter_interval % time.step:
            problems.append(
                "sensors.meter_interval: must be a whole number of steps"
                f" ({format_duration(time.step)})"
            )
        for number, fault in enumerate(self.fault, 1):
            steps = fault.steps(time)
            if steps.start < 0:
                problems.append(f"sensors.fault {number}, at: is before time.start ({time.start})")
            elif fault.until is not None and not steps:
                problems.append(f"sensors.fault {number}, until: must be a step or more after `at`")
        if self.fault and plant_is_outside:
            problems.append(
                'sensors.fault: acts in our own plant, and federation.plant is "outside".'
                " Remove one of them"
            )
        return problems
