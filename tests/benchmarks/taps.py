"""A cloudy day with dispatched taps and capacitors, against the feeder's own controls.

Run as `python -m tests.benchmarks.taps [day|speed|foresight] [34 123 8500]`.
It needs the public feeders and the measured days.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import cosim
from cosim.case import load_case
from cosim.dispatch.controller import Controller
from cosim.plants.plant import Plant
from tests.benchmarks.public import required
from tests.benchmarks.tables import print_header, print_row
from tests.positions.plain import Plain, replay_error

WEIGHTS = {"losses": 1, "curtailment": 1, "operations": 0.4}
# The master, the number of sites, and each site's PV in kVA. Its battery is half of that.
FEEDERS = {
    "34": ("34Bus/ieee34Mod1.dss", 8, 100),
    "123": ("123Bus/IEEE123Master.dss", 16, 100),
    "8500": ("8500-Node/Master.dss", 16, 150),
}
CONTROLLERS = {
    "Local controls": {"feeder.controls": "active", "controller.method": "none"},
    "Local controls, inverters dispatched": {"feeder.controls": "active"},
    "All dispatched": {"feeder.controls": "dispatched"},
}


def master(name):
    return required(f"feeders/opendss/{FEEDERS[name][0]}")


def scenario(name, keys):
    """The sites are spread evenly through the model's list of medium-voltage nodes."""
    _, sites, kva = FEEDERS[name]
    profile = {"file": str(required("profiles/cloudy_day.csv"))}
    base = {
        "feeder.model": str(master(name)),
        "battery": [],
        "pv": [],
        "limits": {},
        "time.start": "2018-10-14T00:00",
        "profiles.load": profile,
        "profiles.solar": profile,
        "controller.objective": WEIGHTS,
    }
    feeder = load_case(cosim.load_scenario("ieee13", base)).feeder
    nodes = np.array(feeder.nodes)[(feeder.base_kv > 2) & (feeder.base_kv < 20) & feeder.energised]
    buses = nodes[np.linspace(len(nodes) // 8, len(nodes) - 8, sites).astype(int)].tolist()
    base["pv"] = [{"name": f"pv{n}", "bus": bus, "kva": kva} for n, bus in enumerate(buses)]
    base["battery"] = [
        {"name": f"b{n}", "bus": bus, "kva": kva / 2, "kwh": kva} for n, bus in enumerate(buses)
    ]
    return cosim.load_scenario("ieee13", base | keys)


def day(name):
    keys = {"time.step": "15min", "time.duration": "1d", "controller.horizon": "2h"}
    keys |= {"time.step": "1h", "controller.horizon": "3h"} if name == "8500" else {}
    for title, own in CONTROLLERS.items():
        with tempfile.TemporaryDirectory() as folder:
            chosen = scenario(name, keys | own | {"controller.bound": False})
            with cosim.Simulation(chosen, out=Path(folder) / "run") as simulation:
                list(simulation)
            run = cosim.open_run(simulation.path)
            found = run.summary
            operations = found["tap_operations"] + found["capacitor_operations"]
            spent = (
                found["losses_kwh"] + found["curtailed_kwh"] + WEIGHTS["operations"] * operations
            )
            replayed = (
                f"{replay_error(run, Plain(master(name))):.0e}" if "positions" in run.steps else ""
            )
            print_row(
                *(name, title, f"{found['violating_node_minutes']:,.0f}", found["tap_operations"]),
                *(
                    found["capacitor_operations"],
                    f"{spent:,.0f}",
                    found["fallback_steps"],
                    replayed,
                ),
            )


def loop(name, keys):
    """Each step's decision, outcome and processor time."""
    case = load_case(scenario(name, keys))
    plant, controller = Plant(case), Controller(case)
    for _ in range(case.scenario.steps):
        state, began = plant.measure(), time.process_time()
        decision = controller.decide(state)
        seconds = time.process_time() - began
        yield decision, plant.apply(decision.setpoints), seconds


def speed(name):
    """The two loops take their steps in turn, through the cloudiest part of the day.

    Within the wide limits, fixed controls have an easy problem.
    """
    minutes = 12 if name == "8500" else 45
    keys = {"time.start": "2018-10-14T13:00", "time.duration": f"{minutes}min"}
    for low, high in ((0.95, 1.05), (0.9, 1.1))[name == "8500" :]:
        keys |= {"controller.horizon": "30min", "limits": {"v_min": low, "v_max": high}}
        loops = (loop(name, keys | {"feeder.controls": each}) for each in ("fixed", "dispatched"))
        fixed, moved = np.array([(a[2], b[2]) for a, b in zip(*loops, strict=True)]).T
        ratios = [how(moved) / how(fixed) for how in (np.median, np.mean, np.max)]
        ratios.append(moved.max() / np.median(fixed))
        cells = (f"{each:.1f}" for each in ratios)
        print_row(name, f"{low} to {high}", f"{1e3 * np.median(fixed):.0f}", *cells)


def foresight(name):
    keys = {"time.start": "2018-10-14T06:00", "time.duration": "14h", "time.step": "15min"}
    keys |= {"controller.horizon": "30min", "controller.bound": False, "feeder.controls": "active"}
    keys |= {"time.step": "1h", "controller.horizon": "1h"} if name == "8500" else {}
    errors = np.array(
        [
            np.abs(decision.predicted_pu - outcome.node_pu).max()
            for decision, outcome, _ in loop(name, keys)
            if outcome.tap_operations or outcome.capacitor_operations
        ]
    )
    print_row(name, len(errors), f"{(errors <= 1e-4).mean():.0%}", f"{errors.max():.0e}")


HEADERS = {
    day: (
        *("Controller", "Node-minutes outside limits", "Tap operations", "Capacitor operations"),
        *("Objective, kWh", "Fallback steps", "Replay error, p.u."),
    ),
    speed: (
        "Limits",
        "Fixed, median ms",
        "Median",
        "Mean",
        "Slowest",
        "Slowest over the fixed median",
    ),
    foresight: ("Steps with a move", "Within 1e-4 p.u.", "Worst error, p.u."),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=[each.__name__ for each in HEADERS])
    parser.add_argument("feeders", nargs="*", default=list(FEEDERS))
    arguments = parser.parse_args()
    study = next(each for each in HEADERS if each.__name__ == arguments.study)
    print_header("Feeder", *HEADERS[study])
    with threadpool_limits(1):
        for name in arguments.feeders:
            study(name)


if __name__ == "__main__":
    main()
