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
from cosim.team import Team, greatest, meet, most_threads, post, summed, together

# A start was bad if this share of the iterations allowed, one after another, make such short steps.
_SHORT_STEP, _STALL_SHARE = 0.02, 0.1
_MOST_OFF_CENTRE = 10.0  # a start's complementarity, over mu, that may be spent on feasibility
# How much error conjugate gradients may leave, as a share of the gap that the step aims at.
_INEXACTNESS, _PREDICTOR_INEXACTNESS = 3e-5, 1e-3
_RESIDUAL_PER_MU = 1000.0  # and how far any link may then miss
# A bold step is this many times as long as the first edge of a cone allows. Each cone then goes
# only this share of the way to its own edge, and later steps mend the residual that it leaves.
_OVERSHOOT, _BOLD_TO_EDGE = 20.0, 0.85
_ROOM_TO_GROW = 1.2  # for the soft rows of later rounds
_LEAST_SHARED_ENTRIES = 40_000  # of all blocks' factors: from here on, a second thread pays


class Tactics(NamedTuple):
    """When the iteration stops, and how boldly it steps."""

    row_tolerance: float
    link_tolerance: float
    dual_tolerance: float  # beside the largest multiplier
    short_step: float  # one that the first cone's edge cuts to less than this is taken boldly


