"""The report of one run."""

from collections.abc import Mapping
from typing import Any

from cosim.results import layout
from cosim.results.folder import Run
from cosim.results.report.device_charts import device_parts
from cosim.results.report.document import Cell, Chart, Document, Listing, Table, Tone, figure_cell
from cosim.results.report.estimate_charts import estimate_charts, risk_table
from cosim.results.report.feeder_charts import feeder_charts
from cosim.results.report.position_charts import position_charts
from cosim.results.report.step_charts import StepCharts
from cosim.results.words import LEAST_KWH, count_devices, describe, size_of_change

_MOST_NOTES = 50
_MOST_LINES = 2000
# The questions that a report answers first, each from these lines of the closing summary.
_QUESTIONS = {
    "Were limits kept?": ("Limits", "Risk", "Head", "Unbalance"),
    "Were the EVs served?": ("Sessions",),
    "How close was the prediction?": ("Prediction", "Estimate"),
    "What was saved?": ("Losses", "Cost", "Peak", "Tracking", "Curtailed"),
    "How near optimal?": ("Gap",),
    "How fast?": ("Solve time", "Link"),
}


def run_document(run: Run) -> Document:
    summary = run.summary
    parts: list[Chart | Table | Listing] = []
    if len(run.steps):
        v_min, v_max = voltage_limits(run)
        charts, (devices, device_tables) = StepCharts(run), device_parts(run)
        parts += feeder_charts(run, v_min, v_max)
        parts += [charts.envelope(v_min, v_max), charts.prediction(), devices]
        parts += [*estimate_charts(run), *risk_table(summary)]
        parts += charts.load_and_sun()
        parts += [charts.losses(), charts.head_power(), charts.gap(), charts.solve_time()]
        parts += [
            *position_charts(run),
            *charts.loading(),
            *charts.unbalance(),
            *_bill(summary),
            *_notes(run),
            *device_tables,
        ]
    if warnings := summary.get("warnings"):
        parts.append(Table("Warnings", ["Warning"], [[str(each)] for each in warnings]))
    parts.append(Listing("Scenario", _scenario_text(run)))
    if isinstance(versions := summary.get("versions"), Mapping):
        parts.append(Listing("Versions", "\n".join(f"{k} {v}" for k, v in versions.items())))
    title = str(summary.get("name") or run.path.name)
    return Document(title, _subtitle(run), *_verdict(summary), _answers(summary), parts)


def voltage_limits(run: Run) -> tuple[float, float]:
    limits = run.settings["limits"]
    return float(limits["v_min"]), float(limits["v_max"])


def _scenario_text(run: Run) -> str:
    """The scenario file, without the middle of a long list of devices."""
    lines = (run.path / layout.SCENARIO).read_text("utf-8-sig").split("\n")
    if (more := len(lines) - _MOST_LINES) > 0:
        lines[_MOST_LINES // 2 : -_MOST_LINES // 2] = [
            f"# {more:,} more lines: see {layout.SCENARIO}"
        ]
    return "\n".join(lines)


def _subtitle(run: Run) -> str:
    summary, network = run.summary, run.network
    words = [
        f"feeder {network['name']}, {len(network['buses']['name']):,} buses",
        count_devices(device["kind"] for device in network["devices"]),
        f"method {summary.get('method')}",
        f"objective {' + '.join(summary.get('objective') or ['none'])}",
        f"plant {summary.get('engine')}",
    ]
    if len(run.steps):
        words.append(f"from {run.steps['time'].iloc[0]:%Y-%m-%d %H:%M}")
    if summary.get("command") == "dispatch":
        words.append("one plan, open loop")
    return " · ".join(words)


