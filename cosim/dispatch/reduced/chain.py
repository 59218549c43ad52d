"""The part of a Newton system that links the steps, solved as a Kalman filter and smoother.

    de[t] - decay de[t - 1] - C[t] dy[t] = drift[t]
    de[t] / compliance + dy[t] - decay dy[t + 1] = force[t]

A state's compliance is huge while its store is neither full nor empty, and a banded Cholesky
factorisation would subtract such numbers from each other. This recursion never does. C is either
whole or diagonal. A constant state has one de for all steps, and only the sum of its second
equations holds; it is a border of the system.
"""

from typing import NamedTuple

import numpy as np

from cosim import simd
from cosim.arrays import Floats, Ints
from cosim.simd import WIDTH, lanes, routine, splat, total

# A store that cannot move leaves a singular covariance. The next iteration mends what these change.
_FLOOR, _INFLATION = 1e-13, 1 + 1e-14


class Chain(NamedTuple):
    """de[t] = offset[t] + covariance[t] dy[t], given all earlier steps."""

    covariance: Floats  # (steps, states or 1, states); it starts as C
    factor: Floats  # of covariance + compliance
    carried: Floats  # (states or 1, states) work space
    compliance: Floats  # (steps, states)
    offset: Floats
    dy: Floats
    work: Floats  # (states,)
    constant: Ints
    border_dy: Floats  # (constant states * blocks, states, WIDTH) for a unit change of each
    border_de: Floats
    corner: Floats  # (constant states + 1, constant states) its factors, then work space


