"""`cosim run`: the closed loop, as HELICS federates in processes of their own or all in one."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from cosim.errors import InputError, RunError
from cosim.federation.children import Event
from cosim.federation.supervisor import Failure, Supervisor
from cosim.results import atomic, layout, reservation
from cosim.results.resume import as_begun, check_resumable
from cosim.scenario.load import Overrides, load_scenario
from cosim.scenario.schema import Scenario
from cosim.workflows.finishing import write_report

if TYPE_CHECKING:
    from cosim.results.folder import Run


class Ending(NamedTuple):
    failure: Failure | None
    steps: int  # that are in the folder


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
    in_process: bool | None = None,
) -> Run:
    """Run a scenario in closed loop.

    Several threads may call this at once.

    Args:
        scenario: A scenario file, the name of a bundled scenario, or what `load_scenario`
            returned.
        out: The run folder. The default is a new folder under `runs/`.
        overrides: Scenario keys to change: a mapping such as `{"time.duration": "10min"}`, or
            "KEY=VALUE" texts as `--set` takes them.
        force: Replace a run that is already in the folder.
        resume: Continue the run in the folder after its last finished step.
        report: Also write `report.html` in the folder.
        progress: Show warnings and a progress bar.
        stop: An event that ends the run, as Ctrl-C does, when it is set.
        in_process: True runs the loop in this process with no broker, and False runs it over
            HELICS. The default is the scenario's `federation.in_process`.

    Returns:
        The run folder, with its tables and summary.

    Raises:
        InputError: The scenario or one of its files is wrong.
        RunError: The run failed. Its finished steps can be read with `open_run`.
    """
    scenario = load_scenario(scenario, overrides)
    name = layout.run_name(scenario.source)
    with reservation.folder_for_run(out, name, force=force, resume=resume) as folder:
        if resume:
            scenario = as_begun(scenario, overrides, folder)
            check_resumable(scenario, scenario.files(), folder)
        if in_process is not None:
            scenario = load_scenario(scenario, {"federation.in_process": in_process})
        if not (resume and (layout.read_summary(folder) or {}).get("status") == "complete"):
            with ExitStack() as stack:
                show = _display(stack) if progress else lambda _: None
                if scenario.federation.in_process:
                    ending = _step_here(scenario, folder, show, stop, force=force, resume=resume)
                else:
                    ending = supervise(
                        scenario, folder, show, stop, force=force, resume=resume, report=report
                    )
            if report and ending.steps:
                write_report(folder)
            _raise_failure(scenario, folder, ending, stop)
        elif report and not (folder / layout.REPORT).exists():
            write_report(folder)

    from cosim.results.folder import open_run

    return open_run(folder)


def supervise(
    scenario: Scenario,
    folder: Path,
    show: Callable[[Event], None],
    stop: threading.Event | None,
    *,
    force: bool = False,
    resume: bool = False,
    brokerless: bool = False,
    threads: int | None = None,
    report: bool = False,
) -> Ending:
    """Run the loop in child processes, and leave the folder with the right status."""
    # What is needed at the end is imported while the federates work.
    preload = threading.Thread(target=_preload, args=[report])

    def listen(event: Event) -> None:
        if event["event"] == "started":
            preload.start()
        show(event)

    supervisor = Supervisor(
        scenario, folder, listen, force=force, resume=resume, brokerless=brokerless, threads=threads
    )
    failure = supervisor.run(stop)
    if preload.ident:
        preload.join()
    steps = _close_folder(folder, failure, supervisor.log()) if supervisor.started else 0
    return Ending(failure, steps)


def _step_here(
    scenario: Scenario,
    folder: Path,
    show: Callable[[Event], None],
    stop: threading.Event | None,
    *,
    force: bool,
    resume: bool,
) -> Ending:
    from cosim.workflows.simulation import Simulation

    simulation, failure = Simulation(scenario, out=folder, force=force, resume=resume), None
    try:
        with simulation:
            for line in simulation.notes:
                show({"event": "note", "text": line})
            show({"event": "started", "done": simulation.steps_done, "total": simulation.steps})
            for _ in simulation:
                show({"event": "step", "done": simulation.steps_done})
                if stop and stop.is_set() and simulation.steps_done < simulation.steps:
                    raise KeyboardInterrupt
    except KeyboardInterrupt:
        failure = Failure("interrupt", "interrupted")
    except (InputError, RunError) as error:
        failure = Failure("input" if isinstance(error, InputError) else "run", str(error))
    return Ending(failure, _close_folder(folder, failure, ""))


def _display(stack: ExitStack) -> Callable[[Event], None]:
    from cosim.workflows.progress import Display

    return stack.enter_context(closing(Display())).show


def _raise_failure(
    scenario: Scenario, folder: Path, ending: Ending, stop: threading.Event | None
) -> None:
    failure, steps = ending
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
