"""Losses and head power, per unit, from node voltages of shape (nodes,) or (steps, nodes)."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cosim.arrays import Complexes, Floats
from cosim.network.feeder import GROUND, Branch, Feeder, Source
from cosim.network.phasors import squares

_ROUNDING = 1e-13  # a conductance this small beside an element's admittance is rounding error


def loss_factor(feeder: Feeder, mutual: bool = True) -> sparse.csr_array:
    """F with losses = |F v|^2, which keeps its digits where v* Re(Y) v cancels across a switch.

    Without `mutual`, a line loses only sum(R_kk |i_k|^2): the objective of Nazir et al.
    """
    return _loss_factor(feeder.original, mutual)


@lru_cache(maxsize=8)
def _loss_factor(feeder: Feeder, mutual: bool) -> sparse.csr_array:
    counted = [branch for branch in feeder.branches if branch.in_losses]
    by_phase = [not mutual and b.kind == "line" and len(b.nodes) == 2 for b in counted]
    parts = [
        _factor(feeder, [b for b, own in zip(counted, by_phase, strict=True) if own == kind], rows)
        for kind, rows in ((False, conductance_rows), (True, _own_resistance_rows))
    ]
    return sparse.csr_array(sparse.vstack(parts))


def impedance_factor(feeder: Feeder) -> sparse.csr_array:
    """F with |F dv|^2 the real plus reactive power that dv alone loses, in the sources too."""
    return _impedance_factor(feeder.original)


@lru_cache(maxsize=2)
def _impedance_factor(feeder: Feeder) -> sparse.csr_array:
    elements: list[Branch | Source] = [branch for branch in feeder.branches if branch.in_losses]
    elements += feeder.sources
    return _factor(feeder, elements, lambda y: conductance_rows((1 + 1j) * y))


def _factor(
    feeder: Feeder, elements: Sequence[Branch | Source], rows_of: Callable[[Complexes], Complexes]
) -> sparse.csr_array:
    alike: dict[int, list[Branch | Source]] = defaultdict(list)
    for element in elements:
        alike[element.nodes.size].append(element)
    parts = [sparse.csr_array((0, len(feeder.nodes)), dtype=complex)]
    for size, group in alike.items():
        rows = rows_of(np.array([element.y for element in group], complex))
        nodes = np.array([element.nodes.ravel() for element in group])
        nodes = np.broadcast_to(nodes[:, None], rows.shape).reshape(-1, size)
        rows = rows.reshape(-1, size)
        used = rows.any(axis=1)
        rows, nodes = rows[used], nodes[used]
        at = np.nonzero(nodes != GROUND)
        shape = (len(rows), len(feeder.nodes))
        parts.append(sparse.csr_array((rows[at], (at[0], nodes[at])), shape=shape))
    return sparse.csr_array(sparse.vstack(parts))


def conductance_rows(y: Complexes) -> Complexes:
    """For each of a stack of admittances, F such that it loses |F v|^2."""
    values, vectors = np.linalg.eigh((y + y.conj().swapaxes(1, 2)) / 2)
    values[values < _ROUNDING * np.abs(y).max(axis=(1, 2))[:, None]] = 0
    return np.sqrt(values)[:, :, None] * vectors.conj().swapaxes(1, 2)


def _own_resistance_rows(y: Complexes) -> Complexes:
    half = y.shape[1] // 2
    series = -y[:, :half, half:]
    resistance = np.diagonal(np.linalg.pinv(series), axis1=1, axis2=2).real.clip(min=0)
    return np.sqrt(resistance)[:, :, None] * np.concatenate([series, -series], axis=2)


def losses(feeder: Feeder, voltages: Complexes, mutual: bool = True) -> Floats:
    return squares(loss_factor(feeder, mutual), voltages).sum(axis=-1)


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
