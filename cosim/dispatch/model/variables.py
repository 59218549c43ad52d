"""The devices' variables and constraints at one step: (1i) to (1n) of Nazir et al.

A channel has one set-point: it is a terminal, or all terminals of a balanced device. A leg is the
channels of a store whose power is netted before the efficiencies apply. With x one step's
variables, each per unit of its own rating, a plan keeps

    |(x[p], x[q])| <= radius            for each of the `circles`
    rows @ x <= rhs
    energy = retention * energy before + inflow + hours * stored_kw @ x

The matrices are fixed. The radii and right-hand sides follow from a horizon's `Envelope`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cosim.arrays import Bools, Floats, Ints
from cosim.devices import Envelope, Fleet
from cosim.matrices import apply, pick, scaled, sums

LOOSE = 4.0  # a right-hand side, in ratings, that no set-point can reach
FAIR_SPREAD = 0.005  # how far apart the shares lost may be, under fair curtailment


class Directions(NamedTuple):
    """Per step, +1 where real power may only be given, -1 where only taken, and 0 where free."""

    legs: Floats  # (steps, legs)
    sectors: Floats  # (steps, two-way channels with a power factor limit)


RightHandSide = Callable[[Envelope, Directions], ArrayLike]


class Variables:
    """The blocks of x, in order:

    p           real power of each channel
    q           reactive power of each channel that has any
    discharge   of each leg that both gives and takes; its charging power is this less its net
    unserved    the power that stands in for what a store is not given, where that is allowed
    share       under fair curtailment, the share of their available power that devices lose
    """

    def __init__(self, fleet: Fleet, fair: bool = False, tied: bool = False) -> None:
        self.fleet = fleet
        balanced = fleet.having("balanced") | tied
        leads = (np.diff(fleet.owner, prepend=-1) > 0) | ~balanced[fleet.owner]
        self.channel_of, self._first = np.cumsum(leads) - 1, np.flatnonzero(leads)
        self.owner = owner = fleet.owner[self._first]  # of each channel
        self._kva = fleet.terminal_kva[self._first]
        self._q_per_p = fleet.q_per_p[self._first]
        self._reactive = np.flatnonzero(self._q_per_p > 0)
        self._two_way = (fleet.having("gives") & fleet.having("takes"))[owner]
        # Channels whose cone of power factors is two sectors, which is convex only for one.
        self.sectors = np.flatnonzero(
            self._two_way & (self._q_per_p > 0) & (self._q_per_p < np.inf)
        )

        netted = (np.diff(owner, prepend=-1) == 0) & ~fleet.having("losses_per_terminal")[owner]
        members = np.flatnonzero(self._two_way)
        self._leg_of = np.full(len(owner), -1)
        self._leg_of[members] = np.cumsum(~netted[members]) - 1
        self.leg_owner = owner[self._two_way & ~netted]
        on_leg = np.flatnonzero(self._two_way[self.channel_of])
        self._legs = sums(self._leg_of[self.channel_of[on_leg]], len(self.leg_owner)) @ pick(
            on_leg, len(fleet.terminals)
        )
        self._leg_kva = self._legs @ fleet.terminal_kva
        self.yielding = np.flatnonzero(fleet.having("may_go_unserved")[fleet.stores])
        self.sharing = np.flatnonzero(fleet.having("curtailable") & fair)

        sizes = [len(owner), len(self._reactive), len(self.leg_owner), len(self.yielding)]
        sizes.append(int(len(self.sharing) > 0))
        self.size = sum(sizes)
        blocks = np.split(np.arange(self.size), np.cumsum(sizes)[:-1])
        self.p, self.q, self.discharge, self.unserved, self.share = blocks
        self.circles = np.column_stack([self.p[self._reactive], self.q])
        # The device behind each variable but `share`.
        owners = (owner, owner[self._reactive], self.leg_owner, fleet.stores[self.yielding])
        self.device_of = np.concatenate(owners)
        self._state_powers()
        self._state_rows()

    def _state_powers(self) -> None:
        """Matrices from x to powers in kW."""
        fleet, size, stores = self.fleet, self.size, len(self.fleet.stores)
        self._p = pick(self.p, size)
        self._q = sparse.csr_array(pick(self._reactive, len(self.p)).T @ pick(self.q, size))
        spread = scaled(fleet.terminal_kva, pick(self.channel_of, len(self.p)))
        self.p_kw, self.q_kvar = spread @ self._p, spread @ self._q  # per terminal
        self.net_kw = sums(fleet.owner, len(fleet.devices)) @ self.p_kw  # per device
        per_store = sums(np.searchsorted(fleet.stores, self.leg_owner), stores)
        self.discharge_kw = per_store @ scaled(self._leg_kva, pick(self.discharge, size))
        self.charge_kw = self.discharge_kw - self.net_kw[fleet.stores]
        self._yielding_kva = fleet.store_values("kva")[self.yielding]
        unserved = scaled(self._yielding_kva, pick(self.unserved, size))
        self.unserved_kw = sums(self.yielding, stores) @ unserved
        self.stored_kw = (
            scaled(fleet.store_values("charge_efficiency"), self.charge_kw)
            - scaled(1 / fleet.store_values("discharge_efficiency"), self.discharge_kw)
            + self.unserved_kw
        )

    def _state_rows(self) -> None:
        """Each group of rows, with the function that gives its right-hand side."""
        fleet, owner, first, kva = self.fleet, self.owner, self._first, self._kva
        p, q = self._p, self._q
        groups: list[tuple[sparse.csr_array, RightHandSide]] = []

        # A leg's rows limit its only channel, and a circle limits a channel whose kw is its kva.
        alone = self.is_alone(self.p)
        is_round = (fleet.values("kw") >= fleet.values("kva"))[owner] & (self._q_per_p > 0)
        boxed = np.flatnonzero(~(self._two_way & (alone | is_round)))
        groups.append((p[boxed], lambda e, _: e.p_max_kw[:, first[boxed]] / kva[boxed]))
        groups.append((-p[boxed], lambda e, _: -e.p_min_kw[:, first[boxed]] / kva[boxed]))
        pooled = np.flatnonzero(~fleet.having("takes") & (fleet.counts > 1))
        rated = fleet.values("kva")[pooled]
        available = scaled(1 / rated, self.net_kw[pooled])
        groups.append((available, lambda e, _: e.power.available_kw[:, pooled] / rated))
        for sign, field in ((1, "kvar_max"), (-1, "kvar_max_absorbed")):
            cap = (fleet.values(field) / fleet.values("kva"))[owner]
            capped = np.flatnonzero((cap < 1) & (self._q_per_p > 0))
            groups.append((sign * q[capped], _constant(cap[capped])))
        # The circle says as much, but where it only touches p, a solver's tolerance frees kvar.
        must_give = fleet.having("gives") & ~fleet.having("takes") & ~fleet.having("curtailable")
        bound = np.flatnonzero(must_give[owner] & (self._q_per_p > 0))
        groups += [(sign * q[bound], lambda e, _: self._kvar_left(e, bound)) for sign in (1, -1)]

        discharge = pick(self.discharge, self.size)
        self.charge = charge = discharge - scaled(1 / self._leg_kva, self._legs @ self.p_kw)
        groups += [
            (-discharge, _constant(0.0)),
            (-charge, _constant(0.0)),
            (discharge + charge, lambda e, _: self.per_leg(e.p_max_kw) / self._leg_kva),
            (discharge, lambda _, way: LOOSE * (way.legs >= 0)),
            (charge, lambda _, way: LOOSE * (way.legs <= 0)),
        ]

        # |q| <= q_per_p |p|, as upright |q| <= slope |p| with upright + slope = 1.
        upright = 1 / (1 + self._q_per_p)
        one_way = np.flatnonzero(~self._two_way & (upright > 0) & (upright < 1))
        signed = (1 - upright) * np.where(fleet.having("gives")[owner], 1, -1)
        sectors, slope = self.sectors, 1 - upright[self.sectors]
        along = scaled(slope, p[sectors])
        # Until its sign is fixed, |p| is at most charge and discharge together, or the rating.
        moved = scaled(slope * alone[sectors], (discharge + charge)[self._leg_of[sectors]])
        widest = slope * ~alone[sectors] / kva[sectors]
        for sign in (1, -1):
            height = scaled(sign * upright, q)
            groups += [
                ((height - scaled(signed, p))[one_way], _constant(0.0)),
                (height[sectors] - along, lambda _, way: LOOSE * (way.sectors <= 0)),
                (height[sectors] + along, lambda _, way: LOOSE * (way.sectors >= 0)),
                (height[sectors] - moved, lambda e, _: widest * e.p_max_kw[:, first[sectors]]),
            ]

        unserved, share = pick(self.unserved, self.size), pick(self.share, self.size)
        groups += [
            (-unserved, _constant(0.0)),
            (unserved, lambda e, _: self._most_unserved(e)),
            (-share, _constant(0.0)),
            (share, _constant(1.0)),
        ]
        self._groups = [(rows, rhs) for rows, rhs in groups if rows.shape[0]]
        self.rows = sparse.csr_array(sparse.vstack([rows for rows, _ in groups]))
        self.rows.eliminate_zeros()

    def radius(self, envelope: Envelope) -> Floats:
        """(steps, circles)."""
        return envelope.kva[:, self._first[self._reactive]] / self._kva[self._reactive]

    def rhs(self, envelope: Envelope, directions: Directions | None = None) -> Floats:
        """(steps, rows). Without `directions`, a store may charge and discharge at once."""
        steps = len(envelope.kva)
        directions = directions or Directions(np.zeros((steps, 1)), np.zeros((steps, 1)))
        rhs, first = np.empty((steps, self.rows.shape[0])), 0
        for rows, values in self._groups:
            rhs[:, first : first + rows.shape[0]] = values(envelope, directions)
            first += rows.shape[0]
        return rhs

    def fair_range(self, envelope: Envelope) -> tuple[Floats, Floats]:
        """(steps, sharing devices) low and high, with low <= net_kw + high * share <= high."""
        available = envelope.power.available_kw[:, self.sharing]
        return (1 - FAIR_SPREAD) * available, available

    def setpoints(self, x: Floats) -> tuple[Floats, Floats]:
        """(steps, terminals) kW and kvar."""
        return apply(self.p_kw, x), apply(self.q_kvar, x)

    def of_setpoints(self, envelope: Envelope, p_kw: Floats, q_kvar: Floats) -> Floats:
        """(steps, variables) for set-points, which neither burn energy nor leave any unserved."""
        x = np.zeros((len(p_kw), self.size))
        x[:, self.p] = p_kw[:, self._first] / self._kva
        x[:, self.q] = (q_kvar[:, self._first] / self._kva)[:, self._reactive]
        x[:, self.discharge] = np.maximum(self.per_leg(p_kw), 0) / self._leg_kva
        if len(self.share):
            lost = envelope.curtailed_kw(p_kw)[:, self.sharing].sum(axis=1)
            x[:, self.share[0]] = lost / (self.fair_range(envelope)[1].sum(axis=1) + 1e-30)
        return x

    def per_leg(self, per_terminal: Floats) -> Floats:
        return apply(self._legs, per_terminal)

    def of_leg(self, per_leg: Floats, channels: Ints) -> Floats:
        return per_leg[:, self._leg_of[channels]]

    def per_unit(self, per_terminal: Floats, channels: Ints) -> Floats:
        """These channels' power over their ratings."""
        return per_terminal[:, self._first[channels]] / self._kva[channels]

    def is_alone(self, channels: Ints) -> Bools:
        """Whether each of these two-way channels is all of its leg."""
        return np.bincount(self._leg_of + 1)[self._leg_of[channels] + 1] == 1

    def _kvar_left(self, envelope: Envelope, channels: Ints) -> Floats:
        squared = np.maximum(envelope.kva**2 - envelope.p_min_kw**2, 0)
        return np.sqrt(self.per_unit(squared, channels) / self._kva[channels])

    def _most_unserved(self, envelope: Envelope) -> Floats:
        kwh = envelope.energy.unserved_kwh[:, self.yielding]
        return kwh / np.outer(envelope.outlook.hours, self._yielding_kva)


def _constant(values: Floats | float) -> RightHandSide:
    return lambda envelope, directions: values
