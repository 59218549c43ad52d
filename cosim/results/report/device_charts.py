"""The devices' power and state of charge, as a chart and a table."""

from collections import Counter
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.results.folder import Run
from cosim.results.report import plot
from cosim.results.report.document import Chart, Figure, Table, figure_cell
from cosim.results.report.histories import KIND_NAMES, Histories
from cosim.results.report.plot import Timeline, Trace, as_label, axis, column

_MOST_VALUES = 300_000
_MOST_ROWS = 500
_THINNED_POINT_COST = 5  # a thinned point carries its time
_SHADES = {
    "battery": ("#08519c", "#3182bd", "#6baed6", "#006d77", "#5e60ce"),
    "pv": ("#e69f00", "#d55e00", "#f2c14e", "#a6611a", "#f4845f"),
    "ev": ("#009e73", "#41ab5d", "#00441b", "#74c476", "#9aa500"),
}
_OTHER_SHADES = ("#882255", "#cc79a7", "#aa4499", "#6a3d9a", "#7f7f7f")
_TITLE = "Devices"


def device_parts(run: Run) -> tuple[Chart, list[Table]]:
    if not run.network["devices"]:
        return Chart("devices", _TITLE, "The scenario has no devices."), []
    histories = Histories(run)
    starts = plot.times_of(run.steps)
    seconds = np.nan_to_num(column(run.steps, "hours")[-1] * 3600).round()
    edges = np.r_[starts, starts[-1] + np.timedelta64(int(seconds), "s")]
    if histories.each is None:
        return _chart_of_kinds(edges, histories), [_table(run, histories)]
    return _chart_of_each(edges, histories.devices, histories.each), [_table(run, histories)]


def _chart_of_kinds(edges: Any, histories: Histories) -> Chart:
    time = Timeline(edges)
    traces: list[Trace] = []
    look: dict[str, Any]
    counts = Counter(device["kind"] for device in histories.devices)
    for kind, values in histories.by_kind.items():
        name, colour = f"{KIND_NAMES[kind]} ({counts[kind]:,})", _SHADES.get(kind, _OTHER_SHADES)[0]
        for row, key in enumerate(("p_kw", "q_kvar")):
            held = np.r_[values[key], values[key][-1]]
            look = {"yaxis": plot.panel(row), "legendgroup": kind, "showlegend": row == 0}
            traces.append(time.line(held, name, colour, **look) | {"mode": "lines"})
            traces[-1]["line"]["shape"] = "hv"
    if charge := histories.by_kind.get("battery"):
        time, colour = Timeline(edges[1:]), _SHADES["battery"][0]
        look = {"yaxis": plot.panel(2), "legendgroup": "battery", "showlegend": False}
        filled: dict[str, Any] = {"fill": "tonexty", "fillcolor": plot.SHADE}
        traces += [
            time.line(charge["soc_min"], "Emptiest", colour, width=0.5, **look),
            time.line(charge["soc_max"], "Fullest", colour, width=0.5, **look, **filled),
            time.line(charge["soc"], "All batteries", colour, **look),
        ]
    caption = f"The sum of each kind, over {counts.total():,} devices, positive into the grid."
    caption += " The band runs from the emptiest battery to the fullest." * bool(charge)
    figure = _panels(traces, bool(charge), hovermode="x unified")
    return Chart("devices", _TITLE, caption, figure, wide=True)


def _panels(traces: list[Trace], with_charge: bool, **look: Any) -> Figure:
    y_axes = [axis("P (kW)"), axis("Q (kvar)")]
    y_axes += [axis("State of charge (%)", range=[-3, 103])] * with_charge
    panels = plot.stacked(y_axes, axis(type="date"))
    return plot.figure(traces, height=200 * len(y_axes), **look, **panels)


def _chart_of_each(edges: Any, devices: list[dict[str, Any]], values: dict[str, Floats]) -> Chart:
    lines: list[tuple[int, int, Floats, bool]] = []  # device, panel, values, whether commanded
    for index in range(len(devices)):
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
    figure = _panels(
        traces,
        any(row == 2 for _, row, _, _ in lines),
        legend={"itemclick": "toggleothers", "itemdoubleclick": "toggle", "tracegroupgap": 0},
        hovermode="closest",
    )
    caption = "Power is positive into the grid. Click a name to see that device alone."
    if any(commanded for *_, commanded in lines):
        caption += " Dotted lines are commands that were not realised in full."
    return Chart("devices", _TITLE, caption, figure, wide=True)


def _trace(
    time: Timeline, devices: list[dict[str, Any]], index: int, row: int, y: Floats, commanded: bool
) -> Trace:
    device = devices[index]
    few = len(devices) <= len(plot.PALETTE)
    colours = plot.PALETTE if few else _SHADES.get(device["kind"], _OTHER_SHADES)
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


def _table(run: Run, histories: Histories) -> Table:
    """A row for each device or, of a large fleet, for those that fared worst."""
    devices, totals = histories.devices, histories.totals

    def from_summary(key: str) -> Floats:
        by_name = run.summary.get(key) or {}
        return np.array([by_name.get(device["name"]) for device in devices], float)

    kva, kwh = (np.array([device.get(key) for device in devices], float) for key in ("kva", "kwh"))
    lost, short = 100 * from_summary("curtailed_share_by_pv"), from_summary("shortfall_kwh_by_ev")
    figures = {
        "Rating (kVA)": kva,
        "Capacity (kWh)": kwh,
        "Given (kWh)": totals["given_kwh"],
        "Taken (kWh)": totals["taken_kwh"],
        "Peak (kVA)": totals["peak_kva"],
        "Lowest charge (%)": totals["soc_min"],
        "Highest charge (%)": totals["soc_max"],
        "Curtailed (%)": lost,
        "Shortfall (kWh)": short,
    }
    figures = {name: values for name, values in figures.items() if plot.known(values)}
    worst = np.lexsort([-kva, -np.nan_to_num(lost).round(3), -np.nan_to_num(short).round(3)])
    rows = [
        [
            devices[index]["name"],
            KIND_NAMES[devices[index]["kind"]],
            ", ".join(devices[index]["terminals"]),
            *(figure_cell(round(float(each[index]), 3)) for each in figures.values()),
        ]
        for index in sorted(worst[:_MOST_ROWS])
    ]
    caption = (
        f"{len(rows)} of {len(devices):,} devices: those with a shortfall, then the most curtailed,"
        " then the largest. setpoints.csv and summary.json have all."
    ) * (len(rows) < len(devices))
    return Table("Each device", ["Device", "Kind", "Terminals", *figures], rows, caption, True)
