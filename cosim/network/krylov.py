"""GMRES for many small systems at once. SciPy's takes one, and a power flow serves all steps."""

from collections.abc import Callable

import numpy as np

from cosim.arrays import Floats

_MOST_VECTORS = 80


def solve_loop(loop: Callable[[Floats], Floats], rhs: Floats, tolerance: float) -> Floats:
    """For each row, x with x - loop(x) = rhs, to within this share of the size of its rhs."""
    size = np.linalg.norm(rhs, axis=1)
    basis = [rhs / (size[:, None] + 1e-300)]
    columns: list[Floats] = []  # of the triangular factor
    turns: list[tuple[Floats, Floats]] = []
    left = [size]
    while len(columns) < _MOST_VECTORS and (going := np.abs(left[-1]) > tolerance * size).any():
        vector = (basis[-1] - loop(basis[-1])) * going[:, None]
        column = np.empty((len(basis), len(rhs)))
        for index, earlier in enumerate(basis):
            column[index] = np.einsum("ij,ij->i", vector, earlier)
            vector -= column[index, :, None] * earlier
        length = np.linalg.norm(vector, axis=1)
        basis.append(vector / (length[:, None] + 1e-300))
        for index, (cosine, sine) in enumerate(turns):
            upper, lower = column[index : index + 2]
            column[index : index + 2] = cosine * upper + sine * lower, cosine * lower - sine * upper
        radius = np.hypot(column[-1], length)
        radius[radius == 0] = 1  # a row that is finished takes none of the new vector
        turns.append((column[-1] / radius, length / radius))
        column[-1] = radius
        columns.append(column)
        left[-1:] = turns[-1][0] * left[-1], -turns[-1][1] * left[-1]

    solution, weights = np.zeros_like(rhs), np.array(left)
    for index in reversed(range(len(columns))):
        weight = weights[index] / columns[index][index]
        weights[:index] -= columns[index][:index] * weight
        solution += weight[:, None] * basis[index]
    return solution
