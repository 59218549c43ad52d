"""A staged program in packed form: its residuals, and its Newton system.

Variables are (local, dense, states, level, excess of each soft row). Rows are the layout's, the
soft rows, then the excesses' signs. Every lane holds the same level.
"""

from typing import NamedTuple

from cosim.arrays import Floats, Ints
from cosim.dispatch.reduced import stage
from cosim.dispatch.reduced.chain import Chain, factor_chain, solve_chain
from cosim.simd import WIDTH, Lanes, Vector, inlined, lanes, routine, splat, sqrt, total


class Packed(NamedTuple):
    """A `Layout` and a `Program`, as the kernels read them."""

    circles: int
    size: int  # of the layout: the level's index
    hard: int  # rows of the layout
    soft: int
    rank: int  # soft rows and directions
    has_level: bool
    row_places: Ints  # (entries, 2)
    row_values: Floats
    link_places: Ints
    link_values: Floats
    shared: Floats
    decay: Floats  # not packed
    per_step: Floats  # the shared weights, the gain, then 1 for a real step and 0 for a spare lane
    cost: Floats
    room: Floats
    dense_rows: Floats  # (dense, rank)
    soft_level: Floats
    state_curvature: Floats
    inflow: Floats


class Factored(NamedTuple):
    """The Newton system's factors, and the space that its solves work in."""

    weights: Floats
    stages: Floats
    chain: Chain
    border: Floats  # the level's column
    border_solved: Floats
    border_links: Floats
    roots: Floats
    force: Floats


@routine
def apply_rows(pattern: stage.Pattern, data: Packed, block: int, u: Lanes, out: Lanes) -> None:
    """out = G u."""
    for row in range(data.hard):
        out[row] = 0.0
    for k in range(len(data.row_values)):
        out[data.row_places[k, 0]] += data.row_values[k] * u[data.row_places[k, 1]]
    rows, tie = lanes(data.dense_rows, block), lanes(data.soft_level, block)
    for k in range(data.soft):
        out[data.hard + k] = tie[k] * u[data.size] - u[data.size + 1 + k]
        out[data.hard + data.soft + k] = -u[data.size + 1 + k]
    for i in range(pattern.dense):
        for k in range(data.soft):
            out[data.hard + k] += rows[i * data.rank + k] * u[pattern.local + i]


@routine
def add_transposed(pattern: stage.Pattern, data: Packed, block: int, z: Lanes, out: Lanes) -> None:
    """out += G' z."""
    for k in range(len(data.row_values)):
        out[data.row_places[k, 1]] += data.row_values[k] * z[data.row_places[k, 0]]
    rows, tie = lanes(data.dense_rows, block), lanes(data.soft_level, block)
    for k in range(data.soft):
        out[data.size] += tie[k] * z[data.hard + k]
        out[data.size + 1 + k] -= z[data.hard + k] + z[data.hard + data.soft + k]
    for i in range(pattern.dense):
        value = out[pattern.local + i]
        for k in range(data.soft):
            value += rows[i * data.rank + k] * z[data.hard + k]
        out[pattern.local + i] = value


@routine
def smooth_residuals(
    pattern: stage.Pattern, data: Packed, us: Floats, ys: Floats, duals: Floats, links: Floats
) -> None:
    """The Lagrangian's gradient without its rows, and how far each link is from holding."""
    local, dense, first_state = pattern.local, pattern.dense, pattern.local + pattern.dense
    for block in range(len(us)):
        u, y, out, link = (
            lanes(us, block),
            lanes(ys, block),
            lanes(duals, block),
            lanes(links, block),
        )
        cost, step = lanes(data.cost, block), lanes(data.per_step, block)
        for i in range(us.shape[1]):
            out[i] = cost[i]
        for which in range(len(data.shared)):
            for i in range(0, dense, 2):
                a = b = splat(0.0)
                for j in range(dense):
                    a += data.shared[which, i, j] * u[local + j]
                    b += data.shared[which, i + 1, j] * u[local + j]
                out[local + i] += step[which] * a
                out[local + i + 1] += step[which] * b
        rows = lanes(data.dense_rows, block)
        for k in range(data.soft, data.rank):
            along = splat(0.0)
            for i in range(dense):
                along += rows[i * data.rank + k] * u[local + i]
            for i in range(dense):
                out[local + i] += rows[i * data.rank + k] * along
        curvature, inflow = lanes(data.state_curvature, block), lanes(data.inflow, block)
        for i in range(pattern.states):
            out[first_state + i] += curvature[i] * u[first_state + i] + y[i]
            link[i] = u[first_state + i] - inflow[i]
        for k in range(len(data.link_values)):
            state, column = data.link_places[k, 0], data.link_places[k, 1]
            value = data.link_values[k] * step[len(data.shared)]
            link[state] -= value * u[column]
            out[column] -= value * y[state]
    for now in range(1, len(data.decay)):
        block, lane = now // WIDTH, now % WIDTH
        past_block, past_lane = (now - 1) // WIDTH, (now - 1) % WIDTH
        for i in range(pattern.states):
            decay = data.decay[now, i]
            links[block, i, lane] -= decay * us[past_block, first_state + i, past_lane]
            duals[past_block, first_state + i, past_lane] -= decay * ys[block, i, lane]


@routine
def real_steps(data: Packed, block: int) -> Vector:
    return lanes(data.per_step, block)[len(data.shared) + 1]


