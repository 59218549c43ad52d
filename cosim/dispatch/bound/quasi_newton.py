"""Limited-memory BFGS for many concave functions at once, one in each lane of packed arrays.

Its first estimate of the Hessian is block diagonal, with one block for each port.
"""

import numpy as np

from cosim import simd
from cosim.arrays import Floats
from cosim.dispatch.bound.ports import MULTIPLIERS
from cosim.simd import (
    Lanes,
    Vector,
    if_greater,
    kernel,
    lanes,
    maximum,
    minimum,
    routine,
    splat,
    sqrt,
)

BLOCK = MULTIPLIERS * (MULTIPLIERS + 1) // 2  # a block's lower triangle, by rows
_MEMORY = 8
_FIRST_SCALE, _LEAST_SCALE, _MOST_SCALE = 0.3, 1e-3, 3.0  # of the blocks' inverse
_LEAST_PIVOT = 1e-10  # against its diagonal entry


class Memory:
    def __init__(self, like: Floats) -> None:
        blocks, size, _ = like.shape
        self._moves, self._falls = (simd.empty(_MEMORY * blocks, size) for _ in range(2))
        self._products, self._work = simd.empty(blocks, _MEMORY), simd.empty(2, size + _MEMORY)
        self._count = 0

    def forget(self) -> None:
        self._count = 0

    def learn(self, move: Floats, fall: Floats) -> None:
        """Note how far the gradient fell over a move."""
        slot = self._count % _MEMORY
        rows = slice(slot * len(move), (slot + 1) * len(move))
        self._moves[rows], self._falls[rows] = move, fall
        self._products[:, slot] = np.einsum("ijk,ijk->ik", move, fall)
        self._count += 1

    def direction(self, gradient: Floats, factors: Floats) -> Floats:
        """`factors` are the blocks of the negated Hessian, after `cholesky`."""
        out = gradient.copy()
        _two_loops(self._moves, self._falls, self._products, self._count, factors, self._work, out)
        return out


@routine
def cholesky(x: Lanes, at: int) -> None:
    """Factorise one block in place, leaving the reciprocals of its pivots."""
    for i in range(MULTIPLIERS):
        row = at + i * (i + 1) // 2
        for j in range(i + 1):
            other, rest = at + j * (j + 1) // 2, x[row + j]
            for k in range(j):
                rest -= x[row + k] * x[other + k]
            if j < i:
                x[row + j] = rest * x[other + j]
            else:
                x[row + i] = 1 / sqrt(maximum(rest, _LEAST_PIVOT * x[row + i]) + 1e-300)


@routine
def _forward(factors: Lanes, x: Lanes, size: int) -> None:
    for port in range(size // MULTIPLIERS):
        at = MULTIPLIERS * port
        for i in range(MULTIPLIERS):
            row, rest = BLOCK * port + i * (i + 1) // 2, x[at + i]
            for k in range(i):
                rest -= factors[row + k] * x[at + k]
            x[at + i] = rest * factors[row + i]


@routine
def _backward(factors: Lanes, x: Lanes, size: int, scale: Vector) -> None:
    for port in range(size // MULTIPLIERS):
        at = MULTIPLIERS * port
        for i in range(MULTIPLIERS - 1, -1, -1):
            row = BLOCK * port + i * (i + 1) // 2
            solved = x[at + i] * factors[row + i]
            for k in range(i):
                x[at + k] -= factors[row + k] * solved
            x[at + i] = scale * solved


@routine
def _dot(a: Lanes, b: Lanes, size: int) -> Vector:
    product = splat(0.0)
    for at in range(size):
        product += a[at] * b[at]
    return product


@routine
def _add(into: Lanes, factor: Vector, x: Lanes, size: int) -> None:
    for at in range(size):
        into[at] += factor * x[at]


@kernel
def _two_loops(
    moves: Floats,
    falls: Floats,
    all_products: Floats,
    count: int,
    all_factors: Floats,
    work: Floats,
    out: Floats,
) -> None:
    blocks, size, oldest = len(out), out.shape[1], max(count - _MEMORY, 0)
    shares, copy = lanes(work, 0), lanes(work, 1)
    for block in range(blocks):
        x, factors = lanes(out, block), lanes(all_factors, block)
        products, scale = lanes(all_products, block), splat(_FIRST_SCALE)
        for age in range(count - 1, oldest - 1, -1):
            slot = age % _MEMORY
            move, fall = lanes(moves, slot * blocks + block), lanes(falls, slot * blocks + block)
            shares[slot] = if_greater(
                products[slot], 0.0, _dot(move, x, size) / products[slot], 0.0
            )
            _add(x, -shares[slot], fall, size)
            if age == count - 1:
                for at in range(size):
                    copy[at] = fall[at]
                _forward(factors, copy, size)
                fitted = maximum(products[slot] / _dot(copy, copy, size), _LEAST_SCALE)
                scale = if_greater(products[slot], 0.0, minimum(fitted, _MOST_SCALE), scale)
        _forward(factors, x, size)
        _backward(factors, x, size, scale)
        for age in range(oldest, count):
            slot = age % _MEMORY
            move, fall = lanes(moves, slot * blocks + block), lanes(falls, slot * blocks + block)
            share = if_greater(products[slot], 0.0, _dot(fall, x, size) / products[slot], 0.0)
            _add(x, shares[slot] - share, move, size)
