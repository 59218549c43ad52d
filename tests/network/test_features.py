"""One tiny circuit per feature: the model, the sweep and the plant against plain OpenDSS."""

import numpy as np
import pytest

from cosim.errors import InputError
from cosim.network.feeder import BASE_KVA
from cosim.network.opendss.read import read_feeder
from cosim.network.powerflow import PowerFlow
from cosim.network.quantities import head_power, losses
from cosim.plants.plant import open_engine
from tests.circuits import CIRCUITS, HEAD, MESHED, TAIL, PlainOpendss, case_of, write

DEVICES = {
    "feeder.devices": "leave",
    "battery": [{"name": "wye", "bus": "b.3", "kva": 300, "kwh": 100}],
    "pv": [{"name": "delta", "bus": "a.1.2", "kva": 300}],
}
KVA = np.array([-120 + 60j, 200 - 40j])


@pytest.mark.parametrize("feature", CIRCUITS)
def test_model_and_engines_match_plain_opendss(feature, tmp_path):
    path = write(tmp_path, CIRCUITS[feature])
    case, plain = case_of(path, DEVICES), PlainOpendss(path)
    feeder = case.feeder
    for terminal, kva in zip(case.fleet.terminals, KVA, strict=True):
        plain.inject(terminal.name, kva.real, kva.imag)
    engines = [open_engine(case, name) for name in ("opendss", "sweep")[: 2 - (feature in MESHED)]]

    for multiplier in (1.0, 0.3, 1.7):
        truth = plain.solve(feeder.nodes, multiplier)
        load = np.array(
            [multiplier if load.follows == "load" else load.nominal for load in feeder.loads]
        )
        v = PowerFlow(feeder, case.fleet.ports).solve(load[None], KVA[None] / BASE_KVA)[0]
        results = [(v, losses(feeder, v) * BASE_KVA, head_power(feeder, v) * BASE_KVA)]
        for engine in engines:
            flow = engine.solve(load, KVA.real, KVA.imag, 60)
            results.append((flow.voltages, flow.losses_kw, flow.head_p_kw + 1j * flow.head_q_kvar))
        for voltages, losses_kw, head_kva in results:
            np.testing.assert_allclose(np.abs(voltages), truth, rtol=0, atol=1e-7)
            assert losses_kw == pytest.approx(plain.losses_kw, rel=1e-5)
            assert head_kva == pytest.approx(plain.head_kva, rel=1e-5)


@pytest.mark.parametrize("feature", MESHED)
def test_the_sweep_names_the_branch_that_closes_a_loop(feature, tmp_path):
    case = case_of(write(tmp_path, CIRCUITS[feature]))
    with pytest.raises(InputError, match=r"radial feeder, but line\.\w+ closes a loop"):
        open_engine(case, "sweep")


@pytest.mark.parametrize(
    ("feature", "bus", "expected"),
    [
        ("centre_tap", "x", ["x.1", "x.2"]),
        ("open_delta", "x", ["x.1.2", "x.2.3", "x.3.1"]),
        ("ungrounded", "y", ["y.1.2", "y.2.3", "y.3.1"]),
        ("high_leg", "x", ["x.1.2", "x.2.3", "x.3.1"]),
        ("corner_grounded", "x", ["x.1", "x.2", "x.1.2"]),
        ("autotransformer", "x", ["x.1", "x.2", "x.3"]),
        ("explicit_neutral", "y", ["y.1", "y.2", "y.3"]),
        ("floating_wye_load", "b", ["b.1", "b.2", "b.3"]),
        ("shunts_and_series", "a", ["a.1", "a.2", "a.3"]),
        ("three_windings_zero_reactance", "y", ["y.1.2", "y.2.3", "y.3.1"]),
        ("open_phase", "x", ["x.1", "x.3"]),
        ("dead_island", "y", []),
    ],
)
def test_limits_apply_to_the_phases_of_a_bus(feature, bus, expected, tmp_path):
    case = case_of(write(tmp_path, CIRCUITS[feature]))
    assert [name for name in case.limits.names if name.startswith(f"{bus}.")] == expected
    ones, off = np.ones(len(case.feeder.loads)), np.zeros(0)
    limited = case.limits.magnitudes(open_engine(case).solve(ones, off, off, 60).voltages)
    assert 0.9 < limited.min() < limited.max() < 1.05


def test_frequency_lengths_ratings_and_coordinates(tmp_path):
    write(tmp_path, "src, 0, 0\na, 10, 5\n", "xy.csv")
    feeder = read_feeder(write(tmp_path, CIRCUITS["fifty_hertz"] + "buscoords xy.csv"))
    assert feeder.frequency_hz == 50
    assert [branch.length_km for branch in feeder.branches] == [2, 3]
    assert feeder.branches[0].rating_pu * BASE_KVA / feeder.base_kv[0] == pytest.approx(200)
    assert feeder.coordinates == {"src": (0, 0), "a": (10, 5)}
    assert feeder.warnings == ()


@pytest.mark.parametrize(
    "bases", ["", "calcvoltagebases", "set voltagebases=[12.47 4.16 .48 .208]"]
)
@pytest.mark.parametrize("feature", ["centre_tap", "open_delta", "ungrounded", "regulator"])
def test_missing_voltage_bases_come_from_the_ratings(feature, bases, tmp_path):
    clean = read_feeder(write(tmp_path, CIRCUITS[feature]))
    bare = read_feeder(write(tmp_path, CIRCUITS[feature].replace(TAIL, "\n" + bases)))
    np.testing.assert_allclose(bare.base_kv, clean.base_kv, rtol=1e-3)
    assert ("no voltage base" in "".join(bare.warnings)) == ("set" not in bases)


def test_a_bus_added_after_the_bases_gets_one(tmp_path):
    added = ["new line.l3 bus1=b bus2=c linecode=oh length=1 units=km"]
    feeder = read_feeder(write(tmp_path, HEAD + TAIL), added)
    assert feeder.base_kv[feeder.node_index["c.1"]] == pytest.approx(12.47 / 3**0.5)


def test_a_wrong_voltage_base_is_named(tmp_path):
    text = CIRCUITS["taps_edited"].replace("[12.47 4.16 0.48 0.208]", "[12.47]")
    assert "far from their base, such as x.1" in read_feeder(write(tmp_path, text)).warnings[0]


def test_constant_power_keeps_the_connection(tmp_path):
    path = write(tmp_path, CIRCUITS["load_model_5"].replace("kv=16", "kv=9"))
    case = case_of(path, {"feeder.load_model": "constant_power"})
    off = np.zeros(0)
    flow = open_engine(case, "sweep").solve(np.ones(len(case.feeder.loads)), off, off, 60)
    assert flow.head_p_kw - flow.losses_kw == pytest.approx(400 + 4 * 90 + 300)
    assert (case.feeder.load_ports.nodes[-3:] >= 0).all()


def test_a_model_solved_with_admittance_loads_keeps_them(tmp_path):
    path = write(tmp_path, CIRCUITS["load_model_1"] + "set loadmodel=admittance")
    case, off = case_of(path), np.zeros(0)
    flow = open_engine(case, "sweep").solve(np.ones(len(case.feeder.loads)), off, off, 60)
    truth = PlainOpendss(path).solve(case.feeder.nodes)
    np.testing.assert_allclose(np.abs(flow.voltages), truth, rtol=0, atol=1e-7)


def test_the_reactance_that_opendss_puts_for_a_zero_is_named(tmp_path):
    feeder = read_feeder(write(tmp_path, CIRCUITS["three_windings_zero_xlt"]))
    assert "transformer.t has a reactance of 3500%" in " ".join(feeder.warnings)
