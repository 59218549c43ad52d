import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import cosim
from cosim.errors import InputError, RunError
from cosim.network.gridlabd import process
from cosim.network.gridlabd.session import Session
from cosim.network.gridlabd.stage import Staged
from tests.circuits import write
from tests.glm_models import SPUR
from tests.support import ROOT

FOR_EVER = ["step", 2_000_000_000]  # of ticks one second apart


def session(solver="FBS"):
    return Session(Staged({Staged.MASTER: SPUR}), solver, timeout=60)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_nothing_left(worker):
    assert is_gone(worker.pid)
    assert not worker.folder.exists()
    assert not [c for c in psutil.Process().children() if str(worker.folder) in c.cmdline()]


def test_a_hung_worker_is_ended_at_the_timeout():
    worker = session().worker
    worker.timeout = 0.3
    with pytest.raises(RunError, match=r"hung.*0.3 s \(plant.timeout\)"):
        worker.call(FOR_EVER)
    assert_nothing_left(worker)


def test_a_crashed_worker_is_reported_with_its_status():
    running = session()
    psutil.Process(running.worker.pid).kill()
    with pytest.raises(RunError, match=r"ended with exit status -?\d+"):
        running.solve([])
    assert_nothing_left(running.worker)
    with pytest.raises(RunError, match="already been stopped"):
        running.solve([])


@pytest.mark.parametrize("solver", ["FBS", "NR"])
def test_a_flow_that_does_not_converge_gives_the_engines_words(solver):
    running = session(solver)
    with pytest.raises(RunError, match=r"(?s)did not converge.*It says:.*iteration limit"):
        running.solve([("farm", "constant_power_A", "9e7+3e7j")])
    assert_nothing_left(running.worker)


def test_a_forgotten_session_is_cleaned_up():
    running = session()
    pid, folder = running.worker.pid, running.worker.folder
    del running
    assert is_gone(pid)
    assert not folder.exists()


def test_a_hung_worker_does_not_outlive_a_killed_owner():
    program = (
        "from cosim.network.gridlabd.session import Session, Staged\n"
        f"worker = Session(Staged({{Staged.MASTER: {SPUR!r}}}), 'FBS', 600).worker\n"
        "print(worker.pid, worker.folder, flush=True)\n"
        f"worker.call({FOR_EVER})"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program], cwd=ROOT, stdout=subprocess.PIPE
    ) as owner:
        try:
            pid, folder = owner.stdout.readline().decode().strip().split(" ", 1)
            worker = psutil.Process(int(pid))
            busy = worker.cpu_times().user + 0.1
            while worker.cpu_times().user < busy:
                time.sleep(0.02)
        finally:
            owner.send_signal(getattr(signal, "SIGKILL", signal.SIGTERM))
    deadline = time.monotonic() + 60
    while (Path(folder).exists() or not is_gone(int(pid))) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert is_gone(int(pid))
    assert not Path(folder).exists()


def test_without_the_extra_the_error_gives_the_install_line(monkeypatch, tmp_path):
    monkeypatch.setattr(process, "find_spec", lambda name: None)
    line = r'pip install "feeder-cosim\[gridlabd\]"'
    with pytest.raises(InputError, match=line):
        cosim.check(write(tmp_path, SPUR, "spur.glm"))
    with pytest.raises(InputError, match=line):
        cosim.dispatch_once("ieee13", out=tmp_path / "run", overrides=["plant.engine=gridlabd"])
