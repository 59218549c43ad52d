"""The model's own Storage and PVSystem elements, described as devices."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Literal

import numpy as np

from cosim.errors import InputError, did_you_mean
from cosim.network.opendss.controls import read_controls, withdraw
from cosim.network.opendss.session import Element, Session
from cosim.network.opendss.shapes import Shapes

_RATINGS = {
    "storage": ("kva", "kwrated", "%kwrated", "kwhrated", "%effcharge", "%effdischarge"),
    "pvsystem": ("kva", "pmpp", "%pmpp"),
}


@dataclass(frozen=True)
class Use:
    """What a study does with the model's devices and shapes."""

    devices: Literal["control", "leave", "native"] = "leave"
    dispatch: tuple[str, ...] = ()  # names or patterns of native devices to dispatch all the same
    shaped: bool = False  # loads, generators and sources follow the model's shapes
    uncommanded: bool = False  # nothing commands the dispatched devices
    baseline: bool = False  # only the baseline has them native, so a faulty control is no error


@dataclass(frozen=True)
class OwnInverter:
    kind: Literal["storage", "pvsystem"]
    name: str  # without its class
    element: str  # as the model names it: "pvsystem.roof"
    terminals: tuple[str, ...]  # "76.2" or "646.2.3"
    fields: Mapping[str, float | bool]  # of `Battery` or `PV`
    shape: str | None
    irradiance: float
    governed: bool  # by a control, in the model as written
    port_kv: float  # the rated voltage of each terminal


def conductor_pairs(element: Element) -> list[tuple[int, int]]:
    """The two conductors of each port of a load, generator or inverter."""
    phases, count = element.integer("phases"), element.active().NumConductors()
    if element.integer("conn"):
        return [(phase, (phase + 1) % count) for phase in range(phases)]
    return [(phase, count - 1) for phase in range(phases)]


def port_kv(element: Element) -> float:
    """The rated voltage across each of those ports."""
    wye_of_phases = element.integer("phases") in (2, 3) and not element.integer("conn")
    return element.number("kv") / (math.sqrt(3) if wye_of_phases else 1)


def take_inverters(
    session: Session, use: Use, shapes: Shapes, stranded: Collection[str], warnings: list[str]
) -> tuple[OwnInverter, ...]:
    """Describe the inverters to dispatch, then disable them and take them from their controls."""
    elements = []
    for element in _chosen(session, use):
        if zeros := [name for name in _RATINGS[element.kind] if not element.number(name) > 0]:
            warnings.append(f"{element.name} is left alone, as its {zeros[0]} is not above zero.")
        elif element.name in stranded:
            warnings.append(
                f"{element.name} is left alone, as its bus has no ground for its current to return"
                " by. Connect it line to line."
            )
        else:
            elements.append(element)
    governed = {name for control in read_controls(session) for name in control.elements}
    taken = tuple(_describe(x, shapes, x.name in governed, warnings) for x in elements)
    if elements:
        for control in withdraw(session, {element.name for element in elements}):
            warnings.append(
                f"{control} is off while the controller runs its inverters, and on in the baseline."
            )
    for element in elements:
        element.active().Enabled(False)
    return taken


def _chosen(session: Session, use: Use) -> list[Element]:
    elements = session.elements("storage", "pvsystem")
    if use.devices != "native":
        return elements if use.devices == "control" else []
    known: dict[str, list[str]] = {}
    for element in elements:
        for name in (element.name, element.name.partition(".")[2]):
            known.setdefault(name, []).append(element.name)
    chosen: set[str] = set()
    for pattern in (written.strip().lower() for written in use.dispatch):
        matches = [pattern] if pattern in known else [n for n in known if fnmatchcase(n, pattern)]
        if not matches:
            raise InputError(
                f"feeder.dispatch: circuit {session.circuit.Name()} has no Storage or PVSystem"
                f" {pattern!r}.{did_you_mean(pattern, known) or _some(elements)}"
            )
        chosen.update(name for match in matches for name in known[match])
    return [element for element in elements if element.name in chosen]


def _some(elements: list[Element]) -> str:
    names = ", ".join(element.name for element in elements[:5])
    return f" It has {names}{' and more' * (len(elements) > 5)}." if names else " Remove the key."


def _rated_efficiency(storage: Element, warnings: list[str]) -> float:
    """That of its inverter at full power. A dispatched battery has one efficiency each way."""
    if (curve := storage.session.find(f"xycurve.{storage.text('effcurve')}")) is None:
        return 1.0
    share = min(storage.number("kwrated") / storage.number("kva"), 1)
    warnings.append(
        f"{storage.name} is a controlled device, with its effcurve's value at full power."
    )
    return min(float(np.interp(share, curve.numbers("xarray"), curve.numbers("yarray"))), 1)


def _describe(element: Element, shapes: Shapes, governed: bool, warnings: list[str]) -> OwnInverter:
    value = element.number
    pairs = conductor_pairs(element)
    active = element.active()
    bus, numbers = active.BusNames()[0].partition(".")[0].lower(), active.NodeOrder()
    terminals = tuple(
        ".".join([bus, *(str(numbers[end]) for end in pair if numbers[end])]) for pair in pairs
    )
    shape, irradiance = None, 1.0
    ratings = {"kva": value("kva"), "balanced": bool(element.integer("balanced"))}
    bounds = {"kvar_max": value("kvarmax"), "kvar_max_absorbed": value("kvarmaxabs")}
    ratings |= {name: max(kvar, 0) for name, kvar in bounds.items() if kvar < value("kva")}
    ignored = [name for name in ("%pminnovars", "%pminkvarmax") if value(name) > 0]
    if element.kind == "storage":
        inverter = _rated_efficiency(element, warnings)
        soc = float(np.clip(value("kwhstored") / value("kwhrated"), 0, 1))
        ratings |= {
            "kw": value("kwrated") * min(value("%kwrated") / 100, 1),
            "kwh": value("kwhrated"),
            "soc": soc,
            "soc_target": soc,
            "soc_min": min(value("%reserve") / 100, soc),
            "charge_efficiency": value("%effcharge") / 100 * inverter,
            "discharge_efficiency": value("%effdischarge") / 100 * inverter,
            "idling_kw": value("kwrated") * value("%idlingkw") / 100,
        }
        ignored += [name for name in ("%cutin", "%cutout") if value(name)]
    else:
        ratings["kw"] = value("pmpp") * value("%pmpp") / 100
        ratings["night_vars"] = not element.integer("varfollowinverter")
        shape, irradiance = shapes.of_pv(element), value("irradiance")
    if ignored:
        warnings.append(f"{element.name} is a controlled device, without its {', '.join(ignored)}.")
    return OwnInverter(
        kind="storage" if element.kind == "storage" else "pvsystem",
        name=element.name.partition(".")[2],
        element=element.name,
        terminals=terminals,
        fields=ratings,
        shape=shape,
        irradiance=irradiance,
        governed=governed,
        port_kv=port_kv(element),
    )
