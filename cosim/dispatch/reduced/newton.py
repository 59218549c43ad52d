"""A staged program in packed form: its residuals, and its Newton system.

Variables are (x, states, the excess of each soft row). Rows are the layout's, the soft rows, and
then the excesses' signs.
"""

from typing import NamedTuple

from cosim.arrays import Floats, Ints
from cosim.dispatch.reduced import coupling, ldl
from cosim.dispatch.reduced.coupling import Factors, Links
from cosim.simd import WIDTH, Lanes, Vector, inlined, lanes, routine, splat, sqrt
from cosim.team import Team

MOST_RANK = 16  # rows whose products are summed at once, which keeps them in the cache


class Packed(NamedTuple):
    """A `Layout` and a `Program`, as the kernels read them."""

    circles: int
    size: int  # of the layout: the first excess's index
    hard: int  # rows of the layout
    soft: int
    soft_centring: Floats
    rows: ldl.Entries  # (row, variable)
    hessian: ldl.Entries  # (place in the factor, which matrix)
    hessian_pairs: ldl.Places  # the row and column of each of those entries
    links: Links
    members: Ints  # as in `Supports`
    widths: Ints
    support: Ints  # of the soft rows, and then of the squares
    values: Floats
    hessian_weights: Floats
    real: Floats  # 1 for a real step, and 0 for a spare lane
    cost: Floats
    rhs: Floats
    state_curvature: Floats
    inflow: Floats


@routine
def real_steps(data: Packed, block: int) -> Vector:
    return lanes(data.real, block)[0]


@routine
def _along(data: Packed, values: Lanes, row: int, u: Lanes) -> Vector:
    """A soft row or a square, times u."""
    support, first, value = data.support[row], row * data.members.shape[1], splat(0.0)
    members = data.members[support]
    for i in range(data.widths[support]):
        value += values[first + i] * u[members[i]]
    return value


@routine
def _spread(data: Packed, values: Lanes, row: int, factor: Vector, out: Lanes) -> None:
    """out += factor times a soft row or a square."""
    support, first = data.support[row], row * data.members.shape[1]
    members = data.members[support]
    for i in range(data.widths[support]):
        out[members[i]] += values[first + i] * factor


@routine
def apply_rows(data: Packed, block: int, u: Lanes, out: Lanes) -> None:
    """out = G u."""
    for row in range(data.hard):
        out[row] = 0.0
    ldl.add_entries(data.rows, u, out)
    values = lanes(data.values, block)
    for k in range(data.soft):
        out[data.hard + k] = _along(data, values, k, u) - u[data.size + k]
        out[data.hard + data.soft + k] = -u[data.size + k]


@routine
def add_transposed(data: Packed, block: int, z: Lanes, out: Lanes) -> None:
    """out += G' z."""
    for k in range(len(data.rows.values)):
        out[data.rows.places[k, 1]] += data.rows.values[k] * z[data.rows.places[k, 0]]
    values = lanes(data.values, block)
    for k in range(data.soft):
        out[data.size + k] -= z[data.hard + k] + z[data.hard + data.soft + k]
        _spread(data, values, k, z[data.hard + k], out)


@routine
def add_soft_centring(data: Packed, s: Lanes, mu: Vector, out: Lanes) -> None:
    """The further pull on those soft rows whose barrier weighs more than 1."""
    for k in range(data.soft):
        if data.soft_centring[k] > 1:
            more = mu * (data.soft_centring[k] - 1)
            out[data.hard + k] += more / s[data.hard + k]
            out[data.hard + data.soft + k] += more / s[data.hard + data.soft + k]


