"""Cone algebra for the interior-point method, with Nesterov-Todd scaling.

A vector of rows holds `circles` second-order cones of dimension 3, then nonnegative entries.
Every function works on one block of steps.
"""

from cosim.simd import Lanes, Vector, if_greater, maximum, routine, splat, sqrt

Triple = tuple[Vector, Vector, Vector]


@routine
def _triple(x: Lanes, at: int) -> Triple:
    return x[at], x[at + 1], x[at + 2]


@routine
def _determinant(a: Triple) -> Vector:
    return maximum(a[0] * a[0] - a[1] * a[1] - a[2] * a[2], 1e-16 * a[0] * a[0])


@routine
def _boost(w: Triple, sign: float, gain: Vector, a: Triple) -> Triple:
    """W a for sign 1 and gain eta; its inverse for sign -1 and gain 1 / eta."""
    along = w[1] * a[1] + w[2] * a[2]
    shift = sign * a[0] + along / (1 + w[0])
    return (
        gain * (w[0] * a[0] + sign * along),
        gain * (a[1] + shift * w[1]),
        gain * (a[2] + shift * w[2]),
    )


@routine
def _smooth(value: Vector, mu: Vector) -> tuple[Vector, Vector]:
    """The positive pair with this difference and product mu."""
    root = sqrt(value * value + 4 * mu)
    large = 0.5 * (root + maximum(value, -value))
    return if_greater(value, 0.0, large, mu / large), if_greater(value, 0.0, mu / large, large)


@routine
def centre(s: Lanes, z: Lanes, circles: int, rows: int, mu: Vector) -> None:
    """Move any (s, z) onto the central path at mu, keeping s - z."""
    for at in range(0, 3 * circles, 3):
        head, x, y = s[at] - z[at], s[at + 1] - z[at + 1], s[at + 2] - z[at + 2]
        radius = sqrt(x * x + y * y) + 1e-100
        s_out, z_out = _smooth(head + radius, mu)
        s_in, z_in = _smooth(head - radius, mu)
        s[at], z[at] = 0.5 * (s_out + s_in), 0.5 * (z_out + z_in)
        s_tail, z_tail = 0.5 * (s_out - s_in) / radius, 0.5 * (z_out - z_in) / radius
        s[at + 1], s[at + 2], z[at + 1], z[at + 2] = s_tail * x, s_tail * y, z_tail * x, z_tail * y
    for row in range(3 * circles, rows):
        s[row], z[row] = _smooth(s[row] - z[row], mu)


@routine
def scale(s: Lanes, z: Lanes, circles: int, rows: int, point: Lanes, weights: Lanes) -> None:
    """Set each circle's (w, eta) in `point`, and in `weights` what W^-2 does to the rows.

    A circle's three weights are the 2 x 2 block of its last two rows.
    """
    for circle in range(circles):
        at = 3 * circle
        a, b = _triple(s, at), _triple(z, at)
        to_s, to_z = 1 / sqrt(_determinant(a)), 1 / sqrt(_determinant(b))
        half = 1 / sqrt(2 + 2 * (a[0] * b[0] + a[1] * b[1] + a[2] * b[2]) * to_s * to_z)
        x, y = (a[1] * to_s - b[1] * to_z) * half, (a[2] * to_s - b[2] * to_z) * half
        inverse = to_s / to_z
        point[4 * circle], point[4 * circle + 3] = sqrt(1 + x * x + y * y), sqrt(inverse)
        point[4 * circle + 1], point[4 * circle + 2] = x, y
        weights[at] = inverse * (1 + 2 * x * x)
        weights[at + 1] = inverse * 2 * x * y
        weights[at + 2] = inverse * (1 + 2 * y * y)
    for row in range(3 * circles, rows):
        weights[row] = z[row] / s[row]


@routine
def weigh(
    point: Lanes, weights: Lanes, circles: int, rows: int, x: Lanes, base: Lanes, out: Lanes
) -> None:
    """out = base + W^-2 x."""
    for circle in range(circles):
        at = 3 * circle
        w, a = _triple(point, 4 * circle), _triple(x, at)
        gain = point[4 * circle + 3] * point[4 * circle + 3]
        twice = 2 * (w[0] * a[0] - w[1] * a[1] - w[2] * a[2])
        out[at] = base[at] + gain * (twice * w[0] - a[0])
        out[at + 1] = base[at + 1] + gain * (a[1] - twice * w[1])
        out[at + 2] = base[at + 2] + gain * (a[2] - twice * w[2])
    for row in range(3 * circles, rows):
        out[row] = base[row] + weights[row] * x[row]


@routine
def add_centring(
    s: Lanes,
    z: Lanes,
    ds: Lanes,
    dz: Lanes,
    point: Lanes,
    circles: int,
    rows: int,
    mu: Vector,
    trust: float,
    out: Lanes,
) -> None:
    """Add to `out` the pull towards mu, with `trust` of Mehrotra's correction for (ds, dz)."""
    for circle in range(circles):
        at = 3 * circle
        w, shrink = _triple(point, 4 * circle), point[4 * circle + 3]
        grow = 1 / shrink
        scaled = _boost(w, 1.0, grow, _triple(z, at))
        a, b = _boost(w, -1.0, shrink, _triple(ds, at)), _boost(w, 1.0, grow, _triple(dz, at))
        head = mu - trust * (a[0] * b[0] + a[1] * b[1] + a[2] * b[2])
        x, y = -trust * (a[0] * b[1] + b[0] * a[1]), -trust * (a[0] * b[2] + b[0] * a[2])
        first = (scaled[0] * head - scaled[1] * x - scaled[2] * y) / _determinant(scaled)
        over = 1 / scaled[0]
        quotient = (first, (x - first * scaled[1]) * over, (y - first * scaled[2]) * over)
        pull = _boost(w, -1.0, shrink, quotient)
        for offset in range(3):
            out[at + offset] += pull[offset]
    for row in range(3 * circles, rows):
        out[row] += (mu - trust * ds[row] * dz[row]) / s[row]


@routine
def _circle_rate(a: Triple, d: Triple) -> Vector:
    """The reciprocal of the step along d at which a leaves its cone."""
    unit = 1 / sqrt(_determinant(a))
    head = (a[0] * d[0] - a[1] * d[1] - a[2] * d[2]) * unit
    along = (head + d[0]) * unit / (a[0] * unit + 1)
    first, second = d[1] - along * a[1], d[2] - along * a[2]
    return (sqrt(first * first + second * second) - head) * unit


@routine
def inverse_step(x: Lanes, dx: Lanes, circles: int, rows: int) -> Vector:
    """The reciprocal of the longest step along dx that keeps x in its cones."""
    most = splat(0.0)
    for at in range(0, 3 * circles, 3):
        most = maximum(most, _circle_rate(_triple(x, at), _triple(dx, at)))
    for row in range(3 * circles, rows):
        most = maximum(most, -dx[row] / x[row])
    return most


@routine
def _held(rate: Vector, length: float, most: float) -> Vector:
    return if_greater(rate * length, most, most / rate, length)


@routine
def advance(x: Lanes, dx: Lanes, circles: int, rows: int, length: float, most: float) -> None:
    """x += length dx, but in each cone only as far as the share `most` of the way to its edge."""
    for at in range(0, 3 * circles, 3):
        own = _held(_circle_rate(_triple(x, at), _triple(dx, at)), length, most)
        for row in range(at, at + 3):
            x[row] += own * dx[row]
    for row in range(3 * circles, rows):
        x[row] += _held(-dx[row] / x[row], length, most) * dx[row]
