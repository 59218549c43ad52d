"""Each port's own problem: the least, over its voltage range, of what its multipliers leave it.

A load that draws s(m) at m = |u|, and s0 at the plan's m0, departs from a fixed admittance by the
power q(m) = s(m) - s0 (m / m0)^2, and by a current of size |q(m)| / m. Its cut is

    -Re(price q(m)) - weight |q(m) / m|^2  >=  slope (m^2 - m0^2) - curvature (m - m0)^2 - slack

over the whole range. Where the load's voltage is at a priced limit, the left side also has what
that price takes from the objective away from the limit. A site's cut has its largest current in
place of |q(m)| / m, and no price.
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
    Pieces,
    Point,
    Ports,
    pair,
    squared,
    times_conjugate,
    voltage_range,
)
from cosim.network.feeder import LoadPorts
from cosim.simd import (
    Lanes,
    Vector,
    absolute,
    exp,
    if_greater,
    kernel,
    lanes,
    largest,
    log,
    maximum,
    minimum,
    routine,
    splat,
    sqrt,
)

_MOST_PIECES = 5
# A piece's estimate, in the distance from its nearest point to m0: a quadratic under its priced
# power, and a line over its current.
_VALUE, _RISE, _CONCAVITY, _CURRENT, _SECANT, _DISTANCE, _LENGTH, _PIECE = range(8)
WORK_PLACES = _MOST_PIECES * _PIECE
_CUTOFF_WIDTH = 0.04  # this far above its cut-off, a load's share is 1 to the last bit
_LEAST_CURVATURE, _LEAST_SECANT = 1e-4, 0.1  # times the load's size
_MOST_CHORDS = 6  # in the search for a load's curvature
# The range is cut at these multiples of m0, so that each part's estimate is close.
_SHARES = np.geomspace(1e-3, 0.5, 15)
_PARTS = np.r_[0, 1 - _SHARES[::-1], 1, 1 + _SHARES, np.inf]


class Touching(NamedTuple):
    """The loads' cuts, as far as touching at the plan decides them, and what steers the rest."""

    multipliers: Floats  # packed; only the loads' prices and slopes are set
    estimates: Floats  # packed, of the pieces that are within range in each block
    starts: Ints  # (blocks, loads + 1) each load's first place among those
    couplings: Floats  # packed, per load: at first half the size of its price
    shapes: Floats  # packed, per load: its own radius against the step's


def law_pieces(ports: LoadPorts) -> Pieces:
    count = len(ports.load)
    terms = np.zeros((count, _MOST_PIECES, 4), complex)
    terms[:, :4, :3] = ports.polynomial / ports.v_nominal[:, None, None] ** np.arange(3)
    for side, part in enumerate((ports.power_law.real, 1j * ports.power_law.imag)):
        exponent = ports.exponents[:, side]
        column = np.where(np.isin(exponent, (0, 1, 2)), exponent, 3).astype(int)
        terms[np.arange(count), :4, column] += part / (ports.v_nominal**exponent)[:, None]

    # A cut is concave in the share that a cut-off leaves, so the shares 0 and 1 cover all others:
    # the last piece draws nothing.
    faded = np.where(ports.cutoff > 0, ports.cutoff + _CUTOFF_WIDTH, 0)
    # An edge belongs to the region below it, also where a limit meets it but for rounding.
    edges = ports.edges * (1 + 1e-13)
    low = np.column_stack([np.zeros(count), edges, edges[:, 0]])
    high = np.column_stack([edges, np.full(count, np.inf), faded])
    for region in range(3):
        same = (terms[:, region] == terms[:, region + 1]).all(axis=1)
        low[same, region + 1] = high[same, region] = low[same, region]
    used = high > low
    port = np.nonzero(used)[0]
    ranges = np.column_stack([low[used], high[used]]) * ports.v_nominal[port, None]
    starts = np.r_[0, np.cumsum(used.sum(axis=1))].astype(np.int64)
    return Pieces(starts, ranges, terms[used], np.array(ports.exponents[port], float))


@routine
def _power_law(
    factor: Vector, exponent: float, m: Vector, low: Vector, high: Vector
) -> tuple[Vector, ...]:
    """Of factor * m^exponent: value and slope at m, and over the range, bounds on half its second
    derivative and on the slope of its current."""
    value = factor * exp(exponent * log(m))
    steepest = absolute(factor) * exp((exponent - 2) * log(high if exponent > 2 else low))
    current_slope = abs(exponent - 1) * steepest
    return value, exponent * value / m, abs(exponent) / 2 * current_slope, current_slope


