"""The devices' unknowns and linear limits, (1i) to (1n), for the cone and the AC stage alike.

A channel is a terminal, or all terminals of a balanced device. One step's unknowns, each per unit
of its own kVA, are p and q per channel, charge and discharge per battery, and, where a battery has
a power factor limit, what each of its channels absorbs: |p| = p + 2 * absorbed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.arrays import Floats
from cosim.devices import Fleet
from cosim.dispatch import cycling
from cosim.dispatch.problem import Horizon

_BEYOND_RATING = 2.0  # a bound that the inverter's circle keeps from binding
_AT_REST = 1e-6


@dataclass(frozen=True, eq=False)
class Bounds:
    """`low <= x <= high` and `Inverters.capped @ x <= ceiling`. Rows are steps."""

    low: Floats
    high: Floats
    ceiling: Floats


class Inverters:
    """With x one step's unknowns: `zero @ x == 0`, `capped @ x <= ceiling`, p^2 + q^2 <= 1."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        batteries = len(fleet.batteries)
        balanced = np.array([device.balanced for device in fleet.devices], bool)[fleet.owner]
        leads = ~balanced | (np.diff(fleet.owner, prepend=-1) > 0)
        self._first = np.flatnonzero(leads)  # each channel's first terminal
        self._owner = fleet.owner[self._first]
        self._device_kva = np.array([device.kva for device in fleet.devices], float)
        self._kva = (self._device_kva / fleet.membership.sum(axis=0))[self._owner]
        everything = np.ones(len(fleet.devices), bool)
        slope = fleet.envelope(np.ones((1, len(fleet.pvs))), everything).q_per_p[self._first]
        limited = np.flatnonzero(np.isfinite(slope))
        self._two_way = limited[self._owner[limited] < batteries]
        self._slope = slope

        channels = len(self._first)
        sizes = [channels, channels, batteries, batteries, len(self._two_way)]
        self.size = sum(sizes)
        blocks = np.split(np.arange(self.size), np.cumsum(sizes)[:-1])
        self.p, self.q, self.charge, self.discharge, self.absorbed = blocks
        unit = sparse.eye_array(self.size, format="csr")
        p, q, charge, discharge, absorbed = (unit[block] for block in blocks)

        spread = sparse.diags_array(self._kva).tocsr()[np.cumsum(leads) - 1]
        self.p_kw, self.q_kvar = spread @ p, spread @ q
        battery_kva = sparse.diags_array(self._device_kva[:batteries])
        self.charge_kw, self.discharge_kw = battery_kva @ charge, battery_kva @ discharge
        net = sparse.csr_array(fleet.membership.T / self._device_kva[:, None]) @ self.p_kw

        alone = np.bincount(self._owner, minlength=len(fleet.devices)) == 1
        tied = np.flatnonzero(alone[self._owner[self._two_way]])
        self.zero = sparse.vstack(
            [
                net[:batteries] - discharge + charge,
                absorbed[tied] - charge[self._owner[self._two_way[tied]]],
            ],
            format="csr",
        )
        self._sharing = batteries + np.flatnonzero(fleet.membership.sum(axis=0)[batteries:] > 1)
        placed = sparse.eye_array(channels, format="csr")[self._two_way].T
        room = sparse.diags_array(slope[limited]) @ (p + 2 * placed @ absorbed)[limited]
        given = p[self._two_way] + absorbed
        rows = [charge + discharge, net[self._sharing], given, -given]
        self.capped = sparse.vstack([*rows, q[limited] - room, -q[limited] - room], format="csr")

    def bounds(self, horizon: Horizon, following: Floats | None = None) -> Bounds:
        """With (steps, terminals) kW to follow, each battery keeps the directions it has there."""
        fleet, envelope, first = self.fleet, horizon.envelope, self._first
        steps, batteries = len(horizon.problem.hours), len(fleet.batteries)
        low, high = np.zeros((2, steps, self.size))
        low[:, self.p] = envelope.p_min_kw[:, first] / self._kva
        high[:, self.p] = envelope.p_max_kw[:, first] / self._kva
        high[:, self.q] = _BEYOND_RATING * (envelope.kva[:, first] > 0)
        low[:, self.q] = -high[:, self.q]
        most = fleet.battery_kw(envelope.p_max_kw) / self._device_kva[:batteries]
        high[:, self.charge] = high[:, self.discharge] = most
        high[:, self.absorbed] = most_given = high[:, self.p[self._two_way]]
        if following is not None:
            way = cycling.directions(horizon, following)
            high[:, self.charge] *= way < 0
            high[:, self.discharge] *= way > 0
            own = following[:, first[self._two_way]] / self._kva[self._two_way]
            way = np.where(np.abs(own) > _AT_REST, own, way[:, self._owner[self._two_way]])
            high[:, self.absorbed] *= way < 0
            most_given = most_given * (way > 0)
        sun = envelope.sun_kw[:, self._sharing - batteries] / self._device_kva[self._sharing]
        ceiling = np.zeros((steps, self.capped.shape[0]))
        leading = np.hstack([most, sun, most_given])
        ceiling[:, : leading.shape[1]] = leading
        return Bounds(low, high, ceiling)

    def pinned(self, horizon: Horizon, p_kw: Floats) -> Bounds:
        """Bounds that hold each battery's net real power where it is: (8c) and (8d)."""
        bounds, held = self.bounds(horizon, p_kw), np.r_[self.charge, self.discharge]
        bounds.low[:, held] = bounds.high[:, held] = self.unknowns(p_kw, 0 * p_kw)[:, held]
        return bounds

    def unknowns(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        """(steps, unknowns) from set-points."""
        p, q = p_kw[:, self._first] / self._kva, q_kvar[:, self._first] / self._kva
        net = self.fleet.battery_kw(p_kw) / self._device_kva[: len(self.fleet.batteries)]
        return np.hstack([p, q, (-net).clip(0), net.clip(0), (-p[:, self._two_way]).clip(0)])

    def setpoints(self, x: Floats) -> tuple[Floats, Floats]:
        """(steps, terminals) kW and kvar."""
        return (self.p_kw @ x.T).T, (self.q_kvar @ x.T).T

    def realisable(self, horizon: Horizon, x: Floats, soc: Floats) -> bool:
        """Whether real batteries can do what a solution with free directions counts on."""
        p, q = x[:, self.p[self._two_way]], x[:, self.q[self._two_way]]
        if (np.abs(q) > self._slope[self._two_way] * np.abs(p) + 10 * _AT_REST).any():
            return False
        return not cycling.cheats(horizon, self.setpoints(x)[0], soc).any()

    def clipped(self, horizon: Horizon, x: Floats) -> tuple[Floats, Floats]:
        """Set-points with the solver's last digits of overshoot taken off, as a plant would."""
        p_kw, q_kvar = self.setpoints(x)
        return self.fleet.clip_plan(
            p_kw, q_kvar, horizon.envelope, horizon.soc, horizon.problem.hours
        )

    def storage(self, hours: Floats) -> tuple[sparse.csr_array, sparse.csr_array]:
        """(1k) over all steps, as A @ soc + B @ x == what is left of the first state of charge.

        Both soc and x are stacked step after step.
        """
        value, batteries = self.fleet.battery_values, len(self.fleet.batteries)
        drawn = (
            sparse.diags_array(1 / (value("discharge_efficiency") * value("kwh")))
            @ self.discharge_kw
            - sparse.diags_array(value("charge_efficiency") / value("kwh")) @ self.charge_kw
        )
        size = batteries * len(hours)
        kept = self.fleet.retention(hours)[1:].ravel()
        later = np.arange(batteries, size)
        carried = sparse.csr_array((kept, (later, later - batteries)), shape=(size, size))
        return (
            sparse.csr_array(sparse.eye_array(size) - carried),
            sparse.csr_array(sparse.kron(sparse.diags_array(hours), drawn)),
        )

    def stored(self, horizon: Horizon) -> Floats:
        """(steps, batteries) the right-hand side of `storage`."""
        left = self.fleet.retention(horizon.problem.hours) * horizon.soc
        left[1:] = 0
        return left
