"""The least value of a quadratic over the network's equations, with proof that there is one.

For each step, the problem

    minimise  v* W v + 2 Re(g* v) + z* inv(D) z   subject to   Y v = z + r

has the matrix K = [[W, Y*], [Y, -D]]. It is strictly convex exactly when K has as many positive as
negative eigenvalues, and its least value is then -h* inv(K) h with h = (g, -r). One sparse LDL*
factorisation, with a 2 x 2 pivot per node, gives both.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim import simd
from cosim.arrays import Complexes, Floats, Ints
from cosim.elimination import Fill, minimum_degree
from cosim.matrices import runs
from cosim.simd import Lanes, Vector, absolute, if_greater, kernel, lanes, log, routine, splat

MOST_UPDATES = 5_000_000  # beyond this a mesh fills in too much to be worth a bound
# Each pivot is lowered by this share of the sizes that were summed into it. That outweighs the
# rounding errors, and a lower matrix can only lower the result or fail the test.
_MARGIN = 32 * np.finfo(float).eps
# A node pair's 2 x 2 complex block takes eight places: W, Y*, Y and -D, in this order.
_W, _Y_ADJOINT, _Y, _D, _BLOCK = 0, 2, 4, 6, 8
_NO_PLACES = np.zeros((0, 3), np.int64)


class Stamps(NamedTuple):
    """Entries of W, Y or D, each to be multiplied by one of a step's real coefficients."""

    rows: Ints
    columns: Ints
    values: Complexes
    coefficients: Ints


def whole(matrix: sparse.sparray, coefficient: int) -> Stamps:
    """A matrix times one coefficient."""
    entries = sparse.coo_array(matrix)
    return Stamps(entries.row, entries.col, entries.data, np.full(entries.nnz, coefficient))


def outer(matrix: sparse.sparray, first: int, factor: complex = 1) -> Stamps:
    """factor * M* diag(c) M, where c are the coefficients from `first` on."""
    by_rows = sparse.csr_array(matrix)
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(by_rows.indptr))
    left, right = runs(by_rows.indptr[row], by_rows.indptr[row + 1])
    values = factor * by_rows.data[left].conj() * by_rows.data[right]
    return Stamps(by_rows.indices[left], by_rows.indices[right], values, first + row[left])


class Minimum(NamedTuple):
    """Its arrays are packed."""

    value: Floats  # -inf where convexity is not proved
    log_determinant: Floats  # of |K|
    inverse: Floats  # per pair of nodes, inv(K) across it: the W, D and complex Y corners


class _Schedule(NamedTuple):
    order: Ints  # the node behind each pivot
    starts: Ints  # each column's blocks, its diagonal first
    rows: Ints  # per block
    targets: Ints  # per update, in the order of elimination: the block that it changes
    places: Ints  # per stamp: where it goes
    coefficients: Ints
    values: Floats


class Saddle:
    """The pattern of K, analysed once."""

    def __init__(
        self, size: int, w: Sequence[Stamps], y: Sequence[Stamps], d: Sequence[Stamps]
    ) -> None:
        parts = [(_W, each) for each in w] + [(_Y, each) for each in y]
        parts += [(_Y_ADJOINT, Stamps(s.columns, s.rows, s.values.conj(), s[3])) for s in y]
        parts += [(_D, each._replace(values=-each.values)) for each in d]
        corner = np.concatenate([np.full(len(each.rows), at) for at, each in parts])
        fields = zip(*(each for _, each in parts), strict=True)
        rows, columns, values, coefficients = map(np.concatenate, fields)
        position = minimum_degree(size, rows, columns)
        rows, columns = position[rows], position[columns]
        kept = rows >= columns
        fill = Fill(size, rows, columns, MOST_UPDATES)
        starts, filled, targets = fill.starts, fill.rows, fill.targets(size)

        places = _BLOCK * fill.places(rows[kept], columns[kept]) + corner[kept]
        places, coefficients = np.r_[places, places + 1], np.tile(coefficients[kept], 2)
        numbers = np.r_[values[kept].real, values[kept].imag]
        used = np.flatnonzero(numbers)
        used = used[np.argsort(places[used], kind="stable")]
        stamps = places[used], coefficients[used].astype(np.int64), numbers[used]
        self._schedule = _Schedule(np.argsort(position), starts, filled, targets, *stamps)
        self._matrix = simd.empty(2, _BLOCK * len(filled))  # the factor, and the inverse
        self._sizes = simd.empty(1, 2 * size)
        self._fill, self._position = fill, position

    def places(self, pairs: Ints) -> Ints:
        """(pairs, 3) the blocks of the later-eliminated node, of the other, and between them."""
        at = -np.sort(-np.append(self._position, -1)[pairs], axis=1)
        later, earlier = at.clip(min=0).T
        found = [
            self._fill.places(*two) for two in ((later,) * 2, (earlier,) * 2, (later, earlier))
        ]
        return np.ascontiguousarray(np.where(at[:, [0, 1, 1]] >= 0, np.column_stack(found), -1))

    def minimum(self, coefficients: Floats, h: Floats, places: Ints = _NO_PLACES) -> Minimum:
        """Both arrays are packed. `h` holds each node's complex g and -r.

        With `places`, `h` is left holding conj(inv(K) h): the minimiser v and the multiplier of
        the equations, both conjugated and negated. Without, it is spoilt.
        """
        out, inverse = simd.empty(len(h), 2), simd.empty(len(h), 4 * len(places))
        work = self._matrix, self._sizes
        _minimise(self._schedule, coefficients, h, places, *work, out, inverse)
        return Minimum(out[:, :1], out[:, 1:], inverse)


