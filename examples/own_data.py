"""Drive two loads of IEEE 13 from a meter export, and let the batteries shave the peak.

    python own_data.py

meters.csv holds made-up readings. Each is the energy in the 15 minutes before its time.
"""

from pathlib import Path

import cosim

METERS = Path(__file__).with_name("meters.csv")

run = cosim.run(
    "ieee13",
    overrides={
        "time": {"start": "2026-06-21T18:00:00", "duration": "1h", "step": "15min"},
        "profiles.loads": {"file": str(METERS), "unit": "kWh", "stamps": "end"},
        "profiles.load": 0.8,  # the loads that have no meter
        "profiles.solar": 0,
        "controller.horizon": "1h",
        "controller.objective": {"peak": 1, "losses": 0.05, "degradation": 0.0025},
        "controller.terminal": "free",
    },
    in_process=True,
)
print(run.steps[["time", "baseline_head_p_kw", "head_p_kw"]].to_string(index=False))
print(run)
