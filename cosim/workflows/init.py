"""A first scenario for a feeder, written so that it runs as it is."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from cosim.errors import InputError
from cosim.scenario.load import scenario_for_model

if TYPE_CHECKING:
    import pandas as pd

    from cosim.arrays import Floats
    from cosim.case import Case
    from cosim.network.siting import Site

_USUAL_LIMITS_PU = (0.95, 1.05)
_CLEARANCE_PU = 0.001
_BATTERY_SHARE = 0.5  # of its site's PV rating
_BATTERY_HOURS = 2


def init(
    model: str | Path, *, out: str | Path = "scenario.toml", force: bool = False
) -> pd.DataFrame:
    """Write a commented scenario for a feeder, with devices and limits that suit it.

    Args:
        model: A `.dss`, a `.glm`, or the name of a bundled feeder.
        out: The scenario file to write.
        force: Replace that file if it exists.

    Returns:
        A table with each device's `name`, `kind`, `bus`, rating in `kva`, capacity in
        `kwh`, and whether it is `defined_in` the model or the scenario. Its `attrs["warnings"]`
        names what the model holds that is not modelled exactly.
    """
    out = Path(out)
    scenario = scenario_for_model(model)
    if out.is_dir() or out.suffix.lower() in (".dss", ".glm"):
        raise InputError(f"{out} cannot be the scenario. Give --out a name such as study.toml.")
    if out.exists() and not force:
        raise InputError(f"{out} exists. Give --out another name, or add --force to replace it.")

    import numpy as np
    import pandas as pd

    from cosim.case import load_case
    from cosim.network.monitors import PLAUSIBLE_PU
    from cosim.network.siting import choose_sites
    from cosim.plants.compare import compare_with_engine

    case = load_case(scenario)
    feeder, comparison = case.feeder, compare_with_engine(case)
    voltages = np.abs(feeder.monitor_matrix @ comparison.nominal.voltages)
    live = feeder.energised[feeder.monitors.nodes[:, 0]]
    buses = np.array([name.partition(".")[0] for name in feeder.monitors.names], str)
    skip = np.unique(buses[live & ((voltages < PLAUSIBLE_PU[0]) | (voltages > PLAUSIBLE_PU[1]))])
    usable = live & ~np.isin(buses, skip)
    if not usable.any():
        raise InputError(
            f"{scenario.feeder.path}: no bus is near its base voltage. Check `Set VoltageBases`."
        )
    count = int(np.clip(round(math.log(len(set(buses)))), 1, 8))
    sites, in_sun = choose_sites(feeder, usable, count)
    added = _new_devices(case, sites)

    warnings = list(dict.fromkeys([*case.warnings, *comparison.warnings]))
    parts = [
        _heading(case, warnings),
        _feeder(case, out),
        _time(case),
        _profiles(case),
        _limits(voltages[usable], None if case.fleet.pvs else in_sun, skip.tolist()),
        _CONTROLLER,
        _devices(case, added),
    ]
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{out} cannot be written: {error.strerror}. Choose another --out."
        ) from None

    own = [
        {
            "kind": "pv" if device in case.fleet.pvs else "battery",
            "name": device.name,
            "bus": " ".join(terminal.name for terminal in device.terminals),
            "kva": device.kva,
            "kwh": getattr(device, "kwh", np.nan),
            "defined_in": "model",
        }
        for device in case.fleet.devices
    ]
    rows = [*own, *(device | {"defined_in": "scenario"} for device in added)]
    table = pd.DataFrame(rows, columns=["name", "kind", "bus", "kva", "kwh", "defined_in"])
    table.attrs["warnings"] = warnings
    return table


def _new_devices(case: Case, sites: list[Site]) -> list[dict[str, Any]]:
    """A battery and a PV at each site, except of a kind that the model has itself."""
    taken = {device.name for device in case.fleet.devices}
    devices: list[dict[str, Any]] = []
    for kind, own in (("battery", case.fleet.batteries), ("pv", case.fleet.pvs)):
        names = (f"{kind}{n}" for n in range(1, len(taken) + 99) if f"{kind}{n}" not in taken)
        for site in () if own else sites:
            ratings = {"kva": site.kva}
            if kind == "battery":
                kva = site.kva * _BATTERY_SHARE
                ratings = {"kva": kva, "kwh": kva * _BATTERY_HOURS}
            devices.append({"kind": kind, "name": next(names), "bus": site.bus, **ratings})
    return devices


def _line(key: str, value: Any, comment: str = "") -> str:
    if isinstance(value, float) and value.is_integer() and value > 1:
        value = int(value)
    text = tomli_w.dumps({key: value}).strip()
    return f"{text:<27} # {comment}" if comment else text


def _comment(text: str) -> str:
    return "# " + "".join(letter if letter.isprintable() else " " for letter in text)


def _heading(case: Case, warnings: list[str]) -> str:
    title = f"A study of {case.feeder.name}. Paths are relative to this file."
    lines = [title, *(f"Note: {warning}" for warning in warnings[:10])]
    return "\n".join([*map(_comment, lines), "format = 1"])


def _feeder(case: Case, out: Path) -> str:
    model = case.scenario.feeder.model
    if Path(model).is_absolute():
        path, folder = Path(model).parent.resolve() / Path(model).name, out.resolve().parent
        # Relative where the two are near each other, so that they can move together.
        if path.anchor == folder.anchor and len(Path(os.path.commonpath([path, folder])).parts) > 2:
            model = Path(os.path.relpath(path, folder)).as_posix()
    lines = [
        "[feeder]",
        _line("model", model),
        _line("load_model", "native", 'loads keep their voltage dependence; or "constant_power"'),
        _line("controls", "fixed", 'taps and capacitors stay put; or "active", "dispatched"'),
    ]
    if case.opendss:
        lines.append(_line("commands", [], "OpenDSS commands to run after the model"))
    if case.fleet.devices:
        comment = """or "native", to run the model's devices as in OpenDSS"""
        lines.append(_line("devices", "control", comment))
    return "\n".join(lines)


