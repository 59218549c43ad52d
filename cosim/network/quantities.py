"""Losses and head power, per unit, from node voltages of shape (nodes,) or (steps, nodes)."""

from collections import defaultdict
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cosim.arrays import Complexes, Floats
from cosim.network.feeder import GROUND, Branch, Feeder

_ROUNDING = 1e-13  # a conductance this small beside an element's admittance is rounding error


@lru_cache(maxsize=8)
def loss_factor(feeder: Feeder, mutual: bool = True) -> sparse.csr_array:
    """F with losses = |F v|^2, which keeps its digits where v* Re(Y) v cancels across a switch.

    Without `mutual`, a line loses only sum(R_kk |i_k|^2): the objective of Nazir et al.
    """
    alike: dict[tuple[int, bool], list[Branch]] = defaultdict(list)
    for branch in feeder.branches:
        if branch.in_losses:
            by_phase = not mutual and branch.kind == "line" and len(branch.nodes) == 2
            alike[branch.nodes.size, by_phase].append(branch)
    parts = [sparse.csr_array((0, len(feeder.nodes)), dtype=complex)]
    for (size, by_phase), branches in alike.items():
        y = np.array([branch.y for branch in branches], complex)
        rows = _own_resistance_rows(y) if by_phase else _conductance_rows(y)
        nodes = np.array([branch.nodes.ravel() for branch in branches])
        nodes = np.broadcast_to(nodes[:, None], rows.shape).reshape(-1, size)
        rows = rows.reshape(-1, size)
        used = rows.any(axis=1)
        rows, nodes = rows[used], nodes[used]
        at = np.nonzero(nodes != GROUND)
        shape = (len(rows), len(feeder.nodes))
        parts.append(sparse.csr_array((rows[at], (at[0], nodes[at])), shape=shape))
    return sparse.csr_array(sparse.vstack(parts))


def _conductance_rows(y: Complexes) -> Complexes:
    values, vectors = np.linalg.eigh((y + y.conj().swapaxes(1, 2)) / 2)
    values[values < _ROUNDING * np.abs(y).max(axis=(1, 2))[:, None]] = 0
    return np.sqrt(values)[:, :, None] * vectors.conj().swapaxes(1, 2)


def _own_resistance_rows(y: Complexes) -> Complexes:
    half = y.shape[1] // 2
    series = -y[:, :half, half:]
    resistance = np.diagonal(np.linalg.pinv(series), axis1=1, axis2=2).real.clip(min=0)
    return np.sqrt(resistance)[:, :, None] * np.concatenate([series, -series], axis=2)


def losses(feeder: Feeder, voltages: Complexes, mutual: bool = True) -> Floats:
    parts = loss_factor(feeder, mutual) @ voltages.T
    return (parts.real**2 + parts.imag**2).sum(axis=0)


def head_power(feeder: Feeder, voltages: Complexes) -> Complexes:
    """The power that all sources deliver into the feeder."""
    power = np.zeros(voltages.shape[:-1], complex)
    for source in feeder.sources:
        v = voltages[..., source.nodes] * (source.nodes != GROUND)
        power = power + (v * ((source.emf - v) @ source.y.T).conj()).sum(axis=-1)
    return power


def head_gradient(
    feeder: Feeder, voltages: Complexes, weight: NDArray[np.complexfloating]
) -> Complexes:
    """g such that Re(conj(weight) * head power) changes by Re(conj(g) . dv), for each step."""
    gradient = np.zeros_like(voltages)
    for source in feeder.sources:
        live = source.nodes != GROUND
        v = voltages[:, source.nodes] * live
        current = (source.emf - v) @ source.y.T
        part = weight[:, None] * current - (weight.conj()[:, None] * v) @ source.y.conj()
        gradient[:, source.nodes[live]] += part[:, live]
    return gradient