@routine
def _slack(work: Lanes, first: int, stop: int, weight: Vector, curvature: Vector) -> Pair:
    """How far the stored estimates fall below zero once curvature (m - m0)^2 is added, and how
    far from m0 that happens."""
    slack, where = splat(0.0), splat(0.0)
    for at in range(first, stop, _PIECE):
        distance, length = work[at + _DISTANCE], work[at + _LENGTH]
        current, secant = work[at + _CURRENT], work[at + _SECANT]
        rise = work[at + _RISE] + 2 * (curvature * distance - weight * current * secant)
        square = curvature - work[at + _CONCAVITY] - weight * secant * secant
        t, change = _lowest(rise, square, length)
        value = work[at + _VALUE] + curvature * distance * distance - weight * current * current
        depth = if_greater(0.0, length, 0.0, -value - change)
        slack, where = maximum(slack, depth), if_greater(depth, slack, distance + t, where)
    return slack, where


@routine
def _lowest(linear: Vector, square: Vector, length: Vector) -> Pair:
    """Where in 0..length the function linear t + square t^2 is least, and its value there."""
    t = minimum(maximum(-linear / maximum(2 * square, 1e-100), 0.0), length)
    inside, end = t * (linear + t * square), length * (linear + length * square)
    return if_greater(inside, end, length, t), minimum(inside, end)


@routine
def _under_estimate(
    pieces: Pieces, point: Point, block: int, port: int, y: Lanes, span: Pair, work: Lanes, at: int
) -> int:
    """Store an estimate of each piece of the law within `span`, from `at` to the place returned."""
    own, (floor, ceiling) = MULTIPLIERS * port, span
    price, slope = (y[own + PRICE], y[own + PRICE + 1]), y[own + SLOPE]
    m0 = sqrt(squared(pair(lanes(point.voltages, block), port)))
    scale, drawn = lanes(point.scales, block)[port], pair(lanes(point.drawn, block), port)
    admittance = drawn[0] / (m0 * m0), drawn[1] / (m0 * m0)
    for piece in range(pieces.starts[port], pieces.starts[port + 1]):
        low = maximum(floor, pieces.ranges[piece, 0])
        high = minimum(ceiling, pieces.ranges[piece, 1])
        if largest(high - low) < 0:
            continue
        m = minimum(maximum(m0, low), high)  # expand about the piece's nearest point
        terms = pieces.terms[piece]
        p0, q0 = scale * terms[0].real, scale * terms[0].imag
        p1, q1 = scale * terms[1].real, scale * terms[1].imag
        p2 = scale * terms[2].real - admittance[0]
        q2 = scale * terms[2].imag - admittance[1]
        p, q = p0 + m * (p1 + m * p2), q0 + m * (q1 + m * q2)
        p_slope, q_slope = p1 + 2 * m * p2, q1 + 2 * m * q2
        concavity = price[0] * p2 - price[1] * q2 + slope
        near, far = 1 / (m * low), 1 / (m * high)  # the current's secants are steepest at an end
        p_near, q_near, p_far, q_far = p2 - p0 * near, q2 - q0 * near, p2 - p0 * far, q2 - q0 * far
        secant = sqrt(maximum(p_near * p_near + q_near * q_near, p_far * p_far + q_far * q_far))
        if terms[3] != 0:
            exponents = pieces.exponents[piece]
            real = _power_law(scale * terms[3].real, exponents[0], m, low, high)
            imag = _power_law(scale * terms[3].imag, exponents[1], m, low, high)
            p, q, p_slope, q_slope = p + real[0], q + imag[0], p_slope + real[1], q_slope + imag[1]
            concavity += absolute(price[0]) * real[2] + absolute(price[1]) * imag[2]
            secant += sqrt(real[3] * real[3] + imag[3] * imag[3])
        # What the limit's multiplier takes from the objective is never negative, so any piece may
        # leave it out. The one around m0 does, as it must not slope.
        pressure, at_limit = pair(lanes(point.pressures, block), port)
        spare = if_greater(absolute(m - m0), 0.0, at_limit - pressure * m * m, 0.0)
        pressure = if_greater(absolute(m - m0), 0.0, pressure, 0.0)
        rise = price[1] * q_slope - price[0] * p_slope - 2 * (slope + pressure) * m
        work[at + _VALUE] = price[1] * q - price[0] * p - slope * (m * m - m0 * m0) + spare
        work[at + _RISE] = if_greater(m, m0, rise, if_greater(m0, m, -rise, -absolute(rise)))
        work[at + _CONCAVITY] = concavity + pressure
        work[at + _CURRENT], work[at + _SECANT] = sqrt(p * p + q * q) / m, secant
        work[at + _DISTANCE], work[at + _LENGTH] = absolute(m - m0), high - low
        at += _PIECE
    return at


