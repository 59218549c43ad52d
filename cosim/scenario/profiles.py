"""The load, sun, price and targets of a run, step by step."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from cosim.errors import InputError
from cosim.scenario.previous_day import missing_days
from cosim.scenario.profile_schema import Profile, ProfilesSection
from cosim.scenario.readings import reading
from cosim.scenario.schema import Scenario
from cosim.scenario.shapes import LoadShape
from cosim.scenario.sources import Sources
from cosim.scenario.tariff import check_export_price
from cosim.scenario.tracks import Member, Members, TrackBuilder, Tracks
from cosim.scenario.units import needed_unit
from cosim.signals import Conditions

__all__ = ["LoadLike", "LoadShape", "Profiles", "Tracks"]


class LoadLike(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def follows(self) -> str: ...
    @property
    def shape(self) -> str | None: ...


class Profiles:
    """What really happens in a run. The controller sees it only through a `Forecast`."""

    def __init__(
        self,
        scenario: Scenario,
        loads: Sequence[LoadLike],
        pv_names: Sequence[str],
        shapes: Mapping[str, LoadShape] | None = None,
        pv_shapes: Mapping[str, str] | None = None,
        nominal_kw: Mapping[str, float] | None = None,
    ) -> None:
        """`nominal_kw` rates each load and PV by its name, for values that are in kW."""
        self._time, self._steps = scenario.time, scenario.steps
        members = Members(
            loads=[Member(load.name, load.follows, load.shape) for load in loads],
            pvs=[Member(name, "solar", (pv_shapes or {}).get(name)) for name in pv_names],
            shapes={} if shapes is None else shapes,
            nominal_kw=nominal_kw or {},
        )
        names = [member.short_name for member in (*members.loads, *members.pvs)]
        sources = Sources(scenario, names)
        self.truth = TrackBuilder(scenario, "profiles", scenario.profiles, members, sources).build()
        self.stated_forecast: Tracks | None = None  # NaN where the scenario states none
        if scenario.forecast.method == "file":
            section = _forecast_section(scenario, sources)
            self.stated_forecast = TrackBuilder(
                scenario, "forecast", section, members, sources
            ).build()
        check_export_price(scenario, self.truth, self.stated_forecast)
        self.warnings = _briefly([*sources.warnings, *missing_days(scenario, self.truth)])
        weights = {f"{kind}_pu": members.weights(self.truth, kind) for kind in ("load", "solar")}
        self._weights = {name: (each, float(each.sum())) for name, each in weights.items()}
        self._held: tuple[tuple[int, int], Conditions] | None = None

    def readings(self) -> list[dict[str, Any]]:
        """How each profile was read, with its range over the run."""
        return [
            reading(
                *(title + key, origin, needed_unit(tracks.kinds[track])),
                *(tracks.values[1 : 1 + self._steps, track], self._time),
            )
            for title, tracks in (("", self.truth), ("forecast.", self.stated_forecast))
            if tracks
            for track, (key, origin) in tracks.origins.items()
        ]

    def levels(self, first_step: int, count: int) -> dict[str, float | None]:
        """All load and all sun over these steps, as shares of their nominal power."""
        row = self.truth.means(first_step, [count])[0]
        return {
            name: float(row[: len(weights)].dot(weights)) / total if total else None
            for name, (weights, total) in self._weights.items()
        }

    def held(self, step: int, span: int) -> Conditions:
        """One row: the truth that a plant holds for `span` steps. Its readers share the arrays."""
        if self._held is None or self._held[0] != (step, span):
            self._held = (step, span), self.blocks(step, [span])
        return self._held[1]

    def window(self, first_step: int, count: int) -> Conditions:
        """The truth at each of these steps."""
        return self.truth.conditions(self.truth.rows(first_step, count))

    def blocks(self, first_step: int, spans: Sequence[int]) -> Conditions:
        """The truth, averaged over runs of so many steps."""
        return self.truth.conditions(self.truth.means(first_step, spans))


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
        kept = profile.model_dump(include={"scale", "unit"}, exclude_unset=True)
        return Profile.model_construct(file=forecast.file, **kept)

    found = False
    try:
        for key, profile in truth.each():
            kind, _, pattern = key.partition(".")
            candidate = twin(profile)
            recording = sources.files.recording(candidate)
            is_alike = profile.file and ("*" in pattern or recording.convention.name)
            if recording.table.find(profile.column or pattern or kind) or is_alike:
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
