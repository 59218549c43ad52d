"""The [feeder] and [limits] sections: the model, and what it must be kept within."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from cosim.bundled import bundled
from cosim.errors import did_you_mean
from cosim.scenario.section import Name, Section, resolve_path


class FeederSection(Section):
    model: str = Field(description="a bundled name, a .dss or a .glm")
    commands: tuple[str, ...] = Field((), description="OpenDSS commands run after compiling")
    load_model: Literal["native", "constant_power"] = "native"
    controls: Literal["fixed", "active", "dispatched"] = "fixed"
    control_delays: bool = Field(False, description="active controls keep delays and dead times")
    devices: Literal["control", "leave", "native"] = "control"
    dispatch: tuple[Name, ...] = Field((), description="native devices to dispatch all the same")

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

    @model_validator(mode="after")
    def _dispatches_among_native(self) -> Self:
        if self.dispatch and self.devices != "native":
            raise ValueError(
                'dispatch chooses among devices that are otherwise native. Set devices = "native"'
            )
        return self

    @property
    def path(self) -> Path:
        """The model's file."""
        return bundled("models").get(self.model) or Path(self.model)


class LimitsSection(Section):
    v_min: float = Field(0.95, ge=0, le=2, description="per unit")
    v_max: float = Field(1.05, gt=0, le=10, description="per unit")
    skip: tuple[Name, ...] = Field((), description="buses whose voltage is not limited")
    thermal: bool = Field(False, description="also limit lines and transformers")
    import_kw: float | None = Field(None, ge=0, le=1e9, description="the most into the feeder, kW")
    export_kw: float | None = Field(None, ge=0, le=1e9, description="the most out of it, kW")
    unbalance: float | None = Field(
        None, gt=0, le=0.2, description="negative over positive sequence voltage, as in 0.02"
    )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min >= self.v_max:
            raise ValueError(f"v_min ({self.v_min:g}) must be below v_max ({self.v_max:g})")
        return self
