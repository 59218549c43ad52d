"""The devices' closed form against a search over a fine grid of set-points."""

import numpy as np
import pytest

from cosim import simd
from cosim.dispatch.bound.inverters import TILT, Inverters, Layout

STEPS = 200
KVA = 100.0


def one_group(ratio, p_range, costs, count):
    sites = np.arange(count)
    layout = Layout(np.array([0, count]), np.arange(count + 1), sites, np.full(count, ratio))
    channels = np.tile([KVA, *p_range, p_range[0], 0], (STEPS, count))
    return Inverters(layout, *map(simd.pack, (channels, costs, np.zeros((STEPS, TILT * count)))))


def least_costs(ratio, p_range, costs, prices):
    """Of one group, with a channel for each column of `prices`."""
    return one_group(ratio, p_range, costs, prices.shape[1]).least_costs(simd.pack(prices)).ravel()


def channel_costs(ratio, p, price):
    """(steps, grid) with the best reactive power beside each real power."""
    q = np.sqrt(KVA**2 - p**2)
    return price.real * p - np.abs(price.imag) * (q if ratio < 0 else np.minimum(q, ratio * abs(p)))


def net_costs(costs, net):
    knee, below, above = costs.T[:, :, None]
    return below * np.minimum(net, knee) + above * np.maximum(net - knee, 0)


@pytest.mark.parametrize("ratio", [-1.0, 0.0, 0.5, 1.7])
@pytest.mark.parametrize("p_range", [(-80, 80), (0, 60), (0, 100), (40, 40), (0, 0)])
def test_one_channel_has_its_exact_least_cost(ratio, p_range):
    rng = np.random.default_rng(0)
    costs = np.column_stack([rng.uniform(*p_range, STEPS).round(), rng.normal(size=(STEPS, 2))])
    prices = rng.normal(size=(STEPS, 2)).view(complex)
    p = np.linspace(*p_range, 9601)
    searched = (channel_costs(ratio, p, prices) + net_costs(costs, p)).min(axis=1)
    least = least_costs(ratio, p_range, costs, prices)
    assert (least <= searched + 1e-9).all()
    assert least == pytest.approx(searched, abs=0.03)


@pytest.mark.parametrize("ratio", [-1.0, 0.5])
@pytest.mark.parametrize(
    ("p_range", "knee", "is_limit"), [((-80, 80), 0, False), ((0, 80), 90, True)]
)
def test_two_channels_share_a_cost_of_their_net_power(ratio, p_range, knee, is_limit):
    rng = np.random.default_rng(1)
    costs = np.column_stack([np.full(STEPS, knee), rng.normal(size=(STEPS, 2))])
    costs[:, 2] += 1e9 * is_limit
    prices = rng.normal(size=(STEPS, 4)).view(complex)
    p = np.linspace(*p_range, 161)
    first, second = (channel_costs(ratio, p, prices[:, [k]]) for k in range(2))
    both = (first[:, :, None] + second[:, None]).reshape(STEPS, -1)
    searched = (both + net_costs(costs, np.add.outer(p, p).ravel())).min(axis=1)
    least = least_costs(ratio, p_range, np.where(costs > 1e8, np.inf, costs), prices)
    assert (least <= searched + 1e-9).all()
    if ratio < 0 or is_limit:  # else each channel's two sectors count as their hull
        assert least == pytest.approx(searched, abs=1)


@pytest.mark.parametrize(("p_range", "knee"), [((-80, 80), 0), ((0, 100), 60), ((0, 50), 60)])
@pytest.mark.parametrize("is_limit", [False, True])
def test_one_channel_has_its_exact_proximal_cost(p_range, knee, is_limit):
    rng, weight = np.random.default_rng(2), 0.02
    costs = np.column_stack([np.full(STEPS, knee), np.sort(rng.normal(size=(STEPS, 2)))])
    costs[:, 2] += 1e9 * is_limit
    prices, p = rng.normal(size=(STEPS, 2)), np.linspace(*p_range, 4001)
    q = np.clip(-prices[:, 1:] / weight, -np.sqrt(KVA**2 - p**2), np.sqrt(KVA**2 - p**2))
    searched = prices[:, :1] * p + prices[:, 1:] * q + net_costs(costs, p)
    searched += weight * ((p - p_range[0]) ** 2 + q**2) / 2
    group = one_group(-1.0, p_range, np.where(costs > 1e8, np.inf, costs), 1)
    least = group.smoothed(simd.pack(prices), simd.pack(np.full((STEPS, 1), weight)))[1]
    assert least.ravel() == pytest.approx(searched.min(axis=1), abs=0.01)
