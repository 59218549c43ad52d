"""The charts of a run's taps and capacitors."""

import json
from itertools import cycle

import numpy as np
import pandas as pd

from cosim.results.folder import Run
from cosim.results.report import plot
from cosim.results.report.document import Chart
from cosim.results.report.plot import Timeline, axis, column, known, over_time


def position_charts(run: Run) -> list[Chart]:
    """None where the controls are fixed."""
    if run.summary.get("controls", "fixed") == "fixed":
        return []
    time = Timeline(plot.times_of(run.steps))
    return [*_positions(run.steps, time), *_operations(run.steps, time)]


def _positions(steps: pd.DataFrame, time: Timeline) -> list[Chart]:
    if "positions" not in steps:
        return []
    rows, texts = steps["positions"].factorize()
    table = pd.DataFrame([json.loads(text or "{}") for text in texts]).take(rows)
    traces = [
        time.line(table[name].to_numpy(float), plot.as_label(name), colour)
        for name, colour in zip(table, cycle(plot.PALETTE))
    ]
    for trace in traces:
        trace["line"]["shape"] = "hv"
    caption = "Each tap's steps from neutral, and each capacitor's steps in use."
    figure = over_time(traces, axis("Position"), showlegend=True)
    return [Chart("positions", "Taps and capacitors", caption, figure)] if traces else []


def _operations(steps: pd.DataFrame, time: Timeline) -> list[Chart]:
    traces = [
        time.line(np.cumsum(counts), f"{title}{words}", colour, dash)
        for kind, title, colour in (
            ("tap", "Taps", plot.BLUE),
            ("capacitor", "Capacitors", plot.ORANGE),
        )
        for side, words, dash in (("", "", "solid"), ("baseline_", ", no control", "dot"))
        if known(counts := column(steps, f"{side}{kind}_operations"))
    ]
    caption = "Tap steps and capacitor switchings. With no control, the feeder's own controls act."
    figure = over_time(traces, axis("Operations so far", rangemode="tozero"), showlegend=True)
    return [Chart("operations", "Operations", caption, figure)] if traces else []
