"""One round's convex model of the AC problem, and how well it turned out to predict."""

from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.dispatch.reduced.instance import DIAGONAL_DAMPING, Flow, Instance, Iterate
from cosim.dispatch.reduced.limit_rows import LimitRows
from cosim.dispatch.reduced.penalties import Penalties
from cosim.dispatch.reduced.program import Point, Program, Rows
from cosim.dispatch.reduced.term_rows import HeadRows, sharing_rows
from cosim.matrices import apply, beside

_LEAST_SECANT_COSINE = 0.05  # safeguards the rank-one update against a tiny denominator


@dataclass(frozen=True, eq=False)
class Errors:
    """How a program's solution fared in the exact power flow, step by step."""

    lagrangian: Floats  # its true change, less the model's
    tracking: float  # the cost of the head terms' errors, which the next round mends
    second_order: Floats  # the model's term for the network's curvature
    violation: Floats  # (steps, limit rows)
    planned: Floats  # (steps, limit rows) the violation that the model expected
    unmodelled: Bools  # (steps, limit rows) limits that had no row

    @property
    def real_share(self) -> Floats:
        """How much of the model's curvature proved real, from 0 to 1."""
        return (1 + self.lagrangian / (self.second_order + 1e-300)).clip(0, 1)


@dataclass(frozen=True, eq=False)
class Refinements:
    """What earlier rounds have found that this one's model needs."""

    needed: Bools  # (steps, limit rows) limits that get a row
    secants: list[Floats]  # (steps, size) further directions of curvature
    back_off: Floats  # (steps, 1 or limit rows) how far inside its limits to aim
    exact_rows: bool
    refused: Flow | None = None  # of the last move, if it was not taken


