"""The size of a report, and the time and memory that writing it takes.

python -m tests.benchmarks.report [--short]
"""

import argparse
import shutil
import statistics
import tempfile
import time
import tracemalloc
from pathlib import Path

import cosim
from tests.benchmarks.public import if_present
from tests.benchmarks.tables import print_header, print_row


def played(scenario, out, length, *more):
    """The method does not matter to the report, so the quickest that moves the devices is used."""
    overrides = ["controller.method=local", f"controller.horizon={length}", *more]
    return cosim.dispatch_once(scenario, out=out, overrides=overrides, report=False).path


def measure(title, folder):
    seconds = []
    for _ in range(3):
        began = time.process_time()
        page = cosim.report(folder)
        seconds.append(time.process_time() - began)
    tracemalloc.start()
    cosim.report(folder)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size = page.stat().st_size
    print_row(title, f"{size / 1e6:.1f}", f"{statistics.median(seconds):.2f}", f"{peak / 1e6:.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="the first row alone")
    short = parser.parse_args().short
    print_header("Report of", "File (MB)", "CPU time (s)", "Peak Python memory (MB)")
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        hour = played("ieee123", root / "hour", "1h")
        measure("IEEE 123, 32 devices, 60 steps", hour)
        if short:
            return
        measure("IEEE 123, 32 devices, 1,440 steps", played("ieee123", root / "day", "1d"))
        if large := if_present("feeders/opendss/8500-Node/Master.dss"):
            cosim.init(large, out=root / "large.toml")
            measure("8500-node feeder, 60 steps", played(root / "large.toml", root / "large", "1h"))
            roofs = "fleet=[{share=1,pv={kva=4},battery={kva=3,kwh=8}}]"
            fleet = played(root / "large.toml", root / "roofs", "1h", roofs)
            measure("The same, with a PV and a battery at all 1,177 customers", fleet)
        for number in range(200):
            unread = shutil.ignore_patterns("voltages", "setpoints.csv", "report.html")
            shutil.copytree(hour, root / "sweep" / str(number), ignore=unread)
        measure("200 runs of 60 steps, compared", root / "sweep")


if __name__ == "__main__":
    main()
