"""Weighted least squares on the feeder, linearised at one operating point.

It minimises |u|^2 + |(residual - M u) / noise|^2 over the unknowns u. M is dense, so it is never
formed: the network's equations stay as constraints, as in Hachtel's augmented matrix, and the cost
is linear in the feeder.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.dispatch.estimation.unknowns import Unknowns
from cosim.network.quantities import head_gradient

_PROBES = 48  # of each kind; a standard deviation is then known to about a tenth


class Point(NamedTuple):
    load: Floats
    p_kw: Floats
    q_kvar: Floats


class Fit(NamedTuple):
    """Further axes are separate fits."""

    local: Floats
    wide: Floats
    weighted: Floats  # per reading: what is left of its residual, over its noise's variance


class Spread(NamedTuple):
    """Variances under the stated deviations."""

    from_loads: Floats  # of the error of each monitored voltage
    from_the_rest: Floats
    weighted: Floats  # of `Fit.weighted`
    explained: tuple[float, float]  # the mean of the sum of the loads' squared unknowns, likewise


class Gain:
    """Readings are the voltages of the `sensors`, and then the head's P and Q, all per unit."""

    def __init__(
        self, unknowns: Unknowns, point: Point, sensors: Ints, noise: Floats, used: Bools
    ) -> None:
        network = unknowns.network
        feeder, p_kw, q_kvar = network.feeder, point.p_kw[None], point.q_kvar[None]
        self.point, self.used, self._unknowns = point, used, unknowns
        self.voltages = voltages = network.voltages(point.load[None], p_kw, q_kvar)[0]
        jacobian = network.flow.jacobian(point.load, network.injection(p_kw, q_kvar)[0], voltages)
        self._network = splu(sparse.csc_array(jacobian))

        facing = np.exp(-1j * np.angle(feeder.monitor_matrix @ voltages))
        self._monitors = _real_rows(sparse.diags_array(facing) @ feeder.monitor_matrix)
        head = head_gradient(feeder, np.array([voltages, voltages]), np.array([1, 1j]))
        self._head = _real_rows(sparse.csr_array(head.conj()))
        rows = sparse.vstack([self._monitors[sensors], self._head])
        self._readings = sparse.csr_array(sparse.diags_array(1.0 * used) @ rows)
        self._noise = noise

        self._per_load, loads = unknowns.per_load(point.load), unknowns.load_currents(voltages)
        local = sparse.hstack([loads @ self._per_load, unknowns.branch_currents(voltages)])
        self._local = sparse.csr_array(sparse.vstack([local.real, local.imag]))
        self.loads, self._commons = len(point.load), unknowns.common.shape[1]
        self._branches = self._local[:, self.loads :]
        blocks = [
            [jacobian, self._local @ self._local.T, None],
            [None, jacobian.T, self._readings.T],
            [self._readings, None, sparse.diags_array(noise**2)],
        ]
        self._augmented = splu(sparse.block_array(blocks, format="csc"))

        # The wide unknowns would fill that matrix, so they border it instead.
        source_currents, direct = unknowns.source_effects(voltages)
        wide = np.hstack([loads @ unknowns.common, source_currents])
        self._wide_voltages = self._network.solve(np.vstack([wide.real, wide.imag]))
        self._wide_head = self._head @ self._wide_voltages
        self._wide_head[:, self._commons :] += [direct.real, direct.imag]
        at_sensors = self._monitors[sensors] @ self._wide_voltages
        self._wide = np.vstack([at_sensors, self._wide_head]) * used[:, None]
        self._border = self._local_fit(self._wide)
        self._schur = np.eye(wide.shape[1]) + self._wide.T @ self._border[1]

    def fit(self, residual: Floats) -> Fit:
        local, weighted = self._local_fit(residual)
        wide = np.linalg.solve(self._schur, self._wide.T @ weighted)
        return Fit(local - self._border[0] @ wide, wide, weighted - self._border[1] @ wide)

    def load_change(self, fit: Fit) -> Floats:
        own = self._per_load @ fit.local[: self.loads]
        return own + self._unknowns.common @ fit.wide[: self._commons]

    def source_change(self, fit: Fit) -> Complexes:
        return self._unknowns.sources.T @ fit.wide[self._commons :].astype(complex)

    def model_error(self, fit: Fit) -> tuple[Floats, Floats]:
        """What the source and the impedances add to each monitored voltage, and to head power."""
        sources = fit.wide[self._commons :]
        change = self._network.solve(self._branches @ fit.local[self.loads :])
        head = self._head @ change + self._wide_head[:, self._commons :] @ sources
        return self._monitors @ (change + self._wide_voltages[:, self._commons :] @ sources), head

    def weighted_variance(self, readings: Ints) -> Floats:
        """`Spread.weighted` of a few readings, exactly."""
        columns = np.arange(len(readings))
        units = np.zeros((len(self.used), len(readings)))
        units[readings, columns] = 1
        return self.fit(units).weighted[readings, columns]

    @cached_property
    def spread(self) -> Spread:
        """From fits to made-up errors of the stated sizes, since an inverse would be dense."""
        random = np.random.default_rng(0)
        count, wides = self._local.shape[1], self._wide.shape[1]
        others = count - self.loads + len(self._noise)
        of_loads, of_others = _probes(random, self.loads), _probes(random, others)
        first = of_loads.shape[1]
        columns = first + of_others.shape[1] + wides
        local, noise = np.zeros((count, columns)), np.zeros((len(self._noise), columns))
        local[: self.loads, :first] = of_loads
        local[self.loads :, first:-wides] = of_others[: count - self.loads]
        noise[:, first:-wides] = of_others[count - self.loads :]
        wide = np.eye(wides, columns, columns - wides)

        true = self._network.solve(self._local @ local)
        noise *= (self._noise * self.used)[:, None]
        fit = self.fit(self._readings @ true + self._wide @ wide + noise)
        error = true - self._network.solve(self._local @ fit.local)
        squares = (self._monitors @ (error + self._wide_voltages @ (wide - fit.wide))) ** 2
        explained = (fit.local[: self.loads] ** 2).sum(axis=0)
        return Spread(
            squares[:, :first].sum(axis=1),
            squares[:, first:].sum(axis=1),
            (fit.weighted**2).sum(axis=1),
            (float(explained[:first].sum()), float(explained[first:].sum())),
        )

    def _local_fit(self, residual: Floats) -> tuple[Floats, Floats]:
        size = self._local.shape[0]
        right = np.zeros((2 * size + len(residual), *residual.shape[1:]), order="F")
        right[2 * size :] = residual
        solved = self._augmented.solve(right)
        return -(self._local.T @ solved[size : 2 * size]), solved[2 * size :]


def _probes(random: np.random.Generator, count: int) -> Floats:
    """(count, probes) X with X X' the identity: exactly for a few, and else on average."""
    if count <= _PROBES:
        return np.eye(count)
    return random.choice([-1.0, 1.0], (count, _PROBES)) / np.sqrt(_PROBES)


def _real_rows(rows: sparse.sparray) -> sparse.csr_array:
    """The real part of `rows @ v`, as rows over the real and then the imaginary parts of v."""
    return sparse.csr_array(sparse.hstack([rows.real, -rows.imag]))
