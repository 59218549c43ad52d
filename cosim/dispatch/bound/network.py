"""The network's part of the Lagrangian: one quadratic per step, expanded about the plan."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim import simd
from cosim.arrays import Complexes, Floats, Ints
from cosim.dispatch.bound import cuts, operating, ports
from cosim.dispatch.bound.devices import largest_kva
from cosim.dispatch.bound.saddle import Minimum, Saddle, outer, whole
from cosim.dispatch.bound.tangents import Tangents
from cosim.dispatch.model.problem import Horizon, Plan, Problem
from cosim.network.feeder import GROUND
from cosim.network.loads import port_power
from cosim.network.quantities import loss_factor

_ADJOINT_TOLERANCE = 1e-4  # its error costs the bound only its square
_MOST_CURVATURE = 1e9  # of one limit row, in node voltages
_PROBES = 16  # random patterns of current that estimate the ports' sensitivities
_POWER_ITERATIONS = 8
_HOLDING_ADMITTANCE = 1e6  # times a typical one: it holds a site's voltage still
_FIRST_ROW = 5  # coefficients: a one, the four network quantities, the limit rows, the ports


class Expansion(NamedTuple):
    """A horizon's quadratics before the ports' terms. Each step has its own `unit` of cost.

    All arrays are packed. The first six hold one number for each step.
    """

    step: Floats  # its row in the horizon
    unit: Floats
    constant: Floats
    loss_weight: Floats  # the weight on losses, in effect: negative where they pay
    highest_price: Floats
    loading: Floats  # the ports' apparent power, against nominal
    coefficients: Floats
    rhs: Floats
    point: ports.Point

    def of_steps(self, steps: Ints) -> "Expansion":
        *arrays, _ = self
        *packed, ranges = self.point
        point = ports.Point._make([*(take(each, steps) for each in packed), ranges])
        return Expansion._make([*(take(each, steps) for each in arrays), point])


class Quadratics:
    """What stays the same until a tap or switch moves."""

    def __init__(self, problem: Problem) -> None:
        self._problem, network = problem, problem.network
        self._squared = problem.limits.squared_rows
        feeder, laws = problem.feeder, problem.feeder.load_ports
        self._incidence = across = network.flow.incidence
        self._live = np.diff(across.indptr) > 0
        self.loads = len(laws.load)
        self._admittance = operating.live_admittance(feeder)
        self._equations = operating.equations(feeder, self._admittance)

        pairs = np.vstack([laws.nodes.reshape(-1, 2), network.sites]).astype(np.int64)
        watched = np.sort(feeder.monitors.nodes[problem.limits.monitors]).tolist()
        row_of = {tuple(pair): row for row, pair in enumerate(watched)}
        rows = np.array([row_of.get(tuple(pair), -1) for pair in np.sort(pairs).tolist()], np.int64)
        self._covered = np.flatnonzero(rows >= 0)
        self._rows = rows[self._covered]
        self._row_scale = feeder.monitors.scale[problem.limits.monitors[self._rows]]

        self._steepest_rows = _MOST_CURVATURE / (abs(self._squared).sum(axis=1) ** 2 + 1)

        nominal = port_power(laws, laws.v_nominal)[0]
        self.ports = ports.Ports(
            np.where(np.append(feeder.energised, False)[pairs], pairs, GROUND),
            _FIRST_ROW + self._squared.shape[0],
            cuts.law_pieces(laws),
            np.abs(nominal),
            np.ones(self.loads),
        )
        sizes = self.ports.sizes[self._covered[self._covered < self.loads]] + 1e-30
        rows = self._rows[: len(sizes)]
        self.load_by_row = np.bincount(rows, sizes, len(problem.limits.names)).astype(float)
        self._load_shares = sizes / self.load_by_row[rows]
        self._saddle = self._pattern()
        self._places = self._saddle.places(self.ports.nodes)
        self.laws = self._equations.laws
        self.edges = np.ascontiguousarray(laws.edges[:, 1:] * laws.v_nominal[:, None], float)
        self._measure(nominal.conj() / laws.v_nominal**2)

    def _pattern(self) -> Saddle:
        problem, across = self._problem, self._incidence
        feeder, first, count = problem.feeder, self.ports.first, len(self._live)
        source = feeder.stamp(feeder.sources)
        factors = loss_factor(feeder), loss_factor(feeder, False)
        quantities = [factor.conj().T @ factor for factor in factors]
        quantities += [-(source + source.conj().T) / 2, (source - source.conj().T) / 2j]
        w = [whole(matrix, 1 + index) for index, matrix in enumerate(quantities)]
        w += [outer(self._squared, _FIRST_ROW), outer(across, first)]
        y = [outer(across, first + count), outer(across, first + 2 * count, 1j)]
        d = [outer(across, first + 3 * count)]
        return Saddle(len(feeder.nodes), w, [whole(self._admittance, 0), *y], d)

    def _measure(self, nominal_admittance: Complexes) -> None:
        """Typical sizes. They steer the multipliers; validity does not rest on them."""
        problem, across = self._problem, self._incidence
        loads, sites = across[: self.loads], across[self.loads :]
        loaded = self._admittance + loads.T @ sparse.diags_array(nominal_admittance) @ loads
        solver, factor = splu(sparse.csc_array(loaded)), loss_factor(problem.feeder)
        ratings = problem.network.per_site @ problem.fleet.terminal_kva
        sizes = np.r_[self.ports.sizes, ratings] * self._live
        self.nominal_size = float(sizes.sum()) + 1e-30
        weighted = sparse.diags_array(np.sqrt(sizes)) @ across

        def squared_norm(output: sparse.sparray) -> float:
            x = np.exp(1j * np.arange(len(sizes)) ** 2)
            for _ in range(_POWER_ITERATIONS):
                x /= np.linalg.norm(x) + 1e-30
                y = output @ solver.solve(weighted.T @ x)
                x = weighted @ solver.solve(output.conj().T @ y, "H")
            return float(np.linalg.norm(x))

        # The most that rated currents can move the ports' voltages, and lose, per unit of power.
        self.drop = np.sqrt(squared_norm(weighted)) + 1e-9
        self.loss = max(squared_norm(factor), 1e-3 * self.drop)
        probes = weighted.T @ np.exp(1j * np.arange(len(sizes) * _PROBES).reshape(-1, _PROBES) ** 2)
        sensitivities = np.linalg.norm(loads @ solver.solve(probes), axis=1)
        typical = sensitivities @ sizes[: self.loads] / (sizes[: self.loads].sum() + 1e-30)
        self.ports.sensitivities[:] = sensitivities / (typical + 1e-30) + 1e-3
        # The resistance that a site sees when the other sites can take up its current.
        holding = _HOLDING_ADMITTANCE / (self.loss / self.nominal_size)
        held = splu(sparse.csc_array(loaded + holding * (sites.T @ sites)))
        wanted = np.exp(1j * np.arange(len(ratings) * 4 * _PROBES).reshape(-1, 4 * _PROBES) ** 2.0)
        currents = holding * (wanted - sites @ held.solve(holding * (sites.T @ wanted)))
        own = (currents * wanted.conj()).mean(axis=1)
        self.resistance = np.maximum((1 / own).real, 0) + 1e-9

    def expand(self, horizon: Horizon, plan: Plan, tangents: Tangents) -> Expansion:
        network, loads, load = horizon.problem.network, self.loads, horizon.conditions.load
        kva, steps = largest_kva(horizon), len(load)
        both = network.injection(np.vstack([plan.p_kw, kva]), np.vstack([plan.q_kvar, 0 * kva]))
        both = both * self._live[loads:]
        injection, rating = both[:steps], both[steps:].real
        adjoint = network.flow.adjoint(
            load, injection, plan.voltages, tangents.gradient, _ADJOINT_TOLERANCE
        )
        feeder = network.feeder  # whose source may have moved
        scales = load[:, feeder.load_ports.load] * self._live[:loads]
        ranges = np.full((len(self._live), 2), (0, np.inf))
        ranges[self._covered, 0] = horizon.lower[self._rows] / self._row_scale
        ranges[self._covered, 1] = horizon.upper[self._rows] / self._row_scale
        weights = np.abs(tangents.network).sum(axis=1)
        point, rhs, (unit, constant, highest_price) = operating.examine(
            self._equations._replace(sources=feeder.source_current * feeder.energised),
            self.ports,
            np.hstack([scales, rating]),
            injection,
            ranges,
            (plan.voltages, adjoint, tangents.gradient),
            weights + 1e-6 * weights.max() + 1e-12,
        )
        self._press(horizon, tangents.pressures, unit, point.pressures)
        first = self.ports.first
        coefficients = simd.empty(len(rhs), first + 4 * len(self._live))
        # Leaving out convexity is safe, and a switch's current would bring so much that the
        # rounding of it outweighed the losses.
        rows = np.minimum(tangents.rows / unit[:, None], self._steepest_rows)
        priced = np.column_stack([np.ones_like(unit), tangents.network / unit[:, None], rows])
        coefficients[:, :first] = simd.pack(priced)

        apparent = np.abs(scales) @ self.ports.sizes + rating.sum(axis=1)
        loss_weight = tangents.network[:, :3].sum(axis=1) / unit
        loading = apparent / self.nominal_size + 1e-9
        by_step = simd.pack(
            np.array([np.arange(steps), unit, constant, loss_weight, highest_price, loading]).T
        )
        apart = np.ascontiguousarray(by_step.swapaxes(0, 1))[:, :, None]
        return Expansion._make([*apart, coefficients, rhs, point])

    def _press(self, horizon: Horizon, pressures: Floats, unit: Floats, out: Floats) -> None:
        """Share each voltage limit's multiplier among the loads that have that voltage."""
        loads = np.flatnonzero(pressures[:, self._rows[: len(self._load_shares)]].any(axis=0))
        if len(loads):
            rows, (lower, upper) = self._rows[loads], horizon.ranges
            own = pressures[:, rows] * self._load_shares[loads] / unit[:, None]
            limit = np.where(own > 0, upper[:, rows], lower[:, rows])
            pairs = simd.pack(own * (self._row_scale[loads] ** 2 + 1j * limit**2))
            out[:, (2 * self._covered[loads, None] + (0, 1)).ravel()] = pairs

    def minimum(
        self, e: Expansion, multipliers: Floats, with_inverse: bool = False
    ) -> tuple[Minimum, Floats]:
        """Per step, the least change from the plan of the network's priced quantities plus the
        ports' terms. The second result is what `Saddle.minimum` leaves of its right side."""
        rhs, constant = e.rhs.copy(), np.empty_like(e.constant)
        ports.stamp(self.ports, e.point, multipliers, e.coefficients, rhs, constant)
        least = self._saddle.minimum(
            e.coefficients, rhs, self._places[: None if with_inverse else 0]
        )
        return least._replace(value=least.value + e.constant + constant), rhs


def put(packed: Floats, steps: Ints, part: Floats) -> None:
    packed[steps // simd.WIDTH, :, steps % simd.WIDTH] = simd.unpack(part, len(steps))


def take(packed: Floats, steps: Ints) -> Floats:
    """Some steps of a packed array, packed again. `put` is the reverse."""
    return simd.pack(packed[steps // simd.WIDTH, :, steps % simd.WIDTH])
