"""The passive elements and voltage sources of a circuit, from their primitive admittances."""

from typing import Literal

import numpy as np

from cosim.arrays import Complexes, Ints
from cosim.network.feeder import BASE_KVA, GROUND, Branch, Source
from cosim.network.opendss.circuit import Circuit
from cosim.network.opendss.session import Element

_KINDS: dict[str, Literal["line", "transformer", "capacitor", "reactor", "other"]] = {
    "line": "line",
    "transformer": "transformer",
    "autotrans": "transformer",
    "capacitor": "capacitor",
    "reactor": "reactor",
    "fault": "other",
    "gictransformer": "other",
}
_STAND_IN_PERCENT = frozenset((700, 3500, 3000))
# By OpenDSS's unit number: mi, kft, km, m, ft, in, cm, mm.
_KM = dict(enumerate((1.609344, 0.3048, 1, 1e-3, 0.3048e-3, 2.54e-5, 1e-5, 1e-6), start=1))


def read_branches(circuit: Circuit) -> tuple[Branch, ...]:
    return tuple(read_branch(circuit, element) for element in circuit.session.elements(*_KINDS))


def read_branch(circuit: Circuit, element: Element) -> Branch:
    nodes, kind = circuit.nodes_of(element), _KINDS[element.kind]
    rating = length = None
    if kind in ("line", "transformer") and element.number("normamps") > 0:
        base_amps = BASE_KVA / circuit.base_kv[nodes[0].max()]
        rating = float(element.number("normamps") / base_amps)
    if kind == "line" and (km := _KM.get(element.integer("units"))):
        length = element.number("length") * km
    in_losses = element.kind != "fault"
    if kind in ("capacitor", "reactor"):
        circuit.session.dss.PDElements.Name(element.name)
        in_losses = not circuit.session.dss.PDElements.IsShunt()
    y = _per_unit(circuit, element.siemens(), nodes)
    return Branch(
        element.name, kind, nodes, y, element.integer("phases"), rating, length, in_losses
    )


def replaced_reactances(circuit: Circuit) -> list[str]:
    """Warnings for transformers whose XHL, XHT or XLT of zero OpenDSS has replaced."""
    return [
        f"{element.name} has a reactance of {max(found):.0f}%, which is what OpenDSS makes of a"
        " zero. Give it a small value instead, such as 0.001."
        for element in circuit.session.elements("transformer")
        if (found := _STAND_IN_PERCENT.intersection(element.numbers("xscarray").round(6)))
    ]


def read_sources(circuit: Circuit) -> tuple[Source, ...]:
    """Each source's voltage behind its impedance follows from the solved snapshot."""
    sources = []
    for element in circuit.session.elements("vsource"):
        nodes, siemens = circuit.nodes_of(element), element.siemens()
        count = nodes.shape[1]
        active = element.active()
        volts, amps = active.Voltages().view(complex), active.Currents().view(complex)
        drop = np.linalg.pinv(siemens[:count, :count]) @ amps[:count]
        emf = np.r_[volts[:count] - volts[count:] - drop, np.zeros(count)]
        kept = count if (nodes[1] == GROUND).all() else 2 * count
        y = _per_unit(circuit, siemens, nodes)[:kept, :kept]
        emf_pu = emf / _conductor_volts(circuit, nodes)
        sources.append(Source(element.name, nodes.ravel()[:kept], y, emf_pu[:kept]))
    return tuple(sources)


def _conductor_volts(circuit: Circuit, nodes: Ints) -> np.ndarray:
    """The base of each conductor. A grounded one has its terminal's, or else the element's."""
    highest = nodes.max(axis=1)
    highest[highest == GROUND] = highest.max()
    return np.repeat(circuit.base_kv[highest] * 1e3, nodes.shape[1])


def _per_unit(circuit: Circuit, siemens: Complexes, nodes: Ints) -> Complexes:
    base = circuit.base_kv[nodes.ravel()] * 1e3
    if GROUND in nodes:
        base = np.where(nodes.ravel() == GROUND, _conductor_volts(circuit, nodes), base)
    return siemens * (base[:, None] * base / (BASE_KVA * 1e3))
