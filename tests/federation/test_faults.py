"""Each fault ends a real run promptly, with its cause, no orphan, and its steps readable."""

import os
import signal
import socket
import sys
from contextlib import suppress

import pandas as pd
import psutil
import pytest

import cosim
from tests.federation.runs import (
    COUNTING,
    PROMPT_SECONDS,
    assert_whole,
    battery_kw,
    cosim_run,
    guest,
    small,
    started,
)
from tests.support import ROOT, free_port

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
LONG = {"time.duration": "30d"}


def failed(folder, cause, status="failed"):
    run = cosim.open_run(folder)
    assert run.summary["status"] == status
    assert cause in run.summary["error"]
    assert_whole(run)
    return run


def outside(port, **more):
    return {"federation.controller": "outside", "federation.port": port, **more}


@pytest.mark.timeout(600)
def test_after_a_kill_of_each_process_in_turn_the_resumed_run_equals_an_unbroken_one(tmp_path):
    scenario = small(
        tmp_path,
        {
            "controller.method": "reduced",
            "controller.bound": False,
            "time.duration": "7h",
            "profiles.load": {"synthetic": "cloudy", "scale": 1.2},
            "profiles.solar": {"synthetic": "cloudy"},
            "link": {"loss": 0.1, "jitter": "50s", "soc_noise": 1e-4},
            "event": [
                {"at": "1min", "action": "scale_load", "target": "671", "factor": 1.2},
                {"at": "1min", "action": "trip", "target": "pv1"},
                {"at": "6h", "action": "restore", "target": "pv1"},
            ],
        },
    )
    folder, done = tmp_path / "broken", 0
    causes = {"controller": "the controller", "powerflow": "the plant", "broker": "the broker"}
    for victim in (*causes, "supervisor"):
        with cosim_run(scenario, folder, "--resume") as watched:
            watched.wait_for_steps(done + 2)
            watched.members[victim].kill()
            status, errors = watched.end()
        if victim in causes:
            assert status == 1
            assert f"error: {causes[victim]} " in errors and "--resume" in errors
            failed(folder, causes[victim])
        else:
            failed(folder, "interrupted", status="interrupted")
        done = watched.finished_steps

    resumed = cosim.run(scenario, out=folder, resume=True, report=False)
    unbroken = cosim.run(scenario, out=tmp_path / "unbroken", report=False)
    assert resumed.summary["status"] == "complete" and resumed.summary["error"] is None
    assert_whole(resumed, at_least=420)
    assert len(pd.read_parquet(folder / "voltages")) == len(unbroken.voltages)
    assert len(pd.read_csv(folder / "setpoints.csv")) == len(unbroken.setpoints)
    assert resumed.steps["missed"].tolist() == unbroken.steps["missed"].tolist()
    for key in ("losses_kwh", "baseline_losses_kwh"):
        assert resumed.summary[key] == pytest.approx(unbroken.summary[key], rel=1e-4)


@posix_only
def test_ctrl_c(tmp_path):
    with cosim_run(small(tmp_path, LONG), tmp_path / "run") as watched:
        watched.wait_for_steps(2)
        watched.process.send_signal(signal.SIGINT)
        status, errors = watched.end()
    assert status == 1 and "error: interrupted" in errors
    failed(tmp_path / "run", "interrupted", status="interrupted")


@posix_only
@pytest.mark.parametrize("victim", ["powerflow", "broker"])
def test_a_frozen_process(tmp_path, victim):
    with cosim_run(small(tmp_path, LONG), tmp_path / "run") as watched:
        watched.wait_for_steps(2)
        watched.members[victim].suspend()
        status, errors = watched.end()
    cause = f"the {victim.replace('powerflow', 'plant')} has hung"
    assert status == 1 and cause in errors
    failed(tmp_path / "run", cause)


def test_a_hung_controller_is_given_up_at_the_stated_deadline(tmp_path):
    hang = {"controller.options": {"at": 2, "seconds": 600}, "federation.timeout": "4s"}
    with cosim_run(small(tmp_path, COUNTING | hang), tmp_path / "run") as watched:
        watched.wait_for_steps(2)
        status, errors = watched.end(4 + PROMPT_SECONDS)
    cause = "the controller has hung: no answer to step 2 within 4s (federation.timeout)"
    assert status == 1 and cause in errors
    assert len(failed(tmp_path / "run", cause).steps) == 2


@posix_only
def test_a_hung_plant_is_given_up_at_the_stated_deadline(tmp_path):
    folder = tmp_path / "run"
    with cosim_run(small(tmp_path, LONG | {"federation.timeout": "4s"}), folder) as watched:
        watched.wait_for_steps(2)
        # Like a dead network drive: opening a pipe that nobody reads never returns.
        while not (folder / ".checkpoint.json.tmp").is_fifo():
            with suppress(FileExistsError):
                os.mkfifo(folder / ".checkpoint.json.tmp")
        status, errors = watched.end(4 + PROMPT_SECONDS)
    assert status == 1 and "the plant has hung" in errors and "4s (federation.timeout)" in errors
    failed(folder, "the plant has hung")


