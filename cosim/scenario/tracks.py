"""Which profile each load and PV follows, with each distinct profile read once."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import InputError, did_you_mean
from cosim.scenario.profile_schema import SERIES, Profile, ProfilesSection
from cosim.scenario.readings import Origin
from cosim.scenario.recorded.from_file import Use
from cosim.scenario.recorded.recording import PROFILE_KEYS
from cosim.scenario.schema import Scenario
from cosim.scenario.shapes import LoadShape
from cosim.scenario.sizes import MAX_TABLE_CELLS
from cosim.scenario.sources import Sources
from cosim.scenario.units import UNITS
from cosim.signals import Conditions


@dataclass(frozen=True, eq=False)
class Tracks:
    """Each distinct profile once, however many loads or PVs follow it."""

    values: Floats  # (1 + steps, tracks); the first row is the step before the run
    kinds: tuple[str, ...]  # per track: a key of [profiles], or "fixed"
    load: Ints  # the track of each load
    solar: Ints  # and of each PV
    series: Mapping[str, int]
    origins: Mapping[int, tuple[str, Origin]]  # by track: its key, and how it was read
    earlier: Floats  # (steps, tracks that were read) before `values`; NaN before the data begins

    def rows(self, first_step: int, count: int) -> Floats:
        if 0 <= first_step + 1 <= len(self.values) - count:
            return self.values[first_step + 1 : first_step + 1 + count].copy()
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


@dataclass(frozen=True)
class Member:
    name: str
    follows: str
    shape: str | None

    @property
    def short_name(self) -> str:
        kind, dot, rest = self.name.partition(".")
        return rest if dot and kind.lower() in ("load", "generator", "pvsystem") else self.name


@dataclass(frozen=True)
class Members:
    loads: list[Member]
    pvs: list[Member]
    shapes: Mapping[str, LoadShape]
    nominal_kw: Mapping[str, float]

    def kw(self, member: Member, kind: str | None = None) -> float:
        """Its nominal power; or 0 if it does not follow `kind`."""
        return self.nominal_kw.get(member.name, 0.0) if kind in (None, member.follows) else 0.0

    def weights(self, tracks: Tracks, kind: str) -> Floats:
        """The nominal kW of the loads, or of the PVs, on each track."""
        kw = [self.kw(member, kind) for member in (*self.loads, *self.pvs)]
        return np.bincount(np.r_[tracks.load, tracks.solar], kw, len(tracks.kinds)).astype(float)


_Read = Callable[[], tuple[Floats, Origin | None]]


class TrackBuilder:
    """Finds the profile that each load and PV follows, and reads each profile once."""

    def __init__(
        self,
        scenario: Scenario,
        title: str,
        section: ProfilesSection,
        members: Members,
        sources: Sources,
    ) -> None:
        self._source, self._title, self._section = scenario.source, title, section
        self._members, self._sources = members, sources
        everyone = (*members.loads, *members.pvs)
        self._total_kw = {k: sum(members.kw(m, k) for m in everyone) for k in ("load", "solar")}
        self._index: dict[Hashable, int] = {}
        self._tracks: list[tuple[str, str, _Read]] = []
        self._origins: dict[int, tuple[str, Origin]] = {}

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
        earlier, values = np.split(self._read(), [self._sources.earlier])
        return Tracks(values, kinds, load, solar, series, self._origins, earlier)

    def _read(self) -> Floats:
        rows = len(self._sources.grid) - 1
        if rows * len(self._tracks) > MAX_TABLE_CELLS:
            raise InputError(
                f"{self._source}: {self._title}: {len(self._tracks):,} profiles over {rows:,} "
                f"steps pass the limit of {MAX_TABLE_CELLS:,} values. Shorten time.duration."
            )
        values = np.empty((rows, len(self._tracks)))
        for track, (kind, key, read) in enumerate(self._tracks):
            with self._blaming(key):
                found, origin = read()
            values[:, track] = np.maximum(found, 0) if kind in ("solar", "pvs") else found
            if origin:
                self._origins[track] = (key, origin)
        return values

    def _error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self._source}: {self._title}.{key}: {problem}")

    def _add(self, identity: Hashable, kind: str, key: str, read: _Read) -> int:
        if identity not in self._index:
            self._index[identity] = len(self._tracks)
            self._tracks.append((kind, key, read))
        return self._index[identity]

    def _constant(self, value: float) -> int:
        count = len(self._sources.grid) - 1
        return self._add(str(value), "fixed", "", lambda: (np.full(count, value), None))

    def _shared(self, member: Member) -> int:
        if member.follows not in ("load", "solar"):
            return self._constant(1.0)
        profile = getattr(self._section, member.follows)
        if profile is None:
            return self._constant(np.nan)
        return self._track(profile, member.follows, member.follows, member)

    def _track(self, profile: Profile, kind: str, key: str, member: Member | None = None) -> int:
        sources = self._sources
        if profile.model:
            name = member.shape if member else None
            if name is None or name not in self._members.shapes:
                return self._constant(profile.scale)
            shape = self._members.shapes[name]
            origin = Origin(f"the model's shape {name}")
            return self._add(
                (key, name),
                kind,
                key,
                lambda: (sources.shape_values(shape) * profile.scale, origin),
            )
        if member is None or kind not in ("loads", "pvs"):
            use = Use(kind, nominal_kw=self._total_kw.get(kind, 0.0))
            return self._add((key, ""), kind, key, lambda: sources.values(profile, use))
        own = member.short_name if profile.synthetic or self._has_many(profile, key) else ""
        if own and profile.file:
            own = self._column(profile, key, member) or own
        alone = key.partition(".")[2].lower() in (member.name.lower(), member.short_name.lower())
        use = Use(kind, own, self._members.kw(member), alone)
        # In a unit of power, the same values are another share of each member's rating.
        is_apart = profile.unit and UNITS[profile.unit].quantity == "power"
        identity = (key, own, use.nominal_kw if is_apart else None)
        label = f"{kind}.{member.short_name}" if own or is_apart else key
        return self._add(identity, kind, label, lambda: sources.values(profile, use))

    def _has_many(self, profile: Profile, key: str) -> bool:
        """Does the profile's file give each load or PV a series of its own?"""
        if not profile.file:
            return False
        with self._blaming(key):
            return not profile.column or bool(self._sources.files.recording(profile).name_column)

    def _column(self, profile: Profile, key: str, member: Member) -> str | None:
        with self._blaming(key):
            recording = self._sources.files.recording(profile)
            return recording.find(member.short_name) or recording.find(member.name)

    @contextmanager
    def _blaming(self, key: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self._error(key, str(error)) from None

    def _named(self, kind: str, members: list[Member]) -> dict[Member, int]:
        """The tracks of those that are named. A name beats a pattern; a later pattern wins."""
        by_name = {n.lower(): m for m in members for n in (m.name, m.short_name)}
        exact: dict[Member, int] = {}
        matched: dict[Member, int] = {}
        for pattern, profile in getattr(self._section, kind).items():
            key = f"{kind}.{pattern}"
            if member := by_name.get(pattern.lower()):
                exact[member] = self._track(profile, kind, key, member)
                continue
            found = [m for name, m in by_name.items() if fnmatchcase(name, pattern.lower())]
            if not found:
                hint = did_you_mean(pattern.lower(), by_name) or _some_names(members)
                raise self._error(key, f"the case has no such {kind[:-1]}.{hint}")
            if self._has_many(profile, key):
                found = self._with_a_column(profile, key, found)
            elif kind == "loads":
                found = [member for member in found if member.follows == "load"]
            matched |= {member: self._track(profile, kind, key, member) for member in found}
        return matched | exact

    def _with_a_column(self, profile: Profile, key: str, members: list[Member]) -> list[Member]:
        """Those that have a column in a file of many; the rest follow the feeder's profile."""
        found = [member for member in members if self._column(profile, key, member)]
        recording = self._sources.files.recording(profile)
        what = "meter" if recording.name_column else "column"
        if not found:
            kind = key.split(".")[0]
            raise self._error(
                key,
                f"{profile.file}: no {what} ({', '.join(recording.series_names[:5])}) is named "
                f"after a {kind[:-1]}.{_some_names(members)} Rename them in the file; or give the "
                f"file under one name, as {kind}.{members[0].short_name}; or give them all one "
                'series with column = "...".',
            )
        everyone = (*self._members.loads, *self._members.pvs)
        known = {self._column(profile, key, member) for member in everyone}
        known |= set(map(recording.table.find, PROFILE_KEYS))
        if spare := [name for name in recording.series_names if name not in known]:
            self._sources.warnings.append(
                f"{profile.file}: {len(spare):,} {what}s are named after no load or PV, and are "
                f"not used: {', '.join(spare[:5])}."
            )
        return found

    def _check_shapes(self, key: str) -> None:
        followers = [m for m in (*self._members.loads, *self._members.pvs) if m.follows == key]
        bare = [m for m in followers if m.shape is None or m.shape not in self._members.shapes]
        what = "loads" if key == "load" else "PVs"
        # A model in which only the devices have shapes still has a day of its own.
        if bare and len(bare) == len(followers) and not (key == "load" and self._members.shapes):
            problem = f"none of the model's {what} has a daily or yearly shape."
            raise self._error(key, f'{problem} Give a number, a file, "clear" or "cloudy".')
        if bare:
            self._sources.warnings.append(
                f"{self._title}.{key}: {len(bare):,} {what} have no shape in the model, and stay "
                f"at nominal power: {', '.join(member.short_name for member in bare[:5])}."
            )


def _some_names(members: list[Member]) -> str:
    names = ", ".join(dict.fromkeys(member.short_name for member in members[:10]))
    return f" They have names such as {names}." if names else ""
