"""The motors and switches of the dispatched taps and capacitors, as the plant runs them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.errors import RunError
from cosim.network.positions.chosen import Units, commanded
from cosim.network.positions.log import MoveLog
from cosim.plants.engine import Engine
from cosim.scenario.time_schema import TimeSection


class Drives:
    """A command is followed as far as the unit's range, daily cap and least interval allow."""

    def __init__(self, units: Units, time: TimeSection, engine: Engine) -> None:
        self._units, self._engine, self._log = units, engine, MoveLog(units, time)
        self._at = units.start[: len(units.dispatched)].copy()
        self._dead = np.zeros(len(self._at), bool)  # it follows no command
        self._known = self._dead.copy()  # and the controller is told

    @property
    def positions(self) -> dict[str, int]:
        return self._units.by_name(self._at)

    @property
    def stuck(self) -> tuple[str, ...]:
        return tuple(self._units.all[place].name for place in np.flatnonzero(self._known))

    def move(self, step: int, commands: Mapping[str, int]) -> dict[str, int]:
        """Follow these commands, and return the operations of each kind."""
        if not (commands and len(self._at)):
            return {}
        wanted = self._at.copy()
        try:
            for name, position in commanded(self._units, commands).items():
                wanted[self._units.index[name]] = position
        except ValueError as error:
            raise RunError(f"positions: {error}") from None
        self._known |= self._dead & (wanted != self._at)
        moves = np.where(self._dead, 0, self._log.within_rules(step, self._at, wanted) - self._at)
        self._log.add(step, moves)
        self._go(self._at + moves)
        is_tap = np.array([unit.kind == "tap" for unit in self._units.dispatched])
        return {"tap": int(abs(moves[is_tap]).sum()), "capacitor": int(abs(moves[~is_tap]).sum())}

    def suffer(self, action: str, target: str) -> bool:
        """Apply an event, if its target is among the units. Say whether that is all of it."""
        places = self._units.find(target)
        if action in ("open", "close"):
            places = [at for at in places if self._units.all[at].kind == "capacitor"]
            at = self._at.copy()
            at[places] = [self._units.all[p].highest * (action == "close") for p in places]
            self._go(at)
        elif held := self._units.holding(target, action != "restore"):
            self._engine.change(held)
        self._dead[places] = action in ("trip", "refuse", "open")
        self._known[places] = action in ("trip", "open")
        return bool(places) or (action not in ("open", "close") and self._units.knows(target))

    def snapshot(self) -> dict[str, Any]:
        state = {"at": self._at, "dead": self._dead, "known": self._known}
        return {name: each.tolist() for name, each in state.items()} | self._log.snapshot()

    def restore(self, state: Mapping[str, Any]) -> None:
        """The engine's own settings are restored beside this."""
        self._at, self._dead, self._known = (
            np.array(state[name], kind)
            for name, kind in (("at", int), ("dead", bool), ("known", bool))
        )
        self._log.restore(state)

    def _go(self, positions: np.ndarray) -> None:
        settings: dict[str, float] = {}
        for place in np.flatnonzero(positions != self._at):
            settings |= self._units.all[place].settings(int(positions[place]))
        if settings:
            self._engine.change(settings)
        self._at = positions
