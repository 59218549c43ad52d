"""A cloudy day of IEEE 123 under persistence forecasts, controller by controller.

Run as `python -m tests.benchmarks.forecasts [--short]`. It needs the measured cloudy day.
"""

import argparse
import tempfile
from pathlib import Path

import cosim
from tests.benchmarks.public import required
from tests.reference.scenarios import reference

SCENARIO = reference("ieee123_high_load")
SITES = (
    *("11.1", "16.3", "22.2", "33.1", "39.2", "48.1", "50.3", "56.2"),
    *("65.3", "71.1", "76.2", "85.3", "88.1", "96.2", "104.3", "114.1"),
)
PLAIN, GUARDED = "`reduced`", '`reduced`, correction, `margin = "auto"`'
CONTROLLERS = {
    "`none`": {"controller.method": "none"},
    "`local`": {"controller.method": "local"},
    PLAIN: {"controller.correction": False},
    "`reduced`, correction, `margin = 0.003`": {"controller.margin": 0.003},
    GUARDED: {"controller.margin": "auto"},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="the cloudiest half hour only")
    start, duration = ("13:00", "30min") if parser.parse_args().short else ("00:00", "1d")
    measured = {"file": str(required("profiles/cloudy_day.csv"))}
    day = {
        "battery": [{"name": f"b{n}", "bus": s, "kva": 50, "kwh": 40} for n, s in enumerate(SITES)],
        "pv": [{"name": f"pv{n}", "bus": s, "kva": 100} for n, s in enumerate(SITES)],
        "profiles.load": measured | {"scale": 1.6},
        "profiles.solar": measured,
        "time.start": f"2018-10-14T{start}",
        "time.duration": duration,
        "forecast.method": "persistence",
        "controller.terminal": "hold",
        "controller.bound": False,
        "time.step": "5min",
        "federation.in_process": True,
    }
    print(
        "| Controller | Node-minutes outside limits | Worst violation, p.u. | Losses, kWh "
        "| Curtailed, kWh | Fallback steps |\n|---|---:|---:|---:|---:|---:|"
    )
    outside = {}
    for name, overrides in CONTROLLERS.items():
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder) / "run"
            summary = cosim.run(SCENARIO, out=out, overrides=day | overrides, report=False).summary
        outside[name] = summary["violating_node_minutes"]
        print(
            f"| {name} | {outside[name]:,.0f} | {summary['max_violation_pu']:.4f} "
            f"| {summary['losses_kwh']:,.0f} | {summary['curtailed_kwh']:,.0f} "
            f"| {summary['fallback_steps']} |",
            flush=True,
        )
    if outside[PLAIN]:
        fewer = 1 - outside[GUARDED] / outside[PLAIN]
        print(f"\nCorrection and the automatic margin remove {fewer:.1%} of the node-minutes.")


if __name__ == "__main__":
    main()
