"""Method `balanced`: dispatch on the feeder's balanced equivalent, as if it had no unbalance.

The set-points then go through the exact three-phase power flow like any other method's, so the
plan's objective, voltages and violations show what that simplification costs.
"""

import time
from dataclasses import replace

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.balanced.equivalent import balanced_equivalent
from cosim.balanced.loadflow import load_flow
from cosim.balanced.solvers import ConeSolver, LocalSolver
from cosim.balanced.study import MAX_BUS_PERIODS
from cosim.dispatch.balanced_program import WIDEST_PU, Places, horizon_program
from cosim.dispatch.model import costs, cycling, scaling
from cosim.dispatch.model.problem import Horizon, Plan, SolverFailure
from cosim.dispatch.model.terms import UnsupportedTerm
from cosim.dispatch.model.variables import Directions
from cosim.errors import InputError
from cosim.network.feeder import BASE_KVA
from cosim.network.loads import port_power

_EXACT_RESIDUAL = 1e-2  # as in Bobo et al.
_MARGIN = 1e-8  # keeps an interior where a range closes to a point
_OUT_OF_REACH_PU = 100.0  # stands for a head power that has no limit


class Balanced:
    """Each device is one injection, which its terminals share equally."""

    def __init__(self, first: Horizon, formulation: str) -> None:
        problem = replace(first.problem, tied=True)
        if problem.fair:
            raise InputError(
                'controller.fair_curtailment: method "balanced" cannot share curtailment.'
                ' Use method "reduced".'
            )
        if problem.solver != "clarabel":
            raise InputError('controller.solver: method "balanced" uses Clarabel. Leave it out.')
        feeder, ports, fleet = problem.feeder, problem.feeder.load_ports, problem.fleet
        self._problem, self._formulation = problem, formulation
        load_kva = BASE_KVA * np.abs(port_power(ports, ports.v_nominal)[0]).sum()
        # Flows of about 1 p.u., whatever the feeder's size.
        self._base_kva = max(load_kva, sum(device.kva for device in fleet.devices), 1.0) / 3
        try:
            equivalent = balanced_equivalent(feeder, self._base_kva / 1000)
        except InputError as error:
            raise InputError(
                f'controller.method: "balanced" cannot serve {feeder.name}: {error}'
                ' Method "reduced" has no such limit.'
            ) from None
        grid = replace(equivalent.grid, shunt=equivalent.grid.shunt - 1j * equivalent.capacitor)
        if not len(problem.limits.conductors):
            grid = replace(grid, lines=replace(grid.lines, i_max=np.full(len(grid.lines), np.inf)))
        if len(grid.buses) * len(first.hours) > MAX_BUS_PERIODS:
            raise InputError(
                f'controller.horizon: method "balanced" plans {MAX_BUS_PERIODS // len(grid.buses)}'
                f" steps at most on these {len(grid.buses):,} buses. Shorten it, or use blocks."
            )
        self._grid = grid

        firsts = np.array([device.terminals[0].nodes for device in fleet.devices], np.int64)
        self._device_bus = equivalent.buses(firsts.reshape(-1, 2))
        self._load_bus = equivalent.buses(ports.nodes)
        self._load_size = np.abs(feeder.incidence(ports.nodes) @ equivalent.shape)
        watched = problem.limits.monitors
        self._limit_bus = equivalent.buses(feeder.monitors.nodes[watched])
        self._limit_size = np.abs(feeder.monitor_matrix[watched] @ equivalent.shape)
        self._voltage: Floats | None = None  # (buses, steps) of the last plan

        places = Places(self._device_bus.clip(min=0), self._limit_bus, self._limit_size)
        program = horizon_program(
            replace(first, problem=problem), grid, places, self._base_kva, formulation
        )
        self._solver = (
            LocalSolver(program, timed=True)
            if formulation == "nonconvex"
            else ConeSolver(program, dict.fromkeys(program.parameters, 1.0))
        )

    def plan(self, horizon: Horizon) -> Plan:
        horizon = replace(horizon, problem=self._problem)
        variables, values = self._problem.variables, self._values(horizon)
        solution = self._solve(horizon, values | self._device_values(horizon, None))
        if not cycling.realisable(horizon, solution["x"].T):
            directions = cycling.directions(horizon, variables.setpoints(solution["x"].T)[0])
            solution = self._solve(horizon, values | self._device_values(horizon, directions))
        self._voltage = np.sqrt(solution["v"])

        plan = horizon.evaluate(*horizon.envelope.clip(*variables.setpoints(solution["x"].T)))
        true = self._problem.limits.magnitudes(plan.voltages[0])[: len(self._limit_bus)]
        believed = self._voltage[self._limit_bus, 0] * self._limit_size
        residual = float(np.abs(solution["residual"]).max())
        figures = {
            "balanced_residual": residual,
            "balanced_voltage_error_pu": float(np.abs(true - believed).max(initial=0)),
        }
        inexact = f"the {self._formulation} relaxation is inexact" * (residual >= _EXACT_RESIDUAL)
        return replace(plan, figures=figures, note=inexact)

    def _solve(self, horizon: Horizon, values: dict[str, Floats]) -> dict[str, Floats]:
        left = np.inf if horizon.deadline is None else horizon.deadline - time.monotonic()
        solution = self._solver.solve(values, max(left, 1e-3))
        if not solution.outputs:
            verdict = {"failed": "was not solved"}.get(solution.status, "is infeasible")
            raise SolverFailure(f"the balanced problem {verdict} as {self._formulation!r}")
        return solution.outputs

    def _demand(self, horizon: Horizon) -> Complexes:
        """(buses, steps) power of the loads, at the last plan's voltages."""
        ports, shape = (
            self._problem.feeder.load_ports,
            (len(self._grid.buses), len(horizon.conditions.load)),
        )
        multiplier = horizon.conditions.load[:, ports.load] * (self._load_bus >= 0)

        def at(magnitude: Floats) -> Complexes:
            drawn = np.zeros(shape, complex)
            np.add.at(drawn, self._load_bus, (multiplier * port_power(ports, magnitude)[0]).T)
            return drawn * BASE_KVA / self._base_kva

        if self._voltage is None:
            flow = load_flow(self._grid, at(np.tile(ports.v_nominal, (shape[1], 1))))
            self._voltage = np.nan_to_num(flow.voltage, nan=self._grid.v_root)
        return at(self._voltage[self._load_bus].T * self._load_size)

    def _device_values(self, horizon: Horizon, directions: Directions | None) -> dict[str, Floats]:
        variables, envelope = self._problem.variables, horizon.envelope
        return {
            "rhs": variables.rhs(envelope, directions).T + _MARGIN,
            "radius": variables.radius(envelope).T + _MARGIN,
            "inflow": envelope.energy.inflow_kwh.T / self._base_kva,
            "least": envelope.least_kwh.T / self._base_kva,
            "ceiling": envelope.energy.ceiling_kwh.T / self._base_kva,
        }

    def _values(self, horizon: Horizon) -> dict[str, Floats]:
        watched = len(self._limit_bus)
        low, high = (np.full((len(self._grid.buses), len(horizon.hours)), end) for end in WIDEST_PU)
        lower, upper = ((each[:, :watched] / self._limit_size).T for each in horizon.ranges)
        np.maximum.at(low, self._limit_bus, lower)
        np.minimum.at(high, self._limit_bus, upper)
        demand = self._demand(horizon)
        # The objective in units that move by about 1 for each p.u. of power.
        unit = scaling.energy_worth(horizon) * self._base_kva * horizon.hours.mean()
        values = {
            "p_load": demand.real,
            "q_load": demand.imag,
            "v_low": low[1:] ** 2,
            "v_high": high[1:] ** 2,
            "penalties": costs.penalties(horizon).T / unit,
        }
        for index, term in enumerate(horizon.terms):
            size = 1.0 if term.quantity == "voltage_squared" else self._base_kva
            weight, target = term.weight.T * size / unit, term.target.T / size
            if term.shape == "quadratic":
                weight = weight * size
            elif term.shape == "peak":
                if not np.isin(term.relative_weight, (0, 1)).all():
                    raise UnsupportedTerm('method "balanced" needs one weight for all of a peak')
                values[f"exempt{index}"] = _OUT_OF_REACH_PU * (weight <= 0)
                weight = np.array(weight.max() or 1.0)
                target = np.array(max(term.floor / size, -_OUT_OF_REACH_PU))
            values |= {f"weight{index}": weight, f"target{index}": target}
        return values
