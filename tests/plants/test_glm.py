"""The GridLAB-D engine on a user's own .glm."""

from contextlib import closing

import numpy as np
import pytest

from cosim.errors import InputError
from cosim.plants.plant import Plant, open_engine
from tests.circuits import case_of, write
from tests.glm_models import HOUSE, SCHEDULE, SPUR, VILLAGE, batteries, errors_against_model

SITES = batteries("square", "cottage.1.2", "cottage.2", "pump", "school.1", "grid.1")
START = {"time.start": "2001-01-10T06:00:00"}


def assert_follows(case, engine, rng):
    load = rng.uniform(0.3, 1.3, len(case.feeder.loads))
    p_kw, q_kvar = rng.uniform(-5, 5, (2, len(case.fleet.terminals)))
    flow, (voltage, loss, head) = errors_against_model(case, engine, load, p_kw, q_kvar)
    assert voltage < 5e-6
    assert max(loss, head) < 0.01
    return flow


def idle_steps(case, count):
    with closing(Plant(case)) as plant:
        return [plant.apply(plant.idle()) for _ in range(count)]


@pytest.mark.parametrize("load_model", ["native", "constant_power"])
@pytest.mark.parametrize("solver", ["FBS", "NR"])
def test_the_model_follows_the_engine_under_any_load_and_injection(solver, load_model):
    keys = {"plant.solver": solver, "feeder.load_model": load_model, "battery": SITES}
    case, rng = case_of(VILLAGE, keys), np.random.default_rng(3)
    with closing(open_engine(case)) as engine:
        for _ in range(4):
            assert_follows(case, engine, rng)
            assert engine.settings() == {}


@pytest.mark.parametrize("solver", ["FBS", "NR"])
def test_switches_fuses_and_capacitors_open_and_close(solver):
    events = [{"at": "1min", "action": "open", "target": "gate"}]
    case = case_of(VILLAGE, {"plant.solver": solver, "battery": SITES, "event": events})
    rng, index = np.random.default_rng(4), case.feeder.node_index
    with closing(open_engine(case)) as engine:
        assert_follows(case, engine, rng)
        for name, behind in (("switch.gate", "school.1"), ("cutout", "cottage.1"), ("bank", None)):
            for closed in (False, True):
                engine.change(case.switch_settings(name, closed))
                flow = assert_follows(case, engine, rng)
                assert not behind or (abs(flow.voltages[index[behind]]) > 0.9) == closed
    with pytest.raises(InputError, match=r"Did you mean 'switch.gate'"):
        case.switch_settings("switch.gat", False)


def test_fbs_refuses_to_close_a_loop(tmp_path):
    tie = "object switch { name tie; from grid; to farm; phases ABCN; status OPEN; }"
    case = case_of(write(tmp_path, SPUR + tie, "tie.glm"))
    with closing(Plant(case)) as plant, pytest.raises(InputError, match='solver = "NR"'):
        plant.switch("tie", True)


@pytest.mark.parametrize("controls", ["fixed", "active"])
def test_the_regulator_moves_only_when_controls_are_active(controls):
    case = case_of(VILLAGE, {"feeder.controls": controls, "profiles.load": 3})
    with closing(open_engine(case)) as engine:
        settled, none = dict(engine.positions()), np.zeros(0)
        for _ in range(4):
            _, errors = errors_against_model(
                case, engine, np.full(len(case.feeder.loads), 3.0), none, none
            )
            assert errors[0] < 1e-5
        assert (engine.positions() != settled) == (controls == "active")


@pytest.mark.parametrize(
    ("keys", "pump_kw"),
    [
        ({}, [100, 200, 300, 400]),
        ({"time.start": "2026-06-21T11:59:00"}, [400, 100, 200, 300]),
        ({"time.step": "30s"}, [100, 100, 200, 200]),
        ({"time.step": "2min"}, [100, 300, 400, 400]),
        ({"feeder.controls": "active"}, [100, 200, 300, 400]),
    ],
)
def test_a_schedule_follows_the_scenarios_clock_and_no_profile(keys, pump_kw, tmp_path):
    case = case_of(write(tmp_path, SPUR + SCHEDULE, "m.glm"), START | {"profiles.load": 0.5} | keys)
    drawn = [step.head_p_kw - step.losses_kw - 150 for step in idle_steps(case, 4)]
    assert drawn == pytest.approx(pump_kw, abs=1e-3)


