"""The charts of a balanced study. Each formulation keeps one colour in all of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.results.report import plot
from cosim.results.report.document import Chart, Figure
from cosim.results.report.plot import Timeline, Trace, as_label, axis, column, known

VIOLATION_PU = 1e-5
_SMALLEST_RESIDUAL = 1e-12  # a logarithmic axis cannot show zero
_MOST_STORAGE_LINES = 60
_DASHES = ("solid", "dash", "dot", "dashdot", "longdash", "longdashdot")  # equal lines stay apart
_OUTCOMES = {
    "exact": plot.GREEN,
    "solved": plot.SKY,
    "inexact": plot.ORANGE,
    "infeasible": plot.GREY,
    "failed": plot.RED,
}

Groups = Mapping[str, pd.DataFrame]  # the rows of results.csv, by formulation


def outcomes(results: pd.DataFrame) -> Any:
    """A key of `_OUTCOMES` for each row; "solved" where exactness was not judged."""
    status, exact = (results[name].astype(str).str.lower() for name in ("status", "exact"))
    cases = {
        "infeasible": status.str.endswith("infeasible"),
        "failed": ~status.isin(["optimal", "inaccurate"]),
        "exact": exact == "true",
        "inexact": exact == "false",
    }
    return np.select([each.to_numpy(bool) for each in cases.values()], list(cases), "solved")


def study_charts(
    groups: Groups, storage: pd.DataFrame | None, tolerance: float | None
) -> list[Chart]:
    def values(name: str) -> dict[str, Floats]:
        return {formulation: column(rows, name) for formulation, rows in groups.items()}

    residuals = {k: np.maximum(v, _SMALLEST_RESIDUAL) for k, v in values("max_residual").items()}
    exactness = [plot.level(tolerance, "exact below this")] if tolerance else []
    charts = [
        _outcomes(groups),
        _spread(
            Chart(
                "residuals", "Cone residuals", "An answer is physical where its residual is nil."
            ),
            residuals,
            axis("Largest residual (p.u.)", type="log"),
            shapes=exactness,
        ),
        _spread(
            Chart(
                "suboptimality",
                "Sub-optimality",
                "Above zero, a formulation is too cautious. Below, it promises the impossible.",
            ),
            values("suboptimality"),
            axis("Objective minus non-convex"),
        ),
        _by_period(groups, values("import_pu")),
        *(_violations(kind, values(f"{kind}_violation_pu")) for kind in ("voltage", "current")),
        _spread(
            Chart("solve_time", "Solve time", "For one period."),
            values("solve_seconds"),
            axis("Seconds", type="log", tickformat="~g"),
        ),
    ]
    charts += _conditions_of_trouble(groups)
    return charts if storage is None or storage.empty else [*charts, _storage(groups, storage)]


def _look(index: int) -> tuple[str, str]:
    return plot.PALETTE[index % len(plot.PALETTE)], _DASHES[index % len(_DASHES)]


def _with(chart: Chart, figure: Figure) -> Chart:
    if not figure["data"]:
        return Chart(chart.key, chart.title, "This was not computed in any period.")
    return Chart(chart.key, chart.title, chart.caption, figure)


def _outcomes(groups: Groups) -> Chart:
    shares = {
        outcome: np.array([100 * (rows["outcome"] == outcome).mean() for rows in groups.values()])
        for outcome in _OUTCOMES
    }
    traces = [
        {
            **{"type": "bar", "orientation": "h", "name": outcome, "x": share},
            "y": [as_label(name) for name in groups],
            "marker": {"color": _OUTCOMES[outcome]},
        }
        for outcome, share in shares.items()
        if share.any()
    ]
    x_axis = axis("Share of periods (%)", hoverformat=".4~g")
    y_axis = axis(type="category", autorange="reversed", ticklabelstandoff=6)
    figure = plot.figure(traces, barmode="stack", xaxis=x_axis, yaxis=y_axis)
    return Chart("outcomes", "Outcomes", "How each formulation's periods ended.", figure)


def _spread(
    chart: Chart, values: Mapping[str, Floats], y_axis: dict[str, Any], **layout: Any
) -> Chart:
    """Each formulation's values from highest to lowest, or side by side for a single period."""
    traces: list[Trace] = []
    single = all(len(each) == 1 for each in values.values())
    for index, (name, each) in enumerate(values.items()):
        if not known(each):
            continue
        ordered = np.sort(each[np.isfinite(each)])[::-1]
        share = Timeline(100 * np.arange(1, len(ordered) + 1) / len(each), 600)
        trace = share.line(ordered, as_label(name), *_look(index))
        traces.append(trace | ({"x": [trace["name"]], "marker": {"size": 11}} if single else {}))
    x_axis = axis(
        "Share of periods with at least this value (%)", range=[-1, 101], hoverformat=".4~g"
    )
    x_axis = axis(type="category") if single else x_axis
    return _with(
        chart, plot.figure(traces, xaxis=x_axis, yaxis=y_axis, showlegend=not single, **layout)
    )


