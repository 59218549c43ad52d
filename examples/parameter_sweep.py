"""Find how the size of a battery changes the peak import, with the runs side by side.

    python parameter_sweep.py

It needs the extra `cluster`. Run it again with more sizes, and only the new ones are computed.
"""

import cosim

# The workers are processes that import this file, so the sweep must not start on import.
if __name__ == "__main__":
    sweep = cosim.sweep(
        "peak_shaving",
        {"battery.battery_675.kwh": [300, 900, 2700]},
        overrides={"time.step": "1h", "controller.horizon": "24h"},
        out="battery_sizes",
    )
    columns = ["battery.battery_675.kwh", "status", "baseline_peak_kw", "peak_kw"]
    print(sweep.table[columns].to_string(index=False))
    print(f"The runs are compared in {sweep.path / 'report.html'}")
