"""A day with native devices, the model's shapes and no control, against plain OpenDSS.

Run as `python -m tests.benchmarks.days`. Three rows need the public feeders.
"""

import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from cosim.plants.plant import Plant
from tests.benchmarks.public import if_present
from tests.benchmarks.tables import print_header, print_row
from tests.circuits import case_of
from tests.network.properties import TINY, mode_of, plain_day, write_tiny

MASTERS = {
    "European LV": "LVTestCase/Master.dss",
    "EPRI circuit 5": "ckt5/Master_ckt5.dss",
    "EPRI circuit 24": "ckt24/master_ckt24.dss",
}
JUNE_21 = 171 * 24  # hours into the year


def errors(path, mode, start, hour, minutes, steps, folder):
    """The largest difference in a voltage, p.u., and in the head's kVA, as a share of that."""
    step = f"{minutes}min"
    settings = {"feeder.devices": "native", "profiles.load": "model", "profiles.solar": "model"}
    settings |= {"time.start": f"{start}T00:00:00", "time.duration": f"{minutes * steps}min"}
    case = case_of(path, settings | {"time.step": step, "controller.horizon": step})
    voltages, head = plain_day(path, case.feeder.nodes, mode, hour, f"{minutes}m", steps, folder)
    found = []
    with closing(Plant(case)) as plant:
        for truth, kva in zip(voltages, head, strict=True):
            outcome = plant.apply(plant.idle())
            ours = complex(outcome.head_p_kw, outcome.head_q_kvar)
            found.append((np.abs(outcome.node_pu - truth).max(), abs(ours / kva - 1)))
    return np.max(found, axis=0)


def main():
    print_header("Model", "Step", "Voltage error, p.u.", "Head power error")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, master in MASTERS.items():
            if not (path := if_present(f"feeders/opendss/{master}")):
                continue
            voltage, head = errors(path, "yearly", "2026-06-21", JUNE_21, 1, 1440, folder)
            print_row(name, "1 min", f"{voltage:.0e}", f"{head:.0e}")
        for kind, bodies in TINY.items():
            each = [
                errors(write_tiny(folder, body), mode_of(body), "2026-01-01", 0, 50, 30, folder)
                for body in bodies
            ]
            voltage, head = np.max(each, axis=0)
            print_row(
                f"{kind}, {len(bodies)} tiny circuits", "50 min", f"{voltage:.0e}", f"{head:.0e}"
            )


if __name__ == "__main__":
    main()
