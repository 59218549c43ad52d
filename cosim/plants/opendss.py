"""The OpenDSS engine: the user's own circuit, with one constant-power element per terminal."""

from collections.abc import Mapping

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.case import Case
from cosim.errors import InputError, RunError
from cosim.network.feeder import BASE_KVA, GROUND
from cosim.network.jumps import Unsettled
from cosim.network.opendss.session import Batch, DSSException, Element, reason
from cosim.network.opendss.settings import Settings
from cosim.plants.engine import Flow

_HUNTING = (
    "In some steps the regulators and capacitors kept hunting; each such step ends with them as"
    " they stood after 200 rounds."
)
_FIXED_KVAR_MODELS = (6, 7)
_CONTINUOUS_MODELS = (1, 2, 5)


class OpendssEngine:
    def __init__(self, case: Case) -> None:
        if case.opendss is None:
            raise InputError(
                f'{case.scenario.source}: plant.engine: "opendss" needs a .dss model.'
                ' Use "gridlabd" or "sweep".'
            )
        self._feeder = feeder = case.feeder
        self._circuit = circuit = case.opendss.open_circuit()
        self._session = session = circuit.session
        self._settings = Settings(circuit)
        self._unsettled, self._hunted = Unsettled("OpenDSS"), False
        self._added = 0

        index = {load.name: place for place, load in enumerate(feeder.loads)}
        loads = session.elements("load")
        self._owner = np.array([index[load.name] for load in loads], np.int64)
        self._kw, self._kvar = (np.array([e.number(n) for e in loads]) for n in ("kw", "kvar"))
        self._kvar_scales = np.array([e.integer("model") not in _FIXED_KVAR_MODELS for e in loads])
        self._variable = np.array([feeder.loads[at].follows == "load" for at in self._owner], bool)
        self._multipliers = np.ones(len(loads))
        self._may_jump = any(load.integer("model") not in _CONTINUOUS_MODELS for load in loads)
        self._loads = Batch(session, loads)
        self._growth = circuit.growth()

        self._generators = np.flatnonzero(
            [not feeder.loads[owner].name.startswith("load.") for owner in feeder.load_ports.load]
        )
        self._companions: Batch | None = None
        ports = case.fleet.ports
        rated = np.where(ports[:, 1] == GROUND, 1, np.sqrt(3))
        law = "model=1 vminpu=0.3 vmaxpu=3 vlowpu=0.2"
        added = [self._add_load(*each, law) for each in zip(ports, rated, strict=True)]
        self._terminals = Batch(session, added)
        circuit.renumber()
        self._sources = session.elements("vsource")
        self._boosters: dict[int, Element] = {}  # by node; see `set_source`
        if case.scenario.feeder.controls == "active":
            self._settings.release_controls()

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each way in which some step so far was not solved cleanly."""
        return self._unsettled.warnings + ((_HUNTING,) if self._hunted else ())

    def solve(self, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float) -> Flow:
        if not self._session.is_open:
            raise RunError("the OpenDSS engine is closed")
        self._scale_loads(load[self._owner])
        self._terminals.set(kw=-p_kw / self._growth, kvar=-q_kvar / self._growth)
        self._scale_generators(load)
        if self._may_jump:
            # Which of two solutions the iteration finds depends on its matrix. A script that
            # edits a device gets a new one, so this does too, and finds the same.
            self._session.dss.YMatrix.SystemYChanged(True)
        try:
            self._unsettled.accept(self._feeder, self._circuit.converge())
        except DSSException as error:
            raise RunError(f"OpenDSS failed: {reason(error)}") from None
        self._hunted |= not self._circuit.controls_settled
        head = -sum(source.kva().sum() for source in (*self._sources, *self._boosters.values()))
        losses_kw = float(self._session.circuit.Losses()[0]) / 1e3
        return Flow(self._circuit.voltages(), losses_kw, float(head.real), float(head.imag))

    def settings(self) -> Mapping[str, float]:
        return self._settings.changed()

    def all_settings(self) -> Mapping[str, float]:
        """Also those that have moved back."""
        return self._settings.watched()

    def positions(self) -> Mapping[str, float]:
        return self._settings.positions()

    def change(self, settings: Mapping[str, float]) -> None:
        self._settings.move(settings)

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

    def close(self) -> None:
        self._circuit.close()

    def _scale_loads(self, multipliers: Floats) -> None:
        """By the engine's own multiplier where that says it all, or else load by load."""
        common = multipliers[self._variable][:1].sum()
        if (multipliers == np.where(self._variable, common, 1)).all():
            multipliers = np.ones_like(multipliers)
        else:
            common = 1.0
        self._session.solution.LoadMult(common)
        if (multipliers != self._multipliers).any():
            kvar = self._kvar * np.where(self._kvar_scales, multipliers, 1)
            self._loads.set(kw=self._kw * multipliers, kvar=kvar)
            self._multipliers = multipliers

    def _scale_generators(self, load: Floats) -> None:
        """A generator or inverter stays as it is; a companion load adds what scaling changes."""
        ports, at = self._feeder.load_ports, self._generators
        extra = load[ports.load[at]] - 1
        if self._companions is None:
            if not extra.any():
                return
            added = []
            for port in at:
                _, minimum, maximum = ports.edges[port]
                model = 1 if ports.polynomial[port, 2, 0] else 2
                law = f"model={model} vlowpu=0 vminpu={minimum} vmaxpu={maximum}"
                added.append(self._add_load(ports.nodes[port], ports.v_nominal[port], law))
            self._companions = Batch(self._session, added)
            self._circuit.renumber()
        kva = extra * ports.polynomial[at, 2].sum(axis=1) * BASE_KVA / self._growth
        self._companions.set(kw=kva.real, kvar=kva.imag)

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
