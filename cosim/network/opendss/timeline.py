"""The profiles of a run on an OpenDSS model: the scenario's, and what its devices make of them."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache
from hashlib import blake2b

import numpy as np

from cosim.arrays import Floats
from cosim.errors import InputError
from cosim.network.feeder import Load
from cosim.network.opendss.inverters import OwnInverter
from cosim.network.opendss.read import Model
from cosim.network.opendss.rehearsal import Rehearsal, Rehearsed
from cosim.network.opendss.roles import Native
from cosim.network.opendss.shapes import Key
from cosim.scenario.profiles import Profiles, Tracks
from cosim.scenario.schema import Scenario
from cosim.scenario.sizes import MAX_TABLE_CELLS


def read_profiles(
    scenario: Scenario,
    model: Model,
    pv_names: Sequence[str],
    own: Sequence[OwnInverter],
    nominal_kw: Mapping[str, float],
) -> Profiles:
    """`own` are the model's dispatched inverters, under their names in the fleet."""
    loads, roles, section = model.feeder.loads, model.roles, scenario.profiles
    pvs = {each.name: each for each in own if each.kind == "pvsystem"}
    pv_shapes = {name: each.shape for name, each in pvs.items() if each.shape}
    shapes = {}
    if any(profile.model for _, profile in section.each()):
        constant = str(Key()) if model.has_shapes else None  # also if only Storage has shapes
        shapes = model.shapes({constant, *pv_shapes.values(), *(load.shape for load in loads)})

    def profiles_of(wholes: Sequence[Load]) -> Profiles:
        wholes = list(map(_following_its_shape, wholes)) if section.load.model else wholes
        return Profiles(scenario, wholes, pv_names, shapes, pv_shapes, nominal_kw)

    profiles = for_kvar = profiles_of(loads[: roles.first_part])
    if shapes and roles.kvar_of:
        # Each load's kvar takes the same choice of profile as its kW, but its own shape.
        keys = [loads[roles.kvar_of.get(at, at)].shape for at in range(roles.first_part)]
        for_kvar = profiles_of([replace(a, shape=b) for a, b in zip(loads, keys, strict=False)])
    places = {pvs[name].element: (at, pvs[name]) for at, name in enumerate(pv_names) if name in pvs}
    profiles.warnings += _unused(scenario, model, profiles.truth)
    profiles.truth = _Parts(scenario, model, profiles.truth, 1.0).complete(for_kvar.truth, places)
    if profiles.stated_forecast and for_kvar.stated_forecast:
        parts = _Parts(scenario, model, profiles.stated_forecast, np.nan)
        profiles.stated_forecast = parts.complete(for_kvar.stated_forecast, places)
    return profiles


def _following_its_shape(load: Load) -> Load:
    """Generators and exempt loads ignore the feeder's multiplier, but not their own shapes."""
    return replace(load, follows="load") if load.follows == "fixed" and load.shape else load


def _unused(scenario: Scenario, model: Model, truth: Tracks) -> tuple[str, ...]:
    """Warnings for profiles and shapes that a user may expect to act, and that do not."""
    loads, notes = model.feeder.loads, []
    for unit in model.roles.native:
        whole = None if unit.sun is not None or unit.kw is None else loads[unit.kw].whole
        if whole is not None and truth.kinds[truth.load[whole]] == "loads":
            notes.append(f"profiles.loads: {unit.name} runs by itself, and takes no profile.")
    if scenario.feeder.devices == "native" and not scenario.profiles.solar.model:
        shaped = [x.name for x in loads if x.follows == "solar" and Key.of(x.shape or "").name]
        if shaped:
            notes.append(
                f"profiles.solar takes the place of the shape of {shaped[0]} and any like it."
                ' Set it to "model" to use those.'
            )
    return tuple(notes)


