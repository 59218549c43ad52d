"""The `Feeder` of an OpenDSS model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from cosim.network.feeder import Feeder
from cosim.network.monitors import PLAUSIBLE_PU, energised_nodes, find_monitors
from cosim.network.opendss.branches import (
    read_branch,
    read_branches,
    read_sources,
    replaced_reactances,
)
from cosim.network.opendss.circuit import Circuit
from cosim.network.opendss.loads import read_loads
from cosim.network.opendss.settings import Settings
from cosim.network.opendss.shapes import read_shape
from cosim.scenario.profiles import LoadShape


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
        take_devices: bool = False,
    ) -> None:
        self._compile = partial(Circuit, path, commands, load_model, take_devices)
        circuit = self._compile()
        self._unused: Circuit | None = circuit
        self.inverters, self.files = circuit.inverters, circuit.files
        self.load_multiplier = circuit.load_multiplier
        warnings = [*circuit.warnings, *replaced_reactances(circuit)]
        branches, sources = read_branches(circuit), read_sources(circuit)
        loads, load_ports = read_loads(circuit, warnings)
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
        )
        monitored = np.abs(feeder.monitor_matrix @ voltages)
        odd = (monitored < PLAUSIBLE_PU[0]) | (monitored > PLAUSIBLE_PU[1])
        if len(odd := np.flatnonzero(odd & energised[feeder.monitors.nodes[:, 0]])):
            warnings.append(
                f"{len(odd)} voltages are far from their base, such as"
                f" {feeder.monitors.names[odd[0]]} at {monitored[odd[0]]:.2f} p.u."
                " Check `Set VoltageBases`, or list those buses in limits.skip."
            )
        if len(dead := np.flatnonzero(~energised)):
            warnings.append(
                f"{len(dead)} nodes are not energised, such as {feeder.nodes[dead[0]]}."
            )
        self.feeder = replace(feeder, warnings=_briefly(warnings))

    def open_circuit(self) -> Circuit:
        """A settled circuit for the caller alone. The first is the one that was read."""
        circuit, self._unused = self._unused, None
        return circuit or self._compile()

    def shapes(self, keys: Iterable[str | None]) -> dict[str, LoadShape]:
        """The shapes behind these values of `Load.shape`."""
        session = (self._unused or self._settings.circuit).session
        return {key: shape for key in keys if key and (shape := read_shape(session, key))}

    def switch_settings(self, element: str, closed: bool) -> dict[str, float]:
        return {self._settings.switch_key(element): float(closed)}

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


def _briefly(warnings: list[str]) -> tuple[str, ...]:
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
