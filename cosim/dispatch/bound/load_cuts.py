"""Quadratic under-estimators of what each load port adds to the Lagrangian.

A port that draws s(m) at m = |u|, and s0 at the plan's m0, departs from a fixed admittance by
the power q(m) = s(m) - s0 (m / m0)^2 and by a current of size |q(m)| / m. With a price P on the
first and a weight e on the second, a cut is a bend c >= 0 and a slack with

    -Re(P q(m)) - e |q(m) / m|^2  >=  slope (m^2 - m0^2) - c (m - m0)^2 - slack

over the port's whole voltage range. The slack is zero unless a kink or a jump is close to m0.
"""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.feeder import LoadPorts
from cosim.simd import (
    Lanes,
    Vector,
    absolute,
    exp,
    if_greater,
    largest,
    log,
    maximum,
    minimum,
    routine,
    splat,
    sqrt,
)

REACH = 2.0  # a voltage that no limit covers is taken to stay within this factor of the plan's
MOST_PIECES = 5
PIECE_PLACES = 5
_CUTOFF_WIDTH = 0.04  # this far above its cut-off, a load's share is 1 to the last bit


class Pieces(NamedTuple):
    """Each port's law as smooth pieces in m, in node per unit. Pieces may overlap."""

    starts: Ints  # per port
    ranges: Floats  # (pieces, 2)
    terms: Complexes  # (pieces, 4) the factors of 1, m, m^2 and m^exponent
    exponents: Floats  # (pieces, 2) for real and for reactive power


def law_pieces(ports: LoadPorts) -> Pieces:
    count = len(ports.load)
    terms = np.zeros((count, MOST_PIECES, 4), complex)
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
def _slack(work: Lanes, count: int, bend: Vector) -> tuple[Vector, Vector]:
    """How far the stored quadratics fall below zero once `bend` (m - m0)^2 is added, and how far
    from m0 that happens."""
    slack, where = splat(0.0), splat(0.0)
    for at in range(0, PIECE_PLACES * count, PIECE_PLACES):
        distance, span = work[at + 3], work[at + 4]
        slope, curvature = work[at + 1] + 2 * bend * distance, bend - work[at + 2]
        t = minimum(maximum(-slope / maximum(2 * curvature, 1e-100), 0.0), span)
        t = if_greater(t * (slope + t * curvature), span * (slope + span * curvature), span, t)
        lowest = work[at] + bend * distance * distance + t * (slope + t * curvature)
        depth = if_greater(0.0, span, 0.0, -lowest)
        slack, where = maximum(slack, depth), if_greater(depth, slack, distance + t, where)
    return slack, where


@routine
def cut(
    pieces: Pieces,
    port: int,
    multiplier: Vector,
    voltage: tuple[Vector, Vector, Vector],  # m0 and its range
    admittance: tuple[Vector, Vector],  # s0 / m0^2
    price: tuple[Vector, Vector],
    weight: Vector,
    slope: Vector,
    size: Vector,  # the port's apparent power, roughly
    radius: Vector,  # kinks within it are paid for in slack, those beyond it in bend
    work: Lanes,
) -> tuple[Vector, Vector]:
    """The bend and the slack of one port."""
    m0, floor, ceiling = voltage
    count, needed = 0, splat(0.0)  # the bend that the piece around m0 needs
    for piece in range(pieces.starts[port], pieces.starts[port + 1]):
        low = maximum(floor, pieces.ranges[piece, 0])
        high = minimum(ceiling, pieces.ranges[piece, 1])
        if largest(high - low) < 0:
            continue
        m = minimum(maximum(m0, low), high)  # expand about the piece's nearest point
        terms = pieces.terms[piece]
        p0, q0 = multiplier * terms[0].real, multiplier * terms[0].imag
        p1, q1 = multiplier * terms[1].real, multiplier * terms[1].imag
        p2 = multiplier * terms[2].real - admittance[0]
        q2 = multiplier * terms[2].imag - admittance[1]
        p, q = p0 + m * (p1 + m * p2), q0 + m * (q1 + m * q2)
        p_slope, q_slope = p1 + 2 * m * p2, q1 + 2 * m * q2
        concavity = price[0] * p2 - price[1] * q2 + slope
        near, far = 1 / (m * low), 1 / (m * high)  # the current's secants are steepest at an end
        p_near, q_near, p_far, q_far = p2 - p0 * near, q2 - q0 * near, p2 - p0 * far, q2 - q0 * far
        secant = sqrt(maximum(p_near * p_near + q_near * q_near, p_far * p_far + q_far * q_far))
        if terms[3] != 0:
            exponents = pieces.exponents[piece]
            real = _power_law(multiplier * terms[3].real, exponents[0], m, low, high)
            imag = _power_law(multiplier * terms[3].imag, exponents[1], m, low, high)
            p, q, p_slope, q_slope = p + real[0], q + imag[0], p_slope + real[1], q_slope + imag[1]
            concavity += absolute(price[0]) * real[2] + absolute(price[1]) * imag[2]
            secant += sqrt(real[3] * real[3] + imag[3] * imag[3])
        current = sqrt(p * p + q * q) / m
        rise = price[1] * q_slope - price[0] * p_slope - 2 * slope * m
        outward = if_greater(m, m0, rise, if_greater(m0, m, -rise, -absolute(rise)))
        concavity += weight * secant * secant

        at = PIECE_PLACES * count
        value = price[1] * q - price[0] * p - slope * (m * m - m0 * m0)
        work[at] = value - weight * current * current
        work[at + 1] = outward - 2 * weight * current * secant
        work[at + 2], work[at + 3], work[at + 4] = concavity, absolute(m - m0), high - low
        needed = maximum(needed, if_greater(absolute(m - m0), 0.0, 0.0, concavity))
        count += 1

    # More bend pays while the slack arises beyond the radius. Bisect its logarithm.
    extra, stride = 1e-4 * size, 1e4
    if largest(_slack(work, count, needed + extra)[1] - radius) > 0:
        extra *= stride * stride
        for _ in range(8):
            less = extra * (1 / stride)
            extra = if_greater(_slack(work, count, needed + less)[1], radius, extra, less)
            stride = np.sqrt(stride)
    return needed + extra, _slack(work, count, needed + extra)[0]
