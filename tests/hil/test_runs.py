"""Both directions in a real `cosim run`, with its broker and federates."""

import signal
import socket
import sys
from contextlib import suppress

import psutil
import pytest

import cosim
from tests.hil.lab import (
    LabInverter,
    command,
    eventually,
    measured,
    running,
    scanned,
    scenario_file,
)
from tests.support import free_port

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
CONTROLLER = """
class Discharge:
    def decide(self, state):
        return {"b1": (50, -20)}
"""


def listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


@posix
def test_pysunspec2_commands_a_battery_that_moves_the_plants_voltage(tmp_path):
    port = free_port()
    path = scenario_file(
        tmp_path, f"[realtime]\nspeed = 600\n[sunspec]\nserve = true\nport = {port}"
    )
    with running(path, tmp_path / "run", "--set", "time.duration=2d") as process:
        eventually(lambda: process.poll() is not None or listens(port))
        with scanned(port) as battery:
            assert battery.common[0].SN.value == "b1"
            before = eventually(lambda: measured(battery).LNV.cvalue)
            command(battery, WSet=60_000, WSetEna=1, VarSet=80_000, VarSetEna=1)
            eventually(lambda: measured(battery).Var.cvalue == 80_000)
            after = measured(battery).LNV.cvalue
            battery.DERStorageCapacity[0].read()
            soc = battery.DERStorageCapacity[0].SoC.cvalue
        eventually(lambda: cosim.open_run(tmp_path / "run").setpoints["q_kvar"].max() == 80)
        process.send_signal(signal.SIGINT)
        process.communicate(timeout=60)

    run = cosim.open_run(tmp_path / "run")
    volts = run.read_voltages(nodes=["675.3"])["realised_pu"] * 4160 / 3**0.5
    assert after - before > 20 and soc < 50
    assert [volts.iloc[0], volts.iloc[-1]] == pytest.approx([before, after], abs=0.1)
    last = run.setpoints.query("device == 'b1'").iloc[-1]
    assert list(last[["p_command_kw", "p_kw", "q_kvar"]]) == pytest.approx([60, 60, 80])
    assert "commanded over SunSpec: b1" in run.steps["note"].iloc[-1]


def discharging(folder, inverter, **keys):
    (folder / "mine.py").write_text(CONTROLLER)
    path = scenario_file(folder, 'class = "mine.py:Discharge"\n' + inverter.section(**keys))
    path.write_text(path.read_text().replace('method = "none"\n', ""))
    return path


def test_an_outside_inverters_output_is_the_runs(tmp_path):
    with LabInverter() as inverter:
        path = discharging(tmp_path, inverter)
        cosim.dispatch_once(path, out=tmp_path / "plan")
        assert inverter.writes == []  # only `run` touches hardware
        run = cosim.run(path, out=tmp_path / "run")
    rows = run.setpoints.query("device == 'b1'")
    columns = ["p_command_kw", "q_command_kvar", "p_kw", "q_kvar"]
    assert rows[columns].to_numpy().ravel() == pytest.approx([50, -20, 45, -18] * 10)
    assert rows["soc"].iloc[-1] == pytest.approx(0.5 - 45 / 6 / 0.95 / 4000)
    assert not run.steps["inverter_misses"].any()
    assert run.summary["inverter_rms_error_kva"] == pytest.approx((5**2 + 2**2) ** 0.5)
    assert "only the device's own promise" in " ".join(run.summary["warnings"])
    assert (5000, -2000) in inverter.writes and inverter.writes[-1] == (0, 0)


def federate(process, name):
    children = psutil.Process(process.pid).children()
    return next(child for child in children if f"federates.{name}" in child.cmdline())


@posix
@pytest.mark.parametrize(
    ("victim", "signal_name"),
    [
        ("supervisor", "SIGINT"),
        ("supervisor", "SIGKILL"),
        ("controller", "SIGKILL"),
    ],
)
def test_it_is_made_safe_when_the_run_is_stopped(tmp_path, victim, signal_name):
    with LabInverter() as inverter:
        path = discharging(tmp_path, inverter, settle="30s")  # the stop must cut this short
        with running(path, tmp_path / "run") as process:
            eventually(lambda: process.poll() is not None or inverter.asked == (5000, -2000))
            target = process if victim == "supervisor" else federate(process, victim)
            target.send_signal(getattr(signal, signal_name))
            eventually(lambda: inverter.writes[-1] == (0, 0), 10)
            assert process.wait(30) != 0


@posix
def test_its_own_timer_makes_it_safe_when_the_plant_is_killed(tmp_path):
    with LabInverter() as inverter:
        path = discharging(tmp_path, inverter, settle="1s", revert_after="3s")
        with running(path, tmp_path / "run", "--set", "time.duration=1h") as process:
            eventually(lambda: process.poll() is not None or inverter.asked == (5000, -2000))
            federate(process, "powerflow").kill()
            assert process.wait(30) == 1
        assert inverter.writes[-1] == (5000, -2000)
        eventually(lambda: inverter.asked == (0, 0), 10)
