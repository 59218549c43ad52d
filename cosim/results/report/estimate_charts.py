"""What the controller knew: its state estimates against the truth, and the risk that it ran."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.results import layout
from cosim.results.folder import Run
from cosim.results.report import plot
from cosim.results.report.document import Cell, Chart, Table
from cosim.results.report.plot import Timeline, Trace, as_label, axis, column, known, over_time
from cosim.results.report.voltages import read_parts

_MOST_POINTS = 4000  # of each kind, in the chart of estimated against true
_COLUMNS = ("estimated_pu", "true_pu")


def estimate_charts(run: Run) -> list[Chart]:
    if not (run.path / layout.ESTIMATES).is_dir():
        return []
    title, steps = "Estimated against true voltages", run.steps
    if not known(errors := column(steps, "estimate_error_pu")):
        return [Chart("estimates", title, "The controller made no estimate to compare.")]
    time = Timeline(plot.times_of(steps))
    lines = [
        time.line(errors, "Largest error", plot.BLUE),
        time.line(2 * column(steps, "estimate_deviation_pu"), "Two deviations", plot.GREY, "dot"),
    ]
    caption = "Over all nodes: the estimate's error, and how large the estimator expected it to be."
    figure = over_time(lines, axis("Error (p.u.)", rangemode="tozero"))
    return [
        _against_truth(run, title),
        Chart("estimate_error", "Estimate's error", caption, figure),
    ]


def _against_truth(run: Run, title: str) -> Chart:
    """Each node's worst step, and a seeded sample of all the rest."""
    count, random = len(run.steps), np.random.default_rng(0)
    samples, worst = [], np.zeros(0)
    names: list[str] = []
    for _, names, (estimated, true) in read_parts(run.path / layout.ESTIMATES, _COLUMNS, count):
        nodes = np.broadcast_to(np.arange(len(names)), true.shape)
        points = np.array([np.nan_to_num(np.abs(estimated - true), nan=-1), true, estimated, nodes])
        samples.append(points[:, random.random(true.shape) < _MOST_POINTS / count / len(names)])
        here = points[:, points[0].argmax(axis=0), nodes[0]]
        worst = np.where(here[0] > worst[0], here, worst) if len(worst) else here
    points = np.hstack([worst[:, np.argsort(-worst[0])[: _MOST_POINTS // 4]], *samples])
    points = points[:, points[0] >= 0]
    sensors = set(run.network.get("sensors", {}).get("name", ()))
    is_measured = np.array([name in sensors for name in names])[points[3].astype(int)]

    ends = [float(points[1:3].min()), float(points[1:3].max())]
    line = {"color": plot.GREY, "width": 1}
    traces: list[Trace] = [
        {"type": "scatter", "mode": "lines", "name": "Equal", "x": ends, "y": ends, "line": line}
    ]
    for name, colour, chosen in (
        ("No sensor", plot.BLUE, ~is_measured),
        ("Measured", plot.ORANGE, is_measured),
    ):
        if chosen.any():
            _, true, estimated, nodes = points[:, chosen]
            traces.append(
                {
                    **{"type": "scatter", "mode": "markers", "name": name},
                    **{"x": true, "y": estimated, "marker": {"color": colour, "size": 4}},
                    "text": [as_label(names[int(node)]) for node in nodes],
                    "hovertemplate": "%{text}: %{y:.4f}, truly %{x:.4f} p.u.<extra></extra>",
                }
            )
    figure = plot.figure(
        traces, xaxis=axis("True (p.u.)"), yaxis=axis("Estimated (p.u.)"), hovermode="closest"
    )
    return Chart("estimates", title, "The largest errors, and a sample of all the others.", figure)


def risk_table(summary: Mapping[str, Any]) -> list[Table]:
    if summary.get("realised_risk") is None:
        return []
    node = summary.get("realised_risk_node")
    shares = {
        "Asked for, at each voltage": summary["risk"],
        "Realised at the worst voltage" + (f", {node}" if node else ""): summary["realised_risk"],
        "Steps with any limit broken": summary["violating_steps"] / summary["steps"],
    }
    rows: list[list[Cell | str]] = [[name, Cell(f"{x:.2%}", x)] for name, x in shares.items()]
    caption = "The share of steps in which a voltage is outside its limits."
    return [Table("Risk", ["Risk", "Share of steps"], rows, caption)]
