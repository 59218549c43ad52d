"""The branch-flow model of one step: W per bus, S and I per section, as one real vector x.

Any product (a @ v) * conj(b @ v) within one bus or section is linear in x. The power balance,
limits and objectives are all such products, and `Lifted.product` gives their rows.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints
from cosim.dispatch.relaxed.sections import ROUNDING, Section, SectionedFeeder, without_rounding

_NEGLIGIBLE = 1e-11
_STIFF_PU = 1e-4  # a section that drops less voltage than this passes W on all but unchanged
_TRUNK_PU = 4e-3  # and one that drops more than this is worth further cones
_UNBALANCE_PU = 0.2  # only scales those cones
_LOW_PU = 0.1  # a node below this is a neutral


@dataclass(frozen=True, eq=False)
class Gram:
    """z z* for some vector z: entry (i, j) is x[real[i, j]] + 1j * sign[i, j] * x[imag[i, j]]."""

    real: Ints
    imag: Ints
    sign: Ints

    def part(self, indices: Ints) -> "Gram":
        at = np.ix_(indices, indices)
        return Gram(self.real[at], self.imag[at], self.sign[at])


@dataclass(frozen=True, eq=False)
class Frame:
    """The voltages at `nodes` are `basis @ z`, for the z of `gram`."""

    nodes: Ints
    basis: Complexes
    gram: Gram


class _Rows:
    """A complex sparse matrix over x, gathered block by block."""

    def __init__(self) -> None:
        self._entries: list[tuple[Ints, Ints, Complexes]] = []
        self.count = 0

    def add(self, gram: Gram, a: Complexes, b: Complexes, rows: Ints | None = None) -> None:
        """Add (a @ z) * conj(b @ z) to the given rows, or as new ones."""
        if rows is None:
            rows = self.count + np.arange(len(a))
            self.count += len(a)
        factors = a[:, :, None] * b.conj()[:, None, :]
        row, i, j = np.nonzero(factors)
        factor = factors[row, i, j]
        self._entries.append((rows[row], gram.real[i, j], factor))
        self._entries.append((rows[row], gram.imag[i, j], 1j * gram.sign[i, j] * factor))

    def matrix(self, shape: tuple[int, int]) -> sparse.csr_array:
        if not self._entries:
            return sparse.csr_array(shape, dtype=complex)
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), shape=shape)
        for part in (matrix.data.real, matrix.data.imag):
            part[abs(part) < _NEGLIGIBLE] = 0
        matrix.eliminate_zeros()
        return matrix


def unknown_count(network: SectionedFeeder) -> int:
    """At most how long x is, without building anything."""
    return 1 + sum(2 * len(s.far) * (len(s.far) + len(s.near)) for s in network.sections)


class Lifted:
    """x[0] is the reference node's W, which is 1.

    Each section's current is in units of its entry in `current_scale`, so S and I are near one.
    """

    def __init__(self, network: SectionedFeeder, current_scale: Floats) -> None:
        self.network, self.size = network, 0
        tree = network.tree
        self._bus_of = np.append(tree.bus_of, -1)
        self._buses = {-1: self._bus_frame(np.array([network.reference]))}
        self._sections: dict[int, Frame] = {}
        for section, scale in zip(network.sections, current_scale, strict=True):
            frame = self._section_frame(section, scale)
            for bus in section.buses:
                self._buses[bus] = self._bus_frame(tree.nodes[bus])
                self._sections[bus] = frame

    def product(self, a: sparse.sparray, b: sparse.sparray) -> sparse.csr_array:
        """Rows for (a @ v) * conj(b @ v). Each row of a and b lies within one bus or section."""
        a, b = (without_rounding(each, self.network.expansion) for each in (a, b))
        touched = sparse.csr_array(abs(a) + abs(b))
        by_frame: dict[Frame, list[int]] = defaultdict(list)
        for row in np.flatnonzero(np.diff(touched.indptr)).tolist():
            buses = self._bus_of[touched.indices[slice(*touched.indptr[row : row + 2])]]
            frames = self._buses if buses.min() == buses.max() else self._sections
            by_frame[frames[buses.max()]].append(row)
        result = _Rows()
        for frame, rows in by_frame.items():
            own_a, own_b = (_local(_dense(each, rows, frame.nodes), frame) for each in (a, b))
            result.add(frame.gram, own_a, own_b, np.array(rows))
        return result.matrix((a.shape[0], self.size))

    def voltage_drop(self) -> sparse.csr_array:
        """(1c), as real rows that are zero."""
        rows, off_diagonal = _Rows(), []
        for bus, frame in self._sections.items():
            own = self._buses[bus]
            i, j = np.triu_indices(len(own.nodes))
            rows.add(own.gram, own.basis[i], own.basis[j])
            basis = frame.basis[_positions(own.nodes, frame.nodes)]
            rows.add(frame.gram, -basis[i], basis[j], rows.count - len(i) + np.arange(len(i)))
            off_diagonal += list(i != j)
        matrix = rows.matrix((rows.count, self.size))
        return sparse.csr_array(sparse.vstack([matrix.real, matrix[np.array(off_diagonal)].imag]))

    def injected_power(self) -> sparse.csr_array:
        """(1d): per node, the complex power that its ports must give to sections and shunts."""
        rows, nodes = _Rows(), self.network.reference
        for section in self.network.sections:
            frame = self._sections[section.buses[0]]
            rows.add(frame.gram, frame.basis, _local(section.y, frame), frame.nodes)
        series = rows.matrix((nodes + 1, self.size))[:nodes]
        return series + self.product(sparse.eye_array(nodes), self.network.shunt)

    def head_power(self) -> sparse.csr_array:
        """One row: the complex power that the sources deliver."""
        rows = _Rows()
        for section in self.network.sections:
            if section.near[0] == self.network.reference:
                frame = self._sections[section.buses[0]]
                into_feeder = -_local(section.y[1:], frame)
                rows.add(frame.gram, frame.basis[1:], into_feeder, 0 * section.far)
        return rows.matrix((1, self.size))

    def currents(self) -> tuple[sparse.csr_array, Ints]:
        """The diagonal of every I, and the section of each."""
        rows, owners = _Rows(), []
        for index, section in enumerate(self.network.sections):
            frame = self._sections[section.buses[0]]
            own = np.eye(len(frame.nodes), dtype=complex)[len(section.near) :]
            rows.add(frame.gram, own, own)
            owners += [index] * len(own)
        return rows.matrix((rows.count, self.size)).real, np.array(owners)

    def minors(self, phase_cuts: bool) -> tuple[sparse.csr_array, ...]:
        """(3) to (5), as rows a, b and c with |c|^2 <= a * b.

        With (5) alone, the off-diagonal of S may take any angle, and raises voltages for free.
        `phase_cuts` adds (5) for the small differences between phase voltages, once each is
        divided by its nominal phasor. That ties the rows of S together, and follows from (1b) too.
        """
        first, second, cross = _Rows(), _Rows(), _Rows()

        def add(gram: Gram, pairs: list[tuple[Complexes, Complexes]]) -> None:
            if pairs:
                a, b = map(np.array, zip(*pairs, strict=True))
                first.add(gram, a, a)
                second.add(gram, b, b)
                cross.add(gram, a, b)

        size = np.maximum(abs(self.network.nominal), _LOW_PU)
        for section in self.network.sections:
            frame, near = self._sections[section.buses[0]], len(section.near)
            currents = list(np.eye(len(frame.nodes))[near:])
            voltages = list(frame.basis / size[frame.nodes, None])
            # Through a delta winding, the near side's minors alone let power in for no current.
            mixes_phases = (np.count_nonzero(section.ratio, axis=1) > 1).any()
            voltages = voltages if mixes_phases else voltages[:near]
            add(frame.gram, [(v, i) for v in voltages for i in currents])
            add(frame.gram, list(combinations(currents, 2)))
            drop = abs(frame.basis[near:, near:]).max()
            if phase_cuts and drop > _TRUNK_PU:
                phases = np.flatnonzero(size[section.near] > _LOW_PU)
                aligned = frame.basis[phases] / self.network.nominal[section.near[phases], None]
                differences = [(a - b) / _UNBALANCE_PU for a, b in combinations(aligned, 2)]
                add(frame.gram, [(v, i) for v in differences for i in currents])
            # Past a switch, (3) would repeat the near side's cone and leave no room inside it.
            if drop > _STIFF_PU:
                for own in (self._buses[bus] for bus in section.buses):
                    add(own.gram, list(combinations(own.basis[size[own.nodes] > _LOW_PU], 2)))
        a, b, c = (each.matrix((each.count, self.size)) for each in (first, second, cross))
        return a.real, b.real, c

    def at(self, voltages: Complexes) -> Floats:
        """The x of these node voltages, for which (1b) holds."""
        x, voltages = np.zeros(self.size), np.append(voltages, 1)
        for frame in (*self._sections.values(), *self._buses.values()):
            z = np.linalg.solve(frame.basis, voltages[frame.nodes])
            outer, gram = np.outer(z, z.conj()), frame.gram
            x[gram.imag] = gram.sign * outer.imag
            x[gram.real] = outer.real
        return x

    def _new(self, *shape: int) -> Ints:
        count = int(np.prod(shape))
        self.size += count
        return np.arange(self.size - count, self.size).reshape(shape)

    def _hermitian(self, size: int) -> Gram:
        indices = self._new(size, size)
        upper, lower = np.triu(indices), np.tril(indices)
        sign = np.triu(np.ones_like(indices), 1)
        return Gram(upper + np.triu(upper, 1).T, lower + np.tril(lower, -1).T, sign - sign.T)

    def _bus_frame(self, nodes: Ints) -> Frame:
        return Frame(nodes, np.eye(len(nodes), dtype=complex), self._hermitian(len(nodes)))

    def _section_frame(self, section: Section, scale: float) -> Frame:
        near, far = len(section.near), len(section.far)
        parent = self._buses[self._bus_of[section.near[0]]]
        w, i = parent.gram.part(_positions(section.near, parent.nodes)), self._hermitian(far)
        real, imag, sign = self._new(near, far), self._new(near, far), np.ones((near, far), int)
        gram = Gram(
            np.block([[w.real, real], [real.T, i.real]]),
            np.block([[w.imag, imag], [imag.T, i.imag]]),
            np.block([[w.sign, sign], [-sign.T, i.sign]]),
        )
        to_far = np.hstack([section.ratio, -scale * section.impedance])
        basis = np.vstack([np.eye(near, near + far), to_far])
        return Frame(np.r_[section.near, section.far], basis, gram)


def _positions(some: Ints, every: Ints) -> Ints:
    return (some[:, None] == every).argmax(axis=1)


def _dense(matrix: sparse.csr_array, rows: list[int], columns: Ints) -> Complexes:
    block = np.zeros((len(rows), len(columns)), complex)
    for place, row in enumerate(rows):
        entries = slice(*matrix.indptr[row : row + 2])
        block[place] = matrix.data[entries] @ (matrix.indices[entries, None] == columns)
    return block


def _local(rows: Complexes, frame: Frame) -> Complexes:
    """Rows over a frame's nodes as rows over its z, with exact zeros where terms cancel."""
    local = rows @ frame.basis
    noise = ROUNDING * np.outer(abs(rows).sum(axis=1), abs(frame.basis).max(axis=0))
    return np.where(abs(local) > noise, local, 0)
