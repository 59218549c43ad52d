"""The report of a balanced study: which formulation can be trusted, and at what price."""

import tomllib
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.errors import InputError
from cosim.results.report.document import (
    Cell,
    Chart,
    Document,
    Listing,
    Table,
    Tone,
    figure_cell,
)
from cosim.results.report.plot import column, known
from cosim.results.report.study_charts import VIOLATION_PU, outcomes, study_charts
from cosim.results.report.tables import read_own_table

RESULTS, STUDY = "results.csv", "study.toml"
_NUMBERS = (
    r"periods|value|limit|margin|load|solar|soc|.*(suboptimality|_residual|_pu|_percent|_seconds)"
)
_RESULT_COLUMNS = ("period", "formulation", "status", "exact", "voltage_violation_pu")
_STATUSES = {"optimal", "inaccurate", "infeasible", "locally_infeasible", "failed"}
_PROOF = "A condition proves exactness only where it both holds and applies."
_SUMMARY_HEADINGS = {
    "formulation": "Formulation",
    "periods": "Periods",
    "infeasible_percent": "Infeasible (%)",
    "failed_percent": "Failed (%)",
    "inexact_percent": "Inexact (%)",
    "violating_percent": "Breaking limits (%)",
    "mean_suboptimality": "Mean sub-optimality",
    "peak_suboptimality": "Peak sub-optimality",
    "mean_suboptimality_percent": "Mean (% of peak load)",
    "peak_suboptimality_percent": "Peak (% of peak load)",
    "median_solve_seconds": "Median solve (s)",
}


def is_study(folder: Path) -> bool:
    return (folder / RESULTS).is_file() and (folder / STUDY).is_file()


def study_document(folder: Path) -> Document:
    try:
        text = (folder / STUDY).read_text("utf-8-sig")
        study = tomllib.loads(text).get("study", {})
    except (OSError, ValueError) as error:
        raise InputError(
            f"{folder / STUDY}: cannot be read ({error}). Run the study again."
        ) from None
    results = _read(folder / RESULTS, *_RESULT_COLUMNS)
    if unknown := set(results["status"]) - _STATUSES:
        raise InputError(
            f"{folder / RESULTS}: {min(unknown)!r} is not a status. Run the study again."
        )
    results["outcome"] = outcomes(results)
    groups = {str(name): rows for name, rows in results.groupby("formulation", sort=False)}

    parts: list[Chart | Table | Listing] = []
    if (path := folder / "summary.csv").is_file():
        parts.append(_table("Formulations", _read(path, "formulation"), _SUMMARY_HEADINGS))
    if groups:
        path = folder / "storage.csv"
        storage = _read(path, "period", "formulation", "storage") if path.is_file() else None
        parts += study_charts(groups, storage, study.get("residual_tolerance"))
    if (path := folder / "conditions.csv").is_file():
        parts.append(
            _table(
                "Conditions for exactness, checked before solving",
                _read(path, "condition"),
                {},
                _PROOF,
            )
        )
    periods = results["period"].nunique()
    subtitle = f"balanced study · periods: {periods:,} · objective {study.get('objective')}"
    answers = [(name, _answer(name, rows)) for name, rows in groups.items()]
    return Document(
        folder.name, subtitle, *_verdict(groups), answers, [*parts, Listing("Study", text)]
    )


def _read(path: Path, *needed: str) -> pd.DataFrame:
    return read_own_table(path, list(needed), _NUMBERS)


def _table(title: str, table: pd.DataFrame, headings: dict[str, str], caption: str = "") -> Table:
    def cell(name: str, value: Any) -> Cell | str:
        if not isinstance(value, str):
            return figure_cell(value)
        if name in ("holds", "applies") and value:
            return Cell("yes", tone="good") if value.lower() == "true" else Cell("no", tone="bad")
        return value

    table = table.dropna(axis="columns", how="all") if len(table) else table
    rows = [[cell(*each) for each in row.items()] for row in table.to_dict("records")]
    return Table(
        title, [headings.get(name, name.capitalize()) for name in table.columns], rows, caption
    )


def _verdict(groups: dict[str, pd.DataFrame]) -> tuple[str, Tone]:
    relaxations = {name: rows["outcome"] for name, rows in groups.items() if name != "nonconvex"}
    if not relaxations:
        return "No relaxation was solved, so there is nothing to compare.", "warning"
    sentences = []
    if exact := [name for name, found in relaxations.items() if (found == "exact").all()]:
        sentences.append(f"Exact in every period: {', '.join(exact)}.")
    for outcome in ("inexact", "infeasible", "failed"):
        counts = {name: int((found == outcome).sum()) for name, found in relaxations.items()}
        if named := [f"{name} ({n:,} of {len(groups[name]):,})" for name, n in counts.items() if n]:
            sentences.append(f"{outcome.capitalize()}: {', '.join(named)}.")
    return " ".join(sentences), "good" if len(exact) == len(relaxations) else "warning"


def _answer(name: str, rows: pd.DataFrame) -> str:
    counts = rows["outcome"].replace("exact", "solved" if name == "nonconvex" else "exact")
    lines = ["Periods: " + ", ".join(f"{n:,} {word}" for word, n in counts.value_counts().items())]
    violation = rows.filter(like="_violation_pu").max(axis=1)
    if violation.notna().any():
        broken = int((violation > VIOLATION_PU).sum())
        words = f"breaks limits in {broken:,}, by up to {violation.max():.2g} p.u."
        lines.append(f"Its load flow {words if broken else 'keeps the limits'}")
    excess = column(rows, "suboptimality")
    if name != "nonconvex" and known(excess):
        mean = float(pd.Series(excess).mean())
        amount, side = figure_cell(abs(mean)).text, "above" if mean > 0 else "below"
        lines.append(f"Its objective is {amount} {side} the non-convex one, on average")
    return "\n".join(lines)
