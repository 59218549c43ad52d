"""Certified gaps and the bound's cost: `python -m tests.benchmarks.bound [--short]`."""

import argparse
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from cosim.case import load_case
from cosim.dispatch.bound.certificate import LowerBound
from cosim.dispatch.controller import Controller
from cosim.plants.plant import Plant
from cosim.scenario.load import load_scenario
from cosim.workflows.init import init
from tests.benchmarks.many_sites import FEEDERS, rooftops
from tests.benchmarks.public import if_present
from tests.benchmarks.speed import large_scenario
from tests.benchmarks.tables import print_header, print_row
from tests.reference.scenarios import LOAD_SCALES, an_hour, reference

BUNDLED = {"IEEE 34": "ieee34", "IEEE 37": "ieee37"}
PUBLIC = {
    "European LV": "LVTestCase/Master.dss",
    "EPRI ckt5": "ckt5/Master_ckt5.dss",
    "EPRI ckt24": "ckt24/master_ckt24.dss",
}
OBJECTIVES = {
    "`phase_losses`": {"controller.objective": "phase_losses"},
    "`cost`": {"controller.objective": "cost", "profiles.price": 50},
    "`cost`, negative price": {"controller.objective": "cost", "profiles.price": -50},
    "`peak`": {"controller.objective": "peak"},
    "`voltage_deviation`": {"controller.objective": "voltage_deviation"},
}


def closed_loop(source, overrides, steps):
    """Each step's decision, and the CPU seconds that its bound took."""
    case = load_case(load_scenario(source, overrides))
    controller, plant, compute = Controller(case), Plant(case), LowerBound.compute
    decisions, seconds = [], []

    def timed(*arguments):
        started = time.process_time()
        bound = compute(*arguments)
        seconds.append(time.process_time() - started)
        return bound

    with mock.patch.object(LowerBound, "compute", timed):
        for _ in range(steps):
            decisions.append(controller.decide(plant.measure()))
            plant.apply(decisions[-1].setpoints)
    plant.close()
    return decisions, seconds


def row(label, source, overrides, steps):
    decisions, seconds = closed_loop(source, overrides, steps)
    gaps = [each.gap_percent for each in decisions if each.gap_percent is not None]
    figures = ("", "")
    if gaps:
        figures = tuple(f"{float(f'{x:.2g}'):g}" for x in (np.median(gaps), max(gaps)))
    cost = f"{1000 * np.median(seconds):.1f}" if seconds else ""
    print_row(label, f"{len(gaps)} of {steps}", *figures, cost)


def public_rows(scenario):
    for label, master in PUBLIC.items():
        if model := if_present(f"feeders/opendss/{master}"):
            init(model, out=scenario, force=True)
            row(label, scenario, {"limits.v_min": 0.9}, 3)
    if model := if_present(FEEDERS["Circuit 5"][0]):
        heavy = {"profiles.load": 0.9}
        row("EPRI ckt5, 1,000 roofs, load 0.9", rooftops(model, 1000, scenario.parent), heavy, 3)
    if model := if_present(FEEDERS["8500-node"][0]):
        wide = {"limits.v_min": 0.9, "limits.v_max": 1.06}
        row("8500-node, 50 sites", large_scenario(model, scenario.parent), wide, 3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="three steps, and no large feeders")
    short = parser.parse_args().short
    hour, few = (3, 3) if short else (60, 10)
    print_header(
        *("Case", "Steps with a bound", "Median gap, %", "Largest gap, %", "Median CPU time, ms"),
    )
    for name in LOAD_SCALES:
        row(f"`{name}`", reference(name), an_hour(name), hour)
    high_load = reference("ieee123_high_load")
    ahead = [*an_hour(high_load.stem), "controller.horizon=300min"]
    row("`ieee123_high_load`, 300 steps ahead", high_load, ahead, 3)
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder) / "scenario.toml"
        for label, model in BUNDLED.items():
            init(model, out=scenario, force=True)
            row(label, scenario, {"limits.v_min": 0.9}, few)
        if not short:
            public_rows(scenario)
    for label, overrides in OBJECTIVES.items():
        row(f"`ieee123_high_load`, {label}", high_load, overrides, few)
    for name in ("arbitrage", "peak_shaving", "head_tracking"):
        row(f"`{name}`, bundled", name, {}, few)
    row("`ieee13`, bundled, method `relaxed`", "ieee13", {"controller.method": "relaxed"}, 1)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
