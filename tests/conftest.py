import os

# Tests run side by side, and on matrices this small BLAS threads only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
