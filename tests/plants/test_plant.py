import json
from dataclasses import replace

import numpy as np
import pytest

from cosim.errors import InputError, RunError
from cosim.network.feeder import BASE_KVA
from cosim.network.powerflow import PowerFlow
from cosim.plants.plant import Plant
from cosim.results.writer import encode_checkpoint
from cosim.signals import Setpoints
from tests.circuits import CIRCUITS, HEAD, TAIL, PlainOpendss, case_of, write
from tests.support import public

DEVICES = {
    "battery": [{"name": "b1", "bus": "b.1", "kva": 100, "kw": 80, "kwh": 200}],
    "pv": [{"name": "pv1", "bus": "b.2", "kva": 100}],
    "profiles.solar": 0.6,
}
SWINGS = [1.0, 0.2, 0.2, 1.3, 0.1, 1.0]
ACTIVE = {"feeder.controls": "active", "profiles.load": SWINGS * 2, "time.duration": "6min"}
ACTIVE["controller.horizon"] = "2min"


def command(plant, p_kw, q_kvar=(0, 0), **options):
    setpoints = Setpoints(plant.step, np.array(p_kw, float), np.array(q_kvar, float))
    return plant.apply(setpoints, **options)


@pytest.mark.parametrize(("step", "hours"), [("15s", 1 / 240), ("15min", 1 / 4)])
def test_clipping_and_energy_at_any_step(step, hours, tmp_path):
    plant = Plant(case_of(write(tmp_path, HEAD + TAIL), DEVICES | {"time.step": step}))
    outcome = command(plant, [500, 45], [500, np.nan])
    np.testing.assert_allclose([outcome.p_kw, outcome.q_kvar], [[80, 45], [60, 0]])
    assert outcome.soc == pytest.approx([0.5 - 80 * hours / 0.95 / 200])
    assert outcome.curtailed_kw == pytest.approx(15)
    assert outcome.head_p_kw - outcome.losses_kw == pytest.approx(400 - 80 - 45)

    state = plant.measure()
    assert (state.step, state.soc, state.head_p_kw) == (1, outcome.soc, outcome.head_p_kw)
    later = command(plant, [-40, 0], span=2)
    assert later.soc == pytest.approx(outcome.soc + 40 * 2 * hours * 0.95 / 200)
    assert (plant.step, plant.measure().peak_kw) == (3, later.head_p_kw)


def test_tripped_devices_give_nothing_and_hardware_is_not_clipped(tmp_path):
    plant = Plant(case_of(write(tmp_path, HEAD + TAIL), DEVICES))
    plant.set_in_service("B1", False)
    assert plant.measure().in_service.tolist() == [False, True]
    outcome = command(plant, [50, 50], measured={1: (70, -5)})
    assert (outcome.p_kw.tolist(), outcome.q_kvar.tolist()) == ([0, 70], [0, -5])
    with pytest.raises(InputError, match="Did you mean 'pv1'"):
        plant.set_in_service("pv11", True)


@pytest.mark.parametrize("engine", ["opendss", "sweep"])
@pytest.mark.parametrize("feature", ["allocation_factor", "load_model_4"])
def test_one_load_scaled_alone(engine, feature, tmp_path):
    path = write(tmp_path, CIRCUITS[feature])
    plant = Plant(case_of(path), engine)
    for factor in (1.5, 0, 1):
        plant.scale_loads(["BASE"], factor)
        plain = PlainOpendss(path, [f"edit load.base kw={400 * factor} kvar={150 * factor}"])
        truth = plain.solve(plant.case.feeder.nodes)
        np.testing.assert_allclose(plant.apply(plant.idle()).node_pu, truth, rtol=0, atol=1e-8)


@pytest.mark.parametrize("engine", ["opendss", "sweep"])
def test_active_controls_move_as_in_opendss_and_are_counted(engine, tmp_path):
    path = write(tmp_path, CIRCUITS["regulator"])
    case = case_of(path, ACTIVE)
    plant, plain = Plant(case, engine), PlainOpendss(path, controls="static")
    plain.dss("capcontrol.cap.deadtime=0")

    def state():
        plain.circuit.RegControls.Name = "reg"
        plain.circuit.Capacitors.Name = "cap"
        return np.array([plain.circuit.RegControls.TapNumber, plain.circuit.Capacitors.States[0]])

    total = np.zeros(2)
    for multiplier in SWINGS:
        before = state()
        truth = plain.solve(case.feeder.nodes, multiplier)
        outcome = plant.apply(plant.idle())
        np.testing.assert_allclose(outcome.node_pu, truth, rtol=0, atol=1e-7)
        operations = [outcome.tap_operations, outcome.capacitor_operations]
        assert operations == abs(state() - before).tolist()
        total += operations

        followed = PowerFlow(case.feeder_at(plant.measure().settings), case.fleet.ports)
        load = np.full((1, len(case.feeder.loads)), multiplier)
        predicted = followed.solve(load, np.zeros((1, 0)) / BASE_KVA)[0]
        np.testing.assert_allclose(abs(predicted), truth, rtol=0, atol=1e-7)
    assert total.min() >= 2


def test_fixed_controls_stay_still(tmp_path):
    plant = Plant(
        case_of(write(tmp_path, CIRCUITS["regulator"]), ACTIVE | {"feeder.controls": "fixed"})
    )
    for _ in SWINGS:
        outcome = plant.apply(plant.idle())
        assert (outcome.settings, outcome.tap_operations) == ({}, 0)


