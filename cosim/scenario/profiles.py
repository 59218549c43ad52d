"""The load, sun, price and targets of a run, step by step."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Protocol

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import InputError, did_you_mean
from cosim.scenario.profile_schema import SERIES, Profile, ProfilesSection
from cosim.scenario.recorded import PROFILE_KEYS
from cosim.scenario.schema import Scenario
from cosim.scenario.sizes import MAX_TABLE_CELLS
from cosim.scenario.sources import LoadShape, Sources
from cosim.signals import Conditions

__all__ = ["LoadLike", "LoadShape", "Profiles", "Tracks"]


class LoadLike(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def follows(self) -> str: ...
    @property
    def shape(self) -> str | None: ...


@dataclass(frozen=True, eq=False)
class Tracks:
    """Each distinct profile once, however many loads or PVs follow it."""

    values: Floats  # (1 + steps, tracks); the first row is the step before the run
    kinds: tuple[str, ...]  # per track: a key of [profiles], or "fixed"
    load: Ints  # the track of each load
    solar: Ints  # and of each PV
    series: Mapping[str, int]

    def rows(self, first_step: int, count: int) -> Floats:
        return self.values.take(np.arange(first_step, first_step + count) + 1, axis=0, mode="clip")

    def means(self, first_step: int, spans: Sequence[int]) -> Floats:
        """(spans, tracks) means over runs of so many steps."""
        rows = self.rows(first_step, sum(spans))
        if len(rows) == len(spans):
            return rows
        lengths = np.array(spans)
        return np.add.reduceat(rows, np.cumsum(lengths) - lengths) / lengths[:, None]

    def conditions(self, rows: Floats) -> Conditions:
        series = {name: rows[:, track] for name, track in self.series.items()}
        return Conditions(rows.take(self.load, axis=1), rows.take(self.solar, axis=1), series)


class Profiles:
    """What really happens in a run. The controller sees it only through a `Forecast`."""

    def __init__(
        self,
        scenario: Scenario,
        loads: Sequence[LoadLike],
        pv_names: Sequence[str],
        shapes: Mapping[str, LoadShape] | None = None,
        pv_shapes: Mapping[str, str] | None = None,
    ) -> None:
        members = _Members(
            loads=[_Member(load.name, load.follows, load.shape) for load in loads],
            pvs=[_Member(name, "solar", (pv_shapes or {}).get(name)) for name in pv_names],
            shapes={} if shapes is None else shapes,
        )
        names = [member.short_name for member in (*members.loads, *members.pvs)]
        sources = Sources(scenario, names)
        self.truth = _Builder(scenario, "profiles", scenario.profiles, members, sources).build()
        self.stated_forecast: Tracks | None = None  # NaN where the scenario states none
        if scenario.forecast.method == "file":
            section = _forecast_section(scenario, sources)
            self.stated_forecast = _Builder(scenario, "forecast", section, members, sources).build()
        self.warnings = _briefly(sources.warnings)

    def window(self, first_step: int, count: int) -> Conditions:
        """The truth at each of these steps."""
        return self.truth.conditions(self.truth.rows(first_step, count))

    def blocks(self, first_step: int, spans: Sequence[int]) -> Conditions:
        """The truth, averaged over runs of so many steps."""
        return self.truth.conditions(self.truth.means(first_step, spans))


@dataclass(frozen=True)
class _Member:
    name: str
    follows: str
    shape: str | None

    @property
    def short_name(self) -> str:
        kind, dot, rest = self.name.partition(".")
        return rest if dot and kind.lower() in ("load", "generator", "pvsystem") else self.name


@dataclass(frozen=True)
class _Members:
    loads: list[_Member]
    pvs: list[_Member]
    shapes: Mapping[str, LoadShape]


class _Builder:
    """Finds the profile that each load and PV follows, and reads each profile once."""

    def __init__(
        self,
        scenario: Scenario,
        title: str,
        section: ProfilesSection,
        members: _Members,
        sources: Sources,
    ) -> None:
        self._source, self._title, self._section = scenario.source, title, section
        self._members, self._sources = members, sources
        self._index: dict[Hashable, int] = {}
        self._tracks: list[tuple[str, str, Callable[[], Floats]]] = []

    def build(self) -> Tracks:
        section, members = self._section, self._members
        # An uncontrolled PV is a load of the feeder, and takes its profile as a PV does.
        sunlit = [member for member in members.loads if member.follows == "solar"]
        own = self._named("loads", members.loads) | self._named("pvs", [*members.pvs, *sunlit])
        for key in ("load", "solar"):
            if (profile := getattr(section, key)) and profile.model:
                self._check_shapes(key)
            elif profile:
                self._track(profile, key, key)
        load, solar = (
            np.array([own[m] if m in own else self._shared(m) for m in group], np.int64)
            for group in (members.loads, members.pvs)
        )
        series = {k: self._track(p, k, k) for k in SERIES if (p := getattr(section, k))}
        kinds = tuple(kind for kind, _, _ in self._tracks)
        return Tracks(self._read(), kinds, load, solar, series)

    def _read(self) -> Floats:
        rows = len(self._sources.grid) - 1
        if rows * len(self._tracks) > MAX_TABLE_CELLS:
            raise InputError(
                f"{self._source}: {self._title}: {len(self._tracks):,} profiles over {rows:,} "
                f"steps pass the limit of {MAX_TABLE_CELLS:,} values. Shorten time.duration."
            )
        values = np.empty((rows, len(self._tracks)))
        for track, (kind, key, read) in enumerate(self._tracks):
            try:
                values[:, track] = np.maximum(read(), 0) if kind in ("solar", "pvs") else read()
            except InputError as error:
                raise self._error(key, str(error)) from None
        return values

    def _error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self._source}: {self._title}.{key}: {problem}")

    def _add(self, identity: Hashable, kind: str, key: str, read: Callable[[], Floats]) -> int:
        if identity not in self._index:
            self._index[identity] = len(self._tracks)
            self._tracks.append((kind, key, read))
        return self._index[identity]

    def _constant(self, value: float) -> int:
        count = len(self._sources.grid) - 1
        return self._add(str(value), "fixed", "", lambda: np.full(count, value))

    def _shared(self, member: _Member) -> int:
        if member.follows not in ("load", "solar"):
            return self._constant(1.0)
        profile = getattr(self._section, member.follows)
        if profile is None:
            return self._constant(np.nan)
        return self._track(profile, member.follows, member.follows, member)

    def _track(self, profile: Profile, kind: str, key: str, member: _Member | None = None) -> int:
        sources = self._sources
        if profile.model:
            name = member.shape if member else None
            if name is None or name not in self._members.shapes:
                return self._constant(profile.scale)
            shape = self._members.shapes[name]
            return self._add(
                (key, name), kind, key, lambda: sources.shape_values(shape) * profile.scale
            )
        is_own = profile.synthetic or (profile.file and not profile.column)
        own = member.short_name if member and is_own and kind in ("loads", "pvs") else ""
        if own and member and profile.file:
            own = self._column(profile, key, member) or own
        return self._add((key, own), kind, key, lambda: sources.values(profile, kind, own))

    def _column(self, profile: Profile, key: str, member: _Member) -> str | None:
        try:
            table = self._sources.recording(profile).table
            return table.find(member.short_name) or table.find(member.name)
        except InputError as error:
            raise self._error(key, str(error)) from None

    def _named(self, kind: str, members: list[_Member]) -> dict[_Member, int]:
        """The tracks of those that are named. A name beats a pattern; a later pattern wins."""
        by_name = {n.lower(): m for m in members for n in (m.name, m.short_name)}
        exact: dict[_Member, int] = {}
        matched: dict[_Member, int] = {}
        for pattern, profile in getattr(self._section, kind).items():
            key = f"{kind}.{pattern}"
            if member := by_name.get(pattern.lower()):
                exact[member] = self._track(profile, kind, key, member)
                continue
            found = [m for name, m in by_name.items() if fnmatchcase(name, pattern.lower())]
            if not found:
                hint = did_you_mean(pattern.lower(), by_name) or _some_names(members)
                raise self._error(key, f"the case has no such {kind[:-1]}.{hint}")
            if profile.file and not profile.column:
                found = self._with_a_column(profile, key, found)
            elif kind == "loads":
                found = [member for member in found if member.follows == "load"]
            matched |= {member: self._track(profile, kind, key, member) for member in found}
        return matched | exact

    def _with_a_column(self, profile: Profile, key: str, members: list[_Member]) -> list[_Member]:
        """Those that have a column in a file of many; the rest follow the feeder's profile."""
        found = [member for member in members if self._column(profile, key, member)]
        recording = self._sources.recording(profile)
        if not found:
            raise self._error(
                key,
                f"{profile.file}: no column ({', '.join(recording.value_columns[:5])}) is named "
                f"after a {key.split('.')[0][:-1]}.{_some_names(members)} Rename the columns, "
                'or give them all one with column = "...".',
            )
        everyone = (*self._members.loads, *self._members.pvs)
        known = {self._column(profile, key, member) for member in everyone}
        known |= set(map(recording.table.find, PROFILE_KEYS))
        if spare := [name for name in recording.value_columns if name not in known]:
            self._sources.warnings.append(
                f"{profile.file}: {len(spare):,} columns are named after no load or PV, and are "
                f"not used: {', '.join(spare[:5])}."
            )
        return found

    def _check_shapes(self, key: str) -> None:
        followers = [m for m in (*self._members.loads, *self._members.pvs) if m.follows == key]
        bare = [m for m in followers if m.shape is None or m.shape not in self._members.shapes]
        what = "loads" if key == "load" else "PVs"
        if bare and len(bare) == len(followers):
            problem = f"none of the model's {what} has a daily or yearly shape."
            raise self._error(key, f'{problem} Give a number, a file, "clear" or "cloudy".')
        if bare:
            self._sources.warnings.append(
                f"{self._title}.{key}: {len(bare):,} {what} have no shape in the model, and stay "
                f"at nominal power: {', '.join(member.short_name for member in bare[:5])}."
            )


