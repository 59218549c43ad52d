"""The part of a Newton system that links the steps, solved as a Kalman filter and smoother.

    de[t] - decay de[t - 1] - C[t] dy[t] = drift[t]
    de[t] / give + dy[t] - decay dy[t + 1] = force[t]

A state's `give` is huge while its battery is neither full nor empty, and a banded Cholesky
factorisation would subtract such numbers from each other. This recursion never does.
"""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats
from cosim.simd import WIDTH, routine

# A battery that cannot move leaves a singular spread. The next iteration mends what these change.
_FLOOR, _INFLATION = 1e-13, 1 + 1e-14


class Chain(NamedTuple):
    """de[t] = offset[t] + spread[t] dy[t], given all earlier steps."""

    matrices: Floats  # (3, steps, states, states): the spread, its factor with the give, scratch
    vectors: Floats  # (4, steps, states): the give, the offset, dy, scratch


def empty_chain(steps: int, states: int) -> Chain:
    return Chain(np.zeros((3, steps, states, states)), np.zeros((4, steps, states)))


@routine
def factor_chain(
    packed: Floats, corner: int, stride: int, stiffness: int, decay: Floats, chain: Chain
) -> None:
    """`packed` holds -C's lower triangle from `corner`, and the reciprocals of the give."""
    steps, size = decay.shape
    carried = chain.matrices[2, 0]
    for step in range(steps):
        block, lane = step // WIDTH, step % WIDTH
        spread, factor = chain.matrices[0, step], chain.matrices[1, step]
        give = chain.vectors[0, step]
        for i in range(size):
            give[i] = 1 / packed[block, stiffness + i, lane]
            kept = decay[step, i] * chain.vectors[0, step - 1, i] if step else 0.0
            for j in range(i + 1):
                value = -packed[block, corner + i * stride + j, lane]
                if step:
                    value += kept * decay[step, j] * carried[i, j]
                spread[i, j] = spread[j, i] = value
            spread[i, i] = spread[i, i] * _INFLATION + _FLOOR
        for i in range(size):  # Cholesky, with reciprocals on the diagonal
            for j in range(i + 1):
                value = spread[i, j]
                for k in range(j):
                    value -= factor[i, k] * factor[j, k]
                if j < i:
                    factor[i, j] = factor[j, i] = value * factor[j, j]
                else:
                    factor[i, i] = 1 / np.sqrt(max(value, 0.0) + give[i])
        for i in range(size):  # carried = (spread + give)^-1 spread
            for j in range(size):
                carried[i, j] = spread[i, j]
            _eliminate(carried, factor, i, 0, i)
        for i in range(size - 1, -1, -1):
            _eliminate(carried, factor, i, i + 1, size)


@routine
def _eliminate(rows: Floats, factor: Floats, i: int, first: int, last: int) -> None:
    for k in range(first, last):
        multiple = factor[i, k]
        for j in range(rows.shape[1]):
            rows[i, j] -= multiple * rows[k, j]
    for j in range(rows.shape[1]):
        rows[i, j] *= factor[i, i]


@routine
def _settle(chain: Chain, step: int, force: Floats) -> None:
    """Set this step's dy under `force`, and replace `force` by its de."""
    spread, factor = chain.matrices[0, step], chain.matrices[1, step]
    give, offset, dy = chain.vectors[0, step], chain.vectors[1, step], chain.vectors[2, step]
    size = len(dy)
    for i in range(size):
        value = give[i] * force[i] - offset[i]
        for k in range(i):
            value -= factor[i, k] * dy[k]
        dy[i] = value * factor[i, i]
    for i in range(size - 1, -1, -1):
        value = dy[i] = dy[i] * factor[i, i]
        for k in range(i):
            dy[k] -= factor[i, k] * value
    for i in range(size):  # of the two equations for de, take the one with the smaller numbers
        value = give[i] * (force[i] - dy[i])
        if give[i] > spread[i, i]:
            value = offset[i]
            for k in range(size):
                value += spread[i, k] * dy[k]
        force[i] = value


@routine
def solve_chain(chain: Chain, decay: Floats, drift: Floats, force: Floats) -> None:
    """Replace `force` by de and `drift` by dy. Both are (blocks, states, WIDTH)."""
    steps, size = decay.shape
    offset, dy, work = chain.vectors[1], chain.vectors[2], chain.vectors[3, 0]
    for step in range(steps):
        block, lane = step // WIDTH, step % WIDTH
        for i in range(size):
            offset[step, i] = drift[block, i, lane] + (decay[step, i] * work[i] if step else 0.0)
            work[i] = force[block, i, lane]
        _settle(chain, step, work)
    for step in range(steps - 1, -1, -1):
        block, lane = step // WIDTH, step % WIDTH
        for i in range(size):
            later = decay[step + 1, i] * dy[step + 1, i] if step + 1 < steps else 0.0
            work[i] = force[block, i, lane] + later
        _settle(chain, step, work)
        for i in range(size):
            force[block, i, lane], drift[block, i, lane] = work[i], dy[step, i]
