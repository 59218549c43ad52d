"""A year of IEEE 123 at 15-minute steps in one process: where the time goes, and the memory.

python -m tests.benchmarks.long_study [--days 365] [--horizons 30min 4h]
"""

import argparse
import tempfile
import time

import psutil

import cosim
from tests.benchmarks.tables import print_header, print_row


def measure(days, horizon):
    keys = {"time.start": "2026-01-01T00:00:00", "time.step": "15min", "time.duration": f"{days}d"}
    keys["controller.horizon"] = horizon
    memory, process = [], psutil.Process()
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        with cosim.Simulation("ieee123", overrides=keys, out=folder) as simulation:
            for _ in simulation:
                if simulation.steps_done in (simulation.steps // 10, simulation.steps):
                    memory.append(process.memory_info().rss / 1e6)
        seconds = time.perf_counter() - began  # with loading the feeder and writing the summary
        steps = simulation.close().steps
    outside = seconds - steps["solve_seconds"].sum()
    print_row(
        horizon,
        f"{len(steps):,}, {steps['status'].str.startswith('fallback').sum()}",
        f"{seconds:.0f}",
        f"{1000 * outside / len(steps):.2f}",
        f"{outside / seconds:.0%}",
        ", ".join(f"{each:.0f}" for each in memory),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--horizons", nargs="+", default=["30min", "4h"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:  # imports, and compiling the solver
        cosim.run("ieee123", overrides=["time.duration=2min"], out=folder, in_process=True)
    print_header(
        *("Horizon", "Steps, fallbacks", "Wall time, s", "Outside the controller, ms a step"),
        *("Share outside", "Memory after a tenth and at the end, MB"),
    )
    for horizon in arguments.horizons:
        measure(arguments.days, horizon)


if __name__ == "__main__":
    main()
