"""The [plant] table: its engine, and how it differs from the controller's model."""

from datetime import timedelta
from typing import Any, Literal

from pydantic import Field, field_validator

from cosim.scenario.section import Interval, Section

# Results record the short name, whichever was given.
SHORT_ENGINE_NAMES = {"forward_backward_sweep": "sweep"}


class PlantSection(Section):
    engine: Literal["opendss", "gridlabd", "forward_backward_sweep", "sweep"] = "opendss"
    solver: Literal["FBS", "NR"] | None = Field(None, description="default: the model's own")
    timeout: Interval = Field(timedelta(minutes=5), description="for one call of GridLAB-D")
    commands: tuple[str, ...] = Field((), description="OpenDSS commands for the plant alone")
    impedance_error: float = Field(0.0, ge=0, lt=1, description="the most, as a share, per line")
    load_error: float = Field(0.0, ge=0, le=1, description="the most, as a share, per load")
    seed: int = Field(0, ge=0, description="of these errors")

    @field_validator("engine")
    @classmethod
    def _short_name(cls, name: str) -> str:
        return SHORT_ENGINE_NAMES.get(name, name)

    @field_validator("solver", mode="before")
    @classmethod
    def _either_case(cls, value: Any) -> Any:
        return value.strip().upper() if isinstance(value, str) else value

    @property
    def alters_circuit(self) -> bool:
        return bool(self.commands or self.impedance_error)

    @property
    def differs(self) -> bool:
        """Whether the plant is not what the controller's model says."""
        return self.alters_circuit or bool(self.load_error)

    def problems(self, is_glm: bool, is_outside: bool) -> list[str]:
        used = [key for key in ("commands", "impedance_error", "load_error") if getattr(self, key)]
        if is_outside:
            reason = 'acts in our own plant, and federation.plant is "outside"'
            return [f"plant.{key}: {reason}. Remove one of them" for key in used]
        reason = "needs an OpenDSS model, and this one is GridLAB-D's"
        return [
            f"plant.{key}: {reason}. Remove it" for key in used if is_glm and key != "load_error"
        ]
