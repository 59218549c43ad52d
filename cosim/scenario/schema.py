"""The scenario file, format 1. Attribute names are its keys."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from cosim.bundled import bundled
from cosim.errors import did_you_mean
from cosim.scenario.forecast_schema import ForecastSection
from cosim.scenario.horizon import HorizonLength, spans_of
from cosim.scenario.operation import Event, Federation, Link, Realtime, check_operation
from cosim.scenario.profile_schema import ProfilesSection
from cosim.scenario.section import (
    Interval,
    Moment,
    Name,
    Section,
    Zone,
    format_duration,
    resolve_path,
)
from cosim.scenario.sizes import MAX_DEVICES, MAX_STEPS
from cosim.scenario.sunspec import SunSpec, check_sunspec

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
# Each objective, with the profile that it needs.
OBJECTIVES = {
    "losses": None,
    "phase_losses": None,
    "voltage_deviation": None,
    "cost": "price",
    "peak": None,
    "head_power": "head_p_kw",
    "head_reactive": "head_q_kvar",
    "fleet_power": "fleet_p_kw",
    "degradation": None,
    "soc_target": None,
}

Rating = Annotated[float, Field(gt=0, le=1e7)]
Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(gt=0, le=1)]


class FeederSection(Section):
    model: str = Field(description="a bundled name, a .dss or a .glm")
    commands: tuple[str, ...] = Field((), description="OpenDSS commands run after compiling")
    load_model: Literal["native", "constant_power"] = "native"
    controls: Literal["fixed", "active"] = "fixed"
    devices: Literal["control", "leave"] = "control"

    @field_validator("model", mode="before")
    @classmethod
    def _bundled_or_file(cls, value: Any, info: ValidationInfo) -> str:
        names = bundled("models")
        if isinstance(value, str) and value.strip().lower() in names:
            return value.strip().lower()
        try:
            return resolve_path(value, info).as_posix()
        except ValueError:
            if Path(str(value)).suffix:
                raise
            raise ValueError(
                f"{value!r} is neither a file nor a bundled name.{did_you_mean(str(value), names)} "
                f"The bundled models are {', '.join(names)}"
            ) from None

    @property
    def path(self) -> Path:
        """The model's file."""
        return bundled("models").get(self.model) or Path(self.model)


class TimeSection(Section):
    start: Moment = Field(datetime(2026, 6, 21, 12), description="of the first step")
    duration: Interval = Field(timedelta(hours=1), description="a whole number of steps")
    step: Interval = Field(timedelta(minutes=1), description="between set-points")
    timezone: Zone | None = Field(None, description="of `start`, and of times in profiles")

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        steps, rest = divmod(self.duration, self.step)
        if rest:
            longer = format_duration((steps + 1) * self.step)
            raise ValueError(
                f"duration ({format_duration(self.duration)}) is not a whole number of steps of "
                f'{format_duration(self.step)}. Make it "{longer}"'
            )
        if steps > MAX_STEPS:
            raise ValueError(
                f"duration has {steps:,} steps, and the limit is {MAX_STEPS:,}. "
                "Shorten it, or lengthen step"
            )
        return self


class InverterSection(Section):
    name: Name = Field(description="unique among batteries and PVs")
    bus: Name = Field(description='such as "76", "76.2" or "646.2.3"')
    kva: Rating = Field(description="the inverter's rating, kVA")
    kw: Rating = Field(math.nan, description="the real power rating, kW; defaults to kva")
    balanced: bool = Field(False, description="all terminals take the same set-point")
    min_power_factor: Share = Field(0.0, description="0 for no limit")

    @model_validator(mode="after")
    def _kw_follows_kva(self) -> Self:
        self._default("kw", self.kva)
        return self


