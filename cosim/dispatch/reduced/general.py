"""A staged program solved by Clarabel: the fallback, and the oracle in tests."""

import clarabel
import numpy as np
from scipy import sparse

from cosim.dispatch.problem import SolverFailure
from cosim.dispatch.reduced.program import Layout, Point, Program


def solve_with_clarabel(layout: Layout, program: Program) -> Point:
    """Variables are every step's u, every soft row's excess, then the level."""
    steps, soft = program.soft_room.shape
    unit = sparse.eye_array(layout.size, format="csr")
    dense, states = unit[layout.dense_part], unit[layout.state_part]
    every = sparse.eye_array(steps)

    hessians = np.einsum("tm,mij->tij", program.shared_weights, program.shared)
    hessians += program.directions.transpose(0, 2, 1) @ program.directions
    curvature = [
        dense.T @ sparse.csr_array(hessian) @ dense + states.T @ sparse.diags_array(own) @ states
        for hessian, own in zip(hessians, program.state_curvature, strict=True)
    ]
    earlier = sparse.kron(sparse.eye_array(steps, k=-1), states)
    links = (
        sparse.kron(every, states)
        - sparse.diags_array(program.decay.ravel()) @ earlier
        - sparse.kron(
            sparse.diags_array(program.gain), layout.links @ unit[: layout.links.shape[1]]
        )
    )
    excess = -sparse.eye_array(steps * soft)
    soft_rows = sparse.block_diag([sparse.csr_array(rows) @ dense for rows in program.soft_rows])
    matrix = sparse.block_array(
        [
            [links, None, None],
            [sparse.kron(every, layout.rows), None, None],
            [soft_rows, excess, sparse.csr_array(program.soft_level.reshape(-1, 1))],
            [None, excess, None],
        ]
    )
    room = [program.inflow, program.room, program.soft_room, np.zeros(steps * soft)]
    per_step = [clarabel.SecondOrderConeT(3)] * layout.circles
    per_step.append(clarabel.NonnegativeConeT(layout.rows.shape[0] - 3 * layout.circles))
    tail = sparse.diags_array(np.r_[np.zeros(steps * soft), float(not program.level_cost)])

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "faer"  # qdldl's ordering collapses with many dense variables
    settings.max_threads = 1
    result = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(sparse.block_diag([*curvature, tail]))),
        np.r_[program.cost.ravel(), program.soft_price.ravel(), program.level_cost],
        sparse.csc_matrix(matrix),
        np.concatenate([part.ravel() for part in room]),
        [
            clarabel.ZeroConeT(steps * layout.states),
            *per_step * steps,
            clarabel.NonnegativeConeT(2 * steps * soft),
        ],
        settings,
    ).solve()
    if str(result.status) not in ("Solved", "AlmostSolved"):
        raise SolverFailure(f"Clarabel ended the set-point problem with status {result.status}")
    x = np.array(result.x)
    link_duals, row_duals, soft_duals, _ = np.split(result.z, np.cumsum([a.size for a in room[:3]]))
    return Point(
        x[: steps * layout.size].reshape(steps, -1),
        float(x[-1]),
        row_duals.reshape(program.room.shape),
        soft_duals.reshape(steps, soft),
        link_duals.reshape(program.inflow.shape),
        result.iterations,
    )
