"""A cvxpy cone program that is compiled once and solved for many horizons.

cvxpy's own parameters do this in memory that grows with variables times parameters: over 3 GB
for IEEE 13. So each number that changes is compiled as a unique marker, which is then looked up
in the solver's data and overwritten before every solve.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cosim.arrays import Floats
from cosim.dispatch.model.problem import SolverFailure
from cosim.errors import InputError

_FIRST_MARKER = 2.0**50  # far above any real entry, and whole numbers from here on are exact
# The solver's vectors and matrices, and what each multiplies a given number by.
_MARKED = {"A": 1.0, "b": 1.0, "c": 1.0, "P": 2.0}
_CLARABEL = {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7}
# A solve that stalls short of those is reported, but is still a fair start for the AC stage.
_CLARABEL |= {"reduced_tol_gap_abs": 1e-2, "reduced_tol_gap_rel": 1e-2, "reduced_tol_feas": 1e-3}
# Tried in turn. Iterative refinement costs Clarabel half as much again, and is seldom needed.
_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "clarabel": [_CLARABEL | {"iterative_refinement_enable": False}, _CLARABEL],
    "gurobi": [{}],
}
_USE_CLARABEL = 'set controller.solver = "clarabel"'


@dataclass(frozen=True)
class Result:
    value: float
    accurate: bool  # the solver met its tolerances
    seconds: float  # in the solver itself


class Program:
    def __init__(self, solver: str) -> None:
        if solver == "gurobi" and find_spec("gurobipy") is None:
            raise InputError(
                'controller.solver: Gurobi is not installed. Run pip install "feeder-cosim[gurobi]"'
                f", or {_USE_CLARABEL}."
            )
        self._solver, self._count = solver, 0
        self._shapes: dict[str, tuple[int, ...]] = {}

    def given(self, name: str, shape: tuple[int, ...]) -> Floats:
        """Numbers to be given later: a constraint's whole side, or factors of variables."""
        self._shapes[name] = shape
        markers = _FIRST_MARKER + self._count + np.arange(np.prod(shape, dtype=int), dtype=float)
        self._count += markers.size
        return markers.reshape(shape)

    def compile(self, cost: cp.Expression, constraints: list[cp.Constraint]) -> None:
        self.problem = cp.Problem(cp.Minimize(cost), constraints)
        self._data, self._chain, self._inverse = self.problem.get_problem_data(
            self._solver.upper(), canon_backend=cp.SCIPY_CANON_BACKEND, solver_opts={}
        )
        self._marked = {}
        for key in self._data.keys() & _MARKED:
            found = _numbers(self._data[key]) / _MARKED[key]
            places = np.flatnonzero(abs(found) >= _FIRST_MARKER)
            index = (abs(found[places]) - _FIRST_MARKER).astype(int)
            self._marked[key] = places, index, _MARKED[key] * np.sign(found[places])
        seen = np.sort(np.concatenate([index for _, index, _ in self._marked.values()]))
        if not np.array_equal(seen, np.arange(self._count)):
            raise RuntimeError(f"cvxpy {cp.__version__} did not pass each given number on as it is")
        if self._solver == "gurobi":
            _check_licence(len(self._data["c"]) + sum(self._data["dims"].soc))

    def solve(self, given: Mapping[str, Floats], deadline: float | None) -> Result:
        """Variables and duals then hold the solution."""
        parts = [
            np.broadcast_to(given[name], shape).ravel() for name, shape in self._shapes.items()
        ]
        numbers = np.concatenate(parts)
        data = self._data | {key: self._data[key].copy() for key in self._marked}
        for key, (places, index, factor) in self._marked.items():
            _numbers(data[key])[places] = factor * numbers[index]

        status, value, seconds = cp.SOLVER_ERROR, None, 0.0
        for options in _ATTEMPTS[self._solver]:
            left = np.inf if deadline is None else max(deadline - time.monotonic(), 1e-3)
            time_limit = {"time_limit" if self._solver == "clarabel" else "TimeLimit": left}
            answer = self._chain.solve_via_data(
                self.problem, data, solver_opts=options | time_limit
            )
            solution = self._chain.invert(answer, self._inverse)
            status, seconds = solution.status, seconds + solution.attr[cp.settings.SOLVE_TIME]
            if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                self.problem.unpack(solution)
                value = float(solution.opt_val)
            if status in (cp.OPTIMAL, cp.USER_LIMIT):
                break
        if value is None:
            cause = "out of time or iterations" if status == cp.USER_LIMIT else status
            raise SolverFailure(f"{self._solver} did not solve the relaxation ({cause})")
        return Result(value, status == cp.OPTIMAL, seconds)


def _numbers(data: Floats | sparse.sparray) -> Floats:
    return data if isinstance(data, np.ndarray) else data.data


def _check_licence(unknowns: int) -> None:
    """cvxpy hides Gurobi's licence errors, so ask Gurobi with an empty model of the same size."""
    import gurobipy

    try:
        with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
            x = model.addMVar(unknowns)
            model.addConstr(x[0] * x[0] <= 1)
            model.optimize()
    except gurobipy.GurobiError as error:
        if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise InputError(
                f"controller.solver: this Gurobi licence is too small for the {unknowns:,} "
                "variables of this problem (the one that comes with pip allows 200). "
                f"Install a full licence, or {_USE_CLARABEL}."
            ) from None
        raise InputError(
            f"controller.solver: Gurobi cannot start ({error}). Mend that, or {_USE_CLARABEL}."
        ) from None
