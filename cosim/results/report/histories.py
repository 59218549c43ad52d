"""What the report needs of setpoints.csv, gathered in one pass over it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.devices import KINDS
from cosim.errors import InputError
from cosim.results import layout
from cosim.results.folder import Run
from cosim.results.report.plot import column
from cosim.results.setpoints import VALUES, SetpointBlocks

KIND_NAMES = {kind: device.label for kind, device in KINDS.items()}
_MOST_LINES = 60  # devices that one chart can still tell apart


class Histories:
    """Powers are summed over a device's terminals, and `soc` is in percent.

    `totals` has a value per device. `each` has (steps, devices) values, for a small fleet only.
    `by_kind` has values per step: summed power, and the mean, lowest and highest `soc`.
    """

    def __init__(self, run: Run) -> None:
        self.devices: list[dict[str, Any]] = run.network["devices"]
        kinds = np.array([device["kind"] for device in self.devices])
        kwh = np.array([device.get("kwh") or np.nan for device in self.devices])
        hours, first = column(run.steps, "hours"), 0
        each, totals = [], []
        by_kind: dict[str, list[dict[str, Floats]]] = {k: [] for k in dict.fromkeys(kinds.tolist())}
        for values in self._per_device(run):
            p_kw, soc = values["p_kw"], values["soc"]
            own, first = hours[first : first + len(p_kw)], first + len(p_kw)
            totals.append(
                [
                    own @ np.maximum(p_kw, 0),
                    own @ np.maximum(-p_kw, 0),
                    np.fmax.reduce(np.hypot(p_kw, values["q_kvar"])),
                    np.fmin.reduce(soc),
                    np.fmax.reduce(soc),
                ]
            )
            if len(self.devices) <= _MOST_LINES:
                each.append(values)
            for kind, blocks in by_kind.items():
                members = kinds == kind
                blocks.append(
                    {
                        "p_kw": p_kw[:, members].sum(axis=1),
                        "q_kvar": values["q_kvar"][:, members].sum(axis=1),
                        "soc": soc[:, members] @ (kwh[members] / kwh[members].sum()),
                        "soc_min": soc[:, members].min(axis=1),
                        "soc_max": soc[:, members].max(axis=1),
                    }
                )
        given, taken, peak, lowest, highest = np.stack(totals, axis=1)
        self.totals = {
            "given_kwh": given.sum(axis=0),
            "taken_kwh": taken.sum(axis=0),
            "peak_kva": np.fmax.reduce(peak),
            "soc_min": np.fmin.reduce(lowest),
            "soc_max": np.fmax.reduce(highest),
        }
        self.each = _joined(each) if each else None
        self.by_kind = {kind: _joined(blocks) for kind, blocks in by_kind.items()}

    def _per_device(self, run: Run) -> Iterator[dict[str, Floats]]:
        labels = [(d["name"], terminal) for d in self.devices for terminal in d["terminals"]]
        counts = np.array([len(device["terminals"]) for device in self.devices])
        has_capacity = ["kwh" in device for device in self.devices]
        blocks = SetpointBlocks(run, labels)
        for block in blocks:
            if blocks.strangers or not run.steps["time"].is_unique:
                raise InputError(
                    f"{run.path}: {layout.SETPOINTS} and {layout.STEPS} do not match the run's"
                    " devices and steps. Restore the originals, or run the scenario again."
                )
            sums = np.add.reduceat(block, np.cumsum(counts) - counts, axis=1)
            values = dict(zip(VALUES, np.moveaxis(sums, 2, 0), strict=True))
            yield values | {"soc": np.where(has_capacity, 100 * values["soc"] / counts, np.nan)}


def _joined(blocks: list[dict[str, Floats]]) -> dict[str, Floats]:
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
