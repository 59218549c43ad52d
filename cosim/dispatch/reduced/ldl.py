"""The sparse LDL' factorisation of one step's Newton matrix K, for eight steps at a time.

K is quasi-definite, so the order of elimination is fixed in advance. What the chain of states needs
of it is C = links inv(K) links'. Where the states are few, the links are further rows of the factor
and leave all of C behind. Otherwise only C's diagonal is found, from selected entries of inv(K).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cosim.arrays import Floats, Ints
from cosim.dispatch.reduced.program import Layout
from cosim.elimination import Fill
from cosim.matrices import pairs, runs
from cosim.simd import Lanes, Vector, if_greater, routine, splat

Places = NDArray[np.uint32]  # unsigned, so that numba does not test for negative indices

# The diagonal is raised by this share, and by this much, so that rounding cannot turn a pivot.
_INFLATION, _REGULARISATION = 1e-14, 1e-15
# A multiplier's pivot is not regularised, and beside a switch it is rightly very small.
_LEAST_PIVOT, _LEAST_MULTIPLIER_PIVOT = 1e-18, 1e-30


class Entries(NamedTuple):
    """A list of products: `places[:, 0]` gains `values` times what `places[:, 1]` points to."""

    places: Places
    values: Floats


class Pattern(NamedTuple):
    """The factor by columns, diagonal first. The states' columns, and their stiffness, follow."""

    variables: int
    states: int
    size: int
    signs: Floats
    starts: Places
    ends: Places  # of each column, without the links' rows
    rows: Places
    target_starts: Ints
    targets: Places
    barrier: Entries  # the cones' weights into K
    links: Entries  # the links' gains into the factor, where they are rows of it
    link_pairs: Entries  # entries of inv(K) into the diagonal of C, where they are not
    support_starts: Ints
    support_places: Places  # each support's lower triangle, by rows


def entries(first: Ints, second: Ints, values: Floats) -> Entries:
    places = np.column_stack([first, second]).astype(np.uint32)
    return Entries(places, np.ascontiguousarray(values, np.float64))


