"""Cholesky elimination of one step's own variables, leaving its part of the chain.

The matrix is [[M, E'], [E, 0]] over (local, dense, link multipliers). The local columns are
sparse, and a list of operations fixed in advance eliminates them; the rest is dense.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.dispatch.reduced.program import Layout
from cosim.simd import Lanes, Vector, if_greater, routine, splat, sqrt

_INFLATION = 1 + 1e-14  # of the diagonal, so that rounding cannot make a pivot negative


class Pattern(NamedTuple):
    """Where each entry lives: the dense square by rows, the stiffness, then local columns."""

    local: int
    dense: int
    states: int
    side: int  # of the dense square, even
    size: int
    sums: Ints  # (n, 2): entry += coefficient * weight of a row
    sum_coefficients: Floats
    link_entries: Ints
    link_coefficients: Floats
    column_starts: Ints  # each local column's entries, its diagonal first
    entry_rows: Ints
    update_starts: Ints
    updates: Ints  # (n, 3): first -= second * third


def analyse(layout: Layout) -> Pattern:
    local, first_state = layout.local, layout.local + layout.dense
    side = layout.dense + layout.states + layout.states % 2
    rows = [
        list(zip(layout.rows.indices[a:b].tolist(), layout.rows.data[a:b].tolist(), strict=True))
        for a, b in zip(layout.rows.indptr, layout.rows.indptr[1:], strict=False)
    ]
    pairs = [(row, row, row) for row in range(3 * layout.circles, len(rows))]
    for at in range(0, 3 * layout.circles, 3):
        x, y = at + 1, at + 2
        pairs += [(x, x, at), (x, y, at + 1), (y, x, at + 1), (y, y, at + 2)]
    products = [
        (i, j, weight, a * b)
        for first, second, weight in pairs
        for i, a in rows[first]
        for j, b in rows[second]
        if i >= j
    ]
    links = layout.links.tocoo()
    link_places = list(zip((first_state + links.row).tolist(), links.col.tolist(), strict=True))

    below: list[set[int]] = [set() for _ in range(local)]
    for i, j in [product[:2] for product in products] + link_places:
        if j < min(i, local):
            below[j].add(i)
    for column in below:
        if column and (parent := min(column)) < local:
            below[parent] |= column - {parent}
    entries = [(i, j) for j, column in enumerate(below) for i in (j, *sorted(column))]
    first_entry = side * side + layout.states
    sparse_places = {entry: first_entry + index for index, entry in enumerate(entries)}

    def place(i: int, j: int) -> int:
        return sparse_places[i, j] if j < local else (i - local) * side + j - local

    updates = [
        [
            (place(b, a), place(a, j), place(b, j))
            for a, b in combinations_with_replacement(sorted(column), 2)
        ]
        for j, column in enumerate(below)
    ]
    sums = [
        (place(i, j) if j < first_state else side * side + j - first_state, weight)
        for i, j, weight, _ in products
    ]
    return Pattern(
        local,
        layout.dense,
        layout.states,
        side,
        first_entry + len(entries),
        np.array(sums, np.int64).reshape(-1, 2),
        np.array([product[3] for product in products], float),
        np.array([place(i, j) for i, j in link_places], np.int64),
        links.data.astype(float),
        first_entry + np.cumsum([0, *(len(column) + 1 for column in below)], dtype=np.int64),
        np.array([i for i, _ in entries], np.int64),
        np.cumsum([0, *map(len, updates)], dtype=np.int64),
        np.array([each for column in updates for each in column], np.int64).reshape(-1, 3),
    )


@routine
def _dots(x: Lanes, first: int, second: int, stride: int, count: int) -> tuple[Vector, ...]:
    """The four dot products of two pairs of rows, which halves the loads."""
    a = b = c = d = splat(0.0)
    for k in range(count):
        top, bottom = x[first * stride + k], x[(first + 1) * stride + k]
        left, right = x[second * stride + k], x[(second + 1) * stride + k]
        a, b, c, d = a + top * left, b + top * right, c + bottom * left, d + bottom * right
    return a, b, c, d


@routine
def _reciprocal_root(pivot: Vector) -> Vector:
    """A pivot that rounding has wiped out freezes its variable for this iteration."""
    return if_greater(pivot, 1e-14, 1 / sqrt(pivot), 0.0)


@routine
def factor_stage(
    pattern: Pattern,
    m: Lanes,
    weights: Lanes,
    gain: Vector,
    shared: Floats,
    shared_weights: Lanes,
    roots: Lanes,
    rank: int,
) -> None:
    """Assemble and factor in `m`. `roots` (dense, rank) adds its outer product to the Hessian."""
    side, dense = pattern.side, pattern.dense
    for i in range(side):
        for j in range(i + 1):
            value = splat(0.0)
            for which in range(len(shared) if i < dense else 0):
                value += shared_weights[which] * shared[which, i, j]
            m[i * side + j] = value
    for entry in range(side * side, pattern.size):
        m[entry] = 0.0
    for k in range(len(pattern.sums)):
        m[pattern.sums[k, 0]] += pattern.sum_coefficients[k] * weights[pattern.sums[k, 1]]
    for k in range(len(pattern.link_entries)):
        m[pattern.link_entries[k]] = pattern.link_coefficients[k] * gain

    for column in range(pattern.local):
        m[pattern.column_starts[column]] *= _INFLATION
    for i in range(dense):
        m[i * side + i] *= _INFLATION

    for column in range(pattern.local):
        diagonal = pattern.column_starts[column]
        pivot = m[diagonal] = _reciprocal_root(m[diagonal])
        for entry in range(diagonal + 1, pattern.column_starts[column + 1]):
            m[entry] *= pivot
        for k in range(pattern.update_starts[column], pattern.update_starts[column + 1]):
            m[pattern.updates[k, 0]] -= m[pattern.updates[k, 1]] * m[pattern.updates[k, 2]]

    for i in range(0, side, 2):
        for j in range(0, i + 1, 2):
            top, bottom, corner = i * side + j, (i + 1) * side + j, j * side + j
            more = _dots(roots, i, j, rank, rank if i < dense else 0)
            less = _dots(m, i, j, side, min(j, dense))
            a, b = m[top] + more[0] - less[0], m[top + 1] + more[1] - less[1]
            c, d = m[bottom] + more[2] - less[2], m[bottom + 1] + more[3] - less[3]
            if j < dense and i == j:
                a = _reciprocal_root(a)
                c *= a
                d = _reciprocal_root(d - c * c)
            elif j < dense:
                a, c = a * m[corner], c * m[corner]
                b = (b - a * m[corner + side]) * m[corner + side + 1]
                d = (d - c * m[corner + side]) * m[corner + side + 1]
            m[top], m[bottom], m[bottom + 1] = a, c, d
            m[top + 1] = b if i != j else splat(0.0)


@routine
def forward(pattern: Pattern, m: Lanes, v: Lanes) -> None:
    local, first = pattern.local, pattern.column_starts[0]
    for column in range(local):
        diagonal = pattern.column_starts[column]
        value = v[column] = v[column] * m[diagonal]
        for entry in range(diagonal + 1, pattern.column_starts[column + 1]):
            v[pattern.entry_rows[entry - first]] -= m[entry] * value
    for i in range(pattern.dense + pattern.states):
        value = v[local + i]
        for j in range(min(i, pattern.dense)):
            value -= m[i * pattern.side + j] * v[local + j]
        v[local + i] = value * m[i * pattern.side + i] if i < pattern.dense else value


@routine
def backward(pattern: Pattern, m: Lanes, v: Lanes) -> None:
    local, first = pattern.local, pattern.column_starts[0]
    for i in range(pattern.dense + pattern.states - 1, -1, -1):
        if i < pattern.dense:
            v[local + i] *= m[i * pattern.side + i]
        value = v[local + i]
        for j in range(min(i, pattern.dense)):
            v[local + j] -= m[i * pattern.side + j] * value
    for column in range(local - 1, -1, -1):
        diagonal = pattern.column_starts[column]
        value = v[column]
        for entry in range(diagonal + 1, pattern.column_starts[column + 1]):
            value -= m[entry] * v[pattern.entry_rows[entry - first]]
        v[column] = value * m[diagonal]
