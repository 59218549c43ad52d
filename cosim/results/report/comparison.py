"""The report of several runs: which did best, and a table of them all."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cosim.results import layout
from cosim.results.folder import Run
from cosim.results.report.comparison_charts import Entry, comparison_charts
from cosim.results.report.document import Cell, Document, Table, Tone, figure_cell
from cosim.results.words import LEAST_KWH

_MOST_KEYS = 8
_FIGURES = {
    "steps": "Steps",
    "max_violation_pu": "Worst violation (p.u.)",
    "violating_node_minutes": "Node-minutes outside",
    "losses_kwh": "Losses (kWh)",
    "saved_percent": "Losses saved (%)",
    "cost": "Cost",
    "peak_kw": "Peak (kW)",
    "curtailed_kwh": "Curtailed (kWh)",
    "ev_shortfall_kwh": "EV shortfall (kWh)",
    "max_voltage_error_pu": "Prediction error (p.u.)",
    "max_gap_percent": "Worst gap (%)",
    "solve_seconds_median": "Median solve (s)",
}


@dataclass(frozen=True)
class Unreadable:
    """A run with no results to show."""

    label: str
    status: str
    cause: str


def comparison_document(runs: Mapping[str, Run], unreadable: Sequence[Unreadable]) -> Document:
    settings = [_flat(run.settings) for run in runs.values()]
    keys = [
        key
        for key in dict.fromkeys(key for each in settings for key in each)
        if len({each.get(key, "") for each in settings}) > 1
    ]
    entries = [
        Entry(n, label, run, {key: each.get(key, "") for key in keys[:_MOST_KEYS]}, _figures(run))
        for n, ((label, run), each) in enumerate(zip(runs.items(), settings, strict=True), start=1)
    ]
    differences = ", ".join(keys[:_MOST_KEYS])
    if len(keys) > _MOST_KEYS:
        differences += f" and {len(keys) - _MOST_KEYS} more keys"
    subtitle = f"They differ in {differences}" if keys else "Their scenarios are the same"
    parts = [_table(entries, keys[:_MOST_KEYS], unreadable), *_causes(entries, unreadable)]
    count = len(entries) + len(unreadable)
    return Document(
        f"{count:,} runs compared" if count > 1 else "One run",
        subtitle if len(entries) > 1 else "",
        *_verdict(entries, len(unreadable)),
        _answers(entries),
        [*parts, *comparison_charts([each for each in entries if len(each.run.steps)])],
    )


def _flat(settings: Any, prefix: str = "") -> dict[str, str]:
    """A scenario's values by dotted key, as `--set` names them."""
    if isinstance(settings, list) and settings and isinstance(settings[0], Mapping):
        settings = {each.get("name", number): each for number, each in enumerate(settings)}
    if not isinstance(settings, Mapping):
        plain = isinstance(settings, bool | list)
        return {prefix[:-1]: json.dumps(settings, default=str) if plain else str(settings)}
    return {k: v for key in settings for k, v in _flat(settings[key], f"{prefix}{key}.").items()}


def _figures(run: Run) -> dict[str, Any]:
    losses, baseline = run.summary.get("losses_kwh"), run.summary.get("baseline_losses_kwh")
    saved = round(100 * (1 - losses / baseline), 4) if losses is not None and baseline else None
    curtailed = run.summary.get("curtailed_kwh")
    return {
        **run.summary,
        "saved_percent": saved,
        "curtailed_kwh": curtailed and round(curtailed, 3),
    }


def _kept(entry: Entry) -> bool:
    figures = entry.figures
    return figures.get("max_violation_pu") is not None and not figures.get("violating_steps")


def _verdict(entries: Sequence[Entry], unreadable: int) -> tuple[str, Tone]:
    complete = [each for each in entries if each.figures["status"] == "complete"]
    kept = [each for each in complete if _kept(each)]
    unfinished = len(entries) + unreadable - len(complete)
    if not complete:
        return "No run is complete.", "bad"
    sentences = [f"{len(kept):,} of {len(complete):,} complete runs kept their limits."]
    if unfinished:
        sentences.append(f"{unfinished:,} more did not finish.")
    sentences += _best(kept)
    tone: Tone = "bad" if not kept else "warning" if unfinished or kept != complete else "good"
    return " ".join(sentences), tone


