"""What a person sees on standard error while a run goes on."""

import time
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_LOG_SECONDS = 10.0  # between lines, where there is no terminal to draw a bar on
_HELICS_ERROR = "] [console] [error] "  # an echo of a cause that the run reports itself


class Display:
    """Takes the supervisor's events."""

    def __init__(self, unit: str = "Step") -> None:
        self._unit = unit
        self._console = Console(
            stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
        self._drawn = self._console.is_terminal or self._console.is_jupyter
        self._bar = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(),
            console=self._console,
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
            redirect_stderr=False,
            disable=not self._drawn,
        )
        self._task = self._bar.add_task("Starting (the first run compiles the solver)", total=None)
        self._total = 0
        self._logged_at = time.monotonic()
        self._bar.start()

    def show(self, event: dict[str, Any]) -> None:
        match event["event"]:
            case "note":
                self._console.print(event["text"])
            case "output" if _HELICS_ERROR not in event["text"]:
                self._console.print(f"{event['from']}: {event['text']}")
            case "started":
                done, self._total = event["done"], event["total"]
                self._logged_at = time.monotonic()
                if done:
                    self._console.print(f"Resuming after step {done:,} of {self._total:,}.")
                self._bar.reset(
                    self._task, total=self._total, completed=done, description="Running"
                )
            case "step":
                self._bar.update(self._task, completed=event["done"])
                if not self._drawn and time.monotonic() - self._logged_at > _LOG_SECONDS:
                    self._logged_at = time.monotonic()
                    self._console.print(f"{self._unit} {event['done']:,} of {self._total:,}")

    def close(self) -> None:
        if self._drawn:
            self._bar.stop()
