"""A Newton system over all steps: each step's factor, joined by the chain of states.

    K[t] dx[t] - links' gain dy[t] = f[t]
    de[t] - decay de[t - 1] - gain links dx[t] = drift[t]
    de[t] / compliance + dy[t] - decay dy[t + 1] = force[t]

Conjugate gradients solve for dy, preconditioned by the chain. With the whole of C the chain is
exact, and they only refine its rounding. With C's diagonal, each iteration takes time in
proportion to the size of the feeder, the fleet and the horizon.
"""

from typing import NamedTuple

import numpy as np

from cosim import simd
from cosim.arrays import Floats, Ints
from cosim.dispatch.reduced import ldl
from cosim.dispatch.reduced.chain import Chain, empty_chain, factor_chain, solve_chain
from cosim.dispatch.reduced.program import Layout
from cosim.simd import WIDTH, Lanes, absolute, lanes, largest, maximum, routine, splat, total
from cosim.team import Team, greatest, meet, post, summed

_MOST_ITERATIONS = 200
_EXACT = 1e-9  # a residual of the links that is not worth refining


class Links(NamedTuple):
    entries: ldl.Entries  # (state, variable)
    gain: Floats  # packed, and 0 in the spare lanes
    decay: Floats  # not packed


class Factors(NamedTuple):
    """The factors, and packed work space."""

    stages: Floats
    chain: Chain
    inverse: Floats  # one block for each thread
    change: Floats  # of x along a direction
    de: Floats
    residual: Floats
    trial_dy: Floats
    trial_de: Floats
    direction_dy: Floats
    direction_de: Floats
    iterations: Ints  # (1,) counts them


