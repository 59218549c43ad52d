"""The time of each row, as the file itself gives it."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any, Literal

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.scenario.clock import DAY


@dataclass(frozen=True, eq=False)
class FileClock:
    """Arrays have a value for each row; `days` or `of_day` is NaN where it cannot be read."""

    days: Floats  # since 1970; 0 unless dated
    of_day: Floats  # seconds
    kind: Literal["dated", "of_day", "elapsed"] = "dated"
    offsets: Floats | None = None  # ahead of UTC, where the cells say
    ends: Floats | None = None  # the time of day at which each row ends
    marks: Bools | None = None  # a flag that tells the two passes of a repeated hour apart
    numbered: bool = False  # by hours or periods, which may count on through a change of clocks
    has_year: bool = True
    side: str | None = None  # where in its interval a stamp is, if the header says
    zone: tzinfo | None = None  # if the header says

    @property
    def wall(self) -> Floats:
        return self.days * DAY + self.of_day

    def take(self, rows: Ints) -> "FileClock":
        arrays: dict[str, Any] = {
            name: held[rows] for name, held in vars(self).items() if isinstance(held, np.ndarray)
        }
        return replace(self, **arrays)
