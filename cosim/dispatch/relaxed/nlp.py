"""The exact AC problem in IPOPT: step by step as in (8), or with all steps coupled."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np
from scipy import sparse

from cosim.arrays import Bools, Complexes, Floats
from cosim.dispatch import cycling
from cosim.dispatch.problem import LIMIT_TOLERANCE_PU, Horizon, Plan, Problem
from cosim.dispatch.relaxed.ac_step import SLACK_UNIT, AcStep, Symbol, constant
from cosim.dispatch.relaxed.inverters import Bounds, Inverters
from cosim.dispatch.relaxed.scaling import objective_unit, quantity_unit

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
    """Rows are steps. Prices are as in `Plan`."""

    devices: Floats
    voltages: Complexes
    soc: Floats
    converged: bool
    limit_prices: Floats
    energy_prices: Floats | None = None
    peak_shares: Floats | None = None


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

    def __init__(self, problem: Problem, inverters: Inverters, nominal: Complexes) -> None:
        self._problem, self._inverters = problem, inverters
        self._step = step = AcStep(problem, inverters, nominal)
        self._deadline = _Deadline()
        x, data = casadi.SX.sym("x", step.unknowns.size), casadi.SX.sym("data", step.data.size)
        cost, rows = step.function(x, data)
        self._single = _ipopt({"x": x, "p": data, "f": cost, "g": rows})

    def decoupled(self, horizon: Horizon, start: Plan, peak_kw: float) -> AcSolution:
        """Each step alone, at the batteries' real power in `start`.

        A step pays for a peak only above `peak_kw`. Steps that the deadline cuts off
        stay as they were; the first is always tried.
        """
        unknowns = self._step.unknowns
        given = self._arguments(horizon, start, self._inverters.pinned(horizon, start.p_kw), 1)
        given["lbx"][:, unknowns["soc"]] = given["x0"][:, unknowns["soc"]]
        given["ubx"][:, unknowns["soc"]] = given["x0"][:, unknowns["soc"]]
        given["lbx"][:, unknowns["peak"]] = peak_kw / quantity_unit(self._problem, "head_p_kw")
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
        prices = self._limit_prices(horizon, x, multipliers)
        return AcSolution(*self._read(x), bool(solved.all()), prices)

    def coupled(self, horizon: Horizon, start: Plan, bounds: Bounds) -> AcSolution:
        """All steps at once, with the batteries' real power free within `bounds`."""
        steps, layout = len(horizon.problem.hours), self._step.rows
        given = self._arguments(horizon, start, bounds, steps)
        flat = {name: rows.ravel() for name, rows in given.items()}
        stored = self._inverters.stored(horizon).ravel()
        links = np.r_[stored, np.zeros((steps - 1) * layout.sizes["peak"])]
        flat["lbg"], flat["ubg"] = np.r_[flat["lbg"], links], np.r_[flat["ubg"], links]
        self._deadline.at = horizon.deadline
        costs = _VIOLATION_COSTS[1:] if self._violates(given["x0"]) else _VIOLATION_COSTS
        x, multipliers, solved = self._solve(self.coupled_solver, flat, costs)
        x = x.reshape(steps, -1)
        own, linking = np.split(multipliers, [steps * layout.size])
        own, unit = own.reshape(steps, -1), objective_unit(horizon)
        kwh = self._problem.fleet.battery_values("kwh")
        shares = None
        for term in horizon.terms:
            if term.shape == "peak":
                whole = term.weight[0] * quantity_unit(self._problem, term.quantity) / unit
                shares = own[:, layout["peak"]].ravel() / whole
        return AcSolution(
            *self._read(x),
            solved,
            self._limit_prices(horizon, x, own),
            unit * linking[: stored.size].reshape(steps, len(kwh)) / kwh,
            shares,
        )

    @cached_property
    def coupled_solver(self) -> Symbol:
        step, hours = self._step, self._problem.hours
        x = casadi.MX.sym("x", step.unknowns.size, len(hours))
        data = casadi.MX.sym("data", step.data.size, len(hours))
        cost, rows = step.function.map(len(hours))(x, data)
        soc, devices, peak = (x[step.unknowns[name], :] for name in ("soc", "devices", "peak"))
        of_soc, of_devices = map(constant, self._inverters.storage(hours))
        links = [casadi.vec(rows)]
        if soc.numel():
            links.append(of_soc @ casadi.vec(soc) + of_devices @ casadi.vec(devices))
        if peak.numel() > 1:
            links.append(casadi.diff(casadi.vec(peak)))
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

    def _read(self, x: Floats) -> tuple[Floats, Complexes, Floats]:
        unknowns = self._step.unknowns
        return x[:, unknowns["devices"]], self._step.voltages(x), x[:, unknowns["soc"]]

    def _limit_prices(self, horizon: Horizon, x: Floats, multipliers: Floats) -> Floats:
        size = self._problem.limits.magnitudes(self._step.voltages(x))
        return 2 * size * multipliers[:, self._step.rows["limits"]] * objective_unit(horizon)

    def _arguments(
        self, horizon: Horizon, start: Plan, bounds: Bounds, sharing_peak: int
    ) -> dict[str, Floats]:
        """What casadi's solver takes, each with a row per step."""
        problem, step, steps = self._problem, self._step, len(start.p_kw)
        unknowns, rows, unit = step.unknowns, step.rows, objective_unit(horizon)
        x, lbx, ubx = (np.full((steps, unknowns.size), value) for value in (0.0, -np.inf, np.inf))
        lbg, ubg = np.zeros((2, steps, rows.size))
        data = np.zeros((steps, step.data.size))

        change = (start.voltages - step.nominal)[:, step.live]
        x[:, unknowns["real"]], x[:, unknowns["imaginary"]] = change.real, change.imag
        x[:, unknowns["devices"]] = self._inverters.unknowns(start.p_kw, start.q_kvar)
        x[:, unknowns["soc"]] = problem.fleet.soc_path(horizon.soc, start.p_kw, problem.hours)
        lbx[:, unknowns["soc"]], ubx[:, unknowns["soc"]] = horizon.soc_range

        squared = problem.limits.magnitudes(start.voltages) ** 2
        lbg[:, rows["limits"]] = np.where(horizon.lower > 0, horizon.lower**2, -np.inf)
        ubg[:, rows["limits"]] = horizon.upper**2
        x[:, unknowns["over"]] = (squared - horizon.upper**2).clip(0) / SLACK_UNIT
        x[:, unknowns["under"]] = (horizon.lower**2 - squared).clip(0) / SLACK_UNIT
        lbx[:, unknowns["over"]] = lbx[:, unknowns["under"]] = 0
        ubx[:, unknowns["under"]] = np.where(horizon.lower > 0, np.inf, 0)

        low, high, open_rows = _tightened(self._inverters, bounds)
        lbx[:, unknowns["devices"]], ubx[:, unknowns["devices"]] = low, high
        lbg[:, rows["circles"]] = lbg[:, rows["capped"]] = lbg[:, rows["peak"]] = -np.inf
        ubg[:, rows["circles"]], ubg[:, rows["capped"]] = 1, bounds.ceiling
        device_rows = slice(rows["circles"].start, rows["capped"].stop)
        lbg[:, device_rows][~open_rows], ubg[:, device_rows][~open_rows] = -np.inf, np.inf

        data[:, step.data["load"]] = horizon.conditions.load
        data[:, step.data["discharge"]] = cycling.discharge_penalty(horizon) / unit
        for index, term in enumerate(horizon.terms):
            weight = term.weight / unit
            if term.shape == "squares":
                data[:, step.data[f"target{index}"]] = term.target
            elif term.shape == "peak":
                weight = weight / sharing_peak
                lbx[:, unknowns["peak"]] = term.target / quantity_unit(problem, term.quantity)
            data[:, step.data[f"weight{index}"]] = weight[:, None]
        return {"x0": x, "p": data, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}


