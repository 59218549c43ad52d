"""Battery and PV physics, for controller and plant alike. Power is positive into the grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Terminal:
    name: str  # "76.2" or "646.2.3"
    nodes: tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Inverter:
    """Each terminal gets an equal share of `kva` and `kw`."""

    name: str
    terminals: tuple[Terminal, ...]
    kva: float
    kw: float
    balanced: bool = False  # all terminals take the same set-point
    min_power_factor: float = 0.0
    kvar_max: float = np.inf
    kvar_max_absorbed: float = np.inf


@dataclass(frozen=True, kw_only=True)
class Battery(Inverter):
    """Efficiencies apply to the real power summed over the terminals."""

    kwh: float
    soc: float = 0.5
    soc_min: float = 0.1
    soc_max: float = 1.0
    soc_target: float = 0.5
    charge_efficiency: float = 0.95
    discharge_efficiency: float = 0.95
    retention_per_hour: float = 1.0  # the single-efficiency model's standing loss
    losses_per_terminal: bool = False
    idling_kw: float = 0.0


@dataclass(frozen=True, kw_only=True)
class PV(Inverter):
    """The terminals share what the sun gives; none of them absorbs real power."""

    curtailable: bool = True
    night_vars: bool = True


@dataclass(frozen=True, eq=False)
class Envelope:
    """What the inverters can do at some steps, energy aside. Rows are steps."""

    kva: Floats  # (steps, terminals) radius of each terminal's circle; 0 when it is off
    p_min_kw: Floats  # (steps, terminals)
    p_max_kw: Floats
    sun_kw: Floats  # (steps, PVs) the most each PV can give over all its terminals
    q_per_p: Floats  # (terminals,) |q| <= q_per_p * |p|; inf with no power factor limit

    def clip_reactive(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        """As much of the reactive power as this real power leaves room for."""
        room = np.sqrt(np.maximum(self.kva**2 - p_kw**2, 0))
        capped = np.isfinite(self.q_per_p)
        room[:, capped] = np.minimum(
            room[:, capped], self.q_per_p[capped] * np.abs(p_kw[:, capped])
        )
        return np.clip(q_kvar, -room, room)


@dataclass(frozen=True)
class Fleet:
    """All controlled devices: batteries first, then PVs, each with its terminals in order."""

    batteries: tuple[Battery, ...] = ()
    pvs: tuple[PV, ...] = ()

    @cached_property
    def devices(self) -> tuple[Inverter, ...]:
        return (*self.batteries, *self.pvs)

    @cached_property
    def terminals(self) -> tuple[Terminal, ...]:
        return tuple(terminal for device in self.devices for terminal in device.terminals)

    @cached_property
    def ports(self) -> Ints:
        """(terminals, 2) node pairs."""
        return np.array([terminal.nodes for terminal in self.terminals], np.int64).reshape(-1, 2)

    @cached_property
    def owner(self) -> Ints:
        """The index in `devices` of each terminal's device."""
        counts = np.array([len(device.terminals) for device in self.devices], np.int64)
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def membership(self) -> Floats:
        """(terminals, devices): `p_kw @ membership` sums power per device."""
        return np.eye(len(self.devices))[self.owner]

    def battery_values(self, field: str) -> Floats:
        """One field of every battery, such as "kwh"."""
        return self._values(field, "batteries")

    def _values(self, field: str, kind: str = "devices") -> Floats:
        if (field, kind) not in self._columns:
            column = np.array([getattr(device, field) for device in getattr(self, kind)], float)
            column.flags.writeable = False
            self._columns[field, kind] = column
        return self._columns[field, kind]

    @cached_property
    def _columns(self) -> dict[tuple[str, str], Floats]:
        return {}

    @cached_property
    def _q_per_p(self) -> Floats:
        factor = self._values("min_power_factor")[self.owner]
        return np.where(factor > 0, np.tan(np.arccos(factor)), np.inf)

    def battery_kw(self, p_kw: Floats) -> Floats:
        """Net real power per battery, from power per terminal."""
        return p_kw @ self.membership[:, : len(self.batteries)]

    def pv_kw(self, p_kw: Floats) -> Floats:
        """Real power per PV, from power per terminal."""
        return p_kw @ self.membership[:, len(self.batteries) :]

    def envelope(self, solar: Floats, in_service: Bools) -> Envelope:
        """The limits under (steps, PVs) shares of sun."""
        first_pv = len(self.batteries)
        count = self.membership.sum(axis=0)
        kva = self._values("kva") * in_service
        kw = self._values("kw") * in_service
        most_kw = np.minimum(kw, kva)
        sun_kw = np.clip(solar * kw[first_pv:], 0, most_kw[first_pv:])

        radius = np.tile(kva / count, (len(solar), 1))
        p_max = np.tile(most_kw / count, (len(solar), 1))
        p_min = -p_max
        needs_sun = self._values("night_vars", "pvs") == 0
        radius[:, first_pv:][(sun_kw <= 0) & needs_sun] = 0
        forced = self._values("curtailable", "pvs") == 0
        share = sun_kw / count[first_pv:]
        p_min[:, first_pv:] = np.where(forced, share, 0)
        p_max[:, first_pv:] = np.where(forced, share, np.minimum(p_max[:, first_pv:], sun_kw))
        own = self.owner
        return Envelope(radius[:, own], p_min[:, own], p_max[:, own], sun_kw, self._q_per_p)

    def idle_kw(self, solar: Floats, in_service: Bools) -> Floats:
        """(steps, terminals) real power with no control: batteries rest and PVs give it all."""
        sun_kw = self.envelope(solar, in_service).sun_kw
        per_device = np.hstack([np.zeros((len(solar), len(self.batteries))), sun_kw])
        return (per_device / self.membership.sum(axis=0))[:, self.owner]

    def retention(self, hours: Floats) -> Floats:
        """(steps, batteries) share of the stored energy that is left after each step."""
        return self.battery_values("retention_per_hour") ** hours[:, None]

    def soc_path(self, soc: Floats, p_kw: Floats, hours: Floats) -> Floats:
        """(steps, batteries) state of charge at each step's end, under (steps, terminals) power."""
        drawn = self._drawn_kw(self.battery_kw(p_kw))
        path = -drawn * hours[:, None] / self.battery_values("kwh")
        if (self.battery_values("retention_per_hour") == 1).all():
            return soc + np.cumsum(path, axis=0)
        for step, kept in enumerate(self.retention(hours)):
            path[step] += kept * (path[step - 1] if step else soc)
        return path

    def clip(
        self,
        p_kw: Floats,
        q_kvar: Floats,
        *,
        soc: Floats,
        solar: Floats,
        in_service: Bools,
        hours: float,
    ) -> tuple[Floats, Floats]:
        """The part of one step's set-points that is physically possible; real power goes first."""
        limits = self.envelope(solar[None], in_service)
        balanced = self._values("balanced")[self.owner] > 0
        if balanced.any():
            mean = (self.membership / self.membership.sum(axis=0))[:, self.owner]
            p_kw = np.where(balanced, p_kw @ mean, p_kw)
            q_kvar = np.where(balanced, q_kvar @ mean, q_kvar)
        p_kw, q_kvar = self.clip_plan(p_kw[None], q_kvar[None], limits, soc, np.array([hours]))
        return p_kw[0], q_kvar[0]

    def clip_plan(
        self, p_kw: Floats, q_kvar: Floats, limits: Envelope, soc: Floats, hours: Floats
    ) -> tuple[Floats, Floats]:
        """(steps, terminals) set-points, cut to the inverters' limits and the stored energy."""
        p_kw = np.clip(p_kw, limits.p_min_kw, limits.p_max_kw)
        p_kw = self._within_energy(soc, p_kw, hours, limits.sun_kw)
        return p_kw, limits.clip_reactive(p_kw, q_kvar)

    def _within_energy(self, soc: Floats, p_kw: Floats, hours: Floats, sun_kw: Floats) -> Floats:
        """(steps, terminals) power, less what the batteries' energy or the sun cannot cover."""
        value, first_pv = self.battery_values, len(self.batteries)
        net = p_kw @ self.membership
        allowed = np.hstack([net[:, :first_pv], np.clip(net[:, first_pv:], 0, sun_kw)])
        low, high = value("soc_min"), value("soc_max")
        changes = -self._drawn_kw(net[:, :first_pv]) * hours[:, None] / value("kwh")
        possible = changes.copy()
        for step, kept in enumerate(self.retention(hours)):
            left = soc * kept
            soc = np.minimum(left + changes[step], np.maximum(high, left))
            soc = np.maximum(soc, np.minimum(low, left))
            possible[step] = soc - left
        cut = np.abs(possible - changes) > 1e-15
        efficiency = np.where(
            possible < 0, value("discharge_efficiency"), 1 / value("charge_efficiency")
        )
        allowed[:, :first_pv][cut] = (-possible * value("kwh") / hours[:, None] * efficiency)[cut]
        # The terminals that push the sum past its limit give way, each in proportion.
        excess = (net - allowed)[:, self.owner]
        pushing = np.where(p_kw * excess > 0, p_kw, 0)
        total = (pushing @ self.membership)[:, self.owner]
        return p_kw - excess * np.divide(pushing, total, out=np.zeros_like(p_kw), where=total != 0)

    def _drawn_kw(self, net_kw: Floats) -> Floats:
        """What each battery's cells give, for this net power."""
        value = self.battery_values
        return np.where(
            net_kw > 0, net_kw / value("discharge_efficiency"), net_kw * value("charge_efficiency")
        )
