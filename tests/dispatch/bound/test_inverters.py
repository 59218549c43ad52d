"""The devices' closed form against a search over a fine grid of set-points."""

import numpy as np
import pytest

from cosim.dispatch.bound import inverters

STEPS = 200


@pytest.mark.parametrize("power_factor", [0, 0.5, 0.9, 1])
@pytest.mark.parametrize("p_range", [(-80, 80), (0, 60), (0, 100), (40, 40), (0, 0)])
def test_least_cost_of_one_terminal(power_factor, p_range):
    rng = np.random.default_rng(0)
    ratio = np.tan(np.arccos(power_factor)) if power_factor else -1.0
    layout = inverters.Channels(np.arange(2), np.arange(2), np.zeros(1, int), np.array([ratio]))
    slopes = np.sort(rng.normal(size=(STEPS, 2)))
    data = np.tile([100.0, *p_range, p_range[0], 0], (STEPS, 1))
    offer = inverters.Offer(data, np.column_stack([np.zeros(STEPS), slopes]), 0.0)
    asked = rng.normal(size=(STEPS, 2)).view(complex)
    prices, least = inverters.settle(layout, offer, asked, np.full((STEPS, 1), 1e-3))

    p = np.linspace(*p_range, 8001)
    room = np.sqrt(100**2 - p**2)
    if power_factor:
        room = np.minimum(room, np.tan(np.arccos(power_factor)) * np.abs(p))
    cost = prices.real * p - np.abs(prices.imag) * room
    cost += np.maximum(slopes[:, :1] * p, slopes[:, 1:] * p)
    assert (least <= cost.min(axis=1) + 1e-9).all()
    if not (0 < power_factor < 1 and p_range[0] < 0):  # two sectors give only their hull's value
        assert least == pytest.approx(cost.min(axis=1), abs=0.03)
