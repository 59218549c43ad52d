import numpy as np
import pytest
from numba import njit

from cosim import simd


@njit
def _mix(given, out):
    sums = most = 0.0
    for block in range(len(given)):
        x, y = simd.lanes(given, block), simd.lanes(out, block)
        y[0] = (2 - x[0]) * x[1] / 3 + -x[2]
        y[1] = simd.if_greater(x[0], x[1], simd.sqrt(simd.absolute(x[2])), 7)
        y[2] = simd.maximum(x[0], 0.0) + simd.log(simd.exp(x[1]))
        y[2] -= 1
        sums += simd.total(x[0])
        most = max(most, simd.largest(x[1]))
    return sums, most


def test_vectors_compute_what_numpy_does():
    values = np.random.default_rng(0).normal(size=(16, 3))
    a, b, c = values.T
    out = simd.empty(2, 3)
    assert _mix(simd.pack(values), out) == pytest.approx((a.sum(), b.max()))
    wanted = [(2 - a) * b / 3 - c, np.where(a > b, np.sqrt(abs(c)), 7), np.maximum(a, 0) + b - 1]
    assert simd.unpack(out, 16) == pytest.approx(np.column_stack(wanted))


@pytest.mark.parametrize("steps", [1, 8, 13])
def test_packing_is_reversible_and_aligned(steps):
    values = np.random.default_rng(steps).normal(size=(steps, 6)).view(complex)
    packed = simd.pack(values)
    assert packed.ctypes.data % 64 == 0
    assert (simd.unpack(packed, steps).view(complex) == values).all()