@pytest.mark.parametrize("stop", [2, 4])
def test_a_restored_plant_carries_on_alike(stop, tmp_path):
    case = case_of(write(tmp_path, CIRCUITS["regulator"]), ACTIVE | DEVICES)
    first, second = Plant(case), Plant(case)
    first.scale_loads(["base"], 1.2)
    first.set_in_service("pv1", False)
    for _ in range(stop):
        command(first, [30, 30])
    second.restore(json.loads(encode_checkpoint(first.snapshot())))
    np.testing.assert_equal(vars(second.measure()), vars(first.measure()))
    for _ in range(stop, len(SWINGS)):
        one, other = (command(plant, [30, 30]) for plant in (first, second))
        np.testing.assert_allclose(other.node_pu, one.node_pu, rtol=0, atol=1e-8)
        arrays = dict.fromkeys(["node_pu", "monitor_pu", "losses_kw", "head_p_kw", "head_q_kvar"])
        np.testing.assert_equal(vars(replace(other, **arrays)), vars(replace(one, **arrays)))


@pytest.mark.parametrize("engine", ["opendss", "sweep"])
def test_a_switch_energises_an_island_and_its_device(engine, tmp_path):
    path = write(tmp_path, CIRCUITS["dead_island"])
    case = case_of(path, {"pv": [{"name": "pv1", "bus": "y.1", "kva": 50}]})
    assert "pv1 is off while its bus is not energised." in case.warnings
    plant, at = Plant(case, engine), case.feeder.monitors.names.index("y.1")
    for closed in (False, True, False):
        plant.switch("sw", closed)
        assert plant.measure().in_service.tolist() == [closed]
        outcome = plant.apply(plant.idle())
        assert outcome.head_p_kw - outcome.losses_kw == pytest.approx(400 + closed * (300 - 50))
        assert outcome.monitor_pu[at] == pytest.approx(
            1 if closed else np.nan, abs=0.03, nan_ok=True
        )
    with pytest.raises(InputError, match=r"Did you mean 'line\.sw'"):
        plant.switch("sw1", True)


def test_a_disabled_tie_can_be_closed(tmp_path):
    path = write(tmp_path, CIRCUITS["disabled"])
    case = case_of(path, {"limits.thermal": True})
    plant = Plant(case)
    radial = plant.apply(plant.idle())
    assert radial.loading_pu == pytest.approx(abs(400 + 150j) / 7.2 / 200, rel=0.02)
    assert radial.most_loaded in ("line.l1 at src.1", "line.l2 at a.1")
    plant.switch("Line.Tie", True)
    meshed = plant.apply(plant.idle())
    truth = PlainOpendss(path, ["enable line.tie"]).solve(case.feeder.nodes)
    np.testing.assert_allclose(meshed.node_pu, truth, rtol=0, atol=1e-8)
    assert meshed.loading_pu == pytest.approx(radial.loading_pu * 5 / 6, rel=0.02)


@pytest.mark.parametrize("engine", ["opendss", "sweep"])
def test_too_much_load_is_an_error_not_a_number(engine, tmp_path):
    path = write(tmp_path, HEAD + "edit load.base vminpu=0 vlowpu=0" + TAIL)
    plant = Plant(case_of(path, {"profiles.load": 50}), engine)
    with pytest.raises(RunError, match="did not converge"):
        plant.apply(plant.idle())


@pytest.mark.parametrize("engine", ["opendss", "sweep"])
def test_a_load_on_the_jump_in_its_law_is_reported(engine, tmp_path):
    # Inside its band it draws so little that its voltage leaves the band, and outside too much.
    load = "new load.cvr bus1=b.2 phases=1 kv=7.2 kw=40 kvar=0 cvrwatts=-9 "
    edges = []
    for law in ("model=4 vmaxpu=2", "model=1"):
        case = case_of(write(tmp_path, HEAD + load + law + TAIL))
        plant, node = Plant(case), case.feeder.node_index["b.2"]
        edges.append(plant.apply(plant.idle()).node_pu[node] * case.feeder.base_kv[node] / 7.2)
    law = f"model=4 vmaxpu={np.mean(edges)}"
    plant = Plant(case_of(write(tmp_path, HEAD + load + law + TAIL)), engine)
    assert plant.apply(plant.idle()).node_pu[node] == pytest.approx(np.mean(edges), abs=5e-4)
    assert "jump in its voltage law" in plant.warnings[0]


def test_of_several_solutions_the_plant_finds_the_one_that_a_plain_script_does(tmp_path):
    path, loads = public("feeders/opendss/ckt24/master_ckt24.dss"), [0.6, 0.5, 0.45]
    overrides = {"profiles.load": loads, "time.duration": "3min", "controller.horizon": "1min"}
    plant = Plant(
        case_of(path, overrides | {"pv": [{"name": "pv", "bus": "n312606.1", "kva": 90}]})
    )
    plain = PlainOpendss(path, outputs=tmp_path)
    plain.dss("set tolerance=1e-9")
    for multiplier in loads:
        plain.inject("n312606.1", 30, 0)
        truth = plain.solve(plant.case.feeder.nodes, multiplier)
        outcome = command(plant, [30 * (plant.step + 1)], [0])
        np.testing.assert_allclose(outcome.node_pu, truth, rtol=0, atol=1e-6)
