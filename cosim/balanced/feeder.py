"""A balanced radial feeder in per unit. Bus 0 is the root, and line l feeds bus l + 1."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from cosim.arrays import Complexes, Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Lines:
    """Each line is an ideal ratio at its top, then a pi section. Parents come before children."""

    parent: Ints  # the bus at each line's top
    z: Complexes
    b: Floats  # shunt susceptance at each end
    ratio: Floats  # voltage after the ideal transformer over voltage before it
    i_max: Floats  # at either end; inf where there is none
    s_max: Floats

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_tree"}  # no pickle

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def children(self) -> sparse.csc_array:
        """(buses, lines): sums the lines that leave each bus."""
        count = len(self)
        entries = (np.ones(count), (self.parent, np.arange(count)))
        return sparse.csc_array(entries, shape=(count + 1, count))

    @cached_property
    def _tree(self) -> SuperLU:
        matrix = sparse.eye_array(len(self)) - self.children[1:]
        return splu(sparse.csc_array(matrix), permc_spec="NATURAL")

    def downstream_sum(self, per_bus: Floats) -> Floats:
        """Per line, the sum over the buses that it feeds, from values for buses 1, 2, ..."""
        return self._tree.solve(per_bus)

    def path_sum(self, per_line: Floats) -> Floats:
        """For buses 1, 2, ..., the sum over the lines between the root and the bus."""
        return self._tree.solve(per_line, trans="T")


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid:
    """The passive network."""

    buses: tuple[str, ...]
    lines: Lines
    shunt: Complexes  # per bus, the power drawn at 1 p.u. by a constant impedance
    v_root: float


@dataclass(frozen=True, eq=False, kw_only=True)
class BalancedFeeder:
    """A grid with what is connected to it. Arrays are per bus."""

    grid: Grid
    load: Complexes  # at a load multiplier of one
    fixed: Complexes  # drawn whatever the multiplier
    capacitor: Floats  # a reactive injection, whatever the voltage
    pv: Floats  # real power in full sun
    inverter: Floats

    def with_lines(self, **fields: Floats) -> "BalancedFeeder":
        lines = replace(self.grid.lines, **fields)  # type: ignore[arg-type]
        return replace(self, grid=replace(self.grid, lines=lines))

    def demand(self, load: Floats) -> Complexes:
        """(buses, periods) power drawn by the loads under these multipliers."""
        return self.load[:, None] * load + self.fixed[:, None]