@routine
def _squared(x: Lanes, at: int) -> Vector:
    return x[at] * x[at] + x[at + 1] * x[at + 1]


@routine
def _times_inverse(x: Lanes, at: int, inverse: tuple[Vector, ...]) -> tuple[Vector, ...]:
    """A row of two complex numbers, times the Hermitian [[a, conj(c)], [c, b]]."""
    a, b, c_real, c_imag = inverse
    return (
        x[at] * a + x[at + 2] * c_real - x[at + 3] * c_imag,
        x[at + 1] * a + x[at + 3] * c_real + x[at + 2] * c_imag,
        x[at + 2] * b + x[at] * c_real + x[at + 1] * c_imag,
        x[at + 3] * b + x[at + 1] * c_real - x[at] * c_imag,
    )


@routine
def _subtract(into: Lanes, place: int, row: tuple[Vector, ...], x: Lanes, at: int) -> None:
    """Take `row` times the adjoint of the block at `at` from the row at `place`."""
    r0, i0, r1, i1 = row
    for side in range(2):
        a, b, c, d = x[at], x[at + 1], x[at + 2], x[at + 3]
        to = place + 2 * side
        into[to] = into[to] - r0 * a - i0 * b - r1 * c - i1 * d
        into[to + 1] = into[to + 1] - i0 * a + r0 * b - i1 * c + r1 * d
        at += 4


@routine
def _assemble(schedule: _Schedule, coefficients: Lanes, k: Lanes, sizes: Lanes) -> None:
    for place in range(_BLOCK * len(schedule.rows)):
        k[place] = 0.0
    for stamp in range(len(schedule.places)):
        factor = coefficients[schedule.coefficients[stamp]]
        k[schedule.places[stamp]] += schedule.values[stamp] * factor
    for pivot in range(len(schedule.order)):
        at = _BLOCK * schedule.starts[pivot]
        coupling = absolute(k[at + _Y]) + absolute(k[at + _Y + 1])
        sizes[2 * pivot] = absolute(k[at + _W]) + coupling
        sizes[2 * pivot + 1] = absolute(k[at + _D]) + coupling


@routine
def _factorise(
    schedule: _Schedule, coefficients: Lanes, h: Lanes, k: Lanes, sizes: Lanes
) -> tuple[Vector, Vector]:
    """The least value and log |det K|. `k` is left with the pivots' inverses on its diagonal."""
    _assemble(schedule, coefficients, k, sizes)
    for node in range(len(schedule.order)):  # h is eliminated as a row, so conjugate it
        h[4 * node + 1], h[4 * node + 3] = -h[4 * node + 1], -h[4 * node + 3]
    least, spread, surplus = splat(0.0), splat(0.0), splat(0.0)
    update, product, logarithm = 0, splat(1.0), splat(0.0)
    for pivot in range(len(schedule.order)):
        first = schedule.starts[pivot]
        at = _BLOCK * first
        a = k[at + _W] - _MARGIN * sizes[2 * pivot]
        b = k[at + _D] - _MARGIN * sizes[2 * pivot + 1]
        coupling = _squared(k, at + _Y)
        determinant = a * b - coupling
        surplus += if_greater(determinant, 0.0, if_greater(a, 0.0, 1.0, -1.0), 0.0)
        product *= absolute(determinant)
        if pivot % 8 == 7:  # logarithms are slow, and a longer product might overflow
            product, logarithm = splat(1.0), logarithm + log(product)
        scale = 1 / determinant
        inverse = (b * scale, a * scale, -k[at + _Y] * scale, -k[at + _Y + 1] * scale)
        # Bounds on the inverse's entries, enlarged by what cancelled in the determinant.
        growth = (absolute(a * b) + coupling) * absolute(scale)
        mixed = absolute(inverse[2]) + absolute(inverse[3])
        left = growth * (absolute(inverse[0]) + mixed)
        right = growth * (absolute(inverse[1]) + mixed)

        own = 4 * schedule.order[pivot]
        solved = _times_inverse(h, own, inverse)
        for part in range(4):
            least -= solved[part] * h[own + part]
        spread += left * _squared(h, own) + right * _squared(h, own + 2)
        for entry in range(first + 1, schedule.starts[pivot + 1]):
            at, row = _BLOCK * entry, schedule.rows[entry]
            _subtract(h, 4 * schedule.order[row], solved, k, at)
            sizes[2 * row] += left * _squared(k, at) + right * _squared(k, at + 2)
            sizes[2 * row + 1] += left * _squared(k, at + 4) + right * _squared(k, at + 6)
            upper, lower = _times_inverse(k, at, inverse), _times_inverse(k, at + 4, inverse)
            for other in range(first + 1, entry + 1):
                target = _BLOCK * schedule.targets[update]
                _subtract(k, target, upper, k, _BLOCK * other)
                _subtract(k, target + 4, lower, k, _BLOCK * other)
                update += 1
        at = _BLOCK * first
        k[at + _W], k[at + _D], k[at + _Y], k[at + _Y + 1] = inverse
    least = if_greater(0.5, absolute(surplus), least - _MARGIN * spread, -np.inf)
    return if_greater(np.inf, absolute(least), least, -np.inf), logarithm + log(product)


