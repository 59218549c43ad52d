"""The first multipliers: the plan's prices, and just enough of three settings to prove convexity.

`site_weight` is the multiplier of the sites' current limits, and costs what the inverters leave
unused. `radius` lets the loads' cuts pay for nearby kinks in slack instead of curvature.
`load_weight` is the multiplier of the loads' currents; too much of it fails like too little.
Each step has its own settings, and every trial that proves convexity is valid.
"""

from collections.abc import Callable

import numpy as np

from cosim import simd
from cosim.arrays import Floats
from cosim.dispatch.bound import cuts
from cosim.dispatch.bound.dual import Dual, Value
from cosim.dispatch.bound.ports import CURVATURE, PRICE, SLOPE, UNLIMITED_RANGE, WEIGHT

# Site weight, radius and load weight, tried in turn until they prove convexity.
_SCHEDULE = np.array(
    [
        (1e-6, 0.002, 0.1),
        (2e-6, 0.002, 1),
        (1e-3, 0.03, 1),
        (1e-3, 0.1, 0.2),
        (0.03, 0.2, 1),
        (0.3, 0.2, 1),
        (0.3, 0.3, 0.2),
        (1.2, 0.3, 1),
        (5, 1, 1),
    ]
)
_FIRST_FACTORS = np.array([0.1, 0.4, 0.2])  # by which the settings are then lowered
_LEAST = np.array([1e-6, 3e-4, 0.003])  # and how far
_LOAD_WEIGHT_SHARE = 0.5  # of the loads' slack, that is put down to their weight
_MOST_TRIALS = 14
_WORTHWHILE_SHARE = 0.1  # of the gap: a trial that cannot gain this much is not made
_WORTHWHILE_RELATIVE = 2e-4  # of the objective, likewise
# The first site weight outweighs rounding, which grows as the square of the prices. A step whose
# losses give it no convexity starts higher.
_WEIGHT_PER_SQUARED_PRICE, _WEIGHT_WITHOUT_LOSSES = 1e-3, 0.03
# The load weight, as a share of the curvature that the losses can bear: its least, and its rise
# with the prices, which couple a load's current to its voltage.
_LEAST_LOAD_WEIGHT, _LOAD_WEIGHT_PER_PRICE = 0.03, 0.15


def first_value(
    dual: Dual, objective: float, target: float, share: float, is_late: Callable[[], bool]
) -> Value:
    """The best trial of each step. The gap is zero where the steps' values add up to `target`.

    `share` is that of `Dual.value`.
    """
    e, floor = dual.expansion, _LEAST
    by_price = _WEIGHT_PER_SQUARED_PRICE * e.highest_price**2
    first_weight = np.where(e.loss_weight > 0, by_price, _WEIGHT_WITHOUT_LOSSES).ravel()
    row = np.maximum(np.searchsorted(_SCHEDULE[:, 0], first_weight, side="right") - 1, 0)
    settings, factors = _SCHEDULE[row], np.tile(_FIRST_FACTORS, (len(row), 1))
    settings[:, 0] = np.maximum(settings[:, 0], first_weight)
    best, costs = _trial(dual, settings, share)
    for _ in range(_MOST_TRIALS - 1):
        values = best.total.ravel()
        row += np.isneginf(values)
        climbing = np.isneginf(values) & (row < len(_SCHEDULE))
        lowerable = (settings > floor) & np.isfinite(values)[:, None]
        gains = np.where(lowerable, costs * (1 - factors), 0)[: dual.steps]
        gap = target - values[: dual.steps].sum()
        worthwhile = max(_WORTHWHILE_SHARE * gap, _WORTHWHILE_RELATIVE * abs(objective))
        if is_late() or not (climbing.any() or gains.max(axis=1).sum() >= worthwhile):
            break
        lowered = np.eye(3, dtype=bool)[(costs * (1 - factors) * lowerable).argmax(1)] & lowerable
        tried = np.where(lowered, np.maximum(settings * factors, floor), settings)
        tried[climbing] = _SCHEDULE[row[climbing]]
        trial, new_costs = _trial(dual, tried, share)
        kept = (trial.total.ravel() >= values)[:, None]
        factors = np.where(lowered & ~kept, np.sqrt(factors), factors)
        settings, costs = np.where(kept, tried, settings), np.where(kept, new_costs, costs)
        best = trial.best(best)
    return best


def _trial(dual: Dual, settings: Floats, share: float) -> tuple[Value, Floats]:
    """The value under these settings, and (lanes, 3) what each of them costs."""
    network, e, y = dual.network, dual.expansion, dual.no_multipliers()
    site_weight, radius, load_weight = (simd.pack(each[:, None]) for each in settings.T)
    loss, drop = network.loss * e.loading, network.drop * e.loading
    coupling = e.highest_price + np.minimum(site_weight, 1)
    load_weight *= loss / drop**2 * (_LEAST_LOAD_WEIGHT + _LOAD_WEIGHT_PER_PRICE * coupling)
    slack, work = np.empty_like(e.unit), simd.empty(1, cuts.WORK_PLACES)
    cuts.choose(network.ports, e.point, np.hstack([load_weight, radius]), y, work, slack)
    unused = _choose_for_sites(dual, site_weight * loss, y)
    costs = simd.unpack(
        e.unit * np.hstack([unused, slack, _LOAD_WEIGHT_SHARE * slack]), len(settings)
    )
    return dual.value(y, slack + unused, share), costs


def _choose_for_sites(dual: Dual, weight_times_rating: Floats, multipliers: Floats) -> Floats:
    """Give each site a cut that touches at the plan's voltage, and return their total slack.

    Exactly, m0^2 / m^2 = 1 - (m^2 - m0^2) / m0^2 + (1 + m0 / m)^2 (m - m0)^2 / m0^2.
    """
    point, y = dual.expansion.point, dual.at_sites(multipliers)
    (a, b), (c, d) = (
        np.moveaxis(dual.at_sites(each), 2, 0) for each in (point.voltages, point.currents)
    )
    rating, squared = point.scales[:, dual.network.loads :], a * a + b * b
    lower = point.ranges[dual.network.loads :, :1]
    ratio = np.where(lower > 0, np.sqrt(squared) / np.where(lower > 0, lower, 1), UNLIMITED_RANGE)
    y[:, :, WEIGHT] = weight = weight_times_rating / (rating + 1e-12)
    y[:, :, SLOPE] = weight * (rating / squared) ** 2
    y[:, :, CURVATURE] = y[:, :, SLOPE] * (1 + ratio) ** 2
    # This price keeps the plan's current stationary.
    y[:, :, PRICE : PRICE + 2] = dual.at_sites(point.prices)
    y[:, :, PRICE] += 2 * weight * (c * a + d * b) / squared
    y[:, :, PRICE + 1] += 2 * weight * (d * a - c * b) / squared
    return (weight * (rating**2 / squared - c * c - d * d)).sum(axis=1, keepdims=True)
