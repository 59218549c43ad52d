"""The part of the OpenDSS engine that lets a model's own devices run through time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.case import Case
from cosim.network.feeder import BASE_KVA, GROUND
from cosim.network.opendss.circuit import Circuit
from cosim.network.opendss.clock import Levers, set_clock, start_clock
from cosim.network.opendss.inverters import conductor_pairs
from cosim.network.opendss.roles import Driven
from cosim.network.opendss.session import Batch, Element
from cosim.network.opendss.shapes import MODES

_ENDLESS_KWH = 1e15
_DISPATCHED_BY_LEVEL = ("storage.", "generator.")
_RATES = ("%discharge", "%charge")
_BRIGHT = 100.0  # a sun that is above any cut-in


class Running:
    """A circuit stays in snapshot mode until something in it has to change with time.

    `as_written` says that the circuit still holds the devices that the study dispatches.
    """

    def __init__(self, case: Case, circuit: Circuit, as_written: bool) -> None:
        assert case.opendss
        model, self._feeder, self._circuit = case.opendss, case.feeder, circuit
        self._session, self._shaped = circuit.session, model.use.shaped
        self._start_seconds = model.start_seconds(case.scenario.time.start)
        self._native = [unit for unit in model.roles.native if not unit.dispatched]
        taken = [unit for unit in model.roles.native if unit.dispatched and as_written]
        self._irradiated = [unit.name for unit in taken if unit.sun is not None]
        self._driven = [
            *model.roles.driven,
            *(Driven(unit.name, unit.sun, unit.sun) for unit in taken if unit.sun is not None),
        ]
        self._indices = np.array([(x.real, x.reactive) for x in self._driven], int).reshape(-1, 2)
        # In snapshot mode these would answer to LoadMult, so any change of load starts the clock.
        held = [self._find(x.name) for x in self._driven if x.name.startswith(_DISPATCHED_BY_LEVEL)]
        by_level = any(element.text("dispmode") == "loadlevel" for element in held)
        self._watched = np.arange(len(case.feeder.loads)) if by_level else self._indices
        self._factors = np.array([each.factor for each in self._driven])
        self._batch = Batch(self._session, [self._find(unit.name) for unit in self._native])
        names = {unit.name for unit in (*self._native, *taken)}
        self._stores = [each for each in self._session.elements("storage") if each.name in names]
        loads = self._session.elements("load") if self._shaped else ()
        # Once the clock runs, only these loads follow LoadMult; the others become fixed ones.
        self.curved = {x.name for x in loads if x.text("cvrcurve") and x.text("status") != "fixed"}
        self._needs_time = bool(self._native or taken or self.curved)
        self._levers: Levers | None = None
        self._elapsed = 0.0
        self.load_multiplier = circuit.load_multiplier if self._shaped else 1.0

        place = {device.name: index for index, device in enumerate(case.fleet.devices)}
        self._fleet = case.fleet
        self._own = [(place[x.name], self._find(x.element)) for x in case.own if as_written]
        self._own_on = np.ones(len(self._own), bool)

    @property
    def started(self) -> bool:
        return self._levers is not None

    def prepare(self, load: Floats, by_itself: Bools, seconds: float) -> float:
        """Set the next solve's multipliers, and which terminals run by themselves.

        Returns by how much that solve must move the clock on.
        """
        self._let_run(by_itself)
        if not self.started and (
            (seconds and self._needs_time)
            or (len(self._watched) and (load != self._feeder.nominal_load)[self._watched].any())
        ):
            self._start()
        self._elapsed += seconds
        if self._levers is None:
            return 0.0
        self._levers.real[:], self._levers.reactive[:] = load[self._indices].T * self._factors
        return seconds

    def skip(self, seconds: float) -> None:
        self._elapsed += seconds
        if self.started:
            set_clock(self._circuit, self._start_seconds + self._elapsed)

    def _let_run(self, terminals: Bools) -> None:
        """Switch on the dispatched devices with these terminals, and switch off the others."""
        if not self._own:
            return
        wanted = np.zeros(len(self._fleet.devices), bool)
        wanted[self._fleet.owner[terminals]] = True
        wanted = wanted[[device for device, _ in self._own]]
        changed, self._own_on = np.flatnonzero(wanted != self._own_on), wanted
        for index in changed:
            self._own[index][1].active().Enabled(bool(wanted[index]))
        if len(changed):
            self._circuit.renumber()

    def terminal_kva(self) -> Complexes:
        """What each terminal of the fleet gives by itself; NaN where it does not run."""
        found = np.full(len(self._fleet.terminals), np.nan + 0j)
        first = np.searchsorted(self._fleet.owner, [device for device, _ in self._own])
        for (_, element), on, start in zip(self._own, self._own_on, first, strict=True):
            if on:
                given = _port_kva(element)
                found[start : start + len(given)] = given
        return found

    def state_of_charge(self) -> Floats:
        """Per store of the fleet that is one of the model's; NaN for the others."""
        found = np.full(len(self._fleet.stores), np.nan)  # the batteries come first
        for device, element in self._own:
            if element.kind == "storage":
                found[device] = element.number("kwhstored") / element.number("kwhrated")
        return found

    def multipliers(self, voltages: Complexes) -> Floats | None:
        """Those that make the native devices' loads give what the elements just gave."""
        if not self._native:
            return None
        ports, count = self._feeder.load_ports, len(self._feeder.loads)
        ends = np.where(ports.nodes == GROUND, 0, voltages[ports.nodes])
        u = np.abs(ends[:, 0] - ends[:, 1]) / ports.v_nominal
        law = ports.polynomial[np.arange(len(u)), (ports.edges < u[:, None]).sum(axis=1)]
        drawn = (law[:, 0] + u * (law[:, 1] + u * law[:, 2])) * BASE_KVA
        kva, found = self._batch.kva(), np.full(count, np.nan)
        for field, actual, unit in (("kw", kva.real, drawn.real), ("kvar", kva.imag, drawn.imag)):
            index = np.array([getattr(each, field) or 0 for each in self._native])
            per_unit = np.bincount(ports.load, unit, count)[index]
            known = (index > 0) & (np.abs(per_unit) > 1e-9)
            found[index[known]] = actual[known] / per_unit[known]
        return found

    def snapshot(self) -> dict[str, Any]:
        """What the devices remember from step to step, fit for JSON."""
        if not self.started:
            return {}
        pvs = Batch(self._session, self._session.elements("pvsystem", disabled=True))
        fuelled = [x for x in self._session.elements("generator") if x.integer("usefuel")]
        return {
            "storage": [
                [each.number("kwhstored"), each.text("state"), *map(each.number, _RATES)]
                for each in self._stores
            ],
            "cut_out": np.flatnonzero(pvs.kva().real > -1e-9).tolist(),
            "fuel": [each.number("%fuel") for each in fuelled],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        if not state:
            return
        self._start()
        assert self._levers is not None
        pvs = self._session.elements("pvsystem", disabled=True)
        dark = {pvs[index].name for index in state["cut_out"]}
        for place, each in enumerate(self._driven):
            if each.name.startswith("pvsystem."):
                self._levers.real[place] = 0 if each.name in dark else _BRIGHT
                element = self._find(each.name)
                element.edit(model=element.integer("model"))  # an edit makes it look at its sun
        for element, (kwh, mode, *rates) in zip(self._stores, state["storage"], strict=True):
            element.edit(kwhstored=kwh, **dict(zip(_RATES, rates, strict=True)), state=mode)
        fuelled = [x for x in self._session.elements("generator") if x.integer("usefuel")]
        for element, share in zip(fuelled, state["fuel"], strict=True):
            element.edit(**{"%fuel": share})

    def _start(self) -> None:
        session = self._session
        # The plant scales loads and moves sources itself, so their shapes must not act.
        held = session.elements("vsource", *(() if self._shaped else ("indmach012",)))
        held = [element for element in held if any(map(element.text, MODES))]
        for load in session.elements("load"):
            status = "variable" if load.name in self.curved else "fixed"
            if load.text("status") != status:
                load.edit(status=status)
            if load.name in self.curved:  # a fixed load would not follow its CVRCurve
                held.append(load)
        levels = [each.number("pu") if each.kind == "vsource" else 1.0 for each in held]
        Levers(self._circuit, held, np.array(levels))
        for name in self._irradiated:
            self._find(name).edit(irradiance=1)
        elements = [self._find(each.name) for each in self._driven]
        for element in elements:
            _obey_shape(element)
        nominal = self._feeder.nominal_load[self._indices[:, 0]] * self._factors
        self._levers = Levers(self._circuit, elements, nominal)
        start_clock(self._circuit, self._start_seconds + self._elapsed)

    def _find(self, name: str) -> Element:
        element = self._session.find(name)
        assert element is not None
        return element


def _obey_shape(element: Element) -> None:
    """Take from a driven element whatever else could change its power."""
    if element.kind == "storage":
        element.edit(kwhrated=_ENDLESS_KWH, **{"%stored": 50, "%reserve": 0}, dispmode="follow")
    elif element.kind == "generator":
        element.edit(status="variable", usefuel="no", dispvalue=0)


def _port_kva(element: Element) -> Complexes:
    """What each port gives. In delta only their sum is known, and they share it equally."""
    count = len(conductor_pairs(element))
    if count == 1 or element.integer("conn"):
        return np.full(count, -element.kva().sum() / count)
    active = element.active()
    volts, amps = active.Voltages().view(complex), active.Currents().view(complex)
    return -(volts[:count] - volts[-1]) * amps[:count].conj() / 1e3
