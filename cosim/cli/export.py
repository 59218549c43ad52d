from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.options import Force, Overrides, ScenarioArgument

Broker = Annotated[
    str | None,
    typer.Option("--broker", metavar="HOST:PORT", help="Where every host reaches the broker."),
]


def command(
    scenario: ScenarioArgument,
    out: Annotated[Path, typer.Option("--out", help="The folder to write.")],
    overrides: Overrides = None,
    force: Force = False,
    broker: Broker = None,
) -> None:
    """Write federate configurations and a runner file, for `helics run` or several hosts."""
    from cosim.workflows.export import RUNNER, export

    table = export(scenario, out=out, overrides=overrides, force=force, broker=broker)
    for warning in table.attrs["warnings"]:
        typer.echo(f"warning: {warning}", err=True)
    if "broker" not in table["process"].tolist():
        typer.echo("No broker is started: the federates join the one in federation.broker.")
    typer.echo(f"On this machine:\n  helics run --path {out / RUNNER}")
    typer.echo(f"Or one by one, in any order, each in {out} or a copy of it:")
    for line in table["command"]:
        typer.echo(f"  {line}")