def _time(case: Case) -> str:
    time, start = case.scenario.time, None
    if not case.opendss:
        from cosim.network.gridlabd.read import model_start

        start = model_start(case.scenario.feeder.path, case.scenario.plant.solver)
    return f'[time]\nstart = {(start or time.start).isoformat()}\nduration = "1h"\nstep = "1min"'


def _profiles(case: Case) -> str:
    load = case.opendss.load_multiplier if case.opendss else 1.0
    lines = [
        "[profiles]",
        _line("load", load, "multiplies every load's nominal kW and kvar"),
        _line("solar", 0.8, "the power available to each PV, as a share of its kw"),
        '# solar = "cloudy"          # a synthetic day; or "clear"',
        '# load = { file = "day.csv", column = "load" }',
    ]
    if any(load.shape and load.follows == "load" for load in case.feeder.loads):
        lines.append('# load = "model"            # the model\'s own load shapes')
    return "\n".join(lines)


def _limits(voltages: Floats, in_sun: Floats | None, skip: list[str]) -> str:
    low, high = float(voltages.min()), float(voltages.max())
    lines = [
        "[limits]",
        f"# At nominal load and with no devices, voltages are {low:.3f} to {high:.3f} p.u.",
    ]
    if in_sun is not None:
        lines.append(
            "# With the PVs below in full sun, they are"
            f" {in_sun.min():.3f} to {in_sun.max():.3f} p.u."
        )
        low, high = min(low, in_sun.min()), max(high, in_sun.max())
    v_min = min(_USUAL_LIMITS_PU[0], math.floor((low - _CLEARANCE_PU) * 200) / 200)
    v_max = max(_USUAL_LIMITS_PU[1], math.ceil((high + _CLEARANCE_PU) * 200) / 200)
    if (v_min, v_max) != _USUAL_LIMITS_PU:
        lines.append("# The usual limits of 0.95 and 1.05 have been widened to include these.")
        lines.append("# Tighten them to make the controller regulate the voltage.")
    return "\n".join(
        [
            *lines,
            _line("v_min", v_min),
            _line("v_max", v_max),
            _line("skip", skip, "buses whose voltage is not limited"),
            _line("thermal", False, "true keeps lines and transformers within their ratings"),
        ]
    )


_CONTROLLER = "\n".join(
    [
        "[controller]",
        _line("method", "reduced", 'or "relaxed", "local", "none"'),
        _line("horizon", "30min", 'or blocks: ["30x1min", "6x15min", "22x1h"]'),
        "# This objective minimises wasted energy: the feeder's losses, curtailed PV, and the 5%",
        "# that a battery loses of each kWh that it charges or discharges.",
        "objective = { losses = 1, curtailment = 1, degradation = 0.05 }",
        "# To minimise cost, give profiles.price, and use { cost = 1, degradation = 0.005 } with",
        '# terminal = "worth". To shave the peak, use "peak" with a horizon of a day.',
        _line("terminal", "hold", 'plans end with the initial charge; or "free", "worth"'),
    ]
)


def _devices(case: Case, added: list[dict[str, Any]]) -> str:
    notes = []
    if names := [device.name for device in case.fleet.devices]:
        listed = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
        notes.append(f"The model's own devices are controlled, with their ratings: {listed}.")
    if added:
        notes.append("The devices below are placed where they reduce losses most. In `bus`,")
        notes.append('"76" is all phases of bus 76, "76.2" is one, and "76.2.3" is line to line.')
    tables = ["\n".join([f"[[{device['kind']}]]", *_device_lines(device)]) for device in added]
    return "\n\n".join(["\n".join(map(_comment, notes)), *tables])


def _device_lines(device: dict[str, Any]) -> list[str]:
    lines = [_line(key, value) for key, value in device.items() if key != "kind"]
    if device["kind"] == "battery" and "." not in device["bus"]:
        lines.append(
            _line("losses_per_terminal", True, "moving power between phases also causes losses")
        )
    return lines
