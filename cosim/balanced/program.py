"""A problem written once, for a cone solver or a nonlinear one.

Expressions are CasADi matrices whose columns are steps. In constraints they are affine in the
variables, with parameters only in their constant part, so a new period changes no matrix.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from scipy import sparse

from cosim.arrays import Floats, Ints

Expression: TypeAlias = Any  # a casadi.SX; CasADi's own annotations lack its operators
Values: TypeAlias = Mapping[str, Floats | float]


@dataclass(frozen=True, eq=False)
class Cone:
    """Entry by entry: sum(part**2) <= first * second, or <= first**2 without `second`."""

    parts: tuple[Expression, ...]
    first: Expression
    second: Expression | None
    tight: bool  # an equality, which makes the problem non-convex


class Program:
    """Variables, parameters and constraints over some steps."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.variables: list[Expression] = []
        self.lower: list[Expression] = []
        self.upper: list[Expression] = []
        self.starts: list[Floats] = []
        self.parameters: dict[str, Expression] = {}
        self.zeros: list[Expression] = []
        self.nonnegatives: list[Expression] = []
        self.cones: list[Cone] = []
        self.outputs: dict[str, Expression] = {}  # what a solution reports
        self.objective: Expression = ca.SX(0)  # a convex quadratic

    def spread(self, value: Expression | Floats | float, rows: int) -> Expression:
        """A (rows, steps) expression from itself, a number, or a value per row."""
        if isinstance(value, ca.SX):
            return value
        column = np.broadcast_to(np.asarray(value, float), (rows,))
        return ca.SX(ca.repmat(ca.DM(column.reshape(rows, 1)), 1, self.steps))

    def variable(
        self,
        rows: int,
        lower: Expression | Floats | float = -np.inf,
        upper: Expression | Floats | float = np.inf,
        start: float = 0.0,
    ) -> Expression:
        variable = ca.SX.sym("x", rows, self.steps)
        self.variables.append(variable)
        self.lower.append(self.spread(lower, rows))
        self.upper.append(self.spread(upper, rows))
        self.starts.append(np.full(rows * self.steps, start))
        return variable

    def parameter(self, name: str, rows: int = 1) -> Expression:
        self.parameters[name] = ca.SX.sym(name, rows, self.steps)
        return self.parameters[name]

    def equal(self, left: Expression, right: Expression) -> None:
        self.zeros.append(left - right)

    def at_most(self, left: Expression, right: Expression) -> None:
        self.nonnegatives.append(right - left)

    def cone(
        self,
        parts: Sequence[Expression],
        first: Expression,
        second: Expression | None = None,
        tight: bool = False,
    ) -> None:
        if first.numel():
            self.cones.append(Cone(tuple(parts), first, second, tight))

    def parameter_vector(self, values: Values) -> Floats:
        """The parameters in order, each broadcast to (rows, steps)."""
        blocks = [
            np.broadcast_to(values[name], symbol.shape).ravel(order="F")
            for name, symbol in self.parameters.items()
        ]
        return np.concatenate(blocks, dtype=float)


def stack(expressions: Sequence[Expression]) -> Expression:
    """One dense column of all their entries."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *map(ca.vec, expressions)))


def times(matrix: sparse.sparray, expression: Expression) -> Expression:
    """A sparse matrix times an expression."""
    if not matrix.nnz:
        return ca.SX.zeros(matrix.shape[0], expression.shape[1])
    return ca.densify(ca.mtimes(ca.DM(sparse.csc_matrix(matrix).sorted_indices()), expression))


def scaled(per_row: Floats, expression: Expression) -> Expression:
    """Each row times its own number."""
    return ca.repmat(ca.DM(per_row.reshape(-1, 1)), 1, expression.shape[1]) * expression


def rows_of(expression: Expression, rows: Ints) -> Expression:
    return expression[rows.tolist(), :] if len(rows) else ca.SX(0, expression.shape[1])


def scatter(expression: Expression, rows: Ints, size: int) -> Expression:
    """(size, steps): each row of the expression added into the row that `rows` names."""
    entries = (np.ones(len(rows)), (rows, np.arange(len(rows))))
    return times(sparse.csc_array(entries, shape=(size, len(rows))), expression)


def total(expression: Expression) -> Expression:
    """(1, steps) sums over the rows."""
    return ca.densify(ca.sum1(expression))
