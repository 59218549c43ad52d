"""The iterations of the interior-point method: a predictor, a corrector, and a step."""

from typing import NamedTuple

import numpy as np

from cosim import simd
from cosim.arrays import Floats
from cosim.dispatch.reduced import cones, ldl, newton
from cosim.dispatch.reduced.coupling import Factors, combine
from cosim.dispatch.reduced.newton import Packed
from cosim.simd import absolute, inlined, kernel, lanes, largest, maximum, routine, splat, total
from cosim.team import Team, greatest, meet, post, summed

# A start was bad if this share of the iterations allowed, one after another, make such short steps.
_SHORT_STEP, _STALL_SHARE = 0.02, 0.1
# How much error conjugate gradients may leave, as a share of the gap that the step aims at.
_INEXACTNESS, _PREDICTOR_INEXACTNESS = 3e-5, 1e-3
_RESIDUAL_PER_MU = 1000.0  # and how far any link may then miss
# A bold step is this many times as long as the first edge of a cone allows. Each cone then goes
# only this share of the way to its own edge, and later steps mend the residual that it leaves.
_OVERSHOOT, _BOLD_TO_EDGE = 20.0, 0.85


class Tactics(NamedTuple):
    """When the iteration stops, and how boldly it steps."""

    row_tolerance: float
    link_tolerance: float
    dual_tolerance: float  # beside the largest multiplier
    short_step: float  # one that the first cone's edge cuts to less than this is taken boldly


class Vectors(NamedTuple):
    """An iterate, a step or a residual."""

    u: Floats
    y: Floats  # links
    s: Floats  # rows' slacks
    z: Floats  # rows' multipliers


class Scaling(NamedTuple):
    circles: Floats  # as `cones.scale` sets them
    weights: Floats
    roots: Floats  # work space


@inlined
def _measure(
    team: Team, data: Packed, constant: np.ndarray, now: Vectors, residual: Vectors
) -> tuple[float, float, float, float, float]:
    """Set the residuals. Return their sizes (rows, links, dual), the gap, the largest price."""
    meet(team)
    newton.smooth_residuals(team, data, now.u, now.y, residual.u, residual.y)
    states = now.y.shape[1]
    for state in constant:  # only the sum over the steps must vanish
        at = data.size - states + state
        for block in range(team.first, team.stop):
            part = lanes(residual.u, block)[at] * newton.real_steps(data, block)
            post(team, 0, block, total(part))
        meet(team)
        for block in range(team.first, team.stop):
            lanes(residual.u, block)[at] = summed(team, 0) / len(data.links.decay)
    for block in range(team.first, team.stop):
        primal = missed = dual = gap = splat(0.0)
        force = splat(1.0)
        real, rhs = newton.real_steps(data, block), lanes(data.rhs, block)
        s, z = lanes(now.s, block), lanes(now.z, block)
        rows, gradient = lanes(residual.s, block), lanes(residual.u, block)
        newton.apply_rows(data, block, lanes(now.u, block), rows)
        newton.add_transposed(data, block, z, gradient)
        for row in range(now.s.shape[1]):
            rows[row] = (rows[row] + s[row] - rhs[row]) * real
            primal = maximum(primal, absolute(rows[row]))
            gap += s[row] * z[row] * real
        for row in range(data.hard, data.hard + data.soft):
            force = maximum(force, z[row] * real)
        links = lanes(residual.y, block)
        for i in range(states):
            links[i] *= real
            missed = maximum(missed, absolute(links[i]))
            force = maximum(force, absolute(lanes(now.y, block)[i]) * real)
        for i in range(now.u.shape[1]):
            gradient[i] *= real
            dual = maximum(dual, absolute(gradient[i]))
        post(team, 0, block, largest(primal))
        post(team, 1, block, largest(missed))
        post(team, 2, block, largest(dual))
        post(team, 3, block, total(gap))
        post(team, 4, block, largest(force))
    meet(team)
    price = greatest(team, 4)
    return greatest(team, 0), greatest(team, 1), greatest(team, 2) / price, summed(team, 3), price