@routine
def smooth_residuals(
    team: Team, data: Packed, us: Floats, ys: Floats, duals: Floats, links: Floats
) -> None:
    """The Lagrangian's gradient without its rows, and how far each link is from holding."""
    states, decay = ys.shape[1], data.links.decay
    first_state = data.size - states
    for block in range(team.first, team.stop):
        u, y = lanes(us, block), lanes(ys, block)
        out, link = lanes(duals, block), lanes(links, block)
        cost, weights = lanes(data.cost, block), lanes(data.hessian_weights, block)
        for i in range(us.shape[1]):
            out[i] = cost[i]
        for k in range(len(data.hessian_pairs)):
            i, j = data.hessian_pairs[k, 0], data.hessian_pairs[k, 1]
            entry = data.hessian.values[k] * weights[data.hessian.places[k, 1]]
            out[i] += entry * u[j]
            if i != j:
                out[j] += entry * u[i]
        values = lanes(data.values, block)
        for k in range(data.soft, len(data.support)):
            _spread(data, values, k, _along(data, values, k, u), out)
        curvature, inflow = lanes(data.state_curvature, block), lanes(data.inflow, block)
        for i in range(states):
            out[first_state + i] += curvature[i] * u[first_state + i] + y[i]
            link[i] = u[first_state + i] - inflow[i]
        coupling.add_links(data.links, block, -1.0, u, link)
        coupling.add_transposed_links(data.links, block, -1.0, y, out)
    coupling.subtract_carried(team, decay, us, first_state, links)
    for now in range(team.first * WIDTH + 1, min(team.stop * WIDTH + 1, len(decay))):
        block, lane = now // WIDTH, now % WIDTH
        past_block, past_lane = (now - 1) // WIDTH, (now - 1) % WIDTH
        for i in range(states):
            duals[past_block, first_state + i, past_lane] -= decay[now, i] * ys[block, i, lane]


@inlined
def factor(
    team: Team,
    pattern: ldl.Pattern,
    data: Packed,
    factors: Factors,
    all_weights: Floats,
    work: Floats,
) -> None:
    """Factor H + G' W^-2 G with the links."""
    roots, count, stride = lanes(work, team.member), len(data.support), data.members.shape[1]
    for block in range(team.first, team.stop):
        m, weights = lanes(factors.stages, block), lanes(all_weights, block)
        for entry in range(pattern.size):
            m[entry] = 0.0
        for i in range(pattern.states):
            m[pattern.size - pattern.states + i] = lanes(data.state_curvature, block)[i]
        ldl.add_entries(data.hessian, lanes(data.hessian_weights, block), m)
        ldl.add_entries(pattern.barrier, weights, m)
        values, first = lanes(data.values, block), 0
        while first < count:  # a run of rows over one support
            support, rank = data.support[first], 1
            while first + rank < count and data.support[first + rank] == support:
                rank += 1
                if rank == MOST_RANK:
                    break
            for k in range(first, first + rank):
                root = splat(1.0)
                if k < data.soft:
                    row, sign = weights[data.hard + k], weights[data.hard + data.soft + k]
                    root = sqrt(row * sign / (row + sign))
                for i in range(data.widths[support]):
                    roots[i * rank + k - first] = values[k * stride + i] * root
            ldl.add_products(pattern, m, support, data.widths[support], roots, rank)
            first += rank
        coupling.factor_stage(team, pattern, data.links, factors, block)
    coupling.factor_links(team, data.links, factors)


@inlined
def solve(
    team: Team,
    pattern: ldl.Pattern,
    data: Packed,
    factors: Factors,
    all_weights: Floats,
    vs: Floats,
    links: Floats,
    energy: float,
    most_residual: float,
) -> None:
    """Replace the right-hand sides by the Newton step in the variables and link multipliers."""
    for block in range(team.first, team.stop):
        v, weights, values = lanes(vs, block), lanes(all_weights, block), lanes(data.values, block)
        for k in range(data.soft):
            v[data.size + k] /= weights[data.hard + k] + weights[data.hard + data.soft + k]
            _spread(data, values, k, weights[data.hard + k] * v[data.size + k], v)
    coupling.solve(team, pattern, data.links, factors, vs, links, energy, most_residual)
    for block in range(team.first, team.stop):
        v, weights, values = lanes(vs, block), lanes(all_weights, block), lanes(data.values, block)
        for k in range(data.soft):
            row, sign = weights[data.hard + k], weights[data.hard + data.soft + k]
            v[data.size + k] += _along(data, values, k, v) * row / (row + sign)
