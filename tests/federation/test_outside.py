"""Other people's federates, as real processes that import nothing of ours."""

import json
import re
import sys
from pathlib import Path

import helics
import numpy as np
import pytest

import cosim
from cosim.bundled import bundled
from tests.federation.runs import (
    COUNTING,
    assert_whole,
    battery_kw,
    cosim_run,
    guest,
    is_listening,
    small,
    started,
    wait_until,
)
from tests.support import ROOT, free_port

EXAMPLE = ROOT / "examples" / "plain_controller.py"
RECORDER = Path(helics.__file__).parent / "install" / "bin" / "helics_recorder"


def run_with_guest(tmp_path, name, argument, overrides):
    port, role = free_port(), f"federation.{name}"
    scenario = small(tmp_path, {role: "outside", "federation.port": port, **overrides})
    with cosim_run(scenario, tmp_path / "run") as watched, guest(name, port, argument) as process:
        status, errors = watched.end(200)
        printed, complaints = process.communicate(timeout=10)
    assert (status, process.returncode) == (0, 0), errors + complaints
    run = cosim.open_run(tmp_path / "run")
    assert_whole(run, at_least=run.scenario.steps)
    return run, printed


def test_the_example_controller_closes_the_loop_while_helics_recorder_records(tmp_path):
    imported = re.findall(r"^\s*(?:import|from) (\w+)", EXAMPLE.read_text(), re.MULTILINE)
    assert set(imported) == {"json", "sys", "helics"}
    port, capture = free_port(), tmp_path / "capture.json"
    keys = tmp_path / "keys.txt"
    keys.write_text("tag plant/losses_kw\ntag plant/device/b1/soc\ntag plant/state\n")
    federation = {"controller": "outside", "observers": 1, "port": port}
    scenario = small(tmp_path, {"federation": federation, "profiles.load": 1.0})
    with cosim_run(scenario, tmp_path / "run") as watched:
        wait_until(lambda: is_listening(port))
        address = f"127.0.0.1:{port}"
        with (
            started(sys.executable, EXAMPLE, address) as controller,
            started(RECORDER, keys, f"--broker={address}", f"--output={capture}") as recorder,
        ):
            status, errors = watched.end(200)
            assert (status, controller.wait(10), recorder.wait(10)) == (0, 0, 0), errors

    run = cosim.open_run(tmp_path / "run")
    assert run.steps["status"].tolist() == ["outside"] * 6
    assert run.summary["method"] == "outside" and run.summary["max_voltage_error_pu"] is None
    pv = run.setpoints[run.setpoints["device"] == "pv1"]
    volts = run.read_voltages(nodes=["611.3"])["realised_pu"].to_numpy()
    assert pv["p_kw"].tolist() == pytest.approx([60] * 6)
    assert pv["q_command_kvar"].to_numpy()[1:] == pytest.approx(1000 * (1 - volts[:-1]))
    assert volts[1] > volts[0] + 1e-3

    points = json.loads(capture.read_text())["points"]
    losses = [point for point in points if point["key"] == "plant/losses_kw"]
    assert [point["time"] for point in losses] == pytest.approx(60 * np.arange(6) + 0.002)
    assert [float(point["value"]) for point in losses] == pytest.approx(run.steps["losses_kw"])


def test_plain_numbers_in_other_units_command_a_device_and_stand_until_changed(tmp_path):
    run, printed = run_with_guest(tmp_path, "controller", "scalars", {})
    assert run.steps["status"].tolist() == ["safe"] + ["outside"] * 5
    assert battery_kw(run, "p_kw") == [0] + [30] * 5
    assert battery_kw(run, "q_kvar") == [0] + [-6] * 5
    assert run.setpoints.query("device == 'pv1'")["p_kw"].tolist() == pytest.approx([60] * 6)
    assert float(re.search(r"megawatts (.*)", printed)[1]) == pytest.approx(0.03)


def test_a_paced_plant_holds_then_goes_safe_and_a_late_controller_skips_ahead(tmp_path):
    """Steps last 0.5 s, with the deadline at 0.4 s. The answer to step 3 takes 3.2 s."""
    realtime = {"speed": 120, "deadline": "48s", "max_misses": 3}
    run, printed = run_with_guest(
        tmp_path, "controller", "slow", {"realtime": realtime, "time.duration": "16min"}
    )
    steps, commanded = run.steps, battery_kw(run)
    assert steps["status"][2:8].tolist() == ["outside", "held", "held", "safe", "safe", "safe"]
    assert commanded[2:8] == [9, 9, 9, 0, 0, 0]
    assert steps["setpoint_age_seconds"][2:5].tolist() == [0, 60, 120]
    assert steps["missed"][2:8].tolist() == [0, 1, 1, 1, 1, 1]
    seen = [int(step) for step in re.findall(r"state (\d+)", printed)]
    assert seen[seen.index(3) + 1] >= 8
    assert steps["status"].iloc[-1] == "outside" and commanded[-1] == 48
    assert 0 < steps["latency_seconds"].iloc[-1] < steps["deadline_seconds"].iloc[-1] == 0.4
    assert (steps["jitter_seconds"] >= 0).all()
    assert run.summary["wall_seconds"] >= 8


def test_our_controller_runs_an_outside_plant(tmp_path):
    overrides = {"controller.method": "reduced", "controller.terminal": "free", "profiles.load": 1}
    run, printed = run_with_guest(tmp_path, "plant", bundled("models")["ieee13"], overrides)
    assert printed.splitlines() == [f"step {step} applies {step}" for step in range(6)]
    assert run.summary["engine"] == "outside"
    assert min(battery_kw(run, "p_kw")) > 50
    assert run.summary["max_voltage_error_pu"] < 1e-5
    assert run.summary["losses_kwh"] > 0
    assert run.summary["baseline_losses_kwh"] is None and run.steps["head_p_kw"].isna().all()


def test_our_controller_skips_the_states_that_a_paced_outside_plant_has_left_behind(tmp_path):
    """Steps last 1 s, and the answer to step 1 takes 4 s."""
    slow = {"controller.options": {"at": 1, "seconds": 4}, "realtime.speed": 60}
    overrides = COUNTING | slow | {"time.duration": "9min"}
    run, _ = run_with_guest(tmp_path, "plant", bundled("models")["ieee13"], overrides)
    assert run.steps["status"][2:4].tolist() == ["skipped", "skipped"]
    assert battery_kw(run, "p_kw")[:4] == [1, 2, 2, 2] and battery_kw(run)[-1] == 9
