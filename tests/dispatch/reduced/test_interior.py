"""The structured solver against Clarabel, on random staged programs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from cosim.dispatch.reduced.general import solve_with_clarabel
from cosim.dispatch.reduced.interior import InteriorPoint
from cosim.dispatch.reduced.program import Layout, Point, Program


def random_program(seed):
    rng = np.random.default_rng(seed)
    steps, local, states = rng.integers(1, 20), 2 * rng.integers(0, 5), rng.integers(0, 11)
    dense, soft, rank = 2 * rng.integers(1, 5), rng.integers(0, 6), rng.integers(0, 3)
    free = local + dense
    states = min(states, free)
    unit = np.eye(free + states)

    def scattered(rows):
        return rng.normal(size=(rows, free)) * (rng.random((rows, free)) < 0.3)

    pairs = rng.permutation(free).reshape(-1, 2)
    circles = np.vstack([[0 * unit[a], unit[a], unit[b]] for a, b in pairs])
    linear = scattered(rng.integers(0, 6)) @ unit[:free]
    rows = np.vstack([circles, linear, unit[free:], -unit[free:]])
    layout = Layout(
        int(local),
        int(dense),
        int(states),
        len(pairs),
        sparse.csr_array(rows),
        sparse.csr_array(scattered(states) + np.eye(states, free)),
    )
    room = rng.uniform(0.2, 2, (steps, len(rows)))
    room[:, : len(circles)] *= np.arange(len(circles)) % 3 == 0
    inflow = np.zeros((steps, states))
    inflow[0] = rng.uniform(-0.15, 0.15, states)
    root = rng.normal(size=(2, dense, max(dense // 2, 1)))  # singular, as neighbouring sites are
    has_level = soft > 0 and seed % 3 == 0
    return layout, Program(
        cost=rng.normal(size=(steps, free + states)),
        room=room,
        shared=root @ root.transpose(0, 2, 1),
        shared_weights=rng.random((steps, 2)) * (seed % 4 != 0),
        directions=rng.normal(size=(steps, rank, dense)),
        state_curvature=rng.random((steps, states)) * (seed % 2),
        decay=rng.choice([0.0, 0.9, 1.0], (steps, states)),
        gain=rng.choice([1.0, 15.0], steps),
        inflow=inflow,
        soft_rows=rng.normal(size=(steps, soft, dense)),
        soft_room=rng.normal(size=(steps, soft)),
        soft_price=rng.choice([3.0, 100.0], (steps, soft)),
        soft_level=-np.eye(1, soft).repeat(steps, axis=0) * has_level,
        level_cost=2.0 * has_level,
    )


def objective(layout, program, point):
    z, states = point.u[:, layout.dense_part], point.u[:, layout.state_part]
    over = np.einsum("tkd,td->tk", program.soft_rows, z) - program.soft_room
    over += program.soft_level * point.level
    return (
        np.vdot(program.cost, point.u)
        + 0.5 * np.einsum("tm,ti,mij,tj->", program.shared_weights, z, program.shared, z)
        + 0.5 * (np.einsum("trd,td->tr", program.directions, z) ** 2).sum()
        + 0.5 * np.vdot(program.state_curvature, states**2)
        + np.vdot(program.soft_price, np.maximum(over, 0))
        + program.level_cost * point.level
    )


def infeasibility(layout, program, point):
    slack = program.room - point.u @ layout.rows.T
    cones = slack[:, : 3 * layout.circles].reshape(len(slack), -1, 3)
    states = point.u[:, layout.state_part]
    links = states - program.inflow
    links -= program.gain[:, None] * (point.u[:, : layout.links.shape[1]] @ layout.links.T)
    links[1:] -= program.decay[1:] * states[:-1]
    return max(
        (np.hypot(cones[..., 1], cones[..., 2]) - cones[..., 0]).max(),
        -slack[:, 3 * layout.circles :].min(initial=0),
        np.abs(links).max(initial=0),
    )


def cold(program):
    parts = (program.room, program.soft_room, program.inflow)
    return Point(0 * program.cost, 0.0, *(0 * each for each in parts))


def solve(layout, program, guess=None, mu=10.0, most=80):
    solver = InteriorPoint(layout, len(program.gain))
    return solver.solve(program, guess or cold(program), mu, 1e-5, most)


@pytest.mark.parametrize("seed", range(60))
def test_it_finds_clarabels_optimum(seed):
    layout, program = random_program(seed)
    ours, oracle = solve(layout, program), solve_with_clarabel(layout, program)
    assert infeasibility(layout, program, ours) < 1e-7
    wanted = objective(layout, program, oracle)
    assert objective(layout, program, ours) == pytest.approx(wanted, rel=1e-6, abs=1e-4)


@pytest.mark.parametrize("solver", [solve, solve_with_clarabel])
@pytest.mark.parametrize("seed", [1, 2, 9])
def test_link_duals_are_the_slope_of_the_optimum(solver, seed):
    layout, program = random_program(seed)
    duals = solver(layout, program).link_duals
    nudge = 1e-3 * np.random.default_rng(seed).random(duals.shape) * np.sign(duals)
    up, down = (replace(program, inflow=program.inflow + sign * nudge) for sign in (1, -1))
    rise = objective(layout, up, solver(layout, up)) - objective(layout, down, solver(layout, down))
    assert abs(rise) > 1e-3
    assert rise == pytest.approx(-2 * np.vdot(duals, nudge), rel=0.02)


def test_a_warm_start_takes_fewer_iterations():
    cold_count = warm_count = 0
    for seed in range(10):
        layout, program = random_program(seed)
        moved = replace(program, cost=program.cost * 1.001)
        cold_count += solve(layout, moved).iterations
        warm_count += solve(layout, moved, solve(layout, program), mu=1e-4).iterations
    assert warm_count < 0.6 * cold_count


def test_an_infeasible_or_broken_program_has_no_answer():
    layout, program = random_program(1)
    assert solve(layout, replace(program, inflow=program.inflow + 1e3)) is None
    assert solve(layout, replace(program, cost=program.cost * np.nan)) is None
