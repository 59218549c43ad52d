"""A PV and a battery on every roof: `python -m tests.benchmarks.many_sites [--beside CHECKOUT]`.

With another checkout of the project, two sizes are also timed with its code.
"""

import argparse
import random
import tempfile
from pathlib import Path

import numpy as np
import opendssdirect
import tomli_w

from tests.benchmarks.public import if_present
from tests.benchmarks.speed import HIGH_LOAD, measure
from tests.benchmarks.tables import print_header, print_row
from tests.reference.replay import failures
from tests.support import ROOT

MINUTES, HORIZON = 6, 30
FEEDERS = {
    "Circuit 5": ("feeders/opendss/ckt5/Master_ckt5.dss", (100, 250, 1000)),
    "8500-node": ("feeders/opendss/8500-Node/Master.dss", (100, 1177)),
}
BATTERY = {"kva": 5, "kwh": 13.5}
SITES_BESIDE = 250
REPEATS = 5  # of the smallest run, whose time moves the most; the middle one is reported
WITHIN_REACH = "limits.v_max=1.14"  # of 100 sites on the 8500-node feeder
DEFAULT_LIMITS = "limits.v_min=0.95", "limits.v_max=1.05"


def customers(master):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss(f'redirect "{master}"')
    found = (dss.CktElement.BusNames()[0] for load in dss.Loads if load.Phases() < 3)
    return sorted({bus.removesuffix(".0") for bus in found})


def rooftops(master, count, folder):
    """A 7.6 kVA PV and a 5 kVA, 13.5 kWh battery at seeded customers, under passing clouds."""
    sites = random.Random(0).sample(customers(master), count)
    minutes = np.arange(MINUTES + HORIZON)
    scenario = {
        "battery": [{"name": f"b{n}", "bus": site} | BATTERY for n, site in enumerate(sites)],
        "pv": [{"name": f"pv{n}", "bus": site, "kva": 7.6} for n, site in enumerate(sites)],
        "feeder": {"model": str(master)},
        "time": {"duration": f"{MINUTES}min"},
        "profiles": {
            "load": (0.66 + 0.02 * np.cos(minutes / 4)).tolist(),
            "solar": (0.6 + 0.25 * np.cos(minutes / 1.5)).tolist(),
            "price": np.where(minutes < 20, 60.0, 150.0).tolist(),
        },
        "limits": {"v_min": 0.9, "v_max": 1.06},
    }
    path = folder / f"{master.stem}_{count}.toml"
    path.write_text(tomli_w.dumps(scenario))
    return path


def report(label, found, scenario=None):
    steps = found.run.steps
    gap = steps["gap_percent"].max(skipna=False)
    print_row(
        label,
        f"{found.step_ms / 1000:.3g}",
        f"{steps['solve_seconds'].iloc[0]:.2g}",
        f"{steps['objective'].iloc[0]:.7g}",
        "" if np.isnan(bound := steps["lower_bound"].iloc[0]) else f"{bound:.7g}",
        ", ".join(f"`{status}`" for status in steps["status"].unique()),
        "" if np.isnan(gap) else f"{gap:.2g}",
        "" if scenario is None else failures(scenario, found.run.path) or "passes",
        f"{found.megabytes.max():.0f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
    other = parser.parse_args().beside
    print_header(
        *("Feeder, sites, objective", "Median step, s", "First step, s", "First objective"),
        *("Its bound", "Statuses", "Worst gap, %", "Replay", "Memory, MB"),
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        labels = {ROOT: "IEEE 123, 16, `losses`"}
        if other:
            labels[other] = "the same, other checkout"
        in_turn = [
            [measure(folder, "run", *HIGH_LOAD, checkout=each) for each in labels]
            for _ in range(REPEATS)
        ]
        for label, runs in zip(labels.values(), zip(*in_turn, strict=True), strict=True):
            report(label, sorted(runs, key=lambda found: found.step_ms)[REPEATS // 2])
        slow = "controller.method=relaxed", "time.duration=3min"
        report("the same by `relaxed`", measure(folder, "run", *HIGH_LOAD, *slow))
        for feeder, (relative, counts) in FEEDERS.items():
            master = if_present(relative)
            objectives = ("losses", "cost", "peak") if feeder == "Circuit 5" else ("losses",)
            for objective in objectives if master else ():
                for count in counts:
                    scenario = rooftops(master, count, folder)
                    given = folder, "run", scenario, f"controller.objective={objective}"
                    report(f"{feeder}, {count:,}, `{objective}`", measure(*given), scenario)
                    if other and (count, objective) == (SITES_BESIDE, "losses"):
                        report("the same, other checkout", measure(*given, checkout=other))
                    if objective != "losses" and count != SITES_BESIDE:
                        found = measure(*given, *DEFAULT_LIMITS)
                        report("the same, default limits", found, scenario)
                    if (feeder, count) == ("8500-node", 100):
                        report(
                            f"the same, `{WITHIN_REACH}`", measure(*given, WITHIN_REACH), scenario
                        )


if __name__ == "__main__":
    main()
