"""`cosim init`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    model: Annotated[str, typer.Argument(help="A .dss, a .glm, or a bundled name.")],
    out: Annotated[Path, typer.Option("--out", help="The file to write.")] = Path("scenario.toml"),
    force: Annotated[bool, typer.Option("--force", help="Replace that file.")] = False,
) -> None:
    """Write a commented scenario for a feeder, with devices and limits that suit it."""
    from cosim.workflows.init import init

    devices = init(model, out=out, force=force)
    if len(devices):
        print(devices.to_string(index=False, na_rep="", max_rows=40, float_format="{:g}".format))
    for warning in devices.attrs["warnings"]:
        print(f"warning: {warning}")
    name = f'"{out}"' if " " in str(out) else out
    print(f"Wrote {out}. Run it with: cosim run {name}")
