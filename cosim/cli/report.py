from pathlib import Path
from typing import Annotated

import typer

Folders = Annotated[
    list[Path],
    typer.Argument(metavar="DIR...", help="Run folders, a folder of runs, or a balanced study."),
]
OutFile = Annotated[
    Path | None,
    typer.Option("--out", help="The file to write. Default: DIR/report.html, or comparison.html."),
]
Force = Annotated[bool, typer.Option("--force", help="Replace a file that is not a report.")]


def command(folders: Folders, out: OutFile = None, force: Force = False) -> None:
    """Write one HTML report that works offline. Several runs are compared."""
    from cosim.workflows.report import report

    print(report(*folders, out=out, force=force))