def empty_chain(steps: int, states: int, whole: bool, constant: Ints) -> Chain:
    shape, count = (steps, states if whole else 1, states), len(constant)
    blocks = count * -(-steps // WIDTH)
    return Chain(
        covariance=np.zeros(shape),
        factor=np.zeros(shape),
        carried=np.zeros(shape[1:]),
        compliance=np.zeros((steps, states)),
        offset=np.zeros((steps, states)),
        dy=np.zeros((steps, states)),
        work=np.zeros(states),
        constant=constant.astype(np.int64),
        border_dy=simd.empty(blocks, states),
        border_de=simd.empty(blocks, states),
        corner=np.zeros((count + 1, count)),
    )


@routine
def factor_chain(chain: Chain, decay: Floats) -> None:
    """The caller has set `compliance`, and C's lower triangle or diagonal in `covariance`."""
    steps, count = len(decay), len(chain.constant)
    for step in range(steps):
        for state in chain.constant:
            chain.compliance[step, state] = 0.0
        if len(chain.carried) == 1:
            _factor_diagonal(chain, decay, step)
        else:
            _factor_whole(chain, decay, step)
    blocks = -(-steps // WIDTH)
    for k in range(count):
        dy, de = (
            chain.border_dy[k * blocks : (k + 1) * blocks],
            chain.border_de[k * blocks : (k + 1) * blocks],
        )
        for block in range(blocks):
            for i in range(decay.shape[1]):
                lanes(dy, block)[i] = lanes(de, block)[i] = 0.0
        for step in range(steps):
            dy[step // WIDTH, chain.constant[k], step % WIDTH] = -1.0
        _smooth(chain, decay, dy, de)
        for step in range(steps):
            de[step // WIDTH, chain.constant[k], step % WIDTH] = 1.0
        for j in range(count):
            chain.corner[j, k] = _sum(dy, chain.constant[j])
    for k in range(count):  # LU without pivoting: the corner is positive definite
        chain.corner[k, k] = max(chain.corner[k, k], _FLOOR)
        for i in range(k + 1, count):
            chain.corner[i, k] /= chain.corner[k, k]
            for j in range(k + 1, count):
                chain.corner[i, j] -= chain.corner[i, k] * chain.corner[k, j]


@routine
def solve_chain(chain: Chain, decay: Floats, drift: Floats, force: Floats) -> None:
    """Replace `force` by de and `drift` by dy. Both are packed, with zeros in the spare lanes."""
    count, blocks = len(chain.constant), len(drift)
    level = chain.corner[count]
    for k in range(count):
        level[k] = _sum(force, chain.constant[k])
    _smooth(chain, decay, drift, force)
    for k in range(count):
        level[k] -= _sum(drift, chain.constant[k])
        for j in range(k):
            level[k] -= chain.corner[k, j] * level[j]
    for k in range(count - 1, -1, -1):
        for j in range(k + 1, count):
            level[k] -= chain.corner[k, j] * level[j]
        level[k] /= chain.corner[k, k]
        for block in range(blocks):
            dy, de = lanes(drift, block), lanes(force, block)
            for i in range(decay.shape[1]):
                dy[i] += level[k] * lanes(chain.border_dy, k * blocks + block)[i]
                de[i] += level[k] * lanes(chain.border_de, k * blocks + block)[i]


@routine
def _sum(packed: Floats, state: int) -> float:
    value = splat(0.0)
    for block in range(len(packed)):
        value += lanes(packed, block)[state]
    return total(value)


@routine
def _factor_diagonal(chain: Chain, decay: Floats, step: int) -> None:
    covariance, factor, carried = chain.covariance[step, 0], chain.factor[step, 0], chain.carried[0]
    for i in range(len(covariance)):
        value = covariance[i] * _INFLATION + _FLOOR
        if step:
            value += decay[step, i] ** 2 * chain.compliance[step - 1, i] * carried[i]
        covariance[i], factor[i] = value, 1 / (value + chain.compliance[step, i])
        carried[i] = value * factor[i]


@routine
def _factor_whole(chain: Chain, decay: Floats, step: int) -> None:
    covariance, factor, carried = chain.covariance[step], chain.factor[step], chain.carried
    size = len(carried)
    for i in range(size):
        kept = decay[step, i] * chain.compliance[step - 1, i] if step else 0.0
        for j in range(i + 1):
            value = covariance[i, j] + (kept * decay[step, j] * carried[i, j] if step else 0.0)
            covariance[i, j] = covariance[j, i] = value
        covariance[i, i] = covariance[i, i] * _INFLATION + _FLOOR
    for i in range(size):  # Cholesky, with reciprocals on the diagonal
        for j in range(i + 1):
            value = covariance[i, j]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = factor[j, i] = value * factor[j, j]
            else:
                factor[i, i] = 1 / np.sqrt(max(value, 0.0) + chain.compliance[step, i] + 1e-300)
    for i in range(size):  # carried = (covariance + compliance)^-1 covariance
        for j in range(size):
            carried[i, j] = covariance[i, j]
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
    """Set this step's dy under `force`, and replace `force` by its de.

    Of the two equations for de, the one with the smaller numbers is taken.
    """
    covariance, factor = chain.covariance[step], chain.factor[step]
    compliance, offset, dy = chain.compliance[step], chain.offset[step], chain.dy[step]
    size = len(dy)
    if len(factor) == 1:
        for i in range(size):
            dy[i] = (compliance[i] * force[i] - offset[i]) * factor[0, i]
            free, held = offset[i] + covariance[0, i] * dy[i], compliance[i] * (force[i] - dy[i])
            force[i] = free if compliance[i] > covariance[0, i] else held
        return
    for i in range(size):
        value = compliance[i] * force[i] - offset[i]
        for k in range(i):
            value -= factor[i, k] * dy[k]
        dy[i] = value * factor[i, i]
    for i in range(size - 1, -1, -1):
        value = dy[i] = dy[i] * factor[i, i]
        for k in range(i):
            dy[k] -= factor[i, k] * value
    for i in range(size):
        value = compliance[i] * (force[i] - dy[i])
        if compliance[i] > covariance[i, i]:
            value = offset[i]
            for k in range(size):
                value += covariance[i, k] * dy[k]
        force[i] = value


@routine
def _smooth(chain: Chain, decay: Floats, drift: Floats, force: Floats) -> None:
    """`solve_chain` with the constant states held still."""
    steps, size = decay.shape
    offset, dy, work = chain.offset, chain.dy, chain.work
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
