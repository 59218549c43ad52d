"""Each battery's and PV's power and state of charge, as a chart and a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import InputError
from cosim.results import layout
from cosim.results.folder import Run
from cosim.results.report import plot
from cosim.results.report.document import Chart, Table, figure_cell
from cosim.results.report.plot import Timeline, Trace, as_label, axis, column

_MOST_DEVICES = 200  # lines that a browser still draws quickly
_MOST_VALUES = 300_000
_THINNED_POINT_COST = 5  # a thinned point carries its time
_SHADES = {
    "battery": ("#08519c", "#3182bd", "#6baed6", "#006d77", "#5e60ce"),
    "pv": ("#e69f00", "#d55e00", "#f2c14e", "#a6611a", "#f4845f"),
}
_TITLE = "Batteries and PV"


@dataclass(frozen=True, eq=False)
class _Histories:
    """Arrays are (steps, devices); powers are summed over a device's terminals."""

    devices: list[dict[str, Any]]
    values: dict[str, Floats]


def device_parts(run: Run) -> tuple[Chart, list[Table]]:
    if not run.network["devices"] or run.setpoints.empty:
        return Chart("devices", _TITLE, "The scenario has no battery and no PV."), []
    histories = _histories(run)
    return _chart(run, histories), [_table(run, histories)]


def _histories(run: Run) -> _Histories:
    devices, setpoints = run.network["devices"], run.setpoints
    steps = pd.Index(run.steps["time"])
    which = pd.Index([device["name"] for device in devices]).get_indexer(setpoints["device"])
    if not steps.is_unique or (which < 0).any():
        raise InputError(
            f"{run.path}: {layout.SETPOINTS} and {layout.STEPS} do not match the run's devices and"
            " steps. Restore the originals, or run the scenario again."
        )
    cell = steps.get_indexer(setpoints["time"]) * len(devices) + which
    rows = np.bincount(cell, minlength=len(steps) * len(devices))
    values = {}
    for name in ("p_kw", "q_kvar", "p_command_kw", "q_command_kvar", "soc"):
        total = np.bincount(cell, column(setpoints, name), len(rows)).astype(float)
        total = 100 * total / np.maximum(rows, 1) if name == "soc" else total
        values[name] = np.where(rows > 0, total, np.nan).reshape(len(steps), len(devices))
    return _Histories(devices, values)


def _chart(run: Run, histories: _Histories) -> Chart:
    devices, values = histories.devices, histories.values
    shown = sorted(np.argsort([-each["kva"] for each in devices], kind="stable")[:_MOST_DEVICES])
    starts = plot.times_of(run.steps)
    seconds = np.nan_to_num(column(run.steps, "hours")[-1] * 3600).round()
    edges = np.r_[starts, starts[-1] + np.timedelta64(int(seconds), "s")]

    lines: list[tuple[int, int, Floats, bool]] = []  # device, panel, values, whether commanded
    for index in shown:
        for row, names in enumerate((("p_kw", "p_command_kw"), ("q_kvar", "q_command_kvar"))):
            realised, commanded = (values[name][:, index] for name in names)
            lines.append((index, row, np.r_[realised, realised[-1]], False))
            if row == 0 and devices[index]["kind"] == "pv":
                commanded = np.minimum(commanded, realised)  # a PV's command is only a ceiling
            if (np.abs(commanded - realised) > 1e-3 * devices[index]["kva"]).any():
                lines.append((index, row, np.r_[commanded, commanded[-1]], True))
        if devices[index]["kind"] == "battery":
            soc = np.r_[100 * devices[index]["soc"], values["soc"][:, index]]
            lines.append((index, 2, soc, False))

    most = _MOST_VALUES // len(lines)
    if len(edges) > min(most, plot.MOST_POINTS):
        most = min(most // _THINNED_POINT_COST, plot.MOST_POINTS)
    time = Timeline(edges, most)
    traces = [_trace(time, devices, *line) for line in lines]
    y_axes = [axis("P (kW)"), axis("Q (kvar)")]
    if any(row == 2 for _, row, _, _ in lines):
        y_axes.append(axis("State of charge (%)", range=[-3, 103]))
    figure = plot.figure(
        traces,
        height=200 * len(y_axes),
        legend={"itemclick": "toggleothers", "itemdoubleclick": "toggle", "tracegroupgap": 0},
        hovermode="closest",
        **plot.stacked(y_axes, axis(type="date")),
    )
    caption = "Power is positive into the grid. Click a name to see that device alone."
    if any(commanded for *_, commanded in lines):
        caption += " Dotted lines are commands that were not realised in full."
    if len(shown) < len(devices):
        caption += f" These are the {len(shown)} largest of {len(devices):,} devices."
    return Chart("devices", _TITLE, caption, figure, wide=True)


def _trace(
    time: Timeline, devices: list[dict[str, Any]], index: int, row: int, y: Floats, commanded: bool
) -> Trace:
    device = devices[index]
    few = len(devices) <= len(plot.PALETTE)
    colours = plot.PALETTE if few else _SHADES[device["kind"]]
    name = as_label(device["name"], 40)
    unit = ("kW", "kvar", "percent")[row] + (", commanded" if commanded else "")
    trace = time.line(
        y,
        name,
        colours[index % len(colours)],
        "dot" if commanded else "solid",
        width=1.8 if few else 1.1,
        yaxis=plot.panel(row),
        legendgroup=str(index),
        showlegend=row == 0 and not commanded,
        hovertemplate=f"{name}: %{{y:.4~g}} {unit}<br>%{{x}}<extra></extra>",
    )
    if row < 2:  # a set-point is held through its step
        trace["mode"], trace["line"]["shape"] = "lines", "hv"
    return trace


def _table(run: Run, histories: _Histories) -> Table:
    hours, values = column(run.steps, "hours"), histories.values
    figures = [
        hours @ np.maximum(values["p_kw"], 0),
        hours @ np.maximum(-values["p_kw"], 0),
        np.fmax.reduce(np.hypot(values["p_kw"], values["q_kvar"])),
        np.fmin.reduce(values["soc"]),
        np.fmax.reduce(values["soc"]),
    ]
    rows = [
        [
            device["name"],
            "PV" if device["kind"] == "pv" else "battery",
            ", ".join(device["terminals"]),
            figure_cell(device["kva"]),
            figure_cell(device.get("kwh")),
            *(figure_cell(round(float(each[index]), 3)) for each in figures),
        ]
        for index, device in enumerate(histories.devices)
    ]
    columns = ["Device", "Kind", "Terminals", "Rating (kVA)", "Capacity (kWh)", "Given (kWh)"]
    columns += ["Taken (kWh)", "Peak (kVA)", "Lowest charge (%)", "Highest charge (%)"]
    return Table("Devices", columns, rows, folded=True)
