"""Fixed-point iterations on port currents, over one factored admittance matrix.

Packed arrays hold complex values (see `cosim.simd.pack`). Node arrays have one more node than
the feeder, the ground, which stays at zero.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from cosim import simd
from cosim.arrays import Complexes, Floats, Ints
from cosim.network.loads import draw
from cosim.simd import Lanes, Vector, kernel, lanes, largest, maximum, routine, splat, sqrt, total


class Triangle(NamedTuple):
    """A triangular factor by rows, without its diagonal."""

    starts: Ints
    columns: Ints
    values: Complexes


class Factors(NamedTuple):
    """A sparse LU factorisation, with each port's place in it.

    A few nodes may be left for last. Their part of the matrix, the corner, is solved by a dense
    inverse that each step has of its own, so that taps and capacitors can differ between steps.
    """

    lower: Triangle
    upper: Triangle
    pivots: Complexes  # reciprocals
    rows: Ints  # per node: where its current goes
    columns: Ints  # per node: where its voltage comes out
    port_rows: Ints
    port_columns: Ints
    schur: Complexes  # the corner's Schur complement
    corner: Floats  # see `pack_corner`


def factor(matrix: sparse.sparray, ports: Ints, last: Ints | None = None) -> Factors:
    """Factor a nodal matrix, with the `last` nodes in the corner. RuntimeError says singular."""
    size, matrix = matrix.shape[0], sparse.csr_array(matrix)
    last = np.zeros(0, np.int64) if last is None else last
    inner = np.setdiff1d(np.arange(size), last)
    part = matrix[inner][:, inner] if len(last) else matrix
    options = {"SymmetricMode": True}
    lu = splu(sparse.csc_array(part), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options)
    rows, columns = np.full((2, size + 1), size, np.int64)
    rows[inner], columns[inner] = lu.perm_r, lu.perm_c
    rows[last] = columns[last] = np.arange(len(inner), size)
    lower, upper, schur = sparse.tril(lu.L, -1), sparse.triu(lu.U, 1), np.zeros((0, 0), complex)
    inverse = schur
    if len(last):
        right = matrix[inner[np.argsort(lu.perm_r)]][:, last].toarray()
        below = matrix[last][:, inner[np.argsort(lu.perm_c)]].toarray()
        right = spsolve_triangular(sparse.csr_array(lu.L), right)
        below = spsolve_triangular(sparse.csr_array(lu.U.T), below.T).T
        schur = matrix[last][:, last].toarray() - below @ right
        lower = sparse.vstack([lower, sparse.csr_array(below)])
        upper = sparse.hstack([upper, sparse.csr_array(right)])
        try:
            inverse = np.linalg.inv(schur)
        except np.linalg.LinAlgError as error:
            raise RuntimeError("the corner is singular") from error
    return Factors(
        *(_triangle(lower), _triangle(upper), 1 / lu.U.diagonal()),
        *(rows, columns, rows[ports], columns[ports]),
        *(schur, pack_corner(inverse[None], np.zeros((1, len(last)), complex))),
    )


def pack_corner(inverses: Complexes, shifts: Complexes) -> Floats:
    """For each step, the corner's inverse, and by how much its open-circuit voltages differ."""
    return simd.pack(np.concatenate([inverses, shifts[:, :, None]], 2).reshape(len(shifts), -1))


def _triangle(part: sparse.sparray) -> Triangle:
    by_rows = sparse.csr_array(part)
    by_rows.eliminate_zeros()
    starts, columns = by_rows.indptr.astype(np.int64), by_rows.indices.astype(np.int64)
    return Triangle(starts, columns, by_rows.data)


@simd.inlined  # LLVM leaves it a call, which costs as much as a row's few entries
def _remainder(triangle: Triangle, row: int, x: Lanes) -> tuple[Vector, Vector]:
    real, imaginary = x[2 * row], x[2 * row + 1]
    for entry in range(np.uint64(triangle.starts[row]), np.uint64(triangle.starts[row + 1])):
        value, at = triangle.values[entry], 2 * triangle.columns[entry]
        real -= value.real * x[at] - value.imag * x[at + 1]
        imaginary -= value.real * x[at + 1] + value.imag * x[at]
    return real, imaginary


