"""The staged cone program that each round of the method solves.

Each step t has variables u = (local, dense, states). Only the dense ones, z, meet the network,
and only the states, e, reach the next step. One scalar, `level`, is common to all steps.

    minimise   level_cost * level + sum over t of
                   cost . u + 1/2 z' H z + 1/2 state_curvature . e**2
                   + soft_price . max(0, soft_rows z + soft_level * level - soft_room)
    where      H = sum(shared_weights * shared) + directions' directions
    such that  e[t] = decay * e[t - 1] + gain * links (local, dense) + inflow
               room - rows u lies in `circles` cones of dimension 3, then is nonnegative.
"""

from dataclasses import dataclass, replace

from scipy import sparse

from cosim.arrays import Floats


@dataclass(frozen=True, eq=False)
class Layout:
    """What all steps and all rounds share."""

    local: int
    dense: int  # even: real and reactive parts come in pairs
    states: int
    circles: int
    rows: sparse.csr_array  # each circle's first row is empty; a row on a state has nothing else
    links: sparse.csr_array

    @property
    def size(self) -> int:
        return self.local + self.dense + self.states

    @property
    def dense_part(self) -> slice:
        return slice(self.local, self.local + self.dense)

    @property
    def state_part(self) -> slice:
        return slice(self.local + self.dense, self.size)


@dataclass(frozen=True, eq=False)
class Program:
    cost: Floats  # (steps, size)
    room: Floats  # (steps, rows)
    shared: Floats  # (matrices, dense, dense)
    shared_weights: Floats  # (steps, matrices)
    directions: Floats  # (steps, rank, dense)
    state_curvature: Floats  # (steps, states)
    decay: Floats  # (steps, states)
    gain: Floats  # (steps,)
    inflow: Floats  # (steps, states); the first step's holds what is left of the initial state
    soft_rows: Floats  # (steps, soft, dense)
    soft_room: Floats  # (steps, soft)
    soft_price: Floats
    soft_level: Floats
    level_cost: float  # 0 leaves the level out

    def scaled(self, factor: float) -> "Program":
        """The same program with its objective multiplied."""
        return replace(
            self,
            cost=factor * self.cost,
            shared_weights=factor * self.shared_weights,
            directions=factor**0.5 * self.directions,
            state_curvature=factor * self.state_curvature,
            soft_price=factor * self.soft_price,
            level_cost=factor * self.level_cost,
        )


@dataclass(frozen=True, eq=False)
class Point:
    """A solution with its multipliers, or a guess at one."""

    u: Floats  # (steps, size)
    level: float
    row_duals: Floats  # (steps, rows)
    soft_duals: Floats  # (steps, soft)
    link_duals: Floats  # (steps, states) how much one more unit of inflow lowers the objective
    iterations: int = 0

    def scaled(self, factor: float) -> "Point":
        """The same point for an objective multiplied by `factor`."""
        return replace(
            self,
            row_duals=factor * self.row_duals,
            soft_duals=factor * self.soft_duals,
            link_duals=factor * self.link_duals,
        )
