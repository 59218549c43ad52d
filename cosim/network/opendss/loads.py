"""The ports of everything in a circuit that draws or gives power, except its voltage sources."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from cosim.arrays import Floats
from cosim.network.feeder import GROUND, Load, LoadPorts
from cosim.network.opendss import laws
from cosim.network.opendss.circuit import Circuit
from cosim.network.opendss.controls import InverterControl
from cosim.network.opendss.inverters import OwnInverter, conductor_pairs, port_kv
from cosim.network.opendss.ports import Geometry, Ports
from cosim.network.opendss.roles import Driven, Native, Roles
from cosim.network.opendss.session import Element
from cosim.network.opendss.shapes import Key

_VARIABLE, _FIXED = 0, 1  # a load's status; the third is "exempt"
_WITHOUT_A_LAW = ("isource", "indmach012", "vccs", "upfc", "vsconverter", "gicsource", "gicline")
_OFF = 2e-4  # of its kW; a generator that is switched off draws half as much
_NEXT_TO_NOTHING = 1e-6  # kW or kvar, for a shape of actual values to multiply


def read_loads(
    circuit: Circuit, controls: Sequence[InverterControl], warnings: list[str]
) -> tuple[tuple[Load, ...], LoadPorts, Roles]:
    session = circuit.session
    loads, others = session.elements("load"), session.elements(*_WITHOUT_A_LAW)
    generators = session.elements("generator", "pvsystem", "storage")
    sources = [each for each in session.elements("vsource") if circuit.shapes.of_source(each)]
    with_fixed_kvar = sum(load.integer("model") in (6, 7) for load in loads)
    reader = _Reader(
        circuit, controls, with_fixed_kvar + len([*loads, *generators, *others, *sources])
    )
    for element in loads:
        reader.add_load(element)
    for element in generators:
        reader.add_generator(element)
        if approximation := _approximation(element):
            warnings.append(f"{element.name}: the controller's model {approximation}.")
    for element in others:
        reader.add_snapshot(element)
        warnings.append(
            f"{element.name} is not modelled exactly: the controller's model holds its current"
            " and power factor as in the first snapshot."
        )
    for element in sources:
        reader.add_source(element)
    for inverter in circuit.inverters:
        reader.add_dispatched(inverter)
    ports = reader.ports
    return (*ports.wholes, *ports.parts), ports.table(), reader.roles


class _Reader:
    def __init__(self, circuit: Circuit, controls: Sequence[InverterControl], count: int) -> None:
        self._circuit, self._shapes, self._use = circuit, circuit.shapes, circuit.use
        self._voltages = np.append(circuit.voltages(), 0)
        self._governed = {name for control in controls for name in control.elements}
        self._kw_governed = {n for control in controls if control.sets_kw for n in control.elements}
        self.ports, self.roles = Ports(count), Roles(count)

    def add_load(self, element: Element) -> None:
        value, model, status = element.number, element.integer("model"), element.integer("status")
        edges = (value("vlowpu"), value("vminpu"), value("vmaxpu"))
        zipv = tuple(element.numbers("zipv").tolist()) if model == 8 else ()
        exponents = (value("cvrwatts"), value("cvrvars"))
        at = Geometry(*self._place(element), edges, exponents, zipv[6] if zipv else 0)
        real, reactive, fixed = laws.load_laws(model, edges, zipv)
        kw, kvar, growth = value("kw"), value("kvar"), self._circuit.growth(element)

        name = None if status == _FIXED else self._shapes.followed(element)
        # LoadMult spares an exempt load, except in yearly mode.
        scaled = status == _VARIABLE or (status != _FIXED and self._shapes.mode == "yearly")
        key = Key(name or "", self._circuit.load_multiplier if scaled else 1.0)
        kvar_key = key._replace(reactive=True)
        if name and self._shapes.is_actual(name):
            ratio = _kvar_per_kw(element, name)
            kw, kvar = kw or _NEXT_TO_NOTHING, kvar or _NEXT_TO_NOTHING
            key, kvar_key = (
                Key(name, 1 / (kw * growth)),
                Key(name, 1 / (kvar * growth), True, ratio),
            )
        load = Load(
            element.name,
            "load" if status == _VARIABLE else "fixed",
            None if key == Key() else str(key),
        )
        real, reactive = (law * growth / len(at.pairs) for law in (kw * real, 1j * kvar * reactive))
        if name and self._shapes.has_own_kvar(name):
            index = self.ports.add(load, at, real)
            self._add_kvar(index, kvar_key, at, reactive)
        else:
            index = self.ports.add(load, at, real + reactive)
        self.roles.kva_of[index] = complex(kw, kvar)
        if model in (6, 7):
            plain = Geometry(at.pairs, at.v_nominal, edges)
            part = Load(f"{element.name} (fixed kvar)", "fixed")
            self.ports.add(part, plain, 1j * kvar / len(at.pairs) * fixed)

    def add_generator(self, element: Element) -> None:
        """Its nominal power is taken from the snapshot, where the engine has applied all curves."""
        edges = (0.0, element.number("vminpu"), element.number("vmaxpu"))
        at, model = Geometry(*self._place(element), edges), element.integer("model")
        if element.kind != "generator" and model != 2:
            model = 1
        lone_delta = len(at.pairs) == 1 and bool(element.integer("conn"))
        real, reactive = laws.generator_laws(model, edges, lone_delta)
        u = [abs(self._voltages[a] - self._voltages[b]) / at.v_nominal for a, b in at.pairs]
        if max(u) > 1e-3:
            given = -element.kva().sum()
            kw = given.real / np.mean([laws.value_at(real, edges, each) for each in u])
            kvar = given.imag / np.mean([laws.value_at(reactive, edges, each) for each in u])
        else:
            kw = element.number("pmpp" if element.kind == "pvsystem" else "kw")
            kvar = element.number("kvar")
        real, reactive = -real / len(u), -1j * reactive / len(u)

        varies = element.kind == "generator" and element.text("status") != "fixed"
        name = self._shapes.followed(element) if varies else None
        if self._runs_itself(element, name):
            self._add_native(element, at, complex(kw, kvar), real, reactive)
            return
        shift = element.number("dutystart") if name and self._shapes.mode == "duty" else 0.0
        key = Key(name or "", shift_hours=shift)
        load = Load(element.name, "fixed", name and str(key))
        if element.kind == "generator" and model in (4, 5):
            index = second = self.ports.add(load, at, kw * real)
            self.ports.add_part(Load(f"{element.name} (fixed kvar)", "fixed"), at, kvar * reactive)
        elif name and model != 3 and self._shapes.has_own_kvar(name):
            index = self.ports.add(load, at, kw * real)
            second = self._add_kvar(index, key._replace(reactive=True), at, kvar * reactive)
        else:
            index = second = self.ports.add(load, at, kw * real + kvar * reactive)
        factor = 1.0
        if element.kind == "generator" and abs(kw) < _OFF * abs(element.number("kw")):
            factor = 0.0
        if element.kind == "storage":  # it will follow a shape, of shares of its rating
            factor = kw / (element.number("kwrated") or 1) * (element.text("state") != "idling")
        self.roles.driven.append(Driven(element.name, index, second, factor))

    def add_snapshot(self, element: Element) -> None:
        name = self._shapes.followed(element) if element.kind == "isource" else None
        actual = name and self._shapes.is_actual(name)
        key = name and str(Key(name, 1 / (element.number("amps") or 1) if actual else 1.0))
        index = self.ports.add(Load(element.name, "fixed", key))
        edges = (0.0, 0.0, 10.0)
        nodes = self._circuit.nodes_of(element).ravel().tolist()
        for node, kva in zip(nodes, element.kva(), strict=True):
            if magnitude := abs(self._voltages[node]):
                at = Geometry([(node, GROUND)], magnitude, edges)
                self.ports.connect(index, at, kva * laws.current(edges))
        if element.kind == "isource":
            self.roles.driven.append(Driven(element.name, index, index))

    def add_source(self, element: Element) -> None:
        """A load without ports, whose multiplier is that of the source's voltage."""
        index = self.ports.add(Load(element.name, "fixed", self._shapes.of_source(element)))
        self.roles.sources[element.name] = index

    def add_dispatched(self, inverter: OwnInverter) -> None:
        """Loads without ports, which tell what the element would do by itself."""

        def part(what: str, nominal: float) -> int:
            return self.ports.add_part(
                Load(f"{inverter.element} ({what})", "fixed", nominal=nominal)
            )

        sun = part("sun", inverter.irradiance) if inverter.kind == "pvsystem" else None
        kw, kvar = (part("kW", 0), part("kvar", 0)) if self._use.uncommanded else (None, None)
        unit = Native(
            inverter.element,
            inverter.fields["kva"],
            inverter.fields["kw"],
            sun,
            kw,
            kvar,
            dispatched=True,
            governed=inverter.governed,
        )
        self.roles.native.append(unit)

    def _runs_itself(self, element: Element, shape: str | None) -> bool:
        if element.kind != "generator":
            return element.kind == "pvsystem" or self._use.shaped or self._use.devices != "leave"
        if element.integer("usefuel") or element.number("dispvalue") > 0 or _regulates(element):
            return self._use.shaped or self._use.devices == "native"
        return bool(self._use.shaped and shape and self._shapes.is_actual(shape))

    def _add_native(
        self, element: Element, at: Geometry, given: complex, real: Floats, reactive: np.ndarray
    ) -> None:
        name, kva, is_pv = element.name, element.number("kva") or 1, element.kind == "pvsystem"
        follows: Literal["solar", "fixed"] = "solar" if is_pv else "fixed"
        whole = self.ports.add(Load(name, follows, self._shapes.of_pv(element) if is_pv else None))
        governed = name in self._governed or _regulates(element)

        def part(what: str, measured: bool, nominal: float, law: np.ndarray) -> int:
            source = "measured" if measured else follows
            load = Load(f"{name} ({what})", source, whole=whole, nominal=nominal / kva)
            return self.ports.add_part(load, at, kva * law)

        kw = part("kW", name in self._kw_governed and not is_pv, given.real, real)
        no_vars = is_pv and element.number("pf") == 1 and "kvar" not in element.written()
        kvar = None
        if governed or abs(given.imag) > 1e-6 * kva or not no_vars:
            kvar = part("kvar", governed, given.imag, reactive)
        rated, sun = (element.number("pmpp"), whole) if is_pv else (kva, None)
        ratings = _ratings(element) if name in self._governed else {}
        self.roles.native.append(Native(name, kva, rated, sun, kw, kvar, False, governed, ratings))
        if is_pv:
            self.roles.driven.append(Driven(name, whole, whole))

    def _add_kvar(self, whole: int, key: Key, at: Geometry, law: np.ndarray) -> int:
        load = self.ports.wholes[whole]
        part = Load(f"{load.name} (kvar)", load.follows, str(key), whole)
        self.roles.kvar_of[whole] = self.ports.add_part(part, at, law)
        return self.roles.kvar_of[whole]

    def _place(self, element: Element) -> tuple[list[tuple[int, int]], float]:
        """The node pairs of the element's ports, and their rated voltage in per unit."""
        nodes = self._circuit.nodes_of(element)[0].tolist()
        pairs = [(nodes[first], nodes[second]) for first, second in conductor_pairs(element)]
        return pairs, port_kv(element) / self._circuit.base_kv[max(nodes)]