class Subproblem:
    """The staged program around an iterate. Its soft rows: limits, head terms, fair curtailment."""

    def __init__(
        self, instance: Instance, penalties: Penalties, at: Iterate, refined: Refinements
    ) -> None:
        self._instance, self._penalties, self._at = instance, penalties, at
        layout, coordinates, scale = instance.layout, instance.coordinates, instance.scale
        self._supports = supports = layout.supports
        self._origin = origin = at.point.u.copy()
        origin[:, coordinates.changes] = origin[:, coordinates.level_states] = 0
        self._limits = limits = LimitRows(
            instance, penalties, at.flow, at.limit_prices, refined.needed, refined.refused
        )
        if refined.exact_rows and coordinates.is_one_cluster:
            limits.make_exact()
        self._head = head = HeadRows(instance, at)
        self._rows = Rows.joined([limits.rows, head.rows]) if head.duals.size else limits.rows
        self._values = beside(limits.values(at.flow), head.values(at.flow))
        duals = beside(limits.duals, head.duals)

        # The rows are approximate. The gradient takes up their error at the present multipliers.
        steady = {index: at.slopes[index] for index in head.squared.keys() & at.slopes.keys()}
        used = replace(at, slopes=head.slopes(head.duals, np.zeros(origin.shape)) | steady)
        self._gradient = instance.lagrangian_gradient(used, limits.prices(limits.duals))
        self._gradient -= self._rows.transposed_times(supports, duals, layout.size)
        if head.squared:
            lag = [
                t.slope(at.flow.quantities[t.quantity]) - used.slopes[i]
                for i, t in head.squared.items()
            ]
            self._gradient += head.tracked.transposed_times(
                supports, scale * beside(*lag), layout.size
            )

        self._weights = instance.hessian_weights(at)
        self._squares = Rows.joined(
            [limits.across, head.squares, *map(self._as_row, refined.secants)]
        )
        cost = instance.cost + self._gradient - self._hessian_times(origin, equations=True)
        cost[:, coordinates.level_states] = head.level_costs / len(cost)
        soft = [limits.rows, head.with_levels()] if head.duals.size else [limits.rows]
        rhs = [self._rows.times(supports, origin) - self._values]
        back_off = refined.back_off
        if back_off.shape[1] > 1:
            back_off = np.take_along_axis(back_off, limits.chosen, axis=1)
        rhs[0][:, : limits.duals.shape[1]] -= limits.used * back_off / limits.reach
        prices = [limits.price, head.price]
        if at.sharing_prices.size:
            rows, shared = sharing_rows(instance)
            soft, rhs = [*soft, rows], [*rhs, shared]
            # As dear as a limit that all of them move: a fair share can always be found.
            dearest = (
                penalties.highest * instance.network.fleet.terminal_kva.sum() / instance.unit_kw
            )
            prices.append(dearest * instance.relative_hours[:, None] + 0 * shared)
        centring = np.ones(sum(each.shape[1] for each in prices))
        centring[limits.duals.shape[1] : duals.shape[1]] = head.centring
        self.program = Program(
            cost=cost,
            rhs=instance.rhs,
            hessians=instance.response.hessians,
            hessian_weights=self._weights,
            squares=self._squares,
            state_curvature=instance.state_curvature,
            decay=instance.decay,
            gain=instance.gain,
            inflow=instance.inflow,
            soft=Rows.joined(soft) if len(soft) > 1 else soft[0],
            soft_rhs=beside(*rhs),
            soft_price=beside(*prices),
            soft_centring=centring,
        )
        link_duals = at.point.link_duals.copy()
        link_duals[:, layout.constant] = head.level_duals()
        self.guess = Point(origin, at.point.row_duals, beside(duals, at.sharing_prices), link_duals)

    def realise(self, point: Point) -> Iterate:
        """The program's solution with its exact power flow."""
        duals, first, stop = point.soft_duals, self._limits.duals.shape[1], self._values.shape[1]
        limits, head, sharing = duals[:, :first], duals[:, first:stop], duals[:, stop:]
        return Iterate(
            point,
            self._instance.flow(point.u, self._at.flow.voltages),
            self._limits.prices(limits),
            self._at.damping,
            sharing,
            self._head.slopes(head, point.u - self._origin),
        )

    def errors(self, trial: Iterate) -> Errors:
        instance, limits, move = self._instance, self._limits, self._move(trial)
        second_order = 0.5 * _dots(move, self._hessian_times(move))
        error = instance.scale * (trial.flow.smooth_cost - self._at.flow.smooth_cost)
        error -= _dots(self._gradient, move) + second_order
        tracking = np.zeros(len(move))
        for term, value in self._head.expected(move):
            miss = trial.flow.quantities[term.quantity] - value
            tracking += instance.scale * (term.weight * miss**2)[:, 0]
        expected = self._values + self._rows.times(self._supports, move)
        found = beside(limits.values(trial.flow), self._head.values(trial.flow))
        error += _dots(trial.point.soft_duals[:, : found.shape[1]], found - expected)
        planned = limits.spread(np.maximum(expected[:, : limits.duals.shape[1]], 0) * limits.reach)
        violation = self._penalties.violation(trial.flow)
        unmodelled = limits.without_row()
        if self._head.squared:
            squares = self._head.squares.times(self._supports, move)
            second_order -= 0.5 * _dots(squares, squares)
        missed = float(tracking.sum()) + self._head.unpriced(trial, move)
        return Errors(error - tracking, missed, second_order, violation, planned, unmodelled)

    def damping_for(self, trial: Iterate, error: Floats) -> Floats:
        """How much more damping would have foreseen this error at each step."""
        move = self._move(trial)
        losses, diagonal = (_dots(move, apply(each, move)) for each in self.program.hessians[:2])
        return 2 * error / (losses + DIAGONAL_DAMPING * diagonal + 1e-12)

    def secant(self, trial: Iterate, steps: Bools) -> Floats:
        """(steps, size) a direction of curvature that explains the gradient found at `trial`.

        This is the symmetric rank-one update. Across a load law's kink it is the kink's normal.
        """
        instance, move = self._instance, self._move(trial)
        duals = trial.point.soft_duals[:, : self._values.shape[1]]
        modelled = self._gradient + self._hessian_times(move)
        modelled += self._rows.transposed_times(self._supports, duals, move.shape[1])
        surprise = instance.lagrangian_gradient(trial, trial.limit_prices) - modelled
        along = _dots(surprise, move)
        seen = move * instance.coordinates.at_sites
        least = _LEAST_SECANT_COSINE * np.sqrt(_dots(surprise, surprise) * _dots(seen, seen))
        return (
            surprise * ((steps & (along > 0)) / np.sqrt(np.maximum(along, least) + 1e-300))[:, None]
        )

    def _as_row(self, direction: Floats) -> Rows:
        members, widths = self._supports
        values = direction[:, members[0]] * (np.arange(members.shape[1]) < widths[0])
        return Rows(np.zeros(1, np.int64), values[:, None])

    def _move(self, trial: Iterate) -> Floats:
        return trial.point.u - self._origin

    def _hessian_times(self, u: Floats, equations: bool = False) -> Floats:
        """Each step's Hessian times its u, with or without the separators' equations."""
        hessians, product = self._instance.response.hessians, np.zeros(u.shape)
        for matrix, weight in zip(
            hessians[: None if equations else -1], self._weights.T, strict=False
        ):
            if len(matrix.data):
                product += weight[:, None] * apply(matrix, u)
        if len(self._squares.support):
            along = self._squares.times(self._supports, u)
            product += self._squares.transposed_times(self._supports, along, u.shape[1])
        return product


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("td,td->t", a, b)
