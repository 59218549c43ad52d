from typing import TYPE_CHECKING, Annotated

import typer

from cosim.cli.closing import WithReport, run_and_summarise
from cosim.cli.options import OutFolder, Overrides, ScenarioArgument

if TYPE_CHECKING:
    from cosim.workflows.sweep import Sweep

Vary = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=A,B",
        help="A key of the scenario and its values; also seed=1..10, or"
        " day=2026-06-01..2026-06-07. Repeatable: every combination is run.",
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="A Dask cluster: tcp://HOST:8786 or its scheduler file."),
]
Workers = Annotated[int | None, typer.Option(help="Local runs at once. By default, one per core.")]
Again = Annotated[bool, typer.Option("--force", help="Also repeat the runs that are finished.")]


def command(
    scenario: ScenarioArgument,
    vary: Vary = None,
    out: OutFolder = None,
    overrides: Overrides = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    force: Again = False,
    report: WithReport = True,
) -> None:
    """Run a parameter sweep: one scenario for many values of its keys, compared in a table."""
    from cosim.workflows.sweep import sweep

    def start() -> "Sweep":
        return sweep(
            scenario,
            vary or (),
            out=out,
            overrides=overrides,
            force=force,
            scheduler=scheduler,
            workers=workers,
            report=report,
            progress=True,
        )

    if run_and_summarise(start).failed:
        raise typer.Exit(1)