@routine
def _subtract_product(into: Lanes, place: int, row: tuple[Vector, ...], x: Lanes, at: int) -> None:
    """Take `row` times the block at `at` from the row at `place`."""
    r0, i0, r1, i1 = row
    for side in range(0, 4, 2):
        a, b, c, d = x[at + side], x[at + side + 1], x[at + side + 4], x[at + side + 5]
        into[place + side] -= r0 * a - i0 * b + r1 * c - i1 * d
        into[place + side + 1] -= r0 * b + i0 * a + r1 * d + i1 * c


@routine
def _row(x: Lanes, at: int) -> tuple[Vector, ...]:
    return x[at], x[at + 1], x[at + 2], x[at + 3]


@routine
def _adjoint_row(x: Lanes, at: int) -> tuple[Vector, ...]:
    return x[at], -x[at + 1], x[at + 4], -x[at + 5]


@routine
def _invert(schedule: _Schedule, h: Lanes, k: Lanes, z: Lanes) -> None:
    """After `_factorise`: put conj(inv(K) h) in `h`, and in `z` the blocks of inv(K) within the
    factor's pattern (Takahashi's recurrence)."""
    update = len(schedule.targets)
    for pivot in range(len(schedule.order) - 1, -1, -1):
        first, stop = schedule.starts[pivot], schedule.starts[pivot + 1]
        top, own = _BLOCK * first, 4 * schedule.order[pivot]
        inverse = k[top + _W], k[top + _D], k[top + _Y], k[top + _Y + 1]
        h[own], h[own + 1], h[own + 2], h[own + 3] = _times_inverse(h, own, inverse)
        for place in range(top, _BLOCK * stop):
            z[place] = 0.0
        z[top + _W], z[top + _D], z[top + _Y], z[top + _Y + 1] = inverse
        z[top + _Y_ADJOINT], z[top + _Y_ADJOINT + 1] = inverse[2], -inverse[3]
        for at in range(top + _BLOCK, _BLOCK * stop, 4):
            k[at], k[at + 1], k[at + 2], k[at + 3] = _times_inverse(k, at, inverse)
        for entry in range(stop - 1, first, -1):
            at = _BLOCK * entry
            _subtract_product(h, own, _row(h, 4 * schedule.order[schedule.rows[entry]]), k, at)
            for other in range(entry, first, -1):
                update -= 1
                between, to = _BLOCK * schedule.targets[update], _BLOCK * other
                for side in range(2):
                    _subtract_product(z, at + 4 * side, _row(z, between + 4 * side), k, to)
                    if other < entry:
                        mirror = _adjoint_row(z, between + 2 * side)
                        _subtract_product(z, to + 4 * side, mirror, k, at)
        for at in range(top + _BLOCK, _BLOCK * stop, _BLOCK):
            for side in range(2):
                _subtract_product(z, top + 4 * side, _adjoint_row(z, at + 2 * side), k, at)


@routine
def _between(z: Lanes, places: Ints, pair: int) -> tuple[Vector, ...]:
    """Of inv(K) across a pair of nodes: its W and D corners, and its complex Y corner."""
    w, d, real, imag = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for side in range(3):
        at, sign = _BLOCK * places[pair, side], 1.0 if side < 2 else -2.0
        if at >= 0:
            w, d = w + sign * z[at + _W], d + sign * z[at + _D]
            real += sign / 2 * (z[at + _Y] + z[at + _Y_ADJOINT])
            imag += sign / 2 * (z[at + _Y + 1] - z[at + _Y_ADJOINT + 1])
    return w, d, real, imag


@kernel
def _minimise(
    schedule: _Schedule,
    coefficients: Floats,
    rhs: Floats,
    places: Ints,
    matrix: Floats,
    work: Floats,
    out: Floats,
    inverse: Floats,
) -> None:
    k, z, sizes = lanes(matrix, 0), lanes(matrix, 1), lanes(work, 0)
    for block in range(len(rhs)):
        h, found, x = lanes(rhs, block), lanes(out, block), lanes(inverse, block)
        found[0], found[1] = _factorise(schedule, lanes(coefficients, block), h, k, sizes)
        if len(places):
            _invert(schedule, h, k, z)
        for at in range(0, 4 * len(places), 4):
            x[at], x[at + 1], x[at + 2], x[at + 3] = _between(z, places, at // 4)