class BatterySection(InverterSection):
    kwh: Rating = Field(description="the energy capacity, kWh")
    soc: Share = Field(0.5, description="a share of kwh, at the start")
    soc_min: Share = Field(0.1, description="a share of kwh")
    soc_max: Share = Field(1.0, description="a share of kwh")
    soc_target: Share = Field(0.5, description="a share of kwh, for the objective soc_target")
    charge_efficiency: Efficiency = Field(0.95, description="a share, as in 0.95")
    discharge_efficiency: Efficiency = Field(0.95, description="a share, as in 0.95")
    retention_per_hour: Efficiency = Field(1.0, description="the share left after an idle hour")

    @model_validator(mode="after")
    def _soc_in_range(self) -> Self:
        if not self.soc_min <= self.soc <= self.soc_max:
            raise ValueError(
                f"soc ({self.soc:g}) must lie from soc_min ({self.soc_min:g}) "
                f"to soc_max ({self.soc_max:g})"
            )
        return self


class PVSection(InverterSection):
    curtailable: bool = Field(True, description="false: it gives all that the sun allows")
    night_vars: bool = Field(True, description="false: no reactive power without sun")


class LimitsSection(Section):
    v_min: float = Field(0.95, ge=0, le=2, description="per unit")
    v_max: float = Field(1.05, gt=0, le=10, description="per unit")
    skip: tuple[Name, ...] = Field((), description="buses whose voltage is not limited")
    thermal: bool = Field(False, description="also limit lines and transformers")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min >= self.v_max:
            raise ValueError(f"v_min ({self.v_min:g}) must be below v_max ({self.v_max:g})")
        return self


class ControllerSection(Section):
    method: Literal["reduced", "relaxed", "none", "local", "balanced", "custom"] = "reduced"
    horizon: HorizonLength = Field(timedelta(minutes=30), description="a length, or blocks")
    objective: str | dict[str, float] = Field("losses", description="a name, or weights by name")
    terminal: Literal["hold", "free"] = "hold"
    solver: Literal["clarabel", "gurobi"] = "clarabel"
    bound: bool = Field(True, description="compute a lower bound each step")
    cycling_penalty: float | None = Field(None, ge=0, description="per kWh lost in a round trip")
    formulation: Literal["nonconvex", "socp", "gan", "huang", "nick", "hull"] = "socp"
    correction: bool | None = Field(None, description="by default, on for imperfect forecasts")
    margin: float | Literal["auto"] = Field(0.0, description='per unit, or "auto"')
    risk: float = Field(0.01, gt=0, le=0.5, description='per voltage and step, for margin "auto"')
    peak_kw: float | None = Field(None, description="the head power that `local` shaves to, kW")
    class_: str | None = Field(None, alias="class", description='such as "mine.py:MyController"')
    options: dict[str, Any] = Field({}, description="passed to your own class")

    @field_validator("objective", mode="before")
    @classmethod
    def _known_objectives(cls, value: Any) -> Any:
        if not isinstance(value, str | Mapping):
            raise ValueError("must be a name, or a table such as { losses = 1, peak = 0.1 }")
        given = {value: 1.0} if isinstance(value, str) else value
        weights = {str(name).strip().lower(): weight for name, weight in given.items()}
        problems = []
        for name, weight in weights.items():
            if name not in OBJECTIVES:
                hint = did_you_mean(name, OBJECTIVES) or f" Choose from {', '.join(OBJECTIVES)}."
                problems.append(f"{name!r} is not an objective.{hint}")
            elif not _is_number(weight) or weight < 0:
                problems.append(f"the weight of {name} must be a number, 0 or more, not {weight!r}")
        if problems or not any(weights.values()):
            raise ValueError("\n".join(problems) or "needs a weight above 0")
        return next(iter(weights)) if isinstance(value, str) else weights

    @field_validator("margin", mode="before")
    @classmethod
    def _fixed_or_auto(cls, value: Any) -> Any:
        if str(value).strip().lower() == "auto":
            return "auto"
        if not _is_number(value) or value < 0:
            raise ValueError(f'must be "auto" or a voltage in p.u. such as 0.005, not {value!r}')
        return value

    @field_validator("class_", mode="before")
    @classmethod
    def _file_or_module(cls, value: Any, info: ValidationInfo) -> str:
        home, _, name = str(value).strip().rpartition(":")
        if not home or not name.isidentifier():
            raise ValueError(f'write "file.py:ClassName" or "module:ClassName", not {value!r}')
        if home.endswith(".py"):
            home = resolve_path(type(value)(home), info).as_posix()
        return f"{home}:{name}"

    @model_validator(mode="after")
    def _custom_has_a_class(self) -> Self:
        self._default("method", "custom" if self.class_ else "reduced")
        if self.method == "custom" and not self.class_:
            raise ValueError('method "custom" needs class = "file.py:ClassName"')
        return self

    @property
    def weights(self) -> dict[str, float]:
        """The objectives that count, with their weights."""
        if isinstance(self.objective, str):
            return {self.objective: 1.0}
        return {name: weight for name, weight in self.objective.items() if weight}

    @property
    def class_file(self) -> Path | None:
        home = (self.class_ or "").rpartition(":")[0]
        return Path(home) if home.endswith(".py") else None


