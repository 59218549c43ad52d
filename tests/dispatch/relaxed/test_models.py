"""Both stages' network models, against the power flow that is checked against OpenDSS."""

import casadi
import numpy as np
import pytest

from cosim.bundled import bundled
from cosim.dispatch.relaxed.ac_step import load_power
from cosim.dispatch.relaxed.lifted import Lifted, unknown_count
from cosim.dispatch.relaxed.sections import SectionedFeeder, port_shares
from cosim.network import quantities
from cosim.network.limits import feeder_limits
from cosim.network.loads import port_power
from cosim.network.opendss.read import read_feeder
from cosim.network.powerflow import PowerFlow
from tests.dispatch.relaxed.circuits import CIRCUITS, HEAD, TAIL


def feeder_from(text, folder):
    (folder / "tiny.dss").write_text(HEAD + text + TAIL)
    return read_feeder(folder / "tiny.dss")


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee37", "ieee123", *CIRCUITS])
def test_a_true_power_flow_lies_in_the_relaxation(name, tmp_path):
    if name in CIRCUITS:
        feeder = feeder_from(CIRCUITS[name][0], tmp_path)
    else:
        feeder = read_feeder(bundled("models")[name])
    loads, rng = feeder.load_ports, np.random.default_rng(0)
    flow, rest = PowerFlow(feeder, np.zeros((0, 2), int)), np.zeros((1, 0))
    multipliers = np.ones((1, len(feeder.loads)))
    network = SectionedFeeder(feeder, loads.nodes, flow.solve(multipliers, rest)[0])
    # Where a side floats, the model is exact only at the point that it was tied to.
    if not any(section.floating for section in network.sections):
        multipliers = rng.uniform(0.2, 1.1, multipliers.shape)
    v = flow.solve(multipliers, rest)[0]
    lifted = Lifted(network, rng.uniform(0.1, 1, len(network.sections)))
    x = lifted.at(v)

    assert lifted.size <= unknown_count(network)
    assert abs(lifted.voltage_drop() @ x).max() < 1e-9
    across = abs(feeder.incidence(loads.nodes) @ v)
    drawn = multipliers[0, loads.load] * port_power(loads, across)[0]
    assert (
        abs(lifted.injected_power() @ x + port_shares(feeder, loads.nodes, v) @ drawn).max() < 1e-6
    )
    assert lifted.head_power() @ x == pytest.approx(quantities.head_power(feeder, v), abs=1e-7)
    a, b, c = (rows @ x for rows in lifted.minors(phase_cuts=True))
    assert abs(c) ** 2 == pytest.approx(a * b, rel=1e-6, abs=1e-8)
    for mutual in (True, False):
        factor = quantities.loss_factor(feeder, mutual)
        truth = quantities.losses(feeder, v, mutual)
        assert (lifted.product(factor, factor) @ x).sum() == pytest.approx(truth, rel=1e-6)
    limits = feeder_limits(feeder, 0.95, 1.05, thermal=True)
    squared = lifted.product(limits.matrix, limits.matrix) @ x
    assert squared == pytest.approx(limits.magnitudes(v) ** 2, abs=1e-6)


def test_the_ac_stage_has_every_load_law(tmp_path):
    lines = [
        f"new load.m{model} bus1=b.2 phases=1 kv=7.2 kw=50 kvar=20 model={model}"
        " zipv=[.3 .3 .4 .2 .3 .5 .7] cvrwatts=0.7 cvrvars=2.6"
        for model in range(1, 9)
    ]
    ports = feeder_from("\n".join(lines), tmp_path).load_ports
    magnitudes = np.r_[np.arange(0.403, 1.3, 0.01), 0.699, 0.701][:, None] * ports.v_nominal
    squared = casadi.SX.sym("squared")
    truth = port_power(ports, magnitudes)[0]
    for port in range(len(ports.load)):
        law = casadi.Function("law", [squared], list(load_power(ports, port, squared)))
        p, q = (np.ravel(part.full()) for part in law(magnitudes[None, :, port] ** 2))
        assert p + 1j * q == pytest.approx(truth[:, port], rel=1e-9, abs=1e-12)
