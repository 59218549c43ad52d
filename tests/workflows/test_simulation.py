"""The loop in one process, held to the results of the HELICS federation."""

import threading

import pandas as pd
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cosim
from cosim.dispatch.controller import Controller
from cosim.results.writer import read_checkpoint
from cosim.workflows import stepping
from tests.federation.runs import COUNTING, assert_whole, battery_kw, small
from tests.support import cosim_command

EVENTFUL = {
    "time.duration": "12min",
    "profiles.solar": "cloudy",
    "forecast.method": "persistence",
    "controller.method": "reduced",
    "link": {"loss": 0.2, "measurement_loss": 0.2, "jitter": "50s", "voltage_noise_pu": 1e-3},
    "event": [
        {"at": "3min", "action": "trip", "target": "b1"},
        {"at": "5min", "action": "restore", "target": "b1"},
        {"at": "7min", "action": "scale_load", "factor": 1.2},
    ],
}


def assert_same(one, other, **same):
    timed = ["solve_seconds", "latency_seconds"]
    pd.testing.assert_frame_equal(
        one.steps.drop(columns=timed), other.steps.drop(columns=timed), **same
    )
    pd.testing.assert_frame_equal(one.setpoints, other.setpoints, **same)
    pd.testing.assert_frame_equal(one.voltages, other.voltages, **same)


def test_it_gives_the_federations_results_to_the_last_digit(tmp_path):
    scenario = small(tmp_path, EVENTFUL)
    federated = cosim.run(scenario, out=tmp_path / "helics", report=False)
    assert {"held", "late"} < set(federated.steps["status"])
    done = cosim_command("run", scenario, "--in-process", "--no-report", cwd=tmp_path)
    assert done.returncode == 0 and "complete: 12 steps" in done.stdout, done.stderr
    assert_same(cosim.open_run(tmp_path / "runs" / "small"), federated, check_exact=True)


def test_a_simulation_left_early_resumes_in_either_kind_of_loop(tmp_path):
    scenario = small(tmp_path, EVENTFUL | COUNTING)
    whole = cosim.run(scenario, out=tmp_path / "whole", in_process=True, report=False)
    earlier = set(psutil.Process().children())  # such as the idle workers of another test's sweep
    for resume in (False, True):
        with cosim.Simulation(scenario, out=tmp_path / "run", resume=resume) as simulation:
            assert set(psutil.Process().children()) <= earlier
            for _ in range(4):
                simulation.step()
    assert cosim.open_run(simulation.path).summary["status"] == "interrupted"
    resumed = cosim.run(scenario, out=simulation.path, resume=True, report=False)
    assert_whole(resumed, at_least=12)
    assert_same(resumed, whole, rtol=1e-7)  # OpenDSS starts its iteration afresh


def test_stepping_with_set_points_of_ones_own(tmp_path):
    with cosim.Simulation(small(tmp_path), out=tmp_path / "run") as simulation:
        for wrong, message in (({"b11": (1, 0)}, "Did you mean 'b1'"), ({"b1": 5}, "two finite")):
            with pytest.raises(cosim.InputError, match=message):
                simulation.step(wrong)
        first = simulation.step({"B1": (120, -30)})
        rest = list(simulation)
        with pytest.raises(cosim.RunError, match="has taken its 6 steps"):
            simulation.step()
    assert first.p_kw == pytest.approx({"b1": 120, "pv1": 60})
    assert first.q_kvar["b1"] == pytest.approx(-30)
    assert first.soc["b1"] == pytest.approx(0.5 - 120 / 60 / 0.95 / 2000)
    assert first.row["status"] == "outside" and first.row["voltage_error_pu"] is None
    assert min(first.voltage_pu.values()) == first.row["v_min_pu"]
    run = simulation.close()
    assert run.summary["status"] == "complete" and battery_kw(run) == [120, 0, 0, 0, 0, 0]
    assert run.steps["head_p_kw"].tolist() == pytest.approx(
        [step.row["head_p_kw"] for step in (first, *rest)]
    )


def test_a_stop_or_a_failure_keeps_the_finished_steps(tmp_path):
    scenario, stop = small(tmp_path), threading.Event()
    stop.set()
    with pytest.raises(cosim.RunError, match="1 of 6 steps are in"):
        cosim.run(scenario, out=tmp_path / "a", in_process=True, report=False, stop=stop)
    assert cosim.open_run(tmp_path / "a").summary["status"] == "interrupted"
    with pytest.raises(KeyError), cosim.Simulation(scenario, out=tmp_path / "b") as simulation:
        simulation.step().p_kw["nothing"]
    summary = cosim.open_run(tmp_path / "b").summary
    assert (summary["status"], summary["steps"]) == ("failed", 1)


def test_the_baseline_runs_ahead_without_showing_it(tmp_path, monkeypatch):
    monkeypatch.setattr(stepping, "_AHEAD_SECONDS", 60)
    collapse = {"event": [{"at": "4min", "action": "scale_load", "factor": 1000}]}
    keys = collapse | {"feeder.load_model": "constant_power"}
    with cosim.Simulation(small(tmp_path, keys), out=tmp_path / "run") as simulation:
        rows = [simulation.step().row for _ in range(2)]
        assert simulation._side._baseline.warnings  # it has met the collapse
    assert all(row["baseline_losses_kw"] > 0 for row in rows)
    assert not any("without control" in each for each in simulation.close().summary["warnings"])
    assert read_checkpoint(simulation.path)["baseline"]["plant"]["step"] == 2


def test_a_step_uses_one_thread_and_gives_the_others_back(tmp_path, monkeypatch):
    seen, decide = [], Controller.decide

    def threads():
        return {each["num_threads"] for each in threadpool_info()}

    monkeypatch.setattr(Controller, "decide", lambda *a: seen.append(threads()) or decide(*a))
    with cosim.Simulation(small(tmp_path), out=tmp_path / "run") as loop, threadpool_limits(2):
        before = threads()
        loop.step()
        assert seen == [{1}] and threads() == before


@pytest.mark.parametrize("key", ["realtime.speed=60", "federation.observers=1"])
def test_what_needs_helics_is_refused(tmp_path, key):
    arguments = {"out": tmp_path / "run", "overrides": [key]}
    with pytest.raises(cosim.InputError, match="a loop in one process"):
        cosim.run(small(tmp_path), in_process=True, **arguments)
    with pytest.raises(cosim.InputError, match="a loop in one process"):
        cosim.Simulation(small(tmp_path), **arguments)
    assert not (tmp_path / "run").exists()
