"""The search, for each step on its own, for the cheapest multipliers that prove convexity.

Two settings buy convexity at a cost to the bound. `weight` presses on the sites' current limits,
and costs what the inverters leave unused. `radius` lets the load cuts pay for nearby kinks in
slack instead of bend. `firmness` ties the loads' currents to their voltages; it is all but free,
and too much fails like too little. Every trial that proves convexity is valid: the best counts.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats

# Weight, radius and firmness, tried in turn until they prove convexity.
_LADDER = np.array(
    [
        (1e-6, 0.002, 1),
        (1e-3, 0.03, 1),
        (1e-3, 0.1, 0.2),
        (0.03, 0.2, 1),
        (0.3, 0.2, 1),
        (0.3, 0.3, 0.2),
        (1.2, 0.3, 1),
        (5, 1, 1),
    ]
)
_FIRST_CUTS = np.array([0.1, 0.4, 1])  # the factors by which the settings are then lowered
_MOST_TRIALS = 14
_WORTH_SHARE = 0.1  # of the gap: a trial that cannot gain this much is not made
_WORTH_RELATIVE = 2e-4  # of the objective, likewise


class Trial(NamedTuple):
    value: Floats  # per step; -inf where convexity is not proved
    costs: Floats  # (steps, 3) what each setting took from the value


def best_values(
    attempt: Callable[[Floats], Trial],
    first_weight: Floats,
    objective: float,
    rest: float,
    deadline: float | None,
) -> Floats | None:
    """Each step's best value, or None if some step has none. `rest` is the bound's other part."""

    def late() -> bool:
        return deadline is not None and time.monotonic() > deadline

    steps = len(first_weight)
    floor = _LADDER[0]
    rung = np.maximum(np.searchsorted(_LADDER[:, 0], first_weight, side="right") - 1, 0)
    settings, cuts = _LADDER[rung], np.tile(_FIRST_CUTS, (steps, 1))
    settings[:, 0] = np.maximum(settings[:, 0], first_weight)
    best = attempt(settings)
    for _ in range(_MOST_TRIALS - 1):
        unproved = np.isneginf(best.value)
        rung += unproved
        if rung.max() == len(_LADDER) or late():
            break
        gains = np.where(settings > floor, best.costs * (1 - cuts), 0) * ~unproved[:, None]
        gap = objective - rest - best.value.sum()
        worth = max(_WORTH_SHARE * gap, _WORTH_RELATIVE * abs(objective))
        if not unproved.any() and gains.max(axis=1).sum() < worth:
            break
        lowered = np.eye(3, dtype=bool)[gains.argmax(axis=1)] & ~unproved[:, None]
        tried = np.where(lowered, np.maximum(settings * cuts, floor), settings)
        tried[unproved] = _LADDER[rung[unproved]]
        trial = attempt(tried)
        better = trial.value > best.value
        kept = (trial.value >= best.value)[:, None]
        cuts = np.where(lowered & ~kept, np.sqrt(cuts), cuts)
        settings = np.where(kept, tried, settings)
        costs = np.where(better[:, None], trial.costs, best.costs)
        best = Trial(np.maximum(best.value, trial.value), costs)
    return best.value if np.isfinite(best.value).all() else None
