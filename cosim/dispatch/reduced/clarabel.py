"""A staged program solved by Clarabel: the fallback, and the oracle in tests."""

import time
from itertools import product

import clarabel
import numpy as np
from scipy import sparse

from cosim.dispatch.model.problem import SolverFailure
from cosim.dispatch.reduced.program import Layout, Point, Program, Rows, Supports
from cosim.matrices import pick, scaled


def solve_with_clarabel(layout: Layout, program: Program, seconds: float = np.inf) -> Point:
    """No one scaling suits both the limits' high prices and a feeder's switches, so try several."""
    deadline = time.monotonic() + seconds
    size = program.soft_price.max(initial=1.0)
    for factor, equilibrate in product((1.0, 1 / size), (True, False)):
        left = max(deadline - time.monotonic(), 1e-3)
        try:
            return _solve(layout, program.scaled(factor), left, equilibrate).scaled(1 / factor)
        except SolverFailure as error:
            failure = error
        if time.monotonic() >= deadline:
            break
    raise failure


def _solve(layout: Layout, program: Program, seconds: float, equilibrate: bool) -> Point:
    """Its variables are every step's u, and then every soft row's excess.

    The multipliers among u are not used, and come back as zeros.
    """
    steps, soft = program.soft_rhs.shape
    every, size = sparse.eye_array(steps), layout.size
    states = sparse.kron(every, pick(np.arange(layout.variables, size), size), format="csr")
    hessian = sum(
        (
            sparse.kron(sparse.diags_array(weights), matrix, format="csr")
            for weights, matrix in zip(program.hessian_weights.T, program.hessians, strict=True)
        ),
        states.T @ scaled(program.state_curvature.ravel(), states),
    )
    squares = _matrix(program.squares, layout.supports, size)
    is_multiplier = np.tile(np.r_[layout.signs < 0, np.zeros(layout.states, bool)], steps)
    kept = sparse.diags_array(1.0 - is_multiplier)
    curvature = kept @ (hessian + squares.T @ squares) @ kept + sparse.diags_array(
        1.0 * is_multiplier
    )

    earlier = (
        sparse.eye_array(states.shape[0], k=-layout.states) @ states if steps > 1 else 0 * states
    )
    driven = sparse.kron(every, layout.links @ pick(np.arange(layout.variables), size))
    links = states - scaled(program.decay.ravel(), earlier) - scaled(program.gain.ravel(), driven)
    constant = (np.arange(1, steps)[:, None] * layout.states + layout.constant).ravel()
    equalities = [links, sparse.csr_array(states - earlier)[constant]]
    equalities.append(sparse.csr_array(hessian)[np.flatnonzero(is_multiplier)])
    held = [np.zeros(len(constant)), -program.cost.ravel()[is_multiplier]]
    excess = -sparse.eye_array(steps * soft)
    matrix = sparse.block_array(
        [
            [sparse.vstack(equalities), None],
            [sparse.kron(every, layout.rows), None],
            [_matrix(program.soft, layout.supports, size), excess],
            [None, excess],
        ]
    )
    rhs = [program.inflow, np.concatenate(held), program.rhs, program.soft_rhs]
    per_step = [clarabel.SecondOrderConeT(3)] * layout.circles
    per_step.append(clarabel.NonnegativeConeT(layout.rows.shape[0] - 3 * layout.circles))

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, seconds
    settings.equilibrate_enable = equilibrate
    settings.direct_solve_method = "faer"  # qdldl's ordering collapses with many dense variables
    result = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(sparse.block_diag([curvature, 0 * excess]))),
        np.r_[program.cost.ravel() * ~is_multiplier, program.soft_price.ravel()],
        sparse.csc_matrix(matrix),
        np.concatenate([*(part.ravel() for part in rhs), np.zeros(steps * soft)]),
        [
            clarabel.ZeroConeT(rhs[0].size + rhs[1].size),
            *per_step * steps,
            clarabel.NonnegativeConeT(2 * steps * soft),
        ],
        settings,
    ).solve()
    if str(result.status) not in ("Solved", "AlmostSolved"):
        raise SolverFailure(f"Clarabel ended the set-point problem with status {result.status}")
    link_duals, _, row_duals, soft_duals, _ = np.split(result.z, np.cumsum([a.size for a in rhs]))
    return Point(
        np.array(result.x[: steps * size]).reshape(steps, size),
        row_duals.reshape(program.rhs.shape),
        soft_duals.reshape(steps, soft),
        link_duals.reshape(program.inflow.shape),
        result.iterations,
    )


def _matrix(rows: Rows, supports: Supports, size: int) -> sparse.csr_array:
    """The rows of all steps, over the u of all steps."""
    steps, count, width = rows.values.shape
    step, row, place = np.nonzero(
        rows.values * (np.arange(width) < supports.widths[rows.support, None])
    )
    places = step * count + row, step * size + supports.members[rows.support[row], place]
    return sparse.csr_array((rows.values[step, row, place], places), (steps * count, steps * size))
