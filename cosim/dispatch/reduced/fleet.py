"""The devices' part of the staged program: inverter cones, power ranges and energy balance.

Variables are in units of a typical terminal's rating. At each site, one terminal's variables are
replaced by the site's total, so that the network's dense Hessian covers sites and not terminals.
"""

import numpy as np
from scipy import sparse

from cosim.arrays import Bools, Floats, Ints
from cosim.dispatch import cycling
from cosim.dispatch.problem import Horizon, Problem
from cosim.dispatch.reduced.program import Layout

_MARGIN = 1e-7  # keeps an interior where a range closes to a point, as a PV's does at night
_LOOSE = 4.0  # a room, in ratings, that no set-point can use up


class FleetModel:
    """A channel is a terminal with its own set-point; a balanced device has one for them all."""

    def __init__(self, problem: Problem, site_of: Ints) -> None:
        fleet = self._fleet = problem.fleet
        batteries = self._batteries = len(fleet.batteries)
        self._gain = problem.hours / problem.hours[0]
        self._decay = fleet.retention(problem.hours)
        rated = np.array([device.kva for device in fleet.devices])
        rating = (rated / fleet.membership.sum(axis=0))[fleet.owner]
        self.unit_kw = float(np.exp(np.log(rating).mean()))
        self.unit_kwh = self.unit_kw * problem.hours[0]
        self._rating, self._rated = rating, rated

        balanced = np.array([d.balanced and len(d.terminals) > 1 for d in fleet.devices])
        leads = np.diff(fleet.owner, prepend=-1).astype(bool) | ~balanced[fleet.owner]
        self._leads = np.flatnonzero(leads)
        channels = np.eye(len(self._leads))[np.cumsum(leads) - 1]
        basis, order, dense = _site_basis(channels, site_of)
        # Columns: (p, q) of the local channels, each battery's discharge, (p, q) of the dense ones.
        local = 2 * (len(order) - dense) + batteries
        tracks = bool(problem.weights.get("fleet_power"))
        size = local + 2 * dense + batteries + tracks
        unit = np.eye(size)
        pairs = np.r_[0 : local - batteries : 2, local : local + 2 * dense : 2]
        self._p, self._q = (channels @ basis[:, order] @ unit[pairs + part] for part in (0, 1))
        self._discharge = unit[local - batteries : local]
        self._net = fleet.membership.T @ self._p
        self._charge = self._discharge - self._net[:batteries]
        states = unit[local + 2 * dense :]

        per_site = np.eye(site_of.max() + 1)[site_of].T
        sites = np.stack([per_site @ self._p, per_site @ self._q], axis=1).reshape(-1, size)
        self.site_kw = self.unit_kw * sites[:, local : local + 2 * dense].T  # (dense, 2 * sites)
        self._from_setpoints = np.linalg.pinv(np.vstack([self._p, self._q])).round(12)

        value = fleet.battery_values
        links = value("charge_efficiency")[:, None] * self._charge
        links -= self._discharge / value("discharge_efficiency")[:, None]
        if tracks:  # a state without memory carries the fleet's power, to be squared
            links = np.vstack([links, self._net[:batteries].sum(axis=0)])
        self.layout = Layout(
            local,
            2 * dense,
            len(states),
            len(self._leads),
            sparse.csr_array(self._rows(states)),
            sparse.csr_array(links[:, : local + 2 * dense]),
        )

    def _rows(self, states: Floats) -> Floats:
        """The rows, each over its device's rating. `room` follows the same order."""
        fleet, leads, batteries = self._fleet, self._leads, self._batteries
        p, q = (each * self.unit_kw / self._rating[:, None] for each in (self._p, self._q))
        per_device = self.unit_kw / self._rated[:, None]
        owner = fleet.owner[leads]
        channels = np.bincount(owner)
        derated = np.array([device.kw < device.kva for device in fleet.devices])
        self._boxed = leads[(owner >= batteries) | (derated & (channels > 1))[owner]]
        self._shared_sun = np.flatnonzero(np.bincount(fleet.owner)[batteries:] > 1)
        limits = fleet.envelope(np.ones((1, len(fleet.pvs))), np.ones(len(channels), bool))
        self._angled = angled = leads[np.isfinite(limits.q_per_p[leads])]
        norm = 1 + limits.q_per_p[angled, None]
        sloped, upright = p[angled] * (norm - 1) / norm, q[angled] / norm
        # Until its sign is fixed, a battery's |p| is at most its charge and discharge together.
        self._stored = stored = angled[fleet.owner[angled] < batteries]
        self._alone = channels[fleet.owner[stored]] == 1
        self._sloping = 1 - 1 / (1 + limits.q_per_p[stored])
        moved = ((self._discharge + self._charge) * per_device[:batteries])[fleet.owner[stored]]
        moved *= (self._alone * self._sloping)[:, None]
        discharge, charge = (a * per_device[:batteries] for a in (self._discharge, self._charge))
        return np.vstack(
            [
                np.stack([0 * p[leads], p[leads], q[leads]], axis=1).reshape(-1, p.shape[1]),
                *(p[self._boxed], -p[self._boxed]),
                (self._net * per_device)[batteries + self._shared_sun],
                *(upright - sloped, -upright - sloped, upright + sloped, -upright + sloped),
                *(upright[: len(stored)] - moved, -upright[: len(stored)] - moved),
                *(-discharge, -charge, discharge + charge, discharge, charge),
                *(states, -states),
            ]
        )

    @property
    def needs_directions(self) -> bool:
        """A battery's power factor limit is convex only once the sign of its power is fixed."""
        return len(self._stored) > 0

    def room(self, horizon: Horizon, first_kw: Floats | None = None) -> Floats:
        """The rows' limits. With `first_kw`, each battery keeps that plan's directions."""
        fleet, limits, batteries = self._fleet, horizon.envelope, self._batteries
        steps = len(self._gain)
        circles = np.zeros((steps, 3 * len(self._leads)))
        circles[:, ::3] = (limits.kva / self._rating)[:, self._leads] + _MARGIN
        most = fleet.battery_kw(limits.p_max_kw) / self._rated[:batteries]
        way = np.zeros_like(most)
        sign = np.tile(fleet.owner[self._angled] >= batteries, (steps, 1)).astype(float)
        if first_kw is not None:
            way = cycling.directions(horizon, first_kw)
            own = first_kw[:, self._angled]
            whole = np.hstack([way, np.ones((steps, len(fleet.pvs)))])[:, fleet.owner[self._angled]]
            several = np.bincount(fleet.owner[self._leads])[fleet.owner[self._angled]] > 1
            apart = several & (sign == 0) & (np.abs(own) > 1e-4 * self._rating[self._angled])
            sign = np.where(apart, np.sign(own), whole)
        low, high = (soc * self._energy_per_soc for soc in horizon.soc_range)
        free = np.full((steps, self.layout.states - batteries), _LOOSE)
        free *= self._gain[:, None] * (1 + self._rated[:batteries].sum() / self.unit_kw)
        giving, taking = np.where(sign > 0, 0, _LOOSE), np.where(sign < 0, 0, _LOOSE)
        widest = (limits.p_max_kw / self._rating)[:, self._stored] * self._sloping * ~self._alone
        linear = np.hstack(
            [
                (limits.p_max_kw / self._rating)[:, self._boxed],
                -(limits.p_min_kw / self._rating)[:, self._boxed],
                (limits.sun_kw / self._rated[batteries:])[:, self._shared_sun],
                *(giving, giving, taking, taking),
                *(widest, widest),
                *(0 * most, 0 * most, most, _LOOSE * (way >= 0), _LOOSE * (way <= 0)),
                *(high, free, -low, free),
            ]
        )
        return np.hstack([circles, linear + _MARGIN])

    @property
    def _energy_per_soc(self) -> Floats:
        return self._fleet.battery_values("kwh") / self.unit_kwh

    def links(self, horizon: Horizon) -> tuple[Floats, Floats, Floats]:
        """The decay, gain and inflow of the states."""
        decay, inflow = np.zeros((2, len(self._gain), self.layout.states))
        decay[:, : self._batteries] = self._decay
        inflow[0, : self._batteries] = self._decay[0] * horizon.soc * self._energy_per_soc
        return decay, self._gain, inflow

    def costs(self, horizon: Horizon, sun_reward: float) -> tuple[Floats, Floats]:
        """The linear cost and the states' curvature of the terms that need no power flow."""
        batteries, hours = self._batteries, horizon.problem.hours
        cost = self.unit_kw * (
            cycling.discharge_penalty(horizon) @ self._discharge
            - sun_reward * np.outer(hours, self._net[batteries:].sum(axis=0))
        )
        curvature = np.zeros((len(hours), self.layout.states))
        for term in horizon.terms:
            weight = term.weight[:, None]
            if term.quantity == "throughput_kw":
                cost += self.unit_kw * weight * (self._discharge + self._charge).sum(axis=0)
            elif term.quantity in ("energy_kwh", "fleet_p_kw"):
                stored = term.quantity == "energy_kwh"
                which = slice(batteries) if stored else slice(batteries, None)
                unit = self.unit_kwh if stored else self.unit_kw / self._gain[:, None]
                curvature[:, which] += 2 * weight * unit**2
                cost[:, self.layout.state_part][:, which] -= 2 * weight * unit * term.target
        return cost, curvature

    def variables(self, horizon: Horizon, p_kw: Floats, q_kvar: Floats) -> Floats:
        u = np.hstack([p_kw, q_kvar]) @ self._from_setpoints.T / self.unit_kw
        u += np.maximum(self._fleet.battery_kw(p_kw), 0) @ self._discharge / self.unit_kw
        soc = self._fleet.soc_path(horizon.soc, p_kw, horizon.problem.hours)
        u[:, self.layout.state_part][:, : self._batteries] = soc * self._energy_per_soc
        return u

    def setpoints(self, u: Floats) -> tuple[Floats, Floats]:
        return self.unit_kw * (u @ self._p.T), self.unit_kw * (u @ self._q.T)

    def cheats(self, horizon: Horizon, u: Floats) -> Bools:
        soc = u[:, self.layout.state_part][:, : self._batteries] / self._energy_per_soc
        return cycling.cheats(horizon, self.setpoints(u)[0], soc)


def _site_basis(channels: Floats, site_of: Ints) -> tuple[Floats, Ints, int]:
    """Channels from the new variables; those variables, dense ones last; how many are dense."""
    per_site = np.eye(site_of.max() + 1)[site_of].T @ channels
    basis = np.eye(channels.shape[1])
    dense = np.zeros(channels.shape[1], bool)
    single = channels.sum(axis=0) == 1
    for site in per_site:
        own = np.flatnonzero((site > 0) & single)
        if len(own):
            basis[own[0]] = 2 * basis[own[0]] - site
            dense[own[0]] = True
        else:
            dense |= site > 0
    return basis, np.argsort(dense, kind="stable"), int(dense.sum())
