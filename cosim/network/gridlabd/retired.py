"""Properties and variables that older models set, and that this GridLAB-D no longer has.

One is left out only where that cannot change the network or a load. The others are refused.
"""

import re
from contextlib import closing
from dataclasses import dataclass, field

from cosim.errors import InputError, did_you_mean
from cosim.network.gridlabd.modules import MODULE_OF
from cosim.network.gridlabd.process import GridlabdError, Worker

_DROPPED = {
    "solar": "generator_mode generator_status power_type INSTALLATION_TYPE phases VA_Out",
    "battery": "phases V_In",
    "inverter": "VA_In",
    "diesel_dg": "Gen_mode Gen_status",
    "energy_storage": "generator_mode generator_status",
}
# Each one's successor, and the unit that a bare number had.
_RENAMED = {
    ("solar", "Rated_kVA"): ("rated_power", "kVA"),
    ("battery", "Rated_kVA"): ("rated_power", "kVA"),
    ("diesel_dg", "Rated_kVA"): ("Rated_VA", "kVA"),
    ("diesel_dg", "Rated_kV"): ("Rated_V", "kV"),
}
_NO_PROPERTY = re.compile(r"(.*)\((\d+)\): property (\S+) is not defined in class (\w+)")
_NO_VARIABLE = re.compile(r"strict naming prevents implicit creation of (\S+)")
_NO_CLASS = re.compile(r"(.*)\((\d+)\): class '(\w+)' is not known")
_OLD_TRIPLEX_LOAD = re.compile(r"(power|current|impedance|shunt)_(1|2|12)(_real|_reac)?")


def _known() -> set[tuple[str, str]]:
    return {(kind, name) for kind, names in _DROPPED.items() for name in names.split()}


@dataclass
class Retired:
    """What staging leaves out. It starts with what is known, and learns from the loader."""

    properties: set[tuple[str, str]] = field(default_factory=_known)  # class and name
    variables: set[str] = field(default_factory=set)

    def successor(self, kind: str, name: str, value: str) -> tuple[str, str] | None:
        """The name and value that say the same today, if the property was renamed."""
        if (kind, name) not in _RENAMED:
            return None
        new, unit = _RENAMED[kind, name]
        return new, f"{value} {unit}" if value[-1:].isdigit() or value.endswith(".") else value

    def learn(self, error: GridlabdError) -> bool:
        """Whether leaving out one more thing may mend this failure to load."""
        for line in error.said:
            if (found := _NO_VARIABLE.search(line)) and found[1] not in self.variables:
                self.variables.add(found[1])
                return True
            if (found := _NO_CLASS.match(line)) and found[3] not in MODULE_OF:
                hint = did_you_mean(found[3], MODULE_OF) or " Remove its objects."
                raise InputError(
                    f"{found[1]}({found[2]}): the installed GridLAB-D has no class"
                    f" {found[3]}.{hint}"
                )
            if (found := _NO_PROPERTY.match(line)) and (found[4], found[3]) not in self.properties:
                path, number, name, kind = found.groups()
                if mend := _mend(kind, name):
                    raise InputError(
                        f"{path}({number}): the installed GridLAB-D has no property {name} in"
                        f" class {kind}.{mend}"
                    )
                self.properties.add((kind, name))
                return True
        return False


def _mend(kind: str, name: str) -> str:
    """What the user must do about an unknown property; nothing, if it can be left out."""
    if kind.startswith("triplex_") and _OLD_TRIPLEX_LOAD.fullmatch(name):
        return " It draws power, so put it on a triplex_load as a constant_ property."
    module = MODULE_OF.get(kind)
    if hint := did_you_mean(name, _properties(module, kind) if module else ()):
        return hint
    if module in ("powerflow", "tape", None):
        return " It may shape the power flow, so it is not left out. Correct it or remove it."
    return ""


def _properties(module: str, kind: str) -> list[str]:
    with closing(Worker()) as worker:
        return worker.call(["properties", module, kind])
