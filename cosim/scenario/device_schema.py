"""The tables that describe devices. Their keys are the fields of the classes in `cosim.devices`."""

import math
from collections.abc import Mapping
from datetime import datetime
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationInfo, model_validator

from cosim.scenario.function_schema import FunctionKeys, Trip
from cosim.scenario.section import InputFile, Moment, Name, Section, Zone
from cosim.scenario.table_schema import TableFile
from cosim.scenario.time_schema import ALL_DAY, Hours

Rating = Annotated[float, Field(gt=0, le=1e7)]
Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(gt=0, le=1)]


class InverterSection(Section):
    name: Name = Field(description="unique among all devices")
    bus: Name = Field(description='such as "76", "76.2" or "646.2.3"')
    kva: Rating = Field(description="the inverter's rating, kVA")
    kw: Rating = Field(math.nan, description="the real power rating, kW; defaults to kva")
    balanced: bool = Field(False, description="all terminals take the same set-point")
    min_power_factor: Share = Field(0.0, description="0 for no limit")

    @model_validator(mode="after")
    def _kw_follows_kva(self) -> Self:
        self._default("kw", self.kva)
        return self


class SmartInverterSection(FunctionKeys, InverterSection):
    trip: Trip = Field(None, description='on voltage: true, "I", "II", "III" or a table')

    @model_validator(mode="after")
    def _curves_decide_the_vars(self) -> Self:
        if self.has_functions and self.min_power_factor:
            raise ValueError(
                "min_power_factor limits commands, and here curves set the vars. Remove it"
            )
        return self


class BatterySection(SmartInverterSection):
    kwh: Rating = Field(description="the energy capacity, kWh")
    soc: Share = Field(0.5, description="a share of kwh, at the start")
    soc_min: Share = Field(0.1, description="a share of kwh")
    soc_max: Share = Field(1.0, description="a share of kwh")
    soc_target: Share = Field(0.5, description="a share of kwh, for the objective soc_target")
    charge_efficiency: Efficiency = Field(0.95, description="a share, as in 0.95")
    discharge_efficiency: Efficiency = Field(0.95, description="a share, as in 0.95")
    retention_per_hour: Efficiency = Field(1.0, description="the share left after an idle hour")
    losses_per_terminal: bool = Field(False, description="no netting between its terminals")

    @model_validator(mode="after")
    def _soc_in_range(self) -> Self:
        if not self.soc_min <= self.soc <= self.soc_max:
            raise ValueError(
                f"soc ({self.soc:g}) must lie from soc_min ({self.soc_min:g}) "
                f"to soc_max ({self.soc_max:g})"
            )
        return self


class PVSection(SmartInverterSection):
    curtailable: bool = Field(True, description="false: it gives all that the sun allows")
    night_vars: bool = Field(True, description="false: no reactive power without sun")

    @model_validator(mode="after")
    def _on_curves_it_runs_by_itself(self) -> Self:
        self._default("curtailable", not self.has_functions)
        return self


class SessionSection(Section):
    arrive: Moment = Field(description="when it is plugged in")
    depart: Moment = Field(description="when it leaves")
    kwh: float = Field(ge=0, le=1e7, description="the energy to draw at the plug, kWh")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not _is_before(self.arrive, self.depart):
            raise ValueError(f"depart ({self.depart}) must be after arrive ({self.arrive})")
        return self


class SessionFile(TableFile):
    file: InputFile = Field(description="a table with the columns arrive, depart and kwh")
    timezone: Zone | None = Field(None, description="of times without an offset")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(None, description="for 01/02/2026")


def checked_sessions(value: Any, info: ValidationInfo) -> tuple[SessionSection, ...] | SessionFile:
    """Sessions as they are written: a list, one session, a file's name or a table with `file`."""
    if isinstance(value, str | Path):
        value = {"file": value}
    if isinstance(value, Mapping) and "file" in value:
        return SessionFile.model_validate(value, context=info.context)
    return _session_list().validate_python([value] if isinstance(value, Mapping) else value)


@cache
def _session_list() -> TypeAdapter[tuple[SessionSection, ...]]:
    return TypeAdapter(tuple[SessionSection, ...])


Sessions = Annotated[tuple[SessionSection, ...] | SessionFile, BeforeValidator(checked_sessions)]


class PlugSection(InverterSection):
    """A device that must draw some energy between two times."""

    min_power_factor: Share = Field(1.0, description="below 1, it also gives reactive power")
    balanced: bool = Field(True, description="all terminals take the same set-point")
    sessions: Sessions = Field(description="arrive, depart and kwh of each, or a file of them")
    known: Literal["in_advance", "on_arrival"] = "in_advance"
    firm: bool = Field(False, description="serve the sessions even where that breaks a limit")

    @model_validator(mode="after")
    def _one_session_at_a_time(self) -> Self:
        listed = self.sessions if isinstance(self.sessions, tuple) else ()
        ordered = sorted(listed, key=lambda each: each.arrive.replace(tzinfo=None))
        for first, second in pairwise(ordered):
            if _is_before(second.arrive, first.depart):
                raise ValueError(
                    f"the session that arrives at {second.arrive} overlaps the one that departs at"
                    f" {first.depart}. Give each plug a table of its own"
                )
        return self


class EVSection(PlugSection):
    bidirectional: bool = Field(False, description="it may also discharge into the grid")
    discharge_kwh: float = Field(0.0, ge=0, le=1e7, description="below its energy on arrival")
    round_trip_efficiency: Efficiency = Field(0.9, description="of what it discharges")

    @model_validator(mode="after")
    def _may_discharge(self) -> Self:
        if self.discharge_kwh and not self.bidirectional:
            raise ValueError("discharge_kwh needs bidirectional = true")
        return self


class DeferrableSection(PlugSection):
    kw: Rating = Field(description="the most that it draws, kW")
    kva: Rating = Field(math.nan, description="defaults to kw")
    hours: Hours | None = Field(None, description='each day\'s window, such as "22:00-06:00"')
    kwh: float | None = Field(None, ge=0, le=1e7, description="to draw in each window")
    sessions: Sessions = Field((), description="in place of hours and kwh")

    @model_validator(mode="after")
    def _daily_or_listed(self) -> Self:
        self._default("kva", self.kw)
        if self.sessions:
            if self.hours or self.kwh is not None:
                raise ValueError("give hours and kwh for every day, or sessions, but not both")
        elif self.kwh is None:
            raise ValueError("give the kwh to draw each day, or sessions")
        elif self.kwh > 1.000001 * (most := self.kw * (self.hours or ALL_DAY).minutes / 60):
            raise ValueError(
                f"kwh ({self.kwh:g}) is more than the {most:g} that kw can draw in its hours"
            )
        return self


SECTIONS: dict[str, type[InverterSection]] = {
    "battery": BatterySection,
    "pv": PVSection,
    "ev": EVSection,
    "deferrable": DeferrableSection,
}
DEVICE_TABLES = tuple(SECTIONS)
SESSION_TABLES = tuple(name for name in SECTIONS if issubclass(SECTIONS[name], PlugSection))


def _is_before(first: datetime, second: datetime) -> bool:
    if first.tzinfo and second.tzinfo:
        return first < second
    return first.replace(tzinfo=None) < second.replace(tzinfo=None)
