"""The dual function, smoothed by barriers: its ports' part, its gradient, and its Hessian's blocks.

The barrier mu log det keeps the network's quadratic convex. Its gradient treats the voltages and
currents as random, with the minimiser as their mean and mu inv(Hessian) as their covariance. A
port's own problem is smoothed by a barrier over a few sampled voltages. Nothing here is part of
the proof: it only steers the multipliers.
"""

from typing import NamedTuple

import numpy as np

from cosim import simd
from cosim.arrays import Floats, Ints
from cosim.dispatch.bound.ports import (
    CURVATURE,
    MULTIPLIERS,
    PRICE,
    SLOPE,
    WEIGHT,
    Pair,
    Point,
    across,
    current_residual,
    pair,
    squared,
    times,
    times_conjugate,
    voltage_range,
)
from cosim.dispatch.bound.quasi_newton import BLOCK, cholesky
from cosim.network.loads import draw
from cosim.simd import (
    Lanes,
    Vector,
    absolute,
    exp,
    kernel,
    lanes,
    log,
    maximum,
    minimum,
    routine,
    splat,
    sqrt,
)

# A port is sampled at the plan's voltage, on both sides of its law's two edges, and this many
# times each way in geometric steps to the end of its range: with limits on it, and without.
_EDGE_SIDES = np.array([1 - 1e-9, 1 + 1e-9])
_EACH_WAY, _EACH_WAY_UNLIMITED = 6, 20
_NEAREST = 0.002  # the first step, as a share of the voltage
_MOST_SAMPLES = 5 + 2 * _EACH_WAY_UNLIMITED
_PORT_SHARE = 0.1  # of mu, for each of a port's own barriers
_NEWTON_STEPS = 4  # for the level that makes the samples' weights add up to one
_FARTHEST = 1e12  # a sample's height over the lowest, in barrier weights; more would overflow


class Samples(NamedTuple):
    starts: Ints  # per port, and one past the end
    table: Floats  # packed, per sample: what multiplies each multiplier in the port's own problem
    spare: Floats  # packed, per sample: what that problem has without them


def counts(point: Point) -> Ints:
    return 5 + 2 * np.where(point.ranges[:, 0] > 0, _EACH_WAY, _EACH_WAY_UNLIMITED)


def sample(laws: Floats, edges: Floats, point: Point) -> Samples:
    """`edges` holds, per load port, the voltages between which its law has its normal form."""
    starts = np.r_[0, np.cumsum(counts(point))].astype(np.int64)
    arrays = (simd.empty(len(point.scales), n * starts[-1]) for n in (MULTIPLIERS, 1))
    samples = Samples(starts, *arrays)
    _sample(laws, edges, point, samples)
    return samples


