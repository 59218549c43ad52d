"""A radial feeder as sections, each with v_far = ratio @ v_near - impedance @ current.

Everything comes from primitive admittances, so lines, regulators, transformers of any connection
and the sources' own impedance are one case. A source's near end is one extra node, held at 1.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.network.feeder import GROUND, Branch, Feeder
from cosim.network.topology import spanning_tree

ROUNDING = 1e-14  # beside the terms that it was summed from
_FLOATING = 1e-6  # an admittance this small beside the rest is no path to ground


@dataclass(frozen=True, eq=False)
class Section:
    """All that joins a bus to its parent. A transformer on three buses has two far buses."""

    buses: list[int]
    near: Ints
    far: Ints
    y: Complexes  # over near then far nodes, without the lines' charging
    floating: bool  # the far side has no ground reference, and `y` was given one

    @property
    def impedance(self) -> Complexes:
        return np.asarray(np.linalg.inv(self.y[len(self.near) :, len(self.near) :]), complex)

    @property
    def ratio(self) -> Complexes:
        ratio = -self.impedance @ self.y[len(self.near) :, : len(self.near)]
        return np.where(abs(ratio) > 1e-12, ratio, 0)


class SectionedFeeder:
    """The part of a feeder that carries power to ports. The rest is reduced to shunts, exactly."""

    def __init__(self, feeder: Feeder, ports: Ints, nominal: Complexes) -> None:
        self.feeder, self.tree = feeder, spanning_tree(feeder)
        self.reference = len(feeder.nodes)
        self.nominal = np.append(nominal, 1)
        self._live = np.append(feeder.energised, False)
        tree = self.tree

        in_use = np.zeros(len(feeder.nodes))
        in_use[ports[self._live[ports]]] = 1
        kept = (self.downstream(in_use) > 0) | (tree.parent < 0)
        groups = [buses for buses in self._bus_groups() if kept[buses].any()]
        self.sections = [self._section(buses) for buses in groups]
        self.kept = np.zeros(len(feeder.nodes), bool)
        for section in self.sections:
            self.kept[section.far] = True
        self.expansion = _expansion(feeder, self.kept)

        series = {index for buses in groups for bus in buses for index in tree.branches[bus]}
        others = [
            _with(branch, branch.y - _series(branch)) if index in series else branch
            for index, branch in enumerate(feeder.branches)
        ]
        kept_rows = sparse.diags_array(self.kept.astype(float))
        self.shunt = without_rounding(kept_rows @ feeder.stamp(others), self.expansion)

    def downstream(self, per_node: Floats) -> Floats:
        """Per bus, the sum over the nodes at and below it. The last axis is nodes."""
        tree = self.tree
        totals = np.array([per_node[..., nodes].sum(axis=-1) for nodes in tree.nodes])
        for bus in reversed(range(len(tree.buses))):
            if tree.parent[bus] >= 0:
                totals[tree.parent[bus]] += totals[bus]
        return totals.T

    @cached_property
    def idle_admittance(self) -> sparse.csr_array:
        """What draws current with no load at all: shunts, and the transformers' magnetising."""
        rows, columns, values = [], [], []
        for section in self.sections:
            if (near := section.near)[0] != self.reference:
                open_far_end = np.vstack([np.eye(len(near)), section.ratio])
                values.append((section.y[: len(near)] @ open_far_end).ravel())
                rows.append(np.repeat(near, len(near)))
                columns.append(np.tile(near, len(near)))
        if not values:
            return self.shunt
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return self.shunt + sparse.csr_array(entries, shape=self.shunt.shape)

    def _bus_groups(self) -> list[list[int]]:
        leader = list(range(len(self.tree.buses)))
        for fork in self.tree.forks:
            fed = [leader[bus] for bus, each in enumerate(self.tree.branches) if fork in each]
            leader = [min(fed) if each in fed else each for each in leader]
        groups = defaultdict(list)
        for bus, first in enumerate(leader):
            groups[first].append(bus)
        return list(groups.values())

    def _section(self, buses: list[int]) -> Section:
        tree, feeder = self.tree, self.feeder
        far = np.concatenate([tree.nodes[bus] for bus in buses])
        if tree.parent[buses[0]] < 0:
            near, parts = np.array([self.reference]), []
            for source in feeder.sources:
                if np.isin(source.nodes, far).any():
                    ends = np.column_stack([-source.emf, np.eye(len(source.emf))])
                    parts.append((np.r_[near, source.nodes], ends.conj().T @ source.y @ ends))
        else:
            joining = sorted({index for bus in buses for index in tree.branches[bus]})
            branches = [feeder.branches[index] for index in joining]
            parts = [(branch.nodes.ravel(), _series(branch)) for branch in branches]
            touched = np.concatenate([nodes for nodes, _ in parts])
            near = np.setdiff1d(touched[self._live[touched]], far)
        order = np.r_[near, far]
        y = np.zeros((len(order), len(order)), complex)
        for nodes, part in parts:
            place = (nodes[:, None] == order).astype(float)
            y += place.T @ part @ place

        # A delta winding leaves the far side's common voltage free. Tie it to its nominal
        # value, so that the tie carries no current there and the section has an impedance.
        own = y[len(near) :, len(near) :]
        size = np.sqrt(np.where(own.diagonal() == 0, 1, abs(own.diagonal())))
        _, values, directions = np.linalg.svd(own / np.outer(size, size))
        loose = directions[values < _FLOATING] * size
        tie = -1j * loose.conj().T @ loose
        v_near, v_far = self.nominal[near], self.nominal[far]
        y[len(near) :] += np.hstack([-np.outer(tie @ v_far, np.linalg.pinv(v_near[:, None])), tie])
        return Section(buses, near, far, y, len(loose) > 0)


