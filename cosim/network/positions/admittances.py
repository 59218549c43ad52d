"""The admittance of each branch that units move, at any positions."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from cosim.arrays import Complexes, Ints
from cosim.network.feeder import GROUND, Branch, Feeder
from cosim.network.positions.chosen import Units

CACHED_ROWS = 256


class Admittances:
    """They are read from the model's own engine, as all others are, and then kept.

    `feeder` is the one under `settings`.
    """

    def __init__(
        self,
        units: Units,
        feeder: Feeder,
        settings: Mapping[str, float],
        earlier: "Admittances | None" = None,
    ) -> None:
        self._units = units
        self._settings: Mapping[str, float] = units.without(settings)
        self._members: dict[str, list[int]] = {}
        for place, unit in enumerate(units.all):
            self._members.setdefault(unit.branch, []).append(place)
        self.places = [at for at, each in enumerate(feeder.branches) if each.name in self._members]
        self.branches = [feeder.branches[place] for place in self.places]
        self._named = {branch.name: branch for branch in feeder.branches}
        nodes = np.unique([GROUND, *(node for each in self.branches for node in each.nodes.flat)])
        self.nodes: Ints = nodes[(nodes != GROUND) & feeder.energised[nodes]].astype(np.int64)
        # Per branch, from the voltages of `nodes` to those of its conductors.
        self.selectors = [1.0 * (b.nodes.reshape(-1, 1) == self.nodes) for b in self.branches]
        self.change = lru_cache(CACHED_ROWS)(self._change)
        self._known: dict[tuple[str, bytes], Branch] = {}
        if earlier and earlier._settings == self._settings:
            self._known = earlier._known
            return
        lowest, highest = (np.array([f(u.values) for u in units.all], np.int64) for f in (min, max))
        for rise in range(
            (highest - lowest).max(initial=-1) + 1
        ):  # each reading costs the engine a matrix
            self._read(np.minimum(lowest + rise, highest))

    def at(self, positions: Ints) -> list[Branch]:
        """`branches`, under one row of positions."""
        return [self.branch(branch.name, positions) for branch in self.branches]

    def branch(self, name: str, positions: Ints) -> Branch:
        """Any branch of the feeder."""
        if name not in self._members:
            return self._named[name]
        if (key := (name, positions[self._members[name]].tobytes())) not in self._known:
            self._read(positions)
        return self._known[key]

    def _change(self, positions: tuple[int, ...]) -> Complexes:
        """What these positions add to the nodal admittance among `nodes`."""
        moved = zip(self.at(np.array(positions)), self.branches, self.selectors, strict=True)
        return np.sum([pick.T @ (new.y - old.y) @ pick for new, old, pick in moved], axis=0)

    def feeder_with(self, unmoved: Feeder, moved: list[Branch]) -> Feeder:
        """The whole feeder, with these in place of `branches`."""
        branches = list(unmoved.branches)
        for place, branch in zip(self.places, moved, strict=True):
            branches[place] = branch
        feeder = replace(unmoved, branches=tuple(branches))
        added = [
            replace(new, y=new.y - old.y) for new, old in zip(moved, self.branches, strict=True)
        ]
        vars(feeder).update(
            admittance=unmoved.admittance + unmoved.stamp(added),
            monitor_matrix=unmoved.monitor_matrix,
        )
        return feeder

    def _read(self, positions: Ints) -> None:
        settings = dict(self._settings)
        for unit, position in zip(self._units.all, positions.tolist(), strict=True):
            settings |= unit.settings(position)
        names = [branch.name for branch in self.branches]
        for branch in self._units.catalogue.branches(settings, names):
            key = branch.name, positions[self._members[branch.name]].tobytes()
            self._known.setdefault(key, branch)
