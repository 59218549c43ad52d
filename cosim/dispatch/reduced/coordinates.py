"""The staged program's variables, and how the model's `Variables` map onto them.

The channels at a site are summed, so that the network meets one pair of variables per site and
not one per terminal. Beside the devices' variables, x holds a copy
of each peak's level, and each separator's change of voltage with the multiplier of its current.
The states are the stores' energies, each total that is squared, and each peak's level.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Floats, Ints
from cosim.dispatch.model.costs import need_total, total_row
from cosim.dispatch.model.problem import Problem
from cosim.dispatch.model.terms import Term
from cosim.dispatch.reduced.clusters import Clusters, device_nodes, head_nodes
from cosim.dispatch.reduced.program import Layout, Supports
from cosim.matrices import pick, scaled

_MOST_DIRECT_STATES = 48  # beyond this, conjugate gradients are faster than factoring their chain


class Coordinates:
    def __init__(self, problem: Problem, clusters: Clusters, terms: Sequence[Term]) -> None:
        network, variables, fleet = problem.network, problem.variables, problem.fleet
        self.totals = [index for index, term in enumerate(terms) if need_total(term)]
        self.peaks = [index for index, term in enumerate(terms) if term.shape == "peak"]
        self.head_cluster = int(clusters.of_rows(head_nodes(network))[0])
        self.is_one_cluster = clusters.total == 1
        from_sites, powers = _site_basis(problem)
        networked = np.flatnonzero(abs(powers).sum(axis=0))

        # The order of elimination: by cluster, its local variables, its sites, its separators.
        devices, separators = variables.size, len(clusters.separators)
        of_device = clusters.of_rows(device_nodes(network))[variables.device_of]
        of_variable = np.r_[of_device, np.full(len(variables.share), clusters.total)]
        seen = abs(network.feeder.incidence(network.sites)).T @ abs(powers)
        of_variable[networked] = clusters.of_rows(sparse.csr_array(seen.T)[networked])
        of_level = np.full(len(self.peaks), self.head_cluster)
        of_separator = np.repeat(clusters.of_node[clusters.separators], 4)
        stage = np.r_[
            np.isin(np.arange(devices), networked), 1 + 0 * of_level, 2 + 0 * of_separator
        ]
        last_first = np.r_[-np.arange(devices), np.arange(len(of_level) + len(of_separator))]
        rank = np.zeros(len(stage), np.int64)
        rank[: len(of_device)] = _device_rank(problem)
        order = np.lexsort((last_first, rank, stage, np.r_[of_variable, of_level, of_separator]))
        place, count = np.argsort(order), len(order)
        self.levels = place[devices : devices + len(self.peaks)]
        self.voltages, self.multipliers = (
            place[count - 4 * separators :].reshape(-1, 2, 2).transpose(1, 2, 0)
        )  # each is (real and imaginary, separators)
        self.changes = place[devices:]  # these start every round from zero

        stores = len(fleet.stores)
        size = count + stores + len(self.totals) + len(self.peaks)
        placed = pick(place[:devices], size)
        self.to_model = sparse.csr_array(from_sites @ placed)
        self._placed, self._inverse = place[:devices], splu(sparse.csc_array(from_sites))
        self.site_power = sparse.csr_array(powers @ placed)  # complex, per unit
        parts = sparse.vstack([self.site_power.real, self.site_power.imag], format="csr")
        # The same with each site's real and reactive power in turn.
        self.site_parts = _cleaned(parts[np.arange(parts.shape[0]).reshape(2, -1).T.ravel()])
        self.at_sites = np.isin(np.arange(size), self.site_parts.indices)
        self.energies, self.total_states, self.level_states = (
            slice(a, b)
            for a, b in zip(
                (count, count + stores, size - len(self.peaks)),
                (count + stores, size - len(self.peaks), size),
                strict=True,
            )
        )

        self.store_kva = fleet.store_values("kva")
        self.total_kva = np.array(
            [fleet.values("kva")[terms[i].members].sum() or 1 for i in self.totals]
        )
        links = [scaled(1 / self.store_kva, variables.stored_kw)]
        links += [
            total_row(variables, terms[i]) / kva
            for i, kva in zip(self.totals, self.total_kva, strict=True)
        ]
        all_links = _cleaned(
            sparse.vstack([sparse.vstack(links) @ self.to_model, pick(self.levels, size)])
        )
        self.sharing_kw = _cleaned(variables.net_kw[variables.sharing] @ self.to_model)
        self.share = place[variables.share]

        own = sparse.csr_array(
            (
                np.ones(len(networked) + len(of_level)),
                (np.r_[of_variable[networked], of_level], np.r_[place[networked], self.levels]),
            ),
            (clusters.total, size),
        )
        voltages, multipliers = (
            clusters.touching @ (pick(each[0], size) + pick(each[1], size))
            for each in (self.voltages, self.multipliers)
        )
        sharing = abs(self.sharing_kw) + pick(np.repeat(self.share, len(variables.sharing)), size)
        self.layout = Layout(
            signs=np.where(np.isin(np.arange(count), self.multipliers), -1.0, 1.0),
            circles=len(variables.circles),
            rows=self._rows(problem, np.arange(count, self.level_states.start), size),
            links=all_links[:, :count],
            constant=np.arange(self.level_states.start, size) - count,
            supports=_supports(sparse.vstack([own + voltages, sharing])),
            cliques=sparse.csr_array(
                sparse.vstack([own + voltages + multipliers, abs(all_links[:stores])])
            ),
            direct=size - count <= _MOST_DIRECT_STATES,
        )

    def _rows(self, problem: Problem, bounded: Ints, size: int) -> sparse.csr_array:
        """The circles, the model's rows, and the upper and then lower limits of the states."""
        variables = problem.variables
        count = len(variables.circles)
        places = (3 * np.arange(count)[:, None] + [1, 2]).ravel(), variables.circles.ravel()
        circles = sparse.csr_array((np.ones(2 * count), places), (3 * count, variables.size))
        on_devices = sparse.vstack([circles, variables.rows]) @ self.to_model
        return _cleaned(sparse.vstack([on_devices, pick(bounded, size), -pick(bounded, size)]))

    def from_model(self, x: Floats) -> Floats:
        """(steps, size) from the model's variables, with zeros for the rest."""
        u = np.zeros((len(x), self.layout.size))
        u[:, self._placed] = self._inverse.solve(x.T).T
        return u

    def local_places(self, support: Ints, variables: Ints) -> Ints:
        """Where each variable stands among the members of its support."""
        members, widths = self.layout.supports
        size, width = self.layout.size + 1, members.shape[1]
        padded = np.where(np.arange(width) < widths[:, None], members, size - 1)
        keys = (padded + size * np.arange(len(members))[:, None]).ravel()
        return np.searchsorted(keys, support.astype(np.int64) * size + variables) % width

    def local_rows(self, matrix: sparse.sparray, support: Ints) -> Floats:
        """(rows, greatest width) rows over u, each as values over the members of its support."""
        entries = sparse.coo_array(matrix)
        values = np.zeros((matrix.shape[0], self.layout.supports.members.shape[1]), matrix.dtype)
        values[entries.row, self.local_places(support[entries.row], entries.col)] = entries.data
        return values


