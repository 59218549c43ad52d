"""Loads and device sites as ports: their multipliers, and what these add to each step's quadratic.

A port has the voltage u, and injects a current j beyond that of its admittance in the plan. With
du and x their changes from the plan, its five multipliers add to the network's Lagrangian

    -Re(price u conj(j)) + weight |j|^2 + slope |u|^2 - curvature |du|^2,

less the plan's |j|^2 and |u|^2. The port's own problem takes the same terms away again. Completing
the square in x leaves one entry of each of `Saddle`'s W, Y and D, and a share of its right side.
"""

from typing import NamedTuple

from cosim.arrays import Complexes, Floats, Ints
from cosim.simd import Lanes, Vector, if_greater, kernel, lanes, maximum, minimum, routine, splat

Pair = tuple[Vector, Vector]  # a complex number
# The places of a port's multipliers, and their number. The price takes two.
PRICE, WEIGHT, SLOPE, CURVATURE, MULTIPLIERS = 0, 2, 3, 4, 5
UNLIMITED_RANGE = 2.0  # a voltage that no limit covers stays within this factor of the plan's


class Pieces(NamedTuple):
    """Each load port's law as smooth pieces in |u|, in node per unit. Pieces may overlap."""

    starts: Ints  # per port
    ranges: Floats  # (pieces, 2)
    terms: Complexes  # (pieces, 4) the factors of 1, |u|, |u|^2 and |u|^exponent
    exponents: Floats  # (pieces, 2) for real and for reactive power


class Ports(NamedTuple):
    """Load ports, then sites."""

    nodes: Ints  # (ports, 2)
    first: int  # the coefficient at which theirs begin: all W, then real Y, imaginary Y, and D
    pieces: Pieces
    sizes: Floats  # per load port, its nominal apparent power
    sensitivities: Floats  # per load port, how much its voltage moves against the others'


class Point(NamedTuple):
    """The plan's operating point and its prices. Arrays are packed; those of pairs are complex."""

    voltages: Floats  # pairs, per port
    currents: Floats  # pairs, per port: j, which is zero for a load
    prices: Floats  # pairs, per port: a change ds of injected power is worth Re(price ds)
    scales: Floats  # per port: the factor on a load's law, or a site's largest apparent power
    drawn: Floats  # pairs, per load port
    slopes: Floats  # pairs, of `drawn` against |u|
    pressures: Floats  # per load port: its limit's multiplier on |u|^2, and that times the limit^2
    springs: Floats  # per port: a weight on |j - j0|^2 and a curvature that the devices pay for
    ranges: Floats  # (ports, 2), not packed: the limits on |u|, or 0 and inf


@routine
def pair(x: Lanes, index: int) -> Pair:
    return x[2 * index], x[2 * index + 1]


@routine
def squared(z: Pair) -> Vector:
    return z[0] * z[0] + z[1] * z[1]


@routine
def times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@routine
def times_conjugate(a: Pair, b: Pair) -> Pair:
    """a conj(b)."""
    return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]


@routine
def across(nodes: Ints, port: int, x: Lanes, stride: int, offset: int) -> Pair:
    """The difference between a port's nodes of a complex value, at `offset` in each `stride`."""
    real, imag = splat(0.0), splat(0.0)
    for side in range(2):
        if nodes[port, side] >= 0:
            at, sign = stride * nodes[port, side] + offset, 1.0 - 2 * side
            real, imag = real + sign * x[at], imag + sign * x[at + 1]
    return real, imag


@routine
def voltage_range(ranges: Floats, port: int, m0: Vector) -> Pair:
    """The least and the highest |u| that the bound covers. The plan's m0 lies between them."""
    lower, upper = ranges[port, 0], ranges[port, 1]
    return (
        if_greater(lower, 0.0, minimum(lower, m0), m0 / UNLIMITED_RANGE),
        if_greater(1e100, upper, maximum(upper, m0), m0 * UNLIMITED_RANGE),
    )


@routine
def current_residual(y: Lanes, port: int, u: Pair, j: Pair, plan_price: Pair) -> Pair:
    """Half the Lagrangian's gradient against the port's current, at the plan."""
    at = MULTIPLIERS * port
    priced = times((plan_price[0] - y[at + PRICE], plan_price[1] - y[at + PRICE + 1]), u)
    return priced[0] / 2 + y[at + WEIGHT] * j[0], priced[1] / 2 + y[at + WEIGHT] * j[1]


@kernel
def stamp(
    ports: Ports,
    point: Point,
    multipliers: Floats,
    all_coefficients: Floats,
    rhs: Floats,
    out: Floats,
) -> None:
    """Set the ports' coefficients, add to `rhs`, and put each step's constant in `out`."""
    count = len(ports.nodes)
    for block in range(len(rhs)):
        y, h = lanes(multipliers, block), lanes(rhs, block)
        coefficients, constant = lanes(all_coefficients, block), splat(0.0)
        for port in range(count):
            u = pair(lanes(point.voltages, block), port)
            j = pair(lanes(point.currents, block), port)
            at = MULTIPLIERS * port
            price, slope = (y[at + PRICE], y[at + PRICE + 1]), y[at + SLOPE]
            stiffness, curvature = pair(lanes(point.springs, block), port)
            inverse, curvature = 1 / (y[at + WEIGHT] + stiffness), y[at + CURVATURE] + curvature
            coupling = price[0] * inverse / 2, price[1] * inverse / 2
            g, b = splat(0.0), splat(0.0)
            if port < len(ports.sizes):
                p, q = pair(lanes(point.drawn, block), port)
                g, b = p / squared(u), -q / squared(u)
            to = ports.first + port
            coefficients[to] = slope - curvature - squared(price) * inverse / 4
            coefficients[to + count] = g - coupling[0]
            coefficients[to + 2 * count] = b - coupling[1]
            coefficients[to + 3 * count] = inverse

            residual = current_residual(y, port, u, j, pair(lanes(point.prices, block), port))
            priced, completed = times_conjugate(j, price), times_conjugate(residual, coupling)
            constant -= priced[0] * u[0] + priced[1] * u[1] + squared(residual) * inverse
            for side in range(2):
                if ports.nodes[port, side] >= 0:
                    to, sign = 4 * ports.nodes[port, side], 1.0 - 2 * side
                    for part in range(2):
                        h[to + part] += sign * (
                            slope * u[part] - priced[part] / 2 + completed[part]
                        )
                        h[to + 2 + part] += sign * inverse * residual[part]
        lanes(out, block)[0] = constant
