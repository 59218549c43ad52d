"""The GLM text of nodes and links. Only letters, digits and `_` of a user's names get into it."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Complexes
from cosim.network.gridlabd.buses import BASE_VA, glm_object
from cosim.network.gridlabd.fitting import STANDARD_TAP, Fit
from cosim.network.gridlabd.session import PHASES

_KM_PER_MILE = 1.609344
_FEET_PER_MILE = 5280
_NEWTON_OHMS_PU = 2e-8  # NR needs some resistance in a regulator; FBS ignores it


@dataclass(frozen=True)
class End:
    item: str
    phases: str  # of the link that ends here
    volts: float  # nominal, to ground
    start: Complexes  # a first guess at its voltages


class Writer:
    def __init__(self, frequency_hz: float) -> None:
        self.frequency_hz = frequency_hz
        self.nodes: list[str] = []
        self.links: list[str] = []
        self._taken: set[str] = set()
        self._deltas: list[tuple[str, Fit, Complexes, End, End, float]] = []

    def name(self, wanted: str) -> str:
        stem = name = re.sub(r"\W", "_", wanted, flags=re.ASCII)[:40]
        while name in self._taken:
            name = f"{stem}_{len(self._taken)}" if name == stem else name + "_"
        self._taken.add(name)
        return name

    def node(self, end: End, swing: bool = False) -> None:
        triplex = "S" in end.phases
        names = "12" if triplex else end.phases.removesuffix("N")
        start = end.start * [1, -1] if triplex else end.start
        self.nodes.append(
            glm_object(
                "triplex_node" if triplex else "node",
                end.item,
                *["bustype SWING"] * swing,
                phases=end.phases,
                nominal_voltage=end.volts,
                **{f"voltage_{name}": complex(v) for name, v in zip(names, start, strict=True)},
            )
        )

    def chain(
        self, title: str, fit: Fit, near: End, far: End, charging: Complexes, km: float, kva: float
    ) -> list[str]:
        """Up to a transformer, a regulator and a line in series. Returns those that have losses."""
        transforms = fit.ratio != 1 or fit.connection not in ("WYE_WYE", "OPEN_DELTA_ABBC")
        regulates = bool((fit.taps != 1).any()) or fit.connection == "OPEN_DELTA_ABBC"
        ohms, own = fit.ohms, fit.ohms
        plain = np.allclose(ohms, ohms[0, 0] * np.eye(len(ohms)), 0, 1e-9 * abs(ohms[0, 0]))
        has_line = not transforms or ("S" not in far.phases and (regulates or not plain))
        if transforms and has_line:  # a transformer must have some impedance of its own
            own = np.eye(len(ohms)) * min(ohms.diagonal(), key=abs) / 2
            ohms = ohms - own * fit.taps**2

        kinds = ["transformer"] * transforms + ["regulator"] * regulates + ["line"] * has_line
        names = []
        for kind in kinds:
            name = self.name(title if kind == kinds[0] else f"{title}_{kind}")
            names += [name] if kind != "regulator" else []
            end = far
            if kind != kinds[-1]:
                end = End(self.name(f"{title}_inner"), far.phases, far.volts, far.start)
                self.node(end)
            rule = self.name(f"{name}_type")
            extra: dict[str, object] = {}
            if kind == "transformer":
                self.links.append(_transformer_type(rule, fit, own, far, kva))
                if fit.connection == "DELTA_GWYE":
                    self._deltas.append((title, fit, own, near, far, kva))
            elif kind == "regulator":
                self.links.append(_regulator_type(rule, fit))
                extra = {"regulator_resistance": _NEWTON_OHMS_PU * far.volts**2 / BASE_VA}
            else:
                kind = "triplex_line" if "S" in far.phases else "overhead_line"
                miles = km / _KM_PER_MILE or 1.0
                self.links.append(self._line_type(rule, fit.phases, ohms / miles, charging / miles))
                extra = {"length": miles * _FEET_PER_MILE}
            ends = {"from": near.item, "to": end.item, "phases": far.phases}
            self.links.append(glm_object(kind, name, **ends, configuration=rule, **extra))
            near = end
        return names

    def unground_deltas(self) -> None:
        """For NR, which grounds a delta-wye transformer's delta side through its impedance z.

        An unloaded twin behind a line of -2z draws the opposite zero-sequence current, and nothing
        else. GridLAB-D refuses a negative impedance in the twin itself.
        """
        for title, fit, ohms, near, far, kva in self._deltas:
            inner = replace(near, item=self.name(f"{title}_twin_in"))
            end = replace(far, item=self.name(f"{title}_twin_out"))
            self.node(inner)
            self.node(end)
            negative = -2 * ohms[0, 0] * fit.ratio**2 * np.eye(3)
            line = replace(fit, connection="WYE_WYE", ratio=1.0, ohms=negative)
            self.chain(f"{title}_twin_line", line, near, inner, 0 * ohms, 0, kva)
            name, rule = self.name(f"{title}_twin"), self.name(f"{title}_twin_type")
            ends = {"from": inner.item, "to": end.item, "phases": far.phases}
            self.links.append(_transformer_type(rule, fit, ohms, far, kva))
            self.links.append(glm_object("transformer", name, **ends, configuration=rule))

    def _line_type(self, name: str, phases: list[str], ohms: Complexes, siemens: Complexes) -> str:
        numbers = [phase if phase.isdigit() else PHASES.index(phase) + 1 for phase in phases]
        if phases[0].isdigit():
            ohms = ohms * [[1], [-1]]  # GridLAB-D counts the second leg's voltage the other way
        nanofarads = siemens.imag / (2 * math.pi * self.frequency_hz) * 1e9
        values: dict[str, object] = {}
        for letter, matrix in (("z", ohms), ("c", nanofarads)):
            for row, column in np.argwhere(matrix):
                values[f"{letter}{numbers[row]}{numbers[column]}"] = matrix[row, column].item()
        kind = "triplex_line_configuration" if phases[0].isdigit() else "line_configuration"
        return glm_object(kind, name, **values)


def _regulator_type(name: str, fit: Fit) -> str:
    regulation = 0.1 if fit.tap_size == STANDARD_TAP else 0.5
    count = round(regulation / fit.tap_size)
    positions = np.round((fit.taps - 1) / fit.tap_size).astype(int).tolist()
    return glm_object(
        "regulator_configuration",
        name,
        connect_type=fit.connection,
        Control="MANUAL",
        Type="A",
        regulation=regulation,
        raise_taps=count,
        lower_taps=count,
        **{f"tap_pos_{phase}": tap for phase, tap in zip(fit.phases, positions, strict=True)},
    )


def _transformer_type(name: str, fit: Fit, ohms: Complexes, far: End, kva: float) -> str:
    triplex = "S" in far.phases
    secondary = far.volts * (1 if triplex else math.sqrt(3))
    per_unit = ohms * kva * 1e3 / secondary**2
    values: dict[str, object] = {"impedance": complex(per_unit[0, 0])}
    if triplex:
        shared = complex(-per_unit[0, 1])
        values = {
            f"power{far.phases[0]}_rating": kva,
            "impedance": shared,
            "impedance1": complex(per_unit[0, 0] - shared),
            "impedance2": complex(per_unit[1, 1] - shared),
        }
    return glm_object(
        "transformer_configuration",
        name,
        connect_type=fit.connection,
        power_rating=kva,
        primary_voltage=float(secondary * fit.ratio),
        secondary_voltage=secondary,
        **values,
    )
