"""The [sunspec] section: devices served to outside controllers, and real inverters in the loop."""

from collections import Counter
from datetime import timedelta
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, field_validator

from cosim.scenario.operation import Federation, PositiveDuration
from cosim.scenario.section import Duration, Name, Section


def _without_port(host: str) -> str:
    if host.count(":") == 1 or "/" in host or " " in host:
        raise ValueError(f"give a host name or an address alone, not {host!r}; port is its own key")
    return host


Host = Annotated[Name, AfterValidator(_without_port)]
RealPoint = Literal["auto", "WSet", "WSetPct", "OutWRte", "WMaxLimPct"]
SignedPoint = Literal[
    "W", "Var", "WSet", "WSetPct", "OutWRte", "VarSet", "VarSetPct", "VArWMaxPct", "VArMaxPct"
]


class OutsideInverterSection(Section):
    """Durations are in wall time."""

    device: Name = Field(description="the battery or PV that this inverter stands for")
    host: Host = Field(description="its address; there is no default")
    port: int = Field(502, ge=1, le=65535)
    unit: int = Field(1, ge=0, le=255, description="its Modbus unit")
    scale: float = Field(1.0, ge=1e-3, le=1e6, description="simulated kW for each real kW")
    settle: Duration = Field(timedelta(seconds=1), description="from set-point to measurement")
    timeout: PositiveDuration = Field(timedelta(seconds=1), description="for a step's requests")
    max_misses: int = Field(3, ge=1, description="the miss in a row that ends the run")
    watchdog: bool = Field(True, description="arm the inverter's reversion timers")
    revert_after: PositiveDuration | None = Field(None, description="default: three steps")
    setpoint: RealPoint = Field("auto", description="the point that takes its real power")
    reactive: bool = Field(True, description="send it reactive power too")
    invert: tuple[SignedPoint, ...] = Field((), description="the points whose sign it reverses")
    read_back: bool = Field(True, description="it shows the settings that it has taken")
    rated_kw: float | None = Field(None, gt=0, le=1e6, description="in place of the stated one")
    rated_kva: float | None = Field(None, gt=0, le=1e6)
    rated_kvar: float | None = Field(None, gt=0, le=1e6)
    charge_kw: float | None = Field(None, ge=0, le=1e6)
    discharge_kw: float | None = Field(None, ge=0, le=1e6)


class SunSpec(Section):
    serve: bool | tuple[Name, ...] = Field(False, description="true for all devices, or names")
    host: Host = Field("127.0.0.1", description="where to listen")
    port: int = Field(5020, ge=1, le=65535)
    models: tuple[Literal[100, 110, 700], ...] = Field(
        (700,), min_length=1, description="the series of models to serve"
    )
    inverter: tuple[OutsideInverterSection, ...] = Field((), max_length=64)

    @field_validator("serve", mode="before")
    @classmethod
    def _all_or_names(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"true": True, "false": False}.get(value.strip().lower(), [value])
        if not isinstance(value, bool | list | tuple):
            raise ValueError(f'must be true, or device names such as ["b1"], not {value!r}')
        return value

    @property
    def enabled(self) -> bool:
        return bool(self.serve or self.inverter)


def check_sunspec(section: SunSpec, federation: Federation) -> list[str]:
    """Each way in which this section disagrees with itself or with the federation."""
    problems = []
    if section.enabled and federation.plant == "outside":
        problems.append('sunspec: acts in the plant, and federation.plant is "outside". Remove one')
    uses = Counter(f"the device {each.device.lower()!r}" for each in section.inverter)
    uses += Counter(f"{each.host}:{each.port}, unit {each.unit}," for each in section.inverter)
    problems += [
        f"sunspec.inverter: {what} is named {count} times. Pair each device with one inverter"
        for what, count in uses.items()
        if count > 1
    ]
    return problems
