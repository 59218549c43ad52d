"""What any set-points really do: their exact AC power flow, objective and violations."""

from typing import Any

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats
from cosim.dispatch.objectives import Quantity, Term
from cosim.dispatch.problem import Horizon, Plan, Problem
from cosim.network import quantities
from cosim.network.feeder import BASE_KVA
from cosim.network.powerflow import PowerFlow


class Evaluator:
    """Terminals that share a pair of nodes form one site, which is all the network sees."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.sites, site_of = np.unique(problem.fleet.ports, axis=0, return_inverse=True)
        self.site_of = site_of.ravel()
        self._per_site = np.eye(len(self.sites))[self.site_of] / BASE_KVA
        self.flow = PowerFlow(problem.feeder, self.sites)
        self._transposes: dict[int, tuple[sparse.csr_array, sparse.csr_array]] = {}

    def injection(self, p_kw: Floats, q_kvar: Floats) -> Complexes:
        """(steps, sites) per unit."""
        return p_kw @ self._per_site + 1j * (q_kvar @ self._per_site)

    def plan(
        self,
        horizon: Horizon,
        p_kw: Floats,
        q_kvar: Floats,
        start: Complexes | None = None,
        **fields: Any,
    ) -> Plan:
        """The plan that these set-points make. `start` is a guess at its voltages."""
        voltages = self.flow.solve(horizon.conditions.load, self.injection(p_kw, q_kvar), start)
        objective = sum(
            term.value(self.quantity(term.quantity, horizon, p_kw, voltages))
            for term in horizon.terms
        )
        size = self.problem.limits.magnitudes(voltages)
        violation = np.maximum(np.maximum(size - horizon.upper, horizon.lower - size), 0)
        return Plan(p_kw, q_kvar, voltages, float(objective), violation, **fields)

    def quantity(
        self, name: Quantity, horizon: Horizon, p_kw: Floats, voltages: Complexes
    ) -> Floats:
        fleet = self.problem.fleet
        match name:
            case "fleet_p_kw":
                return fleet.battery_kw(p_kw).sum(axis=1, keepdims=True)
            case "throughput_kw":
                return np.abs(fleet.battery_kw(p_kw))
            case "energy_kwh":
                soc = fleet.soc_path(horizon.soc, p_kw, self.problem.hours)
                return soc * fleet.battery_values("kwh")
        return self.network_quantity(name, voltages)

    def network_quantity(self, name: Quantity, voltages: Complexes) -> Floats:
        feeder, limits = self.problem.feeder, self.problem.limits
        if name == "voltage_squared":
            return limits.magnitudes(voltages)[:, : len(limits.monitors)] ** 2
        if name in ("losses_kw", "phase_losses_kw"):
            return BASE_KVA * quantities.losses(feeder, voltages, name == "losses_kw")[:, None]
        head = BASE_KVA * quantities.head_power(feeder, voltages)[:, None]
        return head.real if name == "head_p_kw" else head.imag

    def voltage_gradient(
        self, slopes: list[tuple[Term, Floats]], limit_prices: Floats, voltages: Complexes
    ) -> Complexes:
        """g such that the Lagrangian changes by Re(conj(g) . dv).

        `slopes` pairs each term with its derivative against its own quantity.
        """
        feeder, limits = self.problem.feeder, self.problem.limits
        columns = np.ascontiguousarray(voltages.T)
        rows = limits.matrix @ columns
        pull = limit_prices.T / (np.abs(rows) + 1e-30)
        gradient = np.zeros_like(columns)
        for term, slope in slopes:
            if term.quantity in ("losses_kw", "phase_losses_kw"):
                factor = quantities.loss_factor(feeder, term.quantity == "losses_kw")
                parts = (factor @ columns) * (2 * BASE_KVA * slope[:, 0])
                gradient += self._conjugate_transpose(factor) @ parts
            elif term.quantity in ("head_p_kw", "head_q_kvar"):
                weight = BASE_KVA * slope[:, 0] * (1 + 0j if term.quantity == "head_p_kw" else 1j)
                gradient += quantities.head_gradient(feeder, voltages, weight).T
            elif term.quantity == "voltage_squared":
                pull[: len(limits.monitors)] += 2 * slope.T
        return (gradient + self._conjugate_transpose(limits.matrix) @ (pull * rows)).T

    def _conjugate_transpose(self, matrix: sparse.csr_array) -> sparse.csr_array:
        if id(matrix) not in self._transposes:  # the matrix is kept, so its id stays its own
            self._transposes[id(matrix)] = matrix, sparse.csr_array(matrix.conj().T)
        return self._transposes[id(matrix)][1]
