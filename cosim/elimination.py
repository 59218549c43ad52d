"""The order and the fill of Gaussian elimination on a symmetric pattern."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Ints
from cosim.matrices import runs


class TooDense(Exception):
    """The factorisation would take more updates than were allowed."""


def minimum_degree(size: int, rows: Ints, columns: Ints) -> Ints:
    """Each vertex's place in an order of elimination that keeps the factor sparse."""
    links = sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    dominant = sparse.csc_array(sparse.diags_array(2 * links.sum(axis=0) + 1) - links)
    options = {"SymmetricMode": True}
    factors = splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return factors.perm_c.astype(np.int64)


class Fill:
    """The factor's pattern by columns, each with its diagonal first."""

    def __init__(self, size: int, rows: Ints, columns: Ints, most_updates: float = np.inf) -> None:
        """Only the entries on and below the diagonal count."""
        self.size = size
        lower = rows >= columns
        given = sparse.csc_array(
            (np.ones(lower.sum()), (rows[lower], columns[lower])), (size, size)
        )
        members, ends = given.indices.tolist(), given.indptr.tolist()
        below = [{column, *members[ends[column] : ends[column + 1]]} for column in range(size)]
        filled: list[int] = []
        starts, updates = [0], 0
        for each in below:
            column = sorted(each)
            if len(column) > 1:
                below[column[1]].update(column[1:])
            filled += column
            starts.append(len(filled))
            updates += len(column) * (len(column) - 1) // 2
            if updates > most_updates:
                raise TooDense
        self.starts, self.rows = np.array(starts, np.int64), np.array(filled, np.int64)
        self.columns = np.repeat(np.arange(size), np.diff(self.starts))
        self._keys = self.columns * size + self.rows

    def places(self, rows: Ints, columns: Ints) -> Ints:
        """Where these entries, or their mirror images, are. It is -1 outside the pattern."""
        keys = np.minimum(rows, columns).astype(np.int64) * self.size + np.maximum(rows, columns)
        found = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[found] == keys, found, -1)

    def targets(self, eliminated: int) -> Ints:
        """The entry that each update changes, as the first so many columns are eliminated.

        Each entry below a pivot makes one update with each entry from the first down to itself.
        """
        entries = np.arange(self.starts[eliminated])
        later, earlier = runs(self.starts[self.columns[entries]] + 1, entries + 1)
        return self.places(self.rows[later], self.rows[earlier])
