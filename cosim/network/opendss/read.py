"""The `Feeder` of an OpenDSS model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property, partial
from pathlib import Path

from cosim.network.feeder import Feeder, Load
from cosim.network.monitors import energised_nodes, find_monitors
from cosim.network.opendss.alteration import Alteration
from cosim.network.opendss.branches import (
    read_branch,
    read_branches,
    read_sources,
    replaced_reactances,
)
from cosim.network.opendss.circuit import Circuit
from cosim.network.opendss.controls import read_controls
from cosim.network.opendss.invcontrols import read_autonomous
from cosim.network.opendss.inverters import Use
from cosim.network.opendss.loads import read_loads
from cosim.network.opendss.settings import Settings
from cosim.network.opendss.slips import find_slips
from cosim.scenario.shapes import LoadShape, model_seconds


def read_feeder(
    path: Path | str, commands: Sequence[str] = (), load_model: str = "native"
) -> Feeder:
    """The model with its controls settled, and its own Storage and PVSystem left alone."""
    return Model(Path(path).absolute(), commands, load_model).feeder


class Model:
    """A circuit as a `Feeder`: as it settled, or under other settings."""

    def __init__(
        self,
        path: Path,
        commands: Sequence[str] = (),
        load_model: str = "native",
        use: Use | None = None,
        alteration: Alteration | None = None,
    ) -> None:
        self._compile = partial(Circuit, path, commands, load_model, alteration=alteration)
        circuit = self._compile(use)
        self.use = circuit.use
        self._unused: Circuit | None = circuit
        self.inverters, self.files = circuit.inverters, circuit.files
        self.load_multiplier = circuit.load_multiplier
        warnings = [*circuit.warnings, *replaced_reactances(circuit)]
        branches, sources = read_branches(circuit), read_sources(circuit)
        self.controls = read_controls(circuit.session) if circuit.controls_act else ()
        loads, load_ports, self.roles = read_loads(circuit, self.controls, warnings)
        self.mode, self.has_shapes = circuit.shapes.mode, circuit.shapes.in_use
        self._from_new_year = circuit.shapes.from_new_year
        self._frozen = Settings(circuit).controlled() if self.inverters else {}
        warnings += [
            f"{element.name} has no {self.mode} shape, so it follows another of its shapes here,"
            f" which OpenDSS in {self.mode} mode would not."
            for element, _ in (circuit.shapes.borrowed() if self.use.shaped else ())
        ]
        energised = energised_nodes(len(circuit.nodes), branches, sources, load_ports.nodes)
        voltages = circuit.voltages()
        feeder = Feeder(
            name=circuit.session.circuit.Name(),
            frequency_hz=circuit.session.solution.Frequency(),
            nodes=circuit.nodes,
            base_kv=circuit.base_kv,
            energised=energised,
            branches=branches,
            sources=sources,
            loads=loads,
            load_ports=load_ports,
            monitors=find_monitors(circuit.nodes, branches, sources, energised, voltages),
            coordinates=_coordinates(circuit),
            autonomous=read_autonomous(circuit, self.controls, self.roles, warnings),
        )
        self.feeder = replace(feeder, warnings=briefly([*find_slips(circuit, feeder), *warnings]))

    def open_circuit(self) -> Circuit:
        """A settled circuit for the caller alone. The first is the one that was read."""
        circuit, self._unused = self._unused, None
        return circuit or self.compile()

    def compile(self, as_written: bool = False) -> Circuit:
        """A new settled circuit. `as_written` leaves in it the devices that the study dispatches.

        Its taps and capacitors stand as the study's do, so that only the devices differ.
        """
        if not (as_written and self.inverters):
            return self._compile(self.use)
        circuit = self._compile(replace(self.use, devices="native", dispatch=(), baseline=True))
        Settings(circuit).move(self._frozen)
        circuit.converge()
        return circuit

    @cached_property
    def scalable_loads(self) -> dict[int, Load]:
        """By index: all but parts, sources, and elements that take no multiplier."""
        alone = {unit.name for unit in self.roles.native if unit.sun is None}
        alone.update(self.roles.sources)
        loads = enumerate(self.feeder.loads)
        return {at: load for at, load in loads if not (load.is_part or load.name in alone)}

    def start_seconds(self, start: datetime) -> float:
        """The model's clock at this moment."""
        return model_seconds(start, self._from_new_year)

    def shapes(self, keys: Iterable[str | None]) -> dict[str, LoadShape]:
        """The shapes behind these values of `Load.shape`."""
        shapes = (self._unused or self._settings.circuit).shapes
        return {key: shape for key in keys if key and (shape := shapes.read(key))}

    def switch_settings(self, element: str, closed: bool) -> dict[str, float]:
        return {self._settings.switch_key(element): float(closed)}

    def settled(self) -> Circuit:
        """A circuit to read from, with its taps and capacitors as they settled."""
        if self._unused:
            return self._unused
        self._settings.move_to({})
        return self._settings.circuit

    @cached_property
    def _settings(self) -> Settings:
        return Settings(self.open_circuit())

    def feeder_at(self, settings: Mapping[str, float]) -> Feeder:
        """Only the branches that the settings name are read again."""
        self._settings.move_to(settings)
        branches = {branch.name: branch for branch in self.feeder.branches}
        for element in self._settings.elements(settings):
            if element.enabled:
                branches[element.name] = read_branch(self._settings.circuit, element)
        energised = self.feeder.energised
        if any(key.endswith(".closed") for key in settings):
            energised = energised_nodes(
                len(energised),
                [*branches.values()],
                self.feeder.sources,
                self.feeder.load_ports.nodes,
            )
        return replace(self.feeder, branches=tuple(branches.values()), energised=energised)


def briefly(warnings: list[str]) -> tuple[str, ...]:
    """One warning for all elements that it applies to alike."""
    alike: dict[str, list[str]] = {}
    for warning in dict.fromkeys(warnings):
        name, _, rest = warning.partition(" ")
        alike.setdefault(rest, []).append(name)
    merged = []
    for rest, (first, *others) in alike.items():
        listed = ", ".join(name.rstrip(":,") for name in others[:5])
        more = f" and {len(others) - 5:,} more" if len(others) > 5 else ""
        merged.append(f"{first} {rest}" + (f" Likewise {listed}{more}." if others else ""))
    return tuple(merged)


def _coordinates(circuit: Circuit) -> dict[str, tuple[float, float]]:
    engine, bus, found = circuit.session.circuit, circuit.session.dss.Bus, {}
    for index, name in enumerate(engine.AllBusNames()):
        engine.SetActiveBusi(index)
        if bus.Coorddefined():
            found[name.lower()] = (bus.X(), bus.Y())
    return found
