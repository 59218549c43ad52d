"""The network's part of the Lagrangian: one quadratic per step, expanded about the plan."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim import simd
from cosim.arrays import Complexes, Floats
from cosim.dispatch.bound import load_cuts, operating, ports
from cosim.dispatch.bound.saddle import Saddle, outer, whole
from cosim.dispatch.bound.search import Trial
from cosim.dispatch.bound.tangents import Tangents, squared_rows
from cosim.dispatch.model.problem import Horizon, Plan, Problem
from cosim.network.feeder import GROUND
from cosim.network.loads import port_power
from cosim.network.quantities import loss_factor

_ADJOINT_TOLERANCE = 1e-4  # what it misses costs the bound only its square
_MOST_CURVATURE = 1e9  # of one limit row, in node voltages
_PROBES = 16
_HOLDING_ADMITTANCE = 1e6  # times a typical one: it holds a site's voltage still
_FIRST_ROW = 5  # coefficients: a one, the four network quantities, the limit rows, the ports


class Expansion(NamedTuple):
    """A horizon's quadratics before the ports' terms. Each step has its own `unit` of cost."""

    unit: Floats
    constant: Floats
    curvature: Floats  # the weight on losses, in effect: negative where they pay
    highest_price: Floats
    loading: Floats  # the ports' apparent power, against nominal
    point: ports.Point
    coefficients: Floats  # packed
    rhs: Floats  # packed
    # Per step and site:
    voltage: Complexes
    current: Complexes
    price: Complexes  # a change ds of injected power is worth Re(price ds)
    rating: Floats
    reach: Floats  # |u| over the least it may be


class Quadratics:
    """What stays the same until a tap or switch moves."""

    def __init__(self, problem: Problem) -> None:
        self._problem, network = problem, problem.network
        self._squared = squared_rows(problem.limits)
        feeder, laws = problem.feeder, problem.feeder.load_ports
        self._incidence = across = network.flow.incidence
        self._live = np.diff(across.indptr) > 0
        self._loads = len(laws.load)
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
        self._ports = ports.Ports(
            np.where(np.append(feeder.energised, False)[pairs], pairs, GROUND),
            _FIRST_ROW + self._squared.shape[0],
            load_cuts.law_pieces(laws),
            np.abs(nominal),
            np.ones(self._loads),
        )
        self._saddle = self._pattern()
        self._scratch = simd.empty(1, load_cuts.MOST_PIECES * load_cuts.PIECE_PLACES)
        self._measure(nominal.conj() / laws.v_nominal**2)

    def _pattern(self) -> Saddle:
        problem, across = self._problem, self._incidence
        feeder, first, count = problem.feeder, self._ports.first, len(self._live)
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
        loads, sites = across[: self._loads], across[self._loads :]
        loaded = self._admittance + loads.T @ sparse.diags_array(nominal_admittance) @ loads
        solver, factor = splu(sparse.csc_array(loaded)), loss_factor(problem.feeder)
        ratings = problem.network.per_site @ problem.fleet.terminal_kva
        sizes = np.r_[self._ports.sizes, ratings] * self._live
        self._nominal_size = float(sizes.sum()) + 1e-30
        weighted = sparse.diags_array(np.sqrt(sizes)) @ across

        def squared_norm(output: sparse.sparray) -> float:
            x = np.exp(1j * np.arange(len(sizes)) ** 2)
            for _ in range(8):
                x /= np.linalg.norm(x) + 1e-30
                y = output @ solver.solve(weighted.T @ x)
                x = weighted @ solver.solve(output.conj().T @ y, "H")
            return float(np.linalg.norm(x))

        # The most that rated currents can move the ports' voltages, and lose, per unit of power.
        self.drop = np.sqrt(squared_norm(weighted)) + 1e-9
        self.loss = max(squared_norm(factor), 1e-3 * self.drop)
        probes = weighted.T @ np.exp(1j * np.arange(len(sizes) * _PROBES).reshape(-1, _PROBES) ** 2)
        swings = np.linalg.norm(loads @ solver.solve(probes), axis=1)
        self._ports.swings[:] = (
            swings / (swings @ sizes[: self._loads] / self._nominal_size + 1e-30) + 1e-3
        )
        # The resistance that a site sees when the other sites can take up its current.
        holding = _HOLDING_ADMITTANCE / (self.loss / self._nominal_size)
        held = splu(sparse.csc_array(loaded + holding * (sites.T @ sites)))
        wanted = np.exp(1j * np.arange(len(ratings) * 4 * _PROBES).reshape(-1, 4 * _PROBES) ** 2.0)
        currents = holding * (wanted - sites @ held.solve(holding * (sites.T @ wanted)))
        own = (currents * wanted.conj()).mean(axis=1)
        self.resistance = np.maximum((1 / own).real, 0) + 1e-9

    def expand(self, horizon: Horizon, plan: Plan, tangents: Tangents) -> Expansion:
        network, loads, load = self._problem.network, self._loads, horizon.conditions.load
        injection = network.injection(plan.p_kw, plan.q_kvar) * self._live[loads:]
        adjoint = network.flow.adjoint(
            load, injection, plan.voltages, tangents.gradient, _ADJOINT_TOLERANCE
        )
        feeder = network.feeder  # whose source may have moved
        multipliers = load[:, feeder.load_ports.load] * self._live[:loads]
        ranges = np.tile([0, np.inf], (len(self._live), 1))
        ranges[self._covered, 0] = horizon.lower[self._rows] / self._row_scale
        ranges[self._covered, 1] = horizon.upper[self._rows] / self._row_scale
        weights = np.abs(tangents.network).sum(axis=1)
        point, rhs, (unit, constant, highest_price) = operating.examine(
            self._equations._replace(sources=feeder.source_current * feeder.energised),
            self._ports,
            multipliers,
            injection,
            ranges,
            (plan.voltages, adjoint, tangents.gradient),
            weights + 1e-6 * weights.max() + 1e-12,
        )
        first = self._ports.first
        coefficients = simd.empty(len(rhs), first + 4 * len(self._live))
        # Leaving out convexity is safe, and a switch's current would bring so much that the
        # rounding of it outweighed the losses.
        rows = np.minimum(tangents.rows / unit[:, None], self._steepest_rows)
        priced = np.column_stack([np.ones_like(unit), tangents.network / unit[:, None], rows])
        coefficients[:, :first] = simd.pack(priced)

        voltage, price = (
            simd.unpack(np.ascontiguousarray(each[:, 2 * loads :]), len(load)).view(complex)
            for each in (point.voltages, point.prices)
        )
        kva = horizon.envelope.kva
        rating = network.injection(kva, 0 * kva).real * self._live[loads:]
        lower, size = ranges[loads:, 0], np.abs(voltage)
        apparent = np.abs(multipliers) @ self._ports.sizes + rating.sum(axis=1)
        return Expansion(
            unit=unit,
            constant=constant,
            curvature=tangents.network[:, :3].sum(axis=1) / unit,
            highest_price=highest_price,
            loading=apparent / self._nominal_size + 1e-9,
            point=point,
            coefficients=coefficients,
            rhs=rhs,
            voltage=voltage,
            current=(injection / voltage).conj(),
            price=price,
            rating=rating,
            reach=size / np.where(lower > 0, lower, size / load_cuts.REACH),
        )

    def minimum(
        self, e: Expansion, firmness: Floats, radius: Floats, weight: Floats, price: Complexes
    ) -> Trial:
        """Per step, a lower bound on the change from the plan of the network's priced quantities,
        less Re(price s) of the power s injected at the sites.

        `weight` is the multiplier of each site's current limit; `stamp_loads` explains the rest.
        """
        steps, rhs, slack = len(price), e.rhs.copy(), simd.empty(len(e.rhs), 1)
        effort = simd.pack(np.column_stack([firmness, radius]))
        ports.stamp_loads(self._ports, e.point, effort, e.coefficients, rhs, self._scratch, slack)

        # |current|^2 <= rating^2 / |u|^2, and the right side lies under a tangent plus a bend.
        squared = np.abs(e.voltage) ** 2
        slope = weight * (e.rating / squared) ** 2
        square = slope * (1 - (1 + e.reach) ** 2)
        unused = (weight * (e.rating**2 / squared - np.abs(e.current) ** 2)).sum(axis=1)
        linear = slope * e.voltage - price.conj() * e.current / 2
        miss = (e.price - price) * e.voltage / 2 + weight * e.current
        sites = np.stack([linear, price, miss, 1 / weight + 1j * square], axis=2)
        ports.stamp_sites(self._ports, simd.pack(sites.reshape(steps, -1)), e.coefficients, rhs)

        planned = (price * e.voltage * e.current.conj()).real
        value = e.constant - (planned + np.abs(miss) ** 2 / weight).sum(axis=1)
        costs = np.column_stack([unused, slack.ravel()[:steps], np.zeros(steps)])
        value += self._saddle.minimum(e.coefficients, rhs)[:steps] - costs.sum(axis=1)
        return Trial(value, costs)
