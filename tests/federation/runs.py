"""Small scenarios, and real `cosim run` processes to watch and to break."""

import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import psutil

import cosim
from cosim.scenario.load import dump_scenario, load_scenario
from tests.support import free_port

HERE = Path(__file__).parent
# Not imported: CasADi fails in a process that has imported HELICS early.
HELICS_PROGRAMS = Path(find_spec("helics").origin).parent / "install" / "bin"
PROMPT_SECONDS = 10  # within which every fault must have ended a run
SMALL = """
battery = [{ name = "b1", bus = "675", kva = 300, kwh = 2000 }]
pv = [{ name = "pv1", bus = "611.3", kva = 100 }]
[feeder]
model = "ieee13"
[time]
duration = "6min"
[profiles]
load = 0.7
solar = 0.6
[limits]
skip = ["rg60"]
[controller]
method = "none"
horizon = "5min"
"""
COUNTING = {
    "controller.method": "custom",
    "controller.class": f"{HERE / 'controllers.py'}:Counting",
}


def small(folder, overrides=None):
    """The small scenario as a file in a folder, with these keys changed."""
    path = folder / "small.toml"
    path.write_text(SMALL)
    path.write_text(dump_scenario(load_scenario(path, overrides)), encoding="utf-8")
    return path


def battery_kw(run, column="p_command_kw"):
    rows = run.setpoints[run.setpoints["device"] == "b1"]
    return rows.groupby("time")[column].sum().round(6).tolist()


def wait_until(condition, seconds=200):
    give_up = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < give_up, "waited in vain"
        time.sleep(0.02)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def started(*command, cwd=None):
    """A process that is gone, with its offspring, when the block is left."""
    process = subprocess.Popen(
        list(map(str, command)), cwd=cwd, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )
    with process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for each in [*psutil.Process(process.pid).children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        each.kill()


def guest(name, port, argument):
    wait_until(lambda: is_listening(port))
    return started(sys.executable, HERE / "guests" / f"{name}.py", port, argument)


class Watched:
    """One `cosim run` command while it runs."""

    def __init__(self, process, folder):
        self.process, self.folder, self.members = process, folder, {}

    @property
    def finished_steps(self):
        with suppress(OSError):
            return json.loads((self.folder / "checkpoint.json").read_text())["steps"]
        return 0

    def wait_for_steps(self, count):
        wait_until(lambda: self.finished_steps >= count or self.process.poll() is not None)
        assert self.process.poll() is None, self.process.communicate()
        self.members = {"supervisor": psutil.Process(self.process.pid)}
        for child in self.members["supervisor"].children(recursive=True):
            with suppress(psutil.Error):
                names = [word for word in child.cmdline() if word.startswith("federates.")]
                self.members[names[0].partition(".")[2] if names else child.pid] = child

    def end(self, seconds=PROMPT_SECONDS):
        """Its exit status and error text, once it and all that it started are gone."""
        give_up = time.monotonic() + seconds
        _, errors = self.process.communicate(timeout=seconds)
        wait_until(
            lambda: not any(map(is_alive, self.members.values())), give_up - time.monotonic()
        )
        assert "Traceback" not in errors
        return self.process.returncode, errors


@contextmanager
def cosim_run(scenario, folder, *flags):
    command = (sys.executable, "-m", "cosim", "run", scenario, "--out", folder, "--no-report")
    with started(*command, *flags) as process:
        watched = Watched(process, folder)
        try:
            yield watched
        finally:
            for member in filter(is_alive, watched.members.values()):
                member.kill()


def assert_whole(run, at_least=1):
    """Each finished step is there once, in every table."""
    times = run.scenario.times[: len(run.steps)]
    assert len(times) >= at_least
    assert run.steps["time"].tolist() == list(times)
    assert run.summary["steps"] == len(times)
    for table, key in ((run.setpoints, ["device", "terminal"]), (run.voltages, ["node"])):
        per_item = table.groupby(key)["time"].agg(list)
        assert len(per_item) and all(each == list(times) for each in per_item)


def run_beside(folder, overrides, name, argument):
    """Run the small scenario with a guest. Return the status, the errors and what it printed."""
    port = free_port()
    scenario = small(folder, {"federation.port": port, **overrides})
    with (
        cosim_run(scenario, folder / "run") as watched,
        guest(name, port, json.dumps(argument)) as process,
    ):
        status, errors = watched.end(200)
        return status, errors, process.communicate(timeout=60)[0] if status == 0 else ""


def run_with_script(folder, overrides, script):
    """The finished run beside guests/scripted.py, and what that read at each of its times."""
    status, errors, printed = run_beside(folder, overrides, "scripted", script)
    assert status == 0, errors
    reads = [json.loads(line[5:]) for line in printed.splitlines() if line.startswith("read ")]
    return cosim.open_run(folder / "run"), reads


def publication(key, kind, unit, *values):
    """One of a script's publications."""

    def plain(value):
        if isinstance(value, list):
            return list(map(plain, value))
        return {"re": value.real, "im": value.imag} if isinstance(value, complex) else value

    return {"key": key, "type": kind, "unit": unit, "values": plain(list(values))}
