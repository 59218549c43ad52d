"""One round's convex model of the AC problem, and how well it turned out to predict."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.dispatch import cycling
from cosim.dispatch.objectives import Term
from cosim.dispatch.problem import Horizon
from cosim.dispatch.reduced.fleet import FleetModel
from cosim.dispatch.reduced.limits import ChosenLimits, excess
from cosim.dispatch.reduced.network import NetworkModel, Sample, Slopes, network_terms
from cosim.dispatch.reduced.program import Point, Program

_VIOLATION_PRICE = 1e4  # against what the same move of the set-points is worth to the objective
# A broken limit that the whole fleet can hardly move, as at the source, is not worth the losses.
_FULL_SWING, _FUTILE_PU = 2.0, 1e-4
# Long rows are far from the reference step. Aiming this far inside their limits saves a round.
_BLOCK_MARGIN_PU = 3e-5
_WIDEST_SCALE = 30.0
_LEAST_CURVATURE = 0.03  # of the losses' Hessian at a kWh's worth: keeps steps short where flat
_SUN_REWARD = 3e-5  # of a kWh's worth: no curtailing where the objective does not care


@dataclass(frozen=True, eq=False)
class Iterate:
    """Set-points with their power flow and multipliers, in the scaled objective's unit."""

    point: Point
    sample: Sample
    limit_prices: Floats  # (steps, limit rows)
    peak_prices: Floats  # (steps,) per kW
    damping: Floats  # (steps,) extra weight of the losses' Hessian, which shortens steps
    tracking_prices: Mapping[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Errors:
    """How a program's solution fared in the exact power flow, step by step."""

    rise: Floats  # of the Lagrangian, over the model's
    missed: Floats  # the cost of tracking terms' errors, which the next round mends
    bent: Floats  # the model's own second-order term
    violation: Floats  # (steps, limit rows) p.u.
    planned: Floats  # the summed violation that the model expected
    unseen: Floats  # the summed violation that its rows do not show

    @property
    def real_share(self) -> Floats:
        """How much of the model's curvature proved real, from 0 to 1."""
        return np.clip(1 + self.rise / (self.bent + 1e-300), 0, 1)


class Instance:
    """What one horizon's rounds share. The objective is scaled so that its slopes are near 1."""

    def __init__(
        self, horizon: Horizon, fleet: FleetModel, network: NetworkModel, warm: bool
    ) -> None:
        self.warm = warm
        self.horizon, self.fleet, self.network = horizon, fleet, network
        worths, weights = cycling.term_worths(horizon), horizon.problem.weights
        # A tracking term, once met, pulls no harder than the least term beside it.
        least, worth = min(worths), max(min(worths), sum(worths) / _WIDEST_SCALE)
        self.scale = 1 / (worth * fleet.unit_kwh)
        self.least_slope, self.steepest_slope = least / worth, sum(worths) / worth
        self.floor = _LEAST_CURVATURE * least * horizon.problem.hours
        cares = any(weights.get(name) for name in ("losses", "phase_losses", "cost"))
        cost, curvature = fleet.costs(horizon, 0.0 if cares else _SUN_REWARD * least)
        self.cost, self.state_curvature = self.scale * cost, self.scale * curvature
        self.decay, self.gain, self.inflow = fleet.links(horizon)
        self.room = fleet.room(horizon)
        self.peak = next((term for term in horizon.terms if term.shape == "peak"), None)

    @property
    def full_price(self) -> Floats:
        """(steps,) what a violation costs, per unit."""
        return _VIOLATION_PRICE * self.steepest_slope * self.gain / self.network.reach

    def network_cost(self, sample: Sample) -> float:
        peak = self.peak.value(sample.quantities["head_p_kw"]) if self.peak else 0.0
        return float(self.scale * (sample.cost.sum() + peak))

    def objective(self, iterate: Iterate) -> float:
        u = iterate.point.u
        states = u[:, self.fleet.layout.state_part]
        value = np.vdot(self.cost, u) + 0.5 * np.vdot(self.state_curvature, states**2)
        return float(value) + self.network_cost(iterate.sample)

    def violation(self, sample: Sample) -> Floats:
        return np.maximum(excess(self.horizon, sample), 0)

    def slopes(self, iterate: Iterate) -> Slopes:
        """A tracking term's multiplier stands for its slope, which a small miss would swamp."""

        def slope(term: Term) -> Floats:
            if term.shape == "peak":
                return iterate.peak_prices[:, None] / self.scale
            if term.shape == "squares" and term.quantity in iterate.tracking_prices:
                return iterate.tracking_prices[term.quantity][:, None]
            return term.slope(iterate.sample.quantities[term.quantity])

        return [(term, slope(term)) for term in network_terms(self.horizon)]

    def gradient(self, iterate: Iterate) -> Floats:
        """(steps, dense) exact gradient of the network's part of the Lagrangian."""
        slopes, prices = self.slopes(iterate), iterate.limit_prices / self.scale
        return self.scale * self.network.gradient(self.horizon, iterate.sample, slopes, prices)


class Subproblem:
    """The staged program around an iterate. Soft rows are the limits, then the peak's."""

    def __init__(
        self, instance: Instance, at: Iterate, needed: Bools, learnt: list[Floats]
    ) -> None:
        """`learnt` adds (steps, dense) directions of curvature."""
        self._instance, self._at = instance, at
        horizon, network, scale = instance.horizon, instance.network, instance.scale
        sample, dense = at.sample, instance.fleet.layout.dense_part
        self._z = z = at.point.u[:, dense]
        limits = ChosenLimits(
            horizon, network, sample, at.limit_prices, instance.full_price, needed
        )
        self._limits, self._count = limits, limits.duals.shape[1]
        self.grouped = limits.grouped
        rows, duals = limits.gradients, limits.duals
        price = limits.reach * instance.full_price[:, None]
        span = _FULL_SWING * np.abs(rows).sum(axis=2)
        price[(span * limits.reach < _FUTILE_PU) & (limits.values(sample) > span)] = 1e-3
        back_off = _BLOCK_MARGIN_PU * (instance.warm & (instance.gain[:, None] > 1)) / limits.reach
        tie, level_cost = np.zeros_like(price), 0.0
        if instance.peak:
            # Two rows a step: the level is above the head power, and above the peak so far.
            unit = instance.fleet.unit_kw
            level_cost = scale * float(instance.peak.weight[0]) * unit
            self._top_kw = max(sample.quantities["head_p_kw"].max(), instance.peak.target.max())
            head = network.head_gradient(horizon, sample, "head_p_kw")[:, None] / unit
            paid = at.peak_prices * unit
            unpaid = np.full_like(paid, max(level_cost - paid.sum(), 0) / len(paid))
            rows = np.concatenate([rows, head, 0 * head], axis=1)
            duals = np.column_stack([duals, paid, unpaid])
            price = np.hstack([price, np.full((len(z), 2), 2 * level_cost)])
            tie = np.hstack([tie, -np.ones((len(z), 2))])

        # The rows are approximate; the objective's gradient takes up their error.
        used = replace(at, limit_prices=limits.prices(limits.duals), tracking_prices={})
        self._gradient = instance.gradient(used) - np.einsum("tk,tkd->td", duals, rows)
        self._tracked = [
            (term, network.head_gradient(horizon, sample, term.quantity))
            for term in network_terms(horizon)
            if term.shape == "squares" and term.quantity != "voltage_squared"
        ]
        weights = network.curvature(instance.slopes(at), instance.floor)
        weights[:, 0] += at.damping / scale
        extra = [np.sqrt(2 * scale * term.weight)[:, None] * along for term, along in self._tracked]
        self._values = self._row_values(sample)
        self.program = Program(
            cost=instance.cost.copy(),
            room=instance.room,
            shared=np.array(network.hessians),
            shared_weights=scale * weights,
            directions=np.concatenate(
                [limits.directions, *(a[:, None] for a in extra + learnt)], axis=1
            ),
            state_curvature=instance.state_curvature,
            decay=instance.decay,
            gain=instance.gain,
            inflow=instance.inflow,
            soft_rows=rows,
            soft_room=np.einsum("tkd,td->tk", rows, z) - self._values,
            soft_price=price,
            soft_level=tie,
            level_cost=level_cost,
        )
        self.program.cost[:, dense] += self._gradient - self._bend(z)
        self.program.soft_room[:, : self._count] -= back_off
        self.guess = replace(at.point, level=0.0, soft_duals=duals)

    def realise(self, point: Point) -> Iterate:
        """The program's solution with its exact power flow."""
        instance = self._instance
        z = point.u[:, instance.fleet.layout.dense_part]
        sample = instance.network.sample(instance.horizon, z, self._at.sample.voltages)
        prices = self._limits.prices(point.soft_duals[:, : self._count])
        peak = self._at.peak_prices
        if instance.peak:
            peak = point.soft_duals[:, self._count] / instance.fleet.unit_kw
        tracking: dict[str, Floats] = {
            term.quantity: term.slope(x)[:, 0] for term, x in self._expected(z - self._z)
        }
        return Iterate(point, sample, prices, peak, self._at.damping, tracking)

    def errors(self, trial: Iterate) -> Errors:
        move = self._move(trial)
        bent = 0.5 * np.einsum("td,td->t", move, self._bend(move))
        expected = self._values + np.einsum("tkd,td->tk", self.program.soft_rows, move)
        rise = self._instance.scale * (trial.sample.cost - self._at.sample.cost)
        rise -= np.einsum("td,td->t", self._gradient, move) + bent
        missed = np.zeros(len(move))
        for term, value in self._expected(move):
            miss = (trial.sample.quantities[term.quantity] - value)[:, 0]
            missed += self._instance.scale * term.weight * miss**2
        found = self._row_values(trial.sample)
        rise += (trial.point.soft_duals * (found - expected)).sum(axis=1)
        planned, seen = (
            (np.maximum(values[:, : self._count], 0) * self._limits.reach).sum(axis=1)
            for values in (expected, found)
        )
        violation = self._instance.violation(trial.sample)
        unseen = np.maximum(violation.sum(axis=1) - seen, 0)
        return Errors(rise - missed, missed, bent, violation, planned, unseen)

    def _expected(self, move: Floats) -> list[tuple[Term, Floats]]:
        """Each tracked quantity after this move, as the program has it."""
        before = self._at.sample.quantities
        return [
            (term, before[term.quantity] + (along * move).sum(axis=1, keepdims=True))
            for term, along in self._tracked
        ]

    def damping_for(self, trial: Iterate, rise: Floats) -> Floats:
        """How much more damping would have foreseen this rise at each step."""
        move = self._move(trial)
        return 2 * rise / (np.einsum("td,td->t", move, move @ self.program.shared[0]) + 1e-12)

    def missed_curvature(self, trial: Iterate, steps: Bools) -> Floats:
        """(steps, dense) a direction of curvature that explains the gradient found at `trial`.

        This is the symmetric rank-one update. Across a load law's kink it is the kink's normal.
        """
        move = self._move(trial)
        modelled = self._gradient + self._bend(move)
        modelled += np.einsum("tk,tkd->td", trial.point.soft_duals, self.program.soft_rows)
        surprise = self._instance.gradient(trial) - modelled
        along = np.einsum("td,td->t", surprise, move)
        least = 0.05 * np.linalg.norm(surprise, axis=1) * np.linalg.norm(move, axis=1) + 1e-300
        return surprise * ((steps & (along > 0)) / np.sqrt(np.maximum(along, least)))[:, None]

    def _move(self, trial: Iterate) -> Floats:
        return trial.point.u[:, self._instance.fleet.layout.dense_part] - self._z

    def _bend(self, z: Floats) -> Floats:
        """Each step's Hessian times its z."""
        program = self.program
        along = np.einsum("trd,td->tr", program.directions, z)
        shared = np.einsum("tm,mtd->td", program.shared_weights, z @ program.shared)
        return shared + np.einsum("trd,tr->td", program.directions, along)

    def _row_values(self, sample: Sample) -> Floats:
        values, instance = self._limits.values(sample), self._instance
        if not instance.peak:
            return values
        head = sample.quantities["head_p_kw"]
        lowest = self._top_kw - 2 * sum(d.kva for d in instance.horizon.problem.fleet.devices)
        so_far = np.full_like(head, max(instance.peak.target.max(), lowest))
        return np.hstack(
            [values, (np.hstack([head, so_far]) - self._top_kw) / instance.fleet.unit_kw]
        )
