"""The staged cone program that each round of the method solves.

Each step t has a vector u = (x, e). Only the states e reach the next step.

    minimise   the sum over t of
                   cost . u + 1/2 x' H x + 1/2 |squares x|^2 + 1/2 state_curvature . e**2
                   + soft_price . max(0, soft x - soft_rhs)
    where      H = sum(hessian_weights * hessians)
    such that  e[t] = decay * e[t - 1] + gain * links x + inflow
               the `constant` states are the same at every step
               rhs - rows u lies in `circles` cones of dimension 3, and then is nonnegative.

Entries of x with a negative sign are multipliers. Their rows of H, plus their costs, must be zero.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Floats, Ints
from cosim.simd import kernel


class Supports(NamedTuple):
    """The sets of variables that a row of `Rows` may be over."""

    members: Ints  # (supports, greatest width), padded
    widths: Ints


@dataclass(frozen=True, eq=False)
class Layout:
    """What all steps and all rounds share. Variables stand in their order of elimination."""

    signs: Floats  # per entry of x
    circles: int
    rows: sparse.csr_array  # each circle's first row is empty; a row on a state has nothing else
    links: sparse.csr_array  # (states, x)
    constant: Ints
    supports: Supports
    cliques: sparse.csr_array  # (cliques, x) H couples only variables that share a clique
    direct: bool  # factor the coupling of the states, instead of iterating on it

    @property
    def states(self) -> int:
        return self.links.shape[0]

    @property
    def variables(self) -> int:
        return len(self.signs)

    @property
    def size(self) -> int:
        return self.variables + self.states

    @property
    def state_part(self) -> slice:
        return slice(self.variables, self.size)


class Rows(NamedTuple):
    """Rows whose values change from step to step. Those of one support should stand together."""

    support: Ints
    values: Floats  # (steps, rows, greatest width)

    @staticmethod
    def joined(parts: "list[Rows]") -> "Rows":
        support = np.concatenate([part.support for part in parts])
        return Rows(support, np.concatenate([part.values for part in parts], axis=1))

    def times(self, supports: Supports, u: Floats) -> Floats:
        """(steps, rows)."""
        out = np.zeros(self.values.shape[:2])
        _multiply(*supports, *self, np.ascontiguousarray(u), out, False)
        return out

    def transposed_times(self, supports: Supports, factors: Floats, size: int) -> Floats:
        """(steps, size)."""
        out = np.zeros((len(factors), size))
        _multiply(*supports, *self, out, np.ascontiguousarray(factors), True)
        return out


@kernel
def _multiply(
    members: Ints, widths: Ints, support: Ints, values: Floats, u: Floats, r: Floats, back: bool
) -> None:
    for step in range(len(values)):
        for row in range(len(support)):
            own = support[row]
            for i in range(widths[own]):
                if back:
                    u[step, members[own, i]] += values[step, row, i] * r[step, row]
                else:
                    r[step, row] += values[step, row, i] * u[step, members[own, i]]


@dataclass(frozen=True, eq=False)
class Program:
    cost: Floats  # (steps, size)
    rhs: Floats  # (steps, rows)
    hessians: tuple[sparse.csr_array, ...]  # symmetric, over u
    hessian_weights: Floats  # (steps, hessians)
    squares: Rows
    state_curvature: Floats  # (steps, states)
    decay: Floats  # (steps, states); 0 for a constant state
    gain: Floats  # (steps, states)
    inflow: Floats  # (steps, states); the first step's holds what is left of the initial state
    soft: Rows
    soft_rhs: Floats  # (steps, soft rows)
    soft_price: Floats
    soft_centring: Floats  # (soft rows,) the weight of each one's barrier; it changes no solution

    def scaled(self, factor: float) -> "Program":
        """The same program with its objective multiplied."""
        return replace(
            self,
            cost=factor * self.cost,
            hessian_weights=factor * self.hessian_weights,
            squares=self.squares._replace(values=factor**0.5 * self.squares.values),
            state_curvature=factor * self.state_curvature,
            soft_price=factor * self.soft_price,
        )


@dataclass(frozen=True, eq=False)
class Point:
    """A solution with its multipliers, or a guess at one."""

    u: Floats  # (steps, size)
    row_duals: Floats  # (steps, rows)
    soft_duals: Floats  # (steps, soft rows)
    link_duals: Floats  # (steps, states) how much one more unit of inflow lowers the objective
    iterations: int = 0
    conjugate_gradients: int = 0

    def scaled(self, factor: float) -> "Point":
        """The same point for an objective multiplied by `factor`."""
        return replace(
            self,
            row_duals=factor * self.row_duals,
            soft_duals=factor * self.soft_duals,
            link_duals=factor * self.link_duals,
        )
