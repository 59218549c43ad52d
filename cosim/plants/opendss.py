"""The OpenDSS engine: the user's own circuit, with one constant-power element per device site."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.case import Case
from cosim.errors import InputError, RunError
from cosim.network.feeder import BASE_KVA, GROUND
from cosim.network.jumps import Unsettled
from cosim.network.opendss.session import Batch, DSSException, Element, reason
from cosim.network.opendss.settings import Settings
from cosim.plants.engine import Engine, Flow
from cosim.plants.running import Running

_HUNTING = (
    "In some steps the model's controls kept hunting; each such step ends with them as"
    " they stood after 200 rounds."
)
_FIXED_KVAR_MODELS = (6, 7)
_CONTINUOUS_MODELS = (1, 2, 5)


class OpendssEngine(Engine):
    """`as_written` keeps in the circuit those of the model's devices that the case dispatches."""

    def __init__(self, case: Case, as_written: bool = False) -> None:
        if case.opendss is None:
            raise InputError(
                f'{case.scenario.source}: plant.engine: "opendss" needs a .dss model.'
                ' Use "gridlabd" or "sweep".'
            )
        self._feeder = feeder = case.feeder
        self._feeder_at = case.feeder_at
        model, self._as_written = case.opendss, as_written and bool(case.own)
        self._circuit = circuit = model.compile(True) if self._as_written else model.open_circuit()
        self._running = Running(case, circuit, self._as_written)
        self._session = session = circuit.session
        self._settings = Settings(circuit)
        self._unsettled, self._hunted = Unsettled("OpenDSS"), False
        self._added = 0

        index = {load.name: place for place, load in enumerate(feeder.loads)}
        loads = session.elements("load")
        self._owner = np.array([index[load.name] for load in loads], np.int64)
        kvar_of, kva_of = model.roles.kvar_of, model.roles.kva_of
        kvar_owner = np.array([kvar_of.get(at, at) for at in self._owner], np.int64)
        self._owners = np.array([self._owner, kvar_owner])
        self._kva = np.array([kva_of[at] for at in self._owner], complex)
        self._curved = np.array([load.name in self._running.curved for load in loads], bool)
        self._kvar_scales = np.array([e.integer("model") not in _FIXED_KVAR_MODELS for e in loads])
        self._variable = np.array([feeder.loads[at].follows == "load" for at in self._owner], bool)
        self._first_variable = self._owner[self._variable][:1].tolist()
        self._multipliers = self._ones = np.ones((2, len(loads)))  # of kW and kvar
        self._may_jump = any(load.integer("model") not in _CONTINUOUS_MODELS for load in loads)
        self._keeps_matrix = model.use.shaped and (as_written or not case.fleet.devices)
        self._loads = Batch(session, loads)
        self._growth = circuit.growth()

        # Terminals on one pair of nodes share an element: OpenDSS slows with each that it holds.
        ports, self._port_of = np.unique(case.fleet.ports, axis=0, return_inverse=True)
        rated = np.where(ports[:, 1] == GROUND, 1, np.sqrt(3))
        law = "model=1 vminpu=0.3 vmaxpu=3 vlowpu=0.2"
        added = [self._add_load(*each, law) for each in zip(ports, rated, strict=True)]
        self._terminals = Batch(session, added)
        circuit.renumber()
        self._sources = session.elements("vsource")
        self._boosters: dict[int, Element] = {}  # by node; see `set_source`
        if case.units and case.units.others_act:
            self._settings.release_controls(but=[unit.branch for unit in case.units.dispatched])

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each way in which some step so far was not solved cleanly."""
        return self._unsettled.warnings + ((_HUNTING,) if self._hunted else ())

    def solve(self, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float) -> Flow:
        if not self._session.is_open:
            raise RunError("the OpenDSS engine is closed")
        running, by_itself = self._running, np.isnan(p_kw)
        seconds = running.prepare(load, by_itself, seconds)
        self._scale_loads(load)
        drawn = np.array([p_kw, q_kvar]) / -self._growth
        drawn[:, by_itself] = 0
        kw, kvar = np.bincount(self._port_of, drawn[0]), np.bincount(self._port_of, drawn[1])
        self._terminals.set(kw=kw.astype(float), kvar=kvar.astype(float))
        if self._may_jump and not self._keeps_matrix:
            # Which of two solutions the iteration finds depends on its matrix. A script that
            # edits a device gets a new one, so this does too, and finds the same. The model's
            # own day, with nothing commanded, keeps its first.
            self._session.dss.YMatrix.SystemYChanged(True)
        try:
            self._unsettled.accept(self._feeder, self._circuit.converge(seconds))
        except DSSException as error:
            raise RunError(f"OpenDSS failed: {reason(error)}") from None
        self._hunted |= not self._circuit.controls_settled
        head = -sum(source.kva().sum() for source in (*self._sources, *self._boosters.values()))
        losses_kw = float(self._session.circuit.Losses()[0]) / 1e3
        voltages = self._circuit.voltages()
        own = (running.terminal_kva(), running.state_of_charge()) if self._as_written else ()
        return Flow(
            voltages,
            losses_kw,
            float(head.real),
            float(head.imag),
            running.multipliers(voltages),
            *own,
        )

    def settings(self) -> Mapping[str, float]:
        return self._settings.changed()

    def all_settings(self) -> Mapping[str, float]:
        """Also those that have moved back."""
        return self._settings.watched()

    def positions(self) -> Mapping[str, float]:
        return self._settings.positions()

    def change(self, settings: Mapping[str, float]) -> None:
        self._settings.move(settings)
        if any(key.endswith("closed") for key in settings):
            switches = {k: v for k, v in self.settings().items() if k.endswith("closed")}
            self._circuit.discharge(~self._feeder_at(switches).energised)

    def set_source(self, source_pu: Complexes) -> None:
        """A Vsource is balanced, and editing it costs a new matrix. So current sources beside it
        inject what the other voltage adds to its Norton currents, which is the same circuit."""
        feeder = self._feeder
        if not self._boosters:
            for node in {int(node) for each in feeder.sources for node in each.nodes} - {GROUND}:
                self._boosters[node] = self._add("isource", "phases=1 amps=0", feeder.nodes[node])
            self._circuit.renumber()
        added = feeder.with_source(source_pu).source_current - feeder.source_current
        for node, booster in self._boosters.items():
            amps = complex(added[node]) * BASE_KVA / float(feeder.base_kv[node])
            booster.edit(amps=abs(amps), angle=float(np.angle(amps, deg=True)))

    def skip(self, seconds: float) -> None:
        self._running.skip(seconds)

    def snapshot(self) -> dict[str, Any]:
        return self._running.snapshot()

    def restore(self, state: Mapping[str, Any]) -> None:
        self._running.restore(state)

    def close(self) -> None:
        self._circuit.close()

    def _scale_loads(self, load: Floats) -> None:
        """By the engine's own multiplier where that says it all, or else load by load."""
        multipliers = load[self._owners]
        common = float(load[self._first_variable[0]]) if self._first_variable else 0.0
        if self._running.started:
            common = self._running.load_multiplier
            multipliers[:, self._curved] /= common or 1
        elif (multipliers == np.where(self._variable, common, 1.0)).all():
            multipliers = self._ones
        else:
            common = 1.0
        self._session.solution.LoadMult(common)
        if multipliers is not self._multipliers and (multipliers != self._multipliers).any():
            kvar = self._kva.imag * np.where(self._kvar_scales, multipliers[1], 1)
            self._loads.set(kw=self._kva.real * multipliers[0], kvar=kvar)
        self._multipliers = multipliers

    def _add_load(self, nodes: Ints, rated_pu: float, law: str) -> Element:
        names = [self._feeder.nodes[node] for node in nodes if node != GROUND]
        bus = ".".join([names[0], *(name.rpartition(".")[2] for name in names[1:])])
        kv = rated_pu * self._feeder.base_kv[nodes[0]]
        return self._add("load", f"phases=1 kv={kv} kw=0 kvar=0 status=fixed {law}", bus)

    def _add(self, kind: str, properties: str, bus: str) -> Element:
        while self._session.find(name := f"{kind}.cosim_{self._added}"):
            self._added += 1
        self._session.run(f"new {name} {properties}")
        element = self._session.find(name)
        assert element is not None
        element.edit(bus1=bus)
        return element