def _ipopt(problem: dict[str, Symbol], **options: Symbol) -> Symbol:
    quiet: Symbol = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    return casadi.nlpsol("ac", "ipopt", problem, quiet | options | {"ipopt": _IPOPT})


def _tightened(inverters: Inverters, bounds: Bounds) -> tuple[Floats, Floats, Bools]:
    """Bounds that take over each row with one free unknown, and which rows are left.

    IPOPT needs room inside every row, and a battery held at full power leaves its circle none.
    The rows are the circles, `zero` and `capped`.
    """
    low, high = bounds.low.copy(), bounds.high.copy()
    matrix = sparse.csr_array(sparse.vstack([inverters.zero, inverters.capped]))
    matrix.eliminate_zeros()
    equalities = inverters.zero.shape[0]
    ceiling = np.hstack([np.zeros((len(low), equalities)), bounds.ceiling])
    left = np.ones(ceiling.shape, bool)
    while True:
        free = high > low
        count = free.astype(float) @ (matrix != 0).T
        done = left & (count <= 1)
        if not done.any():
            break
        left &= ~done
        room = ceiling - np.where(free, 0, low) @ matrix.T
        for row in np.flatnonzero(done.any(axis=0)):
            entries = slice(*matrix.indptr[row : row + 2])
            for column, factor in zip(matrix.indices[entries], matrix.data[entries], strict=True):
                at = done[:, row] & free[:, column]
                edge = np.clip(room[at, row] / factor, low[at, column], high[at, column])
                if factor > 0 or row < equalities:
                    high[at, column] = edge
                if factor < 0 or row < equalities:
                    low[at, column] = edge
    p, q = inverters.p, inverters.q
    circles = high[:, p] > low[:, p]
    reach = np.where(circles, np.inf, np.sqrt((1 - low[:, p] ** 2).clip(0)))
    low[:, q], high[:, q] = low[:, q].clip(-reach, reach), high[:, q].clip(-reach, reach)
    return low, high, np.hstack([circles, left])
