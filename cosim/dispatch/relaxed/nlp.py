"""The exact AC problem in IPOPT: step by step as in (8), or with all steps coupled."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi
import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.dispatch.model.costs import penalties
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU, Horizon, Plan, Prices
from cosim.dispatch.model.scaling import objective_unit, quantity_unit
from cosim.dispatch.model.variables import Directions
from cosim.dispatch.relaxed.ac_step import SLACK_UNIT, AcStep, Symbol, constant
from cosim.dispatch.relaxed.ranges import DeviceRanges, Ranges
from cosim.dispatch.relaxed.squared_limits import squared_bounds, squared_slopes
from cosim.matrices import scaled

# Per `SLACK_UNIT` of violation, in units of `objective_unit`. The first is enough for most limits
# and takes IPOPT a third fewer iterations; the second is for those that it leaves violated.
_VIOLATION_COSTS = (1e2, 1e5)
_NEARLY_FEASIBLE = 1e-5
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-6,
    "constr_viol_tol": 1e-7,
    "acceptable_tol": 1e-4,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_iter": 5,
    "max_iter": 200,
    "nlp_scaling_method": "none",
    "bound_relax_factor": 1e-9,
    "mu_strategy": "adaptive",
    "mumps_pivot_order": 6,
}


@dataclass(frozen=True, eq=False)
class AcSolution:
    """Rows are steps."""

    devices: Floats
    voltages: Complexes
    converged: bool
    prices: Prices


class _Deadline(casadi.Callback):
    """Stops IPOPT once a time on `time.monotonic()` has passed."""

    def __init__(self) -> None:
        super().__init__()
        self.at: float | None = None
        self.construct("deadline", {})

    def passed(self) -> bool:
        return self.at is not None and time.monotonic() > self.at

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> Symbol:
        return casadi.Sparsity(0, 0)

    def eval(self, _: Symbol) -> list[int]:
        return [int(self.passed())]


class AcProblem:
    """Limits are soft, so there is a solution wherever there is a power flow."""

    def __init__(self, first: Horizon, nominal: Complexes) -> None:
        self._problem, self._steps = first.problem, len(first.hours)
        self._ranges = DeviceRanges(first.problem.variables)
        self._step = step = AcStep(first, self._ranges.rows, nominal)
        self._peaks = [
            k for k, index in enumerate(step.maxima) if first.terms[index].shape == "peak"
        ]
        self._deadline = _Deadline()
        x, data = casadi.SX.sym("x", step.unknowns.size), casadi.SX.sym("data", step.data.size)
        cost, rows = step.function(x, data)
        self._single = _ipopt({"x": x, "p": data, "f": cost, "g": rows})

    def decoupled(self, horizon: Horizon, start: Plan, levels: Mapping[int, float]) -> AcSolution:
        """Each step alone, at the stores' real power in `start`.

        A step pays for a peak only above its level. Steps that the deadline cuts off stay as they
        were; the first is always tried.
        """
        unknowns = self._step.unknowns
        given = self._arguments(horizon, start, self._ranges.pinned(horizon, start.p_kw), 1)
        given["lbx"][:, unknowns["energy"]] = given["x0"][:, unknowns["energy"]]
        given["ubx"][:, unknowns["energy"]] = given["x0"][:, unknowns["energy"]]
        for index, level in levels.items():
            column = unknowns["maxima"].start + self._step.maxima.index(index)
            given["lbx"][:, column] = level / quantity_unit(horizon, horizon.terms[index])
        x, multipliers = given["x0"].copy(), np.zeros_like(given["lbg"])
        solved = np.zeros(len(x), bool)
        costs: Sequence[float] = _VIOLATION_COSTS
        self._deadline.at = horizon.deadline
        for step in range(len(x)):
            if step and self._deadline.passed():
                break
            own = {name: rows[step] for name, rows in given.items()}
            x[step], multipliers[step], solved[step] = self._solve(self._single, own, costs)
            costs = _VIOLATION_COSTS[1:] if self._violates(x[step]) else _VIOLATION_COSTS
        return self._solution(horizon, x, bool(solved.all()), multipliers)

    def coupled(
        self, horizon: Horizon, start: Plan, directions: Directions | None = None
    ) -> AcSolution:
        """All steps at once, with the stores' real power free."""
        steps, step, energy = self._steps, self._step, horizon.envelope.energy
        given = self._arguments(horizon, start, self._ranges.free(horizon, directions), steps)
        given["p"][:, step.data["hours"]] = horizon.hours[:, None]
        given["p"][:, step.data["retention"]] = energy.retention
        flat = {name: rows.ravel() for name, rows in given.items()}
        inflow = (energy.inflow_kwh / step.kwh).ravel()
        links = np.r_[inflow, np.zeros((steps - 1) * len(self._peaks))]
        flat["lbg"], flat["ubg"] = np.r_[flat["lbg"], links], np.r_[flat["ubg"], links]
        self._deadline.at = horizon.deadline
        costs = _VIOLATION_COSTS[1:] if self._violates(given["x0"]) else _VIOLATION_COSTS
        x, multipliers, solved = self._solve(self.coupled_solver, flat, costs)
        own, linking = np.split(multipliers, [steps * step.rows.size])
        solution = self._solution(horizon, x.reshape(steps, -1), solved, own.reshape(steps, -1))
        worth = objective_unit(horizon) * linking[: inflow.size].reshape(steps, -1) / step.kwh
        return replace(solution, prices=replace(solution.prices, energy=worth))

    @cached_property
    def coupled_solver(self) -> Symbol:
        step, steps = self._step, self._steps
        x = casadi.MX.sym("x", step.unknowns.size, steps)
        data = casadi.MX.sym("data", step.data.size, steps)
        cost, rows = step.function.map(steps)(x, data)
        energy, devices, maxima = (x[step.unknowns[k], :] for k in ("energy", "devices", "maxima"))
        links = [casadi.vec(rows)]
        if energy.numel():
            stored = constant(scaled(1 / step.kwh, self._problem.variables.stored_kw)) @ devices
            before = casadi.horzcat(0 * energy[:, 0], energy)[:, :steps]
            hours, retention = (data[step.data[name], :] for name in ("hours", "retention"))
            links.append(casadi.vec(energy - retention * before - hours * stored))
        if self._peaks and steps > 1:
            links.append(casadi.vec(casadi.diff(maxima[self._peaks, :], 1, 1)))
        problem = {"x": casadi.vec(x), "p": casadi.vec(data), "f": casadi.sum2(cost)}
        return _ipopt(problem | {"g": casadi.vertcat(*links)}, iteration_callback=self._deadline)

    def _solve(
        self, solver: Symbol, given: dict[str, Floats], costs: Sequence[float]
    ) -> tuple[Floats, Floats, bool]:
        """Unknowns and multipliers at the first violation cost that is enough, and success.

        Where IPOPT stops short, its last point stands if it is a power flow, and else the start.
        """
        data = given["p"].reshape(-1, self._step.data.size).copy()
        found = given["x0"], np.zeros_like(given["lbg"]), False
        for cost in costs:
            data[:, self._step.data["violation"]] = cost
            answer = solver(**given | {"p": data.ravel()})
            x, multipliers, rows = (np.array(answer[k].nonzeros()) for k in ("x", "lam_g", "g"))
            success = solver.stats()["success"]
            outside = np.maximum(rows - given["ubg"], given["lbg"] - rows).max()
            if success or (outside < _NEARLY_FEASIBLE and not found[2]):
                found = x, multipliers, success
                if not self._violates(x):
                    break
            if self._deadline.passed():
                break
        return found

    def _violates(self, x: Floats) -> bool:
        unknowns = self._step.unknowns
        x = x.reshape(-1, unknowns.size)
        slack = x[:, unknowns["over"]] + x[:, unknowns["under"]]
        return bool(SLACK_UNIT * slack.max(initial=0) > LIMIT_TOLERANCE_PU / 10)

    def _solution(self, horizon: Horizon, x: Floats, solved: bool, duals: Floats) -> AcSolution:
        step, problem = self._step, self._problem
        voltages, duals = step.voltages(x), objective_unit(horizon) * duals
        per_size = squared_slopes(problem.limits, problem.network.sizes(voltages))
        slopes = {}
        for index, dual in zip(step.maxima, duals[:, step.rows["maxima"]].T, strict=True):
            term = horizon.terms[index]
            relative = term.relative_weight if term.shape == "peak" else 1
            slopes[index] = relative * dual[:, None] / quantity_unit(horizon, term)
        prices = Prices(
            limits=per_size * duals[:, step.rows["limits"]],
            slopes=slopes,
            sharing=duals[:, step.rows["fair"]]
            / problem.fleet.values("kva")[problem.variables.sharing],
        )
        return AcSolution(x[:, step.unknowns["devices"]], voltages, solved, prices)

    def _arguments(
        self, horizon: Horizon, start: Plan, ranges: Ranges, sharing_peak: int
    ) -> dict[str, Floats]:
        """What casadi's solver takes, each with a row per step."""
        problem, step, steps = self._problem, self._step, len(start.p_kw)
        unknowns, rows, unit = step.unknowns, step.rows, objective_unit(horizon)
        variables, envelope = problem.variables, horizon.envelope
        x, lbx, ubx = (np.full((steps, unknowns.size), value) for value in (0.0, -np.inf, np.inf))
        lbg, ubg = np.zeros((2, steps, rows.size))
        data = np.zeros((steps, step.data.size))

        change = (start.voltages - step.nominal)[:, step.live]
        x[:, unknowns["real"]], x[:, unknowns["imaginary"]] = change.real, change.imag
        x[:, unknowns["devices"]] = variables.of_setpoints(envelope, start.p_kw, start.q_kvar)
        x[:, unknowns["energy"]] = envelope.energy_kwh(start.p_kw) / step.kwh
        lbx[:, unknowns["energy"]] = envelope.least_kwh / step.kwh
        ubx[:, unknowns["energy"]] = envelope.energy.ceiling_kwh / step.kwh

        sizes = problem.network.sizes(start.voltages)
        beyond = start.violation * squared_slopes(problem.limits, sizes) / SLACK_UNIT
        lbg[:, rows["limits"]], ubg[:, rows["limits"]] = squared_bounds(
            horizon.problem.limits, *horizon.ranges
        )
        x[:, unknowns["over"]] = beyond * (sizes > horizon.ranges[1])
        x[:, unknowns["under"]] = beyond * (sizes < horizon.ranges[0])
        lbx[:, unknowns["over"]] = lbx[:, unknowns["under"]] = 0
        ubx[:, unknowns["under"]] = np.where(horizon.lower > 0, np.inf, 0)

        lbx[:, unknowns["devices"]], ubx[:, unknowns["devices"]] = ranges.low, ranges.high
        lbg[:, rows["devices"]], ubg[:, rows["devices"]] = ranges.row_low, ranges.row_high
        lbg[:, rows["circles"]], ubg[:, rows["circles"]] = -np.inf, ranges.squared_radius
        low, high = variables.fair_range(envelope)
        kva = problem.fleet.values("kva")[variables.sharing]
        lbg[:, rows["fair"]] = np.where(high > 0, low / kva, -np.inf)
        ubg[:, rows["fair"]] = np.where(high > 0, high / kva, np.inf)

        data[:, step.data["available"]] = high
        data[:, step.data["load"]] = horizon.conditions.load
        data[:, step.data["penalties"]] = penalties(horizon) / unit
        lbg[:, rows["maxima"]] = -np.inf
        for index, term in enumerate(horizon.terms):
            weight = term.weight / unit
            if term.shape == "quadratic":
                data[:, step.data[f"target{index}"]] = term.target
            elif not term.is_smooth:
                place, size = step.maxima.index(index), quantity_unit(horizon, term)
                is_peak, counted = term.shape == "peak", term.weight > 0
                data[:, step.data[f"relative{index}"]] = term.relative_weight if is_peak else 1
                above = np.where(counted, 0 if is_peak else term.target / size, np.inf)
                ubg[:, rows["maxima"].start + place] = above[:, 0]
                lbx[:, unknowns["maxima"].start + place] = term.floor / size if is_peak else 0
                # An unknown that nothing pushes up rests on its bound, at any cost.
                weight = (
                    np.array((weight.max() or 1 / size) / sharing_peak)
                    if is_peak
                    else np.where(counted, weight, 1 / size)
                )
            data[:, step.data[f"weight{index}"]] = weight
        return {"x0": x, "p": data, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}


def _ipopt(problem: dict[str, Symbol], **options: Symbol) -> Symbol:
    quiet: Symbol = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    return casadi.nlpsol("ac", "ipopt", problem, quiet | options | {"ipopt": _IPOPT})
