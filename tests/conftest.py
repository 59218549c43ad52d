import gc
import os

import pytest

# Tests run side by side, and on matrices this small BLAS threads only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def _free_native_objects():
    """Solvers, engines and browsers go with their module, not on a later test's server thread."""
    yield
    gc.collect()
