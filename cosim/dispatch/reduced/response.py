"""The network's linear response at one reference step, which gives every step's Hessian and rows.

Its errors only slow convergence, because the gradient of the Lagrangian is exact. Within each
cluster the voltages are eliminated, which is Kron's reduction of the power flow's Jacobian.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes, Floats
from cosim.dispatch.model.network import Network
from cosim.dispatch.model.problem import Problem
from cosim.dispatch.model.terms import Term
from cosim.dispatch.reduced.clusters import Clusters
from cosim.dispatch.reduced.coordinates import Coordinates
from cosim.dispatch.reduced.jumps import JumpRows
from cosim.dispatch.reduced.sensitivity import Sensitivity, probe
from cosim.matrices import pick, runs, scaled
from cosim.network.feeder import BASE_KVA
from cosim.network.powerflow import NotConverged
from cosim.network.quantities import head_gradient, impedance_factor, loss_factor

_STALE_PU = 0.01  # the reference step's voltages may drift this far
# Added to the losses, so that a separator between lossless branches still has a pivot.
_IMPEDANCE_SHARE = 1e-3
_LEAST_OWN_SHARE = 0.02  # of a typical impedance: what damps a site, where clusters are many


class Response:
    """`hessians` are the losses', their diagonal over the sites, the squares of the stores' power,
    that of the voltage deviation, and the separators' equations."""

    def __init__(
        self, problem: Problem, clusters: Clusters, coordinates: Coordinates, terms: Sequence[Term]
    ) -> None:
        self._clusters, self._coordinates = clusters, coordinates
        named = {term.quantity for term in terms}
        self._mutual = "losses_kw" in named or "phase_losses_kw" not in named
        self._deviates = "voltage_squared" in named
        limits = problem.limits
        at_head = np.full(len(limits.head_slope), coordinates.head_cluster)
        self.jumps = JumpRows(problem.feeder)
        self.cluster_of_row = np.r_[
            clusters.of_rows(limits.matrix), at_head, clusters.of_rows(self.jumps.matrix)
        ]
        self._reference: Complexes | None = None
        self._sensitivity: Sensitivity | None = None

    @property
    def sensitivity(self) -> Sensitivity:
        assert self._sensitivity is not None
        return self._sensitivity

    def refresh(
        self,
        network: Network,
        load: Floats,
        injection: Complexes,
        voltages: Complexes,
        unit_kw: float,
    ) -> None:
        """Find the response again if the middle step has drifted from the reference."""
        step = len(voltages) // 2
        point = voltages[step]
        if self._reference is not None and np.abs(point - self._reference).max() < _STALE_PU:
            return
        network = network.at(step)
        jacobian = network.flow.jacobian(load[step], injection[step], point)
        currents = network.flow.site_currents(point)
        head, rows = _linear_rows(network, self.jumps, point)
        try:
            if self._sensitivity is None:
                self._sensitivity = probe(
                    network, jacobian, currents, rows, self.cluster_of_row, point, unit_kw
                )
            response, equations = self._reduce(jacobian, currents)
        except RuntimeError as error:
            raise NotConverged("the power flow's Jacobian is singular") from error
        self._reference = point
        feeder, coordinates = network.feeder, self._coordinates
        losses = _gram(loss_factor(feeder, self._mutual) @ response)
        of_sites = losses.diagonal() * coordinates.at_sites
        if equations.shape[0]:
            losses += _IMPEDANCE_SHARE * _gram(impedance_factor(feeder) @ response)
            # Much of a site's curvature now acts through the separators; on one, all of it does.
            reach = self._sensitivity.reach[network.limits.voltages]
            impedance = np.median(reach) * BASE_KVA / unit_kw
            at_least = _LEAST_OWN_SHARE * impedance * abs(coordinates.site_parts).sum(axis=0) ** 2
            of_sites = np.maximum(of_sites, at_least)
            # Voltages are measured in units that give them the curvature of a site.
            units, own = np.ones(losses.shape[0]), losses.diagonal()[coordinates.voltages]
            typical = np.median(of_sites[coordinates.at_sites]) + 1e-30
            units[coordinates.voltages] = np.sqrt(typical / np.where(own > 0, own, typical))
            rescale = sparse.diags_array(units)
            response, losses = response @ rescale, rescale @ losses @ rescale
            equations = equations @ rescale
            equations = scaled(1 / abs(equations).max(axis=1).toarray().ravel(), equations)
        on_rows = sparse.csr_array(rows @ response)
        self.rows = coordinates.local_rows(on_rows, self.cluster_of_row)
        self.head = coordinates.local_rows(
            head @ response, np.full(2, coordinates.head_cluster)
        ).real

        deviation = sparse.csr_array(losses.shape)
        if self._deviates:
            watched = network.limits.voltages
            sizes = network.limits.magnitudes(point)[watched]
            deviation = 8 * _gram(scaled(sizes, on_rows[watched].real))
        coupled = pick(coordinates.multipliers.ravel(), losses.shape[0]).T @ equations
        losses = 2 * BASE_KVA * losses
        diagonal = sparse.diags_array(2 * BASE_KVA * of_sites)
        links = coordinates.layout.links[
            : len(coordinates.store_kva) * (not coordinates.layout.direct)
        ]
        stores = _gram(links @ pick(np.arange(links.shape[1]), losses.shape[0]))
        self.hessians = tuple(
            sparse.csr_array(each)
            for each in (losses, diagonal, stores, deviation, coupled + coupled.T)
        )

    def _reduce(
        self, jacobian: sparse.csr_array, currents: sparse.csr_array
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The (nodes, u) complex change of voltage, and the equations that the separators keep."""
        clusters, coordinates = self._clusters, self._coordinates
        nodes, size = currents.shape[0], coordinates.layout.size
        members, widths = coordinates.layout.supports
        kept = np.r_[clusters.separators, nodes + clusters.separators]
        inner = np.setdiff1d(np.arange(2 * nodes), kept)
        cluster = clusters.of_node[inner % nodes]
        given = pick(kept, 2 * nodes).T @ pick(coordinates.voltages.ravel(), size)
        driven = currents @ coordinates.site_power.conj()
        driving = sparse.csr_array(sparse.vstack([driven.real, driven.imag]))
        driving.eliminate_zeros()
        # The clusters do not touch, so one solve serves the k-th variable of them all.
        factors = splu(sparse.csc_array(jacobian[inner][:, inner]))
        solved = factors.solve(coordinates.local_rows((driving - jacobian @ given)[inner], cluster))
        row, place = runs(0 * cluster, widths[cluster])
        entries = solved[row, place], (inner[row], members[cluster[row], place])
        response = sparse.csr_array(sparse.csr_array(entries, (2 * nodes, size)) + given)
        equations = sparse.csr_array(driving[kept] - jacobian[kept] @ response)
        return sparse.csr_array(response[:nodes] + 1j * response[nodes:]), equations


def _gram(matrix: sparse.sparray) -> sparse.csr_array:
    parts = sparse.csr_array(sparse.vstack([matrix.real, matrix.imag]))
    return sparse.csr_array(parts.T @ parts)


def _linear_rows(
    network: Network, jumps: JumpRows, point: Complexes
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Rows over dv: head kW and kvar, and each limited size. The real part of the product counts.

    The rows of currents and unbalance are not turned, as those phasors point anywhere.
    """
    limits, both = network.limits, BASE_KVA * np.array([1, 1j])
    head = sparse.csr_array(head_gradient(network.feeder, np.tile(point, (2, 1)), both).conj())
    turn = np.ones(limits.matrix.shape[0], complex)
    turn[limits.voltages] = np.exp(-1j * np.angle((limits.matrix @ point)[limits.voltages]))
    turn[limits.unbalance] = 1 / np.abs(limits.positive_sequence @ point)
    sizes = sparse.diags_array(turn) @ limits.matrix
    at_head = sparse.csr_array(limits.head_slope[:, None]) @ head[[0]]
    at_jumps = sparse.diags_array(np.exp(-1j * np.angle(jumps.matrix @ point))) @ jumps.matrix
    return head, sparse.csr_array(sparse.vstack([sizes, at_head, at_jumps]))
