"""One horizon in the program's coordinates: what its rounds share, and their exact evaluation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.dispatch.model import costs, scaling
from cosim.dispatch.model.network import Slopes
from cosim.dispatch.model.problem import Horizon
from cosim.dispatch.model.terms import LOSSES, Quantity
from cosim.dispatch.model.variables import LOOSE, Directions
from cosim.dispatch.reduced.coordinates import Coordinates
from cosim.dispatch.reduced.fence import Fence
from cosim.dispatch.reduced.program import Point
from cosim.dispatch.reduced.response import Response
from cosim.matrices import apply, beside
from cosim.network.feeder import BASE_KVA

_MARGIN = 1e-7  # keeps an interior where a range closes to a point, as a PV's does at night
_WIDEST_SCALE = 30.0  # the steepest slope that the scaled objective may have
_LEAST_CURVATURE = 0.03  # of the losses' Hessian at a kWh's worth: keeps moves short where flat
_USE_REWARD = 3e-5  # of a kWh's worth: no curtailing where the objective does not care
# Some moves cost no losses, such as currents round a delta. These shares of the Hessian's diagonal
# keep them short: one always, and one as a part of the damping.
_PROXIMAL_SHARE, DIAGONAL_DAMPING = 1e-3, 0.1
# Where conjugate gradients couple the stores, this curvature on their power bounds the condition.
# It is against the objective's least term, which more would leave to creep.
_STORE_PROXIMAL = 2e-3
_ADJOINT_TOLERANCE = 1e-5  # its error costs the objective only its square
_REACTIVE_LOSS_RATIO = 2.0  # a typical X / R: head kvar curves this much more than the losses


@dataclass(frozen=True, eq=False)
class Flow:
    """The exact AC power flow at one value of the variables. Rows are steps."""

    injection: Complexes
    voltages: Complexes
    sizes: Floats  # of the limits' rows, and then of the jumps'
    excess: Floats  # beyond the nearer limit
    quantities: dict[Quantity, Floats]
    smooth_cost: Floats  # of the network's linear and quadratic terms


@dataclass(frozen=True, eq=False)
class Iterate:
    """Set-points with their power flow and multipliers."""

    point: Point
    flow: Flow
    limit_prices: Floats  # (steps, limit rows) in the scaled objective's unit
    damping: Floats  # (steps,) extra weight of the losses' Hessian, which shortens moves
    sharing_prices: Floats  # (steps, 2 * sharing devices) of their upper and lower rows
    slopes: Mapping[int, Floats] = field(default_factory=dict)  # as in `Prices`


class Instance:
    """The objective is scaled so that its slopes are near 1 for a typical rating."""

    def __init__(
        self,
        horizon: Horizon,
        coordinates: Coordinates,
        response: Response,
        fence: Fence | None = None,
    ) -> None:
        self.horizon, self.coordinates, self.response = horizon, coordinates, response
        self.network, self.layout = horizon.problem.network, coordinates.layout
        self.network_terms = {i: term for i, term in enumerate(horizon.terms) if term.on_network}
        self.unit_kw = float(np.exp(np.log(self.network.fleet.terminal_kva).mean()))
        self.relative_hours = horizon.hours / horizon.hours[0]
        worths = scaling.term_worths(horizon)
        # A tracking term, once met, pulls no harder than the least term beside it.
        least, worth = min(worths), max(min(worths), sum(worths) / _WIDEST_SCALE)
        self.worth = worth
        self.scale = 1 / (worth * self.unit_kw * horizon.hours[0])
        self.least_slope, self.steepest_slope = least / worth, sum(worths) / worth
        self._least_curvature = _LEAST_CURVATURE * least * horizon.hours
        self._kwh = coordinates.store_kva * horizon.hours[0]  # the unit of each energy
        self.limit_rows = slice(len(self.network.limits.names))
        jumps = len(horizon.hours), len(response.jumps)
        self.lower, self.upper = horizon.ranges
        self.fence = fence
        if fence:
            self.network = fence.network
            self.lower, self.upper = fence.narrowed(self.lower, self.upper)
        if len(response.jumps):
            self.lower = np.hstack([self.lower, np.zeros(jumps)])
            self.upper = np.hstack([self.upper, np.full(jumps, np.inf)])
        self._floor = np.where(self.lower > 0, self.lower, -np.inf)
        self._state_costs(least)
        self._state_links()
        self.rhs = self.right_hand_side(None)

    def _state_costs(self, least_worth: float) -> None:
        horizon, coordinates = self.horizon, self.coordinates
        # An objective that gives all power a price decides for itself what is curtailed.
        decides = any(
            t.shape == "linear" and t.quantity in (*LOSSES, "head_p_kw") for t in horizon.terms
        )
        own = costs.device_costs(horizon, 0.0 if decides else _USE_REWARD * least_worth)
        cost, curvature = (
            apply(coordinates.to_model, own.x, transposed=True),
            np.zeros((len(own.x), self.layout.size)),
        )
        cost[:, coordinates.energies] = own.energy * self._kwh
        curvature[:, coordinates.energies] = own.curvature * self._kwh**2
        states = range(coordinates.total_states.start, coordinates.total_states.stop)
        for state, index, kva in zip(
            states, coordinates.totals, coordinates.total_kva, strict=True
        ):
            term = horizon.terms[index]
            cost[:, state] = kva * term.slope(0 * term.weight)[:, 0]
            curvature[:, state] = 2 * kva**2 * term.weight[:, 0]
        self.cost = np.ascontiguousarray(self.scale * cost)
        self.state_curvature = self.scale * curvature[:, self.layout.state_part]

    def _state_links(self) -> None:
        energy, stores = self.horizon.envelope.energy, len(self._kwh)
        self.decay, self.inflow = np.zeros((2, len(self.cost), self.layout.states))
        self.gain = np.ones(self.decay.shape)
        self.decay[:, :stores], self.inflow[:, :stores] = (
            energy.retention,
            energy.inflow_kwh / self._kwh,
        )
        self.gain[:, :stores] = self.relative_hours[:, None]

    def right_hand_side(self, directions: Directions | None) -> Floats:
        variables, envelope = self.horizon.problem.variables, self.horizon.envelope
        circles = np.zeros((len(self.cost), 3 * self.layout.circles))
        circles[:, ::3] = variables.radius(envelope) + _MARGIN
        free = np.full((len(self.cost), len(self.coordinates.totals)), LOOSE)
        high, low = self._energy_range
        linear = beside(variables.rhs(envelope, directions), high, free, -low, free)
        return beside(circles, linear + _MARGIN)

    @cached_property
    def _energy_range(self) -> tuple[Floats, Floats]:
        """Each limit that the step before implies is eased, as it would leave no interior."""
        envelope, decay = self.horizon.envelope, self.decay[:, : len(self._kwh)]
        high, low = envelope.energy.ceiling_kwh / self._kwh, envelope.least_kwh / self._kwh
        power, stores = envelope.power, self.network.fleet.stores
        takes = (power.min_kw.take(stores, axis=1) < 0) | (envelope.energy.unserved_kwh > 0)
        gives = power.max_kw.take(stores, axis=1) > 0
        if takes.all() and gives.all():
            return high, low
        implied = []
        for limit, sign, can_move in ((high, 1, takes), (low, -1, gives)):
            left = decay * np.vstack([0 * limit[:1], limit[:-1]]) + self.inflow[:, : len(self._kwh)]
            implied.append(~can_move & (sign * (limit - left) >= 0))
        return high + implied[0], low - implied[1]

    def model_variables(self, u: Floats) -> Floats:
        return apply(self.coordinates.to_model, u)

    def setpoints(self, u: Floats) -> tuple[Floats, Floats]:
        """Drawn back onto their circles. At full real power the margin alone gives 0.05% of
        the rating in kvar, which the plant would clip, and a large fleet's adds up."""
        p_kw, q_kvar = self.horizon.problem.variables.setpoints(self.model_variables(u))
        share = np.minimum(self.horizon.envelope.kva / (np.sqrt(p_kw**2 + q_kvar**2) + 1e-30), 1)
        return p_kw * share, q_kvar * share

    def of_setpoints(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        horizon, coordinates = self.horizon, self.coordinates
        x = horizon.problem.variables.of_setpoints(horizon.envelope, p_kw, q_kvar)
        u = coordinates.from_model(x)
        if coordinates.totals:
            u[:, self.layout.state_part] = apply(self.layout.links, u[:, : self.layout.variables])
        u[:, coordinates.energies] = horizon.envelope.energy_kwh(p_kw) / self._kwh
        return u

    def energy_prices(self, at: Iterate) -> Floats:
        return at.point.link_duals[:, : len(self._kwh)] / (self.scale * self._kwh)

    def flow(self, u: Floats, start: Complexes | None) -> Flow:
        injection = np.ascontiguousarray(apply(self.coordinates.site_parts, u)).view(complex)
        voltages = self.network.flow.solve(self.horizon.conditions.load, injection, start)
        return self.flow_with(injection, voltages)

    def flow_with(self, injection: Complexes, voltages: Complexes) -> Flow:
        """From a solution that is already known."""
        network, quantities, cost = self.network, {}, np.zeros(len(voltages))
        for term in self.network_terms.values():
            if term.quantity not in quantities:
                quantities[term.quantity] = network.quantity(term.quantity, voltages)
            if term.is_smooth:
                cost += term.by_step(quantities[term.quantity])
        sizes = np.ascontiguousarray(network.sizes(voltages))
        if len(self.response.jumps):
            sizes = np.hstack([sizes, self.response.jumps.sizes(voltages)])
        return Flow(injection, voltages, sizes, self._excess(sizes), quantities, cost)

    def keep_off_jumps(self, kept: Flow, other: Floats, steps: Bools, share: float = 0.0) -> Bools:
        """Bound the jumps between a flow and other sizes. Return the steps that have one."""
        own = slice(self.limit_rows.stop, None)
        lower, upper = self.response.jumps.bounds_between(kept.sizes[:, own], other, steps, share)
        is_new = (lower > self.lower[:, own]) | (upper < self.upper[:, own])
        if is_new.any():  # a new bound replaces one on the other side of the same jump
            low, high = np.maximum(lower, self.lower[:, own]), np.minimum(upper, self.upper[:, own])
            self.lower[:, own] = np.where(low < high, low, lower)
            self.upper[:, own] = np.where(low < high, high, upper)
            self._floor = np.where(self.lower > 0, self.lower, -np.inf)
        return np.asarray(is_new.any(axis=1))

    def rebounded(self, at: Iterate) -> Iterate:
        """The iterate with its excess over the present bounds."""
        return replace(at, flow=replace(at.flow, excess=self._excess(at.flow.sizes)))

    def _excess(self, sizes: Floats) -> Floats:
        excess = sizes - self.upper
        return np.maximum(excess, self._floor - sizes, out=excess)

    def refresh(self, flow: Flow) -> None:
        load = self.horizon.conditions.load
        self.response.refresh(self.network, load, flow.injection, flow.voltages, self.unit_kw)

    def network_cost(self, flow: Flow) -> float:
        terms = self.network_terms.values()
        kinked = sum(t.value(flow.quantities[t.quantity]) for t in terms if not t.is_smooth)
        return float(self.scale * (flow.smooth_cost.sum() + kinked))

    def gross_cost(self, at: Iterate) -> float:
        """The size of the network's cost. It does not vanish where the fleet offsets the load."""
        cost = self.network_cost(at.flow)
        slopes = self.slopes(at)
        at_head = [slopes[i] for i, t in self.network_terms.items() if t.quantity == "head_p_kw"]
        if not at_head:
            return abs(cost)
        given_kw = BASE_KVA * at.flow.injection.real.sum(axis=1)
        return max(
            abs(cost), abs(cost + self.scale * float(np.hstack(at_head).sum(axis=1) @ given_kw))
        )

    def objective(self, at: Iterate) -> float:
        """Less a constant."""
        u = at.point.u
        states = u[:, self.layout.state_part]
        value = np.vdot(self.cost, u) + 0.5 * np.vdot(self.state_curvature, states**2)
        return float(value) + self.network_cost(at.flow)

    def slopes(self, at: Iterate) -> dict[int, Floats]:
        """Of each term on the network. A multiplier is steadier than the slope at the iterate."""
        return {
            index: at.slopes[index]
            if index in at.slopes
            else term.slope(at.flow.quantities[term.quantity])
            for index, term in self.network_terms.items()
        }

    def hessian_weights(self, at: Iterate) -> Floats:
        """Concave terms, such as the losses under a negative price, get the least curvature."""
        losses, deviation = np.zeros((2, len(self.cost)))
        for index, slope in self.slopes(at).items():
            term = self.network_terms[index]
            if term.quantity != "voltage_squared":
                losses += slope[:, 0] * (
                    _REACTIVE_LOSS_RATIO if term.quantity == "head_q_kvar" else 1
                )
            elif term.shape == "quadratic":
                deviation += term.weight[:, 0]
        limits = self.network.limits
        if len(limits.head_slope):
            losses += at.limit_prices[:, limits.head] @ limits.head_slope / self.scale
        losses = self.scale * np.maximum(losses, self._least_curvature)
        diagonal = _PROXIMAL_SHARE * losses + DIAGONAL_DAMPING * at.damping
        losses += at.damping
        stores = _STORE_PROXIMAL * self.least_slope * self.relative_hours
        weights = np.ones((len(losses), 5))
        weights.T[:4] = losses, diagonal, stores, self.scale * deviation
        return weights

    def lagrangian_gradient(self, at: Iterate, limit_prices: Floats) -> Floats:
        """(steps, size) the exact gradient of the network's part."""
        slopes = [
            (self.network_terms[i].quantity, self.scale * s) for i, s in self.slopes(at).items()
        ]
        return self.gradient(at.flow, slopes, limit_prices if limit_prices.any() else None)

    def gradient(self, flow: Flow, slopes: Slopes, limit_prices: Floats | None = None) -> Floats:
        """(steps, size) of priced quantities and sizes, by one adjoint solve."""
        solver = self.network.flow
        own = None if limit_prices is None else limit_prices[:, self.limit_rows]
        pull = self.network.voltage_gradient(slopes, own, flow.voltages)
        if limit_prices is not None and (at_jumps := limit_prices[:, self.limit_rows.stop :]).any():
            matrix = self.response.jumps.matrix
            pull = pull + apply(
                matrix.T, at_jumps * np.exp(1j * np.angle(apply(matrix, flow.voltages)))
            )
        point = (self.horizon.conditions.load, flow.injection, flow.voltages)
        adjoint = solver.adjoint(*point, pull, _ADJOINT_TOLERANCE)
        prices = solver.site_prices(*point, adjoint)
        parts = np.ascontiguousarray(prices).view(float)
        return np.ascontiguousarray(apply(self.coordinates.site_parts, parts, transposed=True))
