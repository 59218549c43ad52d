"""The first multipliers: the plan's prices, and just enough of a radius to prove convexity.

The radius is how far the relaxation is taken to let voltages stray. Loads pay for the kinks within
it in slack instead of curvature. Once it takes more current than the sites leave unused, their
weights rise with it. Each step has its own radius, and every trial that proves convexity is valid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.dispatch.bound import cuts
from cosim.dispatch.bound.dual import Dual, Value
from cosim.dispatch.bound.probe import probed

_FIRST_RADIUS, _RADIUS_WITHOUT_LOSSES = 0.003, 0.03
_LEAST_RADIUS, _MOST_RADIUS = 1e-4, 10.0
# Ratios of radii: the first stride before and after the probe, and the bracket that it waits for.
_LONG_STRIDE, _SHORT_STRIDE, _PROBED_WITHIN = 4.0, 1.15, 1.5
_MOST_TRIALS = 10  # before the probe, and again after it
_WORTHWHILE_SHARE = 0.07  # of the gap: a trial that cannot gain this much is not made
_WORTHWHILE_RELATIVE = 2e-4  # of the objective, likewise
# The sites' weight, against the losses. Its least outweighs rounding, which grows as the square of
# the prices. It rises with the square of the current that the radius takes, against their ratings.
_LEAST_WEIGHT, _WEIGHT_PER_SQUARED_PRICE = 1e-6, 1e-3
_MOST_WEIGHT, _WEIGHT_PER_LACK = 5.0, 0.1
# Until the probe, what is added to each load's coupling, against the losses per drop of voltage.
_LEAST_COUPLING, _COUPLING_PER_WEIGHT = 0.01, 2.0
# On a weak feeder too much coupling fails like too little, at any radius. So a step that needs a
# far radius tries this share of it, up to so many times.
_FAR_RADIUS, _LIGHTER_SHARE, _LIGHTER_TRIES = 0.5, 0.3, 2


class _Sites(NamedTuple):
    """Their part of a trial, which is dear and often the same as in the trial before."""

    weight: Floats
    slack: Floats
    devices: Floats


class Search:
    """It makes the `first` trial at once."""

    def __init__(self, dual: Dual, objective: float, target: float, share: float) -> None:
        """The gap is zero where the steps' values add up to `target`. `share` is `Dual.value`'s."""
        self._dual, self._objective, self._target, self._share = dual, objective, target, share
        e = dual.expansion
        self._touching = cuts.touching(dual.network.ports, e.point)
        self._coupling: Floats | float = dual.network.loss / dual.network.drop
        self._touching.couplings[:] += _LEAST_COUPLING * self._coupling
        self._sites: _Sites | None = None
        by_price = _WEIGHT_PER_SQUARED_PRICE * e.highest_price**2
        self._least_weight = np.maximum(by_price, _LEAST_WEIGHT)
        self._radius = np.where(e.loss_weight > 0, _FIRST_RADIUS, _RADIUS_WITHOUT_LOSSES)
        self.first, slack = self._trial(self._radius, self._least_weight)
        self._is_proved = np.isfinite(self.first.network)
        self.is_done = not self._may_gain(np.where(self._is_proved, slack, np.inf), self.first)

    def best(self, dual: Dual, is_late: Callable[[], bool]) -> Value:
        """The best further trial of each step. This dual may differ from the first in springs."""
        self._dual, self._sites = dual, None
        start = self._radius * np.where(self._is_proved, 1, _LONG_STRIDE)
        best, start = self._bisect(start, _LONG_STRIDE, _PROBED_WITHIN, is_late)
        for _ in range(_LIGHTER_TRIES):
            is_far = start > _FAR_RADIUS
            if is_late() or not is_far.any():
                break
            touching, coupling = self._touching, self._coupling
            self._lighten(is_far)
            found, other = self._bisect(self._radius, _LONG_STRIDE, _PROBED_WITHIN, is_late)
            is_lighter = is_far & ~(best.total > found.total)
            self._touching, self._coupling = touching, coupling
            self._lighten(is_lighter)
            best, start = found.best(best), np.where(is_lighter, other, start)
            if not is_lighter.any():
                break
        if is_late() or not self._may_gain(dual.network_gap(best), best):
            return best
        self._touching, self._coupling = probed(dual, self._touching, best.multipliers), 0
        return self._bisect(start, _SHORT_STRIDE, 1, is_late)[0].best(best)

    def _lighten(self, steps: Bools) -> None:
        share = np.where(steps, _LIGHTER_SHARE, 1.0)
        self._touching = self._touching._replace(couplings=share * self._touching.couplings)
        self._coupling = share * self._coupling

    def _bisect(
        self, radius: Floats, stride: float, within: float, is_late: Callable[[], bool]
    ) -> tuple[Value, Floats]:
        """The best trial, and the radius that would have been tried next."""
        low, high = 0 * radius, np.inf + radius  # too small, and the best so far
        low_slack = high_slack = 0 * radius
        best = self.first._replace(network=-high)
        reach, unused = _reach(self._dual)
        for count in range(_MOST_TRIALS):
            lacking = (radius**2 - _FIRST_RADIUS**2) / reach**2 - unused
            weight = np.clip(_WEIGHT_PER_LACK * lacking, self._least_weight, _MOST_WEIGHT)
            trial, slack = self._trial(radius, weight)
            best = trial.best(best)
            is_best = np.isfinite(trial.total) & (trial.total == best.total)
            high, high_slack = np.where(is_best, (radius, slack), (high, high_slack))
            low, low_slack = np.where(is_best, (low, low_slack), (radius, slack))

            factor = min(stride ** (count + 1), _LONG_STRIDE)
            lower = np.where(low > 0, np.sqrt(low * np.minimum(high, 1e9)), high / factor)
            radius = np.where(np.isfinite(high), lower, low * factor)
            is_open = (high > np.maximum(within * low, _LEAST_RADIUS)) & (low < _MOST_RADIUS)
            saving = np.clip(1 - low_slack / (high_slack + 1e-100), 1e-9, 1)
            hoped = np.where(is_open, saving * self._dual.network_gap(best), 0)
            if is_late() or not self._may_gain(hoped, best):
                break
        return best, radius

    def _may_gain(self, hoped: Floats, best: Value) -> bool:
        steps = self._dual.steps
        gap = self._target - best.total.ravel()[:steps].sum()
        worthwhile = max(_WORTHWHILE_SHARE * gap, _WORTHWHILE_RELATIVE * abs(self._objective))
        return bool(hoped.ravel()[:steps].sum() >= worthwhile)

    def _trial(self, radius: Floats, weight: Floats) -> tuple[Value, Floats]:
        """The value under these settings, and what the cuts' slack takes from it."""
        dual, y = self._dual, self._touching.multipliers
        network, e = dual.network, dual.expansion
        if self._sites is None or not np.array_equal(self._sites.weight, weight):
            slack, by_rating = np.empty_like(weight), weight * network.loss * e.loading
            cuts.choose_for_sites(network.ports, e.point, by_rating, y, slack)
            self._sites = _Sites(weight, slack, dual.price_devices(y, self._share))
        coupling = _COUPLING_PER_WEIGHT * self._coupling * np.minimum(weight, 1)
        slack, settings = np.empty_like(weight), np.concatenate([coupling, radius], axis=1)
        cuts.choose(network.ports, e.point, self._touching, settings, y, slack)
        slack += self._sites.slack
        return dual.prove(y.copy(), slack, self._sites.devices), e.unit * slack


def _reach(dual: Dual) -> tuple[Floats, Floats]:
    """About how far the sites' rated currents move the voltages, and the share of those currents'
    squares that the plan leaves unused."""
    rating = dual.expansion.point.scales[:, dual.network.loads :]
    voltage, current = dual.squares_at_sites()
    total = rating.sum(axis=1, keepdims=True) + 1e-12
    used = (voltage * current / (rating + 1e-12)).sum(axis=1, keepdims=True)
    return dual.network.drop * total / dual.network.nominal_size, 1 - used / total
