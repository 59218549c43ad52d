"""How the commands that write a folder of results end."""

import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Protocol, TypeVar

import typer

from cosim.errors import RunError
from cosim.results import layout


class _Results(Protocol):
    """A folder of results, whose `str` is its summary."""

    @property
    def path(self) -> Path: ...


R = TypeVar("R", bound=_Results)

WithReport = Annotated[
    bool, typer.Option("--report/--no-report", help="Write report.html at the end.")
]


def run_and_summarise(start: Callable[[], R]) -> R:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
    try:
        run = start()
    except KeyboardInterrupt as interrupt:
        raise RunError(str(interrupt) or "interrupted") from None
    folder = run.path.relative_to(Path.cwd()) if run.path.is_relative_to(Path.cwd()) else run.path
    lines = [str(run), f"{'Results':<11} {folder}"]
    if (folder / layout.REPORT).exists():
        lines.append(f"{'Report':<11} {folder / layout.REPORT}")
    typer.echo("\n".join(lines))
    return run