def touching(ports: Ports, point: Point) -> Touching:
    blocks, loads = len(point.scales), len(ports.sizes)
    out = Touching(
        simd.empty(blocks, MULTIPLIERS * len(ports.nodes)),
        simd.empty(blocks, _PIECE * ports.pieces.starts[loads]),
        np.zeros((blocks, loads + 1), np.int64),
        simd.empty(blocks, loads),
        simd.empty(blocks, loads),
    )
    _touch(ports, point, out)
    return out


@kernel
def _touch(ports: Ports, point: Point, out: Touching) -> None:
    for block in range(len(out.starts)):
        y, work, starts = lanes(out.multipliers, block), lanes(out.estimates, block), out.starts
        for port in range(len(ports.sizes)):
            at, price = MULTIPLIERS * port, pair(lanes(point.prices, block), port)
            m0 = sqrt(squared(pair(lanes(point.voltages, block), port)))
            p, q = pair(lanes(point.drawn, block), port)
            p_slope, q_slope = pair(lanes(point.slopes, block), port)
            y[at + PRICE], y[at + PRICE + 1] = price
            tangent = price[0] * (p / m0 - p_slope / 2) - price[1] * (q / m0 - q_slope / 2)
            y[at + SLOPE] = tangent / m0
            lanes(out.couplings, block)[port] = sqrt(squared(price)) / 2
            lanes(out.shapes, block)[port] = ports.sensitivities[port]
            span = voltage_range(point.ranges, port, m0)
            starts[block, port + 1] = _under_estimate(
                ports.pieces, point, block, port, y, span, work, starts[block, port]
            )


@routine
def _best_curvature(
    work: Lanes, first: int, stop: int, weight: Vector, least: Vector, radius: Vector
) -> Pair:
    """About the curvature, from `least` up, with the least slack + curvature radius^2; and its
    slack. That is the slope of the chord, against (m - m0)^2, between the worst point beyond the
    radius and the worst one within it."""
    curvature, near, far = least, (splat(0.0), splat(0.0)), (splat(0.0), splat(1.0))
    slack, where = _slack(work, first, stop, weight, curvature)
    for _ in range(_MOST_CHORDS):
        here = slack + curvature * where * where, where * where
        far = if_greater(where, radius, here[0], far[0]), if_greater(where, radius, here[1], far[1])
        near = (
            if_greater(where, radius, near[0], here[0]),
            if_greater(where, radius, near[1], here[1]),
        )
        chord = maximum((far[0] - near[0]) / maximum(far[1] - near[1], 1e-30), least)
        if largest(absolute(chord - curvature) - 1e-4 * curvature) <= 0:
            break
        curvature = chord
        slack, where = _slack(work, first, stop, weight, curvature)
    return curvature, slack


@kernel
def choose(
    ports: Ports, point: Point, cuts: Touching, settings: Floats, multipliers: Floats, out: Floats
) -> None:
    """Complete each load's touching cut, and put each step's total slack in `out`.

    `settings` holds an addition to the couplings, and a radius in m. Kinks and jumps within the
    radius are paid for in slack, and those beyond it in curvature. The network gains about
    2 coupling |j| |du| from a load's current. The weight splits the convexity that this takes
    evenly between the network and the load's own cut, which makes their sum least.
    """
    for block in range(len(out)):
        y, work, total = lanes(multipliers, block), lanes(cuts.estimates, block), splat(0.0)
        for port in range(len(ports.sizes)):
            first, stop = cuts.starts[block, port], cuts.starts[block, port + 1]
            radius = lanes(settings, block)[1] * lanes(cuts.shapes, block)[port]
            size = absolute(lanes(point.scales, block)[port]) * ports.sizes[port] + 1e-15
            steepest = _LEAST_SECANT * size
            for at in range(first, stop, _PIECE):
                across = work[at + _CURRENT] / maximum(work[at + _DISTANCE], radius)
                steeper = maximum(steepest, maximum(across, work[at + _SECANT]))
                steepest = if_greater(0.0, work[at + _LENGTH], steepest, steeper)
            coupling = lanes(cuts.couplings, block)[port] + lanes(settings, block)[0]
            weight, needed = coupling / steepest, splat(0.0)
            for at in range(first, stop, _PIECE):  # the piece around m0 is never paid in slack
                own = work[at + _CONCAVITY] + weight * work[at + _SECANT] * work[at + _SECANT]
                needed = maximum(needed, if_greater(work[at + _DISTANCE], 0.0, 0.0, own))
            least = needed + _LEAST_CURVATURE * size
            curvature, slack = _best_curvature(work, first, stop, weight, least, radius)
            y[MULTIPLIERS * port + WEIGHT], y[MULTIPLIERS * port + CURVATURE] = weight, curvature
            total += slack
        lanes(out, block)[0] = total


