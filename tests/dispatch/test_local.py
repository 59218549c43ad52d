import numpy as np
import pytest

from tests.dispatch.closed_loop import Loop, prediction_error

# So weak that a curve fed with the last step's voltage would swing from end to end.
WEAK = """
new circuit.weak basekv=4.16 pu={source} bus1=head r1=0 x1=0.001 r0=0 x0=0.001
new line.long bus1=head bus2=end r1=1 x1=6 r0=1 x0=6 c1=0 c0=0 length=1
new load.town bus1=end kv=4.16 kw=100 kvar=20 vminpu=0.7 vmaxpu=1.3
set voltagebases=[4.16]
calcv
"""
INVERTER_CONTROL = """
new pvsystem.pv bus1=end kv=4.16 kva=1500 pmpp=1500 irradiance=0.2 %cutin=0 %cutout=0
~ vminpu=0.7 vmaxpu=1.3
new xycurve.b npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]
new invcontrol.vv mode=voltvar vvc_curve1=b refreactivepower=varmax deltaq_factor=0.1
~ varchangetolerance=1e-7 voltagechangetolerance=1e-8
set maxcontroliter=2000 maxiterations=200 tolerance=1e-9
solve
"""


def weak_loop(folder, source, *overrides):
    (folder / "weak.dss").write_text(WEAK.format(source=source))
    return Loop.of(
        *("controller.method=local", f"feeder.model={folder / 'weak.dss'}", "limits.skip=[]"),
        *("battery=[]", "pv=[]", "pv.0={name=pv, bus=end, kva=1500}"),
        *("profiles.load=1", "profiles.solar=0.2", *overrides),
    )


@pytest.mark.parametrize("source", [0.93, 1.0, 1.08])
def test_volt_var_settles_where_opendss_inverter_control_does(tmp_path, source):
    import opendssdirect

    reference = opendssdirect.NewContext()
    reference(WEAK.format(source=source) + INVERTER_CONTROL)
    reference.PVsystems.First()
    _, outcomes = weak_loop(tmp_path, source).run(3)
    assert (abs(reference.PVsystems.kvar()) > 50) == (source != 1)
    for outcome in outcomes:
        assert outcome.q_kvar.sum() == pytest.approx(reference.PVsystems.kvar(), abs=0.05)


def test_volt_var_does_not_swing_after_a_change_that_it_did_not_foresee(tmp_path):
    sun = "profiles.solar=[0.1, 0.4, 0.4, 0.4, 0.4, 0.4]"
    loop = weak_loop(tmp_path, 1.08, sun, "time.duration=6min", "forecast.method=noise")
    outcomes = loop.run()[1]
    assert np.ptp([outcome.q_kvar.sum() for outcome in outcomes[2:]]) < 0.01
    on_curve = -0.44 * 1500 * (outcomes[-1].node_pu[-1] - 1.02) / 0.06
    assert outcomes[-1].q_kvar.sum() == pytest.approx(on_curve, abs=0.05)


def test_a_line_to_line_inverter_reads_its_own_voltage(tmp_path):
    loop = weak_loop(tmp_path, 1.0, "pv.0.bus=end.1.2", "pv.0.kva=100")
    assert not loop.step()[1].q_kvar.any()
    assert weak_loop(tmp_path, 1.15, "pv.0.bus=end.1.2", "pv.0.kva=100").step()[1].q_kvar == [-44]


def test_batteries_shave_above_the_threshold_and_recharge_well_below_it():
    loop = Loop.of(
        *("controller.method=local", "controller.peak_kw=3000", "profiles.solar=0"),
        *("profiles.load=[0.95, 0.75, 0.55, 1.3]", "time.duration=4min"),
    )
    decisions, outcomes = loop.run()
    battery_kw = [loop.case.fleet.per_device(outcome.p_kw)[:3].sum() for outcome in outcomes]
    assert outcomes[0].head_p_kw == pytest.approx(3000, abs=0.01) and battery_kw[0] > 0
    assert battery_kw[1] == 0
    assert outcomes[2].head_p_kw == pytest.approx(2250, abs=0.01) and battery_kw[2] < 0
    assert outcomes[3].head_p_kw > 3000 and battery_kw[3] > 0.89 * 700
    assert decisions[0].objective is None  # one step is no horizon


def test_a_whole_horizon_of_the_rule_equals_its_closed_loop():
    nearly_empty = ("controller.method=local", "controller.peak_kw=2000", "battery.*.soc=0.12")
    loop = Loop.of(*nearly_empty)
    planned = loop.controller.decide_horizon(loop.plant.measure())
    outcomes = Loop.of(*nearly_empty).run(4)[1]
    assert outcomes[-1].soc == pytest.approx(0.1)
    assert max(map(prediction_error, planned, outcomes)) < 1e-6
    assert planned[0].objective == pytest.approx(sum(o.losses_kw for o in outcomes) / 60, rel=1e-5)


@pytest.mark.parametrize(
    "keys",
    [
        ["volt_var=[[0.95, 0.3], [1.05, -0.3]]", "volt_watt=[[1.02, 1], [1.08, 0]]"],
        ["volt_var=false", "volt_watt=[[1, 1], [1.1, 0]]"],
        ["watt_var=true"],
        ["power_factor=-0.97"],
    ],
)
def test_local_gives_what_a_device_with_the_same_curves_gives(tmp_path, keys):
    sunny = (tmp_path, 1.07, "profiles.solar=0.7")
    commanded = weak_loop(*sunny, *(f"controller.{key}" for key in keys)).step()[1]
    by_itself = weak_loop(*sunny, *(f"pv.0.{key}" for key in keys)).step()[1]
    assert abs(complex(commanded.curtailed_kw, commanded.q_kvar.sum())) > 50
    np.testing.assert_allclose(commanded.p_kw, by_itself.p_kw, atol=0.01)
    np.testing.assert_allclose(commanded.q_kvar, by_itself.q_kvar, atol=0.01)
