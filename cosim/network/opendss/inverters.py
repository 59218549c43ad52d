"""The model's own Storage and PVSystem elements, described as devices."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cosim.network.opendss.session import Element, Session
from cosim.network.opendss.shapes import shape_key

_RATINGS = {
    "storage": ("kva", "kwrated", "kwhrated", "%effcharge", "%effdischarge"),
    "pvsystem": ("kva", "pmpp"),
}


@dataclass(frozen=True)
class OwnInverter:
    kind: Literal["storage", "pvsystem"]
    name: str  # without its class
    terminals: tuple[str, ...]  # "76.2" or "646.2.3"
    fields: Mapping[str, float | bool]  # of `Battery` or `PV`
    shape: str | None


def conductor_pairs(element: Element) -> list[tuple[int, int]]:
    """The two conductors of each port of a load, generator or inverter."""
    phases, count = element.integer("phases"), element.active().NumConductors()
    if element.integer("conn"):
        return [(phase, (phase + 1) % count) for phase in range(phases)]
    return [(phase, count - 1) for phase in range(phases)]


def take_inverters(session: Session, warnings: list[str]) -> tuple[OwnInverter, ...]:
    """Describe the inverters, then disable them and whatever controls them."""
    elements = []
    for element in session.elements("storage", "pvsystem"):
        if zeros := [name for name in _RATINGS[element.kind] if not element.number(name) > 0]:
            warnings.append(f"{element.name} is left alone, as its {zeros[0]} is not above zero.")
        else:
            elements.append(element)
    taken = tuple(_describe(element, warnings) for element in elements)
    if elements:
        for control in session.elements("invcontrol", "expcontrol", "storagecontroller"):
            warnings.append(f"{control.name} is off: the controller runs its inverters.")
            control.active().Enabled(False)
    for element in elements:
        element.active().Enabled(False)
    return taken


def _describe(element: Element, warnings: list[str]) -> OwnInverter:
    value = element.number
    pairs = conductor_pairs(element)
    active = element.active()
    bus, numbers = active.BusNames()[0].partition(".")[0].lower(), active.NodeOrder()
    terminals = tuple(
        ".".join([bus, *(str(numbers[end]) for end in pair if numbers[end])]) for pair in pairs
    )
    shape = None
    ratings = {"kva": value("kva"), "balanced": bool(element.integer("balanced"))}
    ignored = [name for name in ("effcurve",) if element.text(name)]
    ignored += [name for name in ("kvarmax", "kvarmaxabs") if value(name) < value("kva")]
    if element.kind == "storage":
        soc = float(np.clip(value("kwhstored") / value("kwhrated"), 0, 1))
        ratings |= {
            "kw": value("kwrated"),
            "kwh": value("kwhrated"),
            "soc": soc,
            "soc_target": soc,
            "soc_min": min(value("%reserve") / 100, soc),
            "charge_efficiency": value("%effcharge") / 100,
            "discharge_efficiency": value("%effdischarge") / 100,
        }
        ignored += ["%idlingkw"] if value("%idlingkw") else []
    else:
        ratings["kw"] = value("pmpp") * min(value("%pmpp") / 100, 1)
        ratings["night_vars"] = not element.integer("varfollowinverter")
        shape = shape_key(element, ratings["kw"], value("irradiance"))
        ignored += [name for name in ("p-tcurve",) if element.text(name)]
    if ignored:
        warnings.append(f"{element.name} is a controlled device, without its {', '.join(ignored)}.")
    return OwnInverter(
        kind="storage" if element.kind == "storage" else "pvsystem",
        name=element.name.partition(".")[2],
        terminals=terminals,
        fields=ratings,
        shape=shape,
    )
