"""The AC load flow of a balanced feeder, in phasors, so that it checks the branch-flow model."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes, Floats
from cosim.balanced.feeder import Grid

_TOLERANCE_PU = 1e-10
_MOST_SWEEPS = 500


@dataclass(frozen=True, eq=False)
class LoadFlow:
    """Columns are cases. A case with no solution is NaN throughout."""

    voltage: Floats  # (buses, cases) magnitudes
    current: Floats  # (lines, cases) the larger magnitude of the two ends
    top: Complexes  # (lines, cases) power entering each line


def load_flow(grid: Grid, drawn: Complexes) -> LoadFlow:
    """Backward-forward sweeps for (buses, cases) power drawn, all cases at once."""
    lines = grid.lines
    z, y, ratio = lines.z[:, None], 1j * lines.b[:, None], lines.ratio[:, None]
    feeding = lines.children @ sparse.diags_array(lines.ratio)
    tree = sparse.eye_array(len(lines)) - feeding[1:]
    sweep = splu(sparse.csc_array(tree, dtype=complex), permc_spec="NATURAL")
    from_root = grid.v_root * ratio * (lines.parent == 0)[:, None]
    admittance = y + (grid.shunt.conj() + feeding @ (y * ratio)[:, 0])[1:, None]

    cases = drawn.shape[1]
    voltage = np.full((len(grid.buses), cases), grid.v_root, complex)
    voltage[1:] = sweep.solve(from_root.astype(complex), trans="T")
    series = np.zeros((len(lines), cases), complex)
    active = np.arange(cases)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_SWEEPS):
            before = voltage[1:, active]
            current = sweep.solve((drawn[1:, active] / before).conj() + admittance * before)
            after = sweep.solve(from_root - z * current, trans="T")
            series[:, active], voltage[1:, active] = current, after
            active = active[np.abs(after - before).max(axis=0) > _TOLERANCE_PU]
            if not len(active):
                break
        voltage[:, active] = np.nan
        voltage[:, np.isnan(voltage).any(axis=0)] = np.nan
        above = ratio * voltage[lines.parent]
        entering, leaving = series + y * above, series - y * voltage[1:]
        worst = np.maximum(np.abs(entering), np.abs(leaving))
        return LoadFlow(np.abs(voltage), worst, above * entering.conj())
