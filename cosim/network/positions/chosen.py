"""The units of a study: those that the controller commands, and those under local control."""

from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from numbers import Real
from typing import Protocol

import numpy as np

from cosim.arrays import Ints
from cosim.errors import InputError, did_you_mean
from cosim.network.feeder import Branch
from cosim.network.positions.laws import Law
from cosim.network.positions.unit import Unit
from cosim.scenario.schema import Scenario

MAX_UNITS = 100
UNLIMITED = 10**9


class Catalogue(Protocol):
    """What a model's reader knows of its units."""

    usual: list[str]  # the names of the regulators and capacitors
    names: list[str]  # and of all that could be moved, such as plain transformers

    def unit(self, name: str) -> Unit: ...

    def laws(self) -> tuple[list[Law], list[str]]:
        """The local controls, and the names of those that have no law here."""

    def branches(self, settings: Mapping[str, float], names: Iterable[str]) -> list[Branch]: ...


class Units:
    """Arrays of positions follow `all`, in which the dispatched units come first."""

    def __init__(self, scenario: Scenario, catalogue: Catalogue, uncommanded: bool) -> None:
        self.catalogue, self._source = catalogue, scenario.source
        section, controls = (
            scenario.positions,
            "active" if uncommanded else scenario.feeder.controls,
        )
        names: Sequence[str] = ()
        if controls == "dispatched":
            names = self._named("positions.units", section.units) or catalogue.usual
            self._check_count(names)
        self.dispatched = tuple(map(catalogue.unit, names))
        self.others_act = controls == "active" or section.others == "active"
        laws, self.unforeseen = catalogue.laws() if self.others_act else ([], [])
        self.laws = [law for law in laws if law.unit not in names]
        local = list(dict.fromkeys(law.unit for law in self.laws))
        if len(local) > MAX_UNITS:
            self.unforeseen, self.laws, local = [*self.unforeseen, *local], [], []
        self.all = (*self.dispatched, *map(catalogue.unit, local))
        self.index = {unit.name: place for place, unit in enumerate(self.all)}
        self.start = np.array([unit.start for unit in self.all], np.int64)

        # Per dispatched unit:
        self.lowest = np.array([unit.lowest for unit in self.dispatched], np.int64)
        self.highest = np.array([unit.highest for unit in self.dispatched], np.int64)
        cap = UNLIMITED if section.max_per_day is None else section.max_per_day
        self.max_per_day = np.full(len(names), cap)
        self.rest_steps = np.full(len(names), -(-section.min_interval // scenario.time.step))
        self.gangs: list[list[int]] = []  # each unit is in one, alone if need be
        if names:
            self._apply_rules(scenario)
            self._gang(section.ganged)

    def positions(self, settings: Mapping[str, float]) -> Ints:
        return np.array([unit.position(settings) for unit in self.all], np.int64)

    def by_name(self, positions: Ints) -> dict[str, int]:
        """Of the dispatched units."""
        return {u.name: int(at) for u, at in zip(self.dispatched, positions, strict=False)}

    def without(self, settings: Mapping[str, float]) -> dict[str, float]:
        """The settings that are no unit's position. A capacitor with no step in use is open."""
        own = {key for unit in self.all for key in (*unit.keys, f"{unit.branch}.held")}
        own |= {f"{unit.branch}.closed" for unit in self.all if unit.kind == "capacitor"}
        return {key: value for key, value in settings.items() if key not in own}

    def held(self, settings: Mapping[str, float]) -> set[str]:
        """The units whose local control is stuck."""
        return {unit.name for unit in self.all if settings.get(f"{unit.branch}.held")}

    def holding(self, written: str, held: bool) -> dict[str, float]:
        """The settings that stop or free the local controls of the units with this name."""
        names = _matches(written, [law.unit for law in self.laws])
        return {f"{name}.held": float(held) for name in names}

    def knows(self, written: str) -> bool:
        """Whether this names a regulator or capacitor, or another unit that is dispatched."""
        return bool(self.find(written) or _matches(written, self.catalogue.usual))

    def layout(self) -> list[dict[str, object]]:
        """The dispatched units, as an outside controller is told of them."""
        own = zip(self.dispatched, self.lowest.tolist(), self.highest.tolist(), strict=True)
        return [
            {"name": u.name, "kind": u.kind, "lowest": low, "highest": high, "start": u.start}
            for u, low, high in own
        ]

    @property
    def warnings(self) -> list[str]:
        if not self.unforeseen:
            return []
        more = f" and {len(self.unforeseen) - 1:,} more" * (len(self.unforeseen) > 1)
        return [f"The controller does not foresee the moves of {self.unforeseen[0]}{more}."]

    def find(self, written: str) -> list[int]:
        """The dispatched units with this name or pattern, with or without their class."""
        return [self.index[n] for n in _matches(written, [u.name for u in self.dispatched])]

    def missing(self, written: str) -> str:
        names = [unit.name for unit in self.dispatched]
        hint = did_you_mean(written.lower(), [*names, *map(_short, names)])
        return f"{written!r} is not a dispatched tap or capacitor.{hint}"

    def _named(self, field: str, patterns: Iterable[str]) -> list[str]:
        """A pattern finds plain transformers only where it finds no regulator or capacitor."""
        found, catalogue = [], self.catalogue
        for pattern in patterns:
            names = _matches(pattern, catalogue.usual) or _matches(pattern, catalogue.names)
            if not names:
                hint = did_you_mean(
                    pattern.lower(), [*catalogue.names, *map(_short, catalogue.names)]
                )
                raise self._error(
                    field, f"the model has no transformer or capacitor {pattern!r}.{hint}"
                )
            found += names
        return list(dict.fromkeys(found))

    def _check_count(self, names: Sequence[str]) -> None:
        if not names:
            raise self._error(
                "feeder.controls",
                "the model has no regulator or capacitor to dispatch. Name a transformer in"
                ' positions.units, or set it to "fixed".',
            )
        if len(names) > MAX_UNITS:
            raise self._error(
                "positions.units", f"{len(names):,} units; the limit is {MAX_UNITS}. Choose fewer."
            )

    def _places(self, field: str, patterns: Iterable[str]) -> list[int]:
        for pattern in patterns:
            if not self.find(pattern):
                raise self._error(field, self.missing(pattern))
        return sorted({place for pattern in patterns for place in self.find(pattern)})

    def _apply_rules(self, scenario: Scenario) -> None:
        for number, rule in enumerate(scenario.positions.rule, 1):
            field = f"positions.rule {number}"
            places = self._places(f"{field}, units", rule.units)
            if rule.max_per_day is not None:
                self.max_per_day[places] = rule.max_per_day
            if rule.min_interval is not None:
                self.rest_steps[places] = -(-rule.min_interval // scenario.time.step)
            for place in places:
                unit = self.all[place]
                low = self.lowest[place] if rule.lowest is None else rule.lowest
                high = self.highest[place] if rule.highest is None else rule.highest
                if not unit.lowest <= low <= high <= unit.highest:
                    raise self._error(
                        field,
                        f"{unit.name} has positions from {unit.lowest} to {unit.highest}, and"
                        f" {low} to {high} is no range within them.",
                    )
                self.lowest[place], self.highest[place] = low, high

    def _gang(self, ganged: Iterable[Iterable[str]]) -> None:
        groups = [self._places("positions.ganged", patterns) for patterns in ganged]
        for bank in {unit.bank for unit in self.dispatched} - {""}:
            groups.append([at for at, unit in enumerate(self.dispatched) if unit.bank == bank])
        label = np.arange(len(self.dispatched))
        for group in groups:
            label[np.isin(label, label[group])] = label[group].min()
        self.gangs = [np.flatnonzero(label == each).tolist() for each in np.unique(label)]
        for gang in self.gangs:
            low, high = self.lowest[gang].max(), self.highest[gang].min()
            if low > high or len({self.all[place].kind for place in gang}) > 1:
                names = ", ".join(self.all[place].name for place in gang)
                raise self._error(
                    "positions.ganged",
                    f"{names} cannot share a position. Gang units of one kind and range.",
                )
            self.lowest[gang], self.highest[gang] = low, high

    def _error(self, field: str, problem: str) -> InputError:
        return InputError(f"{self._source}: {field}: {problem}")


def commanded(units: Units | None, given: Mapping[str, object]) -> dict[str, int]:
    """Whole positions by full name, from what a controller wrote. ValueError says what is wrong."""
    found: dict[str, int] = {}
    for written, position in given.items():
        if units is None or not units.dispatched:
            raise ValueError(
                f'{written!r} takes no position unless feeder.controls = "dispatched".'
            )
        if not (places := units.find(str(written))):
            raise ValueError(units.missing(str(written)))
        if not isinstance(position, Real | np.bool_) or float(position) % 1 != 0:
            raise ValueError(f"the position of {written} is {position!r:.40}. Give a whole number.")
        at = int(np.clip(float(position), -UNLIMITED, UNLIMITED))
        found |= {units.all[place].name: at for place in places}
    return found


def _short(name: str) -> str:
    return name.partition(".")[2]


def _matches(written: str, names: Sequence[str]) -> list[str]:
    """A name also stands for all of its phases, as "regulator.r1" does for "regulator.r1.2"."""
    wanted = written.strip().lower()
    if exact := [name for name in names if wanted in (name, _short(name))]:
        return exact
    return [
        name
        for name in names
        if any(fnmatchcase(n, p) for n in (name, _short(name)) for p in (wanted, f"{wanted}.[123]"))
    ]
