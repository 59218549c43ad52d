"""A primal-dual interior-point method (Mehrotra's) that follows a staged program's structure."""

import numpy as np
from scipy import sparse

from cosim import simd
from cosim.arrays import Floats
from cosim.dispatch.reduced import ldl, newton
from cosim.dispatch.reduced.coupling import Links, empty_factors
from cosim.dispatch.reduced.mehrotra import Scaling, Tactics, Vectors, iterate
from cosim.dispatch.reduced.newton import Packed
from cosim.dispatch.reduced.program import Layout, Point, Program, Rows
from cosim.team import most_threads, together

_MOST_OFF_CENTRE = 10.0  # a start's complementarity, over mu, that may be spent on feasibility
_ROOM_TO_GROW = 1.2  # for the soft rows of later rounds
_LEAST_SHARED_ENTRIES = 40_000  # of all blocks' factors: from here on, a second thread pays


_PLAIN = Tactics(1e-8, 1e-8, 1e-6, 0.0)
_PLAIN_ITERATED = _PLAIN._replace(link_tolerance=1e-5)
# Among a hundred thousand cones, some few would always cut a plain step short.
_BOLD = Tactics(1e-6, 1e-5, 1e-4, 0.7)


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
            lambda team: iterate(team, *state, mu, gap, tactics, most),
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
