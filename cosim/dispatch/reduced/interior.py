"""A primal-dual interior-point method (Mehrotra's) that follows a staged program's structure."""

from typing import NamedTuple

import numpy as np

from cosim import simd
from cosim.arrays import Floats
from cosim.dispatch.reduced import cones, newton, stage
from cosim.dispatch.reduced.chain import empty_chain
from cosim.dispatch.reduced.newton import Factored, Packed
from cosim.dispatch.reduced.program import Layout, Point, Program
from cosim.simd import absolute, inlined, kernel, lanes, largest, maximum, routine, splat, total

_PRIMAL_TOLERANCE = 1e-8
_DUAL_TOLERANCE = 1e-6  # beside the largest multiplier


class Vectors(NamedTuple):
    """An iterate, a step or a residual."""

    u: Floats
    y: Floats  # links
    s: Floats  # rows' slacks
    z: Floats  # rows' multipliers


class InteriorPoint:
    """Solves the programs of one layout and number of steps, keeping its memory between them."""

    def __init__(self, layout: Layout, steps: int) -> None:
        self._layout, self._steps = layout, steps
        self._blocks = -(-steps // simd.WIDTH)
        self._pattern = stage.analyse(layout)
        rows, links = layout.rows.tocoo(), layout.links.tocoo()
        self._entries = (
            np.column_stack([rows.row, rows.col]).astype(np.int64),
            rows.data.astype(float),
            np.column_stack([links.row, links.col]).astype(np.int64),
            links.data.astype(float),
        )
        self._stages = simd.empty(self._blocks, self._pattern.size)
        self._chain = empty_chain(steps, layout.states)
        self._load_kernels()

    def _load_kernels(self) -> None:
        """Compile now, or read the cache, so that no step's time includes it."""
        layout, zeros = self._layout, lambda *shape: np.zeros((self._steps, *shape))
        u, room, states = zeros(layout.size), zeros(layout.rows.shape[0]), zeros(layout.states)
        shared, rows, none = (
            np.zeros((0, layout.dense, layout.dense)),
            zeros(0, layout.dense),
            zeros(0),
        )
        blank = Program(
            u,
            room,
            shared,
            none,
            rows,
            states,
            states,
            zeros(),
            states,
            rows,
            none,
            none,
            none,
            0.0,
        )
        self.solve(blank, Point(u, 0.0, room, none, states), 1.0, 1.0, most=0)

    def solve(
        self, program: Program, guess: Point, mu: float, gap: float, most: int = 80
    ) -> Point | None:
        """The solution to within `gap` of the optimum, or None after `most` iterations.

        It starts from `guess`, moved onto the central path at `mu`: the better the guess, the
        smaller `mu` can be.
        """
        layout, steps, blocks = self._layout, self._steps, self._blocks
        data = self._pack(program)
        level = np.full((steps, 1), guess.level)
        over = np.einsum("tkd,td->tk", program.soft_rows, guess.u[:, layout.dense_part])
        over += program.soft_level * level - program.soft_room
        duals = np.minimum(guess.soft_duals, program.soft_price)
        excess = np.maximum(over, 0) * (duals > 0.5 * program.soft_price)
        rows = data.hard + 2 * data.soft
        now = Vectors(
            simd.pack(np.hstack([guess.u, level, excess])),
            simd.pack(guess.link_duals),
            simd.empty(blocks, rows),
            simd.pack(np.hstack([guess.row_duals, duals, program.soft_price - duals])),
        )
        step, residual = (Vectors(*(simd.empty(*a.shape[:2]) for a in now)) for _ in range(2))
        factored = Factored(
            weights=simd.empty(blocks, rows),
            stages=self._stages,
            chain=self._chain,
            border=simd.empty(blocks, layout.dense),
            border_solved=simd.empty(blocks, layout.size),
            border_links=simd.empty(blocks, layout.states),
            roots=simd.empty(1, layout.dense * data.rank),
            force=simd.empty(blocks, layout.states),
        )
        scaling = simd.empty(blocks, 4 * layout.circles)
        count = _iterate(self._pattern, data, factored, now, step, residual, scaling, mu, gap, most)
        if count < 0:
            return None
        u, y, z = (simd.unpack(each, steps) for each in (now.u, now.y, now.z))
        hard, soft = z[:, : data.hard], z[:, data.hard : data.hard + data.soft]
        return Point(u[:, : layout.size], float(u[0, layout.size]), hard, soft, y, count)

    def _pack(self, program: Program) -> Packed:
        layout, steps = self._layout, self._steps
        soft = program.soft_room.shape[1]
        dense_rows = np.concatenate([program.soft_rows, program.directions], axis=1)
        per_step = simd.pack(
            np.column_stack([program.shared_weights, program.gain, np.ones(steps)])
        )
        per_step[-1, -1, (steps - 1) % simd.WIDTH + 1 :] = 0
        level_cost = np.full((steps, 1), program.level_cost / steps)
        return Packed(
            layout.circles,
            layout.size,
            layout.rows.shape[0],
            soft,
            dense_rows.shape[1],
            program.level_cost != 0,
            *self._entries,
            np.ascontiguousarray(program.shared),
            np.ascontiguousarray(program.decay),
            per_step,
            simd.pack(np.hstack([program.cost, level_cost, program.soft_price])),
            simd.pack(np.hstack([program.room, program.soft_room, np.zeros((steps, soft))])),
            simd.pack(dense_rows.transpose(0, 2, 1).reshape(steps, dense_rows[0].size)),
            simd.pack(program.soft_level),
            simd.pack(program.state_curvature),
            simd.pack(program.inflow),
        )


@inlined
def _measure(
    pattern: stage.Pattern, data: Packed, now: Vectors, residual: Vectors
) -> tuple[float, float, float]:
    """Set the residuals; return the primal one's size, the dual one's relative size, the gap."""
    newton.smooth_residuals(pattern, data, now.u, now.y, residual.u, residual.y)
    primal = dual = gap = level = splat(0.0)
    force = splat(1.0)
    for block in range(len(now.u)):
        real, room = newton.real_steps(data, block), lanes(data.room, block)
        s, z = lanes(now.s, block), lanes(now.z, block)
        rows, gradient = lanes(residual.s, block), lanes(residual.u, block)
        newton.apply_rows(pattern, data, block, lanes(now.u, block), rows)
        newton.add_transposed(pattern, data, block, z, gradient)
        for row in range(now.s.shape[1]):
            rows[row] = (rows[row] + s[row] - room[row]) * real
            primal = maximum(primal, absolute(rows[row]))
            gap += s[row] * z[row] * real
        for row in range(data.hard, data.hard + data.soft):
            force = maximum(force, z[row] * real)
        links = lanes(residual.y, block)
        for i in range(pattern.states):
            links[i] *= real
            primal = maximum(primal, absolute(links[i]))
            force = maximum(force, absolute(lanes(now.y, block)[i]) * real)
        for i in range(now.u.shape[1]):
            gradient[i] *= real
            if i != data.size:
                dual = maximum(dual, absolute(gradient[i]))
        level += gradient[data.size]
    return largest(primal), max(largest(dual), abs(total(level))) / largest(force), total(gap)


@inlined
def _direction(
    pattern: stage.Pattern,
    data: Packed,
    factored: Factored,
    pivot: float,
    now: Vectors,
    step: Vectors,
    residual: Vectors,
    scaling: Floats,
    mu: float,
    trust: float,
) -> float:
    """Replace `step` by the Newton step towards mu; return how much of it stays in the cones."""
    circles, rows = data.circles, now.s.shape[1]
    for block in range(len(now.u)):
        s, z, ds, dz = (
            lanes(now.s, block),
            lanes(now.z, block),
            lanes(step.s, block),
            lanes(step.z, block),
        )
        real, pull = newton.real_steps(data, block), lanes(residual.z, block)
        point, weights = lanes(scaling, block), lanes(factored.weights, block)
        for row in range(rows):
            pull[row] = -z[row] * real
        if mu > 0:
            cones.aim(s, z, ds, dz, point, circles, rows, mu * real, trust, pull)
        cones.weigh(point, weights, circles, rows, lanes(residual.s, block), pull, dz)
        du, dy = lanes(step.u, block), lanes(step.y, block)
        for i in range(now.u.shape[1]):
            du[i] = lanes(residual.u, block)[i]
        newton.add_transposed(pattern, data, block, dz, du)
        for i in range(now.u.shape[1]):
            du[i] = -du[i]
        for i in range(pattern.states):
            dy[i] = -lanes(residual.y, block)[i]
    newton.solve(pattern, data, factored, pivot, step.u, step.y)
    crowding = splat(1e-3)
    for block in range(len(now.u)):
        ds, dz = lanes(step.s, block), lanes(step.z, block)
        newton.apply_rows(pattern, data, block, lanes(step.u, block), ds)
        for row in range(rows):
            ds[row] += lanes(residual.s, block)[row]
        point, weights = lanes(scaling, block), lanes(factored.weights, block)
        cones.weigh(point, weights, circles, rows, ds, lanes(residual.z, block), dz)
        for row in range(rows):
            ds[row] = -ds[row]
        # A violated row's weight is huge; its multiplier is found better from its excess's.
        for k in range(data.soft):
            row, sign = data.hard + k, data.hard + data.soft + k
            balance = lanes(residual.u, block)[data.size + 1 + k]
            dz[row] = simd.if_greater(weights[row], weights[sign], balance - dz[sign], dz[row])
            dz[sign] = balance - dz[row]
        crowding = maximum(crowding, cones.crowding(lanes(now.s, block), ds, circles, rows))
        crowding = maximum(crowding, cones.crowding(lanes(now.z, block), dz, circles, rows))
    return 1 / largest(crowding)


@routine
def _advance(values: Floats, changes: Floats, length: float) -> None:
    for block in range(len(values)):
        value, change = lanes(values, block), lanes(changes, block)
        for i in range(values.shape[1]):
            value[i] += length * change[i]


@routine
def _gap_after(data: Packed, now: Vectors, step: Vectors, length: float) -> float:
    gap = splat(0.0)
    for block in range(len(now.s)):
        s, z, ds, dz = (
            lanes(now.s, block),
            lanes(now.z, block),
            lanes(step.s, block),
            lanes(step.z, block),
        )
        real = newton.real_steps(data, block)
        for row in range(now.s.shape[1]):
            gap += (s[row] + length * ds[row]) * (z[row] + length * dz[row]) * real
    return total(gap)


@kernel
def _iterate(
    pattern: stage.Pattern,
    data: Packed,
    factored: Factored,
    now: Vectors,
    step: Vectors,
    residual: Vectors,
    scaling: Floats,
    mu: float,
    wanted_gap: float,
    most: int,
) -> int:
    """The number of iterations that it took to converge, or -1."""
    circles, rows = data.circles, now.s.shape[1]
    degree = len(data.decay) * (rows - 2 * circles)
    for block in range(len(now.u)):
        s = lanes(now.s, block)
        newton.apply_rows(pattern, data, block, lanes(now.u, block), s)
        for row in range(rows):
            s[row] = lanes(data.room, block)[row] - s[row]
        cones.centre(s, lanes(now.z, block), circles, rows, splat(mu))
    for count in range(most):
        primal, dual, gap = _measure(pattern, data, now, residual)
        if not gap < np.inf:
            break
        if primal <= _PRIMAL_TOLERANCE and dual <= _DUAL_TOLERANCE and gap <= wanted_gap:
            return count
        for block in range(len(now.u)):
            s, z, weights = lanes(now.s, block), lanes(now.z, block), lanes(factored.weights, block)
            cones.scale(s, z, circles, rows, lanes(scaling, block), weights)
        pivot = newton.factor(pattern, data, factored)
        target, trust, length = 0.0, 1.0, 1.0
        for corrector in range(2):
            length = _direction(
                pattern, data, factored, pivot, now, step, residual, scaling, target, trust
            )
            if not corrector:
                left = _gap_after(data, now, step, min(length, 1.0)) / gap
                # Going far below the wanted gap only spoils the conditioning.
                target = max(min(left, 1.0) ** 3 * gap, 0.1 * wanted_gap) / degree
                trust = min(1.0, 3 * length)
        length = min(1.0, 0.99 * length)
        _advance(now.u, step.u, length)
        _advance(now.y, step.y, length)
        _advance(now.s, step.s, length)
        _advance(now.z, step.z, length)
    return -1