def _verdict(summary: Mapping[str, Any]) -> tuple[str, Tone]:
    steps, broken = summary["steps"], summary.get("violating_steps")
    sentences: list[str] = []
    tone: Tone = "good"
    if summary["status"] != "complete":
        ended = "failed" if summary["status"] == "failed" else "was interrupted"
        if summary["status"] != "failed" and not summary.get("error"):
            ended = "was killed, or is still going,"
        planned = summary.get("planned_steps")
        when = (
            f"after {steps:,} of {planned:,} steps"
            if steps and planned
            else "before its first step"
        )
        sentences.append(f"The run {ended} {when}.")
        tone = "bad" if summary["status"] == "failed" else "warning"
    if broken:
        sentences.append(
            f"Limits were broken in {broken:,} of {steps:,} steps,"
            f" by up to {summary['max_violation_pu']:.2g} p.u."
        )
        tone = "bad"
    elif summary.get("max_violation_pu") is not None:
        sentences.append(
            f"Limits were kept in {f'all {steps:,} steps' if steps > 1 else 'its one step'}."
        )
    if (short := summary.get("ev_shortfall_kwh") or 0) >= LEAST_KWH:
        sentences.append(f"EVs left {figure_cell(short).text} kWh short.")
        tone = "warning" if tone == "good" else tone
    sentences += _saving(summary)
    for key, words in (
        ("fallback_steps", "The controller fell back"),
        ("missed_steps", "The deadline was missed"),
    ):
        if count := summary.get(key):
            sentences.append(f"{words} in {count:,} of {steps:,} steps.")
            tone = "warning" if tone == "good" else tone
    return " ".join(sentences), tone


def _saving(summary: Mapping[str, Any]) -> list[str]:
    """The gain in what the controller was asked for, or else in losses."""
    objective = summary.get("objective") or ()
    key, subject, unit = "losses_kwh", "Losses were", " kWh"
    if "cost" in objective:
        key, subject, unit = "cost", "The cost was", ""
    elif "peak" in objective:
        key, subject, unit = "peak_kw", "The peak was", " kW"
    value, baseline = summary.get(key), summary.get(f"baseline_{key}")
    if summary.get("method") == "none" or value is None or baseline is None:
        return []
    if not (size := size_of_change(value, baseline, unit)):
        return [f"{subject} the same as with no control."]
    return [f"{subject} {size} {'higher' if value > baseline else 'lower'} than with no control."]


def _answers(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    lines = dict(describe(summary))
    for label in ("Run", "  energy", "  exports", "  demand"):  # the bill has a table of its own
        lines.pop(label, None)
    cause = summary.get("error") or "interrupted"
    answers = [] if cause == "interrupted" else [("Why did it stop?", str(cause))]
    for question, labels in _QUESTIONS.items():
        found = {label: lines.pop(label) for label in labels if label in lines}
        words = [
            f"{label}: {each}" if label != "Limits" and len(labels) > 1 else each
            for label, each in found.items()
        ]
        if words:
            answers.append((question, "\n".join(each[0].upper() + each[1:] for each in words)))
    if lines:
        rest = "\n".join(f"{label}: {words}" for label, words in lines.items())
        answers.append(("What else?", rest.replace("Controller: steps", "Steps")))
    return answers


def _bill(summary: Mapping[str, Any]) -> list[Table]:
    def money(entry: Mapping[str, Any]) -> list[Cell]:
        ours, without = entry.get("cost"), entry.get("baseline_cost")
        saved = None if ours is None or without is None else without - ours
        return [Cell("") if x is None else Cell(f"{x:,.2f}", x) for x in (ours, without, saved)]

    rows: list[list[Cell | str]] = []
    for item in summary.get("bill", ()):
        name, key = ("Energy imported (kWh)", "kwh")
        if item["item"] == "export":
            name = "Energy exported (kWh)"
        elif item["item"] == "demand":
            key = "peak_kw"
            name = f"Demand in {item['month']}, {item['hours']}, at {item['per_kw']:g} per kW (kW)"
        rows.append([name, *map(figure_cell, (item[key], item[f"baseline_{key}"])), *money(item)])
    if not rows:
        return []
    columns = ["Item", "Quantity", "With no control", "Cost", "With no control", "Saved"]
    caption = "At the feeder's head, in the currency of the prices. A negative cost is a credit."
    return [Table("Bill", columns, [*rows, ["Total", "", "", *money(summary)]], caption)]


def _notes(run: Run) -> list[Table]:
    steps = run.steps
    if "note" not in steps or not (noted := steps["note"] != "").any():
        return []
    groups = steps[noted].groupby(["status", "note"], sort=False)["time"].agg(["first", "size"])
    rows: list[list[Cell | str]] = [
        [str(first), figure_cell(int(count)), status, note]
        for (status, note), first, count in groups.head(_MOST_NOTES).itertuples()
    ]
    caption = f"The first {len(rows)} of {len(groups):,}; steps.csv has all." * (
        len(groups) > len(rows)
    )
    columns = ["First at", "Steps", "Status", "Note"]
    return [Table("Notes on steps", columns, rows, caption, folded=len(rows) > 8)]