@kernel
def _sample(laws: Floats, edges: Floats, point: Point, samples: Samples) -> None:
    for block in range(len(samples.table)):
        out, spare, at = lanes(samples.table, block), lanes(samples.spare, block), 0
        for port in range(len(point.ranges)):
            m0 = sqrt(squared(pair(lanes(point.voltages, block), port)))
            floor, ceiling = voltage_range(point.ranges, port, m0)
            scale, is_load = lanes(point.scales, block)[port], port < len(edges)
            each_way = (samples.starts[port + 1] - samples.starts[port] - 5) // 2
            down, up = (
                exp(log(maximum((m0 - floor) / (_NEAREST * m0), 1.0)) / (each_way - 1)),
                exp(log(maximum((ceiling - m0) / (_NEAREST * m0), 1.0)) / (each_way - 1)),
            )
            below = above = _NEAREST * m0
            for index in range(5 + 2 * each_way):
                m = m0
                if index < 4 and is_load:
                    m = splat(edges[port, index // 2] * _EDGE_SIDES[index % 2])
                elif index > 4 and index % 2:
                    m, below = m0 - below, below * down
                elif index > 4:
                    m, above = m0 + above, above * up
                m = minimum(maximum(m, floor), ceiling)
                p, q, apparent = splat(0.0), splat(0.0), scale * scale
                if is_load:
                    law, drawn = draw(laws, port, m), pair(lanes(point.drawn, block), port)
                    p = scale * law[0] - drawn[0] * m * m / (m0 * m0)
                    q = scale * law[1] - drawn[1] * m * m / (m0 * m0)
                    apparent = p * p + q * q
                    pressure, at_limit = pair(lanes(point.pressures, block), port)
                    spare[at // MULTIPLIERS] = at_limit - pressure * m * m
                planned = squared(pair(lanes(point.currents, block), port))
                out[at + PRICE], out[at + PRICE + 1] = -p, q
                out[at + WEIGHT] = planned - apparent / (m * m)
                out[at + SLOPE], out[at + CURVATURE] = m0 * m0 - m * m, (m - m0) * (m - m0)
                at += MULTIPLIERS


@routine
def _add_square(hessian: Lanes, at: int, weight: Vector, x: tuple[Vector, ...]) -> None:
    for i in range(MULTIPLIERS):
        scaled = weight * x[i]
        for j in range(i + 1):
            hessian[at + i * (i + 1) // 2 + j] += scaled * x[j]


@routine
def _own_problem(
    samples: Samples,
    block: int,
    port: int,
    y: Lanes,
    tau: Vector,
    out: tuple[Lanes, Lanes],
    work: Lanes,
) -> Vector:
    """The most of level + tau sum(log(sample's value - level)). It sets the port's derivatives."""
    (gradient, hessian), table = out, lanes(samples.table, block)
    at, first = MULTIPLIERS * port, MULTIPLIERS * samples.starts[port]
    count = samples.starts[port + 1] - samples.starts[port]
    lowest, per_tau = splat(np.inf), 1 / tau
    for index in range(count):
        value = lanes(samples.spare, block)[samples.starts[port] + index]
        for k in range(MULTIPLIERS):
            value += y[at + k] * table[first + MULTIPLIERS * index + k]
        work[index], lowest = value, minimum(lowest, value)
    for index in range(count):
        work[index] = minimum((work[index] - lowest) * per_tau, _FARTHEST)
    depth = splat(1.0)
    for _ in range(_NEWTON_STEPS):
        total, squares = splat(0.0), splat(0.0)
        for index in range(count):
            share = 1 / (work[index] + depth)
            total, squares = total + share, squares + share * share
        depth += (total - 1) * total / squares
    product, squares = y[at + WEIGHT] * y[at + CURVATURE], splat(0.0)
    logarithm = splat(0.0)
    for index in range(count):
        product *= work[index] + depth
        if index % 20 == 19:  # a longer product might overflow
            product, logarithm = splat(1.0), logarithm + log(product)
        work[index] = 1 / (work[index] + depth)
        squares += work[index] * work[index]
    for k in range(MULTIPLIERS):
        mean, centre = splat(0.0), splat(0.0)
        for index in range(count):
            part = work[index] * table[first + MULTIPLIERS * index + k]
            mean, centre = mean + part, centre + work[index] * part
        gradient[at + k], work[count + k] = mean, centre / squares
    for place in range(BLOCK * port, BLOCK * (port + 1)):
        hessian[place] = 0.0
    for index in range(count):
        row, mid = first + MULTIPLIERS * index, count
        deviation = (
            table[row] - work[mid],
            table[row + 1] - work[mid + 1],
            table[row + 2] - work[mid + 2],
            table[row + 3] - work[mid + 3],
            table[row + 4] - work[mid + 4],
        )
        _add_square(hessian, BLOCK * port, work[index] * work[index] * per_tau, deviation)
    for k in (WEIGHT, CURVATURE):  # these two stay positive
        gradient[at + k] += tau / y[at + k]
        hessian[BLOCK * port + k * (k + 3) // 2] += tau / (y[at + k] * y[at + k])
    return lowest + tau * (logarithm + log(product) - depth)


@routine
def _add_mode(
    hessian: Lanes, at: int, variance: Vector, mode: tuple[Pair, Pair], means: tuple[Pair, ...]
) -> None:
    """Add what the multipliers' terms gain as (voltage, current) moves along a complex mode."""
    (a, b), (u, j, du) = mode, means
    one, other = times_conjugate(j, a), times_conjugate(u, b)
    current, voltage, change = times_conjugate(j, b), times_conjugate(u, a), times_conjugate(du, a)
    for k in range(2):
        turned = (other[1] - one[1]) / 2 if k == 0 else (one[0] - other[0]) / 2
        terms = -(one[k] + other[k]) / 2, turned, current[k], voltage[k], -change[k]
        _add_square(hessian, at, 2 * variance, terms)


@kernel
def derivatives(
    nodes: Ints,
    point: Point,
    samples: Samples,
    multipliers: Floats,
    barrier: Floats,
    network: tuple[Floats, Floats],  # `Saddle.minimum`'s h and inverse
    proximal: Floats,  # per site
    scratch: Floats,
    out: tuple[Floats, Floats, Floats],  # the ports' value, the gradient, and the blocks' factors
) -> None:
    loads, zero, one = len(nodes) - proximal.shape[1], splat(0.0), splat(1.0)
    for block in range(len(multipliers)):
        y, mu, value = lanes(multipliers, block), lanes(barrier, block)[0], zero
        h, z = lanes(network[0], block), lanes(network[1], block)
        gradient, hessian = lanes(out[1], block), lanes(out[2], block)
        for port in range(len(nodes)):
            at, own, tau = MULTIPLIERS * port, BLOCK * port, _PORT_SHARE * mu
            value += _own_problem(
                samples, block, port, y, tau, (gradient, hessian), lanes(scratch, 0)
            )
            weight = y[at + WEIGHT] + lanes(point.springs, block)[2 * port]
            value += mu * log(weight)  # the determinant's part that K leaves out

            # The means of the voltage and the current.
            u0 = pair(lanes(point.voltages, block), port)
            j0 = pair(lanes(point.currents, block), port)
            residual = current_residual(y, port, u0, j0, pair(lanes(point.prices, block), port))
            half, inverse = (y[at + PRICE] / 2, y[at + PRICE + 1] / 2), 1 / weight
            solved, dual = across(nodes, port, h, 4, 0), across(nodes, port, h, 4, 2)
            du = -solved[0], solved[1]
            u, priced = (u0[0] + du[0], u0[1] + du[1]), times(half, du)
            j = (
                j0[0] + inverse * (priced[0] - dual[0] - residual[0]),
                j0[1] + inverse * (priced[1] + dual[1] - residual[1]),
            )
            # Their variances over mu, and the current's covariance with the voltage.
            var_u, mixed = absolute(z[4 * port]) + 1e-30, pair(z, 2 * port + 1)
            shared = inverse * (mixed[0] + half[0] * var_u), inverse * (mixed[1] + half[1] * var_u)
            var_j = z[4 * port + 1] + squared(half) * var_u + 2 * times_conjugate(mixed, half)[0]
            var_j = absolute(inverse + inverse * inverse * var_j)

            power = times_conjugate(u, j)
            gradient[at + PRICE] -= power[0] + mu * shared[0]
            gradient[at + PRICE + 1] += power[1] - mu * shared[1]
            gradient[at + WEIGHT] += squared(j) - squared(j0) + mu * var_j
            gradient[at + SLOPE] += squared(u) - squared(u0) + mu * var_u
            gradient[at + CURVATURE] -= squared(du) + mu * var_u

            following = shared[0] / var_u, shared[1] / var_u
            explained = minimum(squared(shared) / var_u, (1 - 1e-9) * var_j)
            _add_mode(hessian, own, var_u, ((one, zero), following), (u, j, du))
            _add_mode(hessian, own, var_j - explained, ((zero, zero), (one, zero)), (u, j, du))
            _add_square(hessian, own, mu, (zero, zero, explained, var_u, -var_u))
            rest = var_j * var_j - explained * explained
            hessian[own + WEIGHT * (WEIGHT + 3) // 2] += mu * rest
            if port >= loads:
                for k in (PRICE, PRICE + 1):
                    hessian[own + k * (k + 3) // 2] += 1 / lanes(proximal, block)[port - loads]
            cholesky(hessian, own)
        lanes(out[0], block)[0] = value


def scratch() -> Floats:
    return simd.empty(1, _MOST_SAMPLES + MULTIPLIERS)
