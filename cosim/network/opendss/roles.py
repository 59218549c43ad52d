"""How the elements of a circuit answer to the multipliers of `Feeder.loads`, by index."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Driven:
    """An element other than a load, whose shape is replaced by its multipliers."""

    name: str
    real: int
    reactive: int
    factor: float = 1.0  # the shape's value at a multiplier of one


@dataclass(frozen=True)
class Native:
    """An element whose power only OpenDSS works out: from curves, stored energy or a control.

    The controller's model has it as two loads, `kw` and `kvar`. At a multiplier of one, each gives
    the element's whole `kva`. Those of a dispatched element have no ports.
    """

    name: str  # with its class
    kva: float
    kw_rated: float
    sun: int | None  # a PV's load without ports, whose multiplier takes the place of its shape
    kw: int | None
    kvar: int | None
    dispatched: bool = False
    governed: bool = False  # by a control that runs, or by a generator's `Vpu`
    ratings: Mapping[str, float] = field(default_factory=dict)  # under a control, by property


@dataclass
class Roles:
    first_part: int = 0  # the loads from here on take their multipliers from others
    kvar_of: dict[int, int] = field(default_factory=dict)  # for a load with a shape for its kvar
    kva_of: dict[int, complex] = field(default_factory=dict)  # each Load element's, before growth
    sources: dict[str, int] = field(default_factory=dict)  # the Vsources that have a shape
    driven: list[Driven] = field(default_factory=list)
    native: list[Native] = field(default_factory=list)

    @property
    def governed_loads(self) -> list[int]:
        parts = (
            (unit.kw, unit.kvar) for unit in self.native if unit.governed and not unit.dispatched
        )
        return [index for both in parts for index in both if index is not None]
