"""The voltage that an inverter reads at its terminals, per unit of their nominal value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats
from cosim.network.feeder import GROUND, Feeder

_NOMINAL_ACROSS = np.array([1, np.sqrt(3), 2])  # to neutral, line to line, split phase


@dataclass(frozen=True)
class Voltmeter:
    ports: tuple[tuple[int, int], ...]
    takes: Literal["mean", "max", "min"] = "mean"  # of the magnitudes across its ports
    nominal: tuple[float, ...] = ()  # per port; by default, what suits its connection


class Voltmeters:
    """Voltages are (steps, nodes), and readings (steps, meters)."""

    def __init__(self, feeder: Feeder, meters: Sequence[Voltmeter]) -> None:
        counts = np.array([len(meter.ports) for meter in meters], np.int64)
        pairs = [port for meter in meters for port in meter.ports]
        self.owner = np.repeat(np.arange(len(meters)), counts)
        self._starts, self._counts = np.cumsum(counts) - counts, counts
        ports = np.array(pairs, np.int64).reshape(-1, 2)
        self.incidence = feeder.incidence(ports)
        self._transposed = sparse.csr_array(self.incidence.T)
        sides = {"max": 1.0, "min": -1.0, "mean": 0.0}
        self._side = np.array([sides[meter.takes] for meter in meters])[self.owner]

        monitors = feeder.monitors
        between = monitors.nodes[:, 1] != GROUND
        watched = map(frozenset, monitors.nodes[between].tolist())
        known = dict(zip(watched, 1 / monitors.scale[between], strict=True))
        stated = [each for meter in meters for each in meter.nominal or (0.0,) * len(meter.ports)]
        self._nominal = np.array(
            [
                given or (1.0 if pair[1] == GROUND else known.get(frozenset(pair), np.nan))
                for pair, given in zip(pairs, stated, strict=True)
            ]
        )
        self._unknown = np.flatnonzero(np.isnan(self._nominal))
        self._first_node = ports[self._unknown, 0]

    def read(self, voltages: Complexes) -> Floats:
        across, weights = self._weighed(voltages)
        return self.total(np.abs(across) * weights)

    def slopes(self, voltages: Complexes) -> Complexes:
        """(steps, ports) s, with which a reading changes by the sum of Re(conj(s) * d across)."""
        across, weights = self._weighed(voltages)
        return weights * across / (np.abs(across) + 1e-30)

    def change(self, slopes: Complexes, moved: Complexes) -> Floats:
        """Of the readings, when the voltages move by so much."""
        return self.total((slopes.conj() * (self.incidence @ moved.T).T).real)

    def gradient(self, slopes: Complexes, prices: Floats) -> Complexes:
        """(steps, nodes) of the readings at these prices: the transpose of `change`."""
        return (self._transposed @ (slopes * prices[:, self.owner]).T).T

    def total(self, per_port: Floats) -> Floats:
        if len(self.owner) == len(self._starts):
            return per_port
        return np.add.reduceat(per_port, self._starts, axis=1)

    def _weighed(self, voltages: Complexes) -> tuple[Complexes, Floats]:
        across = (self.incidence @ voltages.T).T
        nominal = np.tile(self._nominal, (len(voltages), 1))
        if len(self._unknown):  # only the voltages tell two phases from a split phase
            ratio = np.abs(across[:, self._unknown]) / (
                np.abs(voltages[:, self._first_node]) + 1e-9
            )
            nearest = np.abs(ratio[..., None] - _NOMINAL_ACROSS).argmin(axis=-1)
            nominal[:, self._unknown] = _NOMINAL_ACROSS[nearest]
        if not self._side.any():
            return across, 1 / (nominal * self._counts[self.owner])
        rank = self._side * np.abs(across) / nominal
        chosen = 1.0 * (rank == np.maximum.reduceat(rank, self._starts, axis=1)[:, self.owner])
        return across, chosen / (nominal * self.total(chosen)[:, self.owner])
