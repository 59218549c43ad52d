import gc
import os

import pytest

# Tests run side by side, and on matrices this small BLAS threads only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(10_000)  # as the `cosim` command does


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def _free_native_objects():
    """Solvers, engines and browsers go with their module, not on a later test's server thread."""
    yield
    gc.collect()
    gc.freeze()  # what is left was imported or cached, and need not be walked again
