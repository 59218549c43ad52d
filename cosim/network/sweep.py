"""The forward-backward sweep for radial feeders.

For the branches that feed a bus c from its parent p, with Y their primitive admittance and i the
current injected at and below c,

    backward:  i_p += -Y_pc Z_c i_c             from the leaves to the source,
    forward:   v_c  = -Z_c Y_cp v_p + Z_c i_c   from the source to the leaves,

where Z_c is the inverse of Y_cc plus all constant admittance at and below c. These are Kersting's
generalised matrices. With the constant admittances inside Z, a delta winding or a floating neutral
needs no case of its own.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes, Floats, Ints
from cosim.errors import InputError, RunError
from cosim.network.feeder import GROUND, Feeder
from cosim.network.loads import port_power
from cosim.network.topology import sections, why_no_sections

_TOLERANCE_PU = 1e-10
_MOST_SWEEPS = 500
_GUIDED_SWEEPS = 12  # enough to find the angles that go with given magnitudes


class Sweep:
    """A radial feeder with constant-power injections at (ports, 2) node pairs."""

    def __init__(self, feeder: Feeder, ports: Ints) -> None:
        found = sections(feeder)
        if found is None:
            raise InputError(f"the sweep needs a radial feeder, but {why_no_sections(feeder)}.")
        self.feeder = feeder
        self._order = np.concatenate([nodes for nodes, _ in found])
        loads = feeder.load_ports
        every = np.vstack([loads.nodes, ports]).astype(np.int64)
        every[~np.append(feeder.energised, False)[every]] = GROUND
        self._live = (every != GROUND).any(axis=1)
        self._incidence = sparse.csr_array(feeder.incidence(every)[:, self._order])
        self._into_nodes = sparse.csr_array(self._incidence.T)
        nominal = port_power(loads, loads.v_nominal)[0].conj() / loads.v_nominal**2
        self._nominal = np.r_[nominal * feeder.nominal_load[loads.load], np.zeros(len(ports))]
        self._matrix = sparse.csr_array(
            feeder.admittance[self._order][:, self._order]
            + self._into_nodes @ sparse.diags_array(self._nominal) @ self._incidence
        )
        self._prepare([len(nodes) for nodes, _ in found], [parent for _, parent in found])
        self.set_source(feeder.source_current)

    def set_source(self, currents: Complexes) -> None:
        """Take up the sources' Norton currents, per node."""
        source = currents[self._order]
        unloaded = self._sweep(source)
        # Switches make the blocks ill-conditioned: one more sweep takes out their rounding.
        left = source - self._matrix.astype(np.clongdouble) @ unloaded
        self._unloaded = self._last = unloaded + self._sweep(left.astype(complex))

    def solve(
        self, load: Floats, injection: Complexes, near_pu: Floats | None = None
    ) -> tuple[Complexes, float]:
        """Node voltages under multipliers per load and power injected per port.

        With them comes how far they moved in the last sweep: the caller judges convergence.
        Of several solutions it finds the one whose magnitudes are near `near_pu`.
        """
        loads, v = self.feeder.load_ports, self._last
        multiplier = load[loads.load]
        near = np.zeros(0) if near_pu is None else near_pu[self._order]
        guided = _GUIDED_SWEEPS if len(near) else 0
        for count in range(_MOST_SWEEPS):
            if count < guided:
                v = np.where(near > 0, near * np.exp(1j * np.angle(v)), v)
            across = np.where(self._live, self._incidence @ v, 1)
            drawn = multiplier * port_power(loads, np.abs(across[: len(multiplier)]))[0]
            power = np.concatenate([drawn, -injection])
            current = self._nominal * across - (power / across).conj()
            before, v = v, self._unloaded + self._sweep(self._into_nodes @ current)
            if (residual := float(np.abs(v - before).max())) < _TOLERANCE_PU and count >= guided:
                self._last = v
                break
        voltages = np.zeros(len(self.feeder.nodes), complex)
        voltages[self._order] = v
        return voltages, residual

    def _sweep(self, injected: Complexes) -> Complexes:
        return self._forward.solve(self._impedance @ self._backward.solve(injected))

    def _prepare(self, sizes: list[int], parents: list[int]) -> None:
        """Each section's matrices, from the leaves up."""
        starts = np.cumsum([0, *sizes]).tolist()
        entries = self._matrix.tocoo()
        section = np.repeat(np.arange(len(sizes)), sizes).tolist()
        own = [np.zeros((size, size), complex) for size in sizes]
        down = [
            np.zeros((size, sizes[up]), complex) for size, up in zip(sizes, parents, strict=True)
        ]
        up = [block.T.copy() for block in down]
        for row, column, value in zip(
            *(x.tolist() for x in (*entries.coords, entries.data)), strict=True
        ):
            a, b = section[row], section[column]
            if a == b or value:
                block = own[a] if a == b else down[a] if a > b else up[b]
                block[row - starts[a], column - starts[b]] += value

        impedance, forward, backward = [], [], []
        for child in reversed(range(len(sizes))):
            try:
                z = np.linalg.inv(own[child])
            except np.linalg.LinAlgError:
                name = self.feeder.nodes[self._order[starts[child]]]
                raise RunError(f"the sweep finds no path to ground from node {name}") from None
            impedance.append((starts[child], starts[child], z))
            if (parent := parents[child]) >= 0:
                share = up[child] @ z
                own[parent] -= share @ down[child]
                backward.append((starts[parent], starts[child], share))
                forward.append((starts[child], starts[parent], z @ down[child]))
        self._impedance = sparse.csr_array(_assemble(impedance, starts[-1]))
        # Parents come before children, so each pass is a substitution in a triangular matrix,
        # which SuperLU runs in that very order.
        self._forward, self._backward = (
            splu(
                _assemble(blocks, starts[-1]) + sparse.eye_array(starts[-1], format="csc"),
                permc_spec="NATURAL",
                diag_pivot_thresh=0,
            )
            for blocks in (forward, backward)
        )


def _assemble(blocks: list[tuple[int, int, np.ndarray]], size: int) -> sparse.csc_array:
    rows = [top + i for top, _, b in blocks for i in range(len(b)) for _ in range(b.shape[1])]
    columns = [left + j for _, left, b in blocks for _ in range(len(b)) for j in range(b.shape[1])]
    values = np.concatenate([np.empty(0, complex), *(block.ravel() for *_, block in blocks)])
    return sparse.csc_array((values, (rows, columns)), shape=(size, size))
