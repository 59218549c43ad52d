"""What a fleet can do over some steps. The plant clips by it, and every method plans within it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cosim.arrays import Floats
from cosim.devices.base import Energy, Outlook, Power, StoreBlock
from cosim.devices.fleet import Fleet

_ROUNDING_KWH = 1e-13


class Envelope:
    """Rows of all arrays are the outlook's steps."""

    def __init__(self, fleet: Fleet, outlook: Outlook) -> None:
        self.fleet, self.outlook, self._hours = fleet, outlook, outlook.hours[:, None]
        self._blocks = fleet.blocks(outlook)
        self._stores = [(b, own) for b, own in self._blocks if isinstance(b, StoreBlock)]
        self.power = Power(*self._joined([b.power(own) for b, own in self._blocks], Power._fields))
        # Per terminal:
        self.kva = fleet.shared(self.power.kva)
        self.p_min_kw = fleet.shared(self.power.min_kw)
        available = self.power.available_kw.take(fleet.owner, axis=1)
        self.p_max_kw = np.minimum(fleet.shared(self.power.max_kw), available)

    @cached_property
    def energy(self) -> Energy:
        return Energy(*self._joined([b.energy(own) for b, own in self._stores], Energy._fields))

    @cached_property
    def idle_kw(self) -> Floats:
        """Per terminal, with no control: batteries rest, PVs give all, and EVs charge at once."""
        return self.fleet.shared(self.power.idle_kw)

    @cached_property
    def least_kwh(self) -> Floats:
        """The energy that each store needs, eased to what it can reach, so that a plan exists."""
        reachable = np.minimum(self.energy_kwh(self.p_min_kw), self.energy.ceiling_kwh)
        return np.minimum(self.energy.needed_kwh, reachable)

    def curtailed_kw(self, p_kw: Floats) -> Floats:
        """(steps, devices) the sun that these set-points leave unused."""
        unused = np.maximum(self.power.available_kw - self.fleet.per_device(p_kw), 0)
        return unused * self.fleet.values("follows_sun")

    def flows_kw(self, p_kw: Floats) -> tuple[Floats, Floats]:
        """(steps, stores) charging and discharging power, from power per terminal."""
        fleet = self.fleet
        net = fleet.per_device(p_kw).take(fleet.stores, axis=1)
        discharge = np.maximum(net, 0.0)
        if len(apart := fleet.unnetted):
            discharge[:, apart] = fleet.per_device(np.maximum(p_kw, 0))[:, fleet.stores[apart]]
        return discharge - net, discharge

    def energy_kwh(self, p_kw: Floats) -> Floats:
        """(steps, stores) energy at each step's end, under power per terminal."""
        return self.accumulate(self._stored_kw(p_kw))

    def accumulate(self, stored_kw: Floats) -> Floats:
        """The state equation: energy at each step's end, from the power that reaches each store."""
        path = self.energy.inflow_kwh + self._hours * stored_kw
        if len(path) > 1 and (self.energy.retention[1:] == 1).all():
            return path.cumsum(axis=0)
        for step in range(1, len(path)):
            path[step] += self.energy.retention[step] * path[step - 1]
        return path

    def after(self, p_kw: Floats) -> tuple[Floats, Floats]:
        """Per store, once the only step is over: the state of charge, and the shortfall in kWh."""
        energy, first = self.energy_kwh(p_kw[None])[0], 0
        soc, shortfall = np.empty(len(energy)), np.empty(len(energy))
        for block, own in self._stores:
            part = slice(first, first := first + len(own.soc))
            soc[part], shortfall[part] = block.after(own, energy[part])
        return soc, shortfall

    def clip(self, p_kw: Floats, q_kvar: Floats) -> tuple[Floats, Floats]:
        """The part of (steps, terminals) set-points that is possible. Real power goes first."""
        fleet = self.fleet
        if len(tied := fleet.tied):
            p_kw, q_kvar = p_kw.astype(float), q_kvar.astype(float)
            for each in (p_kw, q_kvar):
                each[:, tied] = fleet.shared(fleet.per_device(each))[:, tied]
        p_kw = np.minimum(np.maximum(p_kw, self.p_min_kw), self.p_max_kw)
        excess = np.maximum(fleet.per_device(p_kw) - self.power.available_kw, 0)
        excess[:, fleet.stores] += self._beyond_energy_kw(p_kw)
        if excess.any():  # the terminals that push the sum past its limit yield, in proportion
            excess = excess.take(fleet.owner, axis=1)
            pushing = np.where(p_kw * excess > 0, p_kw, 0)
            total = fleet.per_device(pushing).take(fleet.owner, axis=1)
            p_kw = p_kw - excess * np.divide(pushing, total, out=0 * p_kw, where=total != 0)
        return p_kw, self.clip_reactive(p_kw, q_kvar)

    def clip_step(self, p_kw: Floats, q_kvar: Floats) -> tuple[Floats, Floats]:
        """`clip` for the set-points of the only step."""
        p_kw, q_kvar = self.clip(p_kw[None], q_kvar[None])
        return p_kw[0], q_kvar[0]

    def clip_reactive(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        """As much of the reactive power as this real power leaves room for."""
        fleet = self.fleet
        most = np.sqrt(np.maximum(self.kva**2 - p_kw**2, 0))
        if len(capped := fleet.factor_limited):
            by_factor = fleet.q_per_p[capped] * np.abs(p_kw[:, capped])
            most[:, capped] = np.minimum(most[:, capped], by_factor)
        absorbed, given = fleet.kvar_range
        return np.minimum(np.maximum(q_kvar, -np.minimum(most, absorbed)), np.minimum(most, given))

    def _stored_kw(self, p_kw: Floats) -> Floats:
        charge, discharge = self.flows_kw(p_kw)
        charging, discharging = self.fleet.efficiencies
        return charge * charging - discharge / discharging

    def _beyond_energy_kw(self, p_kw: Floats) -> Floats:
        """(steps, stores) the net power that each store is too empty or too full for."""
        limits, stored = self.energy, self._stored_kw(p_kw)
        path = self.accumulate(stored)
        outside = (path < limits.floor_kwh) | (path > limits.ceiling_kwh)
        cut = np.zeros(path.shape)
        if not outside.any():
            return cut
        first, changes = int(outside.any(axis=1).argmax()), self._hours * stored
        energy = path[first - 1] if first else 0.0
        for step in range(first, len(path)):
            left = limits.retention[step] * energy + limits.inflow_kwh[step]
            energy = np.minimum(left + changes[step], np.maximum(limits.ceiling_kwh[step], left))
            energy = np.maximum(energy, np.minimum(limits.floor_kwh[step], left))
            cut[step] = energy - left - changes[step]
        charging, discharging = self.fleet.efficiencies
        efficiency = np.where(cut > 0, discharging, 1 / charging)
        return np.where(np.abs(cut) > _ROUNDING_KWH, cut / self._hours * efficiency, 0)

    def _joined(self, parts: Sequence[tuple[Floats, ...]], fields: Sequence[str]) -> list[Floats]:
        if len(parts) == 1:
            return list(parts[0])
        if not parts:
            return [np.zeros((len(self._hours), 0)) for _ in fields]
        return [np.concatenate(field, axis=1) for field in zip(*parts, strict=True)]
