"""The figures of docs/inverters.md: `python -m tests.benchmarks.inverters`."""

import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np

from cosim.case import load_case
from cosim.dispatch.controller import Controller
from cosim.dispatch.model.network import Network
from cosim.network.opendss.read import read_feeder
from cosim.plants.plant import Plant
from cosim.scenario.load import load_scenario
from tests.circuits import HEAD, TAIL, case_of, write
from tests.dispatch.closed_loop import Loop, prediction_error
from tests.inverters.test_opender import KVA, SETTINGS, largest_difference

SUNNY = ("pv.*.kva=250", "profiles.load.scale=0.7")
STANDARD = ("volt_var=true", "volt_watt=true")
EARLY = ("volt_var=true", "volt_watt=[[1.03, 1], [1.07, 0]]")
HOURS = {
    "as bundled": ((), STANDARD),
    "250 kVA PVs, light load": (SUNNY, STANDARD),
    "the same, volt-watt from 1.03 p.u.": (SUNNY, EARLY),
}


def opender(folder):
    feeder = read_feeder(write(folder, HEAD + TAIL))
    worst = max(
        (largest_difference(feeder, kind, kw, name, 1000), kind, kw, name)
        for kind in ("pv", "battery")
        for kw in (85, 95, 100)
        for name in SETTINGS
    )
    print(f"largest difference from OpenDER: {100 * worst[0] / KVA:.2g}% of rating", worst[1:])


def ieee123(folder):
    for name, (overrides, keys) in HOURS.items():
        on_curves = [f"pv.pv{number}.{key}" for number in range(1, 17, 2) for key in keys]
        case = load_case(load_scenario("ieee123", [*overrides, *on_curves]))
        loop = Loop(case, Plant(case), Controller(case))
        decisions, outcomes = loop.run()
        with closing(Plant(case)) as idle:
            free = loop.limited_pu([idle.apply(idle.idle()) for _ in outcomes])
        voltages = loop.limited_pu(outcomes)
        print(
            f"{name}: error {max(map(prediction_error, decisions, outcomes)):.1e} p.u.,"
            f" {voltages.min():.5f} to {voltages.max():.5f} p.u.,"
            f" with no dispatch {free.min():.4f} to {free.max():.4f},"
            f" {dict(Counter(each.status for each in decisions))}"
        )


def scaling(folder):
    """A horizon's power flow and gradient, with the curves and without, side by side."""
    for count in (250, 1000, 4000):
        homes = "".join(
            f"new line.s{n} phases=1 bus1={'ab'[n % 2]}.{n % 3 + 1} bus2=h{n}.{n % 3 + 1}"
            f" r1={count / 25} x1={count / 25} r0={count / 25} x0={count / 25} c1=0 c0=0\n"
            f"new load.h{n} phases=1 bus1=h{n}.{n % 3 + 1} kv=7.2 kw={1000 / count}\n"
            for n in range(count)
        )
        path, seconds = write(folder, HEAD + homes + TAIL), []
        for keys in ({}, {"volt_var": True, "volt_watt": True}):
            rule = {"share": 1, "pv": {"kva": 8000 / count, **keys}}
            case = case_of(path, {"fleet": [rule]})
            network = Network(case.feeder, case.fleet, case.limits)
            p_kw = np.linspace(0.3, 1, 30)[:, None] * case.fleet.terminal_kva
            point = np.ones((30, len(case.feeder.loads))), network.injection(p_kw, 0 * p_kw)
            times = []
            for _ in range(4):
                began = time.process_time()
                voltages = network.flow.solve(*point)
                network.flow.adjoint(*point, voltages, voltages, 1e-6)
                times.append(time.process_time() - began)
            seconds.append(min(times))
        print(
            f"{count} inverters: {1e6 * seconds[1] / count:.0f} µs each,"
            f" {seconds[1] / seconds[0]:.1f} times the time without curves"
        )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (opender, ieee123, scaling)}
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or parts:
            parts[part](Path(scratch))
