"""The feeder cut into clusters of a few sites, which meet only at separator nodes.

Within a cluster, voltages follow densely from its sites' powers and its separators' voltages. So
the work of a step grows with the number of clusters, where one cluster would make it cubic in the
sites. The cuts follow an elimination tree, and so serve meshed feeders too.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Ints
from cosim.dispatch.model.network import Network
from cosim.elimination import Fill, minimum_degree
from cosim.matrices import sums
from cosim.network.feeder import GROUND
from cosim.network.quantities import impedance_factor, loss_factor

# One cluster is the faster up to about this many sites, and this many nodes times sites.
_MOST_SITES_IN_ONE, _MOST_ENTRIES_IN_ONE = 40, 30_000
_CLUSTER_SITES = 3  # a cluster is cut off once it has this many more sites than separators


class Clusters(NamedTuple):
    total: int
    position: Ints  # per node, in the order of elimination
    of_node: Ints  # clusters are numbered in that order too
    separators: Ints  # nodes, in that order
    touching: sparse.csr_array  # (clusters, separators)

    def of_rows(self, matrix: sparse.sparray) -> Ints:
        """For each row over a few neighbouring nodes, a cluster that holds or touches them all."""
        rows = sparse.coo_array(matrix)
        first = np.full(matrix.shape[0], len(self.position) - 1)
        np.minimum.at(first, rows.row, self.position[rows.col])
        return self.of_node[np.argsort(self.position)[first]]


def device_nodes(network: Network) -> sparse.csr_array:
    """(devices, nodes) where each device is connected."""
    fleet = network.fleet
    return sums(fleet.owner, len(fleet.devices)) @ abs(network.feeder.incidence(fleet.ports))


def head_nodes(network: Network) -> sparse.csr_array:
    """One row over the nodes of all sources."""
    nodes = np.concatenate([source.nodes for source in network.feeder.sources])
    at_head = np.isin(np.arange(len(network.feeder.nodes)), nodes[nodes != GROUND])
    return sparse.csr_array(at_head[None] * 1.0)


def cut(network: Network) -> Clusters:
    feeder, size, sites = network.feeder, len(network.feeder.nodes), len(network.sites)
    if sites <= _MOST_SITES_IN_ONE and sites * size <= _MOST_ENTRIES_IN_ONE:
        nothing = np.zeros(size, np.int64)
        return Clusters(1, np.arange(size), nothing, nothing[:0], sparse.csr_array((1, 0)))

    # Whatever one row or device spans must stay together.
    spans = [loss_factor(feeder), loss_factor(feeder, False), network.limits.matrix]
    spans += [network.flow.incidence, device_nodes(network), head_nodes(network)]
    spans += [impedance_factor(feeder)]
    together = sparse.csr_array(sparse.vstack(spans) != 0) * 1.0
    graph = sparse.coo_array(
        together.T @ together + abs(feeder.admittance) + abs(feeder.admittance.T)
    )
    position = minimum_degree(size, graph.row, graph.col)
    fill = Fill(size, position[graph.row], position[graph.col])
    above = np.diff(fill.starts) - 1  # the nodes that a cut here would make separators
    parent = np.where(
        above > 0, fill.rows[np.minimum(fill.starts[:-1] + 1, len(fill.rows) - 1)], -1
    )

    first = np.append(position, size)[network.sites].min(axis=1)
    weight = np.bincount(first, minlength=size + 1).tolist()
    is_top = np.zeros(size, bool)
    for node, (up, width) in enumerate(zip(parent.tolist(), above.tolist(), strict=True)):
        # A cut in the middle of a bus would need more separators than one at its end.
        is_top[node] = up < 0 or (weight[node] >= _CLUSTER_SITES + width and width <= above[up])
        weight[up] += width if is_top[node] else weight[node]
    cluster = np.cumsum(is_top) - 1
    for node in np.flatnonzero(~is_top)[::-1].tolist():
        cluster[node] = cluster[parent[node]]

    below_cut = is_top[fill.columns] & (fill.rows != fill.columns)
    separators = np.unique(fill.rows[below_cut])
    met = np.isin(fill.rows, separators)
    places = cluster[fill.columns[met]], np.searchsorted(separators, fill.rows[met])
    count = int(is_top.sum())
    touching = sparse.csr_array((np.ones(met.sum()), places), (count, len(separators)))
    return Clusters(count, position, cluster[position], np.argsort(position)[separators], touching)
