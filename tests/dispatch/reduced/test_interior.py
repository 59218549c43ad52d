"""The structured solver against Clarabel, on random staged programs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from cosim.dispatch.reduced import interior
from cosim.dispatch.reduced.clarabel import solve_with_clarabel
from cosim.dispatch.reduced.interior import InteriorPoint
from cosim.dispatch.reduced.program import Layout, Point, Program, Rows, Supports


def random_program(seed, direct=True):
    """x is (circles' variables, free ones with their multipliers, the copies of levels)."""
    rng = np.random.default_rng(seed)
    steps, round_, stores = rng.integers(1, 20), 2 * rng.integers(1, 9), rng.integers(0, 11)
    tied, levels = rng.integers(0, 3), rng.integers(0, 3) * (seed % 3 == 0)
    stores, soft, rank = min(stores, round_), rng.integers(0, 6) + levels, rng.integers(0, 3)
    primal = round_ + tied
    variables = primal + tied + levels
    unit = np.eye(variables + stores + levels)
    energies, copies = unit[variables : variables + stores], np.arange(primal + tied, variables)

    def scattered(rows):
        return (rng.normal(size=(rows, round_)) * (rng.random((rows, round_)) < 0.3)) @ unit[
            :round_
        ]

    pairs = rng.permutation(round_).reshape(-1, 2)
    circles = np.vstack([[0 * unit[a], unit[a], unit[b]] for a, b in pairs])
    rows = np.vstack([circles, scattered(rng.integers(0, 6)), energies, -energies])
    members = np.array([np.r_[rng.permutation(primal)[:2], copies] for _ in range(2)])
    layout = Layout(
        signs=np.r_[np.ones(primal), -np.ones(tied), np.ones(levels)],
        circles=len(pairs),
        rows=sparse.csr_array(rows),
        links=sparse.csr_array(
            np.vstack([scattered(stores) + unit[:stores], unit[copies]])[:, :variables]
        ),
        constant=stores + np.arange(levels),
        supports=Supports(np.sort(members), np.full(2, members.shape[1])),
        cliques=sparse.csr_array(np.ones((1, variables))),
        direct=direct,
    )
    rhs = rng.uniform(0.2, 2, (steps, len(rows)))
    rhs[:, : len(circles)] *= np.arange(len(circles)) % 3 == 0
    is_store = np.arange(stores + levels) < stores
    inflow = np.zeros((steps, stores + levels))
    inflow[0] = rng.uniform(-0.15, 0.15, stores + levels) * is_store
    root = scattered(max(round_ // 2, 1))  # singular, as neighbouring sites are
    equations = unit[primal : primal + tied].T @ (scattered(tied) - unit[round_:primal])
    always = equations + equations.T + unit[round_:primal].T @ unit[round_:primal]
    always += 0.1 * (not direct) * unit[:round_].T @ unit[:round_]  # as the method's programs have
    values = rng.normal(size=(steps, soft + rank, members.shape[1]))
    values[:, :, 2:] = -np.eye(soft + rank, levels)
    support = rng.integers(0, 2, soft + rank)
    cost = rng.normal(size=(steps, len(unit))) * (np.arange(len(unit)) < primal)
    cost[:, variables:] = np.where(is_store, rng.normal(size=inflow.shape), 2 / steps)
    return layout, Program(
        cost=cost,
        rhs=rhs,
        hessians=(sparse.csr_array(root.T @ root), sparse.csr_array(always)),
        hessian_weights=np.column_stack([rng.random(steps) * (seed % 4 != 0), np.ones(steps)]),
        squares=Rows(support[soft:], values[:, soft:].copy()),
        state_curvature=rng.random(inflow.shape) * (seed % 2) * is_store,
        decay=rng.choice([0.0, 0.9, 1.0], inflow.shape) * is_store,
        gain=np.where(is_store, rng.choice([1.0, 15.0], (steps, 1)), 1.0),
        inflow=inflow,
        soft=Rows(support[:soft], values[:, :soft].copy()),
        soft_rhs=rng.normal(size=(steps, soft)),
        soft_price=rng.choice([3.0, 100.0], (steps, soft)),
        soft_centring=rng.choice([1.0, 20.0], soft),
    )


def times(layout, rows, u):
    return np.einsum("tkw,tkw->tk", rows.values, u[:, layout.supports.members[rows.support]])


def objective(layout, program, point):
    u, states = point.u.copy(), point.u[:, layout.state_part]
    u[:, np.flatnonzero(layout.signs < 0)] = 0
    hessians = np.array([each.toarray() for each in program.hessians])
    over = times(layout, program.soft, u) - program.soft_rhs
    return (
        np.vdot(program.cost, u)
        + 0.5 * np.einsum("tm,ti,mij,tj->", program.hessian_weights, u, hessians, u)
        + 0.5 * (times(layout, program.squares, u) ** 2).sum()
        + 0.5 * np.vdot(program.state_curvature, states**2)
        + np.vdot(program.soft_price, np.maximum(over, 0))
    )


def infeasibility(layout, program, point):
    slack = program.rhs - point.u @ layout.rows.T
    cones = slack[:, : 3 * layout.circles].reshape(len(slack), -1, 3)
    states = point.u[:, layout.state_part]
    links = states - program.inflow
    links -= program.gain * (point.u[:, : layout.variables] @ layout.links.T)
    links[1:] -= program.decay[1:] * states[:-1]
    equations = (point.u @ program.hessians[1])[:, np.flatnonzero(layout.signs < 0)]
    return max(
        (np.hypot(cones[..., 1], cones[..., 2]) - cones[..., 0]).max(),
        -slack[:, 3 * layout.circles :].min(initial=0),
        np.abs(links).max(initial=0),
        np.abs(equations).max(initial=0),
        np.ptp(states[:, layout.constant], axis=0).max(initial=0),
    )


def cold(program):
    parts = (program.cost, program.rhs, program.soft_rhs, program.inflow)
    return Point(*(0 * each for each in parts))


def solve(layout, program, guess=None, mu=10.0, most=80, ease=0.0):
    solver = InteriorPoint(layout, len(program.gain))
    return solver.solve(program, guess or cold(program), mu, 1e-5, most, ease)


@pytest.mark.parametrize(
    ("direct", "ease"),
    [(True, 0.0), (False, 0.0), (False, 1.0)],
    ids=["direct", "iterated", "bold"],
)
@pytest.mark.parametrize("seed", range(60))
def test_it_finds_clarabels_optimum(seed, direct, ease):
    layout, program = random_program(seed, direct)
    ours, oracle = solve(layout, program, ease=ease), solve_with_clarabel(layout, program)
    assert infeasibility(layout, program, ours) < (1e-7 if direct else 1e-5)
    wanted = objective(layout, program, oracle)
    assert objective(layout, program, ours) == pytest.approx(
        wanted, rel=1e-6 if direct else 1e-5, abs=1e-4
    )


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


@pytest.mark.parametrize("direct", [True, False], ids=["direct", "iterated"])
def test_two_threads_give_the_bits_of_one(monkeypatch, direct):
    shared = 0
    for seed in range(30):
        layout, program = random_program(seed, direct)
        if len(program.gain) <= 8:  # one block of steps
            continue
        alone = solve(layout, program, ease=1.0)
        with monkeypatch.context() as patch:
            patch.setattr(interior, "_LEAST_SHARED_ENTRIES", 0)
            patch.setattr(interior, "most_threads", lambda _: 2)
            both = solve(layout, program, ease=1.0)
        for name, value in vars(alone).items():
            np.testing.assert_array_equal(getattr(both, name), value)
        shared += 1
    assert shared > 10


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