def _some_names(members: list[_Member]) -> str:
    names = ", ".join(dict.fromkeys(member.short_name for member in members[:10]))
    return f" They have names such as {names}." if names else ""


def _briefly(warnings: list[str], most: int = 10) -> tuple[str, ...]:
    distinct = list(dict.fromkeys(warnings))
    rest = [f"The profiles have {len(distinct) - most:,} more notes like these."]
    return tuple(distinct[:most] + rest * (len(distinct) > most))


def _forecast_section(scenario: Scenario, sources: Sources) -> ProfilesSection:
    """The profiles that [forecast] states; `forecast.file` stands in for the files of the truth."""
    forecast, truth = scenario.forecast, scenario.profiles
    stated = {key: getattr(forecast, key, None) for key in ProfilesSection.model_fields}
    if not forecast.file:
        return ProfilesSection.model_construct(**stated)

    def twin(profile: Profile) -> Profile:
        if profile.file:
            return profile.model_copy(update={"file": forecast.file})
        return Profile.model_construct(file=forecast.file, scale=profile.scale)

    found = False
    try:
        for key, profile in truth.each():
            kind, _, pattern = key.partition(".")
            candidate = twin(profile)
            table = sources.recording(candidate).table
            if table.find(profile.column or pattern or kind) or (profile.file and "*" in pattern):
                found = True
                own = {pattern: candidate} | (stated[kind] or {}) if pattern else None
                stated[kind] = own or stated[kind] or candidate
        if not found:
            raise InputError(
                f"{forecast.file} has no column named as a profile is. Name them load and solar, "
                "or choose them with forecast.load and forecast.solar."
            )
    except InputError as error:
        raise InputError(f"{scenario.source}: forecast.file: {error}") from None
    return ProfilesSection.model_construct(**stated)
