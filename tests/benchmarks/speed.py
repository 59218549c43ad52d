"""The accuracy, speed and memory of `reduced`: `python -m tests.benchmarks.speed [PART...]`."""

import argparse
import datetime
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import tomli_w
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import cosim
from cosim import simd
from cosim.dispatch.reduced.clarabel import solve_with_clarabel
from cosim.dispatch.reduced.interior import InteriorPoint
from cosim.network import iteration
from cosim.network.opendss.read import read_feeder
from tests.benchmarks import federation
from tests.benchmarks.public import if_present
from tests.benchmarks.tables import print_header, print_row
from tests.dispatch.reduced.study import Study
from tests.reference.replay import failures
from tests.reference.scenarios import OPTIMA, an_hour, reference
from tests.support import ROOT

HIGH_LOAD = (reference("ieee123_high_load"), *an_hour("ieee123_high_load"))
THREE_PHASE = (reference("ieee123_three_phase"), *an_hour("ieee123_three_phase"))
DAY_IN_BLOCKS = 'controller.horizon=["30x1min", "6x15min", "22x1h"]'


@dataclass
class Measured:
    run: cosim.Run
    megabytes: np.ndarray  # of all its processes together, twice a second

    @property
    def step_ms(self):
        return 1000 * self.run.steps["solve_seconds"].median()


def measure(folder, command, scenario, *overrides, checkout=ROOT):
    """One `cosim` command, as a user runs it, with the code of that checkout."""
    out = Path(tempfile.mkdtemp(dir=folder)) / "run"
    words = [sys.executable, "-m", "cosim", command, scenario, "--out", out]
    megabytes = []
    process = psutil.Popen(
        [*words, *(f"--set={each}" for each in overrides)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(Path(checkout).resolve())},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    while True:
        try:
            family = [process, *process.children(recursive=True)]
            megabytes.append(sum(each.memory_info().rss for each in family) / 1e6)
            process.wait(0.5)
            break
        except (psutil.TimeoutExpired, psutil.NoSuchProcess):
            continue
    return Measured(cosim.open_run(out), np.array(megabytes))


def accuracy(folder):
    print_header(
        "Scenario", "Optimum, kWh", "Method", "Plan, kWh", "Violation, p.u.", "Gap, %", "Replay"
    )
    for name, optimum in OPTIMA.items():
        scenario = reference(name)
        for method in ("reduced", "relaxed"):
            run = measure(folder, "dispatch", scenario, f"controller.method={method}").run
            failed = failures(scenario, run.path)
            first, violation = run.steps.iloc[0], run.summary["max_violation_pu"]
            figures = f"{first['objective']:.5f}", f"{violation:.0e}", f"{first['gap_percent']:.2g}"
            print_row(name, optimum, f"`{method}`", *figures, "fails" if failed else "passes")


def large_scenario(model, folder):
    """Fifty single-phase sites on the primary, drawn with a seed."""
    feeder = read_feeder(model)
    primary = [n for n in feeder.monitors.names if 7 < feeder.base_kv[feeder.node_index[n]] < 8]
    sites = np.random.default_rng(1).choice(primary, 50, replace=False).tolist()
    profile = {"synthetic": "cloudy"}
    scenario = {
        "format": 1,
        "battery": [{"name": f"b{n}", "bus": s, "kva": 50, "kwh": 40} for n, s in enumerate(sites)],
        "pv": [{"name": f"pv{n}", "bus": site, "kva": 100} for n, site in enumerate(sites)],
        "feeder": {"model": str(model)},
        "time": {"start": datetime.datetime(2026, 6, 21, 12), "duration": "15min"},
        "profiles": {"load": profile | {"scale": 1.6}, "solar": profile},
        "controller": {"terminal": "free"},
    }
    path = folder / "large.toml"
    path.write_text(tomli_w.dumps(scenario))
    return path


def steps(folder):
    no_bound, wide = "controller.bound=false", ("limits.v_min=0.9", "limits.v_max=1.06")
    cases = {
        "IEEE 123, 16 sites, 30 steps": HIGH_LOAD,
        "without the bound": [*HIGH_LOAD, no_bound],
        "`relaxed`, five minutes": [*HIGH_LOAD, "controller.method=relaxed", "time.duration=5min"],
        "16 three-phase sites": THREE_PHASE,
        "300 steps": [*HIGH_LOAD, "controller.horizon=300min"],
        "a day in 58 blocks": [*HIGH_LOAD, DAY_IN_BLOCKS],
    }
    if model := if_present("feeders/opendss/8500-Node/Master.dss"):
        large = large_scenario(model, folder)
        cases |= {
            "8500-node, 50 sites, 0.9 to 1.06 p.u.": [large, *wide],
            "the same without the bound": [large, *wide, no_bound],
            "the same, 0.95 to 1.05 p.u. (not reachable)": [large, no_bound],
        }
    print_header(
        "Closed loop", "Median step, ms", "Ratio", "First step, ms", "Rounds", "Memory, MB"
    )
    base = None
    for label, arguments in cases.items():
        found = measure(folder, "run", *arguments)
        table, base = found.run.steps, base or found.step_ms
        print_row(
            label,
            f"{found.step_ms:.1f}",
            f"{found.step_ms / base:.1f}",
            f"{1000 * table['solve_seconds'].iloc[0]:.0f}",
            f"{table['rounds'].mean():.1f}" if "rounds" in table else "",
            f"{found.megabytes.max():.0f}",
        )


def day(folder):
    federation.day(folder, short=False)


def seconds(action, repeats=5):
    found = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        found.append(time.perf_counter() - started)
    return min(found)


def kernels(_):
    """Our own solvers against the libraries that they replace, on the same input."""
    print_header("Task", "Ours, ms", "Library", "Its time, ms", "Ratio")

    def compare(task, ours, library, theirs):
        print_row(
            task, f"{1000 * ours:.2f}", library, f"{1000 * theirs:.2f}", f"{theirs / ours:.0f}"
        )

    solve = InteriorPoint.solve
    for sites, scenario in (("single", HIGH_LOAD), ("three", THREE_PHASE)):
        with mock.patch.object(InteriorPoint, "solve", autospec=True, side_effect=solve) as spy:
            list(Study(*scenario).loop(3))
        last = spy.call_args.args
        ours = seconds(lambda last=last: solve(*last))
        theirs = seconds(lambda last=last: solve_with_clarabel(last[0]._layout, last[1]), 1)
        compare(f"A warm cone program, {sites}-phase sites", ours, "Clarabel", theirs)

    matrix, no_ports = Study(*HIGH_LOAD).case.feeder.admittance, np.zeros((0, 2), np.int64)
    currents = np.ones((30, matrix.shape[0]), complex)
    factors, lu = iteration.factor(matrix, no_ports), splu(sparse.csc_array(matrix))
    none, packed, work = simd.empty(4, 0), simd.pack(currents), simd.empty(1, 2 * lu.shape[0] + 2)
    ours = seconds(
        lambda: iteration.iterate_linear(factors, none, none, packed, none, work, 1.0, 1)
    )
    theirs = seconds(lambda: lu.solve(currents.T))
    compare("One network solve for 30 steps", ours, "SuperLU", theirs)


def main():
    parts = {part.__name__: part for part in (accuracy, steps, day, kernels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    chosen = parser.parse_args().parts or parts
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for name in chosen:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
