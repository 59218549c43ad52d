"""Small constructions of sparse matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cosim.arrays import Floats, Ints


def apply(matrix: sparse.sparray, x: NDArray[Any]) -> NDArray[Any]:
    """The matrix times each step's row of x."""
    return (matrix @ x.T).T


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


def runs(first: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """All pairs (i, j) with first[i] <= j < stop[i], in order."""
    counts = stop - first
    owner = np.repeat(np.arange(len(first)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - stop)[owner]


def pairs(starts: Ints, first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """Every entry of compressed row first[k] with every entry of row second[k], as (k, a, b)."""
    starts = starts.astype(np.int64)
    which, a = runs(starts[first], starts[first + 1])
    position, b = runs(starts[second[which]], starts[second[which] + 1])
    return which[position], a[position], b
