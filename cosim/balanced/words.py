"""A study's tables as text for a terminal."""

import math

import pandas as pd

_HEADINGS = {
    "periods": "Periods",
    "infeasible_percent": "Infeasible %",
    "failed_percent": "Failed %",
    "inexact_percent": "Inexact %",
    "violating_percent": "Violating %",
}


def describe_conditions(conditions: pd.DataFrame) -> str:
    verdicts = conditions["holds"].map({True: "holds", False: "fails"}).fillna("unknown")
    table = pd.DataFrame(
        {
            "Sufficient condition": conditions["condition"],
            "For": conditions["formulation"],
            "Verdict": verdicts,
            "Margin": conditions["margin"].map(_figure),
            "Applies": conditions["applies"].map({True: "yes", False: "no"}),
        }
    )
    key = "Applies: the study grants all else that the proof needs. conditions.csv says what not."
    return f"{_aligned(table)}\n{key}\n"


def describe_summary(summary: pd.DataFrame) -> str:
    table = pd.DataFrame({"Formulation": summary["formulation"]})
    for column, heading in _HEADINGS.items():
        if column != "failed_percent" or summary[column].any():
            table[heading] = summary[column].map(_figure)
    in_percent = bool(summary["mean_suboptimality_percent"].notna().any())
    notes = ["Violating: a load flow of the answer breaks a limit by 0.01 p.u. or more."]
    if summary["mean_suboptimality"].notna().any():
        for key in ("mean", "peak"):
            values = summary[f"{key}_suboptimality{'_percent' * in_percent}"]
            table[f"{key.title()} extra"] = (values.round(4 if in_percent else 6) + 0).map(_figure)
        unit = "in % of the peak load" if in_percent else "in the objective's unit"
        notes.append(f"Extra: sub-optimality, the objective less that of nonconvex, {unit}.")
    table["ms"] = (1000 * summary["median_solve_seconds"]).map(_figure)
    return "\n".join([_aligned(table), *notes])


def _figure(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _aligned(table: pd.DataFrame) -> str:
    rows = [list(table.columns), *table.to_numpy(str).tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
