"""The programs of a federation: the broker, the controller and the power flow."""

import gc
import os
import sys

# They share the cores with each other, and on matrices this small BLAS threads only contend.
for _name in (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
):
    os.environ.setdefault(_name, "1")

# Start-up is mostly imports, which make no garbage. `process.collect_again` ends this.
if "--supervised" in sys.argv and "federates.broker" not in sys.orig_argv:
    gc.disable()
