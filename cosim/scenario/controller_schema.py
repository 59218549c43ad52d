"""The [controller] section: the method, its horizon and its objective."""

from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from cosim.errors import did_you_mean
from cosim.scenario.function_schema import FunctionKeys
from cosim.scenario.horizon import HorizonLength
from cosim.scenario.section import resolve_path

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
    "curtailment": None,
    "operations": None,
}


class ControllerSection(FunctionKeys):
    """Its curves are those of `local`."""

    method: Literal["reduced", "relaxed", "none", "local", "balanced", "custom"] = "reduced"
    horizon: HorizonLength = Field(timedelta(minutes=30), description="a length, or blocks")
    objective: str | dict[str, float] = Field("losses", description="a name, or weights by name")
    terminal: Literal["hold", "free", "worth"] = "hold"
    worth_per_kwh: float | None = Field(
        None, ge=0, le=1e9, description="of stored energy; by default it follows the prices"
    )
    cap_export_price: bool = Field(False, description="plan with it no higher than the price")
    fair_curtailment: bool = Field(False, description="all PVs lose the same share of their sun")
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

    @model_validator(mode="after")
    def _worth_is_known(self) -> Self:
        if self.worth_per_kwh is not None and self.terminal != "worth":
            raise ValueError('worth_per_kwh needs terminal = "worth"')
        if self.looks_beyond and "cost" not in self.weights:
            raise ValueError(
                'terminal = "worth" follows the prices of the objective "cost". For another'
                ' objective, give worth_per_kwh in its unit, or set terminal = "hold"'
            )
        return self

    @property
    def looks_beyond(self) -> bool:
        """Whether the worth of stored energy follows the prices after the horizon."""
        return self.terminal == "worth" and self.worth_per_kwh is None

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


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
