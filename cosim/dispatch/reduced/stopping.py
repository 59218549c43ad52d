"""When the rounds may stop, and how exactly each one's program must be solved."""

import numpy as np

from cosim.arrays import Bools
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU
from cosim.dispatch.reduced.instance import Flow, Instance, Iterate
from cosim.dispatch.reduced.penalties import Penalties
from cosim.dispatch.reduced.subproblem import Errors, Subproblem

# The model's error over its last move, against the objective, at which the iteration stops.
_TOLERANCE, _STRICT_TOLERANCE = 2e-5, 2e-7
FEASIBLE_PU, _LATER_FEASIBLE_PU = 0.3 * LIMIT_TOLERANCE_PU, 0.9 * LIMIT_TOLERANCE_PU
_JUMP_TOLERANCE_PU = 2e-5  # less than the clearance that a bound leaves beside a jump
_ORDINARY_DUAL = 100.0  # a multiplier above this belongs to a limit that can barely be met
_SETTLED_MOVE = 1e-4  # the part of a rating to which such a limit places the set-points
_LEAST_DAMPING = 1e-3  # a smaller share of the curvature holds no move back
_JUMP_NOISE = 5.0  # a trial within so many tolerances above the best differs from it by chance
_FINAL_MU = 1e-8
# Against the objective's least term: enough for a warm start, and for conjugate gradients.
_WARM_FINAL_MU, _ITERATED_FINAL_MU = 5e-8, 3e-7
# A large program is solved only to this share of the last model's error, within so many final gaps.
_ROUGHNESS, _MOST_EASE = 0.05, 300.0


class Stopping:
    def __init__(self, instance: Instance, penalties: Penalties, warm: bool) -> None:
        self._instance, self._penalties, self._warm = instance, penalties, warm
        self._ordinary = _ORDINARY_DUAL * instance.steepest_slope
        # The next minute refines every step but the first again.
        is_later = warm & (np.arange(len(instance.cost))[:, None] > 0)
        self._tolerance = np.where(is_later, _LATER_FEASIBLE_PU, FEASIBLE_PU)
        # In multiples of a few dozen terminals.
        self.fleet_size = max(len(instance.network.fleet.terminals) / 32, 1.0)

    def accuracy(self, model: Subproblem, last_error: float) -> tuple[float, float]:
        """The gap that a last round's program may keep, and how many times that this one may."""
        program, instance = model.program, self._instance
        degree = program.rhs.size + 2 * len(program.rhs) * program.soft_centring.sum()
        eased = _WARM_FINAL_MU * self._warm if instance.layout.direct else _ITERATED_FINAL_MU
        gap = float(max(_FINAL_MU, eased * instance.least_slope) * degree)
        gap *= max(1.0, model.guess.soft_duals.max(initial=0) / self._ordinary)
        if instance.layout.direct:
            return gap, 1.0
        return gap, min(max(_ROUGHNESS * last_error / gap, 1.0), _MOST_EASE)

    def is_kept(self, errors: Errors) -> Bools:
        """The limits that the round meant to keep."""
        return (errors.planned <= FEASIBLE_PU) & ~self._penalties.conceded

    def size(self, at: Iterate) -> float:
        """What an error in the objective is measured against."""
        instance = self._instance
        return max(instance.gross_cost(at), instance.least_slope * instance.relative_hours.sum())

    def allowed(self, trial: Iterate, gap: float, strictly: bool) -> float:
        """The error in the objective that is not worth another round."""
        instance = self._instance
        strictly &= instance.coordinates.is_one_cluster
        allowed = (_STRICT_TOLERANCE if strictly else _TOLERANCE) * self.size(trial)
        return float(allowed if instance.layout.direct else max(allowed, gap))

    def is_settled(self, trial: Iterate, model: Subproblem, errors: Errors, allowed: float) -> bool:
        """Whether the program foresaw its solution's objective and limits."""
        kept = self.is_kept(errors)
        tolerance = np.where(self._penalties.is_limit, self._tolerance, _JUMP_TOLERANCE_PU)
        if not (errors.violation * kept <= tolerance).all():
            return False
        duals = np.abs(trial.limit_prices) * self._penalties.reach
        unusual = np.maximum(duals - self._ordinary * kept, 0).sum()
        allowed += _SETTLED_MOVE * unusual * self.fleet_size
        rest, planned = ((each * ~kept).sum(axis=1) for each in (errors.violation, errors.planned))
        as_planned = (rest <= 1.01 * planned + FEASIBLE_PU * (~kept).sum(axis=1)).all()
        # Damping that proves too heavy keeps a move short, and so its error small.
        is_damped = trial.damping > _LEAST_DAMPING * model.program.hessian_weights[:, 0]
        share = np.where((rest == 0) & is_damped, errors.real_share.clip(0.01), 1)
        error = (np.abs(errors.lagrangian) / share).sum() + errors.tracking
        return bool(error <= allowed and as_planned)

    def is_level(self, trial: Iterate, best: Iterate, allowed: float) -> bool:
        """Whether a trial gains nothing on a plan that keeps all limits, and is hardly worse.

        Among many loads some always cross a jump, so that no model foresees its objective.
        """
        instance = self._instance
        if instance.coordinates.is_one_cluster or not len(instance.response.jumps):
            return False
        if (self._penalties.violation(best.flow) > self._tolerance)[:, instance.limit_rows].any():
            return False
        rise = instance.objective(trial) - instance.objective(best)
        return -allowed <= rise <= _JUMP_NOISE * allowed

    def noise(self, at: Iterate) -> float:
        """How far the objective differs by chance, as loads cross their jumps."""
        return _JUMP_NOISE * _TOLERANCE * self.size(at)

    def is_harmful(self, at: Iterate, other: Flow) -> Bools:
        """The steps in which another solution of the same power flow is worth avoiding."""
        instance, penalties = self._instance, self._penalties
        found, planned = (penalties.violation(each) for each in (other, at.flow))
        breaks = found > np.maximum(planned + FEASIBLE_PU, _LATER_FEASIBLE_PU)
        breaks &= ~penalties.conceded
        rise = instance.network_cost(other) - instance.network_cost(at.flow)
        is_dearer = rise > self.noise(at)
        return np.asarray(breaks[:, instance.limit_rows].any(axis=1) | is_dearer)
