"""One Dask worker against two, on the same sweep. Run it on an idle machine.

python -m tests.benchmarks.sweep [--short]
"""

import argparse
import tempfile
import time
from pathlib import Path

from distributed import Client

import cosim
from tests.benchmarks.tables import print_header, print_row
from tests.workflows.cluster import dask_cluster


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--short", action="store_true", help="two runs of ten minutes")
    runs, durations = (2, ["10min"]) if parser.parse_args().short else (4, ["1h", "12h"])
    seconds = {}
    with tempfile.TemporaryDirectory() as scratch, dask_cluster(Path(scratch)) as cluster:

        def timed(duration, count):
            began = time.perf_counter()
            done = cosim.sweep(
                "ieee123",
                {"seed": range(count)},
                overrides={"time.duration": duration, "time.start": "2026-06-21T06:00:00"},
                scheduler=cluster.address,
                out=Path(scratch, "out"),
                force=True,
                report=False,
            )
            assert not done.failed, str(done)
            return time.perf_counter() - began

        for workers in (1, 2):
            cluster.add_worker()
            with Client(cluster.address) as client:
                client.wait_for_workers(workers)
            timed("1min", workers)  # each worker's imports
            seconds[workers] = [timed(duration, runs) for duration in durations]

    print_header("Sweep of IEEE 123", "One worker, s", "Two workers, s", "Ratio")
    for duration, one, two in zip(durations, seconds[1], seconds[2], strict=True):
        print_row(f"{runs} runs of {duration}", f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}")


if __name__ == "__main__":
    main()
