"""A primal-dual interior-point method (Mehrotra's) that follows a staged program's structure."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim import simd
from cosim.arrays import Floats
from cosim.dispatch.reduced import cones, ldl, newton
from cosim.dispatch.reduced.coupling import Factors, Links, empty_factors
from cosim.dispatch.reduced.newton import Packed
from cosim.dispatch.reduced.program import Layout, Point, Program, Rows
from cosim.simd import absolute, inlined, kernel, lanes, largest, maximum, routine, splat, total

_PRIMAL_TOLERANCE = 1e-8
_ITERATED_LINK_TOLERANCE = 1e-5  # where conjugate gradients solve the links
_DUAL_TOLERANCE = 1e-6  # beside the largest multiplier
# A start was bad if this share of the iterations allowed, one after another, make such short steps.
_SHORT_STEP, _STALL_SHARE = 0.02, 0.1
_MOST_OFF_CENTRE = 10.0  # a start's complementarity, over mu, that may be spent on feasibility
# How much error conjugate gradients may leave, as a share of the gap that the step aims at.
_INEXACTNESS = 1e-3
_RESIDUAL_PER_MU = 100.0  # and how far any link may then miss


class Vectors(NamedTuple):
    """An iterate, a step or a residual."""

    u: Floats
    y: Floats  # links
    s: Floats  # rows' slacks
    z: Floats  # rows' multipliers


class Scaling(NamedTuple):
    circles: Floats  # as `cones.scale` sets them
    weights: Floats
    roots: Floats  # work space


class InteriorPoint:
    """Solves the programs of one layout and number of steps, keeping its memory between them."""

    def __init__(self, layout: Layout, steps: int) -> None:
        self._layout, self._steps = layout, steps
        self._blocks = -(-steps // simd.WIDTH)
        self._pattern, self._fill = ldl.analyse(layout)
        self._rows, self._links = (
            ldl.entries(each.row, each.col, each.data)
            for each in (layout.rows.tocoo(), layout.links.tocoo())
        )
        self._factors = empty_factors(layout, self._pattern, steps)
        self._roots = simd.empty(1, (layout.supports.members.shape[1] + 1) * newton.MOST_RANK)
        self._real = simd.pack(np.ones((steps, 1)))
        self._real[-1, 0, (steps - 1) % simd.WIDTH + 1 :] = 0
        self._hessians: tuple[sparse.csr_array, ...] | None = None
        self._load_kernels()

    def _load_kernels(self) -> None:
        """Compile now, or read the cache, so that no step's time includes it."""
        layout = self._layout
        u, rhs, states, none = (
            np.zeros((self._steps, size))
            for size in (layout.size, layout.rows.shape[0], layout.states, 0)
        )
        rows = Rows(np.zeros(0, np.int64), np.zeros((self._steps, 0, 1)))
        blank = Program(u, rhs, (), none, rows, states, states, states, states, rows, none, none)
        self.solve(blank, Point(u, rhs, none, states), 1.0, 1.0, most=0)

    def solve(
        self, program: Program, guess: Point, mu: float, gap: float, most: int = 120
    ) -> Point | None:
        """The solution to within `gap` of the optimum, or None after `most` iterations.

        It starts from `guess`, moved onto the central path at `mu`: the better the guess, the
        smaller `mu` can be.
        """
        layout, steps, blocks = self._layout, self._steps, self._blocks
        data = self._pack(program)
        over = program.soft.times(layout.supports, guess.u) - program.soft_rhs
        slack, excess, duals = _soft_start(over, guess.soft_duals, program.soft_price, mu)
        rows = data.hard + 2 * data.soft
        now = Vectors(
            simd.pack(np.hstack([guess.u, excess])),
            simd.pack(guess.link_duals),
            simd.pack(np.hstack([guess.row_duals, slack, excess])),
            simd.pack(np.hstack([guess.row_duals, duals, program.soft_price - duals])),
        )
        step, residual = (Vectors(*(simd.empty(*a.shape[:2]) for a in now)) for _ in range(2))
        scaling = Scaling(
            simd.empty(blocks, 4 * layout.circles), simd.empty(blocks, rows), self._roots
        )
        link_tolerance = _PRIMAL_TOLERANCE if layout.direct else _ITERATED_LINK_TOLERANCE
        self._factors.iterations[0] = 0
        state = (self._pattern, data, self._factors, now, step, residual, scaling)
        count = _iterate(*state, mu, gap, link_tolerance, most)
        if count < 0:
            return None
        u, y, z = (simd.unpack(each, steps) for each in (now.u, now.y, now.z))
        hard, soft = z[:, : data.hard], z[:, data.hard : data.hard + data.soft]
        return Point(u[:, : layout.size], hard, soft, y, count, int(self._factors.iterations[0]))

    def _pack(self, program: Program) -> Packed:
        layout, steps = self._layout, self._steps
        if program.hessians is not self._hessians:
            self._hessians, self._hessian_entries = program.hessians, self._listed(program.hessians)
        soft = program.soft_rhs.shape[1]
        rows = (
            Rows.joined([program.soft, program.squares])
            if len(program.squares[0])
            else program.soft
        )
        gain = simd.pack(program.gain) * self._real
        return Packed(
            layout.circles,
            layout.size,
            layout.rows.shape[0],
            soft,
            self._rows,
            *self._hessian_entries,
            Links(self._links, gain, np.ascontiguousarray(program.decay)),
            *layout.supports,
            rows.support,
            simd.pack(rows.values.reshape(steps, rows.values[0].size)),
            simd.pack(program.hessian_weights),
            self._real,
            simd.pack(np.hstack([program.cost, program.soft_price])),
            simd.pack(np.hstack([program.rhs, program.soft_rhs, np.zeros((steps, soft))])),
            simd.pack(program.state_curvature),
            simd.pack(program.inflow),
        )

    def _listed(self, hessians: tuple[sparse.csr_array, ...]) -> tuple[ldl.Entries, ldl.Places]:
        """The lower triangles' entries, in the order of the factor."""
        parts = [sparse.tril(each, format="coo") for each in (*hessians, sparse.csr_array((1, 1)))]
        rows, columns, values = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("row", "col", "data")
        )
        which = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])
        places = self._fill.places(rows, columns)
        if (places < 0).any():
            raise ValueError("a Hessian couples variables that share no clique of the layout")
        order = np.argsort(places, kind="stable")
        pairs = np.column_stack([rows, columns])[order].astype(np.uint32)
        return ldl.entries(places[order], which[order], values[order]), pairs


