from typing import Annotated

import typer

from cosim.cli.closing import WithReport, run_and_summarise
from cosim.cli.options import Force, OutFolder, Overrides

StudyArgument = Annotated[
    str, typer.Argument(help="A study file, or a bundled name such as ieee34_day.")
]
Workers = Annotated[int | None, typer.Option(help="Processes to use. By default, every core.")]


def command(
    study: StudyArgument,
    out: OutFolder = None,
    overrides: Overrides = None,
    force: Force = False,
    workers: Workers = None,
    report: WithReport = True,
) -> None:
    """Compare cone relaxations of the optimal power flow on a balanced radial feeder."""
    from cosim.workflows.relax import compare_relaxations

    run_and_summarise(
        lambda: compare_relaxations(
            study,
            out=out,
            overrides=overrides,
            force=force,
            workers=workers,
            report=report,
            progress=True,
        )
    )