@routine
def _substitute(factors: Factors, block: int, x: Lanes, shifted: float) -> None:
    """`x` has room for the corner's currents after the ground."""
    inner, size = len(factors.pivots), len(factors.rows) - 1
    for row in range(size):
        x[2 * row], x[2 * row + 1] = _remainder(factors.lower, row, x)
    count, corner = size - inner, lanes(factors.corner, block % len(factors.corner))
    for index in range(2 * count):
        x[2 * size + 2 + index] = x[2 * inner + index]
    for row in range(count):
        first = 2 * row * (count + 1)
        real, imaginary = corner[first + 2 * count], corner[first + 2 * count + 1]
        real, imaginary = shifted * real, shifted * imaginary
        for column in range(count):
            at, given = first + 2 * column, 2 * (size + 1 + column)
            real += corner[at] * x[given] - corner[at + 1] * x[given + 1]
            imaginary += corner[at] * x[given + 1] + corner[at + 1] * x[given]
        x[2 * (inner + row)], x[2 * (inner + row) + 1] = real, imaginary
    for row in range(inner - 1, -1, -1):
        real, imaginary = _remainder(factors.upper, row, x)
        pivot = factors.pivots[row]
        x[2 * row] = pivot.real * real - pivot.imag * imaginary
        x[2 * row + 1] = pivot.real * imaginary + pivot.imag * real
    x[2 * size] = x[2 * size + 1] = 0.0


@routine
def _clear(x: Lanes, size: int) -> None:
    for index in range(size):
        x[index] = 0.0


@routine
def _inject(factors: Factors, port: int, x: Lanes, real: Vector, imaginary: Vector) -> None:
    into, out_of = 2 * factors.port_rows[port, 0], 2 * factors.port_rows[port, 1]
    x[into] += real
    x[into + 1] += imaginary
    x[out_of] -= real
    x[out_of + 1] -= imaginary


@routine
def _across(factors: Factors, port: int, x: Lanes) -> tuple[Vector, Vector]:
    high, low = 2 * factors.port_columns[port, 0], 2 * factors.port_columns[port, 1]
    return x[high] - x[low], x[high + 1] - x[low + 1]


@routine
def _export(factors: Factors, x: Lanes, nodes: Lanes) -> None:
    for node in range(len(factors.rows) - 1):
        at = 2 * factors.columns[node]
        nodes[2 * node], nodes[2 * node + 1] = x[at], x[at + 1]


@simd.inlined
def _drawn(
    table: Floats, port: int, magnitude: Vector, scale: Lanes, injected: Lanes
) -> tuple[Vector, ...]:
    """P and Q out of the network at a load's or a device's port, and their slopes."""
    if port >= len(table):
        at = 2 * (port - len(table))
        return -injected[at], -injected[at + 1], splat(0.0), splat(0.0)
    p, q, p_slope, q_slope = draw(table, port, magnitude)
    return p * scale[port], q * scale[port], p_slope * scale[port], q_slope * scale[port]


@kernel
def pack_ports(
    ports: Ints,
    load_of_port: Ints,
    load: Floats,
    injection: Complexes,
    voltages: Complexes,
    multipliers: Floats,
    injections: Floats,
    port_voltages: Floats,
) -> None:
    """Fill the last three arrays, which are packed. A port with both ends grounded stays zero."""
    loads = len(load_of_port)
    for block in range(len(port_voltages)):
        for port in range(len(ports)):
            high, low = ports[port, 0], ports[port, 1]
            if high < 0 and low < 0:
                continue
            for lane in range(simd.WIDTH):
                step = np.uint64(min(block * simd.WIDTH + lane, len(load) - 1))
                across = voltages[step, high] if high >= 0 else 0j
                across -= voltages[step, low] if low >= 0 else 0j
                port_voltages[block, 2 * port, lane] = across.real
                port_voltages[block, 2 * port + 1, lane] = across.imag
                if port < loads:
                    multipliers[block, port, lane] = load[step, load_of_port[port]]
                else:
                    power = injection[step, port - loads]
                    injections[block, 2 * (port - loads), lane] = power.real
                    injections[block, 2 * (port - loads) + 1, lane] = power.imag