def _device_rank(problem: Problem) -> Ints:
    """Per variable but the share: stores come first, so that a site's only one keeps its own."""
    fleet, devices = problem.fleet, problem.variables.device_of
    return np.where(np.isin(devices, fleet.stores), devices, devices + len(fleet.devices))


def _site_basis(problem: Problem) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The model's variables, and the sites' power, from the new variables.

    Channels that feed the same sites form a chain, and each new variable is the mean power of a
    chain up to its channel. Every constraint then stays local, however many share a site.
    """
    variables, per_site, size = problem.variables, problem.network.per_site, problem.variables.size
    feeding = sparse.csc_array(per_site @ variables.p_kw + 1j * (per_site @ variables.q_kvar))
    feeding.sort_indices()
    rating = abs(feeding).sum(axis=0)
    before, chained = np.full(size, -1), np.where(rating > 0, rating, 1)
    last: dict[tuple[bool, bytes], int] = {}
    for variable in np.argsort(_device_rank(problem), kind="stable").tolist():
        own = slice(*feeding.indptr[variable : variable + 2])
        if own.start < own.stop:
            key = bool(feeding.data[own.start].imag), feeding.indices[own].tobytes()
            before[variable], last[key] = last.get(key, -1), variable
            chained[variable] += chained[before[variable]] * (before[variable] >= 0)
    later, ends = np.flatnonzero(before >= 0), np.array(list(last.values()), np.int64)
    earlier = pick(later, size).T @ pick(before[later], size)
    differences = (sparse.eye_array(size) - earlier) @ sparse.diags_array(chained)
    backward = scaled(1 / np.where(rating > 0, rating, 1), differences)
    powers = feeding[:, ends] @ scaled(chained[ends] / rating[ends], pick(ends, size))
    return backward, sparse.csr_array(powers)


def _cleaned(matrix: sparse.sparray) -> sparse.csr_array:
    """Without the entries that have cancelled but for rounding."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data[np.abs(matrix.data) < 1e-12] = 0
    matrix.eliminate_zeros()
    return matrix


def _supports(pattern: sparse.sparray) -> Supports:
    rows = sparse.csr_array(pattern)
    rows.sum_duplicates()
    widths = np.diff(rows.indptr).astype(np.int64)
    members = np.zeros((len(widths), max(widths.max(), 1)), np.int64)
    members[np.arange(members.shape[1]) < widths[:, None]] = rows.indices
    return Supports(members, widths)
