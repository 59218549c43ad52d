"""Tables III and IV of Nazir et al.: gap and solve times of `relaxed` over an hour, in four cases.

python -m tests.benchmarks.paper_tables [--minutes 2] [--jobs 2] [--out DIR [--read]]
"""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pandas as pd
import psutil
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from threadpoolctl import threadpool_limits

from cosim.case import load_case
from cosim.dispatch.controller import Controller
from cosim.dispatch.relaxed import method
from cosim.dispatch.relaxed.nlp import AcProblem
from cosim.dispatch.relaxed.socp import Relaxation
from cosim.plants.plant import Plant
from cosim.scenario.load import load_scenario
from tests.benchmarks.tables import print_table

# RMS and worst gap in percent; mean and deviation of the SOCP's, the NLP's and the total seconds.
PUBLISHED = {
    "LL": ((0.43, 1.25), (42.4, 6.3), (1.8, 0.3), (44.2, 6.4)),
    "HL": ((0.83, 0.91), (17.9, 1.5), (2.2, 0.8), (20.1, 1.6)),
    "LH": ((1.14, 1.33), (31.4, 9.6), (1.9, 0.2), (33.3, 9.6)),
    "HH": ((0.88, 2.10), (24.1, 2.2), (2.1, 0.7), (26.3, 2.5)),
}
TIMED = {
    "step": (Controller, "decide"),
    "socp": (Relaxation, "solve"),
    "nlp": (AcProblem, "decoupled"),
    "clarabel": (CLARABEL, "solve_via_data"),
}


def closed_loop(name, minutes, log):
    """Writes a row per step as it goes, with the CPU seconds of each part."""
    overrides = {"time.duration": f"{minutes}min", "controller.bound": False}
    case = load_case(load_scenario(f"paper_{name.lower()}", overrides))
    rows = []

    def timed(part, function):
        def call(*arguments, **keywords):
            began = time.process_time()
            result = function(*arguments, **keywords)
            rows[-1][part] += time.process_time() - began
            return result

        return call

    with ExitStack() as stack:
        plant, controller = stack.enter_context(closing(Plant(case))), Controller(case)
        for part, (owner, attribute) in TIMED.items():
            function = timed(part, getattr(owner, attribute))
            stack.enter_context(patch.object(owner, attribute, function))
        for _ in range(minutes):
            rows.append(dict.fromkeys(TIMED, 0.0))
            decision = controller.decide(plant.measure())
            outcome = plant.apply(decision.setpoints)
            limited = outcome.monitor_pu[case.limits.monitors]
            outside = np.maximum(limited - case.limits.upper, case.limits.lower - limited)
            rows[-1] |= decision.figures | {
                "optimal": decision.status in ("optimal", "feasible"),
                "wall": decision.solve_seconds,
                "error": abs(decision.predicted_pu - outcome.node_pu).max(),
                "violation": outside.max(initial=0),
                "megabytes": peak_megabytes(),
            }
            pd.DataFrame(rows).to_csv(log, index=False)
            print(f"{name} {len(rows)}/{minutes}", end="\r", file=sys.stderr)


def run_case(name, minutes, folder):
    with threadpool_limits(1):
        with patch.object(method, "Relaxed", partial(method.Relaxed, phase_cuts=False)):
            closed_loop(name, 1, folder / f"{name}_plain.csv")
        closed_loop(name, minutes, folder / f"{name}.csv")


def peak_megabytes():
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    per_megabyte = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_megabyte


def gap_row(name, steps, plain):
    gap, (rms, worst) = steps["relaxation_gap_percent"].to_numpy(), PUBLISHED[name][0]
    return [
        name,
        f"{np.sqrt(np.mean(gap**2)):.2f} ({rms:.2f})",
        f"{gap.max():.2f} ({worst:.2f})",
        f"{gap[0]:.2f}",
        f"{plain['relaxation_gap_percent'][0]:.2f}",
        f"{(steps['optimal'] & (steps['socp_converged'] == 1)).sum()} of {len(steps)}",
        f"{steps['error'].max():.0e}",
        f"{steps['violation'].max():.0e}",
    ]


def time_row(name, steps):
    ratio = steps["step"] / steps["clarabel"]
    parts = [
        f"{steps[part].mean():.1f} ± {steps[part].std(ddof=0):.1f} ({mean} ± {deviation})"
        for part, (mean, deviation) in zip(
            ("socp", "nlp", "step"), PUBLISHED[name][1:], strict=True
        )
    ]
    return [
        name,
        *parts,
        f"{steps['wall'].mean():.1f}",
        f"{ratio.mean():.2f}",
        f"{ratio.max():.2f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=60, help="of each case")
    parser.add_argument("--jobs", type=int, default=1, help="cases at once")
    parser.add_argument("--out", type=Path, help="a folder that keeps every step's figures")
    parser.add_argument("--read", action="store_true", help="only print what --out holds so far")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        folder = options.out or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        if not options.read:
            with ProcessPoolExecutor(options.jobs, max_tasks_per_child=1) as pool:
                list(pool.map(partial(run_case, minutes=options.minutes, folder=folder), PUBLISHED))
        logs = {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}
    gaps = [gap_row(name, logs[name], logs[f"{name}_plain"]) for name in PUBLISHED]
    times = [time_row(name, logs[name]) for name in PUBLISHED]
    header = ["Case", "RMS gap, %", "Worst gap, %", "First step, %", "The same, paper's cones only"]
    header += ["Steps converged", "Voltage error, p.u.", "Violation, p.u."]
    print_table("Table III (published in brackets)", header, gaps)
    header = ["Case", "SOCP, CPU s", "NLP, CPU s", "Step, CPU s", "Step, wall s"]
    header += ["Step / Clarabel, mean", "Worst"]
    print_table("Table IV (published in brackets)", header, times)
    print(f"\nPeak memory: {max(log['megabytes'].max() for log in logs.values()):.0f} MB")


if __name__ == "__main__":
    main()
