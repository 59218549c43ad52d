"""Faults in a master that need not stop a study: retired properties, and slips in unused parts."""

import re
from collections.abc import Callable

from cosim.errors import InputError
from cosim.network.opendss import syntax
from cosim.network.opendss.session import DSSException, Session, reason

DISPATCHERS = ("invcontrol", "expcontrol", "storagecontroller")

# Properties of OpenDSS 7 and 8, each with its successor if it has one.
_RETIRED = {
    "vv_refreactivepower": "RefReactivePower",
    "kvarlimit": "kvarMax",
    "pctpmpp": "%Pmpp",
    "%idlingkvar": None,
    "pftarget": None,
    "%pfband": None,
    "%ratekvar": None,
}
_MAY_BE_RETIRED = re.compile("|".join(_RETIRED), re.IGNORECASE)
_OBSERVERS = ("monitor", "energymeter", "sensor")
# Data that does nothing until an element names it.
_LIBRARIES = (
    *("linecode", "wiredata", "cndata", "tsdata", "linegeometry", "linespacing", "xfmrcode"),
    *("loadshape", "tshape", "priceshape", "growthshape", "xycurve", "tcc_curve", "spectrum"),
)
_TARGET = re.compile(r"(?:new|edit)\s+(?:object\s*=\s*)?[\"']?(\w+\.[^\s,\"']+)", re.IGNORECASE)
_WORD = re.compile(r"[^\s,=\"'()\[\]{}]+")


def modernised(line: str, warn: Callable[[str], None]) -> str:
    """The line with its retired properties renamed or left out."""
    if not _MAY_BE_RETIRED.search(line):
        return line
    kept = []
    for argument in syntax.arguments(line):
        owner, dot, name = (argument[1] or "").rpartition(".")
        if name.lower() not in _RETIRED:
            kept.append(argument[0])
        elif successor := _RETIRED[name.lower()]:
            value = re.sub("_(vars|watts)", "", argument[2], flags=re.IGNORECASE)
            kept.append(f" {owner}{dot}{successor}={value}")
            warn(f"OpenDSS has retired `{name}`; it is read as `{successor}`.")
        else:
            warn(f"OpenDSS has retired `{name}`; it is left out.")
    return "".join(kept).strip()


class Unused:
    """Sets aside the objects that OpenDSS refuses, for as long as the study does not need them."""

    def __init__(self, session: Session, needs_dispatchers: bool) -> None:
        self._session = session
        self._dispatchers = () if needs_dispatchers else DISPATCHERS
        self._target = ""  # the object that the present line defines or edits
        self._refused: dict[str, InputError] = {}  # by a library object's own name

    def read(self, line: str) -> None:
        """Note what a line is about. One that names a refused object raises that one's error."""
        if target := _TARGET.match(line):
            self._target = target[1].lower()
        if self._refused:
            for argument in syntax.arguments(line[target.end() :] if target else line):
                for word in self._refused.keys() & _WORD.findall(argument[2].lower()):
                    raise self._refused[word]

    def forget_target(self) -> None:
        self._target = ""

    def set_aside(self, error: InputError) -> str | None:
        """The name of the object whose line failed, or None if the study cannot do without it."""
        kind, _, name = self._target.partition(".")
        if kind in _LIBRARIES:
            self._refused.setdefault(name, error)
        elif kind not in (*_OBSERVERS, *self._dispatchers):
            return None
        elif element := self._session.find(self._target):
            element.active().Enabled(False)
        return self._target

    def solve(self, warn: Callable[[str], None], how: Callable[[], object] | None = None) -> bool:
        """As `Session.solve`, leaving out each control that the engine blames for a failure."""
        while True:
            try:
                return self._session.solve(how)
            except DSSException as error:
                controls = self._session.elements(*self._dispatchers)
                words = _WORD.findall(reason(error).lower().replace(":", " ").replace(". ", " "))
                named = [each for each in controls if each.name in words]
                if not controls:
                    raise
                self._session.run("get mode")  # lifts the engine's abort flag
                for control in named or controls:
                    control.active().Enabled(False)
                    warn(f"{control.name} is left out, as OpenDSS says: {reason(error)[:200]}")
