"""What a period of `cosim relax` costs, and what method `balanced` loses on unbalanced feeders.

python -m tests.benchmarks.balanced [--short]
"""

import argparse
import tempfile
import time

import pandas as pd

import cosim
from cosim.balanced.formulations import FORMULATIONS
from tests.benchmarks.bobo import FEEDERS
from tests.benchmarks.public import required
from tests.benchmarks.tables import print_table


def study(feeder, every):
    tables = {
        kind: required(f"feeders/balanced/{feeder}_{kind}.csv") for kind in ("lines", "buses")
    }
    return {
        "feeder": tables | {"variable_capacitors": True},
        "profiles": {"file": required("feeders/balanced/year.csv"), "every": every},
    }


def timed(document, scratch, workers):
    began = time.perf_counter()
    found = cosim.relax(document, out=scratch, force=True, workers=workers, report=False)
    return time.perf_counter() - began, found.results


def period_costs(scratch, every):
    """The whole call counts: reading, compiling, conditions, load flows and writing."""
    timed(study(FEEDERS[0], 8760), scratch, 1)  # imports
    rows = []
    for name in FORMULATIONS:
        rows.append([name])
        for feeder in FEEDERS:
            document = study(feeder, every) | {"study": {"formulations": name}}
            seconds, results = timed(document, scratch, 1)
            # Periods with the same values are solved once, and show the same time.
            solving = results.drop_duplicates(["load", "solar"])["solve_seconds"]
            rows[-1] += [f"{1000 * solving.mean():.1f}", f"{seconds / solving.sum():.2f}"]
    header = [f"{size}: {what}" for size in (34, 123) for what in ("solver, ms", "all / solver")]
    print_table(f"A period, over {len(results)} of them", ["Formulation", *header], rows)


def cores(scratch, every):
    one, results = timed(study(FEEDERS[0], every), scratch, 1)
    every_core, _ = timed(study(FEEDERS[0], every), scratch, None)
    row = [f"{len(results):,}", f"{one:.1f}", f"{every_core:.1f}", f"{one / every_core:.2f}"]
    print_table("IEEE 34, all formulations", ["Solves", "One core, s", "All, s", "Ratio"], [row])


def unbalance(scratch, duration):
    rows = []
    methods = {"none": "socp", "reduced": "socp", "balanced": "nick"}
    for name in ("ieee13", "ieee123"):
        for method, formulation in methods.items():
            keys = {"controller.method": method, "controller.formulation": formulation}
            keys |= {"time.duration": duration, "controller.bound": False}
            out = f"{scratch}/{name}-{method}"
            run = cosim.run(name, out=out, overrides=keys, report=False)
            error = run.steps.get("balanced_voltage_error_pu", pd.Series(dtype=float)).max()
            figures = [run.summary["losses_kwh"], run.summary["max_violation_pu"], error]
            shown = ["" if pd.isna(x) else f"{round(x, 5):.3g}" for x in figures]
            rows.append([name, method, *shown])
    header = ["Scenario", "Method", "Losses, kWh", "Worst violation, p.u.", "Model error, p.u."]
    print_table(f"Closed loop over {duration}", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--short", action="store_true", help="few periods and steps")
    parser.add_argument("--only", choices=["periods", "cores", "unbalance"])
    arguments = parser.parse_args()
    every, duration = (365, "2min") if arguments.short else (19, "15min")
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.only in (None, "periods"):
            period_costs(f"{scratch}/study", every)
        if arguments.only in (None, "cores"):
            cores(f"{scratch}/study", every)
        if arguments.only in (None, "unbalance"):
            unbalance(scratch, duration)


if __name__ == "__main__":
    main()
