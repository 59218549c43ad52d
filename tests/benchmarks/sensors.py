"""Control from few sensors and a wrong model: violations, realised risk, cost in time, and a peak.

Run as `python -m tests.benchmarks.sensors [ieee123] [ckt5] [risk] [peak]`.
All but `peak` need the public feeders and the measured days.
"""

import argparse
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from threadpoolctl import threadpool_limits

from cosim.case import load_case
from cosim.dispatch.controller import Controller
from cosim.dispatch.estimation.sensed import SensedForecast
from cosim.federation.impairments import Impairments
from cosim.network.opendss.read import read_feeder
from cosim.plants.plant import Plant
from cosim.scenario.load import load_scenario
from tests.benchmarks.public import required

SENSED = {"sensors.voltages": "devices"}
IGNORED, ESTIMATED, MEASURED = "Readings ignored", "Head and devices", "Everything measured"
CONTROLLERS = {
    "`none`": {"controller.method": "none"},
    "`local`": SENSED | {"controller.method": "local"},
    IGNORED: SENSED | {"controller.correction": False},
    ESTIMATED: SENSED,
    MEASURED: {},
}


def write_profiles(path, loads, homes, seed):
    """Two days. Each load is a steady part, and the mean of some households, others on each day."""
    files = sorted(required("feeders/opendss/LVTestCase").glob("*/load_profile_*.txt"))
    households, random = np.array([np.loadtxt(file) for file in files]), np.random.default_rng(seed)
    days = []
    for _ in range(2):
        drawn = random.integers(len(files), size=(len(loads), homes))
        minutes = (np.arange(1440) + random.integers(-45, 45, (*drawn.shape, 1))) % 1440
        days.append(households[drawn[..., None], minutes].mean(axis=1))
    values = np.hstack(days)
    table = pd.DataFrame((0.3 + 0.7 * values / values.mean(axis=0).max()).T.round(4), columns=loads)
    suns = [
        pd.read_csv(required(f"profiles/{sky}_day.csv"))["solar"] for sky in ("clear", "cloudy")
    ]
    table["solar"] = np.concatenate(suns)
    table.index = pd.date_range("2018-10-13", periods=2880, freq="min", name="time")
    table.to_parquet(path)


def write_scenario(folder, name, seed=0):
    is_small = name == "ieee123"
    model = "123Bus/IEEE123Master.dss" if is_small else "ckt5/Master_ckt5.dss"
    master = required(f"feeders/opendss/{model}")
    feeder, profiles = read_feeder(master), folder / "profiles.parquet"
    loads = [load.name.partition(".")[2] for load in feeder.loads if not load.is_part]
    write_profiles(profiles, loads, 15 if is_small else 4, seed)
    pv, battery = (
        ({"kva": 100}, {"kva": 50, "kwh": 40})
        if is_small
        else ({"kva": 7.6}, {"kva": 5, "kwh": 13.5})
    )
    single = feeder.load_ports.nodes[feeder.load_ports.nodes[:, 1] < 0, 0]
    nodes = np.random.default_rng(0).choice(np.unique(single), 16 if is_small else 250, False)
    source_pu = abs(feeder.source_pu[0]) + 0.006
    scenario = {
        **{
            table: [{"name": f"{table}{n}", "bus": feeder.nodes[n], **ratings} for n in nodes]
            for table, ratings in (("pv", pv), ("battery", battery))
        },
        "feeder": {"model": str(master), "commands": ["set loadmult=0.5"]},
        "time": {
            "start": "2018-10-14T00:00",
            "duration": "1d",
            "step": "15min" if is_small else "30min",
        },
        "profiles": {
            "loads": {"file": str(profiles)},
            "solar": {"file": str(profiles), "column": "solar"},
        },
        "forecast": {"method": "previous_day"},
        "plant": {
            "commands": [f"edit vsource.source pu={source_pu}"],
            "impedance_error": 0.1,
            "seed": seed,
        },
        "link": {"voltage_noise_pu": 0.0005, "seed": seed},
        "limits": {"v_max": 1.05}
        if is_small
        else {"v_max": 1.04, "skip": ["sourcebus", "mdv_sub_1_hsb"]},
        "controller": {"horizon": "1h", "margin": "auto", "bound": False},
    }
    (folder / "scenario.toml").write_text(tomli_w.dumps(scenario))
    return folder / "scenario.toml"