def _best(kept: Sequence[Entry]) -> list[str]:
    """Totals are compared only where no control gives the same in every run."""
    kept = [each for each in kept if (each.figures.get("ev_shortfall_kwh") or 0) < LEAST_KWH]
    priced = all("cost" in (each.figures.get("objective") or ()) for each in kept)
    key, noun, unit = ("cost", "cost", "") if priced else ("losses_kwh", "losses", " kWh")
    ranked, baselines = _ranked(kept, key), _ranked(kept, f"baseline_{key}")
    if len(ranked) < 2 or len(baselines) < len(ranked):
        return []
    ends = (each.figures[f"baseline_{key}"] for each in (baselines[0], baselines[-1]))
    if not math.isclose(*ends, rel_tol=1e-4):
        return []
    amount = figure_cell(ranked[0].figures[key]).text
    served = " and served their EVs" * bool(ranked[0].figures.get("shortfall_kwh_by_ev"))
    return [
        f"Of those that kept them{served}, {ranked[0].label} has the lowest {noun}: {amount}{unit}."
    ]


def _ranked(entries: Sequence[Entry], key: str) -> list[Entry]:
    having = [each for each in entries if each.figures.get(key) is not None]
    return sorted(having, key=lambda each: each.figures[key])


def _answers(entries: Sequence[Entry]) -> list[tuple[str, str]]:
    """The range of each headline figure. Unfinished runs would make an unfair comparison."""
    complete = [each for each in entries if each.figures["status"] == "complete"]
    questions = [
        ("Were limits kept?", "Worst violation", "max_violation_pu", " p.u."),
        ("How close was the prediction?", "Worst error", "max_voltage_error_pu", " p.u."),
        ("What was saved?", "Losses saved against no control", "saved_percent", "%"),
        ("How near optimal?", "Worst gap", "max_gap_percent", "%"),
        ("How fast?", "Median solve", "solve_seconds_median", " s"),
    ]
    answers = []
    for question, subject, key, unit in questions:
        if not (ranked := _ranked(complete, key)):
            continue
        ends = [(f"{each.figures[key]:.3g}{unit}", each.label) for each in (ranked[0], ranked[-1])]
        words = f"{subject}:\nfrom {' in '.join(ends[0])}\nto {' in '.join(ends[1])}"
        if ends[0][0] == ends[1][0]:
            words = f"{subject}: {ends[0][0]}"
        if len(ranked) < len(complete):
            words += f"\nKnown for {len(ranked):,} of {len(complete):,} runs"
        answers.append((question, words))
    return answers


def _table(
    entries: Sequence[Entry], keys: Sequence[str], unreadable: Sequence[Unreadable]
) -> Table:
    names = [n for n in _FIGURES if any(each.figures.get(n) is not None for each in entries)]
    if not any(each.figures.get("shortfall_kwh_by_ev") for each in entries):
        names = [name for name in names if name != "ev_shortfall_kwh"]
    rows: list[list[Cell | str]] = []
    for entry in entries:
        page, status = entry.run.path / layout.REPORT, str(entry.figures["status"])
        limits = Cell("broken", tone="bad") if entry.figures.get("violating_steps") else Cell("")
        rows.append(
            [
                figure_cell(entry.number),
                Cell(entry.label, link=page if page.is_file() else None),
                *(entry.settings[key] for key in keys),
                Cell(status, tone=None if status == "complete" else "bad"),
                Cell("kept", tone="good") if _kept(entry) else limits,
                *(figure_cell(entry.figures.get(name)) for name in names),
            ]
        )
    for each in unreadable:
        status_cell = Cell(each.status, tone="bad")
        rows.append(["", each.label, *[""] * len(keys), status_cell, *[""] * (len(names) + 1)])
    headings = [key.replace(".", ".\u200b") for key in keys]  # a long key may wrap at its dots
    columns = ["#", "Run", *headings, "Status", "Limits", *(_FIGURES[name] for name in names)]
    return Table(
        "Runs",
        columns,
        rows,
        f"{len(rows):,} rows. Click a heading to sort. An empty cell was not computed.",
    )


def _causes(entries: Sequence[Entry], unreadable: Sequence[Unreadable]) -> list[Table]:
    rows = [
        [each.label, str(each.figures["error"])] for each in entries if each.figures.get("error")
    ]
    rows += [[each.label, each.cause] for each in unreadable if each.cause]
    return [Table("Runs that did not finish", ["Run", "Cause"], rows)] if rows else []
