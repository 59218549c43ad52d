"""Days in closed loop on IEEE 13, under the settings that docs/objectives.md compares.

Run as `python -m tests.benchmarks.owners_view`.
"""

import tempfile

import numpy as np

import cosim
from tests.benchmarks.tables import print_header, print_row

DAY = {"time.step": "15min", "controller.horizon": "30min", "controller.bound": False}
ENDS = {
    '30 minutes, `"hold"`': {},
    '30 minutes, `"worth"`': {"controller.terminal": "worth"},
    'A day, `"hold"`': {"controller.horizon": ["4x15min", "23x1h"]},
}
KEEPING = {"losses": 1, "curtailment": 1}
WASTES = {
    "`losses`": {"controller.objective": "losses", "battery.0.losses_per_terminal": False},
    "With `curtailment = 1`": {
        "controller.objective": KEEPING,
        "battery.0.losses_per_terminal": False,
    },
    "And `losses_per_terminal`": {"controller.objective": KEEPING},
    "And `degradation = 0.05`": {"controller.objective": KEEPING | {"degradation": 0.05}},
}
CROWDED = {
    "controller.objective": KEEPING,
    "profiles.load.scale": 0.3,
    "limits.export_kw": 0,
    "limits.v_max": 1.08,
}


def day(keys):
    """The summary, and how often the batteries' summed power changes its sign."""
    with tempfile.TemporaryDirectory() as out:
        run = cosim.run("arbitrage", out=out, overrides=DAY | keys, in_process=True, report=False)
        power = run.steps["fleet_p_kw"]
        return run.summary, np.count_nonzero(np.diff(np.sign(power[power.abs() > 10])))


def main():
    print_header("Horizon and `terminal`", "Saving", "Reversals")
    for name, keys in ENDS.items():
        summary, reversals = day(keys)
        print_row(name, f"{summary['baseline_cost'] - summary['cost']:.1f}", reversals)
    print_header("Settings", "Line losses, kWh", "Curtailed, kWh", "Between phases, kWh")
    for name, keys in WASTES.items():
        summary, _ = day(keys)
        figures = ("losses_kwh", "curtailed_kwh", "between_phases_kwh")
        print_row(name, *(f"{summary[each]:,.0f}" for each in figures))
    print_header("`fair_curtailment`", "Shares lost", "Curtailed, kWh", "Line losses, kWh")
    for fair in (False, True):
        summary, _ = day(CROWDED | {"controller.fair_curtailment": fair})
        shares = f"{summary['curtailed_share_min']:.1%} to {summary['curtailed_share_max']:.1%}"
        print_row(fair, shares, f"{summary['curtailed_kwh']:,.0f}", f"{summary['losses_kwh']:.0f}")


if __name__ == "__main__":
    main()
