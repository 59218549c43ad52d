"""Admittances among a few nodes that differ from step to step, as taps and capacitors do."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.iteration import pack_corner


@dataclass(frozen=True, eq=False)
class Corner:
    """Each distinct change is inverted once. A single step serves any number of them."""

    nodes: Ints
    changes: Complexes  # (distinct, nodes, nodes) added to the nodal admittance
    inverses: Complexes  # of the Schur complement
    shifts: Complexes  # (distinct, nodes) of the open-circuit voltages
    which: Ints  # per step

    @classmethod
    def of(
        cls, nodes: Ints, schur: Complexes, open_circuit: Complexes, changes: Complexes, which: Ints
    ) -> "Corner":
        # These currents are huge and all but cancel, which only a real solve can bear.
        taken = changes @ open_circuit[nodes]
        shifts = np.linalg.solve(schur + changes, -taken[:, :, None])[:, :, 0]
        inverses = np.linalg.inv(schur + changes)
        return cls(nodes, changes, inverses.astype(complex), shifts.astype(complex), which)

    def steps(self, steps: slice) -> "Corner":
        return self if len(self.which) == 1 else replace(self, which=self.which[steps])

    @cached_property
    def packed(self) -> Floats:
        return pack_corner(self.inverses[self._needed], self.shifts[self._needed])

    @cached_property
    def packed_adjoint(self) -> Floats:
        inverses = self.inverses.conj().swapaxes(1, 2)[self._needed]
        return pack_corner(inverses, 0 * self.shifts[self._needed])

    def matrix(self, step: int, size: int) -> sparse.csr_array:
        """One step's change, over all the feeder's nodes."""
        change = self.changes[self.which[step % len(self.which)]]
        rows, columns = np.nonzero(change)
        entries = change[rows, columns], (self.nodes[rows], self.nodes[columns])
        return sparse.csr_array(entries, shape=(size, size))

    @property
    def _needed(self) -> Ints:
        return self.which if len(self.changes) > 1 else self.which[:1]
