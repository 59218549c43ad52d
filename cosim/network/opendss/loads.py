"""The ports of everything in a circuit that draws or gives power, except its voltage sources."""

import math
from dataclasses import dataclass, field

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.network.feeder import BASE_KVA, GROUND, Load, LoadPorts
from cosim.network.opendss import laws
from cosim.network.opendss.circuit import Circuit
from cosim.network.opendss.inverters import conductor_pairs
from cosim.network.opendss.session import Element
from cosim.network.opendss.shapes import shape_key

# The part of a load of model 6 or 7 that no multiplier scales.
FIXED_KVAR = " (fixed kvar)"

_VARIABLE, _FIXED = 0, 1  # a load's status; the third is "exempt"
_WITHOUT_A_LAW = ("isource", "indmach012", "vccs", "upfc", "vsconverter", "gicsource", "gicline")


@dataclass
class _Ports:
    loads: list[Load] = field(default_factory=list)
    rows: list[tuple] = field(default_factory=list)

    def add(
        self,
        nodes: tuple[int, int],
        v_nominal: float,
        edges: laws.Edges,
        law: np.ndarray,
        exponents: tuple[float, float] = (1, 2),
        cutoff: float = 0,
    ) -> None:
        """A port of the last load; `law` is in kVA."""
        if nodes[0] != nodes[1]:
            nodes = nodes[::-1] if nodes[0] == GROUND else nodes
            self.rows.append((len(self.loads) - 1, nodes, v_nominal, edges, law, exponents, cutoff))

    def table(self) -> LoadPorts:
        def column(index: int, kind: type, *shape: int) -> np.ndarray:
            return np.array([row[index] for row in self.rows], kind).reshape(-1, *shape)

        law = column(4, complex, 4, 4) / BASE_KVA
        return LoadPorts(
            load=column(0, np.int64),
            nodes=column(1, np.int64, 2),
            v_nominal=column(2, float),
            edges=np.maximum.accumulate(column(3, float, 3), axis=1),
            polynomial=law[:, :, :3].copy(),
            power_law=law[:, :, 3].copy(),
            exponents=column(5, float, 2),
            cutoff=column(6, float),
        )


def read_loads(circuit: Circuit, warnings: list[str]) -> tuple[tuple[Load, ...], LoadPorts]:
    ports = _Ports()
    session, voltages = circuit.session, np.append(circuit.voltages(), 0)
    for element in session.elements("load"):
        _add_load(ports, circuit, element)
    for element in session.elements("generator", "pvsystem", "storage"):
        _add_generator(ports, circuit, element, voltages)
        if approximation := _approximation(element):
            warnings.append(f"{element.name}: the controller's model {approximation}.")
    for element in session.elements(*_WITHOUT_A_LAW):
        _add_snapshot(ports, circuit, element, voltages)
        warnings.append(
            f"{element.name} is not modelled exactly: the controller's model holds its current"
            " and power factor as in the first snapshot."
        )
    return tuple(ports.loads), ports.table()


def _geometry(circuit: Circuit, element: Element) -> tuple[list[tuple[int, int]], float]:
    """The node pairs of the element's ports, and their rated voltage in per unit."""
    nodes = circuit.nodes_of(element)[0].tolist()
    pairs = [(nodes[first], nodes[second]) for first, second in conductor_pairs(element)]
    wye_of_phases = len(pairs) in (2, 3) and not element.integer("conn")
    kv = element.number("kv") / (math.sqrt(3) if wye_of_phases else 1)
    return pairs, kv / circuit.base_kv[max(nodes)]


def _add_load(ports: _Ports, circuit: Circuit, element: Element) -> None:
    pairs, v_nominal = _geometry(circuit, element)
    value, model = element.number, element.integer("model")
    edges = (value("vlowpu"), value("vminpu"), value("vmaxpu"))
    zipv = tuple(element.numbers("zipv").tolist()) if model == 8 else ()
    real, reactive, fixed = laws.load_laws(model, edges, zipv)
    kw, kvar = value("kw") / len(pairs), value("kvar") / len(pairs)
    law = (kw * real + 1j * kvar * reactive) * circuit.growth(element)

    status = element.integer("status")
    shape = None if status == _FIXED else shape_key(element, value("kw"))
    ports.loads.append(Load(element.name, "load" if status == _VARIABLE else "fixed", shape))
    exponents = (value("cvrwatts"), value("cvrvars"))
    for pair in pairs:
        ports.add(pair, v_nominal, edges, law, exponents, zipv[6] if zipv else 0)
    if fixed.any():
        ports.loads.append(Load(element.name + FIXED_KVAR, "fixed"))
        for pair in pairs:
            ports.add(pair, v_nominal, edges, 1j * kvar * fixed)


def _add_generator(ports: _Ports, circuit: Circuit, element: Element, voltages: Complexes) -> None:
    """Its nominal power is taken from the snapshot, where the engine has applied all curves."""
    pairs, v_nominal = _geometry(circuit, element)
    edges = (0.0, element.number("vminpu"), element.number("vmaxpu"))
    model = element.integer("model")
    if element.kind != "generator" and model != 2:
        model = 1
    lone_delta = len(pairs) == 1 and bool(element.integer("conn"))
    real, reactive = laws.generator_laws(model, edges, lone_delta)
    u = [abs(voltages[first] - voltages[second]) / v_nominal for first, second in pairs]

    def nominal(drawn: float, law: Floats, rating: str) -> float:
        if max(u) > 1e-3:
            return drawn / sum(laws.value_at(law, edges, each) for each in u)
        return -element.number("pmpp" if rating + element.kind == "kwpvsystem" else rating) / len(u)

    kva = element.kva().sum()
    law = nominal(kva.real, real, "kw") * real + 1j * nominal(kva.imag, reactive, "kvar") * reactive
    is_pv = element.kind == "pvsystem"
    varies = is_pv or (element.kind == "generator" and element.text("status") != "fixed")
    shape = shape_key(element, 1 if is_pv else element.number("kw")) if varies else None
    ports.loads.append(Load(element.name, "solar" if is_pv else "fixed", shape))
    for pair in pairs:
        ports.add(pair, v_nominal, edges, law)


def _approximation(element: Element) -> str | None:
    model, is_generator = element.integer("model"), element.kind == "generator"
    if is_generator and model == 3:
        return "holds its reactive power as in the first snapshot, while it regulates in the plant"
    balanced = element.integer("balanced") and element.integer("phases") > 1
    if balanced and (model == 7 or not is_generator):
        return "gives it balanced power, not balanced current"
    if not is_generator and element.integer("limitcurrent"):
        return "leaves out its current limit"
    return None


def _add_snapshot(ports: _Ports, circuit: Circuit, element: Element, voltages: Complexes) -> None:
    ports.loads.append(Load(element.name, "fixed"))
    edges = (0.0, 0.0, 10.0)
    for node, kva in zip(circuit.nodes_of(element).ravel().tolist(), element.kva(), strict=True):
        if magnitude := abs(voltages[node]):
            ports.add((node, GROUND), magnitude, edges, kva * laws.current(edges))
