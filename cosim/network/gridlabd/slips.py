"""Likely slips in a .glm, which GridLAB-D solves without a word."""

from collections.abc import Iterator

import numpy as np

from cosim.arrays import Bools
from cosim.errors import InputError
from cosim.network.gridlabd.demand import Demand
from cosim.network.gridlabd.grid import Grid

_SUITS = (0.8, 1.25)  # a nominal_voltage over its bus's base


def require_numbers(grid: Grid, demand: Demand) -> None:
    """GridLAB-D takes NaN as a value, and reports a flow full of it as converged."""
    if np.isfinite(grid.voltages).all() and np.isfinite(demand.law).all():
        return
    path = grid.snapshot.path
    for item in grid.snapshot.items.values():
        for name, value in item.items():
            given = name.startswith(("constant_", "base_power_"))
            if given and isinstance(value, str) and ("nan" in value or "inf" in value):
                raise InputError(f"{path}: {name} of {item['name']} is not a number. Correct it.")
    raise InputError(
        f"{path}: GridLAB-D's voltages are not numbers, with {grid.snapshot.solver}. Look for a"
        " rating or an impedance of zero, or for a value that is not a number."
    )


def slips(grid: Grid, demand: Demand, energised: Bools) -> dict[str, list[str]]:
    """The start of each warning, and the objects that it is about."""
    items = grid.snapshot.items
    dead = np.unique(demand.owner[~energised[demand.ports[:, 0]]])
    marked = {grid.buses[name] for name, item in items.items() if item.get("bustype") == "SWING"}
    extra = [bus for bus in grid.swings if bus not in marked and len(grid.swings) > 1]
    return {
        "These loads draw nothing on phases that no closed line joins to a source:": [
            demand.loads[owner].name for owner in dead
        ],
        "Nothing feeds these buses, so FBS makes each a source of its own, and head power includes"
        " it. Is a line missing, or drawn the wrong way?": [grid.name(bus.item) for bus in extra],
        "A nominal_voltage that does not suit its bus changes the power of": list(_misrated(grid)),
    }


def _misrated(grid: Grid) -> Iterator[str]:
    """Loads and capacitors whose impedance or current GridLAB-D derives from a stated voltage."""
    for name, item in grid.snapshot.items.items():
        bus = grid.buses.get(name)
        if bus is None or not bus.nodes:
            continue
        if item["class"] == "capacitor":
            stated = item["cap_nominal_voltage"]
            stated /= 3**0.5 if "D" in item["phases_connected"] else 1
        elif _follows_voltage(item):
            stated = item["nominal_voltage"]
        else:
            continue
        base = abs(grid.layout.volts[next(iter(bus.nodes.values()))])
        if not _SUITS[0] < stated / base < _SUITS[1]:
            yield f"{grid.name(name)} ({stated:g} V to ground, on {base:g} V)"


def _follows_voltage(item: dict[str, object]) -> bool:
    ports = (name.removeprefix("base_power_") for name in item if name.startswith("base_power_"))
    return any(
        item[f"base_power_{port}"] and item.get(f"{kind}_fraction_{port}")
        for port in ports
        for kind in ("impedance", "current")
    )