def play(scenario, overrides):
    """The closed loop with no run folder. Times are CPU seconds."""
    case = load_case(load_scenario(scenario, overrides))
    controller, link, limits = (
        Controller(case),
        Impairments(case.scenario.link),
        case.scenario.limits,
    )
    seconds = {"deciding": 0.0, "estimating": 0.0}

    def timed(name, function, *arguments):
        began = time.process_time()
        result = function(*arguments)
        seconds[name] += time.process_time() - began
        return result

    if sensed := controller._horizons.sensed:
        sensed.observe = lambda *given: timed("estimating", SensedForecast.observe, sensed, *given)
    with closing(Plant(case)) as plant:
        decisions, outcomes = [], []
        for _ in range(case.scenario.steps):
            decisions.append(timed("deciding", controller.decide, link.observed(plant.measure())))
            outcomes.append(plant.apply(decisions[-1].setpoints))
    volts = np.array([outcome.monitor_pu[case.limits.monitors] for outcome in outcomes])
    excess, hours = np.maximum(limits.v_min - volts, volts - limits.v_max), case.scenario.step_hours
    return seconds | {
        "outside": excess > 1e-5,
        "node_minutes": 60 * hours * (excess > 1e-5).sum(),
        "worst_pu": max(excess.max(), 0),
        "losses_kwh": hours * sum(outcome.losses_kw for outcome in outcomes),
        "curtailed_kwh": hours * sum(outcome.curtailed_kw for outcome in outcomes),
        "peak_kw": max(outcome.head_p_kw for outcome in outcomes),
        "false_alarms": sum(bool(each.figures.get("bad_sensors")) for each in decisions),
        "fallbacks": sum(each.status.startswith("fallback") for each in decisions),
        "steps": len(outcomes),
    }


def cloudy_day(folder, name):
    scenario, runs = write_scenario(folder, name), {}
    print(f"| {name} | Node-minutes outside limits | Worst, p.u. | Losses, kWh | Curtailed, kWh |")
    print("|---|---:|---:|---:|---:|")
    for label, overrides in CONTROLLERS.items():
        run = runs[label] = play(scenario, overrides)
        print(
            f"| {label} | {run['node_minutes']:,.0f} | {run['worst_pu']:.4f}"
            f" | {run['losses_kwh']:,.0f} | {run['curtailed_kwh']:,.0f} |",
            flush=True,
        )
    ours = runs[ESTIMATED]
    print(
        f"\nWith the estimator: {ours['node_minutes'] / runs[IGNORED]['node_minutes']:.1%} of the"
        f" node-minutes with the readings ignored, and losses"
        f" {ours['losses_kwh'] / runs[MEASURED]['losses_kwh'] - 1:+.1%} against all measured."
        f" It adds {ours['estimating'] / (ours['deciding'] - ours['estimating']):.0%} to a decision"
        f" ({1000 * ours['estimating'] / ours['steps']:.1f} ms a step), and ignored a sound sensor"
        f" in {ours['false_alarms']} steps. {ours['fallbacks']} steps fell back.\n"
    )


def risk(folder):
    shares = {0.01: [], 0.05: []}
    for seed in range(10):
        scenario = write_scenario(folder, "ieee123", seed)
        for asked, found in shares.items():
            fewer = {"controller.risk": asked, "controller.horizon": "30min"}
            found.append(play(scenario, SENSED | fewer)["outside"])
    print("| Asked for | Worst voltage, mean | Worst voltage, worst seed | Steps with any |")
    print("|---:|---:|---:|---:|")
    for asked, found in shares.items():
        outside = np.array(found)
        each = outside.mean(axis=1)
        print(
            f"| {asked:.0%} | {each.max(axis=1).mean():.2%} | {each.max():.2%}"
            f" | {outside.any(axis=2).mean():.2%} |"
        )


def peak():
    scenario = Path(__file__).with_name("peak_day.toml")
    none = play(scenario, {"controller.method": "none"})
    print("| Forecast | Fall in peak, kW | Node-minutes outside limits | Curtailed, kWh |")
    print("|---|---:|---:|---:|")
    for method in ("perfect", "persistence", "previous_day"):
        run = play(scenario, {"forecast.method": method, "controller.bound": False})
        print(
            f"| `{method}` | {none['peak_kw'] - run['peak_kw']:.0f} | {run['node_minutes']:.0f}"
            f" | {run['curtailed_kwh']:.0f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["ieee123", "ckt5", "risk", "peak"])
    studies = parser.parse_args().studies
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for name in ("ieee123", "ckt5"):
            if name in studies:
                cloudy_day(Path(folder), name)
        if "risk" in studies:
            risk(Path(folder))
        if "peak" in studies:
            peak()


if __name__ == "__main__":
    main()
