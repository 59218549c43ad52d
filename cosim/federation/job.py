"""What a federate is asked to do, by the supervisor or by its command line."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.federation.configs import BrokerAddress
from cosim.scenario.schema import Scenario


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    # The broker to join, or a whole HELICS configuration; None for a loop in one process.
    helics: BrokerAddress | dict[str, Any] | None
    folder: Path | None  # the run folder, for the one federate that writes it
    force: bool = False
    resume: bool = False
