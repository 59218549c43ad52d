"""A run's bill at the feeder's head, item by item, beside the bill with no control."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats

if TYPE_CHECKING:
    from cosim.scenario.schema import Scenario

_SIDES = ("", "baseline_")
_SUBTOTALS = {
    "energy": ("energy_cost", 1),
    "export": ("export_credit", -1),
    "demand": ("demand_cost", 1),
}


def bill(steps: pd.DataFrame, scenario: "Scenario | None") -> dict[str, Any]:
    """The entries of summary.json. An amount is None if any step that it covers is unknown.

    The prices are in `steps`, so `scenario` is needed only where it has demand charges.
    """
    charges = scenario.demand_charge if scenario else ()
    items = [*_energy_items(steps), *(_demand_items(steps, scenario) if scenario else ())]
    found: dict[str, Any] = {}
    for side in _SIDES:
        found[f"{side}cost"] = sum(item[f"{side}cost"] for item in items) if items else np.nan
        for kind, (name, sign) in _SUBTOTALS.items():
            if costs := [item[f"{side}cost"] for item in items if item["item"] == kind]:
                found[side + name] = sign * sum(costs)
        if charges and len(steps):  # the run may lie outside every window
            found.setdefault(f"{side}demand_cost", 0.0)
            found[f"{side}cost"] = found[f"{side}cost"] if items else 0.0
    return _plain(found) | {"bill": list(map(_plain, items))}


def _energy_items(steps: pd.DataFrame) -> Iterator[dict[str, Any]]:
    export_price = "export_price" if "export_price" in steps else "price"
    for name, price, sign in (("energy", "price", 1), ("export", export_price, -1)):
        if price in steps and len(steps):
            item: dict[str, Any] = {"item": name}
            for side in _SIDES:
                kwh = np.maximum(sign * _head_kw(steps, side), 0) * steps["hours"].to_numpy(float)
                item[f"{side}kwh"] = kwh.sum()
                item[f"{side}cost"] = sign * kwh @ steps[price].to_numpy(float) / 1000
            yield item


def _demand_items(steps: pd.DataFrame, scenario: "Scenario") -> Iterator[dict[str, Any]]:
    time, charges = scenario.time, scenario.demand_charge
    if not len(steps):
        return
    # A row of a dispatch may last several steps, and any of them may lie in a window.
    spans = np.rint(steps["hours"].to_numpy(float) * 3600 / time.step.total_seconds())
    row_of = np.repeat(np.arange(len(steps)), spans.astype(np.int64))
    clock = time.local_times(np.arange(len(row_of)))
    months = clock.to_numpy().astype("datetime64[M]")
    windows = [charge.applies(clock) for charge in charges]
    for month in np.unique(months):
        for charge, window in zip(charges, windows, strict=True):
            if not len(billed := np.flatnonzero(window & (months == month))):
                continue
            item: dict[str, Any] = {"item": "demand", "month": str(month)}
            item |= {"hours": str(charge.hours), "per_kw": charge.per_kw}
            for side in _SIDES:
                head_kw = _head_kw(steps, side)[row_of[billed]]
                peak_kw = np.maximum(head_kw.max(), 0)
                item[f"{side}peak_kw"], item[f"{side}cost"] = peak_kw, charge.per_kw * peak_kw
                at = steps["time"].iat[row_of[billed[head_kw.argmax()]]]
                item[f"{side}peak_time"] = str(at) if peak_kw > 0 else None
            yield item


def _head_kw(steps: pd.DataFrame, side: str) -> Floats:
    name = f"{side}head_p_kw"
    return steps[name].to_numpy(float) if name in steps else np.full(len(steps), np.nan)


def _plain(entries: dict[str, Any]) -> dict[str, Any]:
    return {
        key: (None if np.isnan(value) else float(value) + 0.0)
        if isinstance(value, float)
        else value
        for key, value in entries.items()
    }