def without_rounding(left: sparse.sparray, right: sparse.sparray) -> sparse.csr_array:
    """The product, without the entries that are only what cancellation left behind."""
    product = sparse.csr_array(left @ right)
    return sparse.csr_array(product.multiply(abs(product) > ROUNDING * (abs(left) @ abs(right))))


def _with(branch: Branch, y: Complexes) -> Branch:
    y = np.where(abs(y) > ROUNDING * abs(branch.y).max(), y, 0)
    return Branch(branch.name, branch.kind, branch.nodes, y, branch.phases)


def _series(branch: Branch) -> Complexes:
    """A line's admittance without its charging; all of any other element's."""
    if branch.kind != "line" or len(branch.nodes) != 2:
        return branch.y
    half = branch.nodes.shape[1]
    across = branch.y[:half, half:]
    return np.block([[-across, across], [across, -across]])


def _expansion(feeder: Feeder, kept: Bools) -> sparse.csr_array:
    """E with v = E @ v, whose only columns are kept nodes (Kron reduction)."""
    identity = sparse.eye_array(len(kept), format="csr", dtype=complex)
    expansion = identity[kept].T @ identity[kept]
    idle = np.flatnonzero(feeder.energised & ~kept)
    coupling = feeder.admittance[idle]
    anchors = np.intersect1d(coupling.indices, np.flatnonzero(kept))
    if len(anchors):
        follow = -splu(sparse.csc_array(coupling[:, idle])).solve(coupling[:, anchors].toarray())
        follow[abs(follow) < ROUNDING] = 0
        expansion += identity[idle].T @ sparse.csr_array(follow) @ identity[anchors]
    return sparse.csr_array(expansion)


def port_shares(feeder: Feeder, ports: Ints, voltages: Complexes) -> sparse.csr_array:
    """(nodes, ports) the share of each port's power that each of its nodes takes at `voltages`."""
    incidence = feeder.incidence(np.where(np.append(feeder.energised, False)[ports], ports, GROUND))
    across = incidence @ voltages
    inverse = np.divide(1, across, out=np.zeros_like(across), where=across != 0)
    return sparse.csr_array(
        sparse.diags_array(voltages) @ incidence.T @ sparse.diags_array(inverse)
    )
