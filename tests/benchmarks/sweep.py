"""One worker against two, beside what the machine itself gains. Run it on an idle machine.

python -m tests.benchmarks.sweep [--short] [--durations 1h 12h] [--repeats 1]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import psutil
from distributed import Client

import cosim
from tests.benchmarks.tables import print_header, print_row
from tests.support import ROOT
from tests.workflows.cluster import dask_cluster


def sweep(scratch, duration, runs, **where):
    done = cosim.sweep(
        "ieee123",
        {"seed": range(runs)},
        overrides={"time.duration": duration, "time.start": "2026-06-21T06:00:00"},
        out=scratch / duration,
        force=True,
        report=False,
        **where,
    )
    assert not done.failed, str(done)


def cpu_seconds(processes):
    """Of these processes themselves, and of their children that have ended, which are the runs."""
    times = [each.cpu_times() for each in processes]
    own = sum(each.user + each.system for each in times)
    return own, sum(each.children_user + each.children_system for each in times)


def timed(work, *others):
    """The wall time, and the processor time beside the runs and in them."""
    processes = [psutil.Process(), *others]
    before, began = cpu_seconds(processes), time.perf_counter()
    work()
    wall = time.perf_counter() - began
    return wall, *(now - then for now, then in zip(cpu_seconds(processes), before, strict=True))


def locally(scratch, duration, runs, workers):
    return timed(lambda: sweep(scratch, duration, runs, workers=workers))


def on_a_cluster(scratch, duration, runs, workers):
    with dask_cluster(Path(tempfile.mkdtemp(dir=scratch))) as cluster:
        for _ in range(workers):
            cluster.add_worker()
        with Client(cluster.address) as client:
            client.wait_for_workers(workers)
        sweep(scratch, "1min", workers, scheduler=cluster.address)  # each worker's imports
        return timed(
            lambda: sweep(scratch, duration, runs, scheduler=cluster.address),
            *(cluster.scheduler, *cluster.workers),
        )


def plainly(scratch, duration, runs, workers):
    """The last sweep's runs as commands that share nothing: what the machine itself gains."""
    scenarios = sorted((scratch / duration).glob("runs/*/scenario.toml"))
    assert len(scenarios) == runs
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}

    def run(scenario):
        words = ["run", scenario, "--in-process", "--no-report", "--force"]
        words += ["--out", scratch / "plain" / scenario.parent.name]
        command = [sys.executable, "-m", "cosim", *words]
        subprocess.run(command, env=environment, check=True, capture_output=True)

    with ThreadPoolExecutor(workers) as pool:
        return timed(lambda: list(pool.map(run, scenarios)))


WAYS = {"`--workers`": locally, "`--scheduler`": on_a_cluster, "Separate commands": plainly}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--short", action="store_true", help="two runs of ten minutes")
    parser.add_argument("--durations", nargs="+", default=["1h", "12h"])
    parser.add_argument("--repeats", type=int, default=1, help="give the medians of so many")
    given = parser.parse_args()
    runs, durations = (2, ["10min"]) if given.short else (4, given.durations)
    print_header(
        *("Sweep of IEEE 123", "Way", "One at a time, s", "Two, s", "Ratio"),
        *("CPU in the runs, s", "CPU beside them, s"),
    )
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        sweep(scratch, "1min", 1, workers=1)  # imports, and compiling the solver
        for duration in durations:
            found = {(label, workers): [] for label in WAYS for workers in (1, 2)}
            for _ in range(given.repeats):
                for (label, workers), times in found.items():
                    times.append(WAYS[label](scratch, duration, runs, workers))
            for label in WAYS:
                one, two = ([*map(median, zip(*found[label, n], strict=True))] for n in (1, 2))
                print_row(
                    *(f"{runs} runs of {duration}", label, f"{one[0]:.1f}", f"{two[0]:.1f}"),
                    f"{one[0] / two[0]:.2f}",
                    *(f"{one[part]:.1f}, {two[part]:.1f}" for part in (2, 1)),
                )


if __name__ == "__main__":
    main()
