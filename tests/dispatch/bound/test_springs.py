"""What the network gains from the inverters' springs, against what the inverters give up."""

from dataclasses import replace

import numpy as np
import pytest

from cosim import simd
from cosim.dispatch.bound import devices
from cosim.dispatch.bound.certificate import LowerBound
from cosim.dispatch.bound.dual import Dual
from cosim.dispatch.bound.inverters import TILT
from cosim.dispatch.bound.network import Quadratics
from cosim.dispatch.bound.search import Search
from cosim.dispatch.bound.springs import with_springs
from cosim.dispatch.bound.tangents import tangents
from cosim.dispatch.reduced.method import Reduced
from tests.dispatch.bound.cases import STEPS, ceiling, changed, disturbed, random_horizon
from tests.dispatch.bound.reference import Reference

TRIES = 300


def dual_about(horizon, plan):
    network, linear = Quadratics(horizon.problem), tangents(horizon, plan)
    inverters, _ = devices.priced(devices.layout_of(horizon.problem), horizon, plan, linear.devices)
    return with_springs(Dual(network, network.expand(horizon, plan, linear), inverters, STEPS))


def at_sites(dual, packed):
    return simd.unpack(packed, STEPS).view(complex)[:, dual.network.loads :]


def pressed(seed, folder, balanced):
    """Inverters so small that they use all of their rating."""
    small = {"kva": 20, "kw": 20, "min_power_factor": 0, "balanced": balanced}
    horizon = changed(random_horizon(seed, folder), {"cost": 1}, battery=small, pv=small)
    return horizon, Reduced(horizon).plan(horizon)


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("seed", [2, 3, 4])
def test_the_network_gains_no_more_than_the_inverters_give_up(seed, balanced, tmp_path):
    (horizon, plan), rng = pressed(seed, tmp_path, balanced), np.random.default_rng(seed)
    dual = dual_about(horizon, plan)
    point, first = dual.expansion.point, dual.inverters.layout.first_terminal
    u0, j0, springs = (at_sites(dual, x) for x in (point.voltages, point.currents, point.springs))
    tilts = simd.unpack(dual.inverters.tilts, STEPS).reshape(STEPS, -1, TILT)
    lower, upper = point.ranges[dual.network.loads :].T
    low, high = np.where(lower > 0, lower, abs(u0) / 2), np.where(lower > 0, upper, 2 * abs(u0))
    counts, unit = np.diff(first), dual.expansion.unit.ravel()[:STEPS]
    kva = np.add.reduceat(horizon.envelope.kva, first[:-1], axis=1)
    angle, closest = np.angle(plan.p_kw + 1j * plan.q_kvar)[:, first[:-1]], 0
    for size in np.geomspace(0.01, 3, TRIES):
        s = kva * np.exp(1j * (angle + size * rng.normal(size=(STEPS, 1))))
        s *= rng.choice([1, rng.random()])
        m = np.clip(abs(u0) * (1 + 0.1 * size * rng.normal(size=u0.shape)), low, high)
        u = m * np.exp(1j * (np.angle(u0) + 0.1 * size * rng.normal(size=u0.shape)))
        each = np.repeat(s / counts, counts, axis=1)
        j = (horizon.problem.network.injection(each.real, each.imag) / u).conj()
        gained = unit * (springs.real * abs(j - j0) ** 2 - springs.imag * abs(u - u0) ** 2).sum(1)
        given_up = -(tilts[..., 0] * s.real + tilts[..., 1] * s.imag + tilts[..., 2]).sum(axis=1)
        assert (gained <= given_up + 1e-12).all()
        closest = max(closest, (gained / (given_up + 1e-12)).max())
    assert closest > 0.2


def test_a_plan_that_splits_a_balanced_device_unevenly_gives_it_no_spring(tmp_path):
    horizon, plan = pressed(3, tmp_path, balanced=True)
    dual = dual_about(horizon, plan)
    layout = dual.inverters.layout
    first = layout.first_terminal[np.diff(layout.first_terminal).argmax()]
    q_kvar, site = plan.q_kvar.copy(), layout.sites[first]
    q_kvar[:, first : first + 2] += (0.1, -0.1)
    uneven = dual_about(horizon, replace(plan, q_kvar=q_kvar))
    assert at_sites(dual, dual.expansion.point.springs)[:, site].real.max() > 0.01
    assert not at_sites(uneven, uneven.expansion.point.springs)[:, site].any()


@pytest.mark.parametrize("seed", [2, 3])
def test_no_search_beats_a_bound_with_springs_and_a_priced_lower_limit(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(Search, "_may_gain", lambda *_: True)
    (horizon, plan), rng = pressed(seed, tmp_path, seed % 2 == 1), np.random.default_rng(seed)
    lowest = horizon.problem.limits.magnitudes(plan.voltages).min()
    horizon = replace(horizon, lower=0 * horizon.lower + lowest + 1e-4)
    best = Reference(horizon).plans(starts=2)[0]
    assert best.prices.limits.min() < -0.01
    guides = [best, *(disturbed(horizon, best, size, rng) for size in (1e-4, 1e-2))]
    bounds = [LowerBound(horizon).compute(horizon, guide) for guide in guides]
    assert 0.99 * best.objective < bounds[0] <= max(bounds) <= ceiling(best)