class _Parts:
    """Extends tracks that cover the elements, to cover their parts too."""

    def __init__(self, scenario: Scenario, model: Model, tracks: Tracks, unstated: float) -> None:
        self._scenario, self._model, self._tracks = scenario, model, tracks
        self._is_truth = not np.isnan(unstated)
        self._columns: list[Floats] = list(tracks.values.T)
        self._kinds = list(tracks.kinds)
        self._added: dict[tuple[str, bytes], int] = {}
        self._scaled: dict[tuple[int, float], int] = {}
        self._load, self._solar = tracks.load.copy(), tracks.solar.copy()
        if count := len(model.feeder.loads) - len(tracks.load):
            constant = self._add("fixed", np.full(len(tracks.values), unstated))
            self._load = np.r_[self._load, np.full(count, constant)]

    def complete(self, for_kvar: Tracks, pvs: Mapping[str, tuple[int, OwnInverter]]) -> Tracks:
        """`pvs` has each dispatched PVSystem's place in the fleet."""
        if len(self._load) == len(self._tracks.load):
            return self._tracks
        for whole, part in self._model.roles.kvar_of.items():
            track = for_kvar.load[whole]
            same = for_kvar is self._tracks
            kind, values = for_kvar.kinds[track], for_kvar.values[:, track]
            self._load[part] = track if same else self._add(kind, values)
        units, stated = [], np.isfinite(self._tracks.values.sum(axis=0))
        for unit in self._model.roles.native:
            if unit.sun is not None:
                track = self._solar[pvs[unit.name][0]] if unit.dispatched else self._load[unit.sun]
                if stated[track]:
                    units.append(unit)
                    if unit.dispatched:
                        self._load[unit.sun] = self._sun_of(*pvs[unit.name])
            elif self._is_truth and unit.kw is not None:
                units.append(unit)
        if units:
            self._rehearse(units, pvs)
        values, kinds = np.column_stack(self._columns), tuple(self._kinds)
        return replace(self._tracks, values=values, kinds=kinds, load=self._load, solar=self._solar)

    def _sun_of(self, place: int, pv: OwnInverter) -> int:
        """A shape, or no profile, scales the PV's `irradiance`; a profile takes its place."""
        track = int(self._solar[place])
        kind, values = self._kinds[track], self._columns[track]
        by_shape = self._scenario.profiles.solar.model and kind != "pvs"
        if pv.irradiance != 1 and (by_shape or (values == 1).all()):
            if (track, pv.irradiance) not in self._scaled:
                self._scaled[track, pv.irradiance] = self._add(kind, values * pv.irradiance)
            return self._scaled[track, pv.irradiance]
        return track

    def _rehearse(
        self, units: Sequence[Native], pvs: Mapping[str, tuple[int, OwnInverter]]
    ) -> None:
        scenario, rows = self._scenario, len(self._tracks.values)
        suns = {unit.name: int(self._load[unit.sun]) for unit in units if unit.sun is not None}
        with closing(self._model.compile(as_written=True)) as circuit:
            rehearsal = Rehearsal(circuit, units, suns)
            if rows * (len(self._columns) + len(rehearsal)) > MAX_TABLE_CELLS:
                raise InputError(
                    f"{scenario.source}: the model's devices behave in {len(rehearsal):,} ways, and"
                    f" over {rows:,} steps that passes the limit of {MAX_TABLE_CELLS:,} values."
                    " Shorten time.duration."
                )
            played = rehearsal.play(
                {track: self._columns[track][1:] for track in set(suns.values())},
                self._model.start_seconds(scenario.time.start),
                scenario.time.step.total_seconds(),
                rows - 1,
            )

        @cache
        def track(result: Rehearsed, what: str, kind: str) -> int:
            values = getattr(result, what)
            return self._add(kind, np.r_[values[0], values])  # the step before is like the first

        for unit in units:
            result = played[unit.name]
            kind = "fixed" if unit.sun is None else self._kinds[suns[unit.name]]
            if unit.name in pvs:
                self._solar[pvs[unit.name][0]] = track(result, "of_limit", kind)
            if unit.kw is not None:
                # What a control did to a PV in the snapshot says nothing of later steps.
                unhindered = unit.governed and unit.sun is not None
                self._load[unit.kw] = track(result, "available" if unhindered else "kw", kind)
            if unit.kvar is not None:
                self._load[unit.kvar] = track(result, "kvar", kind)

    def _add(self, kind: str, values: Floats) -> int:
        identity = (kind, blake2b(values.tobytes(), digest_size=16).digest())
        if identity not in self._added:
            self._added[identity] = len(self._columns)
            self._columns.append(values)
            self._kinds.append(kind)
        return self._added[identity]
