"""Voltage and thermal limits, both as bounds on the magnitude of a linear map of the voltages."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.feeder import GROUND, Feeder


@dataclass(frozen=True, eq=False)
class Limits:
    """`lower <= |matrix @ v| <= upper`: first voltages, then currents over their ratings."""

    names: tuple[str, ...]
    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    monitors: Ints  # the feeder's monitor behind each voltage row
    conductors: Ints  # (current rows, 2) the branch and first-terminal conductor behind each

    def magnitudes(self, voltages: Complexes) -> Floats:
        """(steps, rows) from (steps, nodes), or (rows,) from (nodes,)."""
        return np.abs(self.matrix @ voltages.T).T


def feeder_limits(
    feeder: Feeder, v_min: float, v_max: float, skip: Collection[str] = (), thermal: bool = False
) -> Limits:
    """The limits on every energised monitor outside the `skip` buses."""
    skipped = {bus.lower() for bus in skip}
    watched = np.array([name.split(".")[0] not in skipped for name in feeder.monitors.names], bool)
    monitors = np.flatnonzero(watched & feeder.energised[feeder.monitors.nodes[:, 0]])
    names = [feeder.monitors.names[index] for index in monitors]

    conductors: list[tuple[int, int]] = []
    rows: list[int] = []
    columns: list[int] = []
    values: list[complex] = []
    for index, branch in enumerate(feeder.branches if thermal else ()):
        if branch.kind not in ("line", "transformer") or not branch.rating_pu:
            continue
        nodes = branch.nodes.ravel()
        live = nodes != GROUND
        for phase in np.flatnonzero(live[: branch.phases]):
            rows += [len(conductors)] * int(live.sum())
            columns += list(nodes[live])
            values += list(branch.y[phase, live] / branch.rating_pu)
            conductors.append((index, int(phase)))
            names.append(f"{branch.name} at {feeder.nodes[nodes[phase]]}")
    shape = (len(conductors), len(feeder.nodes))
    currents = sparse.csr_array((values, (rows, columns)), shape=shape, dtype=complex)

    return Limits(
        names=tuple(names),
        matrix=sparse.csr_array(sparse.vstack([feeder.monitor_matrix[monitors], currents])),
        lower=np.r_[np.full(len(monitors), v_min), np.zeros(len(conductors))],
        upper=np.r_[np.full(len(monitors), v_max), np.ones(len(conductors))],
        monitors=monitors,
        conductors=np.array(conductors, np.int64).reshape(-1, 2),
    )
