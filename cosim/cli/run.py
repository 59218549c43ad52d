from typing import Annotated

import typer

from cosim.cli.closing import WithReport, run_and_summarise
from cosim.cli.options import Force, OutFolder, Overrides, ScenarioArgument

Resume = Annotated[bool, typer.Option("--resume", help="Continue after the last finished step.")]
InProcess = Annotated[
    bool | None,
    typer.Option(
        "--in-process/--helics",
        help="Run in one process with no broker, which suits long studies. The default is HELICS.",
        show_default=False,
    ),
]


def command(
    scenario: ScenarioArgument = "scenario.toml",
    out: OutFolder = None,
    overrides: Overrides = None,
    force: Force = False,
    resume: Resume = False,
    report: WithReport = True,
    in_process: InProcess = None,
) -> None:
    """Run the closed loop: the controller and the plant, over HELICS."""
    from cosim.workflows.run import run

    run_and_summarise(
        lambda: run(
            scenario,
            out=out,
            overrides=overrides,
            force=force,
            resume=resume,
            report=report,
            progress=True,
            in_process=in_process,
        )
    )
