from cosim.cli.closing import WithReport, run_and_summarise
from cosim.cli.options import Force, OutFolder, Overrides, ScenarioArgument


def command(
    scenario: ScenarioArgument,
    out: OutFolder = None,
    overrides: Overrides = None,
    force: Force = False,
    report: WithReport = True,
) -> None:
    """Plan one horizon, and play it through the plant. No federation is started."""
    from cosim.workflows.dispatch import dispatch_once

    run_and_summarise(
        lambda: dispatch_once(
            scenario, out=out, overrides=overrides, force=force, report=report, progress=True
        )
    )