def _violations(kind: str, values: Mapping[str, Floats]) -> Chart:
    key, title = f"{kind}_violations", f"{kind.capitalize()} violations"
    every = np.concatenate(list(values.values()))
    if known(every) and np.nanmax(every) <= VIOLATION_PU:
        return Chart(key, title, "None, in the load flow of any answer.")
    chart = Chart(key, title, "In a load flow of each answer.")
    return _spread(chart, values, axis("Past the limit (p.u.)"))


def _periods(rows: pd.DataFrame) -> Floats:
    numbers = column(rows, "period")
    return numbers if np.isfinite(numbers).all() else np.arange(len(rows), dtype=float)


def _by_period(groups: Groups, imports: Mapping[str, Floats]) -> Chart:
    chart = Chart("import", "Import", "At the root, as each formulation sees it.")
    if all(len(rows) == 1 for rows in groups.values()):
        return _spread(chart, imports, axis("Import (p.u.)"))
    traces = [
        Timeline(_periods(rows)).line(imports[name], as_label(name), *_look(index), width=1.3)
        for index, (name, rows) in enumerate(groups.items())
        if known(imports[name])
    ]
    figure = plot.figure(traces, xaxis=axis("Period"), yaxis=axis("Import (p.u.)"))
    return _with(chart, figure)


def _conditions_of_trouble(groups: Groups) -> list[Chart]:
    every = next(iter(groups.values()))
    if len(every) < 2 or not (known(column(every, "load")) and known(column(every, "solar"))):
        return []

    def dots(rows: pd.DataFrame, name: str, **marker: Any) -> Trace:
        points = rows[["load", "solar"]].round(2 if len(rows) > 2000 else 6).drop_duplicates()
        at = {"x": column(points, "load"), "y": column(points, "solar")}
        return {"type": "scatter", "mode": "markers", "name": name, **at, "marker": marker}

    traces = [dots(every, "All periods", color="#9aa5b1", size=4)]
    for index, (name, rows) in enumerate(groups.items()):
        for outcome, symbol in (("inexact", "circle-open"), ("infeasible", "x-thin-open")):
            if len(found := rows[rows["outcome"] == outcome]):
                look = {"color": _look(index)[0], "symbol": symbol, "size": 6 + index}
                traces.append(dots(found, f"{as_label(name)} {outcome}", **look))
    figure = plot.figure(traces, xaxis=axis("Load multiplier"), yaxis=axis("Sun"))
    caption = "The load and sun of each period that was inexact or infeasible."
    return [Chart("conditions", "When it goes wrong", caption, figure)]


def _storage(groups: Groups, storage: pd.DataFrame) -> Chart:
    traces, named = [], set()
    units = list(storage.groupby(["formulation", "storage"], sort=False))
    for (formulation, unit), rows in units[:_MOST_STORAGE_LINES]:
        name = as_label(formulation)
        look = _look(list(groups).index(str(formulation)) if formulation in groups else 0)
        for row, quantity in enumerate(("p_pu", "soc")):
            more: Trace = {
                "yaxis": plot.panel(row),
                "legendgroup": name,
                "showlegend": name not in named,
            }
            more["hovertemplate"] = f"{as_label(unit)}, {name}: %{{y}}<extra></extra>"
            timeline = Timeline(_periods(rows), 1000)
            traces.append(timeline.line(column(rows, quantity), name, *look, **more))
            named.add(name)
    x_axis = axis("Period", **({"dtick": 1} if storage["period"].nunique() < 8 else {}))
    layout = plot.stacked([axis("P (p.u.)"), axis("State of charge")], x_axis)
    caption = "Power is positive into the grid."
    if len(units) > _MOST_STORAGE_LINES:
        caption += f" These are the first {_MOST_STORAGE_LINES} of {len(units)} schedules."
    return Chart("storage", "Storage", caption, plot.figure(traces, 420, **layout), wide=True)