def _soft_start(
    over: Floats, duals: Floats, price: Floats, mu: float
) -> tuple[Floats, Floats, Floats]:
    """Each soft row's slack, excess and multiplier, on the side of its kink that `duals` say.

    A row that is really on the other side gets a slack as large as the distance. A tiny one, as the
    central path has it, would block every step.
    """
    is_paid = duals > price / 2
    distance, dual = np.where(is_paid, over, -over), np.where(is_paid, price - duals, duals).clip(0)
    difference = np.maximum(distance, 0) - dual
    large = (np.abs(difference) + np.sqrt(difference**2 + 4 * mu)) / 2
    near = np.maximum(np.where(difference > 0, large, mu / large), -distance)
    dual = np.minimum(np.maximum(mu / near, dual), price / 2)
    far = mu / (price - dual)
    near = np.maximum(np.maximum(near, mu / dual), distance + far)
    far = np.minimum(near - distance, _MOST_OFF_CENTRE * far)
    return (
        np.where(is_paid, far, near),
        np.where(is_paid, near, far),
        np.where(is_paid, price - dual, dual),
    )


@inlined
def _measure(
    data: Packed, constant: np.ndarray, now: Vectors, residual: Vectors
) -> tuple[float, float, float, float, float]:
    """Set the residuals. Return their sizes (rows, links, dual), the gap, the largest price."""
    newton.smooth_residuals(data, now.u, now.y, residual.u, residual.y)
    states = now.y.shape[1]
    primal = missed = dual = gap = splat(0.0)
    force = splat(1.0)
    for state in constant:  # only the sum over the steps must vanish
        at, summed = data.size - states + state, splat(0.0)
        for block in range(len(now.u)):
            summed += lanes(residual.u, block)[at] * newton.real_steps(data, block)
        for block in range(len(now.u)):
            lanes(residual.u, block)[at] = total(summed) / len(data.links.decay)
    for block in range(len(now.u)):
        real, rhs = newton.real_steps(data, block), lanes(data.rhs, block)
        s, z = lanes(now.s, block), lanes(now.z, block)
        rows, gradient = lanes(residual.s, block), lanes(residual.u, block)
        newton.apply_rows(data, block, lanes(now.u, block), rows)
        newton.add_transposed(data, block, z, gradient)
        for row in range(now.s.shape[1]):
            rows[row] = (rows[row] + s[row] - rhs[row]) * real
            primal = maximum(primal, absolute(rows[row]))
            gap += s[row] * z[row] * real
        for row in range(data.hard, data.hard + data.soft):
            force = maximum(force, z[row] * real)
        links = lanes(residual.y, block)
        for i in range(states):
            links[i] *= real
            missed = maximum(missed, absolute(links[i]))
            force = maximum(force, absolute(lanes(now.y, block)[i]) * real)
        for i in range(now.u.shape[1]):
            gradient[i] *= real
            dual = maximum(dual, absolute(gradient[i]))
    return (
        largest(primal),
        largest(missed),
        largest(dual) / largest(force),
        total(gap),
        largest(force),
    )


