"""What loads and device sites add to each step's quadratic, in the form that `Saddle` takes.

With du and x the changes of a port's voltage and of its free current, every port adds

    square |du|^2 + |x|^2 / give + Re(2 conj(linear) du + (2 miss - price du) conj(x)).

Completing the square in x leaves one entry of each of W, Y and D, and a share of the right side.
"""

from typing import NamedTuple

from cosim.arrays import Floats, Ints
from cosim.dispatch.bound.load_cuts import REACH, Pieces, cut
from cosim.simd import (
    Lanes,
    Vector,
    absolute,
    if_greater,
    kernel,
    lanes,
    maximum,
    minimum,
    routine,
    splat,
    sqrt,
)

Pair = tuple[Vector, Vector]  # a complex number


class Ports(NamedTuple):
    """Load ports, then sites."""

    nodes: Ints  # (ports, 2)
    first: int  # the coefficient at which theirs begin: all W, then real Y, imaginary Y, and D
    pieces: Pieces
    sizes: Floats  # per load port, its nominal apparent power
    swings: Floats  # per load port, how much its voltage moves against the others'


class Point(NamedTuple):
    """The plan's operating point and its prices. Arrays are packed; those of pairs are complex."""

    voltages: Floats  # pairs, per port
    prices: Floats  # pairs, per port: a change ds of injected power is worth Re(price ds)
    multipliers: Floats  # per load port
    drawn: Floats  # pairs, per load port
    slopes: Floats  # pairs, of `drawn` against |u|
    ranges: Floats  # (ports, 2), not packed: the limits on |u|, or 0 and inf


@routine
def _stamp(
    ports: Ports,
    port: int,
    square: Vector,
    linear: Pair,
    admittance: Pair,
    price: Pair,
    give: Vector,
    miss: Pair,
    coefficients: Lanes,
    h: Lanes,
) -> None:
    count, at = len(ports.nodes), ports.first + port
    real, imag = price[0] * give / 2, price[1] * give / 2
    coefficients[at] = square - (real * price[0] + imag * price[1]) / 2
    coefficients[at + count] = admittance[0] - real
    coefficients[at + 2 * count] = admittance[1] - imag
    coefficients[at + 3 * count] = give
    for side in range(2):
        if ports.nodes[port, side] >= 0:
            to, sign = 4 * ports.nodes[port, side], 1.0 - 2 * side
            h[to] += sign * (linear[0] + real * miss[0] + imag * miss[1])
            h[to + 1] += sign * (linear[1] + real * miss[1] - imag * miss[0])
            h[to + 2] += sign * give * miss[0]
            h[to + 3] += sign * give * miss[1]


@kernel
def stamp_loads(
    ports: Ports,
    point: Point,
    effort: Floats,
    all_coefficients: Floats,
    rhs: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """Stamp each load port's cut, and put each step's total slack in `out`.

    `effort` holds, the weight on a port's current, times its size, and the radius of its cut.
    """
    for block in range(len(rhs)):
        voltages, prices = lanes(point.voltages, block), lanes(point.prices, block)
        drawn, slopes = lanes(point.drawn, block), lanes(point.slopes, block)
        firmness, radius = lanes(effort, block)[0], lanes(effort, block)[1]
        coefficients, h = lanes(all_coefficients, block), lanes(rhs, block)
        total = zero = splat(0.0)
        for port in range(len(ports.sizes)):
            at, multiplier = 2 * port, lanes(point.multipliers, block)[port]
            u, price = (voltages[at], voltages[at + 1]), (prices[at], prices[at + 1])
            squared = u[0] * u[0] + u[1] * u[1]
            m = sqrt(squared)
            lower, upper = point.ranges[port, 0], point.ranges[port, 1]
            floor = if_greater(lower, 0.0, minimum(lower, m), m / REACH)
            ceiling = if_greater(1e100, upper, maximum(upper, m), m * REACH)
            g, b = drawn[at] / squared, drawn[at + 1] / squared
            slope = price[0] * (g - slopes[at] / (2 * m)) - price[1] * (
                b - slopes[at + 1] / (2 * m)
            )
            size = absolute(multiplier) * ports.sizes[port] + 1e-15
            bend, slack = cut(
                ports.pieces,
                port,
                multiplier,
                (m, floor, ceiling),
                (g, b),
                price,
                firmness / size,
                slope,
                size,
                radius * ports.swings[port],
                lanes(scratch, 0),
            )
            total += slack
            linear, give = (slope * u[0], slope * u[1]), size / firmness
            _stamp(
                ports,
                port,
                slope - bend,
                linear,
                (g, -b),
                price,
                give,
                (zero, zero),
                coefficients,
                h,
            )
        lanes(out, block)[0] = total


@kernel
def stamp_sites(ports: Ports, sites: Floats, all_coefficients: Floats, rhs: Floats) -> None:
    """`sites` holds each site's complex linear, price, and miss, then its give and square."""
    for block in range(len(rhs)):
        x, coefficients, h = lanes(sites, block), lanes(all_coefficients, block), lanes(rhs, block)
        for port in range(len(ports.sizes), len(ports.nodes)):
            at = 8 * (port - len(ports.sizes))
            linear, price, miss = (x[at], x[at + 1]), (x[at + 2], x[at + 3]), (x[at + 4], x[at + 5])
            give, square, none = x[at + 6], x[at + 7], (splat(0.0), splat(0.0))
            _stamp(ports, port, square, linear, none, price, give, miss, coefficients, h)
