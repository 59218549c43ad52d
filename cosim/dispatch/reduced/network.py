"""The network as a function of the dense variables: exact values and gradients, shared curvature.

The response of the voltages to each site is found once, at a reference step, and gives every
step's Hessian and limit rows. Their errors only slow convergence: the gradient of the Lagrangian
is exact, by one adjoint solve.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.dispatch.evaluate import Evaluator
from cosim.dispatch.objectives import Quantity, Term
from cosim.dispatch.problem import Horizon
from cosim.network.feeder import BASE_KVA
from cosim.network.quantities import head_gradient, loss_factor

Slopes = list[tuple[Term, Floats]]  # each term with its derivative against its own quantity

DEVICE_QUANTITIES = ("fleet_p_kw", "throughput_kw", "energy_kwh")
_STALE_PU = 0.01  # the reference step's voltages may drift this far
_ADJOINT_TOLERANCE = 1e-6
_GROUPS = 40
# How much of the losses' Hessian each quantity has. Reactive losses go with X / R, about 2.
_LOSS_LIKE = {"losses_kw": 1.0, "phase_losses_kw": 1.0, "head_p_kw": 1.0, "head_q_kvar": 2.0}


@dataclass(frozen=True, eq=False)
class Sample:
    """The exact AC power flow at one value of the dense variables. Rows are steps."""

    injection: Complexes
    voltages: Complexes
    rows: Complexes  # what the limits bound the magnitude of
    sizes: Floats
    quantities: dict[Quantity, Floats]
    cost: Floats  # of the network's terms, the peak aside


class NetworkModel:
    def __init__(self, evaluator: Evaluator, site_kw: Floats) -> None:
        self._evaluator, self._flow = evaluator, evaluator.flow
        self._problem = problem = evaluator.problem
        self._to_sites = site_kw / BASE_KVA
        self._site_voltages = problem.feeder.incidence(evaluator.sites)
        self._reference: Complexes | None = None
        self._flow.prepare_derivatives()

    def sample(self, horizon: Horizon, z: Floats, start: Complexes | None) -> Sample:
        injection = (z @ self._to_sites).view(complex)
        voltages = self._flow.solve(horizon.conditions.load, injection, start)
        rows = np.ascontiguousarray((self._problem.limits.matrix @ voltages.T).T)
        quantities, cost = {}, np.zeros(len(z))
        for term in network_terms(horizon):
            if term.quantity not in quantities:
                quantities[term.quantity] = self._evaluator.network_quantity(
                    term.quantity, voltages
                )
            if term.shape != "peak":
                cost += term.by_step(quantities[term.quantity])
        return Sample(injection, voltages, rows, np.abs(rows), quantities, cost)

    def refresh(self, horizon: Horizon, sample: Sample) -> None:
        """Find the shared response again if the middle step has drifted from it."""
        step = len(sample.voltages) // 2
        voltages = sample.voltages[step]
        if self._reference is not None and np.abs(voltages - self._reference).max() < _STALE_PU:
            return
        self._reference = voltages
        problem, limits = self._problem, self._problem.limits
        load = horizon.conditions.load[step]
        response = self._flow.response(load, sample.injection[step], voltages, 1e-4).T
        self._row_response = limits.matrix @ response
        per_variable = response @ self._to_sites.T
        mutual = bool(problem.weights.get("losses")) or not problem.weights.get("phase_losses")
        parts = loss_factor(problem.feeder, mutual) @ per_variable
        self.hessians = [2 * BASE_KVA * (parts.conj().T @ parts).real]
        rows = limits.matrix @ per_variable
        monitors = len(limits.monitors)
        along = (rows[:monitors] * sample.rows[step, :monitors, None].conj()).real
        if problem.weights.get("voltage_deviation"):
            self.hessians.append(8 * along.T @ along)
        reach = np.r_[np.linalg.norm(along, axis=1), np.linalg.norm(rows[monitors:], axis=1)]
        # How far a unit move of the variables can take the most sensitive voltage, and each row.
        self.reach = max(reach[: monitors or None].max(initial=0), 1e-9)
        self._likeness = np.vstack(
            [along, (rows * sample.rows[step, :, None].conj()).real[monitors:]]
        )
        self.row_reach = np.maximum(reach, 1e-3 * self.reach)

    def gradient(
        self, horizon: Horizon, sample: Sample, slopes: Slopes, limit_prices: Floats
    ) -> Floats:
        """(steps, dense) gradient of the network's part of the Lagrangian."""
        pull = self._evaluator.voltage_gradient(slopes, limit_prices, sample.voltages)
        return self._pull_back(horizon, sample, pull)

    def head_gradient(self, horizon: Horizon, sample: Sample, quantity: Quantity) -> Floats:
        weight = np.full(len(sample.cost), BASE_KVA * (1 + 0j if quantity == "head_p_kw" else 1j))
        pull = head_gradient(self._problem.feeder, sample.voltages, weight)
        return self._pull_back(horizon, sample, pull)

    def curvature(self, slopes: Slopes, floor: Floats) -> Floats:
        """Each step's weights of `hessians`.

        Concave terms, such as the losses under a negative price, are left at `floor`.
        """
        weights = np.zeros((len(floor), len(self.hessians)))
        for term, slope in slopes:
            if term.quantity == "voltage_squared":
                weights[:, 1] += term.weight
            else:
                weights[:, 0] += _LOSS_LIKE[term.quantity] * slope[:, 0]
        weights[:, 0] = np.maximum(weights[:, 0], floor)
        return weights

    def row_gradients(self, sample: Sample, chosen: Ints, turn: Complexes | Floats) -> Floats:
        """(steps, chosen, dense) gradients of Re(conj(turn * row / |row|) * row)."""
        rows = np.take_along_axis(sample.rows, chosen, axis=1)
        facing = (turn * rows / (np.abs(rows) + 1e-30)).conj()
        return self._at_steps(sample, (facing[:, :, None] * self._row_response[chosen]).real)

    @cached_property
    def group_members(self) -> list[Ints]:
        """The rows in groups that respond alike, around centres that are farthest apart."""
        points = self._likeness
        squares = (points**2).sum(axis=1)
        nearest, labels = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
        for label in range(_GROUPS):
            centre = nearest.argmax()
            distance = squares - 2 * points @ points[centre] + squares[centre]
            labels[distance < nearest] = label
            nearest = np.minimum(nearest, distance)
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    @cached_property
    def groups(self) -> Floats:
        """(rows, groups) membership."""
        membership = np.zeros((len(self._likeness), len(self.group_members)))
        for group, members in enumerate(self.group_members):
            membership[members, group] = 1
        return membership

    def group_gradients(self, sample: Sample, weights: Floats) -> Floats:
        """(steps, groups, dense) gradients of each group's weighted sum of magnitudes."""
        facing = weights * sample.rows.conj() / (sample.sizes + 1e-30)
        sums = [(facing[:, rows] @ self._row_response[rows]).real for rows in self.group_members]
        return self._at_steps(sample, np.stack(sums, axis=1))

    def _at_steps(self, sample: Sample, gradients: Floats) -> Floats:
        """The same power makes another current at each step's own site voltage."""
        reference = self._site_voltages @ self._reference
        now = (self._site_voltages @ sample.voltages.T).T
        ratio = np.divide(reference, now, out=np.zeros(now.shape, complex), where=now != 0)
        turned = np.ascontiguousarray(gradients).view(complex) * ratio.conj()[:, None]
        flat = turned.view(float).reshape(-1, gradients.shape[2]) @ self._to_sites.T
        return flat.reshape(*gradients.shape[:2], len(self._to_sites))

    def _pull_back(self, horizon: Horizon, sample: Sample, pull: Complexes) -> Floats:
        point = (horizon.conditions.load, sample.injection, sample.voltages)
        adjoint = self._flow.adjoint(*point, pull, _ADJOINT_TOLERANCE)
        prices = self._flow.power_prices(sample.voltages, adjoint)[:, -sample.injection.shape[1] :]
        return np.ascontiguousarray(prices).view(float) @ self._to_sites.T


def network_terms(horizon: Horizon) -> list[Term]:
    return [term for term in horizon.terms if term.quantity not in DEVICE_QUANTITIES]
