"""Derivatives and fallbacks of the batch power flow. test_features.py checks it against OpenDSS."""

import numpy as np
import pytest

from cosim.network import powerflow, quantities
from cosim.network.loads import port_power
from cosim.network.powerflow import NotConverged, PowerFlow
from tests.circuits import CIRCUITS, case_of, write

STEPS = 11  # more than one block of lanes, and not a whole number of them


def operating_point(model, seed=0):
    feeder, rng = case_of(model).feeder, np.random.default_rng(seed)
    ports = rng.permutation(np.unique(feeder.load_ports.nodes, axis=0))[:3]
    injection = rng.normal(scale=0.03, size=(STEPS, len(ports), 2)).view(complex)[..., 0]
    load = rng.uniform(0.4, 1.0, (STEPS, len(feeder.loads)))
    return feeder, PowerFlow(feeder, ports), load, injection


@pytest.fixture(params=["iterated", "direct"])
def route(request, monkeypatch):
    if request.param == "direct":
        monkeypatch.setattr(powerflow, "_MOST_ITERATIONS", 1)
    return request.param


@pytest.mark.parametrize("model", ["ieee13", "ieee34", "ieee37"])
def test_adjoint_and_jacobian_match_finite_differences(model, route):
    feeder, flow, load, injection = operating_point(model)
    if route == "direct":
        load, injection = load[:2], injection[:2]
    voltages = flow.solve(load, injection)
    weight = np.full(len(load), 0.6 - 0.8j)
    pull = quantities.head_gradient(feeder, voltages, weight)
    prices = flow.power_prices(voltages, flow.adjoint(load, injection, voltages, pull))[:, -3:]
    jacobian = flow.jacobian(load[-1], injection[-1], voltages[-1]).toarray()
    currents = flow.site_currents(voltages[-1]) @ np.kron(np.eye(3), [1, -1j])
    parts = np.linalg.solve(jacobian, np.vstack([currents.real, currents.imag]))
    response = (parts[: len(currents)] + 1j * parts[len(currents) :]).T
    for index, nudge in enumerate(np.kron(np.eye(3), [[1], [1j]])):
        up, down = (flow.solve(load, injection + sign * 1e-4 * nudge) for sign in (1, -1))
        rise = quantities.head_power(feeder, up) - quantities.head_power(feeder, down)
        wanted = (weight.conj() * rise).real / 2e-4
        assert (prices.conj() @ nudge).real == pytest.approx(wanted, abs=2e-4)
        moved = feeder.monitor_matrix @ (up - down)[-1] / 2e-4
        assert feeder.monitor_matrix @ response[index] == pytest.approx(moved, abs=2e-5)


def test_newton_finds_the_iterations_answer(monkeypatch):
    _, flow, load, injection = operating_point("ieee13")
    wanted = flow.solve(load, injection)
    monkeypatch.setattr(powerflow, "_MOST_ITERATIONS", 1)
    assert flow.solve(load, injection) == pytest.approx(wanted, abs=1e-8)


@pytest.mark.parametrize("model", ["ieee13", "ieee123"])
def test_power_balances(model):
    feeder, flow, load, injection = operating_point(model)
    voltages, ports = flow.solve(load, injection), feeder.load_ports
    drawn = port_power(ports, np.abs(feeder.incidence(ports.nodes) @ voltages.T).T)[0]
    net = (drawn * load[:, ports.load]).sum(axis=1) - injection.sum(axis=1)
    lost = (quantities.head_power(feeder, voltages) - net).real
    assert lost == pytest.approx(quantities.losses(feeder, voltages), abs=1e-6)


@pytest.mark.parametrize("name", [name for name in CIRCUITS if "model" in name])
def test_a_load_laws_slope_is_its_derivative(name, tmp_path):
    ports = case_of(write(tmp_path, CIRCUITS[name])).feeder.load_ports
    size = np.random.default_rng(0).uniform(0.3, 1.2, (50, len(ports.load))) * ports.v_nominal
    rise = port_power(ports, size + 1e-7)[0] - port_power(ports, size - 1e-7)[0]
    assert port_power(ports, size)[1] == pytest.approx(rise / 2e-7, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("power", [-500.0, np.nan])
def test_an_impossible_injection_is_an_error(power):
    _, flow, load, injection = operating_point("ieee13")
    injection[4] = power
    with pytest.raises(NotConverged):
        flow.solve(load, injection)
