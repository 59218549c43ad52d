"""Better multipliers, by quasi-Newton ascent on the smoothed dual function of each step.

The best multipliers solve a semidefinite relaxation. Each stage climbs towards them under one
barrier weight, and ends with a proof by `Dual.value`. Only those proofs count.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cosim import simd
from cosim.arrays import Floats
from cosim.dispatch.bound import barrier, quasi_newton
from cosim.dispatch.bound.dual import CONJUGATE, Dual, Value
from cosim.dispatch.bound.ports import CURVATURE, MULTIPLIERS, PRICE, WEIGHT
from cosim.network.feeder import BASE_KVA

ITERATIONS = 12  # in each stage
_BARRIER_SHARE, _RESUMED_BARRIER_SHARE = 0.4, 0.1  # of a step's gap, over its ports
_BARRIER_FALL = 0.7  # from stage to stage, at least
_PROXIMAL_SHARE = 0.1  # of the network's own slopes
_TO_BOUNDARY = 0.9  # the most of a positive multiplier that one move may take away
# The factors on the length of the next move, after one that gained, lost, or left the domain.
_GAINED, _LOST, _OUTSIDE = 2.5, 0.6, 0.25
_RETREAT = 0.6  # the factor on curvatures, and over weights, that leads into the domain
_MOST_RETREATS = 12
_NODES_PER_SAMPLE = 0.15  # what a port's sampled voltage costs, against a node


class _State(NamedTuple):
    multipliers: Floats
    value: Floats
    gradient: Floats
    factors: Floats
    channels: Floats  # with the devices' best set-points


def size(dual: Dual) -> float:
    """The work of one step's iteration, counted in nodes."""
    nodes, samples = dual.expansion.rhs.shape[1] / 4, barrier.counts(dual.expansion.point).sum()
    return float(nodes + _NODES_PER_SAMPLE * samples)


def interior(dual: Dual, multipliers: Floats, always: bool) -> Floats:
    """Multipliers near these that prove convexity, and if `always` then with a margin. No
    curvature and enough weight never fail, but for rounding."""
    y, outside = multipliers.copy(), np.full(dual.expansion.unit.shape, always)
    for attempt in range(_MOST_RETREATS):
        factor = np.where(outside, _RETREAT ** max(attempt / 2, always), 1)
        y[:, CURVATURE::MULTIPLIERS] *= factor
        y[:, WEIGHT::MULTIPLIERS] /= factor
        outside = ~np.isfinite(dual.network.minimum(dual.expansion, y)[0].value)
        if not outside.any():
            break
    y[:, CURVATURE::MULTIPLIERS] += 1e-12
    return y


def stages(dual: Dual, best: Value, start: Floats | None) -> Iterator[tuple[Value, Floats]]:
    """The best value so far and the present multipliers: at the start, and after each stage.

    `start` is where an earlier ascent ended, in the steps that have no NaN.
    """
    network, e = dual.network, dual.expansion
    y = interior(dual, best.multipliers, always=True)
    if start is not None:
        y = interior(dual, np.where(np.isnan(start), y, start), always=False)
    if start is not None or not np.isfinite(best.total).all():
        best = best.best(dual.value(y, dual.slack(y), _PROXIMAL_SHARE))
    yield best, y
    samples = barrier.sample(network.laws, network.edges, e.point)
    memory, mu = quasi_newton.Memory(y), np.full_like(e.unit, np.inf)
    share = _BARRIER_SHARE if start is None else _RESUMED_BARRIER_SHARE
    while True:
        gap = np.clip(dual.network_gap(best) / e.unit, 1e-12, 1e12)
        mu = np.minimum(_BARRIER_FALL * mu, share * gap / len(network.ports.nodes))
        with np.errstate(all="ignore"):  # a move may leave the domain
            end = _climb(dual, samples, memory, y, mu)
            y = end.multipliers
            dual = dual._replace(inverters=dual.inverters._replace(channels=end.channels))
            best = best.best(dual.value(y, dual.slack(y), _PROXIMAL_SHARE))
        yield best, y


def _climb(
    dual: Dual, samples: barrier.Samples, memory: quasi_newton.Memory, y: Floats, mu: Floats
) -> _State:
    proximal = np.ascontiguousarray(_PROXIMAL_SHARE * dual.price_slopes(y))
    at, length = _smoothed(dual, samples, y.copy(), mu, proximal), np.ones_like(mu)
    memory.forget()
    for _ in range(ITERATIONS):
        move, y = memory.direction(at.gradient, at.factors), at.multipliers
        for place in (WEIGHT, CURVATURE):
            fall = -(move[:, place::MULTIPLIERS] / y[:, place::MULTIPLIERS]).min(1, keepdims=True)
            length = np.minimum(length, _TO_BOUNDARY / np.maximum(fall, 1e-9))
        move *= length
        trial = _smoothed(dual, samples, y + move, mu, proximal)
        inside = np.isfinite(trial.value)
        gained = inside & (trial.value > at.value)
        memory.learn(move, np.where(inside, at.gradient - trial.gradient, 0))
        for kept, new in zip(at, trial, strict=True):
            np.copyto(kept, new, where=gained)
        length = np.minimum(
            length * np.where(gained, _GAINED, np.where(inside, _LOST, _OUTSIDE)), 1
        )
    return at


def _smoothed(
    dual: Dual, samples: barrier.Samples, y: Floats, mu: Floats, proximal: Floats
) -> _State:
    e, nodes = dual.expansion, dual.network.ports.nodes
    least, solution = dual.network.minimum(e, y, with_inverse=True)
    value, gradient = np.empty_like(mu), np.empty_like(y)
    factors = np.empty((len(y), quasi_newton.BLOCK * len(nodes), simd.WIDTH))
    network, out = (solution, least.inverse), (value, gradient, factors)
    barrier.derivatives(nodes, e.point, samples, y, mu, network, proximal, barrier.scratch(), out)
    moved, costs, power = dual.inverters.smoothed(
        dual.site_prices(y), dual.per_kw_squared(proximal)
    )
    pairs = power.reshape(len(y), -1, 2, simd.WIDTH)
    dual.at_sites(gradient)[:, :, PRICE : PRICE + 2] += pairs * (CONJUGATE / BASE_KVA)
    value += least.value + mu * least.log_determinant + costs.sum(axis=1, keepdims=True) / e.unit
    return _State(y, value, gradient, factors, moved.channels)


def rehearse(dual: Dual, value: Value) -> None:
    """Call each kernel once, which loads or compiles it."""
    network, y, mu = dual.network, value.multipliers, np.ones_like(value.network)
    samples = barrier.sample(network.laws, network.edges, dual.expansion.point)
    with np.errstate(all="ignore"):
        at = _smoothed(dual, samples, y, mu, np.ascontiguousarray(dual.price_slopes(y)))
        quasi_newton.Memory(y).direction(at.gradient, at.factors)
        dual.slack(y)
