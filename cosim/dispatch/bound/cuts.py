"""Each port's own problem: the least, over its voltage range, of what its multipliers leave it.

A load that draws s(m) at m = |u|, and s0 at the plan's m0, departs from a fixed admittance by the
power q(m) = s(m) - s0 (m / m0)^2, and by a current of size |q(m)| / m. Its cut is

    -Re(price q(m)) - weight |q(m) / m|^2  >=  slope (m^2 - m0^2) - curvature (m - m0)^2 - slack

over the whole range. A site's cut has its largest current in place of |q(m)| / m, and no price.
"""

import numpy as np

from cosim.arrays import Floats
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
# In the work array, a piece is a quadratic in the distance from its nearest point to m0.
_VALUE, _RISE, _CONCAVITY, _DISTANCE, _LENGTH, _PIECE = range(6)
WORK_PLACES = _MOST_PIECES * _PIECE
_CUTOFF_WIDTH = 0.04  # this far above its cut-off, a load's share is 1 to the last bit
_LEAST_CURVATURE = 1e-4  # times the load's size; the bisection spans eight decades from it
# The range is cut at these multiples of m0, so that each part's estimate is close.
_SHARES = np.geomspace(1e-3, 0.5, 15)
_PARTS = np.r_[0, 1 - _SHARES[::-1], 1, 1 + _SHARES, np.inf]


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
def _slack(work: Lanes, count: int, curvature: Vector) -> Pair:
    """How far the stored quadratics fall below zero once curvature (m - m0)^2 is added, and how
    far from m0 that happens."""
    slack, where = splat(0.0), splat(0.0)
    for at in range(0, _PIECE * count, _PIECE):
        distance, length = work[at + _DISTANCE], work[at + _LENGTH]
        rise = work[at + _RISE] + 2 * curvature * distance
        t, change = _lowest(rise, curvature - work[at + _CONCAVITY], length)
        lowest = work[at + _VALUE] + curvature * distance * distance + change
        depth = if_greater(0.0, length, 0.0, -lowest)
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
    pieces: Pieces, point: Point, block: int, port: int, y: Lanes, span: Pair, work: Lanes
) -> tuple[int, Vector]:
    """Store a quadratic under each piece of the law within `span`. Return their number, and the
    curvature that the piece around m0 needs."""
    at, (floor, ceiling) = MULTIPLIERS * port, span
    price, weight, slope = (y[at + PRICE], y[at + PRICE + 1]), y[at + WEIGHT], y[at + SLOPE]
    m0 = sqrt(squared(pair(lanes(point.voltages, block), port)))
    scale, drawn = lanes(point.scales, block)[port], pair(lanes(point.drawn, block), port)
    admittance = drawn[0] / (m0 * m0), drawn[1] / (m0 * m0)
    count, needed = 0, splat(0.0)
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
        current = sqrt(p * p + q * q) / m
        rise = price[1] * q_slope - price[0] * p_slope - 2 * slope * m
        outward = if_greater(m, m0, rise, if_greater(m0, m, -rise, -absolute(rise)))
        concavity += weight * secant * secant

        at = _PIECE * count
        value = price[1] * q - price[0] * p - slope * (m * m - m0 * m0)
        work[at + _VALUE] = value - weight * current * current
        work[at + _RISE] = outward - 2 * weight * current * secant
        work[at + _CONCAVITY] = concavity
        work[at + _DISTANCE], work[at + _LENGTH] = absolute(m - m0), high - low
        needed = maximum(needed, if_greater(absolute(m - m0), 0.0, 0.0, concavity))
        count += 1
    return count, needed


@kernel
def choose(
    ports: Ports, point: Point, settings: Floats, multipliers: Floats, scratch: Floats, out: Floats
) -> None:
    """Give each load a cut that touches at the plan, and put each step's total slack in `out`.

    `settings` holds the weight times a load's size, and a radius in m. Kinks and jumps within the
    radius are paid for in slack, and those beyond it in curvature.
    """
    work = lanes(scratch, 0)
    for block in range(len(out)):
        y, total = lanes(multipliers, block), splat(0.0)
        for port in range(len(ports.sizes)):
            at, price = MULTIPLIERS * port, pair(lanes(point.prices, block), port)
            m0 = sqrt(squared(pair(lanes(point.voltages, block), port)))
            p, q = pair(lanes(point.drawn, block), port)
            p_slope, q_slope = pair(lanes(point.slopes, block), port)
            size = absolute(lanes(point.scales, block)[port]) * ports.sizes[port] + 1e-15
            y[at + PRICE], y[at + PRICE + 1] = price
            y[at + WEIGHT] = lanes(settings, block)[0] / size
            tangent = price[0] * (p / m0 - p_slope / 2) - price[1] * (q / m0 - q_slope / 2)
            y[at + SLOPE] = tangent / m0
            span = voltage_range(point.ranges, port, m0)
            count, needed = _under_estimate(ports.pieces, point, block, port, y, span, work)

            # More curvature pays while the slack arises beyond the radius. Bisect its logarithm.
            radius = lanes(settings, block)[1] * ports.sensitivities[port]
            extra, stride = _LEAST_CURVATURE * size, 1e4
            if largest(_slack(work, count, needed + extra)[1] - radius) > 0:
                extra *= stride * stride
                for _ in range(8):
                    less = extra * (1 / stride)
                    extra = if_greater(_slack(work, count, needed + less)[1], radius, extra, less)
                    stride = np.sqrt(stride)
            y[at + CURVATURE] = needed + extra
            total += _slack(work, count, needed + extra)[0]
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
                    count, _ = _under_estimate(ports.pieces, point, block, port, y, span, work)
                    slack = maximum(slack, _slack(work, count, y[at + CURVATURE])[0])
                else:
                    slack = maximum(slack, _site_slack(y, port, m0, span, scale))
            total += slack - y[at + WEIGHT] * squared(pair(lanes(point.currents, block), port))
        lanes(out, block)[0] = total
