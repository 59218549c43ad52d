"""The controller's model of the inverters that it does not command."""

import numpy as np
import pytest

from cosim.dispatch.model.network import Network
from cosim.network.krylov import solve_loop
from cosim.network.powerflow import PowerFlow
from tests.circuits import HEAD, TAIL, case_of, write
from tests.dispatch.closed_loop import Loop, prediction_error

CURVES = """
new xycurve.vv npts=4 xarray=[.5 .98 1.06 1.5] yarray=[.6 .6 -.6 -.6]
new xycurve.short npts=2 xarray=[1 1.01] yarray=[0 -.1]
new xycurve.vw npts=4 xarray=[.5 1.01 1.05 1.5] yarray=[1 1 .2 .2]
new xycurve.wv npts=3 xarray=[0 .5 1] yarray=[0 0 -.4]
new pvsystem.x bus1=b kv=12.47 kva=2100 pmpp=2000 {pv}
new pvsystem.y bus1=a.2 phases=1 kv=7.2 kva=480 pmpp=400
{more}
new invcontrol.c {control} deltaq_factor=.3 deltap_factor=.3
~ varchangetolerance=1e-7 voltagechangetolerance=1e-8 activepchangetolerance=1e-7
"""
VOLT_VAR, VOLT_WATT = "mode=voltvar vvc_curve1=vv", "mode=voltwatt voltwatt_curve=vw"
OF_LIMITS = f"{VOLT_VAR} refreactivepower=varmax"
BOTH = "combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax"
STORAGE = "new storage.z bus1=b kv=12.47 kva=500 kwrated=400 kwhrated=3000 state=discharging"


def native_loop(folder, control, pv="", more="", *overrides):
    path = write(folder, HEAD + CURVES.format(control=control, pv=pv, more=more) + TAIL)
    return Loop.of(
        *(f"feeder.model={path}", "feeder.devices=native", "limits.skip=[]", "pv=[]"),
        *("battery=[]", "battery.0={name=b, bus=b, kva=300, kwh=300}", "limits.v_max=1.08"),
        "profiles.load=1",
        *("profiles.solar=[0.3, 1, 0.6, 0.05]", "time.duration=4min", "controller.horizon=2min"),
        *overrides,
    )


@pytest.mark.parametrize(
    "control, pv, more",
    [
        (VOLT_VAR, "", ""),
        (VOLT_VAR, "", STORAGE),
        (VOLT_VAR, "conn=delta", ""),
        (VOLT_VAR, "kv=12.2 varfollowinverter=yes", ""),
        ("mode=voltvar vvc_curve1=short", "", ""),
        (OF_LIMITS, "pmpp=2100", ""),
        (OF_LIMITS, "pmpp=2100 wattpriority=yes", ""),
        (OF_LIMITS, "kvarmax=600 kvarmaxabs=900", ""),
        (OF_LIMITS, "%cutin=0 %cutout=0 %pminnovars=10 %pminkvarmax=90 kvarmax=300", ""),
        (f"{OF_LIMITS} monvoltagecalc=max", "", ""),
        (f"{OF_LIMITS} monvoltagecalc=min", "", ""),
        (f"{OF_LIMITS} monbus=[a.1.2 b.3] monbusesvbase=[12470 7200]", "", ""),
        (VOLT_WATT, "", ""),
        (VOLT_WATT, "pf=-.97", ""),
        (VOLT_WATT, "kvar=200", ""),
        (f"{VOLT_WATT} voltwattyaxis=pavailablepu", "", ""),
        (f"{VOLT_WATT} voltwattyaxis=pctpmpppu", "%pmpp=90", ""),
        (f"{VOLT_WATT} voltwattyaxis=kvaratingpu", "", ""),
        (BOTH, "", ""),
        ("mode=wattvar wattvar_curve=wv refreactivepower=varmax", "", ""),
        ("mode=wattvar wattvar_curve=wv", "", ""),
    ],
)
def test_an_invcontrol_is_foreseen(tmp_path, control, pv, more):
    loop = native_loop(tmp_path, control, pv, more)
    decisions, outcomes = loop.run()
    assert max(map(prediction_error, decisions, outcomes)) < 1e-5
    assert not any("foresee" in warning for warning in loop.case.warnings)


