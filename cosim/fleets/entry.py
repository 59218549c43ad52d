"""One device of a scenario, before it is placed on the feeder."""

from dataclasses import dataclass

from cosim.scenario.device_schema import InverterSection


@dataclass(frozen=True)
class Entry:
    kind: str
    section: InverterSection
    origin: str  # where the user wrote it, for messages
    turn: int | None = None  # its place in the random order of a rule
