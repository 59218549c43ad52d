"""How far the devices move each limit. These estimates set scales, and no result rests on them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes, Floats, Ints
from cosim.dispatch.model.network import Network
from cosim.network.feeder import BASE_KVA
from cosim.simd import kernel

_RANDOM_PROBES = 16
_PHASE_SECTORS = 6  # sites whose voltages point the same way move the feeder the same way
_ALIKE = 0.1  # limits whose responses differ by less than this share move together


class Sensitivity(NamedTuple):
    """Per limit row."""

    reach: Floats  # its move for a typical rating at one of the sites that matter to it
    swing: Floats  # its move for all the devices' ratings together
    group: Ints  # of limits in one cluster that move together, numbered in the clusters' order


def probe(
    network: Network,
    jacobian: sparse.csr_array,
    currents: sparse.csr_array,
    rows: sparse.csr_array,
    cluster_of_row: Ints,
    point: Complexes,
    unit_kw: float,
) -> Sensitivity:
    """The rows' norms over the sites, from a few patterns of power instead of one for each site."""
    limits, sites = network.limits, len(network.sites)
    angle = np.angle(network.feeder.incidence(network.sites) @ point) / (2 * np.pi)
    sector = np.round(_PHASE_SECTORS * (angle - angle[0])) % _PHASE_SECTORS
    together = sector[:, None] == np.arange(_PHASE_SECTORS)
    kva = network.fleet.terminal_kva
    p, q = network.injection(kva, kva * (network.fleet.q_per_p > 0)).view(float).reshape(-1, 2).T
    unit = unit_kw / BASE_KVA
    scattered = np.exp(1j * np.arange(sites * _RANDOM_PROBES).reshape(sites, -1) ** 2.0)
    patterns = [p[:, None] * together, 1j * q[:, None] * together]
    patterns += [unit * together, 1j * unit * together, unit * scattered]
    driven = currents @ np.hstack(patterns).conj()
    solved = splu(sparse.csc_array(jacobian)).solve(np.vstack([driven.real, driven.imag]))
    moved = rows @ (solved[: len(point)] + 1j * solved[len(point) :])
    for turned in (limits.voltages, slice(limits.head.start, None)):
        moved[turned] = moved[turned].real
    rated, alike, random = np.split(np.abs(moved), 2 * _PHASE_SECTORS * np.array([1, 2]), axis=1)
    squares = 2 * (random**2).mean(axis=1)
    reach = np.minimum(squares / (alike.sum(axis=1) + 1e-300), np.sqrt(squares))
    # Coherent moves are the large ones, so they count for as much as all the scattered patterns.
    features = (
        moved[:, 2 * _PHASE_SECTORS :]
        / np.r_[
            np.full(2 * _PHASE_SECTORS, np.sqrt(sites)),
            np.full(_RANDOM_PROBES, np.sqrt(_RANDOM_PROBES)),
        ]
    )
    kinds = np.searchsorted(
        [each.stop for each in (limits.voltages, limits.currents, limits.unbalance, limits.head)],
        np.arange(len(reach)),
        "right",
    )
    family, group = 5 * cluster_of_row + kinds, np.zeros(len(reach), np.int64)
    _group(
        np.ascontiguousarray(features).view(float),
        np.argsort(family, kind="stable"),
        family,
        group.copy(),
        group,
    )
    return Sensitivity(reach, rated.sum(axis=1), group)


@kernel
def _group(features: Floats, order: Ints, family: Ints, leaders: Ints, group: Ints) -> None:
    """A row joins the first group of its family whose leader responds alike, or leads its own."""
    first = count = 0
    for place in range(len(order)):
        row = order[place]
        if place and family[row] != family[order[place - 1]]:
            first = count
        group[row] = count
        for other in range(first, count):
            size = distance = 0.0
            for k in range(features.shape[1]):
                size += features[row, k] ** 2
                distance += (features[row, k] - features[leaders[other], k]) ** 2
            if distance <= _ALIKE**2 * size:
                group[row] = other
                break
        if group[row] == count:
            leaders[count] = row
            count += 1


def load_kernels() -> None:
    _group(np.zeros((0, 2)), *(np.zeros(0, np.int64) for _ in range(4)))