@kernel
def choose_for_sites(
    ports: Ports, point: Point, weights: Floats, multipliers: Floats, out: Floats
) -> None:
    """Give each site a cut that touches at the plan's voltage, and put their total slack in `out`.

    `weights` holds a site's weight times its rating. Exactly,
    m0^2 / m^2 = 1 - (m^2 - m0^2) / m0^2 + (1 + m0 / m)^2 (m - m0)^2 / m0^2.
    """
    for block in range(len(out)):
        y, total = lanes(multipliers, block), splat(0.0)
        for port in range(len(ports.sizes), len(ports.nodes)):
            u = pair(lanes(point.voltages, block), port)
            j = pair(lanes(point.currents, block), port)
            at, rating, m0 = MULTIPLIERS * port, lanes(point.scales, block)[port], sqrt(squared(u))
            weight, most = lanes(weights, block)[0] / (rating + 1e-12), rating * rating / squared(u)
            factor = 1 + m0 / voltage_range(point.ranges, port, m0)[0]
            y[at + WEIGHT], y[at + SLOPE] = weight, weight * most / squared(u)
            y[at + CURVATURE] = y[at + SLOPE] * factor * factor
            # This price keeps the plan's current stationary.
            price, turned = pair(lanes(point.prices, block), port), times_conjugate(j, u)
            for part in range(2):
                y[at + PRICE + part] = price[part] + 2 * weight * turned[part] / squared(u)
            total += weight * (most - squared(j))
        lanes(out, block)[0] = total


@routine
def _site_slack(y: Lanes, port: int, m0: Vector, span: Pair, rating: Vector) -> Vector:
    """The term -weight (rating / m)^2 is concave, and so lies above its chord."""
    at, (low, high) = MULTIPLIERS * port, span
    slope, curvature = y[at + SLOPE], y[at + CURVATURE]
    limit = y[at + WEIGHT] * rating * rating / (low * low)
    value = curvature * (low - m0) * (low - m0) - slope * (low * low - m0 * m0) - limit
    rise = 2 * curvature * (low - m0) - 2 * slope * low + limit * (low + high) / (high * high)
    return -value - _lowest(rise, curvature - slope, high - low)[1]


@kernel
def total_slack(
    ports: Ports, point: Point, multipliers: Floats, scratch: Floats, out: Floats
) -> None:
    """Put in `out` the slack that all ports' cuts need, whatever their multipliers."""
    work = lanes(scratch, 0)
    for block in range(len(out)):
        y, total = lanes(multipliers, block), splat(0.0)
        for port in range(len(ports.nodes)):
            at, scale = MULTIPLIERS * port, lanes(point.scales, block)[port]
            m0 = sqrt(squared(pair(lanes(point.voltages, block), port)))
            floor, ceiling = voltage_range(point.ranges, port, m0)
            slack = splat(-np.inf)
            for part in range(len(_PARTS) - 1):
                low = minimum(maximum(m0 * _PARTS[part], floor), ceiling)
                span = low, minimum(maximum(m0 * _PARTS[part + 1], floor), ceiling)
                if part and largest(span[1] - low) <= 0:
                    continue
                if port < len(ports.sizes):
                    stop = _under_estimate(ports.pieces, point, block, port, y, span, work, 0)
                    found = _slack(work, 0, stop, y[at + WEIGHT], y[at + CURVATURE])
                    slack = maximum(slack, found[0])
                else:
                    slack = maximum(slack, _site_slack(y, port, m0, span, scale))
            total += slack - y[at + WEIGHT] * squared(pair(lanes(point.currents, block), port))
        lanes(out, block)[0] = total
