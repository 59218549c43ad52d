"""The scenario file, format 1. Attribute names are its keys."""

from __future__ import annotations

from collections import Counter
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, PrivateAttr, model_validator

from cosim.scenario.controller_schema import OBJECTIVES, ControllerSection
from cosim.scenario.device_schema import (
    DEVICE_TABLES,
    SESSION_TABLES,
    BatterySection,
    DeferrableSection,
    EVSection,
    InverterSection,
    PVSection,
    SessionFile,
)
from cosim.scenario.feeder_schema import FeederSection, LimitsSection
from cosim.scenario.fleet_schema import FleetSection
from cosim.scenario.forecast_schema import ForecastSection
from cosim.scenario.horizon import spans_of, spans_on_the_clock
from cosim.scenario.operation import Event, Federation, Link, Realtime, check_operation
from cosim.scenario.plant_schema import PlantSection
from cosim.scenario.positions_schema import PositionsSection, check_positions
from cosim.scenario.profile_schema import ProfilesSection
from cosim.scenario.section import Section
from cosim.scenario.sensor_schema import SensorsSection
from cosim.scenario.sizes import MAX_DEVICES, MAX_FLEETS
from cosim.scenario.sunspec import SunSpec, check_sunspec
from cosim.scenario.tariff_schema import MAX_DEMAND_CHARGES, DemandCharge
from cosim.scenario.time_schema import TimeSection

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
_HOUR = timedelta(hours=1)


def _section(model: type[Section]) -> Any:
    return Field(default_factory=lambda: model.model_validate({}))


class Scenario(Section):
    format: int = FORMAT
    feeder: FeederSection
    time: TimeSection = _section(TimeSection)
    profiles: ProfilesSection = _section(ProfilesSection)
    forecast: ForecastSection = _section(ForecastSection)
    battery: tuple[BatterySection, ...] = Field((), max_length=MAX_DEVICES)
    pv: tuple[PVSection, ...] = Field((), max_length=MAX_DEVICES)
    ev: tuple[EVSection, ...] = Field((), max_length=MAX_DEVICES)
    deferrable: tuple[DeferrableSection, ...] = Field((), max_length=MAX_DEVICES)
    fleet: tuple[FleetSection, ...] = Field((), max_length=MAX_FLEETS)
    demand_charge: tuple[DemandCharge, ...] = Field((), max_length=MAX_DEMAND_CHARGES)
    positions: PositionsSection = _section(PositionsSection)
    limits: LimitsSection = _section(LimitsSection)
    controller: ControllerSection = _section(ControllerSection)
    plant: PlantSection = _section(PlantSection)
    sensors: SensorsSection | None = None
    realtime: Realtime = _section(Realtime)
    link: Link = _section(Link)
    event: tuple[Event, ...] = ()
    federation: Federation = _section(Federation)
    sunspec: SunSpec = _section(SunSpec)

    _source: str = PrivateAttr("scenario")

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if is_glm := self.feeder.path.suffix.lower() == ".glm":
            self.plant._default("engine", "gridlabd")
        is_local = self.controller.method == "local"
        may_err = self.forecast.method != "perfect" or self.plant.differs or bool(self.sensors)
        self.controller._default("correction", may_err or is_local)

        tables = ", ".join(table for table in DEVICE_TABLES if getattr(self, table))
        names = Counter(device.name.lower() for _, device in self.devices())
        problems = [
            f"{tables}: {count} devices have the name {name!r}. Give each its own"
            for name, count in names.items()
            if count > 1
        ]
        if names.total() > MAX_DEVICES:
            problems.append(f"{tables}: {names.total():,} devices; the limit is {MAX_DEVICES:,}")
        try:
            spans_of(self.controller.horizon, self.time.step)
        except ValueError as error:
            problems.append(f"controller.horizon: {error}")
        for name in self.controller.weights:
            if name == "cost" and self.demand_charge:
                continue
            needed = OBJECTIVES[name]
            if needed and not (getattr(self.profiles, needed) or needed in self.federation.series):
                problems.append(
                    f"controller.objective: {name!r} needs profiles.{needed}. "
                    "Give it as a number, a `daily` table or a file"
                )
        has_price = self.profiles.price or "price" in self.federation.series
        if self.controller.looks_beyond and not has_price:
            problems.append(
                'controller.terminal: "worth" needs profiles.price, or controller.worth_per_kwh'
            )
        margin = self.controller.margin
        if margin != "auto" and self.limits.v_min + margin >= self.limits.v_max - margin:
            problems.append(
                f"controller.margin: {margin:g} p.u. on each side leaves no room between "
                "limits.v_min and limits.v_max. Make it smaller"
            )
        problems += check_operation(
            self.time, self.realtime, self.link, self.event, self.federation
        )
        problems += check_positions(self)
        is_outside = self.federation.plant == "outside"
        problems += self.plant.problems(is_glm, is_outside)
        problems += self.sensors.problems(self.time, is_outside) if self.sensors else []
        problems += check_sunspec(self.sunspec, self.federation)
        if problems:
            raise ValueError("\n".join(problems))
        return self

    def devices(self) -> list[tuple[str, InverterSection]]:
        """Every device that the scenario lists, with the name of its table."""
        return [(table, device) for table in DEVICE_TABLES for device in getattr(self, table)]

    @property
    def source(self) -> str:
        """The file that this came from, for messages."""
        return self._source

    @property
    def steps(self) -> int:
        return self.time.duration // self.time.step

    @property
    def step_hours(self) -> float:
        return self.time.step / _HOUR

    @property
    def times(self) -> pd.DatetimeIndex:
        """The start of each step, counted on from the clock time of `time.start`."""
        import pandas as pd

        start = self.time.start.replace(tzinfo=None)
        return pd.date_range(start, periods=self.steps, freq=self.time.step, name="time")

    @property
    def horizon_spans(self) -> tuple[int, ...]:
        """The whole steps in each row of the first horizon; the first is always 1."""
        return self.spans_at(0)

    @property
    def steps_ahead(self) -> int:
        """How far the controller reads the profiles from each step."""
        beyond = -(-timedelta(days=1) // self.time.step) if self.controller.looks_beyond else 0
        return sum(self.horizon_spans) + beyond

    def spans_at(self, step: int) -> tuple[int, ...]:
        """The same for the horizon that starts with this step."""
        horizon, time = self.controller.horizon, self.time
        if self.controller.method == "balanced":  # its program holds the rows' lengths
            return spans_of(horizon, time.step)
        return spans_on_the_clock(horizon, time.step, time.start, step)

    def files(self) -> list[Path]:
        """Every input file that the scenario names, the model first."""
        profiles = [profile.file for _, profile in (*self.profiles.each(), *self.forecast.each())]
        named = [self.feeder.path, *profiles, self.forecast.file, self.controller.class_file]
        named += [path for fleet in self.fleet for path in fleet.files()]
        sessions = [plug.sessions for table in SESSION_TABLES for plug in getattr(self, table)]
        named += [each.file for each in sessions if isinstance(each, SessionFile)]
        return list(dict.fromkeys(path for path in named if path))
