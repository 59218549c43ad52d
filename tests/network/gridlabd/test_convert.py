from contextlib import closing

import numpy as np
import pytest

from cosim.errors import InputError
from cosim.network.gridlabd.read import read_feeder
from cosim.network.powerflow import PowerFlow
from cosim.plants.gridlabd import export_glm
from cosim.plants.plant import open_engine
from tests.circuits import CIRCUITS, HEAD, TAIL, case_of, write

DELTA_WYE = "new transformer.t conns=[delta wye] kvas=[500 500]"
MORE = {
    "rolled_phases": """
        new line.r phases=2 bus1=b.1.2 bus2=x.3.1 length=1
        new load.x bus1=x.3.1 phases=1 conn=delta kv=12.47 kw=200""",
    "leading_bank_then_triplex": f"""
        {DELTA_WYE} buses=[b x] kvs=[12.47 .48] leadlag=lead %imag=1 %noloadloss=.3
        new transformer.u phases=1 windings=3 buses=[x.3 y.1.0 y.0.2] kvs=[.277 .12 .12]
        ~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
        new line.t phases=2 bus1=y.1.2 bus2=z.2.1 length=.01 r1=1 r0=2
        new load.z bus1=z.1 phases=1 kv=.12 kw=4 model=5""",
    "step_up": f"""
        {DELTA_WYE} buses=[b x] kvs=[12.47 13.2]
        new load.x bus1=x.2 phases=1 kv=7.6 kw=80""",
    "wye_delta": """
        new transformer.t buses=[b x] conns=[wye delta] kvs=[12.47 4.16] kvas=[500 500]
        new line.u bus1=x bus2=y linecode=oh length=.2 units=km
        new load.y bus1=y.1.2 phases=1 conn=delta kv=4.16 kw=80""",
    "earthing_reactor": f"""
        {DELTA_WYE} buses=[b x.1.2.3.4] kvs=[12.47 4.16]
        new reactor.earth phases=1 bus1=x.4 bus2=x.0 r=.2 x=1
        new load.x bus1=x.1 phases=1 kv=2.4 kw=80""",
    "unlike_units_off_their_taps": "".join(
        f"new transformer.t{n} phases=1 buses=[b.{n} x.{n}] kvs=[7.2 2.4] kvas=[{n}00 {n}00]"
        f" taps=[1 {1 + 0.0131 * n}]\n"
        for n in (1, 2, 3)
    )
    + "new load.x bus1=x kv=4.16 kw=200",
    "fed_from_both_ends": """
        new line.p phases=1 bus1=a.1 bus2=x.1 length=.2
        new line.q phases=1 bus1=b.2 bus2=z.2 length=.2
        new line.r phases=2 bus1=x.1.2 bus2=y.1.2 length=.2
        new line.s phases=2 bus1=y.1.2 bus2=z.1.2 length=.2
        new load.x bus1=x.2 phases=1 kv=7.2 kw=50""",
}
EVERY = CIRCUITS | {name: HEAD + body + TAIL for name, body in MORE.items()}
CONVERTED = (
    *MORE,
    *("centre_tap", "autotransformer", "ungrounded", "mesh", "two_sources", "open_switch"),
    *("dead_island", "phases_part_and_meet", "taps_edited", "shunts_and_series", "fifty_hertz"),
    *(f"load_model_{model}" for model in (1, 3, 4, 5, 8)),
)


def assert_like_opendss(case, within):
    none = np.zeros(0)
    follows = np.array([load.follows == "load" for load in case.feeder.loads])
    with (
        closing(open_engine(case, "opendss")) as first,
        closing(open_engine(case, "gridlabd")) as second,
    ):
        for share in (1.0, 0.4):
            load = np.where(follows, share, 1.0)
            truth, flow = (engine.solve(load, none, none, 60) for engine in (first, second))
            assert abs(flow.voltages - truth.voltages).max() < within
            assert flow.losses_kw == pytest.approx(truth.losses_kw, rel=1e-4, abs=1e-3)
            assert flow.head_p_kw == pytest.approx(truth.head_p_kw, rel=2e-5)
            assert flow.head_q_kvar == pytest.approx(truth.head_q_kvar, rel=1e-4, abs=1e-2)


