"""One suite for every engine, against plain OpenDSS and the physics that all must obey."""

from contextlib import closing

import numpy as np
import pytest

from cosim.errors import RunError
from cosim.plants.plant import Plant, open_engine
from cosim.signals import Setpoints
from tests.circuits import CIRCUITS, PlainOpendss, case_of, write
from tests.glm_models import batteries

ENGINES = {
    "opendss": {"plant.engine": "opendss"},
    "sweep": {"plant.engine": "sweep"},
    "gridlabd FBS": {"plant.engine": "gridlabd", "plant.solver": "FBS"},
    "gridlabd NR": {"plant.engine": "gridlabd", "plant.solver": "NR"},
}


@pytest.fixture(params=ENGINES.values(), ids=ENGINES)
def make(request):
    return lambda model, **keys: case_of(model, request.param | keys)


def random_step(case, rng):
    p_kw, q_kvar = rng.uniform(-25, 25, (2, len(case.fleet.terminals)))
    return rng.uniform(0.3, 1.2, len(case.feeder.loads)), p_kw, q_kvar


def test_a_step_matches_plain_opendss(make):
    case = make("ieee13", battery=batteries("675", "646.2.3", "611.3", "634.1"))
    _, p_kw, q_kvar = random_step(case, np.random.default_rng(1))
    with closing(open_engine(case)) as engine:
        flow = engine.solve(np.full(len(case.feeder.loads), 0.6), p_kw, q_kvar, 60)
    plain = PlainOpendss(case.scenario.feeder.path)
    for terminal, p, q in zip(case.fleet.terminals, p_kw, q_kvar, strict=True):
        plain.inject(terminal.name, p, q)
    plain.dss("set loadmult=0.6\nsolve")
    truth = dict(zip(plain.circuit.AllNodeNames, plain.circuit.AllBusVmagPu, strict=True))
    assert abs(flow.voltages) == pytest.approx([truth[n] for n in case.feeder.nodes], abs=1e-6)
    assert flow.losses_kw == pytest.approx(plain.circuit.Losses[0] / 1e3, rel=1e-4)
    head = (flow.head_p_kw, flow.head_q_kvar)
    assert head == pytest.approx(-plain.circuit.TotalPower, rel=1e-5)


def test_power_balances_and_a_step_does_not_depend_on_the_one_before(make, tmp_path):
    model = write(tmp_path, CIRCUITS["centre_tap"])
    keys = {"feeder.load_model": "constant_power", "battery": batteries("b", "x.1.2", "x.2")}
    case, rng = make(model, **keys), np.random.default_rng(2)
    first, second = random_step(case, rng), random_step(case, rng)
    with closing(open_engine(case)) as engine:
        flows = [engine.solve(*step, 60) for step in (first, second, first)]
    assert abs(flows[0].voltages - flows[2].voltages).max() < 1e-7
    nominal_kw = {"load.base": 400, "load.leg": 8, "load.both": 20}
    drawn = second[0] @ [nominal_kw[load.name] for load in case.feeder.loads]
    assert flows[1].head_p_kw + second[1].sum() - flows[1].losses_kw == pytest.approx(
        drawn, abs=2e-3
    )


def test_a_switch_brings_an_island_to_life_and_cuts_it_off(make, tmp_path):
    case = make(write(tmp_path, CIRCUITS["dead_island"]), battery=batteries("y.1"))
    island = case.feeder.node_index["y.1"]
    with closing(Plant(case)) as plant:
        outcomes = []
        for closed in (False, True, False):
            plant.switch("line.sw", closed)
            outcomes.append(plant.apply(Setpoints(plant.step, np.array([10.0]), np.zeros(1))))
    dead, live, again = outcomes
    assert (dead.node_pu[island], dead.p_kw[0]) == pytest.approx((0, 0), abs=1e-9)
    assert (live.node_pu[island], live.p_kw[0]) == pytest.approx((1, 10), abs=0.03)
    assert live.head_p_kw - dead.head_p_kw == pytest.approx(290, abs=5)
    assert again.node_pu == pytest.approx(dead.node_pu, abs=1e-7)


def test_active_controls_follow_the_load(make, tmp_path):
    model = write(tmp_path, CIRCUITS["regulator"])
    case = make(model, **{"feeder.controls": "active", "profiles.load": 0.1})
    with closing(Plant(case)) as plant:
        outcome = plant.apply(plant.idle())
    plain = PlainOpendss(model, controls="static")
    plain.dss("set loadmult=0.1\nsolve")
    assert outcome.tap_operations > 0
    assert outcome.node_pu == pytest.approx(plain.circuit.AllBusVmagPu, abs=1e-6)


def test_a_flow_with_no_solution_is_an_error(make, tmp_path):
    case = make(write(tmp_path, CIRCUITS["fifty_hertz"]), battery=batteries("b.1"))
    with closing(open_engine(case)) as engine, pytest.raises(RunError, match="converge"):
        engine.solve(np.ones(1), np.array([-9000.0]), np.array([-3000.0]), 60)
