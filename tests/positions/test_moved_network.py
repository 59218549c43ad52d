"""A network under other positions in each row, against one built anew for each."""

import numpy as np
import pytest

from cosim.dispatch.model.network import Network
from cosim.dispatch.positions.network import Movable
from cosim.network import powerflow
from tests.positions.cases import DEVICES, case_of

ROWS = 10
OPEN_DELTA = {"feeder.model": "ieee37", "pv": [{"name": "pv", "bus": "741", "kva": 300}]}


def drawn(keys):
    case = case_of(keys | {"limits.thermal": True})
    units, random = case.units, np.random.default_rng(3)
    positions = random.integers(
        units.lowest.clip(-4), units.highest.clip(max=10) + 1, (ROWS, len(units.all))
    )
    moved = Movable(Network(case.feeder, case.fleet, case.limits), units, {}).at(positions)
    load = np.outer(random.uniform(0.3, 1, ROWS), case.feeder.nominal_load)
    return case, moved, load, *random.uniform(-50, 50, (2, ROWS, len(case.fleet.terminals)))


@pytest.mark.parametrize("by_newton", [False, True])
@pytest.mark.parametrize("keys", [DEVICES, OPEN_DELTA])
def test_each_row_is_the_feeder_under_its_settings(keys, by_newton, monkeypatch):
    case, moved, load, p_kw, q_kvar = drawn(keys)
    with monkeypatch.context() as patch:
        patch.setattr(powerflow, "_MOST_ITERATIONS", 3 if by_newton else 150)
        voltages = moved.voltages(load, p_kw, q_kvar)
    for row, positions in enumerate(moved.positions.tolist()):
        own = zip(case.units.all, positions, strict=True)
        settings = {key: value for unit, at in own for key, value in unit.settings(at).items()}
        anew = Network(case.feeder_at(settings), case.fleet, case.limits_at(settings))
        expected = anew.voltages(load[[row]], p_kw[[row]], q_kvar[[row]])
        assert moved.sizes(voltages)[row] == pytest.approx(anew.sizes(expected)[0], abs=1e-6)
        for network, at, given in ((moved, row, voltages), (moved.at(row), 0, voltages[[row]])):
            losses = network.quantity("losses_kw", given)[at]
            assert losses == pytest.approx(anew.quantity("losses_kw", expected)[0], rel=1e-6)


def test_gradients_match_differences():
    _, moved, load, p_kw, q_kvar = drawn(DEVICES)
    prices = np.random.default_rng(0).uniform(0, 100, (ROWS, len(moved.limits.names)))

    def value(p_kw):
        voltages = moved.voltages(load, p_kw, q_kvar)
        return moved.quantity("losses_kw", voltages)[:, 0] + (prices * moved.sizes(voltages)).sum(1)

    voltages = moved.voltages(load, p_kw, q_kvar)
    pull = moved.voltage_gradient([("losses_kw", np.ones((ROWS, 1)))], prices, voltages)
    adjoint = moved.flow.adjoint(load, moved.injection(p_kw, q_kvar), voltages, pull)
    per_site = moved.flow.power_prices(voltages, adjoint)[:, -len(moved.sites) :].real
    expected = (value(p_kw + 0.1) - value(p_kw - 0.1)) / 0.2
    assert (per_site @ moved.per_site).sum(axis=1) == pytest.approx(expected, rel=1e-3)