@inlined
def _direction(
    team: Team,
    pattern: ldl.Pattern,
    data: Packed,
    factors: Factors,
    now: Vectors,
    step: Vectors,
    residual: Vectors,
    scaling: Scaling,
    mu: float,
    trust: float,
    accuracy: tuple[float, float],
) -> float:
    """Replace `step` by the Newton step towards mu; return how much of it stays in the cones."""
    circles, rows = data.circles, now.s.shape[1]
    for block in range(team.first, team.stop):
        s, z, ds, dz = (
            lanes(now.s, block),
            lanes(now.z, block),
            lanes(step.s, block),
            lanes(step.z, block),
        )
        real, pull = newton.real_steps(data, block), lanes(residual.z, block)
        point, weights = lanes(scaling.circles, block), lanes(scaling.weights, block)
        for row in range(rows):
            pull[row] = -z[row] * real
        if mu > 0:
            cones.add_centring(s, z, ds, dz, point, circles, rows, mu * real, trust, pull)
            newton.add_soft_centring(data, s, mu * real, pull)
        cones.weigh(point, weights, circles, rows, lanes(residual.s, block), pull, dz)
        du, dy = lanes(step.u, block), lanes(step.y, block)
        for i in range(now.u.shape[1]):
            du[i] = lanes(residual.u, block)[i]
        newton.add_transposed(data, block, dz, du)
        for i in range(now.u.shape[1]):
            du[i] = -du[i]
        for i in range(pattern.states):
            dy[i] = -lanes(residual.y, block)[i]
    newton.solve(
        team, pattern, data, factors, scaling.weights, step.u, step.y, accuracy[0], accuracy[1]
    )
    for block in range(team.first, team.stop):
        ds, dz = lanes(step.s, block), lanes(step.z, block)
        newton.apply_rows(data, block, lanes(step.u, block), ds)
        for row in range(rows):
            ds[row] += lanes(residual.s, block)[row]
        point, weights = lanes(scaling.circles, block), lanes(scaling.weights, block)
        cones.weigh(point, weights, circles, rows, ds, lanes(residual.z, block), dz)
        for row in range(rows):
            ds[row] = -ds[row]
        # A violated row's weight is huge; its multiplier is found better from its excess's.
        for k in range(data.soft):
            row, sign = data.hard + k, data.hard + data.soft + k
            balance = lanes(residual.u, block)[data.size + k]
            dz[row] = simd.if_greater(weights[row], weights[sign], balance - dz[sign], dz[row])
            dz[sign] = balance - dz[row]
        rate = maximum(
            cones.inverse_step(lanes(now.s, block), ds, circles, rows),
            cones.inverse_step(lanes(now.z, block), dz, circles, rows),
        )
        post(team, 0, block, largest(rate))
    meet(team)
    return 1 / max(greatest(team, 0), 1e-3)


@routine
def _gap_after(team: Team, data: Packed, now: Vectors, step: Vectors, length: float) -> float:
    for block in range(team.first, team.stop):
        s, z, ds, dz = (
            lanes(now.s, block),
            lanes(now.z, block),
            lanes(step.s, block),
            lanes(step.z, block),
        )
        real, gap = newton.real_steps(data, block), splat(0.0)
        for row in range(now.s.shape[1]):
            gap += (s[row] + length * ds[row]) * (z[row] + length * dz[row]) * real
        post(team, 0, block, total(gap))
    meet(team)
    return summed(team, 0)


@kernel
def iterate(
    team: Team,
    pattern: ldl.Pattern,
    data: Packed,
    factors: Factors,
    now: Vectors,
    step: Vectors,
    residual: Vectors,
    scaling: Scaling,
    mu: float,
    wanted_gap: float,
    tactics: Tactics,
    most: int,
) -> int:
    """The number of iterations that it took to converge, or -1."""
    circles, rows = data.circles, now.s.shape[1]
    degree = len(data.links.decay) * (data.hard - 2 * circles + 2 * data.soft_centring.sum())
    for block in range(team.first, team.stop):
        s, used = lanes(now.s, block), lanes(residual.s, block)
        newton.apply_rows(data, block, lanes(now.u, block), used)
        for row in range(data.hard):
            s[row] = lanes(data.rhs, block)[row] - used[row]
        cones.centre(s, lanes(now.z, block), circles, data.hard, splat(mu))
    stalls = 0
    for count in range(most):
        primal, missed, dual, gap, force = _measure(
            team, data, factors.chain.constant, now, residual
        )
        if not gap < np.inf:
            break
        is_feasible = primal <= tactics.row_tolerance and missed <= tactics.link_tolerance
        if is_feasible and dual <= tactics.dual_tolerance and gap <= wanted_gap:
            return count
        for block in range(team.first, team.stop):
            s, z, weights = lanes(now.s, block), lanes(now.z, block), lanes(scaling.weights, block)
            cones.scale(s, z, circles, rows, lanes(scaling.circles, block), weights)
        newton.factor(team, pattern, data, factors, scaling.weights, scaling.roots)
        target, trust, length = 0.0, 1.0, 1.0
        accuracy = (_PREDICTOR_INEXACTNESS * gap, np.inf)
        for corrector in range(2):
            length = _direction(
                team, pattern, data, factors, now, step, residual, scaling, target, trust, accuracy
            )
            if not corrector:
                left = _gap_after(team, data, now, step, min(length, 1.0)) / gap
                # Going far below the wanted gap only spoils the conditioning.
                target = max(min(left, 1.0) ** 3 * gap, 0.1 * wanted_gap) / degree
                trust = min(1.0, 3 * length)
                aim = max(target * degree, 0.1 * gap)
                allowed = _RESIDUAL_PER_MU * aim / (degree * force)
                allowed *= target * degree >= wanted_gap
                accuracy = (_INEXACTNESS * aim, max(allowed, 0.5 * tactics.link_tolerance))
        is_bold = length < tactics.short_step
        to_edge = _BOLD_TO_EDGE if is_bold else 1.0
        length = min(1.0, (_OVERSHOOT if is_bold else 0.99) * length)
        stalls = stalls + 1 if length < _SHORT_STEP else 0
        if stalls > _STALL_SHARE * most:
            break
        combine(team, length, step.u, 1.0, now.u)
        combine(team, length, step.y, 1.0, now.y)
        for block in range(team.first, team.stop):
            cones.advance(lanes(now.s, block), lanes(step.s, block), circles, rows, length, to_edge)
            cones.advance(lanes(now.z, block), lanes(step.z, block), circles, rows, length, to_edge)
    return -1
