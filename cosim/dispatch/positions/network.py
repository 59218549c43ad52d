"""The controller's `Network` with other taps and capacitors in each row of a horizon."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints
from cosim.dispatch.model.network import Network, Slopes
from cosim.dispatch.model.terms import LOSSES, Quantity
from cosim.network.feeder import BASE_KVA, Branch
from cosim.network.limits import Limits
from cosim.network.positions.admittances import CACHED_ROWS, Admittances
from cosim.network.positions.chosen import Units
from cosim.network.quantities import conductance_rows


class Movable:
    """What a network needs for its units to move. It lasts until a switch moves."""

    def __init__(
        self,
        network: Network,
        units: Units,
        settings: Mapping[str, float],
        earlier: "Movable | None" = None,
    ) -> None:
        self.network, self.units, feeder, limits = network, units, network.feeder, network.limits
        own = Admittances(units, feeder, settings, earlier.admittances if earlier else None)
        self.admittances: Admittances = own
        network.flow.let_move(own.nodes)
        self.is_one_off = False  # the horizon in hand is the only one, so time matters less
        # `Network` sees to the other branches, and `MovedNetwork` adds these.
        self.rest = own.feeder_with(feeder, [replace(b, in_losses=False) for b in own.branches])
        rated = np.flatnonzero(np.isin(limits.conductors[:, 0], own.places))
        self.current_rows = limits.currents.start + rated
        self._conductors = [(own.places.index(b), k) for b, k in limits.conductors[rated].tolist()]
        self.rest_limits = self.limits_with(np.zeros((len(rated), len(own.nodes)), complex))
        self.rows = lru_cache(CACHED_ROWS)(self._rows)
        self._loss_rows = lru_cache(None)(self._loss_rows_of)

    def at(self, positions: Ints) -> "MovedNetwork":
        """Under (rows, units) positions. A single row serves any number of steps."""
        source_pu = self.network.feeder.source_pu
        if not np.array_equal(source_pu, self.rest.source_pu):
            self.rest = self.rest.with_source(source_pu)
        return MovedNetwork(self, positions)

    def limits_with(self, currents: Complexes) -> Limits:
        """The limits, with these rows for the moving branches' currents."""
        limits, rows = self.network.limits, self.current_rows
        if not len(rows):
            return limits
        kept = sparse.diags_array(1.0 * ~np.isin(np.arange(limits.matrix.shape[0]), rows))
        at = np.nonzero(currents)
        entries = currents[at], (rows[at[0]], self.admittances.nodes[at[1]])
        matrix = kept @ limits.matrix + sparse.csr_array(entries, shape=limits.matrix.shape)
        return replace(limits, matrix=sparse.csr_array(matrix))

    def _rows(self, positions: tuple[int, ...]) -> tuple[Complexes, Complexes]:
        """Over the moving nodes: F with losses |F v|^2, and the currents over their ratings."""
        own = self.admittances
        branches = own.at(np.array(positions))
        losses = np.vstack([self._loss_rows(*each) for each in enumerate(branches)])
        currents = [
            branches[at].y[conductor] @ own.selectors[at] / branches[at].rating_pu
            for at, conductor in self._conductors
        ]
        return losses, np.array(currents, complex).reshape(len(currents), len(own.nodes))

    def _loss_rows_of(self, index: int, branch: Branch) -> Complexes:
        rows = conductance_rows(branch.y[None])[0] @ self.admittances.selectors[index]
        return rows if branch.in_losses else rows[:0]


class MovedNetwork(Network):
    """Its `feeder` and `limits` leave the moving branches out; those of `at(row)` are whole."""

    def __init__(self, movable: Movable, positions: Ints) -> None:
        vars(self).update(vars(movable.network))
        self.feeder, self.limits = movable.rest, movable.rest_limits
        self.movable, self.positions, self._nodes = movable, positions, movable.admittances.nodes
        self._distinct: dict[tuple[int, ...], int] = {}
        places = self._distinct
        self._which = np.array(
            [places.setdefault(tuple(r), len(places)) for r in positions.tolist()]
        )
        changes = np.array([movable.admittances.change(row) for row in places])
        self.flow = movable.network.flow.moved(changes, self._which)

    def rows(self, rows: slice) -> Network:
        return (
            self if len(self.positions) == 1 else MovedNetwork(self.movable, self.positions[rows])
        )

    def at(self, row: int) -> Network:
        movable, own = self.movable, self.movable.admittances
        positions = self.positions[row % len(self.positions)]
        network = copy.copy(movable.network)
        network.feeder = own.feeder_with(network.feeder, own.at(positions))
        network.limits = movable.limits_with(movable.rows(tuple(positions.tolist()))[1])
        network.flow = self.flow.steps(slice(row, row + 1))
        return network

    def phasors(self, voltages: Complexes) -> Complexes:
        phasors = super().phasors(voltages)
        phasors[:, self.movable.current_rows] = self._times(self._rows[1], voltages)
        return phasors

    def sizes(self, voltages: Complexes) -> Floats:
        sizes = super().sizes(voltages)
        if len(self.movable.current_rows):
            sizes[:, self.movable.current_rows] = np.abs(self._times(self._rows[1], voltages))
        return sizes

    def quantity(self, name: Quantity, voltages: Complexes) -> Floats:
        rest = super().quantity(name, voltages)
        if name not in LOSSES:
            return rest
        own = np.abs(self._times(self._rows[0], voltages)) ** 2
        return rest + BASE_KVA * own.sum(axis=1, keepdims=True)

    def voltage_gradient(
        self, slopes: Slopes, limit_prices: Floats | None, voltages: Complexes
    ) -> Complexes:
        gradient = super().voltage_gradient(slopes, limit_prices, voltages)
        losses, currents = (each[: len(voltages)] for each in self._rows)
        weight = 2 * BASE_KVA * sum(slope for name, slope in slopes if name in LOSSES)
        pull = (weight * self._times(losses, voltages))[:, None] @ losses.conj()
        if limit_prices is not None and len(self.movable.current_rows):
            facing = np.exp(1j * np.angle(self._times(currents, voltages)))
            pull += (limit_prices[:, self.movable.current_rows] * facing)[:, None] @ currents.conj()
        gradient[:, self._nodes] += pull[:, 0]
        return gradient

    @cached_property
    def _rows(self) -> tuple[Complexes, Complexes]:
        losses, currents = zip(*map(self.movable.rows, self._distinct), strict=True)
        return np.array(losses)[self._which], np.array(currents)[self._which]

    def _times(self, matrices: Complexes, voltages: Complexes) -> Complexes:
        return (matrices[: len(voltages)] @ voltages[:, self._nodes, None])[:, :, 0]
