"""The AC power flow of many steps at once, and its exact derivatives.

The admittance matrix, with the loads' nominal admittance folded in, is factored once, and the
port currents are iterated. Newton's method takes over where that does not settle.
"""

import copy
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim import simd
from cosim.arrays import Complexes, Floats, Ints
from cosim.errors import RunError
from cosim.network import iteration
from cosim.network.corner import Corner
from cosim.network.feeder import GROUND, Feeder
from cosim.network.loads import law_table, port_power

_TOLERANCE_PU = 1e-10
_MOST_ITERATIONS = 150
_MOST_NEWTON_STEPS = 30


class NotConverged(RunError):
    """The power flow found no solution."""


class PowerFlow:
    """A feeder with constant-power injections at (ports, 2) node pairs. Rows are steps."""

    def __init__(
        self, feeder: Feeder, ports: Ints, fold: tuple[Floats, Complexes] | None = None
    ) -> None:
        """`fold` is one step's load and injection, to fold in instead of the nominal load."""
        self.feeder = feeder
        loads = feeder.load_ports
        every = np.vstack([loads.nodes.reshape(-1, 2), np.reshape(ports, (-1, 2))]).astype(np.int64)
        live = np.append(feeder.energised, False)
        every[~live[every]] = GROUND
        self._live_ports = (every != GROUND).any(axis=1)
        self._dead_parts = np.flatnonzero(np.repeat(~feeder.energised, 2))  # of a packed array
        self._ports, self._loads = every, len(loads.load)
        self._load_of_port = loads.load.astype(np.int64)
        self._laws, self._table = loads, law_table(loads)
        self._folded = np.zeros(len(every), complex)
        self._folded[: self._loads] = port_power(loads, loads.v_nominal)[0].conj()
        self._folded[: self._loads] /= loads.v_nominal**2
        self._folded[: self._loads] *= (fold[0] if fold else feeder.nominal_load)[loads.load]
        if fold is not None:
            line_to_line = every[self._loads :, 1] != GROUND
            self._folded[self._loads :] = -fold[1].conj() / np.where(line_to_line, 3, 1)
        self.incidence = feeder.incidence(every)  # load ports first, then the injections' ports

        on = sparse.diags_array(feeder.energised.astype(float))
        self._matrix = (
            on @ feeder.admittance @ on
            + sparse.diags_array((~feeder.energised).astype(float))
            + self.incidence.T @ sparse.diags_array(self._folded) @ self.incidence
        )
        self.let_move(np.zeros(0, np.int64))

    def let_move(self, nodes: Ints) -> None:
        """Factor the matrix so that `moved` can change the admittances among these nodes."""
        feeder, self._moving = self.feeder, nodes
        self._corner: Corner | None = None
        self._adjoints: list[iteration.Factors] = []  # made when first needed, and shared by copies
        try:
            self._factors = iteration.factor(self._matrix, self._ports, nodes)
        except RuntimeError as error:
            message = f"the admittance matrix of {feeder.name} is singular"
            raise NotConverged(f"{message}: some part of it has no path to ground") from error
        self._work = simd.empty(1, 2 * (len(feeder.nodes) + 1 + len(self._factors.schur)))
        self._open()

    def moved(self, changes: Complexes, which: Ints) -> Self:
        """The same flow, with `changes[which[t]]` added among the moving nodes in step t."""
        try:
            corner = Corner.of(
                self._moving, self._factors.schur, self._open_circuit, changes, which
            )
        except np.linalg.LinAlgError as error:
            raise NotConverged("the admittance matrix is singular at these positions") from error
        return self._with(corner)

    def steps(self, steps: slice) -> Self:
        """The flow of some of its steps."""
        return self._with(self._corner.steps(steps)) if self._corner else self

    def with_edges(self, edges: Floats) -> Self:
        """The same flow, with these in place of `LoadPorts.edges`."""
        flow = copy.copy(self)
        flow._laws = replace(self._laws, edges=edges)
        flow._table = law_table(flow._laws)
        return flow

    def _with(self, corner: Corner) -> Self:
        flow = copy.copy(self)
        flow._corner, flow._factors = corner, self._factors._replace(corner=corner.packed)
        return flow

    def set_source(self, source_pu: Complexes) -> None:
        """Hold these in place of `Feeder.source_pu`. The factorisation stays."""
        self.feeder = self.feeder.with_source(source_pu)
        self._open()

    def _open(self) -> None:
        self._open_circuit = self._without_ports(self.feeder.source_current * self.feeder.energised)
        self._open_ports = self.incidence @ self._open_circuit

    def prepare_derivatives(self) -> None:
        """Do the one-off work of `adjoint` now."""
        load = np.zeros((1, len(self.feeder.loads)))
        injection = np.zeros((1, len(self._ports) - self._loads), complex)
        self.adjoint(load, injection, self._open_circuit[None], 0 * self._open_circuit[None])

    def solve(
        self, load: Floats, injection: Complexes, start: Complexes | None = None
    ) -> Complexes:
        """Node voltages under multipliers per load and power injected per port."""
        steps = len(load)
        guess = self._open_circuit if start is None else start
        if guess.shape != (shape := (steps, len(self.feeder.nodes))):
            guess = np.broadcast_to(guess, shape)
        changes = simd.empty(-(-steps // simd.WIDTH), 2 * len(self.feeder.nodes))
        settled = iteration.iterate_flow(
            self._factors,
            self._table,
            self._folded,
            self._open_ports,
            *self._operating_point(load, injection, guess),
            changes,
            self._work,
            _TOLERANCE_PU,
            _MOST_ITERATIONS,
        )
        if settled:
            voltages = simd.unpack(changes, steps).view(complex)
            voltages += self._open_circuit
            return voltages
        return self._solve_apart(load, injection, guess)

    def _solve_apart(self, load: Floats, injection: Complexes, guess: Complexes) -> Complexes:
        if len(load) == 1:
            return self._newton(load, injection, guess)
        size = simd.WIDTH if len(load) > simd.WIDTH else 1
        parts = (slice(first, first + size) for first in range(0, len(load), size))
        each = (PowerFlow.solve(self.steps(t), load[t], injection[t], guess[t]) for t in parts)
        return np.vstack(list(each))

    def adjoint(
        self,
        load: Floats,
        injection: Complexes,
        voltages: Complexes,
        gradient: Complexes,
        tolerance: float = 1e-9,
    ) -> Complexes:
        """Adjoint node voltages w of a function that changes by Re(conj(gradient) . dv).

        A current di into the nodes changes it by Re(conj(w) . di); see `power_prices`.
        """
        direct, mirrored = self._linearised(load, injection, voltages)
        direct[:, 1::2] *= -1
        return self._respond(direct, mirrored, gradient, tolerance, adjoint=True)

    def power_prices(self, voltages: Complexes, adjoint: Complexes, first: int = 0) -> Complexes:
        """d/dp + j d/dq of an adjoint's function, for power injected at each row of `incidence`
        from `first` on."""
        return (self._across(adjoint, first) / self._divisor(voltages, first)).conj()

    def site_prices(
        self, load: Floats, injection: Complexes, voltages: Complexes, adjoint: Complexes
    ) -> Complexes:
        """`power_prices` for each column of `injection`."""
        return self.power_prices(voltages, adjoint, self._loads)

    def jacobian(self, load: Floats, injection: Complexes, voltages: Complexes) -> sparse.csr_array:
        """The currents that a change of the voltages takes, at one step's flow.

        Both vectors hold all the nodes' real parts, and then their imaginary parts.
        """
        point = self._linearised(load[None], injection[None], voltages[None])
        direct, mirrored = (simd.unpack(each, 1).view(complex)[0] for each in point)
        return self._real_matrix(self._matrix_at(0), direct, mirrored)

    def site_currents(self, voltages: Complexes) -> sparse.csr_array:
        """(nodes, ports) the currents of a unit of real power injected at each port."""
        per_power = 1 / self._divisor(voltages[None], self._loads)[0].conj()
        return sparse.csr_array(self.incidence[self._loads :].T @ sparse.diags_array(per_power))

    @property
    def _adjoint_factors(self) -> iteration.Factors:
        if not self._adjoints:
            self._adjoints += [iteration.factor(self._matrix.conj().T, self._ports, self._moving)]
        factors = self._adjoints[0]
        return factors._replace(corner=self._corner.packed_adjoint) if self._corner else factors

    def _across(self, voltages: Complexes, first: int = 0) -> Complexes:
        ports = self._ports[first:].T
        ends = np.where(ports == GROUND, 0, voltages.take(ports, axis=1))
        return ends[:, 0] - ends[:, 1]

    def _divisor(self, voltages: Complexes, first: int = 0) -> Complexes:
        return np.where(self._live_ports[first:], self._across(voltages, first), 1)

    def _operating_point(
        self, load: Floats, injection: Complexes, voltages: Complexes
    ) -> tuple[Floats, Floats, Floats]:
        blocks, loads, ports = -(-len(load) // simd.WIDTH), self._loads, len(self._ports)
        point = (
            simd.empty(blocks, loads),
            simd.empty(blocks, 2 * (ports - loads)),
            simd.empty(blocks, 2 * ports),
        )
        assert len(voltages) == len(load) and injection.shape == (len(load), ports - loads)
        arrays = simd.plain(load), simd.plain(injection, complex), simd.plain(voltages, complex)
        iteration.pack_ports(self._ports, self._load_of_port, *arrays, *point)
        return point

    def _linearised(
        self, load: Floats, injection: Complexes, voltages: Complexes
    ) -> tuple[Floats, Floats]:
        point = self._operating_point(load, injection, voltages)
        direct, mirrored = simd.empty(*point[2].shape[:2]), simd.empty(*point[2].shape[:2])
        iteration.linearise_ports(self._table, self._folded, *point, direct, mirrored)
        return direct, mirrored

    def _without_ports(self, currents: Complexes) -> Complexes:
        """One solve, refined in extended precision: switches make the matrix ill-conditioned."""
        still = simd.empty(1, 2 * len(self._ports))
        precise = self._matrix.astype(np.clongdouble)
        voltages = np.zeros_like(currents)
        for _ in range(2):
            left = (currents - precise @ voltages).astype(complex)
            voltages = voltages + self._respond(still, still, left[None], 1.0, adjoint=False)[0]
        return voltages

    def _respond(
        self, direct: Floats, mirrored: Floats, currents: Complexes, tolerance: float, adjoint: bool
    ) -> Complexes:
        packed = simd.pack(np.asarray(currents, complex))
        if len(self._dead_parts):
            packed[:, self._dead_parts] = 0
        factors = self._adjoint_factors if adjoint else self._factors
        ports = simd.empty(len(packed), direct.shape[1])
        if iteration.iterate_linear(
            factors, direct, mirrored, packed, ports, self._work, tolerance, _MOST_ITERATIONS
        ):
            return simd.unpack(packed, len(currents)).view(complex)
        a, b = (simd.unpack(each, len(currents)).view(complex) for each in (direct, mirrored))
        matrices = (m.conj().T if adjoint else m for m in map(self._matrix_at, range(len(a))))
        solved = (
            self._solve_directly(m, a[t], b[t], currents[[t]]) for t, m in enumerate(matrices)
        )
        return np.vstack(list(solved))

    def _matrix_at(self, step: int) -> sparse.sparray:
        if self._corner is None:
            return self._matrix
        return self._matrix + self._corner.matrix(step, len(self.feeder.nodes))

    def _solve_directly(
        self, matrix: sparse.sparray, direct: Complexes, mirrored: Complexes, currents: Complexes
    ) -> Complexes:
        real, size = self._real_matrix(matrix, direct, mirrored), matrix.shape[0]
        try:
            parts = splu(sparse.csc_array(real)).solve(np.hstack([currents.real, currents.imag]).T)
        except RuntimeError as error:
            raise NotConverged("the power flow's Jacobian is singular") from error
        return (parts[:size] + 1j * parts[size:]).T

    def _real_matrix(
        self, matrix: sparse.sparray, direct: Complexes, mirrored: Complexes
    ) -> sparse.csr_array:
        a = matrix - self.incidence.T @ sparse.diags_array(direct) @ self.incidence
        b = -self.incidence.T @ sparse.diags_array(mirrored) @ self.incidence
        blocks = [[(a + b).real, (b - a).imag], [(a + b).imag, (a - b).real]]
        return sparse.csr_array(sparse.block_array(blocks))

    def _absorbed(self, voltages: Complexes) -> Complexes:
        """The currents that the ports must inject for one step to have these voltages."""
        currents = self._matrix @ (voltages[0] - self._open_circuit)
        if self._corner:
            currents += self._corner.matrix(0, len(currents)) @ voltages[0]
        return currents[None]

    def _newton(self, load: Floats, injection: Complexes, voltages: Complexes) -> Complexes:
        for _ in range(_MOST_NEWTON_STEPS):
            across = self._divisor(voltages)
            loads = self._laws
            drawn = load[:, loads.load] * port_power(loads, np.abs(across[:, : self._loads]))[0]
            current = self._folded * across - (np.hstack([drawn, -injection]) / across).conj()
            left = current @ self.incidence - self._absorbed(voltages)
            a, b = (
                simd.unpack(each, 1).view(complex)[0]
                for each in self._linearised(load, injection, voltages)
            )
            if not np.isfinite([a, b]).all():
                break
            step = self._solve_directly(self._matrix_at(0), a, b, left)
            size = np.abs(self._across(step)).max(initial=0)
            voltages = voltages + step * 0.2 / max(size, 0.2)
            if size < 10 * _TOLERANCE_PU:
                return voltages
        raise NotConverged(
            f"the power flow of {self.feeder.name} did not converge: its load or generation may "
            "be more than it can carry"
        )
