"""One tap changer or switched capacitor, and the settings behind each of its whole positions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, eq=False)
class Unit:
    """A tap's position 0 is neutral. A capacitor's position is the number of its steps in use."""

    name: str  # as "transformer.reg1" or "capacitor.c1"
    kind: Literal["tap", "capacitor"]
    branch: str  # the one whose admittance it changes
    keys: tuple[str, ...]  # of its settings
    values: Mapping[int, tuple[float, ...]]  # of these keys, by position
    start: int  # where the model's snapshot leaves it
    bank: str = ""  # the model moves units of one bank together

    @property
    def lowest(self) -> int:
        return min(self.values)

    @property
    def highest(self) -> int:
        return max(self.values)

    def settings(self, position: int) -> dict[str, float]:
        return dict(zip(self.keys, self.values[position], strict=True))

    def position(self, settings: Mapping[str, float]) -> int:
        """From the settings that differ from the snapshot's."""
        if not any(key in settings for key in self.keys):
            return self.start
        now = sum(settings.get(key, value) for key, value in self.settings(self.start).items())
        return min(self.values, key=lambda position: abs(sum(self.values[position]) - now))
