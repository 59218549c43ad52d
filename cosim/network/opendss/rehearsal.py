"""What the model's devices give, step by step, when nothing controls them.

OpenDSS itself works it out, with each device alone on a stiff source at its rated voltage. So
cut-in, curves, priorities, triggers and stored energy are the engine's own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats
from cosim.network.opendss.circuit import Circuit
from cosim.network.opendss.clock import Levers, start_clock
from cosim.network.opendss.roles import Native
from cosim.network.opendss.session import Batch, Element, Session

_PANEL_KW, _EFFICIENCY = 2, 4  # among a PVSystem's variables
_PER_KVA = ("pmpp", "kvar", "kvarmax", "kvarmaxabs")
_SETTINGS = (
    *("irradiance", "%pmpp", "temperature", "pf", "%cutin", "%cutout", "effcurve", "p-tcurve"),
    *("tyearly", "tdaily", "tduty", "varfollowinverter", "wattpriority", "pfpriority"),
    *("%pminnovars", "%pminkvarmax"),
)


@dataclass(frozen=True, eq=False)
class Rehearsed:
    """Per step, as shares of the device's kVA. Devices that behave alike share one."""

    kw: Floats
    kvar: Floats
    of_limit: Floats  # what a PV could give without vars, here as a share of its `%Pmpp` limit
    limit: float

    @property
    def available(self) -> Floats:
        return np.minimum(self.of_limit * self.limit, 1)


class Rehearsal:
    """Uses up a circuit. `suns` has a label for each PV's sun; equal labels mean equal suns."""

    def __init__(self, circuit: Circuit, units: Sequence[Native], suns: Mapping[str, int]) -> None:
        self._circuit, self._suns = circuit, suns
        self._cast: dict[object, tuple[Element, Native]] = {}
        self._played_by: dict[str, object] = {}
        for unit in units:
            element = circuit.session.find(unit.name)
            assert element is not None
            if unit.dispatched and unit.sun is not None:
                element.edit(irradiance=1)
            alike = (suns[unit.name], *_behaviour(element)) if unit.name in suns else unit.name
            self._cast.setdefault(alike, (element, unit))
            self._played_by[unit.name] = alike

    def __len__(self) -> int:
        """The number of distinct behaviours."""
        return len(self._cast)

    def play(
        self, sun: Mapping[int, Floats], start_seconds: float, step_seconds: float, steps: int
    ) -> dict[str, Rehearsed]:
        """`sun` has a value for each step, by label."""
        circuit, session = self._circuit, self._circuit.session
        elements = [element for element, _ in self._cast.values()]
        lit = [place for place, element in enumerate(elements) if element.kind == "pvsystem"]
        pvs = [elements[place] for place in lit]
        suns = np.array([sun[self._suns[pv.name]] for pv in pvs]).reshape(len(pvs), steps).T
        _isolate(session, elements)
        levers, batch = Levers(circuit, pvs, np.ones(len(pvs))), Batch(session, elements)
        start_clock(circuit, start_seconds)
        session.solution.StepSize(step_seconds)
        session.solution.LoadMult(circuit.load_multiplier)
        variable = session.lib.Alt_PCE_Get_VariableValue
        handles = [pv.handle for pv in pvs]
        power, offered = np.zeros((len(elements), steps), complex), np.zeros((len(elements), steps))
        for step in range(steps):
            levers.real[:] = suns[step]
            session.solve()
            power[:, step] = -batch.kva()
            offered[lit, step] = [
                variable(h, _PANEL_KW) * variable(h, _EFFICIENCY) for h in handles
            ]

        found = {}
        for place, (alike, (element, unit)) in enumerate(self._cast.items()):
            kva, is_pv = (power[place] / unit.kva).round(12), unit.sun is not None
            limit_kw = element.number("pmpp") * element.number("%pmpp") / 100 if is_pv else 0
            of_limit = np.clip(offered[place] / (limit_kw or 1), 0, 1) * (kva.real > 1e-9)
            found[alike] = Rehearsed(kva.real, kva.imag, of_limit, limit_kw / unit.kva)
        return {name: found[alike] for name, alike in self._played_by.items()}


def _behaviour(pv: Element) -> tuple[object, ...]:
    """All that decides a PV's power per kVA under a given sun."""
    by_kvar = [name for name in pv.written() if name in ("pf", "kvar")][-1:] == ["kvar"]
    shares = (round(pv.number(name) / (pv.number("kva") or 1), 12) for name in _PER_KVA)
    return (by_kvar, *shares, *map(pv.text, _SETTINGS))


def _isolate(session: Session, elements: Sequence[Element]) -> None:
    """Leave only these elements in the circuit, on stiff sources of their own voltages."""
    kinds = {name.partition(".")[0].lower() for name in session.circuit.AllElementNames()}
    for element in session.elements(*kinds):
        if element.name != "vsource.source":
            element.active().Enabled(False)
    buses: dict[tuple[float, bool], str] = {}
    for element in elements:
        kv, single = element.number("kv"), element.integer("phases") == 1
        if (kv, single) not in buses:
            bus = buses[kv, single] = f"cosim_rehearsal_{len(buses)}"
            session.run(
                f"new vsource.{bus} bus1={bus} basekv={kv!r} phases={1 if single else 3}"
                f" z1=[0 {kv * kv * 1e-11!r}] z0=[0 {kv * kv * 1e-11!r}]"
            )
        element.active().Enabled(True)
        element.edit(bus1=buses[kv, single], model=1, vminpu=0.5, vmaxpu=2)
