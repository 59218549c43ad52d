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
from cosim.dispatch import cycling
from cosim.dispatch.balanced_program import WIDEST_PU, Places, horizon_program
from cosim.dispatch.evaluate import Evaluator
from cosim.dispatch.problem import Horizon, Plan, Problem, SolverFailure
from cosim.errors import InputError
from cosim.network.feeder import BASE_KVA
from cosim.network.loads import port_power

_EXACT_RESIDUAL = 1e-2  # as in Bobo et al.


class Balanced:
    """Each device is one injection, which its terminals share equally."""

    def __init__(self, problem: Problem, formulation: str) -> None:
        if problem.solver != "clarabel":
            raise InputError('controller.solver: method "balanced" uses Clarabel. Leave it out.')
        feeder, ports, fleet = problem.feeder, problem.feeder.load_ports, problem.fleet
        self._problem, self._formulation = problem, formulation
        self._evaluator = Evaluator(problem)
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
        if len(grid.buses) * len(problem.hours) > MAX_BUS_PERIODS:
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
        self._sharing = (fleet.membership / fleet.membership.sum(axis=0)).T  # (devices, terminals)
        self._voltage: Floats | None = None  # (buses, steps) of the last plan

        places = Places(self._device_bus.clip(min=0), self._limit_bus, self._limit_size)
        program = horizon_program(problem, grid, places, self._base_kva, formulation)
        self._solver = (
            LocalSolver(program, timed=True)
            if formulation == "nonconvex"
            else ConeSolver(program, dict.fromkeys(program.parameters, 1.0))
        )

    def plan(self, horizon: Horizon) -> Plan:
        values = self._values(horizon)
        solution = self._solve(horizon, values)
        p_kw = self._per_terminal(solution["p"])
        if self._needs_directions(horizon, solution):
            discharging = (cycling.directions(horizon, p_kw) > 0).T
            values["charge_max"] = values["charge_max"] * ~discharging
            values["discharge_max"] = values["discharge_max"] * discharging
            values["soc_min"] = np.minimum(values["soc_min"], self._fullest(horizon, values))
            solution = self._solve(horizon, values)
        self._voltage = np.sqrt(solution["v"])

        p_kw, q_kvar = self._realisable(horizon, solution)
        plan = self._evaluator.plan(horizon, p_kw, q_kvar)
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

    def _per_terminal(self, per_device: Floats) -> Floats:
        return self._base_kva * per_device.T @ self._sharing

    def _needs_directions(self, horizon: Horizon, solution: dict[str, Floats]) -> bool:
        """Whether a battery counts on charging and discharging at once, for energy or for vars."""
        p_kw, q_kvar = self._per_terminal(solution["p"]), self._per_terminal(solution["q"])
        capped = np.isfinite(horizon.envelope.q_per_p)
        allowed = horizon.envelope.q_per_p[capped] * np.abs(p_kw[:, capped])
        overdrawn = np.abs(q_kvar[:, capped]) > allowed + 1e-5 * self._base_kva
        return bool(overdrawn.any() or cycling.cheats(horizon, p_kw, solution["soc"].T).any())

    def _fullest(self, horizon: Horizon, values: dict[str, Floats]) -> Floats:
        fleet, hours = self._problem.fleet, self._problem.hours
        p_kw = -self._base_kva * values["charge_max"].T @ self._sharing[: len(fleet.batteries)]
        return fleet.soc_path(horizon.soc, p_kw, hours).T

    def _realisable(self, horizon: Horizon, solution: dict[str, Floats]) -> tuple[Floats, Floats]:
        """The set-points without the solver's rounding past a device's limits."""
        problem = self._problem
        p_kw, q_kvar = self._per_terminal(solution["p"]), self._per_terminal(solution["q"])
        return problem.fleet.clip_plan(p_kw, q_kvar, horizon.envelope, horizon.soc, problem.hours)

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

    def _values(self, horizon: Horizon) -> dict[str, Floats]:
        fleet, envelope = self._problem.fleet, horizon.envelope
        batteries, watched = len(fleet.batteries), len(self._limit_bus)
        connected = (self._device_bus >= 0)[:, None] / self._base_kva
        kva, least, most = (
            connected * (each @ fleet.membership).T
            for each in (envelope.kva, envelope.p_min_kw, envelope.p_max_kw)
        )
        low, high = (np.full(len(self._grid.buses), end) for end in WIDEST_PU)
        np.maximum.at(low, self._limit_bus, horizon.lower[:watched] / self._limit_size)
        np.minimum.at(high, self._limit_bus, horizon.upper[:watched] / self._limit_size)
        demand = self._demand(horizon)
        # The objective in units that move by about 1 for each p.u. of power.
        unit = cycling.energy_worth(horizon) * self._base_kva * self._problem.hours.mean()
        values = {
            "p_load": demand.real,
            "q_load": demand.imag,
            "v_low": low[1:, None] ** 2,
            "v_high": high[1:, None] ** 2,
            "kva": kva,
            "charge_max": -least[:batteries],
            "discharge_max": most[:batteries],
            "pv_min": least[batteries:],
            "pv_max": np.minimum(most[batteries:], connected[batteries:] * envelope.sun_kw.T),
            "soc": horizon.soc[:, None],
            "soc_min": horizon.soc_range[0].T,
            "soc_max": horizon.soc_range[1].T,
            "wear": cycling.discharge_penalty(horizon).T * self._base_kva / unit,
        }
        for index, term in enumerate(horizon.terms):
            size = 1.0 if term.quantity == "voltage_squared" else self._base_kva
            weight, target = term.weight[None] * size / unit, term.target.T / size
            if term.shape == "squares":
                weight = weight * size
            elif term.shape == "peak":  # no floor is the same as one that is out of reach
                target = np.maximum(target, -100.0)
            values |= {f"weight{index}": weight, f"target{index}": target}
        return values
