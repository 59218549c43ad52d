"""Names for the array types in use, and arrays as text for a checkpoint."""

import base64

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def packed(rows: ArrayLike) -> str:
    """Rows of one length, exactly, and NaN included."""
    return base64.b64encode(np.array(rows, "<f8").tobytes()).decode()


def unpacked(text: str, rows: int) -> Floats:
    values = np.frombuffer(base64.b64decode(text), "<f8").copy()
    return values.reshape(rows, len(values) // rows)