def _kvar_per_kw(load: Element, actual_shape: str) -> float:
    """Of a load whose shape gives no kvar: by its `pf` if the model states one, or else none.

    The engine tells which only by whether the `pf` survives being given the shape again.
    """
    pf, kw, kvar = map(load.number, ("pf", "kw", "kvar"))
    if "pf" not in load.written() or abs(pf) == 1:
        return 0.0
    load.edit(yearly=actual_shape)
    stated = abs(load.number("pf") - pf) < 1e-12
    load.edit(kw=repr(kw), kvar=repr(kvar))
    return math.tan(math.acos(pf)) if stated else 0.0


def _ratings(inverter: Element) -> dict[str, float]:
    """What bounds the answer of an inverter to its control."""
    own = ("pmpp", "%pmpp") if inverter.kind == "pvsystem" else ("kwrated", "%kwrated")
    numbers = (*own, "kv", "kvarmax", "kvarmaxabs", "%pminnovars", "%pminkvarmax")
    switches = ("phases", "conn", "wattpriority", "pfpriority", "varfollowinverter")
    return {n: inverter.number(n) for n in numbers} | {n: inverter.integer(n) for n in switches}


def _regulates(element: Element) -> bool:
    return element.kind == "generator" and element.integer("model") == 3


def _approximation(element: Element) -> str | None:
    model, is_generator = element.integer("model"), element.kind == "generator"
    if _regulates(element):
        return "holds its reactive power as last seen, while it regulates in the plant"
    balanced = element.integer("balanced") and element.integer("phases") > 1
    if balanced and (model == 7 or not is_generator):
        return "gives it balanced power, not balanced current"
    if not is_generator and element.integer("limitcurrent"):
        return "leaves out its current limit"
    return None
