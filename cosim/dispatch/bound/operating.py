"""The plan's operating point, and how far it and its multipliers are from stationary.

Nothing is taken on trust: whatever the plan's voltages leave unmet of the power flow, and the
adjoint of the gradient, enters the right side of each step's quadratic.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim import simd
from cosim.arrays import Complexes, Floats, Ints
from cosim.dispatch.bound.ports import Point, Ports, across
from cosim.network.feeder import Feeder
from cosim.network.loads import draw, law_table
from cosim.simd import Lanes, Vector, absolute, kernel, lanes, maximum, routine, splat, sqrt

_ROUNDING = 4 * np.finfo(float).eps  # of a node's current, against the sizes of its terms


class Equations(NamedTuple):
    """Y v = sources + port currents, with Y by rows. A dead node's row holds it at zero."""

    starts: Ints
    columns: Ints
    values: Complexes
    sources: Complexes
    laws: Floats


def live_admittance(feeder: Feeder) -> sparse.csr_array:
    on, off = (sparse.diags_array(each * 1.0) for each in (feeder.energised, ~feeder.energised))
    return sparse.csr_array(on @ feeder.admittance @ on + off, dtype=complex)


def equations(feeder: Feeder, admittance: sparse.csr_array) -> Equations:
    return Equations(
        admittance.indptr.astype(np.int64),
        admittance.indices.astype(np.int64),
        admittance.data,
        feeder.source_current * feeder.energised,
        law_table(feeder.load_ports),
    )


def examine(
    network: Equations,
    ports: Ports,
    scales: Floats,
    injection: Complexes,
    ranges: Floats,
    nodal: tuple[Complexes, Complexes, Complexes],
    least_unit: Floats,
) -> tuple[Point, Floats, Floats]:
    """From the nodes' voltages, adjoint and gradient: the ports' state, the packed right sides,
    and each step's unit of cost, constant term and highest price. All are in that unit."""
    packed = simd.pack(scales)
    blocks, count, loads = len(packed), len(ports.nodes), len(ports.sizes)
    voltages, currents, prices, springs, drawn, slopes, pressures = (
        simd.empty(blocks, 2 * n) for n in (count, count, count, count, loads, loads, loads)
    )
    point = Point(voltages, currents, prices, packed, drawn, slopes, pressures, springs, ranges)
    rhs, totals = (
        simd.empty(blocks, 4 * len(network.sources)),
        simd.pack(np.tile(least_unit, (3, 1)).T),
    )
    _examine(network, ports, point, simd.pack(injection), *map(simd.pack, nodal), rhs, totals)
    return point, rhs, simd.unpack(totals, len(scales)).T


@routine
def _branches(network: Equations, v: Lanes, w: Lanes, gradient: Lanes, h: Lanes) -> Vector:
    """Set h to (gradient - Y* w, Y v - sources); return the sum of |w| |Y| |v|, or a bit more."""
    for node in range(len(network.sources)):
        h[4 * node], h[4 * node + 1] = gradient[2 * node], gradient[2 * node + 1]
    size = splat(0.0)
    for node in range(len(network.sources)):
        real, imag = splat(-network.sources[node].real), splat(-network.sources[node].imag)
        w_real, w_imag, terms = w[2 * node], w[2 * node + 1], splat(0.0)
        for entry in range(network.starts[node], network.starts[node + 1]):
            g, b = network.values[entry].real, network.values[entry].imag
            at = 2 * network.columns[entry]
            real, imag = real + g * v[at] - b * v[at + 1], imag + g * v[at + 1] + b * v[at]
            terms += (abs(g) + abs(b)) * (absolute(v[at]) + absolute(v[at + 1]))
            h[2 * at] -= g * w_real + b * w_imag
            h[2 * at + 1] -= g * w_imag - b * w_real
        h[4 * node + 2], h[4 * node + 3] = real, imag
        size += terms * (absolute(w_real) + absolute(w_imag))
    return size


@kernel
def _examine(
    network: Equations,
    ports: Ports,
    point: Point,
    injection: Floats,
    voltages: Floats,
    adjoint: Floats,
    gradient: Floats,
    rhs: Floats,
    totals: Floats,
) -> None:
    loads = len(ports.sizes)
    for block in range(len(rhs)):
        v, w, h = lanes(voltages, block), lanes(adjoint, block), lanes(rhs, block)
        port_voltages, prices = lanes(point.voltages, block), lanes(point.prices, block)
        drawn, slopes = lanes(point.drawn, block), lanes(point.slopes, block)
        constant = -_ROUNDING * _branches(network, v, w, lanes(gradient, block), h)
        highest = splat(0.0)
        for port in range(len(ports.nodes)):
            at = 2 * port
            u, dual = across(ports.nodes, port, v, 2, 0), across(ports.nodes, port, w, 2, 0)
            if max(ports.nodes[port, 0], ports.nodes[port, 1]) < 0:  # on a dead bus
                port_voltages[at] = 1.0
                continue
            port_voltages[at], port_voltages[at + 1] = u
            squared = u[0] * u[0] + u[1] * u[1]
            real = (dual[0] * u[0] + dual[1] * u[1]) / squared
            imag = (dual[1] * u[0] - dual[0] * u[1]) / squared
            prices[at], prices[at + 1] = real, imag
            highest = maximum(highest, real * real + imag * imag)
            if port < loads:
                scale = lanes(point.scales, block)[port]
                p, q, p_slope, q_slope = draw(network.laws, port, sqrt(squared))
                drawn[at], drawn[at + 1] = scale * p, scale * q
                slopes[at], slopes[at + 1] = scale * p_slope, scale * q_slope
                g, b = drawn[at] / squared, drawn[at + 1] / squared
                folded = g * dual[0] - b * dual[1], g * dual[1] + b * dual[0]
            else:
                given, j = lanes(injection, block), lanes(point.currents, block)
                g, b = -given[at - 2 * loads] / squared, -given[at - 2 * loads + 1] / squared
                j[at], j[at + 1] = -g * u[0] - b * u[1], b * u[0] - g * u[1]
                folded = splat(0.0), splat(0.0)
            for side in range(2):
                to, sign = 4 * ports.nodes[port, side], 1.0 - 2 * side
                if to >= 0:
                    h[to] -= sign * folded[0]
                    h[to + 1] -= sign * folded[1]
                    h[to + 2] += sign * (g * u[0] + b * u[1])
                    h[to + 3] += sign * (g * u[1] - b * u[0])

        out = lanes(totals, block)
        out[0] += sqrt(highest)
        per_unit = 1 / out[0]
        for place in range(2 * len(ports.nodes)):
            prices[place] *= per_unit
        for node in range(len(network.sources)):
            constant -= w[2 * node] * h[4 * node + 2] + w[2 * node + 1] * h[4 * node + 3]
            h[4 * node] *= per_unit / 2
            h[4 * node + 1] *= per_unit / 2
        out[1], out[2] = constant * per_unit, sqrt(highest) * per_unit