@kernel
def iterate_flow(
    factors: Factors,
    table: Floats,
    folded: Complexes,
    open_circuit: Complexes,
    multipliers: Floats,
    injections: Floats,
    port_voltages: Floats,
    node_changes: Floats,
    work: Floats,
    tolerance: float,
    most: int,
) -> bool:
    """Iterate `port_voltages` to the AC solution; the nodes come out less their open circuit."""
    x = lanes(work, 0)
    converged = True
    for block in range(len(port_voltages)):
        v = lanes(port_voltages, block)
        scale, injected = lanes(multipliers, block), lanes(injections, block)
        settled = False
        for _ in range(most):
            _clear(x, work.shape[1])
            for port in range(len(folded)):
                real, imaginary = v[2 * port], v[2 * port + 1]
                squared = real * real + imaginary * imaginary + 1e-200
                p, q, _p, _q = _drawn(table, port, sqrt(squared), scale, injected)
                inverse = 1 / squared
                g, b = folded[port].real - p * inverse, folded[port].imag + q * inverse
                _inject(factors, port, x, g * real - b * imaginary, g * imaginary + b * real)
            _substitute(factors, block, x, 1.0)
            change = check = splat(0.0)
            for port in range(len(folded)):
                real, imaginary = _across(factors, port, x)
                real += open_circuit[port].real
                imaginary += open_circuit[port].imag
                moved, turned = real - v[2 * port], imaginary - v[2 * port + 1]
                change = maximum(change, moved * moved + turned * turned)
                check += moved
                v[2 * port], v[2 * port + 1] = real, imaginary
            if not np.isfinite(total(check)):
                break
            if largest(change) <= tolerance * tolerance:
                settled = True
                break
        converged &= settled
        _export(factors, x, lanes(node_changes, block))
    return converged


@kernel
def linearise_ports(
    table: Floats,
    folded: Complexes,
    multipliers: Floats,
    injections: Floats,
    port_voltages: Floats,
    direct: Floats,
    mirrored: Floats,
) -> None:
    """Each port's current changes by direct * dv + mirrored * conj(dv)."""
    for block in range(len(port_voltages)):
        v, a, b = lanes(port_voltages, block), lanes(direct, block), lanes(mirrored, block)
        scale, injected = lanes(multipliers, block), lanes(injections, block)
        for port in range(len(folded)):
            real, imaginary = v[2 * port], v[2 * port + 1]
            squared = real * real + imaginary * imaginary + 1e-100
            magnitude = sqrt(squared)
            p, q, p_slope, q_slope = _drawn(table, port, magnitude, scale, injected)
            half = 0.5 / magnitude
            a[2 * port] = folded[port].real - p_slope * half
            a[2 * port + 1] = folded[port].imag + q_slope * half
            inverse = 1 / squared
            g, h = p * inverse - p_slope * half, q_slope * half - q * inverse
            cosine = (real * real - imaginary * imaginary) * inverse
            sine = 2 * real * imaginary * inverse
            b[2 * port], b[2 * port + 1] = g * cosine - h * sine, g * sine + h * cosine


@kernel
def iterate_linear(
    factors: Factors,
    direct: Floats,
    mirrored: Floats,
    currents: Floats,
    port_voltages: Floats,
    work: Floats,
    tolerance: float,
    most: int,
) -> bool:
    """Replace node `currents` by the voltages that they cause, the ports responding linearly."""
    x = lanes(work, 0)
    ports = len(factors.port_rows)
    converged = True
    for block in range(len(currents)):
        a, b = lanes(direct, block % len(direct)), lanes(mirrored, block % len(direct))
        v, given = lanes(port_voltages, block), lanes(currents, block)
        settled = False
        for _ in range(most):
            for node in range(len(factors.rows) - 1):
                at = 2 * factors.rows[node]
                x[at], x[at + 1] = given[2 * node], given[2 * node + 1]
            for port in range(ports):
                at = 2 * port
                real = (a[at] + b[at]) * v[at] + (b[at + 1] - a[at + 1]) * v[at + 1]
                imaginary = (a[at + 1] + b[at + 1]) * v[at] + (a[at] - b[at]) * v[at + 1]
                _inject(factors, port, x, real, imaginary)
            _substitute(factors, block, x, 0.0)
            change = size = check = splat(0.0)
            for port in range(ports):
                real, imaginary = _across(factors, port, x)
                moved, turned = real - v[2 * port], imaginary - v[2 * port + 1]
                change = maximum(change, moved * moved + turned * turned)
                size = maximum(size, real * real + imaginary * imaginary)
                check += moved * moved
                v[2 * port], v[2 * port + 1] = real, imaginary
            if not np.isfinite(total(check)):
                break
            if largest(change) <= tolerance * tolerance * largest(size):
                settled = True
                break
        converged &= settled
        _export(factors, x, given)
    return converged
