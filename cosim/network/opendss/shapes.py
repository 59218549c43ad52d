"""Which of the model's load shapes each element follows, as multipliers of its nominal power."""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.network.opendss.session import Element, Session
from cosim.scenario.shapes import LoadShape

MODES = ("yearly", "daily", "duty")
SHAPED = ("load", "generator", "pvsystem", "storage", "vsource", "isource", "indmach012")

_YEAR_HOURS = 360 * 24


class Key(NamedTuple):
    """One column of a shape, with a scale. Its text is the value of `Load.shape`."""

    name: str = ""  # empty for a constant
    factor: float = 1.0
    reactive: bool = False
    kvar_per_kw: float = 0.0  # where a shape of actual values gives no kvar
    shift_hours: float = 0.0

    def __str__(self) -> str:
        return self.name if self.name and self == Key(self.name) else json.dumps(self)

    @classmethod
    def of(cls, text: str) -> "Key":
        return cls(*json.loads(text)) if text.startswith('["') else cls(text)


class Shapes:
    """The model's shapes in its own mode: the one that it sets, or else the first that it uses."""

    def __init__(self, session: Session, stated_mode: str | None) -> None:
        self._session = session
        self._shapes = {
            each.name.partition(".")[2]: each
            for each in session.elements("loadshape", disabled=True)
            if each.integer("npts")
        }
        self._has_kvar: dict[str, bool] = {}
        timed = session.elements(*SHAPED, "storagecontroller")
        used = {mode for element in timed for mode in self._modes_of(element)}
        self.in_use = bool(used)
        # A daily shape stands in for a missing yearly or duty one.
        stated = stated_mode if used & {stated_mode, "daily"} or not used else None
        self.mode = stated or next((mode for mode in MODES if mode in used), "yearly")
        spans = session.elements("loadshape", "tshape", "priceshape", disabled=True)
        self.from_new_year = any(_span_hours(each) >= _YEAR_HOURS for each in spans)

    def followed(self, element: Element) -> str | None:
        """The name of the element's shape: that of the mode, or else any."""
        order = (self.mode, *(("daily", "yearly") if self.mode == "duty" else MODES))
        return next((name for name in map(element.text, order) if name in self._shapes), None)

    def borrowed(self) -> Iterator[tuple[Element, str]]:
        """The elements that follow a shape here which OpenDSS would not use in this mode."""
        for element in self._session.elements(
            "load", "generator", "pvsystem", "vsource", "isource"
        ):
            takes_daily = element.kind == "pvsystem" or self.mode == "duty"
            own = (self.mode, "daily") if takes_daily else (self.mode,)
            if (name := self.followed(element)) and name not in map(element.text, own):
                yield element, name

    def is_actual(self, name: str) -> bool:
        return bool(self._shapes[name].integer("useactual"))

    def has_own_kvar(self, name: str) -> bool:
        """Whether kvar follows anything but the multipliers of kW."""
        if name not in self._has_kvar:
            shape = self._shapes[name]
            given = len(shape.numbers("qmult")) > 0
            self._has_kvar[name] = given or self.is_actual(name) or _holds_by_hour(shape)
        return self._has_kvar[name]

    def of_pv(self, pv: Element) -> str | None:
        """The key of a PV's shape. Where others have shapes, having none is no mistake."""
        if name := self.followed(pv):
            shift = 0 if self.mode == "daily" else pv.number("dutystart")
            return str(Key(name, shift_hours=shift))
        return str(Key()) if self.in_use else None

    def of_source(self, source: Element) -> str | None:
        """A Vsource's shape takes the place of its `pu`; actual values are kV to ground."""
        if not (name := self.followed(source)) or not (nominal := source.number("pu")):
            return None
        if self.is_actual(name):
            phases = source.integer("phases")
            nominal *= source.number("basekv") / (
                2 * math.sin(math.pi / phases) if phases > 1 else 1
            )
        return str(Key(name, 1 / nominal))

    def read(self, text: str) -> LoadShape | None:
        """The shape behind a key, or None if the model has none of that name with points."""
        key = Key.of(text)
        if not key.name:
            return LoadShape(np.array([key.factor]))
        if (shape := self._shapes.get(key.name)) is None:
            return None
        library = self._session.dss.LoadShape
        library.Name(key.name)
        values, points_only = np.array(library.PMult(), float), False
        if key.reactive:
            kvar = np.array(library.QMult(), float) if len(shape.numbers("qmult")) else None
            if self.is_actual(key.name):
                kvar = np.zeros_like(values) if kvar is None else kvar
                kvar = np.where(kvar == 0, values * key.kvar_per_kw, kvar)
            # Between the hours of such a shape, OpenDSS gives no kvar unless it has a `qmult`.
            points_only = kvar is None and _holds_by_hour(shape)
            values = values if kvar is None else kvar
        found = LoadShape(
            values * key.factor,
            shape.number("interval"),
            holds=shape.text("interpolation") == "edge",
            points_only=points_only,
            from_new_year=self.from_new_year,
            shift_hours=key.shift_hours,
        )
        if found.interval_hours > 0:
            return found
        return replace(found, hours=np.array(library.TimeArray(), float))

    def _modes_of(self, element: Element) -> Iterator[str]:
        names = dict(zip(MODES, map(element.text, MODES), strict=True))
        if names["yearly"] == names["daily"]:  # a load's daily shape is copied to its yearly one
            del names["yearly"]
        yield from (mode for mode, name in names.items() if name in self._shapes)
        if element.kind == "pvsystem":
            yield from (mode for mode in MODES if element.text(f"t{mode}"))
        elif element.kind == "load" and element.text("cvrcurve"):
            yield "yearly"


def _holds_by_hour(shape: Element) -> bool:
    return shape.number("interval") <= 0 and shape.text("interpolation") == "edge"


def _span_hours(shape: Element) -> float:
    if (interval := shape.number("interval")) > 0:
        return interval * shape.integer("npts")
    return float(shape.numbers("hour").max(initial=0))
