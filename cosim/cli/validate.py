"""`cosim validate`."""

import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from cosim.cli.options import AsJson
from cosim.workflows.validate import LOSS_TOLERANCE_PERCENT, TOLERANCE_PU, validate

Row = Mapping[Any, Any]

_FIGURES = {
    "Verdict": "{verdict}",
    "Worst voltage error, p.u.": "{max_voltage_error_pu:.1e}",
    "  at node": "{worst_node}",
    "  at time": "{worst_time:%Y-%m-%d %H:%M:%S}",
    "RMS voltage error, p.u.": "{rms_voltage_error_pu:.1e}",
    "Worst prediction error, p.u.": "{max_prediction_error_pu:.1e}",
    "Losses, kWh": "{losses_kwh:,.4f}",
    "Worst loss error, %": "{loss_error_percent:.1e}",
    "Worst violation, p.u.": "{max_violation_pu:.1e}",
    "Node-minutes out of limits": "{violating_node_minutes:,.0f}",
}


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    engines: Annotated[
        list[str] | None,
        typer.Option(
            "--engine",
            metavar="NAME",
            help="opendss, gridlabd or forward_backward_sweep (sweep for short). Repeatable;"
            " the default is all.",
        ),
    ] = None,
    tolerance: Annotated[
        float, typer.Option(help="The largest voltage error that passes, in p.u.")
    ] = TOLERANCE_PU,
    loss_tolerance: Annotated[
        float, typer.Option(help="The largest error in a step's losses that passes, in percent.")
    ] = LOSS_TOLERANCE_PERCENT,
    as_json: AsJson = False,
) -> None:
    """Replay a run's set-points on each engine, and compare with what the run reported."""
    table = validate(
        folder, engines=engines, tolerance_pu=tolerance, loss_tolerance_percent=loss_tolerance
    )
    rows = table.to_dict("records")
    if as_json:
        tried = table[table["verdict"] != "skipped"].set_index("engine")
        figures = tried.to_json(
            orient="index", date_format="iso", date_unit="s", double_precision=15
        )
        print(json.dumps(json.loads(figures), indent=2))
    else:
        print(*_table(rows), sep="\n")
    for remark in _remarks(rows):
        print(remark, file=sys.stderr if as_json else sys.stdout)
    if any(row["verdict"] == "fail" for row in rows):
        raise typer.Exit(1)


def _table(rows: Sequence[Row]) -> Iterator[str]:
    columns = [["", *_FIGURES]]
    for row in rows:
        known = {key: value for key, value in row.items() if value == value and value is not None}
        cells = [
            form.format_map(known) if form[1:-1].partition(":")[0] in known else ""
            for form in _FIGURES.values()
        ]
        columns.append([row["engine"], *cells])
    widths = [max(map(len, column)) + 2 for column in columns]
    for line in zip(*columns, strict=True):
        yield "".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()


def _remarks(rows: Sequence[Row]) -> Iterator[str]:
    """Each reason and warning once, after the engines that it is about."""
    about: dict[tuple[str, str], list[str]] = {}
    for row in rows:
        remarks = [(row["verdict"], row["reason"])] if row["reason"] else []
        for remark in (*remarks, *(("note", text) for text in row["warnings"])):
            about.setdefault(remark, []).append(row["engine"])
    for (kind, text), engines in about.items():
        yield f"{kind} ({', '.join(engines)}): {text}"