@routine
def _solve_linked(
    pattern: stage.Pattern, data: Packed, factored: Factored, vs: Floats, links: Floats
) -> None:
    """Solve for (local, dense, states) in `vs` and the link multipliers in `links`, in place."""
    first_state = pattern.local + pattern.dense
    for block in range(len(vs)):
        v, drift, force = lanes(vs, block), lanes(links, block), lanes(factored.force, block)
        for i in range(pattern.states):
            force[i], v[first_state + i] = v[first_state + i], 0.0
        stage.forward(pattern, lanes(factored.stages, block), v)
        for i in range(pattern.states):
            drift[i] -= v[first_state + i]
    if pattern.states:
        solve_chain(factored.chain, data.decay, links, factored.force)
    for block in range(len(vs)):
        v, dy, de = lanes(vs, block), lanes(links, block), lanes(factored.force, block)
        for i in range(pattern.states):
            v[first_state + i] = -dy[i]
        stage.backward(pattern, lanes(factored.stages, block), v)
        for i in range(pattern.states):
            v[first_state + i] = de[i]


@routine
def _against_border(pattern: stage.Pattern, factored: Factored, vs: Floats) -> float:
    value = splat(0.0)
    for block in range(len(vs)):
        border, v = lanes(factored.border, block), lanes(vs, block)
        for i in range(pattern.dense):
            value += border[i] * v[pattern.local + i]
    return total(value)


@inlined
def factor(pattern: stage.Pattern, data: Packed, factored: Factored) -> float:
    """Factor P + G' W^-2 G with the links, and return the level's pivot."""
    roots, square = lanes(factored.roots, 0), pattern.side * pattern.side
    level_weight = splat(0.0)
    for block in range(len(factored.stages)):
        weights, rows = lanes(factored.weights, block), lanes(data.dense_rows, block)
        border, tie = lanes(factored.border, block), lanes(data.soft_level, block)
        for i in range(pattern.dense):
            border[i] = 0.0
        for k in range(data.rank):
            root, tied = splat(1.0), splat(0.0)
            if k < data.soft:
                row, sign = weights[data.hard + k], weights[data.hard + data.soft + k]
                root = sqrt(row * sign / (row + sign))
                tied = root * tie[k] * real_steps(data, block)
                level_weight += tied * tied
            for i in range(pattern.dense):
                value = roots[i * data.rank + k] = rows[i * data.rank + k] * root
                border[i] += value * tied
        m, step = lanes(factored.stages, block), lanes(data.per_step, block)
        gain = step[len(data.shared)]
        stage.factor_stage(pattern, m, weights, gain, data.shared, step, roots, data.rank)
        for i in range(pattern.states):
            m[square + i] += lanes(data.state_curvature, block)[i]
    if pattern.states:
        corner = pattern.dense * (pattern.side + 1)
        factor_chain(factored.stages, corner, pattern.side, square, data.decay, factored.chain)
    if not data.has_level:
        return 1.0
    for block in range(len(factored.stages)):
        solved, links = lanes(factored.border_solved, block), lanes(factored.border_links, block)
        for i in range(data.size):
            solved[i] = 0.0
        for i in range(pattern.dense):
            solved[pattern.local + i] = lanes(factored.border, block)[i]
        for i in range(pattern.states):
            links[i] = 0.0
    _solve_linked(pattern, data, factored, factored.border_solved, factored.border_links)
    pivot = total(level_weight) - _against_border(pattern, factored, factored.border_solved)
    return max(pivot, 1e-15 * total(level_weight))


@inlined
def solve(
    pattern: stage.Pattern,
    data: Packed,
    factored: Factored,
    pivot: float,
    vs: Floats,
    links: Floats,
) -> None:
    """Replace the right-hand sides by the Newton step in the variables and link multipliers."""
    local, excess = pattern.local, data.size + 1
    level_force = 0.0
    for block in range(len(vs)):
        v, weights = lanes(vs, block), lanes(factored.weights, block)
        rows, tie = lanes(data.dense_rows, block), lanes(data.soft_level, block)
        for k in range(data.soft):
            v[excess + k] /= weights[data.hard + k] + weights[data.hard + data.soft + k]
            passed = weights[data.hard + k] * v[excess + k]
            v[data.size] += tie[k] * passed
            for i in range(pattern.dense):
                v[local + i] += rows[i * data.rank + k] * passed
        level_force += total(v[data.size])
    _solve_linked(pattern, data, factored, vs, links)
    level = 0.0
    if data.has_level:
        level = (level_force - _against_border(pattern, factored, vs)) / pivot
    for block in range(len(vs)):
        v, weights = lanes(vs, block), lanes(factored.weights, block)
        rows, tie = lanes(data.dense_rows, block), lanes(data.soft_level, block)
        v[data.size] = level * real_steps(data, block)
        if data.has_level:
            for i in range(data.size):
                v[i] -= level * lanes(factored.border_solved, block)[i]
            for i in range(pattern.states):
                lanes(links, block)[i] -= level * lanes(factored.border_links, block)[i]
        for k in range(data.soft):
            moved = tie[k] * v[data.size]
            for i in range(pattern.dense):
                moved += rows[i * data.rank + k] * v[local + i]
            row, sign = weights[data.hard + k], weights[data.hard + data.soft + k]
            v[excess + k] += moved * row / (row + sign)
