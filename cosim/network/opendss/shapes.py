"""The model's load shapes, as multipliers of an element's nominal power."""

import numpy as np

from cosim.network.opendss.session import Element, Session
from cosim.scenario.profiles import LoadShape

_TIMES = " * "


def shape_key(element: Element, nominal_kw: float, factor: float = 1.0) -> str | None:
    """The shape that the element follows through time, with any scale: "day" or "day * 0.8"."""
    name = next(filter(None, map(element.text, ("yearly", "daily", "duty"))), None)
    shape = element.session.find(f"loadshape.{name}") if name else None
    if shape is None:
        return None
    if shape.integer("useactual") and element.kind != "pvsystem":
        factor = 1 / nominal_kw if nominal_kw else 0
    return name if factor == 1 else f"{name}{_TIMES}{factor!r}"


def read_shape(session: Session, key: str) -> LoadShape | None:
    """None for a shape without points."""
    name, _, factor = key.partition(_TIMES)
    shapes = session.dss.LoadShape
    shapes.Name(name)
    if not shapes.Npts():
        return None
    multipliers = np.array(shapes.PMult(), float) * float(factor or 1)
    if shapes.SInterval():
        return LoadShape(multipliers, seconds=round(shapes.SInterval(), 6))
    return LoadShape(multipliers, hours=np.array(shapes.TimeArray(), float))