_PLAIN = Tactics(1e-8, 1e-8, 1e-6, 0.0)
_PLAIN_ITERATED = _PLAIN._replace(link_tolerance=1e-5)
# Among a hundred thousand cones, some few would always cut a plain step short.
_BOLD = Tactics(1e-6, 1e-5, 1e-4, 0.7)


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
        is_large = self._pattern.size * self._blocks >= _LEAST_SHARED_ENTRIES
        self._threads = threads = most_threads(self._blocks) if is_large else 1
        self._factors = empty_factors(layout, self._pattern, steps, threads)
        self._roots = simd.empty(threads, (layout.supports.members.shape[1] + 1) * newton.MOST_RANK)
        self._real = simd.pack(np.ones((steps, 1)))
        self._real[-1, 0, (steps - 1) % simd.WIDTH + 1 :] = 0
        self._work = simd.empty(1, 0)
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
        blank = Program(
            u, rhs, (), none, rows, states, states, states, states, rows, none, none, none[0]
        )
        self.solve(blank, Point(u, rhs, none, states), 1.0, 1.0, most=0)

    def solve(
        self,
        program: Program,
        guess: Point,
        mu: float,
        gap: float,
        most: int = 120,
        ease: float = 0.0,
    ) -> Point | None:
        """The solution to within `gap` of the optimum, or None after `most` iterations.

        It starts from `guess`, moved onto the central path at `mu`: the better the guess, the
        smaller `mu` can be. With an `ease` of 1 or more, a large program is solved by bold steps,
        which are faster but less sure, and the gap and all tolerances are that many times wider.
        """
        layout, steps, blocks = self._layout, self._steps, self._blocks
        data = self._pack(program)
        over = program.soft.times(layout.supports, guess.u) - program.soft_rhs
        start = mu * program.soft_centring
        slack, excess, duals = _soft_start(over, guess.soft_duals, program.soft_price, start)
        now = Vectors(
            simd.pack(np.hstack([guess.u, excess])),
            simd.pack(guess.link_duals),
            simd.pack(np.hstack([guess.row_duals, slack, excess])),
            simd.pack(np.hstack([guess.row_duals, duals, program.soft_price - duals])),
        )
        step, residual, scaling = self._work_space(now)
        tactics = _PLAIN if layout.direct else _PLAIN_ITERATED
        if ease and not layout.direct:
            rows_off, links_off, duals_off = (ease * each for each in _BOLD[:3])
            tactics, gap = Tactics(rows_off, links_off, duals_off, _BOLD.short_step), ease * gap
        self._factors.iterations[0] = 0
        state = (self._pattern, data, self._factors, now, step, residual, scaling)
        count = together(
            lambda team: _iterate(team, *state, mu, gap, tactics, most),
            blocks,
            self._threads if most else 1,
        )
        if count < 0:
            return None
        u, y, z = (simd.unpack(each, steps) for each in (now.u, now.y, now.z))
        hard, soft = z[:, : data.hard], z[:, data.hard : data.hard + data.soft]
        return Point(u[:, : layout.size], hard, soft, y, count, int(self._factors.iterations[0]))

    def _work_space(self, now: Vectors) -> tuple[Vectors, Vectors, Scaling]:
        """A step, a residual and a scaling, in kept memory: fresh pages cost an iteration."""
        sizes = [each.shape[1] for each in now] * 2 + [4 * self._layout.circles, now.s.shape[1]]
        blocks, first, parts = self._blocks, 0, []
        if self._work.shape[1] < blocks * sum(sizes):
            self._work = simd.empty(1, int(_ROOM_TO_GROW * blocks * sum(sizes)))
        for size in sizes:
            part = self._work[0, first : (first := first + blocks * size)]
            parts.append(part.reshape(blocks, size, simd.WIDTH))
        return Vectors(*parts[:4]), Vectors(*parts[4:8]), Scaling(parts[8], parts[9], self._roots)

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
            program.soft_centring,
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
    over: Floats, duals: Floats, price: Floats, mu: Floats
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
    team: Team, data: Packed, constant: np.ndarray, now: Vectors, residual: Vectors
) -> tuple[float, float, float, float, float]:
    """Set the residuals. Return their sizes (rows, links, dual), the gap, the largest price."""
    meet(team)
    newton.smooth_residuals(team, data, now.u, now.y, residual.u, residual.y)
    states = now.y.shape[1]
    for state in constant:  # only the sum over the steps must vanish
        at = data.size - states + state
        for block in range(team.first, team.stop):
            part = lanes(residual.u, block)[at] * newton.real_steps(data, block)
            post(team, 0, block, total(part))
        meet(team)
        for block in range(team.first, team.stop):
            lanes(residual.u, block)[at] = summed(team, 0) / len(data.links.decay)
    for block in range(team.first, team.stop):
        primal = missed = dual = gap = splat(0.0)
        force = splat(1.0)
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
        post(team, 0, block, largest(primal))
        post(team, 1, block, largest(missed))
        post(team, 2, block, largest(dual))
        post(team, 3, block, total(gap))
        post(team, 4, block, largest(force))
    meet(team)
    price = greatest(team, 4)
    return greatest(team, 0), greatest(team, 1), greatest(team, 2) / price, summed(team, 3), price


