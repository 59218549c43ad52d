"""Small constructions of sparse matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cosim.arrays import Floats, Ints
from cosim.simd import kernel, plain

_SMALL = 2000  # up to this many entries, SciPy takes longer to start a product than to make it


def apply(matrix: sparse.sparray, x: NDArray[Any], transposed: bool = False) -> NDArray[Any]:
    """The matrix, or its transpose, times each step's row of x."""
    is_real = matrix.format == "csr" and matrix.data.dtype == x.dtype == np.float64
    if not is_real or x.ndim != 2 or len(matrix.data) > _SMALL:
        return ((matrix.T if transposed else matrix) @ x.T).T
    out = np.zeros((len(x), matrix.shape[int(transposed)]))
    starts, columns = plain(matrix.indptr, np.int64), plain(matrix.indices, np.int64)
    _multiply(starts, columns, matrix.data, plain(x), out, transposed)
    return out


@kernel
def _multiply(
    starts: Ints, columns: Ints, values: Floats, x: Floats, out: Floats, back: bool
) -> None:
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            source, target = (row, columns[entry]) if back else (columns[entry], row)
            value = values[entry]
            for step in range(len(x)):
                out[step, target] += value * x[step, source]


def pick(indices: Ints, size: int) -> sparse.csr_array:
    """The matrix that takes these entries of a vector."""
    count = len(indices)
    return sparse.csr_array((np.ones(count), indices, np.arange(count + 1)), shape=(count, size))


def sums(group_of: Ints, groups: int) -> sparse.csr_array:
    """The matrix that adds up the entries of each group."""
    return sparse.csr_array(pick(group_of, groups).T)


def scaled(factors: Floats, matrix: sparse.sparray) -> sparse.csr_array:
    """The matrix with each row multiplied by its factor."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    return matrix


def beside(*parts: NDArray[Any]) -> NDArray[Any]:
    """The columns of all parts. On small arrays `np.hstack` takes three times as long."""
    return np.concatenate(parts, axis=1)


def runs(first: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """All pairs (i, j) with first[i] <= j < stop[i], in order."""
    counts = stop - first
    owner = np.arange(len(first)).repeat(counts)
    return owner, np.arange(len(owner)) - (counts.cumsum() - stop)[owner]


def pairs(starts: Ints, first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """Every entry of compressed row first[k] with every entry of row second[k], as (k, a, b)."""
    starts = starts.astype(np.int64)
    which, a = runs(starts[first], starts[first + 1])
    position, b = runs(starts[second[which]], starts[second[which] + 1])
    return which[position], a[position], b
