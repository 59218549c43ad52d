"""Schedules of taps and capacitors against every position solved in plain OpenDSS.

Run as `python -m tests.benchmarks.enumeration [--draws N]`. It reads the bundled models.
"""

import argparse
from itertools import product

import numpy as np

from cosim.bundled import bundled
from cosim.case import load_case
from cosim.dispatch.controller import Controller
from cosim.plants.plant import Plant
from cosim.scenario.load import load_scenario
from tests.benchmarks.tables import print_header, print_row
from tests.positions.plain import Plain, Table

ROWS = 6
OBJECTIVES = (
    {"cost": 1, "operations": 0.1},
    {"cost": 1, "operations": 0.01},
    {"losses": 1, "operations": 0.05},
    {"losses": 1, "operations": 0.5},
    {"voltage_deviation": 1, "operations": 0.002},
    {"peak": 1, "operations": 0.5},
)


def units(taps, capacitors):
    found = {tuple(f"transformer.{n}" for n in names.split()): at for names, at in taps.items()}
    return found | {(f"capacitor.{name}",): range(2) for name in capacitors.split()}


def battery(bus, kw, levels, with_vars):
    """A lossless one, and the powers to enumerate: a grid that reaches out to its rating."""
    keys = {"name": "b", "bus": bus, "kva": kw, "kwh": 2 * kw, "soc": 0.5, "soc_min": 0}
    keys |= {"charge_efficiency": 1, "discharge_efficiency": 1}
    grid = product(np.linspace(-kw, kw, levels), np.linspace(-1, 1, 9) if with_vars else [0])
    powers = [(p, share * np.sqrt(kw**2 - p**2)) for p, share in grid]
    return keys | ({} if with_vars else {"min_power_factor": 1}), powers


WIDE, NARROW = range(-6, 10), range(-2, 10)
# By title: the model, its gangs, its loads, its limits and its battery.
STUDIES = {
    "IEEE 13": (
        "ieee13",
        units({"reg1": WIDE, "reg2": WIDE, "reg3": WIDE}, "cap1 cap2"),
        (0.2, 0.4, 0.65, 0.9),
        (0.95, 1.05),
        None,
    ),
    "IEEE 34, banks ganged": (
        "ieee34",
        units(
            {"reg1a reg1b reg1c": range(-4, 16), "reg2a reg2b reg2c": range(-4, 16)}, "c844 c848"
        ),
        (0.3, 0.45, 0.6, 0.75),
        (0.92, 1.06),
        None,
    ),
    "IEEE 123, five of its units": (
        "ieee123",
        units({"reg1a": range(-3, 8), "reg4a": range(-2, 11), "reg4c": range(-2, 8)}, "c83 c88a"),
        (0.3, 0.55, 0.8, 1.0),
        (0.95, 1.05),
        None,
    ),
    "IEEE 13 ganged, a battery with vars": (
        "ieee13",
        units({"reg1 reg2 reg3": NARROW}, "cap1 cap2"),
        (0.3, 0.55, 0.8, 0.95),
        (0.95, 1.05),
        battery("675.3", 200, 11, with_vars=True),
    ),
    "IEEE 13, a battery without": (
        "ieee13",
        units({"reg1": range(0, 10), "reg3": range(0, 10)}, "cap1 cap2"),
        (0.3, 0.55, 0.8, 0.95),
        (0.95, 1.05),
        battery("675.1", 300, 11, with_vars=False),
    ),
}


def tabulate(model, gangs, loads, limits, store):
    terminal, powers = (store[0]["bus"], store[1]) if store else (None, [(0, 0)])
    return Table(Plain(bundled("models")[model]), gangs, loads, terminal, powers)


def excess_percent(study, table, loads, weights, prices):
    """Of the product's objective over the enumerated optimum; None where there is none."""
    model, _, _, limits, store = study
    kwh = store and (0, store[0]["kva"], 2 * store[0]["kva"])
    best = table.optimum(loads, weights, prices, limits, kwh)
    if not np.isfinite(best):
        return None
    keys = table.scenario(loads, weights, prices) | {
        "feeder.model": model,
        "battery": [store[0]] if store else [],
        "pv": [],
        "limits": {"v_min": limits[0], "v_max": limits[1]},
        "controller.bound": False,
    }
    case = load_case(load_scenario("ieee13", keys))
    decision = Controller(case).decide_horizon(Plant(case).measure())[0]
    return 100 * (decision.objective / best - 1) if decision.status == "feasible" else np.inf


def compare(study, table, draws):
    random, found = np.random.default_rng(1), []
    for weights in OBJECTIVES[: -1 if study[4] else None] * draws:
        loads = random.choice(study[2], ROWS).tolist()
        prices = random.integers(40, 160, ROWS).tolist()
        found.append(excess_percent(study, table, loads, weights, prices))
    return [each for each in found if each is not None]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1, help="of loads and prices, per objective")
    draws = parser.parse_args().draws
    print_header("Feeder", "Flows", "Problems", "Within 0.001%", "Worst excess, %")
    for title, study in STUDIES.items():
        table = tabulate(*study)
        found = np.array(compare(study, table, draws))
        print_row(
            title, f"{table.low.size:,}", len(found), (found < 1e-3).sum(), f"{found.max():.4f}"
        )


if __name__ == "__main__":
    main()
