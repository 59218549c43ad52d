"""A scenario together with the feeder, devices, limits and profiles that it describes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.devices import KINDS, Envelope, Fleet, Outlook, Terminal
from cosim.devices.autonomy import unforeseen
from cosim.errors import InputError, did_you_mean
from cosim.fleets.entry import Entry
from cosim.fleets.listing import list_devices, terminals_of
from cosim.network.feeder import Feeder
from cosim.network.limits import Limits, feeder_limits
from cosim.network.loads import nominal_load_kw
from cosim.network.metering import place_sensors
from cosim.network.positions.chosen import Units
from cosim.network.terminals import Buses
from cosim.scenario.profiles import Profiles
from cosim.scenario.schema import Scenario
from cosim.scenario.sizes import MAX_DEVICES

if TYPE_CHECKING:
    from cosim.network.opendss.alteration import Alteration
    from cosim.network.opendss.inverters import OwnInverter
    from cosim.network.opendss.read import Model

_CACHED_STATES = 8

State = tuple[tuple[str, float], ...]


def load_case(scenario: Scenario) -> Case:
    """Read the scenario's model and profiles. `InputError` names what does not fit."""
    return Case(scenario)


class Case:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.uncommanded = _is_uncommanded(scenario)
        self.opendss = _read_opendss(scenario)  # None for a GridLAB-D model
        self.feeder = self.opendss.feeder if self.opendss else self._read_gridlabd({})
        self._feeder_at = lru_cache(_CACHED_STATES)(self._read_state)
        self._limits_at = lru_cache(_CACHED_STATES)(self._limits_of_state)

        listed, unused = list_devices(scenario, self.feeder, self.load_indices)
        own = _named_apart(self.opendss.inverters if self.opendss else (), listed)
        self.own = own  # the model's inverters that are in the fleet, by their names there
        self.fleet, notes = _place_devices(scenario, self.feeder, listed, own)
        notes += unforeseen(scenario.controller, self.feeder, self.fleet)
        self.limits = self.limits_at({})
        self.profiles = self._read_profiles(own)
        self.warnings = (*self.feeder.warnings, *unused, *notes, *self.profiles.warnings)
        self.units = self._read_units()  # the taps and capacitors that move; None if all are fixed
        self.warnings += tuple(self.units.warnings if self.units else ())
        # Per monitor, whether it has a sensor; the metered loads; and each fault's monitors.
        self.measured, self.metered, self.faulty = place_sensors(
            scenario, self.feeder, self.fleet.ports, self.load_indices
        )
        known = set(self.feeder.warnings)
        self.warnings += tuple(
            f"Under plant.commands: {each}"
            for each in (self.actual.feeder.warnings if scenario.plant.commands else ())
            if each not in known
        )

    @cached_property
    def actual(self) -> Case:
        """The case with the plant's own circuit, for engines. Its loads may be others."""
        plant = self.scenario.plant
        if not plant.alters_circuit:
            return self
        from cosim.network.opendss.alteration import Alteration

        actual = copy(self)
        alteration = Alteration(plant.commands, plant.impedance_error, plant.seed)
        actual.opendss = model = _read_opendss(self.scenario, alteration)
        assert model
        if model.feeder.nodes != self.feeder.nodes or len(model.feeder.sources) != len(
            self.feeder.sources
        ):
            raise InputError(
                f"{self.scenario.source}: plant.commands: these change the model's sources or the"
                " order of its nodes. Put such a change in feeder.commands."
            )
        actual.feeder = replace(model.feeder, monitors=self.feeder.monitors)
        model.feeder, actual.actual = actual.feeder, actual
        actual._feeder_at = lru_cache(_CACHED_STATES)(actual._read_state)
        actual._limits_at = lru_cache(_CACHED_STATES)(actual._limits_of_state)
        actual.limits = actual.limits_at({})
        return actual

    @cached_property
    def files(self) -> tuple[Path, ...]:
        """Every file that the case reads, the model's master first."""
        if self.actual.opendss:
            parts = self.actual.opendss.files
        else:
            from cosim.network.gridlabd.stage import stage

            parts = tuple(stage(self.scenario.feeder.path).origins.values())
        return tuple(dict.fromkeys(path.resolve() for path in (*self.scenario.files(), *parts)))

    def under(self, controls: str) -> Case:
        """The same case with another `feeder.controls`."""
        other, section = copy(self), self.scenario.feeder.model_copy(update={"controls": controls})
        other.scenario = self.scenario.model_copy(update={"feeder": section})
        other.units = other._read_units()
        if actual := vars(self).get("actual"):
            vars(other)["actual"] = other if actual is self else actual.under(controls)
        return other

    def without_commands(self) -> Case:
        """With nobody to command them, taps and capacitors follow their own controls."""
        return self.under("active") if self.scenario.feeder.controls == "dispatched" else self

    def feeder_at(self, settings: Mapping[str, float]) -> Feeder:
        """The feeder with these taps, capacitors and switches moved, as an engine reports them."""
        return self._feeder_at(tuple(sorted(settings.items()))) if settings else self.feeder

    def limits_at(self, settings: Mapping[str, float]) -> Limits:
        return self._limits_at(tuple(sorted(settings.items())))

    def envelope(self, step: int, span: int, soc: Floats, in_service: Bools) -> Envelope:
        """What the devices can really do from this state, while held for `span` steps."""
        hours, solar = self.scenario.step_hours, self.profiles.held(step, span).solar
        outlook = Outlook(step * hours, np.array([span * hours]), solar, in_service, soc)
        return Envelope(self.fleet, outlook)

    def switch_settings(self, element: str, closed: bool) -> Mapping[str, float]:
        """The settings that open or close the element of that name."""
        if self.opendss:
            return self.opendss.switch_settings(element, closed)
        from cosim.network.gridlabd.read import switch_settings

        return switch_settings(
            self.scenario.feeder.path, element, closed, self.scenario.plant.solver
        )

    @property
    def has_source_shapes(self) -> bool:
        return bool(self.opendss and self.opendss.use.shaped and self.opendss.roles.sources)

    def source_under(self, load: Floats) -> Complexes:
        """`Feeder.source_pu` under one step's multipliers, among which are the sources' own."""
        places = self.opendss.roles.sources if self.opendss else {}
        sources = self.feeder.sources
        factors = [load[places[each.name]] if each.name in places else 1 for each in sources]
        return self.feeder.source_pu * np.repeat(factors, [len(each.phases) for each in sources])

    def load_indices(self, names: Iterable[str] | None) -> Ints:
        """The loads with these names or patterns, with or without their class; None for all."""
        loads = self.opendss.scalable_loads if self.opendss else dict(enumerate(self.feeder.loads))
        if names is None:
            following = [i for i, load in loads.items() if load.follows in ("load", "measured")]
            return np.array(following, np.int64)
        known = {load.name.lower().partition(".")[2]: i for i, load in reversed(loads.items())}
        known |= {load.name.lower(): index for index, load in loads.items()}
        found: list[int] = []
        for name in map(str.lower, names):
            matches = [name] if name in known else [n for n in known if fnmatchcase(n, name)]
            if not matches:
                raise InputError(f"the feeder has no load {name!r}.{did_you_mean(name, known)}")
            found += [known[match] for match in matches]
        return np.unique(np.array(found, np.int64))

    def _read_units(self) -> Units | None:
        scenario, plant = self.scenario, self.scenario.plant
        if scenario.feeder.controls == "fixed":
            return None
        if self.opendss:
            from cosim.network.opendss.units import OpendssUnits

            return Units(scenario, OpendssUnits(self.opendss), self.uncommanded)
        from cosim.network.gridlabd.read import read_model
        from cosim.network.gridlabd.units import GlmUnits

        model = read_model(scenario.feeder.path, plant.solver, plant.timeout.total_seconds())
        return Units(scenario, GlmUnits(model), self.uncommanded)

    def _read_state(self, state: State) -> Feeder:
        settings = dict(state)
        return self.opendss.feeder_at(settings) if self.opendss else self._read_gridlabd(settings)

    def _limits_of_state(self, state: State) -> Limits:
        limits = self.scenario.limits
        feeder = self.feeder_at(dict(state))
        skip = [bus.strip() for bus in limits.skip]
        more = limits.model_dump(include={"unbalance", "import_kw", "export_kw"})
        return feeder_limits(feeder, limits.v_min, limits.v_max, skip, limits.thermal, **more)

    def _read_gridlabd(self, settings: Mapping[str, float]) -> Feeder:
        from cosim.network.gridlabd.read import read_feeder

        section, plant = self.scenario.feeder, self.scenario.plant
        timeout = plant.timeout.total_seconds()
        return read_feeder(
            section.path, section.load_model, settings or None, plant.solver, timeout
        )

    def _read_profiles(self, own: Sequence[OwnInverter]) -> Profiles:
        pvs = {pv.name: pv.kw for pv in self.fleet.pvs}
        nominal_kw = _nominal_kw(self.feeder) | pvs
        if self.opendss is None:
            return Profiles(self.scenario, self.feeder.loads, list(pvs), nominal_kw=nominal_kw)
        from cosim.network.opendss.timeline import read_profiles

        nominal_kw |= {unit.name: unit.kw_rated for unit in self.opendss.roles.native}
        return read_profiles(self.scenario, self.opendss, list(pvs), own, nominal_kw)


