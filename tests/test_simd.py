import shutil
import subprocess
import sys
from pathlib import Path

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


def test_a_kernel_goes_stale_when_a_routine_in_another_file_changes(tmp_path):
    package = tmp_path / "cosim"
    package.mkdir()
    for name in ("simd.py", "arrays.py"):
        shutil.copy(Path(simd.__file__).with_name(name), package)
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(
        "from cosim.called import gain\nfrom cosim.simd import kernel\n"
        "@kernel\ndef amplified(x):\n    return gain() * x\nprint(amplified(1.0))\n"
    )
    for gain in ("2.0", "30.0"):
        (package / "called.py").write_text(
            f"from cosim.simd import routine\n@routine\ndef gain():\n    return {gain}\n"
        )
        command = [sys.executable, "-c", "import cosim.caller"]
        assert subprocess.check_output(command, cwd=tmp_path, text=True).strip() == gain
    assert list(package.glob("__pycache__/*amplified*.nbi"))


def test_a_stored_kernel_runs_without_setting_up_the_compiler():
    simd.empty(1, 1)
    code = "import sys; from cosim import simd; print(simd.empty(1, 1).sum(), *sys.modules)"
    total, *loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert total == "0.0" and "numba.np.linalg" not in loaded
