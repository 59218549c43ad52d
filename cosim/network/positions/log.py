"""What each dispatched unit has used of its daily cap, and when it may move again."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.arrays import Ints
from cosim.network.positions.chosen import UNLIMITED, Units
from cosim.scenario.clock import DAY, local_clock
from cosim.scenario.time_schema import TimeSection


class MoveLog:
    """The plant keeps one to enforce the rules, and the controller one to plan within them."""

    def __init__(self, units: Units, time: TimeSection) -> None:
        self._units, self._time = units, time
        self._day, self._used = -1, np.zeros(len(units.dispatched), np.int64)
        self.free_at = np.zeros_like(self._used)  # the first step in which each may move

    def copy(self) -> "MoveLog":
        return copy.copy(self)

    def days(self, steps: Ints) -> np.ndarray:
        """The local clock at the start of these steps, in days."""
        return local_clock(self._time, steps.astype(float) * self._time.step.total_seconds()) / DAY

    def used(self, step: int) -> Ints:
        """The operations so far on this step's day."""
        return self._used * (self._day_of(step) == self._day)

    def within_rules(self, step: int, now: Ints, wanted: Ints) -> Ints:
        """As far towards `wanted` as the ranges, the cap and the least interval allow."""
        units = self._units
        room = np.maximum(units.max_per_day - self.used(step), 0) * (self.free_at <= step)
        in_range = np.where(wanted == now, now, np.clip(wanted, units.lowest, units.highest))
        return now + np.clip(in_range - now, -room, room)

    def add(self, step: int, moves: Ints) -> None:
        if moves.any():
            self._used, self._day = self.used(step) + np.abs(moves), self._day_of(step)
            self.free_at = np.where(moves, step + self._units.rest_steps, self.free_at)

    def snapshot(self) -> dict[str, Any]:
        return {"day": self._day, "used": self._used.tolist(), "free_at": self.free_at.tolist()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._day = state["day"]
        self._used, self.free_at = (np.array(state[key], np.int64) for key in ("used", "free_at"))

    def _day_of(self, step: int) -> int:
        if (self._units.max_per_day == UNLIMITED).all():
            return 0
        return int(self.days(np.array([step]))[0] // 1)
