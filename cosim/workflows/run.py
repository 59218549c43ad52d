"""The closed loop: a broker, the controller and the plant, each in a process of its own."""

from __future__ import annotations

import threading
from contextlib import ExitStack, closing, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from cosim.errors import InputError, RunError
from cosim.federation.children import Event
from cosim.federation.supervisor import Failure, Supervisor
from cosim.results import atomic, layout, reservation
from cosim.results.resume import check_resumable
from cosim.scenario.load import Overrides, load_scenario
from cosim.scenario.schema import Scenario
from cosim.workflows.finishing import write_report

if TYPE_CHECKING:
    from cosim.results.folder import Run


def run(
    scenario: str | Path | Scenario,
    *,
    out: str | Path | None = None,
    overrides: Overrides = None,
    force: bool = False,
    resume: bool = False,
    report: bool = True,
    progress: bool = False,
    stop: threading.Event | None = None,
) -> Run:
    """Run the scenario in closed loop, and return its run folder.

    `out` defaults to a new folder under runs/. `force` replaces a run there, and `resume`
    continues it after its last finished step. `progress` shows warnings and a progress bar.
    A run that fails raises `RunError`, and its finished steps can be read with `open_run`.
    Several threads may call this at once; setting `stop` ends a run as Ctrl-C does.
    """
    scenario = load_scenario(scenario, overrides)
    name = layout.run_name(scenario.source)
    with reservation.folder_for_run(out, name, force=force, resume=resume) as folder:
        if resume:
            check_resumable(scenario, scenario.files(), folder)
        if not (resume and (layout.read_summary(folder) or {}).get("status") == "complete"):
            _supervise(scenario, folder, force, resume, report, progress, stop)
        elif report and not (folder / layout.REPORT).exists():
            write_report(folder)

    from cosim.results.folder import open_run

    return open_run(folder)


def _supervise(
    scenario: Scenario,
    folder: Path,
    force: bool,
    resume: bool,
    report: bool,
    progress: bool,
    stop: threading.Event | None,
) -> None:
    # What is needed at the end is imported while the federates work.
    preload = threading.Thread(target=_preload, args=[report])
    with ExitStack() as stack:
        display = None
        if progress:
            from cosim.workflows.progress import Display

            display = stack.enter_context(closing(Display()))

        def listen(event: Event) -> None:
            if event["event"] == "started":
                preload.start()
            if display:
                display.show(event)

        supervisor = Supervisor(scenario, folder, listen, force=force, resume=resume)
        failure = supervisor.run(stop)
    if preload.ident:
        preload.join()
    steps = _close_folder(folder, failure, supervisor.log()) if supervisor.started else 0
    if report and steps:
        write_report(folder)
    if failure is None:
        return
    if failure.kind == "input":
        raise InputError(failure.cause)
    message = failure.cause
    if steps:
        can_resume = scenario.federation.plant == "own"
        message += f"\n{steps:,} of {scenario.steps:,} steps are in {folder}."
        message += " The same command with --resume continues from there." if can_resume else ""
    is_ctrl_c = failure.kind == "interrupt" and not (stop and stop.is_set())
    raise KeyboardInterrupt(message) if is_ctrl_c else RunError(message)


def _preload(report: bool) -> None:
    with suppress(Exception):  # it is raised again where the module is needed
        import_module("cosim.results.writer")
        if report:
            import_module("cosim.workflows.report")


def _close_folder(folder: Path, failure: Failure | None, log: str) -> int:
    """Give the folder the cause as the supervisor knows it, and return its number of steps."""
    from cosim.results.writer import close_run

    with suppress(OSError, InputError):  # the disk may be full, or gone
        if failure and failure.kind == "input" and not (folder / layout.CHECKPOINT).exists():
            reservation.clear_run(folder)  # so that the mended scenario needs no --force
            return 0
        if failure:
            stopped = failure.kind in ("interrupt", "stopped")
            close_run(folder, "interrupted" if stopped else "failed", failure.cause)
        if log:
            atomic.replace_file(folder / layout.LOG, log.encode())
    return (layout.read_summary(folder) or {}).get("steps", 0)