def _nominal_kw(feeder: Feeder) -> dict[str, float]:
    """What each load draws, or gives, at its nominal voltage."""
    drawn = nominal_load_kw(feeder)
    return {load.name: abs(kw) for load, kw in zip(feeder.loads, drawn, strict=True)}


def _read_opendss(scenario: Scenario, alteration: Alteration | None = None) -> Model | None:
    section = scenario.feeder
    if section.path.suffix.lower() == ".glm":
        if section.commands:
            raise InputError(
                f"{scenario.source}: feeder.commands: these are OpenDSS commands, and"
                f" {section.path.name} is a GridLAB-D model. Remove them."
            )
        return None
    from cosim.network.opendss.inverters import Use
    from cosim.network.opendss.read import Model

    shaped = bool(scenario.profiles.load.model)
    use = Use(section.devices, section.dispatch, shaped, _is_uncommanded(scenario))
    return Model(section.path, section.commands, section.load_model, use, alteration)


def _is_uncommanded(scenario: Scenario) -> bool:
    """Whether nothing gives the devices set-points, so that the model's own run by themselves."""
    outside = scenario.federation.controller != "own" or scenario.sunspec.enabled
    return scenario.controller.method == "none" and not outside


def _named_apart(own: Sequence[OwnInverter], listed: Sequence[Entry]) -> list[OwnInverter]:
    """The model's inverters; one whose name is taken has its class put before it."""
    taken = {entry.section.name.lower() for entry in listed}
    named = []
    for inverter in own:
        name = inverter.name
        while name in taken:
            name = f"{inverter.kind}.{name}"
        taken.add(name)
        named.append(replace(inverter, name=name))
    return named