def test_an_invcontrol_with_a_memory_is_named_as_not_foreseen(tmp_path):
    case = native_loop(tmp_path, f"{VOLT_VAR} rateofchangemode=lpf").case
    assert "does not foresee its rateofchangemode" in " ".join(case.warnings)
    assert not case.feeder.autonomous


def test_gradients_and_jacobian_include_the_curves(tmp_path):
    path = write(tmp_path, HEAD + CURVES.format(control=BOTH, pv="", more="") + TAIL)
    steep = {"volt_var": [[0.97, 0.4], [1.06, -0.4]], "volt_watt": [[1, 1], [1.06, 0]]}
    devices = [
        {"name": "plain", "bus": "b.1", "kva": 300},
        {"name": "wye", "bus": "b", "kva": 900, **steep},
        {"name": "across", "bus": "a.1.3", "kva": 400, "power_factor": -0.9},
    ]
    case = case_of(path, {"feeder.devices": "native", "pv": devices})
    network, random = Network(case.feeder, case.fleet, case.limits), np.random.default_rng(0)
    flow, load = network.flow, case.profiles.window(0, 3).load
    p_kw = random.uniform(0.1, 0.8, (3, 5)) * case.fleet.terminal_kva
    injection = network.injection(p_kw, 0 * p_kw)
    voltages = flow.solve(load, injection)
    pull = random.standard_normal((3, 2 * voltages.shape[1])).view(complex)
    prices = flow.site_prices(
        load, injection, voltages, flow.adjoint(load, injection, voltages, pull)
    )
    nudge = 1e-3 * random.standard_normal((3, 10)).view(complex)
    moved = (flow.solve(load, injection + nudge) - flow.solve(load, injection - nudge)) / 2
    expected = (pull.conj() * moved).real.sum(axis=1)
    np.testing.assert_allclose((prices.conj() * nudge).real.sum(axis=1), expected, rtol=1e-3)

    plain = 1e-3 * (np.arange(5) == network.site_of[0])
    moved = (flow.solve(load, injection + plain) - flow.solve(load, injection - plain))[0] / 2
    currents = flow.site_currents(voltages[0]) @ plain
    jacobian = flow.jacobian(load[0], injection[0], voltages[0]).toarray()
    found = np.linalg.solve(jacobian, np.r_[currents.real, currents.imag])
    np.testing.assert_allclose(found, np.r_[moved.real, moved.imag], atol=2e-8)


def test_gmres_solves_each_row_by_itself():
    random = np.random.default_rng(0)
    matrices, rhs = random.standard_normal((4, 9, 9)), random.standard_normal((4, 9))
    matrices[1], rhs[2] = 0, 0
    found = solve_loop(lambda x: np.einsum("rij,rj->ri", matrices, x), rhs, 1e-12)
    np.testing.assert_allclose(found, np.linalg.solve(np.eye(9) - matrices, rhs[..., None])[..., 0])


@pytest.mark.parametrize("width", [0.06, 0.003])
def test_many_inverters_find_their_point_on_steep_curves(width):
    keys = {
        "volt_var": [[1, 0.44], [1 + width, -0.44]],
        "volt_watt": [[1.03, 1], [1.03 + width, 0]],
    }
    case = case_of("ieee123", {"fleet": [{"share": 0.7, "pv": {"kva": 110, **keys}}]})
    network, random = Network(case.feeder, case.fleet, case.limits), np.random.default_rng(1)
    p_kw = random.uniform(0, 1, (16, 1)) * case.fleet.terminal_kva
    point = random.uniform(0.2, 1, (16, 1)) * case.feeder.nominal_load, network.injection(p_kw, 0)
    voltages = network.flow.solve(*point)
    again = PowerFlow(case.feeder, network.sites).solve(*network.flow.realised(*point, voltages))
    np.testing.assert_allclose(again, voltages, rtol=0, atol=1e-6)


@pytest.mark.parametrize("controls", ["active", "dispatched"])
def test_they_are_foreseen_while_taps_move(controls):
    keys = ("pv.0.kva=1200", "pv.0.volt_var=[[0.98, 0.44], [1.06, -0.44]]", "pv.0.volt_watt=true")
    loop = Loop.of(
        *keys, f"feeder.controls={controls}", "profiles.load=[1, 0.3, 0.3]", "time.duration=3min"
    )
    decisions, outcomes = loop.run(3)
    assert sum(outcome.tap_operations for outcome in outcomes)
    assert max(map(prediction_error, decisions, outcomes)) < 1e-5
