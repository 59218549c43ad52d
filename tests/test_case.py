import numpy as np
import pytest

from cosim.errors import InputError
from cosim.plants.plant import Plant
from tests.circuits import CIRCUITS, HEAD, INVERTERS, TAIL, PlainOpendss, case_of, write


def pv_at(bus):
    return {"pv": [{"name": "roof", "bus": bus, "kva": 10}]}


@pytest.mark.parametrize(
    ("feature", "bus", "terminals"),
    [
        ("mesh", "B", ["b.1", "b.2", "b.3"]),
        ("mesh", "b.1.2.3", ["b.1", "b.2", "b.3"]),
        ("mesh", "b.2.0", ["b.2"]),
        ("mesh", "b.3.2", ["b.3.2"]),
        ("ungrounded", "y", ["y.1.2", "y.2.3", "y.3.1"]),
        ("explicit_neutral", "y", ["y.1", "y.2", "y.3"]),
        ("explicit_neutral", "y.2.4", ["y.2.4"]),
        ("centre_tap", "x.1.2", ["x.1.2"]),
    ],
)
def test_terminals(feature, bus, terminals, tmp_path):
    case = case_of(write(tmp_path, CIRCUITS[feature]), pv_at(bus))
    assert [terminal.name for terminal in case.fleet.terminals] == terminals
    for terminal in case.fleet.terminals:
        name, *numbers = terminal.name.split(".")
        nodes = [case.feeder.nodes[node] for node in terminal.nodes if node >= 0]
        assert nodes == [f"{name}.{number}" for number in numbers]


@pytest.mark.parametrize(
    ("feature", "bus", "message"),
    [
        ("mesh", "scr", "no bus 'scr'. Did you mean 'src'"),
        ("mesh", "zzz.1", "no bus 'zzz'. Its buses include 'src'"),
        ("centre_tap", "x.3", "no node '3'. Choose from 'x', 'x.1', 'x.2'"),
        ("mesh", "b.A", "no node 'A'. Choose from 'b', 'b.1'"),
        ("mesh", "b.1.1", "twice"),
        ("ungrounded", "y.1", "no ground reference.*'y.1.2'"),
        ("explicit_neutral", "y.4", "is a neutral.*'y.1'"),
    ],
)
def test_a_wrong_bus_or_phase_gets_the_nearest_valid_ones(feature, bus, message, tmp_path):
    with pytest.raises(InputError, match=f"pv 'roof', bus: .*{message}"):
        case_of(write(tmp_path, CIRCUITS[feature]), pv_at(bus))


def test_skipped_buses_are_checked_and_left_out(tmp_path):
    path = write(tmp_path, HEAD + TAIL)
    assert case_of(path, {"limits.skip": ["SRC", "a"]}).limits.names == ("b.1", "b.2", "b.3")
    with pytest.raises(InputError, match=r"limits\.skip: .*Did you mean 'src'"):
        case_of(path, {"limits.skip": ["srcc"]})


def test_the_models_own_inverters_become_devices_with_their_ratings(tmp_path):
    case = case_of(write(tmp_path, HEAD + INVERTERS + TAIL), pv_at("b.1"))
    (bank,), (added, roof) = case.fleet.batteries, case.fleet.pvs
    assert (bank.name, bank.kva, bank.kw, bank.kwh) == ("bank", 120, 100, 350)
    stored = (bank.soc, bank.soc_min, bank.charge_efficiency, bank.discharge_efficiency)
    assert stored == pytest.approx((0.6, 0.15, 0.92, 0.88))
    assert [terminal.name for terminal in bank.terminals] == ["b.1", "b.2", "b.3"]
    assert (added.name, roof.name, roof.kva, roof.kw) == ("roof", "pvsystem.roof", 220, 200)
    assert case.warnings == ()

    plant = Plant(case)
    outcome = plant.apply(plant.idle())
    assert outcome.head_p_kw - outcome.losses_kw == pytest.approx(400 - 0.9 * 200 - 10)


@pytest.mark.parametrize("engine", ["opendss", "sweep"])
def test_inverters_left_alone_keep_running_and_follow_the_sun(engine, tmp_path):
    path = write(tmp_path, HEAD + INVERTERS + TAIL)
    case = case_of(path, {"feeder.devices": "leave", "profiles.solar": 0.5})
    assert not case.fleet.devices
    plant = Plant(case, engine)
    truth = PlainOpendss(path, ["pvsystem.roof.irradiance=0.45"]).solve(case.feeder.nodes)
    np.testing.assert_allclose(plant.apply(plant.idle()).node_pu, truth, rtol=0, atol=1e-8)


def test_what_a_taken_inverter_leaves_behind_is_named(tmp_path):
    curve = """
        new xycurve.vv npts=2 xarray=[.9 1.1] yarray=[1 -1]
        new invcontrol.vv mode=voltvar vvc_curve1=vv
        edit pvsystem.roof %pminnovars=20"""
    warnings = " ".join(case_of(write(tmp_path, HEAD + INVERTERS + curve + TAIL)).warnings)
    assert "invcontrol.vv is off" in warnings
    assert "pvsystem.roof is a controlled device, without its %pminnovars" in warnings


@pytest.mark.parametrize("devices", ["control", "leave"])
def test_the_models_shapes_as_profiles_match_its_own_daily_run(devices, tmp_path):
    shapes = """
        new loadshape.share npts=4 minterval=15 mult=[.4 .9 .7 .2]
        new loadshape.kw npts=4 minterval=15 mult=[100 250 50 300] useactual=yes
        new load.shaped bus1=a kv=12.47 kw=600 daily=share
        new load.metered bus1=b kv=12.47 pf=.9 daily=kw
        new load.fixed bus1=b kv=12.47 kw=100 daily=share status=fixed
        new generator.chp bus1=b kv=12.47 kw=200 pf=.9 daily=share
        new pvsystem.roof bus1=a.2 phases=1 kv=7.2 kva=220 pmpp=200 irradiance=.9 daily=share
        ~ %cutin=0 %cutout=0"""
    path = write(tmp_path, HEAD + shapes + TAIL)
    overrides = ["profiles.load=model", "profiles.solar=model", f"feeder.devices={devices}"]
    case = case_of(path, [*overrides, "time.start=2026-01-01T00:00:00", "time.step=15min"])
    plant, plain = Plant(case), PlainOpendss(path)
    plain.dss("set mode=daily stepsize=15m number=1")
    for _ in range(4):
        truth = plain.solve(case.feeder.nodes)
        np.testing.assert_allclose(plant.apply(plant.idle()).node_pu, truth, rtol=0, atol=1e-8)


def test_every_file_of_a_case_is_listed(tmp_path):
    parts = [
        write(tmp_path, "new loadshape.s npts=1 csvfile=s.csv", "part.dss"),
        write(tmp_path, "1", "s.csv"),
    ]
    master = write(tmp_path, HEAD + "redirect PART.dss" + TAIL)
    assert case_of(master).files == (master, *parts)
