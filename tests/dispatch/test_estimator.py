"""The estimator against SciPy's least squares over plain OpenDSS, which shares no code with it."""

import numpy as np
import opendssdirect
import pytest
from scipy.optimize import least_squares

from cosim.dispatch.estimation import estimator, unknowns
from tests.dispatch.closed_loop import Loop

FEEDER = """
new circuit.small basekv=12.47 pu=1.02 r1=0.1 x1=0.4 r0=0.2 x0=0.8
new linecode.wire r1=0.35 x1=0.45 r0=0.7 x0=1.3 c1=0 c0=0 units=km
new line.a bus1=sourcebus bus2=a linecode=wire length=3 units=km
new line.b bus1=a bus2=b linecode=wire length=2 units=km
new line.c bus1=a bus2=c linecode=wire length=4 units=km
new load.a bus1=a kv=12.47 kw=900 kvar=300 vminpu=0.7
new load.b1 bus1=b.1 phases=1 kv=7.2 kw=400 kvar=150 vminpu=0.7
new load.b2 bus1=b.2 phases=1 kv=7.2 kw=300 kvar=80 model=2
new load.c bus1=c conn=delta kv=12.47 kw=700 kvar=250 vminpu=0.7
new load.c3 bus1=c.3 phases=1 kv=7.2 kw=250 kvar=50 model=5 vminpu=0.7
set voltagebases=[12.47]
calcvoltagebases
"""
LOADS = {"a": 900 + 300j, "b1": 400 + 150j, "b2": 300 + 80j, "c": 700 + 250j, "c3": 250 + 50j}
LENGTHS = {"a": 3, "b": 2, "c": 4}
LOAD_DEVIATION, SOURCE_DEVIATION, IMPEDANCE_DEVIATION = 0.3, 0.01, 0.06


def black_box(u, dss):
    """Voltages by node, and head power. u: 5 loads, all loads, the source, and 3 lines."""
    multipliers = 1 + LOAD_DEVIATION * u[:5] + unknowns.COMMON_DEVIATION * u[5]
    for (name, kva), factor in zip(LOADS.items(), multipliers, strict=True):
        dss(f"edit load.{name} kw={kva.real * factor} kvar={kva.imag * factor}")
    for (name, km), error in zip(LENGTHS.items(), u[7:], strict=True):
        dss(f"edit line.{name} length={km * (1 + IMPEDANCE_DEVIATION * error)}")
    dss(f"edit vsource.source pu={1.02 + SOURCE_DEVIATION * u[6]}\nsolve")
    volts = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    return volts, -np.array(dss.Circuit.TotalPower())


# A linearisation is kept while it serves, which costs a little of the agreement.
@pytest.mark.parametrize(("stale_pu", "tolerance_pu"), [(0, 5e-5), (estimator._STALE_PU, 3e-4)])
@pytest.mark.parametrize("seed", range(3))
def test_estimates_and_deviations_agree_with_scipy_over_opendss(
    tmp_path, monkeypatch, seed, stale_pu, tolerance_pu
):
    monkeypatch.setattr(estimator, "_STALE_PU", stale_pu)
    monkeypatch.setattr(unknowns, "PHASE_SHARE", 0)  # an OpenDSS source is balanced
    monkeypatch.setattr(estimator, "_STATED_WEIGHT", 1e9)  # keep the stated deviations
    monkeypatch.setattr(unknowns.Unknowns, "level", lambda *_: 1.0)
    (tmp_path / "small.dss").write_text(FEEDER)
    (tmp_path / "small.toml").write_text(
        '[feeder]\nmodel = "small.dss"\n[sensors]\nvoltages = ["b", "c.1"]\n'
        '[forecast]\nmethod = "persistence"\n[link]\nvoltage_noise_pu = 0.001\n'
        "[plant]\nload_error = 0.3\nimpedance_error = 0.1\n"
        'commands = ["edit vsource.source pu=1.026"]\n'
    )
    loop = Loop.of(f"plant.seed={seed}", scenario=tmp_path / "small.toml")
    loop.step()
    state, names = loop.plant.measure(), loop.case.feeder.monitors.names
    state.voltage_pu[:] += 0.001 * np.random.default_rng(seed).standard_normal(len(names))
    ours = loop.controller.decide(state)

    dss = opendssdirect.dss.NewContext()
    dss(FEEDER + "set tolerance=1e-11 maxiterations=200")
    noise = np.hypot(0.001, estimator.LEAST_NOISE_PU)
    head_noise = sum(LOADS.values()).real * np.array(estimator.LEAST_HEAD_NOISE)

    def voltages(u):
        volts = black_box(u, dss)[0]
        return np.array([volts[name] for name in names])

    def residuals(u):
        head = black_box(u, dss)[1] - [state.head_p_kw, state.head_q_kvar]
        return np.r_[
            u, (voltages(u) - state.voltage_pu)[loop.case.measured] / noise, head / head_noise
        ]

    def slopes(function, u):
        return np.array([(function(u + d) - function(u - d)) / 2e-3 for d in 1e-3 * np.eye(10)]).T

    theirs = least_squares(residuals, np.zeros(10), lambda u: slopes(residuals, u))
    assert np.abs(voltages(theirs.x) - voltages(np.zeros(10))).max() > 3e-3
    assert ours.estimated_pu == pytest.approx(voltages(theirs.x), abs=tolerance_pu)
    if stale_pu:  # ours is then linearised at the forecast
        rows, jacobian = slopes(voltages, np.zeros(10)), slopes(residuals, np.zeros(10))
        deviations = np.sqrt(np.diag(rows @ np.linalg.inv(jacobian.T @ jacobian) @ rows.T))
        assert ours.deviation_pu == pytest.approx(deviations, rel=0.01)