@inlined
def _direction(
    team: Team,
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
    for block in range(team.first, team.stop):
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
            newton.add_soft_centring(data, s, mu * real, pull)
        cones.weigh(point, weights, circles, rows, lanes(residual.s, block), pull, dz)
        du, dy = lanes(step.u, block), lanes(step.y, block)
        for i in range(now.u.shape[1]):
            du[i] = lanes(residual.u, block)[i]
        newton.add_transposed(data, block, dz, du)
        for i in range(now.u.shape[1]):
            du[i] = -du[i]
        for i in range(pattern.states):
            dy[i] = -lanes(residual.y, block)[i]
    newton.solve(
        team, pattern, data, factors, scaling.weights, step.u, step.y, accuracy[0], accuracy[1]
    )
    for block in range(team.first, team.stop):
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
        rate = maximum(
            cones.inverse_step(lanes(now.s, block), ds, circles, rows),
            cones.inverse_step(lanes(now.z, block), dz, circles, rows),
        )
        post(team, 0, block, largest(rate))
    meet(team)
    return 1 / max(greatest(team, 0), 1e-3)


@routine
def _advance(team: Team, values: Floats, changes: Floats, length: float) -> None:
    for block in range(team.first, team.stop):
        value, change = lanes(values, block), lanes(changes, block)
        for i in range(values.shape[1]):
            value[i] += length * change[i]


@routine
def _gap_after(team: Team, data: Packed, now: Vectors, step: Vectors, length: float) -> float:
    for block in range(team.first, team.stop):
        s, z, ds, dz = (
            lanes(now.s, block),
            lanes(now.z, block),
            lanes(step.s, block),
            lanes(step.z, block),
        )
        real, gap = newton.real_steps(data, block), splat(0.0)
        for row in range(now.s.shape[1]):
            gap += (s[row] + length * ds[row]) * (z[row] + length * dz[row]) * real
        post(team, 0, block, total(gap))
    meet(team)
    return summed(team, 0)


@kernel
def _iterate(
    team: Team,
    pattern: ldl.Pattern,
    data: Packed,
    factors: Factors,
    now: Vectors,
    step: Vectors,
    residual: Vectors,
    scaling: Scaling,
    mu: float,
    wanted_gap: float,
    tactics: Tactics,
    most: int,
) -> int:
    """The number of iterations that it took to converge, or -1."""
    circles, rows = data.circles, now.s.shape[1]
    degree = len(data.links.decay) * (data.hard - 2 * circles + 2 * data.soft_centring.sum())
    for block in range(team.first, team.stop):
        s, used = lanes(now.s, block), lanes(residual.s, block)
        newton.apply_rows(data, block, lanes(now.u, block), used)
        for row in range(data.hard):
            s[row] = lanes(data.rhs, block)[row] - used[row]
        cones.centre(s, lanes(now.z, block), circles, data.hard, splat(mu))
    stalls = 0
    for count in range(most):
        primal, missed, dual, gap, force = _measure(
            team, data, factors.chain.constant, now, residual
        )
        if not gap < np.inf:
            break
        is_feasible = primal <= tactics.row_tolerance and missed <= tactics.link_tolerance
        if is_feasible and dual <= tactics.dual_tolerance and gap <= wanted_gap:
            return count
        for block in range(team.first, team.stop):
            s, z, weights = lanes(now.s, block), lanes(now.z, block), lanes(scaling.weights, block)
            cones.scale(s, z, circles, rows, lanes(scaling.circles, block), weights)
        newton.factor(team, pattern, data, factors, scaling.weights, scaling.roots)
        target, trust, length = 0.0, 1.0, 1.0
        accuracy = (_PREDICTOR_INEXACTNESS * gap, np.inf)
        for corrector in range(2):
            length = _direction(
                team, pattern, data, factors, now, step, residual, scaling, target, trust, accuracy
            )
            if not corrector:
                left = _gap_after(team, data, now, step, min(length, 1.0)) / gap
                # Going far below the wanted gap only spoils the conditioning.
                target = max(min(left, 1.0) ** 3 * gap, 0.1 * wanted_gap) / degree
                trust = min(1.0, 3 * length)
                aim = max(target * degree, 0.1 * gap)
                allowed = _RESIDUAL_PER_MU * aim / (degree * force)
                allowed *= target * degree >= wanted_gap
                accuracy = (_INEXACTNESS * aim, max(allowed, 0.5 * tactics.link_tolerance))
        is_bold = length < tactics.short_step
        to_edge = _BOLD_TO_EDGE if is_bold else 1.0
        length = min(1.0, (_OVERSHOOT if is_bold else 0.99) * length)
        stalls = stalls + 1 if length < _SHORT_STEP else 0
        if stalls > _STALL_SHARE * most:
            break
        _advance(team, now.u, step.u, length)
        _advance(team, now.y, step.y, length)
        for block in range(team.first, team.stop):
            cones.advance(lanes(now.s, block), lanes(step.s, block), circles, rows, length, to_edge)
            cones.advance(lanes(now.z, block), lanes(step.z, block), circles, rows, length, to_edge)
    return -1