def test_a_house_is_measured_as_it_cycles_and_resumes_where_it_was(tmp_path):
    case, none = case_of(write(tmp_path, SPUR + HOUSE, "m.glm"), START), np.zeros(0)
    ones, house_kw = np.ones(len(case.feeder.loads)), []
    with closing(open_engine(case)) as engine, closing(open_engine(case)) as resumed:
        for _ in range(12):
            flow, errors = errors_against_model(case, engine, ones, none, none)
            assert errors[0] < 1e-6
            house_kw.append(flow.head_p_kw - flow.losses_kw - 300)
        resumed.skip(11 * 60)
        assert resumed.solve(ones, none, none, 60).load == pytest.approx(
            flow.load, 1e-6, 1e-2, True
        )
    assert house_kw[0] > 5
    assert house_kw[-1] == pytest.approx(0, abs=0.01)


def test_players_drive_a_load_and_the_swing_voltage(tmp_path):
    write(tmp_path, "2001-01-10 06:00:00,7200+0j\n+1m,7272+0j\n", "data/Volts.player")
    write(tmp_path, "2001-01-10 06:00:00,1000+0j\n+2m,50000+0j\n", "data/power.player")
    players = """module tape;
    object player { parent grid; property voltage_A; file data\\volts.player; }
    object player { parent farm; property constant_power_B; file "data/power.player"; }
    """
    model, none = write(tmp_path, SPUR + players, "m.glm"), np.zeros(0)
    case = case_of(model, START)
    with closing(open_engine(case)) as engine:
        ones = np.ones(len(case.feeder.loads))
        steps = [errors_against_model(case, engine, ones, none, none) for _ in range(3)]
        assert not engine.warnings
    assert max(errors[0] for _, errors in steps) < 1e-7
    assert [
        abs(flow.voltages[case.feeder.node_index["grid.1"]]) for flow, _ in steps
    ] == pytest.approx([1, 1.01, 1.01])
    assert [f.head_p_kw - f.losses_kw for f, _ in steps] == pytest.approx([301, 301, 350], abs=1e-3)
    with closing(open_engine(case_of(model))) as engine:
        assert "players follow time.start (2026-06-21)" in engine.warnings[0]


def test_the_sweep_engine_says_that_it_runs_no_schedule(tmp_path):
    case = case_of(write(tmp_path, SPUR + SCHEDULE, "m.glm"), {"plant.engine": "sweep"})
    assert "as in its snapshot" in open_engine(case).warnings[0]


@pytest.mark.parametrize("solver", ["FBS", "NR"])
def test_the_models_own_generator_and_appliances_are_measured(solver, tmp_path):
    more = """
    module generators;
    object meter { name plant; parent farm; phases ABCN; nominal_voltage 7200; }
    object inverter {
      parent plant; phases ABCN; inverter_type FOUR_QUADRANT; generator_status ONLINE;
      four_quadrant_control_mode CONSTANT_PF; power_factor 1; inverter_efficiency 0.95;
      rated_power 50000;
      object solar {
        panel_type SINGLE_CRYSTAL_SILICON; efficiency 0.2; area 2000; Insolation 90;
        orientation DEFAULT; SOLAR_TILT_MODEL PLAYERVALUE;
      };
    }
    object house {
      parent home; floor_area 1500;
      object ZIPload {
        base_power ramp*2; power_fraction 0.2; current_fraction 0.4; impedance_fraction 0.4;
        power_pf 0.9; current_pf 0.9; impedance_pf 0.9;
      };
    }
    """
    model = write(tmp_path, SPUR + SCHEDULE + HOUSE + more, "m.glm")
    case = case_of(model, START | {"plant.solver": solver, "battery": batteries("home.1", "farm")})
    rng = np.random.default_rng(5)
    with closing(open_engine(case)) as engine:
        flows = [assert_follows(case, engine, rng) for _ in range(3)]
    ports, names = case.feeder.load_ports, [load.name for load in case.feeder.loads]
    at = names.index("measured.farm_3_p")
    assert flows[-1].load[at] * ports.polynomial[ports.load == at][0, 0, 0].real < -0.005


def test_a_restored_plant_carries_on_alike():
    case = case_of(VILLAGE, {"feeder.controls": "active", "profiles.load": 3})
    with closing(Plant(case)) as plant, closing(Plant(case)) as restored:
        plant.switch("gate", False)
        assert sum(plant.apply(plant.idle()).tap_operations for _ in range(4)) > 0
        restored.restore(plant.snapshot())
        first, second = (each.apply(each.idle()) for each in (plant, restored))
    assert second.settings == first.settings
    # The scaled current of a triplex load is a tangent at the last voltage, which differs.
    assert second.node_pu == pytest.approx(first.node_pu, abs=1e-5)


def test_active_controls_start_at_rest():
    outcomes = idle_steps(case_of(VILLAGE, {"feeder.controls": "active", "time.step": "15s"}), 3)
    assert [outcome.settings for outcome in outcomes] == [{}] * 3