def analyse(layout: Layout) -> tuple[Pattern, Fill]:
    variables, states, size = layout.variables, layout.states, layout.size
    left, right, weight, products = _barrier_products(layout)
    members, widths = layout.supports
    support, later = runs(0 * widths, widths)
    position, earlier = runs(0 * later, later + 1)
    triangles = members[support, later][position], members[support[position], earlier]
    hessian = sparse.coo_array(layout.cliques.T @ layout.cliques)
    links = sparse.coo_array(layout.links)
    coupled = [(left, right), triangles, (hessian.row, hessian.col)]
    if layout.direct:
        corner = variables + np.array(np.tril_indices(states))
        coupled += [(variables + links.row, links.col), (corner[0], corner[1])]
    first, second = (np.concatenate(part).astype(np.int64) for part in zip(*coupled, strict=True))
    fill = Fill(size, np.maximum(first, second), np.minimum(first, second))

    on_state = len(fill.rows) + left - variables
    barrier = entries(
        np.where(left < variables, fill.places(left, right), on_state), weight, products
    )
    inside = link_pairs = entries(links.row[:0], links.row[:0], links.data[:0])
    if layout.direct:
        inside = entries(fill.places(variables + links.row, links.col), links.row, links.data)
    else:
        link_pairs = _link_pairs(layout, fill)
    below = np.diff(fill.starts)[:variables] - 1
    among_variables = np.bincount(fill.columns[fill.rows < variables], minlength=size)
    pattern = Pattern(
        variables,
        states,
        len(fill.rows) + states,
        layout.signs,
        fill.starts.astype(np.uint32),
        (fill.starts[:-1] + among_variables).astype(np.uint32),
        fill.rows.astype(np.uint32),
        np.r_[0, np.cumsum(below * (below + 1) // 2)].astype(np.int64),
        fill.targets(variables).astype(np.uint32),
        barrier,
        inside,
        link_pairs,
        np.r_[0, np.cumsum(widths * (widths + 1) // 2)].astype(np.int64),
        fill.places(*triangles).astype(np.uint32),
    )
    return pattern, fill


def _barrier_products(layout: Layout) -> tuple[Ints, Ints, Ints, Floats]:
    """The lower triangle of rows' W^-2 rows: each product's row, column, weight and factor."""
    rows, at = layout.rows, 3 * np.arange(layout.circles)
    linear = np.arange(3 * layout.circles, rows.shape[0])
    # A circle's three weights are the 2 x 2 block of its last two rows.
    first = np.r_[at + 1, at + 1, at + 2, at + 2, linear]
    second = np.r_[at + 1, at + 2, at + 1, at + 2, linear]
    weight = np.r_[at, at + 1, at + 1, at + 2, linear]
    which, a, b = pairs(rows.indptr, first, second)
    kept = rows.indices[a] >= rows.indices[b]
    which, a, b = which[kept], a[kept], b[kept]
    return rows.indices[a], rows.indices[b], weight[which], rows.data[a] * rows.data[b]


def _link_pairs(layout: Layout, fill: Fill) -> Entries:
    """The products within each link whose entry of inv(K) lies in the factor's pattern."""
    links = sparse.csc_array(layout.links)
    stop = fill.starts[layout.variables]
    entry, a, b = pairs(links.indptr, fill.rows[:stop], fill.columns[:stop])
    same = links.indices[a] == links.indices[b]
    entry, a, b = entry[same], a[same], b[same]
    twice = 1 + (fill.rows[entry] != fill.columns[entry])
    return entries(links.indices[a], entry, twice * links.data[a] * links.data[b])


@routine
def add_entries(listed: Entries, source: Lanes, target: Lanes) -> None:
    for k in range(len(listed.values)):
        target[listed.places[k, 0]] += listed.values[k] * source[listed.places[k, 1]]


@routine
def add_products(pattern: Pattern, m: Lanes, support: int, width: int, x: Lanes, rank: int) -> None:
    """Add x x' over a support, where x is (width + 1, rank). Pairs of rows halve the loads."""
    first, places = pattern.support_starts[support], pattern.support_places
    for i in range(0, width, 2):
        top, bottom = first + i * (i + 1) // 2, first + (i + 1) * (i + 2) // 2
        for j in range(0, i + 1, 2):
            a = b = c = d = splat(0.0)
            for k in range(rank):
                upper, lower = x[i * rank + k], x[(i + 1) * rank + k]
                left, right = x[j * rank + k], x[(j + 1) * rank + k]
                a, b = a + upper * left, b + upper * right
                c, d = c + lower * left, d + lower * right
            m[places[top + j]] += a
            if j < i:
                m[places[top + j + 1]] += b
            if i + 1 < width:
                m[places[bottom + j]] += c
                m[places[bottom + j + 1]] += d


@routine
def _reciprocal(pivot: Vector, sign: float) -> Vector:
    """A pivot that rounding has wiped out freezes its variable for this iteration."""
    least = _LEAST_PIVOT if sign > 0 else _LEAST_MULTIPLIER_PIVOT
    return if_greater(sign * pivot, least, 1 / pivot, 0.0)


@routine
def factor(pattern: Pattern, m: Lanes, column: Lanes) -> None:
    """Replace K by L, with the pivots' reciprocals on its diagonal. `column` is work space."""
    for j in range(pattern.variables):
        at = pattern.starts[j]
        m[at] += _INFLATION * m[at] + _REGULARISATION * (pattern.signs[j] > 0)
    for j in range(pattern.variables):
        first, count = (
            np.int64(pattern.starts[j]) + 1,
            pattern.starts[j + 1] - pattern.starts[j] - 1,
        )
        pivot = m[first - 1] = _reciprocal(m[first - 1], pattern.signs[j])
        update = np.uint64(pattern.target_starts[j])
        for a in range(np.int64(count)):
            column[a] = m[first + a]
            value = m[first + a] = m[first + a] * pivot
            for b in range(a + 1):
                m[pattern.targets[update]] -= value * column[b]
                update += np.uint64(1)


@routine
def solve(pattern: Pattern, m: Lanes, x: Lanes) -> None:
    """Replace x by inv(K) x."""
    for j in range(pattern.variables):
        value = x[j]
        for entry in range(pattern.starts[j] + np.uint32(1), pattern.ends[j]):
            x[pattern.rows[entry]] -= m[entry] * value
    for j in range(pattern.variables - 1, -1, -1):
        value = x[j] * m[pattern.starts[j]]
        for entry in range(pattern.starts[j] + np.uint32(1), pattern.ends[j]):
            value -= m[entry] * x[pattern.rows[entry]]
        x[j] = value


@routine
def select_inverse(pattern: Pattern, m: Lanes, z: Lanes) -> None:
    """Set z to the entries of inv(K) in the factor's pattern, by Takahashi's recurrence."""
    for j in range(pattern.variables - 1, -1, -1):
        first, stop = np.int64(pattern.starts[j]) + 1, np.int64(pattern.starts[j + 1])
        update = np.uint64(pattern.target_starts[j])
        for a in range(first, stop):
            own, value = m[a], splat(0.0)
            for b in range(first, a):
                known = z[pattern.targets[update]]
                value -= known * m[b]
                z[b] -= known * own
                update += np.uint64(1)
            z[a] = value - z[pattern.targets[update]] * own
            update += np.uint64(1)
        value = m[first - 1]
        for a in range(first, stop):
            value -= m[a] * z[a]
        z[first - 1] = value