class PlantSection(Section):
    engine: Literal["opendss", "gridlabd", "sweep"] = "opendss"
    solver: Literal["FBS", "NR"] | None = Field(None, description="FBS unless the feeder is meshed")
    timeout: Interval = Field(timedelta(minutes=5), description="for one call of GridLAB-D")

    @field_validator("solver", mode="before")
    @classmethod
    def _either_case(cls, value: Any) -> Any:
        return value.strip().upper() if isinstance(value, str) else value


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
    limits: LimitsSection = _section(LimitsSection)
    controller: ControllerSection = _section(ControllerSection)
    plant: PlantSection = _section(PlantSection)
    realtime: Realtime = _section(Realtime)
    link: Link = _section(Link)
    event: tuple[Event, ...] = ()
    federation: Federation = _section(Federation)
    sunspec: SunSpec = _section(SunSpec)

    _source: str = PrivateAttr("scenario")

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if self.feeder.path.suffix.lower() == ".glm":
            self.plant._default("engine", "gridlabd")
        is_local = self.controller.method == "local"
        self.controller._default("correction", self.forecast.method != "perfect" or is_local)

        names = Counter(device.name.lower() for device in (*self.battery, *self.pv))
        problems = [
            f"battery, pv: {count} devices have the name {name!r}. Give each its own"
            for name, count in names.items()
            if count > 1
        ]
        if names.total() > MAX_DEVICES:
            problems.append(f"battery, pv: {names.total():,} devices; the limit is {MAX_DEVICES:,}")
        try:
            spans_of(self.controller.horizon, self.time.step)
        except ValueError as error:
            problems.append(f"controller.horizon: {error}")
        for name in self.controller.weights:
            if (needed := OBJECTIVES[name]) and getattr(self.profiles, needed) is None:
                problems.append(
                    f"controller.objective: {name!r} needs profiles.{needed}. "
                    "Give it as a number, a `daily` table or a file"
                )
        margin = self.controller.margin
        if margin != "auto" and self.limits.v_min + margin >= self.limits.v_max - margin:
            problems.append(
                f"controller.margin: {margin:g} p.u. on each side leaves no room between "
                "limits.v_min and limits.v_max. Make it smaller"
            )
        for check in (check_operation, check_sunspec):
            try:
                check(self)
            except ValueError as error:
                problems.append(str(error))
        if problems:
            raise ValueError("\n".join(problems))
        return self

    @property
    def source(self) -> str:
        """The file that this came from, for messages."""
        return self._source

    @property
    def steps(self) -> int:
        return self.time.duration // self.time.step

    @property
    def step_hours(self) -> float:
        return self.time.step / timedelta(hours=1)

    @property
    def times(self) -> pd.DatetimeIndex:
        """The start of each step, counted on from the clock time of `time.start`."""
        import pandas as pd

        start = self.time.start.replace(tzinfo=None)
        return pd.date_range(start, periods=self.steps, freq=self.time.step, name="time")

    @property
    def horizon_spans(self) -> tuple[int, ...]:
        """The whole steps in each row of the horizon; the first is always 1."""
        return spans_of(self.controller.horizon, self.time.step)

    def files(self) -> list[Path]:
        """Every input file that the scenario names, the model first."""
        profiles = [profile.file for _, profile in (*self.profiles.each(), *self.forecast.each())]
        named = [self.feeder.path, *profiles, self.forecast.file, self.controller.class_file]
        return list(dict.fromkeys(path for path in named if path))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