def _place_devices(
    scenario: Scenario, feeder: Feeder, listed: Sequence[Entry], own: Sequence[OwnInverter]
) -> tuple[Fleet, list[str]]:
    """The fleet, and notes on it."""
    if (count := len(own) + len(listed)) > MAX_DEVICES:
        raise InputError(
            f"{scenario.source}: with the model's own Storage and PVSystem there are {count:,}"
            f' devices, and the limit is {MAX_DEVICES:,}. Set feeder.devices = "native".'
        )
    buses = Buses(feeder)
    placed: dict[str, list[dict[str, Any]]] = {kind: [] for kind in KINDS}
    problems = []
    for entry, terminals in zip(listed, terminals_of(listed, buses), strict=True):
        fields = entry.section.model_dump(exclude={"bus"}) | {"terminals": terminals}
        placed[entry.kind].append(fields)
    for bus in scenario.limits.skip:
        try:
            buses.find(bus)
        except InputError as error:
            problems.append(f"limits.skip: {error}")
    for inverter in own:
        try:
            terminals = {
                k: v for t in inverter.terminals for k, v in buses.terminals(t, True).items()
            }
        except InputError as error:
            problems.append(
                f"feeder.devices: {inverter.kind}.{inverter.name} cannot be controlled, as without"
                f' it {error} Set feeder.devices = "native".'
            )
            continue
        fields = {"name": inverter.name, "terminals": terminals, **inverter.fields}
        placed["battery" if inverter.kind == "storage" else "pv"].append(fields)
    if problems:
        raise InputError("\n".join(f"{scenario.source}: {problem}" for problem in problems))

    notes, devices = [], []
    for kind, fields in [(table, each) for table in KINDS for each in placed[table]]:
        fields["terminals"] = tuple(Terminal(*each) for each in fields["terminals"].items())
        if not all(feeder.energised[terminal.nodes[0]] for terminal in fields["terminals"]):
            notes.append(f"{fields['name']} is off while its bus is not energised.")
        devices.append(KINDS[kind].build(fields, scenario.time))
    return Fleet(tuple(devices)), notes