def empty_factors(layout: Layout, pattern: ldl.Pattern, steps: int, threads: int) -> Factors:
    blocks = -(-steps // WIDTH)
    on_states = ("de", "residual", "trial_dy", "trial_de", "direction_dy", "direction_de")
    return Factors(
        stages=simd.empty(blocks, pattern.size),
        chain=empty_chain(steps, layout.states, layout.direct, layout.constant),
        inverse=simd.empty(threads, layout.size if layout.direct else pattern.size),
        change=simd.empty(blocks, layout.size),
        iterations=np.zeros(1, np.int64),
        **{name: simd.empty(blocks, layout.states) for name in on_states},
    )


@routine
def factor_stage(
    team: Team, pattern: ldl.Pattern, links: Links, factors: Factors, block: int
) -> None:
    """Factor a block's assembled matrices, and pass what they leave to the chain."""
    m, work, gain = (
        lanes(factors.stages, block),
        lanes(factors.inverse, team.member),
        lanes(links.gain, block),
    )
    ldl.add_entries(pattern.links, gain, m)
    ldl.factor(pattern, m, work)
    corner, stiffness = np.int64(pattern.starts[pattern.variables]), pattern.size - pattern.states
    if len(pattern.link_pairs.values):
        ldl.select_inverse(pattern, m, work)
        diagonal = lanes(factors.trial_dy, block)
        for i in range(pattern.states):
            diagonal[i] = 0.0
        ldl.add_entries(pattern.link_pairs, work, diagonal)
        for i in range(pattern.states):
            m[corner + i] = -absolute(diagonal[i]) * gain[i] * gain[i]
    chain, packed = factors.chain, factors.stages[block]
    for step in range(block * WIDTH, min((block + 1) * WIDTH, len(links.decay))):
        lane, entry = step % WIDTH, corner
        for j in range(pattern.states):
            chain.compliance[step, j] = 1 / packed[stiffness + j, lane]
            if len(chain.carried) == 1:
                chain.covariance[step, 0, j] = -packed[corner + j, lane]
                continue
            for i in range(j, pattern.states):
                chain.covariance[step, i, j] = -packed[entry, lane]
                entry += 1


@routine
def factor_links(team: Team, links: Links, factors: Factors) -> None:
    meet(team)
    if not team.member:
        factor_chain(factors.chain, links.decay)


@routine
def add_links(links: Links, block: int, sign: float, x: Lanes, out: Lanes) -> None:
    """out += sign gain links x."""
    places, gain = links.entries.places, lanes(links.gain, block)
    for k in range(len(places)):
        out[places[k, 0]] += sign * links.entries.values[k] * gain[places[k, 0]] * x[places[k, 1]]


@routine
def add_transposed_links(links: Links, block: int, sign: float, y: Lanes, out: Lanes) -> None:
    """out += sign links' gain y."""
    places, gain = links.entries.places, lanes(links.gain, block)
    for k in range(len(places)):
        out[places[k, 1]] += sign * links.entries.values[k] * gain[places[k, 0]] * y[places[k, 0]]


@routine
def subtract_carried(team: Team, decay: Floats, e: Floats, first: int, out: Floats) -> None:
    """out[t] -= decay e[t - 1], for states that begin at `first` in e."""
    for now in range(max(team.first * WIDTH, 1), min(team.stop * WIDTH, len(decay))):
        block, lane = now // WIDTH, now % WIDTH
        past_block, past_lane = (now - 1) // WIDTH, (now - 1) % WIDTH
        for i in range(decay.shape[1]):
            out[block, i, lane] -= decay[now, i] * e[past_block, first + i, past_lane]


@routine
def combine(team: Team, a: float, x: Floats, b: float, y: Floats) -> None:
    """y = a x + b y; a factor of 0 discards whatever stood there."""
    for block in range(team.first, team.stop):
        given, out = lanes(x, block), lanes(y, block)
        for i in range(min(x.shape[1], y.shape[1])):
            out[i] = (a * given[i] if a else splat(0.0)) + (b * out[i] if b else splat(0.0))


@routine
def _dot(team: Team, x: Floats, y: Floats) -> float:
    for block in range(team.first, team.stop):
        value = splat(0.0)
        for i in range(y.shape[1]):
            value += lanes(x, block)[i] * lanes(y, block)[i]
        post(team, 0, block, total(value))
    meet(team)
    return summed(team, 0)


@routine
def _worst(team: Team, x: Floats) -> float:
    for block in range(team.first, team.stop):
        value = splat(0.0)
        for i in range(x.shape[1]):
            value = maximum(value, absolute(lanes(x, block)[i]))
        post(team, 0, block, largest(value))
    meet(team)
    return greatest(team, 0)


@routine
def _solve_chain(team: Team, links: Links, f: Factors, drift: Floats, force: Floats) -> None:
    meet(team)
    if not team.member:
        solve_chain(f.chain, links.decay, drift, force)
    meet(team)


@routine
def _respond(
    team: Team,
    pattern: ldl.Pattern,
    links: Links,
    stages: Floats,
    dy: Floats,
    de: Floats,
    x: Floats,
    out: Floats,
) -> None:
    """Replace x by inv(K) (x + links' gain dy), and set out to how far the links then miss."""
    for block in range(team.first, team.stop):
        own, miss = lanes(x, block), lanes(out, block)
        add_transposed_links(links, block, 1.0, lanes(dy, block), own)
        ldl.solve(pattern, lanes(stages, block), own)
        for i in range(pattern.states):
            miss[i] = lanes(de, block)[i]
        add_links(links, block, -1.0, own, miss)
    meet(team)
    subtract_carried(team, links.decay, de, 0, out)


@routine
def solve(
    team: Team,
    pattern: ldl.Pattern,
    links: Links,
    f: Factors,
    u: Floats,
    dy: Floats,
    energy: float,
    most_residual: float,
) -> None:
    """Replace (f, force) in `u` by (dx, de), and the drift in `dy` by dy.

    It stops once no link misses by more than `most_residual`, and the residual's square in the
    preconditioner's norm is under `energy`.
    """
    for block in range(team.first, team.stop):
        for i in range(pattern.states):
            lanes(f.de, block)[i] = lanes(u, block)[pattern.variables + i]
    combine(team, 1.0, dy, 0.0, f.residual)
    if pattern.states:
        combine(team, 1.0, u, 0.0, f.change)
        combine(team, 0.0, dy, 0.0, f.trial_de)
        _respond(team, pattern, links, f.stages, f.trial_de, f.trial_de, f.change, f.trial_dy)
        combine(team, -1.0, f.trial_dy, 1.0, dy)
        _solve_chain(team, links, f, dy, f.de)
    _respond(team, pattern, links, f.stages, dy, f.de, u, f.trial_dy)
    combine(team, -1.0, f.trial_dy, 1.0, f.residual)
    last = 0.0
    for count in range(_MOST_ITERATIONS):
        worst = _worst(team, f.residual)
        if worst <= _EXACT:
            break
        combine(team, 1.0, f.residual, 0.0, f.trial_dy)
        combine(team, 0.0, dy, 0.0, f.trial_de)
        _solve_chain(team, links, f, f.trial_dy, f.trial_de)
        square = -_dot(team, f.residual, f.trial_dy)
        if not square > 0 or (square <= energy and worst <= most_residual):
            break
        memory, last = square / last if count else 0.0, square
        combine(team, 1.0, f.trial_dy, memory, f.direction_dy)
        combine(team, 1.0, f.trial_de, memory, f.direction_de)
        combine(team, 0.0, u, 0.0, f.change)
        _respond(
            team, pattern, links, f.stages, f.direction_dy, f.direction_de, f.change, f.trial_dy
        )
        curvature = -_dot(team, f.direction_dy, f.trial_dy)
        if not curvature > 0:
            break
        length = square / curvature
        combine(team, length, f.direction_dy, 1.0, dy)
        combine(team, length, f.direction_de, 1.0, f.de)
        combine(team, length, f.change, 1.0, u)
        combine(team, -length, f.trial_dy, 1.0, f.residual)
        if not team.member:
            f.iterations[0] += 1
    for block in range(team.first, team.stop):
        for i in range(pattern.states):
            lanes(u, block)[pattern.variables + i] = lanes(f.de, block)[i]
