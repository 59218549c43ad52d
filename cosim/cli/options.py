"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ScenarioArgument = Annotated[str, typer.Argument(help="A scenario file, or a bundled name.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change one key of the file. Repeatable."),
]
OutFolder = Annotated[Path | None, typer.Option("--out", help="The folder to write.")]
Force = Annotated[bool, typer.Option("--force", help="Replace earlier results in that place.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
