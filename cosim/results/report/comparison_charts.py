"""Several runs side by side: their totals as bars, and their steps laid over each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.results.folder import Run
from cosim.results.report import plot
from cosim.results.report.document import Chart, Figure
from cosim.results.report.plot import Band, Timeline, Trace, as_label, axis, column, known
from cosim.results.report.single import voltage_limits

_MOST_POINTS = 25_000  # in one chart, over all runs
_MOST_NAMED_BARS = 24
_TOTALS = {
    "losses_kwh": "Losses (kWh)",
    "cost": "Cost",
    "max_violation_pu": "Worst violation (p.u.)",
    "curtailed_kwh": "Curtailed (kWh)",
    "solve_seconds_median": "Median solve (s)",
}


@dataclass(frozen=True, eq=False)
class Entry:
    number: int  # its row in the table
    label: str
    run: Run
    settings: Mapping[str, str]  # the scenario keys that differ between the runs
    figures: Mapping[str, Any]  # its summary


def comparison_charts(entries: Sequence[Entry]) -> list[Chart]:
    if not entries:
        return []
    overlay = _Overlay(entries)
    return [
        _totals(entries, overlay),
        overlay.envelope(),
        overlay.chart("losses", "Losses", "losses_kw", "Losses (kW)"),
        overlay.chart("head_power", "Power at the feeder head", "head_p_kw", "P (kW)"),
        overlay.chart("prediction", "Worst prediction error", "voltage_error_pu", "Error (p.u.)"),
        overlay.chart("gap", "Gap to the lower bound", "gap_percent", "Gap (%)"),
        overlay.chart("solve_time", "Solve time", "solve_seconds", "Seconds"),
    ]


class _Overlay:
    """Few runs get a colour each; many are coloured by a scenario key with few values."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self._entries = entries
        self.groups = [entry.label for entry in entries]
        if len(entries) > len(plot.PALETTE):
            options = [[f"{k} = {e.settings[k]}" for e in entries] for k in entries[0].settings]
            options = [each for each in options if len(set(each)) <= len(plot.PALETTE)]
            self.groups = min(options, key=lambda o: len(set(o)), default=["Runs"] * len(entries))
        self._names = list(dict.fromkeys(self.groups))
        self.colours = [plot.PALETTE[self._names.index(group)] for group in self.groups]

        times = [plot.times_of(entry.run.steps) for entry in entries]
        self._x_axis = axis(type="date")
        if len({each[0] for each in times}) > 1:
            times = [(each - each[0]) / np.timedelta64(1, "h") for each in times]
            self._x_axis = axis("Hours since each run's start")
        most = min(max(_MOST_POINTS // len(entries), 8), plot.MOST_POINTS)
        self._timelines = [Timeline(each, most) for each in times]

    def _lines(self, *names: str) -> list[Trace]:
        traces, named = [], set()
        width = 1.8 if len(self._entries) <= len(plot.PALETTE) else 0.8
        for entry, time, group, colour in zip(
            self._entries, self._timelines, self.groups, self.colours, strict=True
        ):
            hover = f"{as_label(entry.label)}<br>%{{x}}: %{{y:.5~g}}<extra></extra>"
            for y in filter(known, (column(entry.run.steps, name) for name in names)):
                legend = {"legendgroup": colour, "showlegend": group not in named}
                look = {"width": width, "hovertemplate": hover, **legend}
                traces.append(time.line(y, as_label(group, 44), colour, "solid", **look))
                named.add(group)
        return traces

    def _figure(self, traces: list[Trace], y_axis: dict[str, Any], **layout: Any) -> Figure:
        height = 320 + 10 * len(self._names)
        return plot.figure(traces, height, xaxis={**self._x_axis}, yaxis=y_axis, **layout)

    def chart(self, key: str, title: str, name: str, y_title: str) -> Chart:
        if not (traces := self._lines(name)):
            return Chart(key, title, "No run computed this.")
        y_axis = axis(y_title, rangemode="normal" if name == "head_p_kw" else "tozero")
        if name == "solve_seconds":
            y_axis = plot.log_axis(y_title, traces)
        return Chart(key, title, "", self._figure(traces, y_axis))

    def envelope(self) -> Chart:
        title = "Highest and lowest voltage"
        if not (traces := self._lines("v_max_pu", "v_min_pu")):
            return Chart("envelope", title, "No voltage has a limit.")
        drawn = np.concatenate([trace["y"] for trace in traces])
        limits = {voltage_limits(entry.run) for entry in self._entries}
        widest = min(low for low, _ in limits), max(high for _, high in limits)
        band = Band(*widest, float(np.nanmin(drawn)), float(np.nanmax(drawn)))
        caption = "The runs' limits differ; the widest are drawn." if len(limits) > 1 else ""
        figure = self._figure(traces, band.axis(), shapes=band.shapes())
        return Chart("envelope", title, caption, figure)


def _totals(entries: Sequence[Entry], overlay: _Overlay) -> Chart:
    """Few runs lie under each other, by name; many stand side by side, by number."""
    totals = {
        title: np.array([entry.figures.get(key) for entry in entries], float)
        for key, title in _TOTALS.items()
    }
    totals = {title: values for title, values in totals.items() if known(values)}
    if not totals:
        return Chart("totals", "Totals", "No run has any.")
    numbers = [entry.number for entry in entries]
    partial = [entry.figures["status"] != "complete" for entry in entries]
    bar = {
        "type": "bar",
        "hovertext": [as_label(entry.label) for entry in entries],
        "hovertemplate": "%{hovertext}: %{value:.4~g}<extra></extra>",
        "marker": {"color": overlay.colours, "opacity": [0.3 if p else 1 for p in partial]},
    }
    caption = "Pale bars are unfinished runs, which cover less time." if any(partial) else ""
    value_axes = [
        axis(title, **({"rangemode": "tozero"} if np.nanmax(np.abs(values)) else {"range": [0, 1]}))
        for title, values in totals.items()
    ]
    if len(entries) > _MOST_NAMED_BARS:
        traces = [
            {**bar, "name": title, "x": numbers, "y": values, "yaxis": plot.panel(row)}
            for row, (title, values) in enumerate(totals.items())
        ]
        caption = f"Colours are those of the charts below. {caption}"
        layout = plot.stacked(value_axes, axis("Run, by its number in the table"))
        figure = plot.figure(traces, 170 * len(totals) + 60, showlegend=False, **layout)
        return Chart("totals", "Totals", caption, figure, wide=True)

    rows, traces = list(range(len(entries))), []
    labels = [as_label(entry.label, 44) for entry in entries]
    layout = {"yaxis": axis(tickvals=rows, ticktext=labels, autorange="reversed", showgrid=False)}
    layout["yaxis"] |= {"zeroline": False, "ticklabelstandoff": 6}
    for index, (title, values) in enumerate(totals.items()):
        x_axis = plot.panel(index, "x")
        written = {"texttemplate": "%{x:.4~g}", "textposition": "auto", "orientation": "h"}
        traces.append({**bar, **written, "name": title, "x": values, "y": rows, "xaxis": x_axis})
        domain = [index / len(totals), (index + 0.9) / len(totals)]
        layout["xaxis" + x_axis[1:]] = {**value_axes[index], "domain": domain, "nticks": 5}
    figure = plot.figure(traces, 30 * len(entries) + 110, showlegend=False, **layout)
    return Chart("totals", "Totals", caption, figure, wide=True)