def test_a_solve_much_longer_than_the_brokers_timeout_is_no_death(tmp_path):
    slow = {"controller.options": {"at": 2, "seconds": 12}}  # the broker's time-out is 3 s
    run = cosim.run(small(tmp_path, COUNTING | slow), out=tmp_path / "run", report=False)
    assert run.steps["solve_seconds"][2] >= 12
    assert battery_kw(run) == [1, 2, 3, 4, 5, 6]
    assert "controller: thinking" in (run.path / "log.txt").read_text()


def test_a_crash_in_native_code(tmp_path):
    crash = {"controller.options": {"at": 2, "crash": True}}
    with pytest.raises(cosim.RunError, match=r"the controller .*Aborted"):
        cosim.run(small(tmp_path, COUNTING | crash), out=tmp_path / "run", report=False)
    assert len(failed(tmp_path / "run", "the controller").steps) == 2


STOPPED_WHILE_WRITING = """
import sys, threading, time
from federates import process as module

module._WRITE_SECONDS, seconds = map(float, sys.argv[1:])
process = module.Process(supervised=False)

def work():
    with process.writing:
        threading.Thread(target=process.stop, daemon=True).start()
        time.sleep(seconds)
        print("written", end="")
    time.sleep(600)

process.main(work, "it", lambda _: None)
"""


@posix_only
@pytest.mark.parametrize(
    ("patience", "seconds", "printed"), [(600, 0.2, "written"), (0.2, 600, "")]
)
def test_a_stop_waits_for_a_write_unless_that_has_hung(patience, seconds, printed):
    with started(sys.executable, "-c", STOPPED_WHILE_WRITING, patience, seconds, cwd=ROOT) as ran:
        assert ran.communicate(timeout=60) == (printed, "error: it was interrupted\n")


def test_an_absent_federate_and_then_nothing_is_left(tmp_path):
    scenario = small(tmp_path, outside(free_port(), **{"federation.join_timeout": "2s"}))
    before = set(psutil.Process().children(recursive=True))
    with pytest.raises(cosim.RunError, match="the controller did not join within 2s"):
        cosim.run(scenario, out=tmp_path / "run")
    assert set(psutil.Process().children(recursive=True)) <= before
    assert not (tmp_path / "run").exists()


def test_a_taken_port(tmp_path):
    port = free_port()
    taken = pytest.raises(cosim.RunError, match=f"port {port + 1} is taken.*federation.port")
    with socket.create_server(("127.0.0.1", port + 1)), taken:
        cosim.run(small(tmp_path, {"federation.port": port}), out=tmp_path / "run")


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's file size")
def test_a_disk_that_takes_no_more_and_a_resume_once_it_does(tmp_path):
    scenario, folder = small(tmp_path, {"time.duration": "8h"}), tmp_path / "run"
    with cosim_run(scenario, folder) as watched:
        watched.wait_for_steps(1)
        most = (folder / "setpoints.csv").stat().st_size + 20_000
        watched.members["powerflow"].rlimit(psutil.RLIMIT_FSIZE, (most, most))
        status, errors = watched.end(60)
    assert status == 1 and f"cannot write the run folder {folder}: File too large" in errors
    failed(folder, "cannot write")
    assert pd.read_csv(folder / "setpoints.csv")["q_kvar"].notna().all()  # no row is cut short
    assert_whole(cosim.run(scenario, out=folder, resume=True, report=False), at_least=480)


def test_a_plant_that_does_not_converge(tmp_path):
    overload = [{"at": "3min", "action": "scale_load", "factor": 12}]
    scenario = small(tmp_path, {"feeder.load_model": "constant_power", "event": overload})
    with pytest.raises(cosim.RunError, match=r"the plant failed in step 3: .*converge"):
        cosim.run(scenario, out=tmp_path / "run", report=False)
    assert len(failed(tmp_path / "run", "converge").steps) == 3


@pytest.mark.parametrize(
    ("mode", "cause"),
    [
        ("nan", "bad message on controller/setpoints: p_kw[1] is NaN"),
        ("leave", "the controller left the federation before it answered step 3"),
        ("die", "lost contact with federate 'guest'"),
    ],
)
def test_an_outside_controller_that_fails(tmp_path, mode, cause):
    port = free_port()
    with (
        cosim_run(small(tmp_path, outside(port)), tmp_path / "run") as watched,
        guest("controller", port, mode) as controller,
    ):
        while controller.stdout.readline() not in ("state 3\n", ""):
            pass
        status, errors = watched.end()
        controller.wait(PROMPT_SECONDS)
    assert status == 1 and cause in errors
    assert len(failed(tmp_path / "run", cause).steps) == 3


def test_a_misspelt_key_is_named(tmp_path):
    port = free_port()
    with (
        cosim_run(small(tmp_path, outside(port)), tmp_path / "run") as watched,
        guest("controller", port, "misspelt"),
    ):
        status, errors = watched.end(200)
    assert status == 1 and "no federate publishes controller/setpoints" in errors
