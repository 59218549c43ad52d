"""What the local controls will do in answer to a horizon's set-points."""

from functools import partial

import numpy as np

from cosim import simd
from cosim.arrays import Complexes, Floats, Ints
from cosim.dispatch.model.problem import Horizon, Plan
from cosim.dispatch.positions.network import Movable
from cosim.network.positions.local import LocalControls


def foresee(
    movable: Movable, local: LocalControls, horizon: Horizon, plan: Plan, assumed: Ints, now: Ints
) -> tuple[Ints, LocalControls]:
    """The positions at the end of each row, and the controls as the first row leaves them.

    `plan` was made under the `assumed` positions, of which the dispatched ones come true.
    """
    count, load = len(movable.units.dispatched), horizon.conditions.load
    seconds: Floats = (3600 * (horizon.start_hours + np.cumsum([0, *horizon.hours]))).round(3)
    voltages, under, found = plan.voltages.copy(), assumed.copy(), assumed.copy()

    def solve(rows: slice, positions: Ints) -> Complexes:
        network = movable.at(np.atleast_2d(positions))
        return network.voltages(load[rows], plan.p_kw[rows], plan.q_kvar[rows], voltages[rows])

    def solve_row(row: int, positions: Ints) -> Complexes:
        return solve(slice(row, row + 1), positions)[0]

    after_first = local = local.copy()
    for row in range(len(assumed)):
        found[row, count:] = (found[row - 1] if row else now)[count:]
        if (found[row] != under[row]).any():
            ahead = slice(row, min(row + simd.WIDTH, len(assumed)))
            under[ahead, count:] = found[row, count:]
            voltages[ahead] = solve(ahead, under[ahead])
        found[row] = local.act(
            *(movable.rest, movable.admittances, (seconds[row], seconds[row + 1])),
            *(found[row], voltages[row], partial(solve_row, row)),
        )[0]
        local = local if row else local.copy()
    return found, after_first
