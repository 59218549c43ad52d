"""All controlled devices, and the order of the arrays that describe them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.devices.base import Block, Inverter, Outlook, Store, StoreBlock, Terminal
from cosim.devices.battery import Battery
from cosim.devices.pv import PV


@dataclass(frozen=True)
class Fleet:
    """Devices of one kind stand together, each with its terminals in order."""

    devices: tuple[Inverter, ...] = ()

    @cached_property
    def batteries(self) -> tuple[Battery, ...]:
        return tuple(device for device in self.devices if isinstance(device, Battery))

    @cached_property
    def pvs(self) -> tuple[PV, ...]:
        return tuple(device for device in self.devices if isinstance(device, PV))

    @cached_property
    def stores(self) -> Ints:
        """The devices that have an energy state. Arrays of `soc` follow this order."""
        return np.flatnonzero([isinstance(device, Store) for device in self.devices])

    @cached_property
    def terminals(self) -> tuple[Terminal, ...]:
        return tuple(terminal for device in self.devices for terminal in device.terminals)

    @cached_property
    def ports(self) -> Ints:
        """(terminals, 2) node pairs."""
        return np.array([terminal.nodes for terminal in self.terminals], np.int64).reshape(-1, 2)

    @cached_property
    def counts(self) -> Ints:
        """The number of terminals of each device."""
        return np.array([len(device.terminals) for device in self.devices], np.int64)

    @cached_property
    def owner(self) -> Ints:
        """The index in `devices` of each terminal's device."""
        return np.repeat(np.arange(len(self.devices)), self.counts)

    @cached_property
    def terminal_kva(self) -> Floats:
        return self.shared(self.values("kva"))

    @cached_property
    def q_per_p(self) -> Floats:
        """Per terminal, |q| <= q_per_p * |p|. It is infinite with no power factor limit."""
        factor = self.values("min_power_factor")[self.owner]
        return np.where(factor > 0, np.tan(np.arccos(factor)), np.inf)

    @cached_property
    def on_curves(self) -> Bools:
        """Per terminal, whether its device follows curves of its own."""
        return self.having("has_functions")[self.owner]

    @cached_property
    def initial_soc(self) -> Floats:
        return self.store_values("soc")

    @cached_property
    def efficiencies(self) -> tuple[Floats, Floats]:
        """Per store, of charging and of discharging."""
        return self.store_values("charge_efficiency"), self.store_values("discharge_efficiency")

    @cached_property
    def kvar_range(self) -> tuple[Floats, Floats]:
        """Per terminal, the most that it absorbs and the most that it gives."""
        return self.shared(self.values("kvar_max_absorbed")), self.shared(self.values("kvar_max"))

    @cached_property
    def factor_limited(self) -> Ints:
        """The terminals that have a power factor limit."""
        return np.flatnonzero(np.isfinite(self.q_per_p))

    @cached_property
    def tied(self) -> Ints:
        """The terminals that must take the same set-point as others of their device."""
        return np.flatnonzero((self.having("balanced") & (self.counts > 1))[self.owner])

    @cached_property
    def unnetted(self) -> Ints:
        """Among the stores, those whose efficiencies apply to each terminal's own power."""
        return np.flatnonzero(self.having("losses_per_terminal")[self.stores])

    def values(self, field: str) -> Floats:
        """One field of every device, such as "kva". It is 0 for kinds without that field."""
        if field not in self._columns:
            self._columns[field] = np.array([getattr(d, field, 0) for d in self.devices], float)
            self._columns[field].flags.writeable = False
        return self._columns[field]

    def store_values(self, field: str) -> Floats:
        return self.values(field)[self.stores]

    def having(self, field: str) -> Bools:
        """Per device, whether that field is true."""
        return self.values(field) > 0

    def of_kind(self, kind: str) -> Ints:
        """The devices of the scenario's table of that name."""
        found = [part for block, part, _ in self._blocks if block.devices[0].kind == kind]
        return np.arange(len(self.devices))[found[0] if found else slice(0)]

    def per_device(self, per_terminal: Floats) -> Floats:
        """Sums over each device's terminals, along the last axis."""
        if len(self.devices) == len(self.terminals):
            return per_terminal.copy()
        return np.add.reduceat(per_terminal, np.cumsum(self.counts) - self.counts, axis=-1)

    def shared(self, per_device: Floats) -> Floats:
        """Each terminal's equal share of its device's value, along the last axis."""
        if len(self.devices) == len(self.terminals):
            return per_device.astype(float, order="C")
        return (per_device / self.counts).take(self.owner, axis=-1)

    def per_terminal_soc(self, soc: Floats) -> Floats:
        """The state of charge of each terminal's device; NaN where it has none."""
        per_device = np.full(len(self.devices), np.nan)
        per_device[self.stores] = soc
        return per_device[self.owner]

    def blocks(self, outlook: Outlook) -> list[tuple[Block, Outlook]]:
        """Each kind's block, with its own part of the outlook."""
        return [(block, outlook.of(part, stores)) for block, part, stores in self._blocks]

    @cached_property
    def _blocks(self) -> list[tuple[Block, slice, slice]]:
        blocks, first, first_store = [], 0, 0
        for _, group in groupby(self.devices, lambda device: device.kind):
            devices = tuple(group)
            block = devices[0].block(devices)
            stop = first + len(block.devices)
            stop_store = first_store + len(block.devices) * isinstance(block, StoreBlock)
            blocks.append((block, slice(first, stop), slice(first_store, stop_store)))
            first, first_store = stop, stop_store
        return blocks

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        return {}
