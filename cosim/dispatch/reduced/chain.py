"""The part of a Newton system that links the steps, solved as a Kalman filter and smoother.

    de[t] - decay de[t - 1] - C[t] dy[t] = drift[t]
    stiffness de[t] + dy[t] - decay dy[t + 1] = force[t]

A banded Cholesky factorisation would subtract reciprocals of the stiffness, which is nearly zero
while a battery is neither full nor empty. This recursion only adds positive matrices.
Matrices here are packed by rows: one vector holds neighbouring columns, not steps.
"""

from cosim.arrays import Floats
from cosim.simd import WIDTH, Lanes, lanes, routine, splat

_FLOOR = 1e-13  # a battery that cannot move leaves a singular spread


@routine
def _invert(matrices: Floats, which: int, size: int) -> None:
    """Gauss-Jordan in place; positive definite matrices need no pivoting."""
    a, chunks = lanes(matrices, which), matrices.shape[1] // size
    for k in range(size):
        chunk, lane = k // WIDTH, k % WIDTH
        pivot = 1 / max(matrices[which, k * chunks + chunk, lane], _FLOOR * 1e-3)
        matrices[which, k * chunks + chunk, lane] = 1.0
        for part in range(chunks):
            a[k * chunks + part] *= pivot
        # The mask clears column k without a scalar store, which would stall the next load.
        keep = lanes(matrices, len(matrices) - 1)[k]
        for row in range(size):
            if row != k:
                multiple = matrices[which, row * chunks + chunk, lane]
                a[row * chunks + chunk] *= keep
                for part in range(chunks):
                    a[row * chunks + part] -= multiple * a[k * chunks + part]


@routine
def factor_chain(
    packed: Floats, corner: int, stride: int, stiffness: int, decay: Floats, out: Floats
) -> None:
    """Set out[2 t] to the inverse spread before step t's bounds, out[2 t + 1] to that after.

    `packed` holds -C's lower triangle from `corner`, and the stiffness. `out` has one more matrix.
    """
    steps, size = decay.shape
    chunks = out.shape[1] // size
    for k in range(size):
        lanes(out, 2 * steps)[k] = 1.0
        out[2 * steps, k, k % WIDTH] = 0.0
    for step in range(steps):
        block, lane = step // WIDTH, step % WIDTH
        for i in range(size):
            for j in range(i + 1):
                value = -packed[block, corner + i * stride + j, lane]
                if step:
                    carried = out[2 * step - 1, i * chunks + j // WIDTH, j % WIDTH]
                    value += decay[step, i] * decay[step, j] * carried
                out[2 * step, i * chunks + j // WIDTH, j % WIDTH] = value
                out[2 * step, j * chunks + i // WIDTH, i % WIDTH] = value
            out[2 * step, i * chunks + i // WIDTH, i % WIDTH] += _FLOOR
        _invert(out, 2 * step, size)
        before, after = lanes(out, 2 * step), lanes(out, 2 * step + 1)
        for index in range(out.shape[1]):
            after[index] = before[index]
        for i in range(size):
            extra = packed[block, stiffness + i, lane]
            out[2 * step + 1, i * chunks + i // WIDTH, i % WIDTH] += extra
        _invert(out, 2 * step + 1, size)


@routine
def _multiply(matrix: Lanes, vectors: Floats, which: int, size: int, out: Lanes) -> None:
    """out = matrix @ vectors[which], for a symmetric matrix."""
    chunks = vectors.shape[1]
    for part in range(chunks):
        value = splat(0.0)
        for k in range(size):
            value += matrix[k * chunks + part] * vectors[which, k // WIDTH, k % WIDTH]
        out[part] = value


@routine
def solve_chain(factors: Floats, decay: Floats, drift: Floats, force: Floats, work: Floats) -> None:
    """Replace `force` by de and `drift` by dy. Both are (blocks, states, WIDTH).

    `work` has two vectors a step, and two more.
    """
    steps, size = decay.shape
    given, found = 2 * steps, 2 * steps + 1
    for step in range(steps):
        block, lane = step // WIDTH, step % WIDTH
        for i in range(size):
            carried = decay[step, i] * work[2 * step - 1, i // WIDTH, i % WIDTH] if step else 0.0
            work[2 * step, i // WIDTH, i % WIDTH] = drift[block, i, lane] + carried
        _multiply(lanes(factors, 2 * step), work, 2 * step, size, lanes(work, given))
        for i in range(size):
            work[given, i // WIDTH, i % WIDTH] += force[block, i, lane]
        _multiply(lanes(factors, 2 * step + 1), work, given, size, lanes(work, 2 * step + 1))
    for step in range(steps - 1, -1, -1):
        block, lane = step // WIDTH, step % WIDTH
        for i in range(size):
            later = work[found, i // WIDTH, i % WIDTH]
            work[given, i // WIDTH, i % WIDTH] = (
                decay[step + 1, i] * later if step + 1 < steps else 0
            )
        _multiply(lanes(factors, 2 * step + 1), work, given, size, lanes(work, found))
        for i in range(size):
            chunk, place = i // WIDTH, i % WIDTH
            force[block, i, lane] = work[2 * step + 1, chunk, place] + work[found, chunk, place]
            work[given, chunk, place] = force[block, i, lane] - work[2 * step, chunk, place]
        _multiply(lanes(factors, 2 * step), work, given, size, lanes(work, found))
        for i in range(size):
            drift[block, i, lane] = work[found, i // WIDTH, i % WIDTH]
