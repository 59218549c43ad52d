"""The local controls acting together: who moves first, and what their timers remember."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Ints
from cosim.network.feeder import Feeder
from cosim.network.positions.admittances import Admittances
from cosim.network.positions.chosen import Units
from cosim.network.positions.laws import CapacitorLaw, Law, RegulatorLaw, Sample
from cosim.network.positions.unit import Unit
from cosim.scenario.clock import DAY, local_clock
from cosim.scenario.time_schema import TimeSection

_MOST_ROUNDS = 200  # as in the plant
_SHARE_AT_ONCE = 0.7  # of the steps that a regulator needs, where no time passes


@dataclass
class Timer:
    """One control's memory. Times are seconds since the run began."""

    due: float | None = None
    steps: int = 0
    turn_due: float | None = None  # of a change between forward and reverse mode
    is_reversed: bool = False
    opened: float | None = None


@dataclass
class LocalControls:
    """With `delays`, time passes between moves. Without, the delays only set their order."""

    units: Units
    time: TimeSection
    delays: bool
    timers: list[Timer] = field(default_factory=list)
    held: Collection[str] = ()  # the units that are stuck

    def __post_init__(self) -> None:
        self.timers = [Timer(**vars(t)) for t in self.timers] or [Timer() for _ in self.units.laws]

    def copy(self) -> "LocalControls":
        return LocalControls(self.units, self.time, self.delays, self.timers, self.held)

    def snapshot(self) -> list[dict[str, Any]]:
        return [dict(vars(timer)) for timer in self.timers]

    def restore(self, state: list[dict[str, Any]]) -> None:
        self.timers = [Timer(**each) for each in state]

    def act(
        self,
        feeder: Feeder,
        admittances: Admittances,
        span: tuple[float, float],
        positions: Ints,
        voltages: Complexes,
        solve: Callable[[Ints], Complexes],
    ) -> tuple[Ints, Complexes]:
        """The positions and voltages at the end of a step, from those at its start.

        `span` is its start and end in seconds, and `solve` its flow under other positions.
        """
        now, end = span
        base_kv, positions = np.append(feeder.base_kv, 1.0), positions.copy()
        for _ in range(_MOST_ROUNDS - 1):
            sample = Sample(
                np.append(voltages, 0),
                base_kv,
                lambda name: admittances.branch(name, positions),
                self._hour(now),
            )
            for law, timer in zip(self.units.laws, self.timers, strict=True):
                self._sample(law, timer, sample, int(positions[self.units.index[law.unit]]), now)
            times = [t for x in self.timers for t in (x.due, x.turn_due) if t is not None]
            first = min(times, default=math.inf)
            if first >= (end if self.delays else math.inf):
                break
            now, before = max(now, first) if self.delays else now, positions.copy()
            for law, timer in zip(self.units.laws, self.timers, strict=True):
                if timer.turn_due is not None and timer.turn_due <= first:
                    timer.is_reversed, timer.turn_due = not timer.is_reversed, None
                if timer.due is not None and timer.due <= first:
                    self._move(law, timer, positions, now)
            if (positions != before).any():
                voltages = solve(positions.copy())
        if not self.delays:
            for timer in self.timers:
                timer.due = timer.turn_due = None
        return positions, voltages

    def _sample(self, law: Law, timer: Timer, sample: Sample, position: int, now: float) -> None:
        if law.unit in self.held:
            timer.due = timer.turn_due = None
            return
        if isinstance(law, RegulatorLaw):
            if not law.turns(sample, timer.is_reversed):
                timer.turn_due = None
            elif timer.turn_due is None:
                timer.turn_due = now + law.reverse_delay
        wish, unit = law.wish(sample, position, timer.is_reversed), self._unit(law)
        timer.steps = wish.steps
        if not (wish.steps or wish.stands):
            timer.due = None
        elif timer.due is None and wish.steps and position + np.sign(wish.steps) in unit.values:
            timer.due = now + wish.delay
            if isinstance(law, CapacitorLaw) and wish.steps > 0 and timer.opened is not None:
                timer.due = max(now, timer.opened + law.dead_time) + wish.delay

    def _move(self, law: Law, timer: Timer, positions: Ints, now: float) -> None:
        place, unit = self.units.index[law.unit], self._unit(law)
        steps, timer.due = int(np.sign(timer.steps)), None
        if isinstance(law, RegulatorLaw) and not self.delays:
            steps *= min(max(int(_SHARE_AT_ONCE * abs(timer.steps)), 1), law.most_steps)
        elif isinstance(law, RegulatorLaw) and abs(timer.steps) > 1:
            timer.due = now + law.tap_delay
        positions[place] = np.clip(positions[place] + steps, unit.lowest, unit.highest)
        if isinstance(law, CapacitorLaw) and self.delays and steps < 0 and not positions[place]:
            timer.opened = now

    def _unit(self, law: Law) -> Unit:
        return self.units.all[self.units.index[law.unit]]

    def _hour(self, seconds: float) -> float | None:
        timed = any(isinstance(law, CapacitorLaw) and law.kind == "time" for law in self.units.laws)
        if not (self.delays and timed):
            return None
        return float(local_clock(self.time, np.array([seconds]))[0] % DAY) / 3600
