"""`cosim check`, then `cosim init` and a ten-minute `cosim run`, on each public OpenDSS feeder.

Run as `python -m tests.benchmarks.feeders [--short]`. It needs the public feeders.
"""

import argparse
import tempfile
import time
from pathlib import Path

import cosim
from tests.benchmarks.public import required
from tests.benchmarks.tables import print_header, print_row

MASTERS = {
    "IEEE 4, delta-wye": "4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "IEEE 4, open wye-open delta": "4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss",
    "IEEE 13": "13Bus/IEEE13Nodeckt.dss",
    "IEEE 34": "34Bus/ieee34Mod1.dss",
    "IEEE 34, mid-line loads": "34Bus/ieee34Mod2.dss",
    "IEEE 37": "37Bus/ieee37.dss",
    "IEEE 123": "123Bus/IEEE123Master.dss",
    "IEEE 123, with switches": "123Bus/IEEE123Switches.dss",
    "European LV": "LVTestCase/Master.dss",
    "EPRI circuit 5": "ckt5/Master_ckt5.dss",
    "EPRI circuit 24": "ckt24/master_ckt24.dss",
    "IEEE 8500": "8500-Node/Master.dss",
    "IEEE 8500, unbalanced": "8500-Node/Master-unbal.dss",
}
COLUMNS = (
    *("Feeder", "Nodes", "`check` error, p.u.", "Devices", "Steps", "Run error, p.u."),
    *("Violation, p.u.", "Losses saved", "`check`, s", "`run`, s"),
)


def measure(master, folder):
    began = time.perf_counter()
    checked = cosim.check(master).iloc[0]
    check_seconds = time.perf_counter() - began
    devices = cosim.init(master, out=folder / "scenario.toml")
    began = time.perf_counter()
    overrides = ["time.duration=10min"]
    run = cosim.run(folder / "scenario.toml", out=folder / "run", overrides=overrides, report=False)
    summary = run.summary
    return [
        f"{checked['nodes']:,}",
        f"{checked['max_voltage_error_pu']:.0e}",
        str(len(devices)),
        ", ".join(
            f"{count} {status}" for status, count in run.steps["status"].value_counts().items()
        ),
        f"{summary['max_voltage_error_pu']:.0e}",
        f"{summary['max_violation_pu']:.0e}" if summary["max_violation_pu"] else "0",
        f"{1 - summary['losses_kwh'] / summary['baseline_losses_kwh']:.1%}",
        f"{check_seconds:.1f}",
        f"{time.perf_counter() - began:.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="only the three smallest feeders")
    masters = list(MASTERS.items())[: 3 if parser.parse_args().short else None]
    cosim.check("ieee13")  # loads the libraries, which is no part of a feeder's time
    print_header(*COLUMNS)
    for name, master in masters:
        with tempfile.TemporaryDirectory() as folder:
            cells = measure(required(f"feeders/opendss/{master}"), Path(folder))
        print_row(name, *cells)


if __name__ == "__main__":
    main()