@pytest.mark.parametrize("feature", CONVERTED)
def test_one_feature_solves_as_in_opendss(feature, tmp_path):
    assert_like_opendss(case_of(write(tmp_path, EVERY[feature])), 1e-6)


@pytest.mark.parametrize(
    "feature", ["leading_bank_then_triplex", "step_up", "wye_delta", "earthing_reactor"]
)
def test_newton_lets_no_zero_sequence_into_a_delta_winding(feature, tmp_path):
    assert_like_opendss(case_of(write(tmp_path, EVERY[feature]), {"plant.solver": "NR"}), 1e-6)


@pytest.mark.parametrize(
    ("model", "solver"), [("ieee34", "FBS"), ("ieee34", "NR"), ("ieee37", "FBS"), ("ieee123", "NR")]
)
def test_bundled_feeders_with_their_own_load_laws(model, solver):
    assert_like_opendss(case_of(model, {"plant.solver": solver}), 1e-5)


@pytest.mark.parametrize(
    ("feature", "solver", "message"),
    [
        ("open_delta", "FBS", "transformer.t1 with transformer.t2: it is a connection"),
        ("explicit_neutral", "FBS", "transformer.t: it has a neutral conductor"),
        ("floating_wye_load", "FBS", "node b.4: it is a loaded neutral"),
        ("open_phase", "FBS", "line.l3: it has an open"),
        ("three_windings_zero_xlt", "FBS", "transformer.t: it has windings on three"),
        ("mesh", "FBS", 'two supplies. Set plant.solver = "NR"'),
    ],
)
def test_what_glm_cannot_express_is_refused_by_name(feature, solver, message, tmp_path):
    case = case_of(write(tmp_path, EVERY[feature]), {"plant.solver": solver})
    with pytest.raises(InputError, match=message):
        open_engine(case, "gridlabd")


@pytest.mark.parametrize("model", ["ieee13", "leading_bank_then_triplex"])
def test_an_exported_model_reads_back_as_the_same_feeder(model, tmp_path):
    source = write(tmp_path, EVERY[model]) if model in EVERY else model
    case = case_of(source, {"feeder.load_model": "constant_power"})
    path, _ = export_glm(case, tmp_path)
    feeder, none = read_feeder(path), np.zeros(0)
    flow = PowerFlow(feeder, np.zeros((0, 2), int))
    half = np.array([0.5 if load.follows == "load" else 1 for load in feeder.loads])
    read = abs(flow.solve(half[None], none[None])[0]) * feeder.base_kv
    with closing(open_engine(case, "opendss")) as engine:
        solved = engine.solve(np.full(len(case.feeder.loads), 0.5), none, none, 0).voltages
    for bus in {node.split(".")[0] for node in case.feeder.nodes}:
        here = [node.startswith(f"{bus}.") for node in case.feeder.nodes]
        there = [node.startswith(f"bus_{bus}.") for node in feeder.nodes]
        truth = (abs(solved) * case.feeder.base_kv)[here]
        assert sorted(read[there]) == pytest.approx(sorted(truth), rel=1e-6)


def test_export_names_what_it_leaves_behind_and_keeps_names_as_text(tmp_path):
    awkward = """
        new line.a}b bus1=b bus2=x;#y linecode=oh length=1 units=km
        new line.a{b bus1=b bus2=x#;y linecode=oh length=1 units=km
        new load.${cvr} bus1=x;#y kv=12.47 kw=90 model=4"""
    path, notes = export_glm(case_of(write(tmp_path, HEAD + awkward + TAIL)), tmp_path)
    assert any("load.${cvr}" in note and "vminpu" in note for note in notes)
    assert len(read_feeder(path).nodes) == 3 * 6
