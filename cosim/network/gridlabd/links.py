"""The admittance of each kind of GridLAB-D link, as its own solvers model it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.arrays import Complexes, Floats
from cosim.errors import InputError
from cosim.network.feeder import Branch
from cosim.network.gridlabd.buses import BASE_VA, Bus
from cosim.network.gridlabd.session import PHASES, number
from cosim.network.gridlabd.snapshot import LINES, SWITCHES, Item, Snapshot

# FBS gives switches, regulators and the swing bus no impedance, but a `Feeder` needs one. With
# this, a hundred of them in series at 10 MW a phase drop 1e-5 p.u., and a flow keeps 8 digits.
IDEAL_PU = 1e-8

_KM_PER_FOOT = 0.0003048
_EYE = np.eye(3)
LINE_TO_LINE = _EYE - np.roll(_EYE, 1, axis=1)  # AB, BC and CA from A, B and C
NO_ZERO_SEQUENCE = _EYE - 1 / 3


@dataclass(frozen=True, eq=False)
class Link:
    name: str  # with its class, as the feeder names it
    item: Item
    configuration: Item
    start: Bus
    end: Bus

    @property
    def kind(self) -> str:
        return self.item["class"]

    @property
    def connection(self) -> str:
        return self.configuration.get("connect_type", "WYE_WYE")

    @property
    def ratio(self) -> float:
        """Rated volts to ground at the start, over those at the end."""
        if self.kind != "transformer":
            return 1.0
        return self.configuration["primary_voltage"] / self.configuration["secondary_voltage"]

    @property
    def phases(self) -> list[str]:
        """Its conductors at the start."""
        listed = "12" if self.start.triplex else self.item["phases"]
        return [phase for phase in self.start.nodes if phase in listed]

    @property
    def couples_phases(self) -> bool:
        return self.connection not in ("WYE_WYE", "SINGLE_PHASE")

    def end_phases(self, phases: list[str]) -> list[str]:
        return list(self.end.nodes) if self.end.triplex and not self.start.triplex else phases


def link_branch(
    link: Link, phases: list[str], taps: Floats, snapshot: Snapshot, volts: Floats
) -> Branch:
    """The link on these of its `phases`; `volts` is the base of each node."""
    starts = [link.start.nodes[phase] for phase in phases]
    ends = [link.end.nodes[phase] for phase in link.end_phases(phases)]
    ideal = IDEAL_PU * volts[ends[0]] ** 2 / BASE_VA
    used = [("12" if link.start.triplex else PHASES).index(phase) for phase in phases]
    pick = np.ix_(used, used)
    newton = snapshot.solver == "NR"
    amperes = None

    if link.kind in LINES:
        b, c = snapshot.lines[link.item["name"]]
        y = _line(link, b[pick], c[pick], ideal)
        amperes = min(link.item[f"continuous_rating_{PHASES[phase]}"] for phase in used)
    elif link.kind in SWITCHES:
        own = link.item.get("switch_impedance") or link.item.get("fuse_resistance", 0)
        y = _two_port(_EYE[pick], _at_least(number(own) * newton, ideal) * _EYE[pick])
    elif link.kind == "series_reactor":
        coils = [number(link.item[f"phase_{phase}_impedance"]) for phase in phases]
        y = _two_port(_EYE[pick], np.diag([_at_least(each, ideal) for each in coils]))
    elif link.kind == "regulator":
        ohms = _at_least(link.item["regulator_resistance"] * newton, ideal)
        y = _two_port(_regulator_gain(link, taps)[pick], ohms * _EYE[pick])
    else:
        y = _centre_tap(link) if link.end.triplex else _transformer(link, used, newton)
        rating = link.configuration["power_rating"] * 1e3 / len(link.phases)
        amperes = rating / volts[starts[0]]

    # The primary of a centre tap has one conductor and its secondary two: ground fills the gap.
    spare = len(ends) - len(starts)
    nodes = np.array([starts + [-1] * spare, ends], np.int64)
    y = np.insert(np.insert(y, [1] * spare, 0, axis=0), [1] * spare, 0, axis=1) if spare else y
    base = volts[nodes.ravel()]
    kinds = {"transformer": "transformer", "regulator": "transformer", "series_reactor": "reactor"}
    return Branch(
        name=link.name,
        kind=kinds.get(link.kind, "line"),  # type: ignore[arg-type]
        nodes=nodes,
        y=y * np.outer(base, base) / BASE_VA,
        phases=len(starts),
        rating_pu=amperes * base[0] / BASE_VA if amperes else None,
        length_km=link.item["length"] * _KM_PER_FOOT if link.kind in LINES else None,
    )


def _at_least(ohms: complex, ideal: float) -> complex:
    return ohms if abs(ohms) > ideal and ohms.real >= 0 else ideal


def _two_port(gain: Floats, ohms: NDArray[Any]) -> Complexes:
    """An ideal transformer whose open-circuit output is `gain @ v`, then a series impedance."""
    across = np.hstack([gain, -np.eye(len(gain))])
    return (across.T @ np.linalg.solve(ohms, across)).astype(complex)


def _line(link: Link, b: Complexes, c: Complexes, ideal: float) -> Complexes:
    if link.start.triplex:
        b = b * [[1], [-1]]  # GridLAB-D counts the second leg's voltage the other way
    ohms = b + np.diag(np.where(abs(b.diagonal()) < ideal, ideal, 0))
    shunt = c - c @ b @ c / 4  # c is Y + Y Z Y / 4
    return _two_port(np.eye(len(b)), ohms) + np.kron(np.eye(2), shunt / 2)


def _regulator_gain(link: Link, taps: Floats) -> Floats:
    rule = link.configuration
    boost = taps * rule["regulation"] / rule["raise_taps"]
    gain = 1 + boost if rule["Type"] == "A" else 1 / (1 - boost)
    if link.connection == "WYE_WYE":
        return np.diag(gain)
    # Open delta: AB and BC are regulated, and the output has no zero sequence.
    ab, bc = gain[:2, None] * LINE_TO_LINE[:2]
    return NO_ZERO_SEQUENCE @ np.array([ab, np.zeros(3), -bc])


def _core_admittance(rule: Item) -> complex:
    """Per unit. The resistance and reactance of `shunt_impedance` lie in parallel."""
    shunt = number(rule["shunt_impedance"])
    return (1 / shunt.real if shunt.real else 0) - (1j / shunt.imag if shunt.imag else 0)


def _transformer(link: Link, used: list[int], newton: bool) -> Complexes:
    rule = link.configuration
    base_ohms = rule["secondary_voltage"] ** 2 / (rule["power_rating"] * 1e3)
    if link.connection == "DELTA_GWYE":
        # The low-voltage side lags by 30 degrees.
        gain = (LINE_TO_LINE.T if link.ratio > 1 else LINE_TO_LINE) / math.sqrt(3)
    elif link.connection == "DELTA_DELTA" and not newton:  # NR takes it for wye-wye
        gain = NO_ZERO_SEQUENCE
    elif link.connection in ("WYE_WYE", "SINGLE_PHASE", "DELTA_DELTA"):
        gain = _EYE
    else:
        raise InputError(f"{link.name}: its connect_type {link.connection} cannot be read.")
    eye = np.eye(len(used))
    y = _two_port(
        gain[np.ix_(used, used)] / link.ratio, number(rule["impedance"]) * base_ohms * eye
    )
    if not link.couples_phases and not newton:
        y[len(used) :, len(used) :] += _core_admittance(rule) / base_ohms * eye
    return y


def _centre_tap(link: Link) -> Complexes:
    """Three windings around a star point, where the core is (Kersting's interlaced design)."""
    rule = link.configuration
    windings = [number(rule[name]) for name in ("impedance", "impedance1", "impedance2")]
    if not windings[1]:
        r, x = windings[0].real, windings[0].imag
        windings = [0.5 * r + 0.8j * x, r + 0.4j * x, r + 0.4j * x]
    arms = 1 / np.array(windings)
    per_unit = np.diag(arms) - np.outer(arms, arms) / (arms.sum() + _core_admittance(rule))
    rated = np.array(
        [rule["primary_voltage"], rule["secondary_voltage"], -rule["secondary_voltage"]]
    )
    return per_unit * rule[f"power{link.phases[0]}_rating"] * 1e3 / np.outer(rated, rated)


def capacitor_branch(name: str, item: Item, bus: Bus, on: list[str], volts: Floats) -> Branch:
    """The capacitor with its phases `on` switched in."""
    closed = [phase in on for phase in PHASES]
    siemens = 1j * np.array([item[f"capacitor_{phase}"] for phase in PHASES]) * closed
    siemens /= item["cap_nominal_voltage"] ** 2
    y = np.diag(siemens)
    if "D" in item["phases_connected"]:
        y = LINE_TO_LINE.T @ y @ LINE_TO_LINE
    used = [PHASES.index(phase) for phase in bus.nodes]
    nodes = np.array([list(bus.nodes.values())], np.int64)
    y = y[np.ix_(used, used)] * volts[nodes[0, 0]] ** 2 / BASE_VA
    return Branch(name, "capacitor", nodes, y, len(used), in_losses=False)
