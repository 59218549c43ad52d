"""What all kinds of device share, and the form in which each kind states its limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.devices.functions import with_functions
from cosim.network.curves import Functions

if TYPE_CHECKING:
    from cosim.scenario.time_schema import TimeSection


@dataclass(frozen=True)
class Terminal:
    name: str  # "76.2" or "646.2.3"
    nodes: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Outlook:
    """Some consecutive steps, and the state that the devices start them in."""

    start_hours: float  # since the run began
    hours: Floats  # the length of each step
    solar: Floats  # (steps, PVs) the available share of each PV's kw
    in_service: Bools  # per device
    soc: Floats  # per store
    hold: bool = False  # end with at least the energy that the run began with
    foresight: bool = True  # False hides what a controller cannot know yet

    def of(self, devices: slice, stores: slice) -> Outlook:
        """For some of the devices."""
        state = self.in_service[devices], self.soc[stores]
        return Outlook(self.start_hours, self.hours, self.solar, *state, self.hold, self.foresight)


class Power(NamedTuple):
    """(steps, devices) limits on whole devices. The terminals share the first three equally."""

    kva: Floats  # 0 while it is off
    min_kw: Floats
    max_kw: Floats
    available_kw: Floats  # a further limit, on the sum over the terminals
    idle_kw: Floats  # what it does with no control


class Energy(NamedTuple):
    """(steps, stores) the data of the state equation, and limits at each step's end:

    energy = retention * energy before + inflow_kwh + hours * (stored power + unserved power)
    """

    retention: Floats
    inflow_kwh: Floats  # the first step's includes what is left of the present energy
    floor_kwh: Floats  # the device itself stops here
    ceiling_kwh: Floats
    needed_kwh: Floats  # a plan must reach this
    unserved_kwh: Floats  # how much of the need may be given up to keep the feeder's limits
    slack_hours: Floats  # how long a need that is given up can still wait to be made good


class Block:
    """All of a fleet's devices of one kind. An `Outlook` given to it covers these alone."""

    def __init__(self, devices: Sequence[Any]) -> None:
        self.devices = devices
        self._columns: dict[str, Floats] = {}

    def column(self, field: str) -> Floats:
        """One field of every device, such as "kva"."""
        if field not in self._columns:
            self._columns[field] = np.array([getattr(d, field) for d in self.devices], float)
            self._columns[field].flags.writeable = False
        return self._columns[field]

    def power(self, outlook: Outlook) -> Power:
        raise NotImplementedError


class StoreBlock(Block):
    def energy(self, outlook: Outlook) -> Energy:
        raise NotImplementedError

    def after(self, outlook: Outlook, energy_kwh: Floats) -> tuple[Floats, Floats]:
        """The state of charge at the end of one step, and the kWh that users left without."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Inverter:
    """Each terminal gets an equal share of the ratings."""

    kind: ClassVar[str]
    label: ClassVar[str]  # the kind in words
    block: ClassVar[type[Block]]
    follows_sun: ClassVar[bool] = False
    has_sessions: ClassVar[bool] = False

    name: str
    terminals: tuple[Terminal, ...]
    kva: float
    kw: float
    balanced: bool = False  # all terminals take the same set-point
    min_power_factor: float = 0.0
    kvar_max: float = np.inf
    kvar_max_absorbed: float = np.inf
    functions: Functions | None = None  # curves that act on its real power, and set its vars
    trip: Mapping[str, Any] | None = None  # the keys of its table `trip`

    @classmethod
    def build(cls, fields: Mapping[str, Any], time: TimeSection) -> Self:
        """From the keys of its table in a scenario, with `terminals` in place of `bus`."""
        return cls(**with_functions(fields))

    @property
    def has_functions(self) -> bool:
        return self.functions is not None

    @property
    def most_kw(self) -> float:
        return min(self.kw, self.kva)

    @property
    def gives(self) -> bool:
        """Whether its real power can be positive."""
        return True

    @property
    def takes(self) -> bool:
        """Whether its real power can be negative."""
        return False

    def layout(self) -> dict[str, Any]:
        """What other federates are told of it."""
        return {"name": self.name, "kind": self.kind, "kva": self.kva, "kw": self.kw}

    def state(self, soc: float, hours: float, time: TimeSection) -> dict[str, Any]:
        """Its own fields of `cosim.DeviceState`, this long after the run began."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Store(Inverter):
    """A device with an energy state. Efficiencies apply to the net power of its terminals."""

    soc: float = 0.0  # when the run begins
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    losses_per_terminal: bool = False  # the efficiencies apply to each terminal's own power

    @property
    def takes(self) -> bool:
        return True

    @property
    def may_go_unserved(self) -> bool:
        """Whether its need for energy yields to the feeder's limits."""
        return False
