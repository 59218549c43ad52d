"""What the federation costs over a day, how well it keeps time, and how it runs on two hosts.

    python -m tests.benchmarks.federation [day] [paced] [hosts] [--short]

`hosts` needs Linux, root and iproute2: it makes two network namespaces joined by a veth pair, and
removes them.
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

import cosim
from tests.benchmarks.tables import print_table
from tests.federation.runs import Watched, started
from tests.reference.scenarios import an_hour, reference

ADDRESSES = ("10.77.0.1", "10.77.0.2")  # they exist only inside the two namespaces


def milliseconds(column):
    return " / ".join(f"{1000 * column.quantile(share):.2f}" for share in (0.5, 0.99, 1))


def day(scratch, short):
    scenario = reference("ieee123_high_load")
    cosim.run(scenario, out=scratch / "warm", overrides=["time.duration=2min"])  # compiles once
    steps = 120 if short else 1440
    whole_day = ("time.start=2026-06-21T00:00:00", f"time.duration={steps}min")
    settings = (f"--set={each}" for each in (*an_hour(scenario.stem), *whole_day))
    command = (sys.executable, "-m", "cosim", "run", scenario, "--out", scratch / "day", *settings)
    began, megabytes = time.monotonic(), {}
    with started(*command) as process:
        watched = Watched(process, scratch / "day")
        watched.wait_for_steps(1)
        first_step = time.monotonic() - began
        while (done := watched.finished_steps) < steps and process.poll() is None:
            with suppress(psutil.Error):
                ours = (watched.members[name] for name in ("powerflow", "controller"))
                megabytes[done] = [each.memory_info().rss / 1e6 for each in ours]
            time.sleep(0.1)
        last_step = time.monotonic() - began
        errors = process.communicate()[1]
    wall = time.monotonic() - began
    assert process.returncode == 0, errors
    run = cosim.open_run(scratch / "day")
    solving = run.steps["solve_seconds"].sum()
    looping = last_step - first_step - run.steps["solve_seconds"][1:].sum()
    early = megabytes[min(megabytes, key=lambda step: abs(step - steps / 10))]
    late = megabytes[max(megabytes)]
    rows = [
        ("Steps, and fallback steps", f"{len(run.steps)}, {run.summary['fallback_steps']}"),
        ("The whole command, s", f"{wall:.1f}"),
        ("In the controller, s", f"{solving:.1f}"),
        ("Share outside the controller", f"{1 - solving / wall:.0%}"),
        ("Start-up until the first step is on disk, s", f"{first_step:.1f}"),
        ("Messages, plant, baseline and writing, ms a step", f"{1000 * looping / steps:.1f}"),
        ("Closing and the report, s", f"{wall - last_step:.1f}"),
        ("Plant's memory after a tenth and at the end, MB", f"{early[0]:.0f}, {late[0]:.0f}"),
        ("Controller's memory likewise, MB", f"{early[1]:.0f}, {late[1]:.0f}"),
    ]
    print_table("What the loop costs", ("A day of IEEE 123", "Measured"), rows)


def timing_row(title, run):
    steps = run.steps
    times = (milliseconds(steps[name]) for name in ("latency_seconds", "jitter_seconds"))
    return (title, len(steps), run.summary["missed_steps"], *times)


def print_timing(rows):
    spread = "ms: median / 99% / worst"
    print_table(
        "Pacing", ("Paced run", "Steps", "Misses", f"Latency, {spread}", f"Jitter, {spread}"), rows
    )


def pacing(short, speed=60):
    return {"realtime.speed": speed, "time.duration": "5min" if short else "1h"}


def paced(scratch, short):
    rows = []
    for speed in (60, 600):
        run = cosim.run(
            "ieee123", out=scratch / f"x{speed}", overrides=pacing(short, speed), report=False
        )
        rows.append(timing_row(f"IEEE 123 at {speed} times real time", run))
    print_timing(rows)


def ip(*words):
    subprocess.run(["ip", *words], check=True)


@contextmanager
def two_hosts():
    names = [f"feeder-cosim-{os.getpid()}-{side}" for side in "ab"]
    with ExitStack() as stack:
        for name in names:
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
        ip("-n", names[0], "link", "add", "wire", "type", "veth", "peer", "wire", "netns", names[1])
        for name, address in zip(names, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "wire")
            for device in ("lo", "wire"):
                ip("-n", name, "link", "set", device, "up")
        yield names


@contextmanager
def spread_over(names, folder, overrides):
    """Broker and plant on one host; the controller on the other, in a copy of the folder."""
    table = cosim.export("ieee123", out=folder, overrides=overrides, broker=ADDRESSES[0])
    copy = shutil.copytree(folder, f"{folder}-copy")
    with ExitStack() as stack:
        processes = {}
        for name, line in table.itertuples(index=False):
            host, cwd = (names[1], copy) if name == "controller" else (names[0], folder)
            command = ("ip", "netns", "exec", host, sys.executable, *shlex.split(line)[1:])
            processes[name] = stack.enter_context(started(*command, cwd=cwd))
        yield processes


def hosts(scratch, short):
    if not (shutil.which("ip") and os.geteuid() == 0):
        return print("hosts: skipped, as it needs root and iproute2\n")
    with two_hosts() as names:
        with spread_over(names, scratch / "hosts", pacing(short)) as processes:
            for process in processes.values():
                errors = process.communicate()[1]
                assert process.returncode == 0, errors
        with spread_over(names, scratch / "cut", {"time.duration": "1d"}) as processes:
            Watched(processes["powerflow"], scratch / "cut" / "run").wait_for_steps(2)
            ip("-n", names[1], "link", "set", "wire", "down")
            cut_at = time.monotonic()
            causes = [process.communicate()[1].splitlines()[-1:] for process in processes.values()]
            ended = time.monotonic() - cut_at
    apart = cosim.open_run(scratch / "hosts" / "run")
    unpaced = pacing(short, speed=0)
    together = cosim.run("ieee123", out=scratch / "together", overrides=unpaced, report=False)
    print_timing([timing_row("IEEE 123 at 60 times, on two hosts", apart)])
    difference = apart.summary["losses_kwh"] / together.summary["losses_kwh"] - 1
    rows = [
        ("Losses against an unpaced `cosim run`, relative", f"{abs(difference):.1e}"),
        ("From cutting the wire until all have ended, s", f"{ended:.1f}"),
        ("What the plant and the controller then say", "; ".join(causes[1] + causes[2])),
    ]
    print_table("Network namespaces", ("Two hosts", "Measured"), rows)


def main():
    parts = {part.__name__: part for part in (day, paced, hosts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default all")
    parser.add_argument("--short", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts or parts:
            parts[name](Path(scratch), arguments.short)


if __name__ == "__main__":
    main()
