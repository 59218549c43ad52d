"""Clarabel and IPOPT behind one interface: compile a program once, then solve it for new values."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import casadi as ca
import clarabel
import numpy as np

from cosim.arrays import Floats
from cosim.balanced.program import Cone, Expression, Program, Values, stack

Status = Literal["optimal", "inaccurate", "infeasible", "locally_infeasible", "failed"]

_CLARABEL_STATUSES: dict[str, Status] = {
    "Solved": "optimal",
    "AlmostSolved": "inaccurate",
    "PrimalInfeasible": "infeasible",
}
_IPOPT_STATUSES: dict[str, Status] = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "inaccurate",
    "Infeasible_Problem_Detected": "locally_infeasible",
}
# Tried in turn until one gives a verdict. In per unit, refinement and rescaling are seldom needed;
# the first is slow, and the second can triple the iterations.
_CLARABEL_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"iterative_refinement_enable": False, "equilibrate_enable": False, "max_iter": 80},
    {},
    {"equilibrate_enable": False, "max_step_fraction": 0.9},
)


@dataclass(frozen=True, eq=False)
class Solution:
    status: Status
    seconds: float  # inside the solver
    outputs: dict[str, Floats] = field(default_factory=dict)  # empty where there is no answer


class _Numeric:
    """Expressions as a function of arrays, without CasADi's slow conversions of them."""

    def __init__(self, inputs: Sequence[Expression], outputs: Sequence[Expression]) -> None:
        self._function = ca.Function("f", list(inputs), [ca.densify(each) for each in outputs])
        self._buffer: Any
        self._buffer, self._run = self._function.buffer()
        self._shapes = [each.shape for each in outputs]

    def __call__(self, *inputs: Floats) -> list[Floats]:
        results = [np.empty(rows * columns) for rows, columns in self._shapes]
        for index, array in enumerate(inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(results):
            self._buffer.set_res(index, array.data)
        self._run()
        pairs = zip(results, self._shapes, strict=True)
        return [array.reshape(shape, order="F") for array, shape in pairs]


class _Solver:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._x = stack(program.variables)
        self._parameters = stack(list(program.parameters.values()))
        self._outputs = _Numeric([self._x, self._parameters], list(program.outputs.values()))

    def _solution(self, status: Status, seconds: float, x: Floats, values: Floats) -> Solution:
        if status not in ("optimal", "inaccurate"):
            return Solution(status, seconds)
        outputs = zip(self._program.outputs, self._outputs(x, values), strict=True)
        return Solution(status, seconds, dict(outputs))


class ConeSolver(_Solver):
    """Clarabel. Its scaling comes from the `typical` values, so no answer depends on the last."""

    def __init__(self, program: Program, typical: Values) -> None:
        super().__init__(program)
        x, origin = self._x, ca.SX.zeros(self._x.shape)
        self._typical = program.parameter_vector(typical)
        bounds = ca.vertcat(x - stack(program.lower), stack(program.upper) - x)
        (at_origin,) = _Numeric([x, self._parameters], [bounds])(np.zeros(x.numel()), self._typical)
        finite = np.flatnonzero(np.isfinite(at_origin)).tolist()
        zeros = stack(program.zeros)
        nonnegatives = stack([bounds[finite] if finite else ca.SX(0, 1), *program.nonnegatives])
        cones = [_standard_form(cone) for cone in program.cones]
        self._cones = [
            clarabel.ZeroConeT(zeros.numel()),
            clarabel.NonnegativeConeT(nonnegatives.numel()),
            *(clarabel.SecondOrderConeT(c.shape[0]) for c in cones for _ in range(c.shape[1])),
        ]
        rows = stack([zeros, nonnegatives, *cones])
        self._a = -ca.evalf(ca.jacobian(rows, x)).sparse()
        self._a.eliminate_zeros()
        hessian, gradient = ca.hessian(program.objective, x)
        hessian = ca.triu(hessian)
        self._p_pattern = ca.DM.ones(hessian.sparsity()).sparse()
        curvature = ca.vertcat(ca.SX(0, 1), *hessian.nonzeros())
        self._vectors = _Numeric(
            [self._parameters], ca.substitute([curvature, gradient, rows], [x], [origin])
        )
        self._attempts: dict[int, Any] = {}
        self._attempt(0)

    def solve(self, values: Values, time_limit: float = np.inf) -> Solution:
        parameters = self._program.parameter_vector(values)
        vectors = zip("Pqb", self._vectors(parameters), strict=True)
        data = {name: vector.ravel().tolist() for name, vector in vectors if vector.size}
        seconds = 0.0
        status: Status = "failed"
        x = np.empty(0)
        for index in range(len(_CLARABEL_ATTEMPTS)):
            solver = self._attempt(index)
            solver.update(**data, settings=_settings(index, time_limit - seconds))
            began = time.perf_counter()
            result = solver.solve()
            seconds += time.perf_counter() - began
            verdict = _CLARABEL_STATUSES.get(str(result.status), "failed")
            if verdict != "failed":
                status, x = verdict, np.array(result.x)
            if status in ("optimal", "infeasible") or seconds >= time_limit:
                break
        return self._solution(status, seconds, x, parameters)

    def _attempt(self, index: int) -> Any:
        if index not in self._attempts:
            curvature, q, b = (vector.ravel() for vector in self._vectors(self._typical))
            p = self._p_pattern.copy()
            p.data = curvature
            settings = _settings(index, np.inf)
            solver = clarabel.DefaultSolver(p, q, self._a, b, self._cones, settings)
            self._attempts[index] = solver
        return self._attempts[index]


def _settings(attempt: int, time_limit: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.presolve_enable = False  # it would forbid updates
    settings.direct_solve_method = "qdldl"
    settings.time_limit = time_limit
    for name, value in _CLARABEL_ATTEMPTS[attempt].items():
        setattr(settings, name, value)
    return settings


def _standard_form(cone: Cone) -> Expression:
    """A column (t, u) for each entry of the cone, which asks |u| <= t."""
    if cone.second is None:
        rows = [cone.first, *cone.parts]
    else:
        rows = [(cone.first + cone.second) / 2, (cone.first - cone.second) / 2, *cone.parts]
    return ca.horzcat(*map(ca.vec, rows)).T


class _Deadline(ca.Callback):
    """Stops IPOPT, whose own time limit is fixed when it is built."""

    def __init__(self) -> None:
        super().__init__()
        self.at = np.inf
        self.construct("deadline", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        return [int(time.monotonic() > self.at)]


class LocalSolver(_Solver):
    """IPOPT, which finds a local optimum. Only a `timed` one heeds a time limit, at some cost."""

    def __init__(self, program: Program, timed: bool = False) -> None:
        super().__init__(program)
        zeros = stack([*program.zeros, *(_room(cone) for cone in program.cones if cone.tight)])
        rooms = [_room(cone) for cone in program.cones if not cone.tight]
        nonnegatives = stack([*program.nonnegatives, *rooms])
        self._most = np.r_[np.zeros(zeros.numel()), np.full(nonnegatives.numel(), np.inf)]
        self._bounds = _Numeric([self._parameters], [stack(program.lower), stack(program.upper)])
        problem = {
            "x": self._x,
            "p": self._parameters,
            "f": ca.densify(program.objective),
            "g": ca.vertcat(zeros, nonnegatives),
        }
        options: Any = {
            "print_level": 0,
            "sb": "yes",
            "tol": 1e-9,
            "max_iter": 500,
            "mu_strategy": "adaptive",
            "bound_relax_factor": 1e-10,
            # Else a period that is just out of reach uses every iteration, and gets no verdict.
            "expect_infeasible_problem": "yes",
        }
        self._deadline = _Deadline()
        extras = {"iteration_callback": self._deadline} if timed else {}
        self._solver = ca.nlpsol(
            "opf", "ipopt", problem, {"ipopt": options, "print_time": False, **extras}
        )

    def solve(self, values: Values, time_limit: float = np.inf) -> Solution:
        self._deadline.at = time.monotonic() + time_limit
        parameters = self._program.parameter_vector(values)
        lower, upper = self._bounds(parameters)
        start = np.concatenate(self._program.starts)
        began = time.perf_counter()
        result = self._solver(x0=start, p=parameters, lbx=lower, ubx=upper, lbg=0, ubg=self._most)
        seconds = time.perf_counter() - began
        status = _IPOPT_STATUSES.get(self._solver.stats()["return_status"], "failed")
        return self._solution(status, seconds, result["x"].full().ravel(), parameters)


def _room(cone: Cone) -> Expression:
    product = cone.first * (cone.first if cone.second is None else cone.second)
    return product - sum(part**2 for part in cone.parts)
