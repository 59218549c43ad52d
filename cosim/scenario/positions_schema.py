"""The [positions] section: which taps and capacitors are dispatched, and how often they move."""

from datetime import timedelta
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from cosim.scenario.section import Duration, Name, Section

if TYPE_CHECKING:
    from cosim.scenario.schema import Scenario

_WITHOUT_POSITIONS = ("relaxed", "balanced", "local")


class UnitRule(Section):
    units: tuple[Name, ...] = Field(min_length=1, description="names or patterns")
    max_per_day: int | None = Field(None, ge=0, le=100_000)
    min_interval: Duration | None = None
    lowest: int | None = Field(None, description="position; default: the model's")
    highest: int | None = Field(None, description="position; default: the model's")


class PositionsSection(Section):
    units: tuple[Name, ...] = Field((), description="names or patterns; default: all")
    others: Literal["fixed", "active"] = Field("fixed", description="the units that are left out")
    ganged: tuple[Annotated[tuple[Name, ...], Field(min_length=1)], ...] = Field(
        (), description='groups that share one position, as [["reg1", "reg2", "reg3"]]'
    )
    max_per_day: int | None = Field(None, ge=0, le=100_000, description="operations of each unit")
    min_interval: Duration = Field(timedelta(0), description="between two moves of a unit")
    rule: tuple[UnitRule, ...] = Field((), max_length=1000)


def check_positions(scenario: "Scenario") -> list[str]:
    """Each way in which the other sections disagree with `feeder.controls`."""
    feeder, federation, method = scenario.feeder, scenario.federation, scenario.controller.method
    dispatched, is_glm = feeder.controls == "dispatched", feeder.path.suffix.lower() == ".glm"
    found = {
        f'controller.method: "{method}" cannot schedule taps and capacitors. Use "reduced", or set'
        ' feeder.controls to "fixed" or "active"': dispatched
        and method in _WITHOUT_POSITIONS
        and federation.controller == "own",
        'feeder.controls: "dispatched" needs a plant that reads controller/setpoints, and'
        " federation.keys gives it plain keys. Remove one of them": dispatched
        and bool(federation.keys),
        'positions.others: "active" needs a .dss model. Set it to "fixed"': dispatched
        and is_glm
        and scenario.positions.others == "active",
        "feeder.control_delays: the controls of a .glm always keep their delays. Remove it": is_glm
        and feeder.control_delays,
    }
    return [problem for problem, holds in found.items() if holds]
