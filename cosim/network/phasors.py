"""Squared magnitudes of phasors that are sparse sums of node voltages, and their gradients.

Losses and limits are both made of these. Rows of all arrays are steps.
"""

import numpy as np
from scipy import sparse

from cosim import simd
from cosim.arrays import Complexes, Floats, Ints
from cosim.simd import Lanes, Vector, inlined, kernel, lanes


def squares(matrix: sparse.csr_array, voltages: Complexes) -> Floats:
    """|matrix v|^2: (steps, rows) from (steps, nodes), or (rows,) from (nodes,)."""
    if voltages.ndim == 1:
        return squares(matrix, voltages[None])[0]
    found = np.empty((len(voltages), matrix.shape[0]))
    _squares(*_operands(matrix, voltages), found, simd.empty(2, 2 * max(matrix.shape)))
    return found


def squares_gradient(matrix: sparse.csr_array, weights: Floats, voltages: Complexes) -> Complexes:
    """g such that each step's sum of weights * |matrix v|^2 changes by Re(conj(g) . dv).

    `weights` has a column for each row of the matrix, or one for all.
    """
    assert weights.shape in ((len(voltages), 1), (len(voltages), matrix.shape[0]))
    found, work = np.empty(voltages.shape, complex), simd.empty(3, 2 * max(matrix.shape))
    _gradient(*_operands(matrix, voltages), simd.plain(weights), found.view(float), work)
    return found


def load_kernels() -> None:
    """So that the first step does not wait for them."""
    matrix, voltages = sparse.csr_array(np.ones((1, 1))), np.ones((1, 1), complex)
    squares_gradient(matrix, squares(matrix, voltages), voltages)


def _operands(
    matrix: sparse.csr_array, voltages: Complexes
) -> tuple[Ints, Ints, Complexes, Floats]:
    assert matrix.format == "csr" and voltages.shape[1] == matrix.shape[1]
    return (
        simd.plain(matrix.indptr, np.int64),
        simd.plain(matrix.indices, np.int64),
        simd.plain(matrix.data, complex),
        simd.plain(voltages, complex).view(float),
    )


@inlined
def _phasor(
    starts: Ints, columns: Ints, values: Complexes, row: int, v: Lanes
) -> tuple[Vector, Vector]:
    real = imaginary = simd.splat(0.0)
    for entry in range(starts[row], starts[row + 1]):
        value, at = values[entry], 2 * columns[entry]
        real += value.real * v[at] - value.imag * v[at + 1]
        imaginary += value.real * v[at + 1] + value.imag * v[at]
    return real, imaginary


@kernel
def _squares(
    starts: Ints, columns: Ints, values: Complexes, voltages: Floats, found: Floats, work: Floats
) -> None:
    v, square = lanes(work, 0), lanes(work, 1)
    for first in range(0, len(voltages), simd.WIDTH):
        simd.pack_block(voltages, first, work, 0)
        for row in range(len(starts) - 1):
            real, imaginary = _phasor(starts, columns, values, row, v)
            square[row] = real * real + imaginary * imaginary
        simd.unpack_block(work, 1, found, first)


@kernel
def _gradient(
    starts: Ints,
    columns: Ints,
    values: Complexes,
    voltages: Floats,
    weights: Floats,
    found: Floats,
    work: Floats,
) -> None:
    v, weight, gradient = lanes(work, 0), lanes(work, 1), lanes(work, 2)
    for first in range(0, len(voltages), simd.WIDTH):
        simd.pack_block(voltages, first, work, 0)
        simd.pack_block(weights, first, work, 1)
        for index in range(found.shape[1]):
            gradient[index] = 0.0
        for row in range(len(starts) - 1):
            real, imaginary = _phasor(starts, columns, values, row, v)
            twice = 2 * weight[min(row, weights.shape[1] - 1)]
            real, imaginary = twice * real, twice * imaginary
            for entry in range(starts[row], starts[row + 1]):
                value, at = values[entry], 2 * columns[entry]
                gradient[at] += value.real * real + value.imag * imaginary
                gradient[at + 1] += value.real * imaginary - value.imag * real
        simd.unpack_block(work, 2, found, first)