@inlined
def _direction(
    pattern: ldl.Pattern,
    data: Packed,
    factors: Factors,
    now: Vectors,
    step: Vectors,
    residual: Vectors,
    scaling: Scaling,
    mu: float,
    trust: float,
    accuracy: tuple[float, float],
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
        point, weights = lanes(scaling.circles, block), lanes(scaling.weights, block)
        for row in range(rows):
            pull[row] = -z[row] * real
        if mu > 0:
            cones.add_centring(s, z, ds, dz, point, circles, rows, mu * real, trust, pull)
        cones.weigh(point, weights, circles, rows, lanes(residual.s, block), pull, dz)
        du, dy = lanes(step.u, block), lanes(step.y, block)
        for i in range(now.u.shape[1]):
            du[i] = lanes(residual.u, block)[i]
        newton.add_transposed(data, block, dz, du)
        for i in range(now.u.shape[1]):
            du[i] = -du[i]
        for i in range(pattern.states):
            dy[i] = -lanes(residual.y, block)[i]
    newton.solve(pattern, data, factors, scaling.weights, step.u, step.y, accuracy[0], accuracy[1])
    inverse_step = splat(1e-3)
    for block in range(len(now.u)):
        ds, dz = lanes(step.s, block), lanes(step.z, block)
        newton.apply_rows(data, block, lanes(step.u, block), ds)
        for row in range(rows):
            ds[row] += lanes(residual.s, block)[row]
        point, weights = lanes(scaling.circles, block), lanes(scaling.weights, block)
        cones.weigh(point, weights, circles, rows, ds, lanes(residual.z, block), dz)
        for row in range(rows):
            ds[row] = -ds[row]
        # A violated row's weight is huge; its multiplier is found better from its excess's.
        for k in range(data.soft):
            row, sign = data.hard + k, data.hard + data.soft + k
            balance = lanes(residual.u, block)[data.size + k]
            dz[row] = simd.if_greater(weights[row], weights[sign], balance - dz[sign], dz[row])
            dz[sign] = balance - dz[row]
        inverse_step = maximum(
            inverse_step, cones.inverse_step(lanes(now.s, block), ds, circles, rows)
        )
        inverse_step = maximum(
            inverse_step, cones.inverse_step(lanes(now.z, block), dz, circles, rows)
        )
    return 1 / largest(inverse_step)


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
    pattern: ldl.Pattern,
    data: Packed,
    factors: Factors,
    now: Vectors,
    step: Vectors,
    residual: Vectors,
    scaling: Scaling,
    mu: float,
    wanted_gap: float,
    link_tolerance: float,
    most: int,
) -> int:
    """The number of iterations that it took to converge, or -1."""
    circles, rows = data.circles, now.s.shape[1]
    degree = len(data.links.decay) * (rows - 2 * circles)
    for block in range(len(now.u)):
        s, used = lanes(now.s, block), lanes(residual.s, block)
        newton.apply_rows(data, block, lanes(now.u, block), used)
        for row in range(data.hard):
            s[row] = lanes(data.rhs, block)[row] - used[row]
        cones.centre(s, lanes(now.z, block), circles, data.hard, splat(mu))
    stalls = 0
    for count in range(most):
        primal, missed, dual, gap, force = _measure(data, factors.chain.constant, now, residual)
        if not gap < np.inf:
            break
        is_feasible = primal <= _PRIMAL_TOLERANCE and missed <= link_tolerance
        if is_feasible and dual <= _DUAL_TOLERANCE and gap <= wanted_gap:
            return count
        for block in range(len(now.u)):
            s, z, weights = lanes(now.s, block), lanes(now.z, block), lanes(scaling.weights, block)
            cones.scale(s, z, circles, rows, lanes(scaling.circles, block), weights)
        newton.factor(pattern, data, factors, scaling.weights, scaling.roots)
        target, trust, length = 0.0, 1.0, 1.0
        allowed = max(_RESIDUAL_PER_MU * gap / (degree * force), 0.3 * missed)
        accuracy = (_INEXACTNESS * gap, max(allowed, link_tolerance))
        for corrector in range(2):
            length = _direction(
                pattern, data, factors, now, step, residual, scaling, target, trust, accuracy
            )
            if not corrector:
                left = _gap_after(data, now, step, min(length, 1.0)) / gap
                # Going far below the wanted gap only spoils the conditioning.
                target = max(min(left, 1.0) ** 3 * gap, 0.1 * wanted_gap) / degree
                trust = min(1.0, 3 * length)
                aim = max(target * degree, 0.1 * gap)
                allowed = _RESIDUAL_PER_MU * aim / (degree * force)
                allowed = max(allowed * (target * degree >= wanted_gap), 0.5 * link_tolerance)
                accuracy = (_INEXACTNESS * aim, allowed)
        length = min(1.0, 0.99 * length)
        stalls = stalls + 1 if length < _SHORT_STEP else 0
        if stalls > _STALL_SHARE * most:
            break
        _advance(now.u, step.u, length)
        _advance(now.y, step.y, length)
        _advance(now.s, step.s, length)
        _advance(now.z, step.z, length)
    return -1
