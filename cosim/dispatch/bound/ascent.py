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
_BARRIER_SHARE = 0.1  # of a step's gap, over its ports
_BARRIER_FALL = 0.5  # from stage to stage, at least
_PROXIMAL_SHARE = 0.3  # of the network's own slopes
_TO_BOUNDARY = 0.8  # the most of a positive multiplier that one move may take away
# The factors on the length of the next move, after one that gained, lost, or left the domain.
_GAINED, _LOST, _OUTSIDE = 2.5, 0.6, 0.25
_RETREAT = 0.7  # the factor on curvatures, and over sites' weights, that leads into the domain
_MOST_RETREATS = 12


class _State(NamedTuple):
    multipliers: Floats
    value: Floats
    gradient: Floats
    factors: Floats
    channels: Floats  # with the devices' best set-points


def interior(dual: Dual, multipliers: Floats) -> Floats:
    """Multipliers near these that prove convexity with a margin. No curvature and enough weight
    always do, but for rounding."""
    y, outside = multipliers.copy(), np.ones_like(dual.expansion.unit, bool)
    for attempt in range(_MOST_RETREATS):
        factor = np.where(outside, _RETREAT ** (1 + attempt / 2), 1)
        y[:, CURVATURE::MULTIPLIERS] *= factor
        y[:, WEIGHT::MULTIPLIERS] /= factor
        outside = ~np.isfinite(dual.network.minimum(dual.expansion, y)[0].value)
        if not outside.any():
            break
    y[:, CURVATURE::MULTIPLIERS] += 1e-12
    return y


def stages(dual: Dual, best: Value) -> Iterator[Value]:
    """The best value so far: first that of a start within the domain, then after each stage."""
    network, e = dual.network, dual.expansion
    y = interior(dual, best.multipliers)
    if not np.isfinite(best.total).all():
        best = best.best(dual.value(y))
    yield best
    table = barrier.sample(network.laws, network.edges, e.point)
    memory, mu = quasi_newton.Memory(y), np.full_like(e.unit, np.inf)
    while True:
        gap = np.clip(dual.network_gap(best) / e.unit, 1e-12, 1e12)
        mu = np.minimum(_BARRIER_FALL * mu, _BARRIER_SHARE * gap / len(network.ports.nodes))
        with np.errstate(all="ignore"):  # a move may leave the domain
            end = _climb(dual, table, memory, y, mu)
            y = end.multipliers
            dual = dual._replace(inverters=dual.inverters._replace(channels=end.channels))
            best = best.best(dual.value(y, share=_PROXIMAL_SHARE**2))
        yield best


def _climb(dual: Dual, table: Floats, memory: quasi_newton.Memory, y: Floats, mu: Floats) -> _State:
    proximal = np.ascontiguousarray(_PROXIMAL_SHARE * dual.price_slopes(y))
    at, length = _smoothed(dual, table, y.copy(), mu, proximal), np.ones_like(mu)
    memory.forget()
    for _ in range(ITERATIONS):
        move, y = memory.direction(at.gradient, at.factors), at.multipliers
        for place in (WEIGHT, CURVATURE):
            fall = -(move[:, place::MULTIPLIERS] / y[:, place::MULTIPLIERS]).min(1, keepdims=True)
            length = np.minimum(length, _TO_BOUNDARY / np.maximum(fall, 1e-9))
        move *= length
        trial = _smoothed(dual, table, y + move, mu, proximal)
        inside = np.isfinite(trial.value)
        gained = inside & (trial.value > at.value)
        memory.learn(move, np.where(inside, at.gradient - trial.gradient, 0))
        for kept, new in zip(at, trial, strict=True):
            np.copyto(kept, new, where=gained)
        length = np.minimum(
            length * np.where(gained, _GAINED, np.where(inside, _LOST, _OUTSIDE)), 1
        )
    return at


def _smoothed(dual: Dual, table: Floats, y: Floats, mu: Floats, proximal: Floats) -> _State:
    e, nodes = dual.expansion, dual.network.ports.nodes
    least, solution = dual.network.minimum(e, y, with_inverse=True)
    value, gradient = np.empty_like(mu), np.empty_like(y)
    factors = np.empty((len(y), quasi_newton.BLOCK * len(nodes), simd.WIDTH))
    network, out = (solution, least.inverse), (value, gradient, factors)
    barrier.derivatives(nodes, e.point, table, y, mu, network, proximal, barrier.scratch(), out)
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
    table = barrier.sample(network.laws, network.edges, dual.expansion.point)
    with np.errstate(all="ignore"):
        at = _smoothed(dual, table, y, mu, np.ascontiguousarray(dual.price_slopes(y)))
        quasi_newton.Memory(y).direction(at.gradient, at.factors)
        dual.value(y)
