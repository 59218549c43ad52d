"""One horizon, planned once and played through the plant, with no federation."""

from __future__ import annotations

import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from cosim.errors import InputError, RunError
from cosim.results import layout, reservation
from cosim.scenario.load import Overrides, load_scenario
from cosim.scenario.schema import Scenario
from cosim.workflows.finishing import write_report
from cosim.workflows.import_order import check_method

if TYPE_CHECKING:
    from cosim.results.folder import Run


def dispatch_once(
    scenario: str | Path | Scenario,
    *,
    out: str | Path | None = None,
    overrides: Overrides = None,
    force: bool = False,
    report: bool = True,
    progress: bool = False,
) -> Run:
    """Plan the scenario's first horizon, and play the whole plan through the plant.

    Args:
        scenario: A scenario file, the name of a bundled scenario, or what `load_scenario`
            returned.
        out: The run folder. The default is a new folder under `runs/`.
        overrides: Scenario keys to change: a mapping such as `{"time.duration": "10min"}`, or
            "KEY=VALUE" texts as `--set` takes them.
        force: Replace a run that is already in the folder.
        report: Also write `report.html` in the folder.
        progress: Print the feeder's warnings first.

    Returns:
        The run folder, whose `steps` has a row for each step of the horizon.
    """
    scenario = load_scenario(scenario, overrides)
    for series in scenario.federation.series:
        if getattr(scenario.profiles, series) is None:
            raise InputError(
                f"{scenario.source}: federation.{series}: only `cosim run` subscribes to it. Give"
                f" profiles.{series} for a dispatch."
            )
    name = f"{layout.run_name(scenario.source)}-dispatch"
    with reservation.folder_for_run(out, name, force=force, resume=False) as folder:
        _play(scenario, folder, force, progress)
    if report:
        write_report(folder)

    from cosim.results.folder import open_run

    return open_run(folder)


def _play(scenario: Scenario, folder: Path, force: bool, progress: bool) -> None:
    from threadpoolctl import threadpool_limits

    from cosim.case import load_case
    from cosim.dispatch.controller import Controller
    from cosim.plants.baseline import Baseline
    from cosim.plants.plant import Plant
    from cosim.results.recorder import Recorder
    from cosim.workflows.preflight import preflight

    check_method(scenario.controller.method)
    case = load_case(scenario)
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))  # as in the federates
        recorder = Recorder(case, folder, "dispatch", force=force)
        stack.callback(recorder.writer.release)
        plant = stack.enter_context(closing(Plant(case)))
        baseline = stack.enter_context(closing(Baseline(case, with_events=False)))
        findings = preflight(case, [*plant.warnings, *_left_out(scenario)])
        if progress:
            print(*findings.lines(), sep="\n", file=sys.stderr)
        decisions = Controller(case).decide_horizon(plant.measure())

        recorder.begin(len(decisions), findings.warnings, findings.model_error_pu)
        try:
            for decision, span in zip(decisions, scenario.horizon_spans, strict=True):
                outcome = plant.apply(decision.setpoints, span)
                recorder.add(decision, outcome, baseline.advance(span), span=span)
        except BaseException as error:
            status = "failed" if isinstance(error, Exception) else "interrupted"
            with suppress(RunError):
                recorder.finish(status, str(error) or status)
            raise
        recorder.finish("complete", warnings=[*plant.warnings, *baseline.warnings])


def _left_out(scenario: Scenario) -> list[str]:
    used = {
        "[[event]]": bool(scenario.event),
        "[link]": scenario.link.impaired,
        "[realtime]": bool(scenario.realtime.speed),
        "[sunspec]": scenario.sunspec.enabled,
        "[federation]": scenario.federation.has_guests,
    }
    names = ", ".join(name for name, is_used in used.items() if is_used)
    return [f"A dispatch leaves out {names}, which only `cosim run` follows."] if names else []
