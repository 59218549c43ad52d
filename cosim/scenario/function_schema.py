"""The keys for the grid-support functions of IEEE 1547-2018, with the standard's defaults."""

import math
from collections.abc import Callable, Mapping
from datetime import timedelta
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cosim.scenario.section import Duration, Section, parse_duration

Points = tuple[tuple[float, float], ...]

# By normal operating category. Reactive power is a share of kva, and real power a share of kw.
VOLT_VAR: dict[str, Points] = {
    "A": ((0.9, 0.25), (1.0, 0.0), (1.1, -0.25)),
    "B": ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),
}
VOLT_WATT: dict[str, Points] = dict.fromkeys("AB", ((1.06, 1.0), (1.1, 0.0)))
WATT_VAR: dict[str, Points] = {
    "A": ((-1.0, 0.44), (-0.5, 0.0), (0.5, 0.0), (1.0, -0.25)),
    "B": ((-1.0, 0.44), (-0.5, 0.0), (0.5, 0.0), (1.0, -0.44)),
}
# By abnormal operating category: a voltage, and the seconds beyond it that trip the inverter.
_OVER: dict[str, Points] = {
    "I": ((1.1, 2.0), (1.2, 0.16)),
    "II": ((1.1, 2.0), (1.2, 0.16)),
    "III": ((1.1, 13.0), (1.2, 0.16)),
}
_UNDER: dict[str, Points] = {
    "I": ((0.7, 2.0), (0.45, 0.16)),
    "II": ((0.7, 10.0), (0.45, 0.16)),
    "III": ((0.88, 21.0), (0.5, 2.0)),
}

REACTIVE_KEYS = ("power_factor", "volt_var", "watt_var")
FUNCTION_KEYS = (*REACTIVE_KEYS, "volt_watt")
SWITCHED_KEYS = ("volt_var", "volt_watt", "watt_var", "trip")  # a word can stand for each

_MOST_POINTS = 20
_NARROWEST = 1e-3  # between two points of a curve
_SWITCH = {
    **dict.fromkeys(("true", "yes", "y", "on", "1"), True),
    **dict.fromkeys(("false", "no", "n", "off", "0"), False),
}
_Axis = tuple[str, float, float]
_VOLTAGE: _Axis = "a voltage in p.u.", 0.0, 2.0
_REACTIVE: _Axis = "reactive power as a share of kva", -1.0, 1.0


def _switch(value: Any) -> Any:
    """True or false where the value says so, and otherwise the value, with text in capitals."""
    if isinstance(value, list) and len(value) == 1 and not isinstance(value[0], list | tuple):
        value = value[0]
    if isinstance(value, str | int):
        text = str(value).strip()
        return _SWITCH.get(text.lower(), text.upper())
    return value


def _pairs(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in value
    )


def _on_axis(value: Any, axis: _Axis) -> float:
    meaning, low, high = axis
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise ValueError(f"{value!r} must be {meaning}, from {low:g} to {high:g}")
    return float(value)


def _curve(
    defaults: Mapping[str, Points], x_axis: _Axis, y_axis: _Axis, falls: str = ""
) -> Callable[[Any], Points]:
    """`falls` says what to do about a curve that rises, where it must not."""

    def check(value: Any) -> Points:
        value = _switch(value)
        if isinstance(value, bool):
            return defaults["B"] if value else ()
        if isinstance(value, str) and value in defaults:
            return defaults[value]
        if not _pairs(value) or len(value) == 1:
            example = [list(point) for point in defaults["B"]]
            raise ValueError(f'must be true, "A", "B", or two or more points, as in {example}')
        if len(value) > _MOST_POINTS:
            raise ValueError(f"has {len(value):,} points, and the limit is {_MOST_POINTS}")
        given = [(_on_axis(x, x_axis), _on_axis(y, y_axis)) for x, y in value]
        points = tuple(dict.fromkeys(given))  # the standard's own tables repeat a point
        for (x0, y0), (x1, y1) in pairwise(points):
            if x1 - x0 < _NARROWEST - 1e-12:
                raise ValueError(
                    f"{x1:g} follows {x0:g}. List the points in rising order, {_NARROWEST:g} or"
                    " more apart"
                )
            if falls and y1 > y0:
                raise ValueError(f"rises from {x0:g} to {x1:g} p.u., which is unstable. {falls}")
        return points

    return check


def _thresholds(value: Any) -> Points:
    if isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple):
        value = [value]
    if not _pairs(value) or len(value) > _MOST_POINTS:
        raise ValueError('must list voltages, each with its time, as in [[1.1, "13s"]]')

    def seconds(time: Any) -> float:
        if isinstance(time, str):
            return parse_duration(time).total_seconds()
        return _on_axis(time, ("a time in seconds", 0, 1e6))

    return tuple((_on_axis(voltage, _VOLTAGE), seconds(time)) for voltage, time in value)


VoltVar = Annotated[
    Points | None,
    BeforeValidator(_curve(VOLT_VAR, _VOLTAGE, _REACTIVE, "Write absorbed vars as negative")),
]
VoltWatt = Annotated[
    Points | None,
    BeforeValidator(
        _curve(VOLT_WATT, _VOLTAGE, ("a share of kw", 0, 1), "Give the power that is left")
    ),
]
WattVar = Annotated[
    Points | None, BeforeValidator(_curve(WATT_VAR, ("a share of kw", -1, 1), _REACTIVE))
]
Thresholds = Annotated[Points, BeforeValidator(_thresholds)]


class FunctionKeys(Section):
    """A curve that is switched off is empty, and one that was not mentioned is None."""

    power_factor: float | None = Field(None, ge=-1, le=1, description="negative absorbs vars")
    volt_var: VoltVar = Field(None, description='true, "A", "B" or [p.u., share of kva] points')
    volt_watt: VoltWatt = Field(None, description="true, or [p.u., share of kw] points")
    watt_var: WattVar = Field(None, description='true, "A", "B" or [share of kw, of kva] points')

    @model_validator(mode="after")
    def _one_reactive_function(self) -> Self:
        if self.power_factor is not None and abs(self.power_factor) < 0.1:
            raise ValueError("power_factor must be 0.1 or more in size, as in 0.95 or -0.95")
        if len(given := [key for key in REACTIVE_KEYS if getattr(self, key)]) > 1:
            raise ValueError(f"{' and '.join(given)} each set the reactive power. Choose one")
        return self

    @property
    def has_functions(self) -> bool:
        return any(getattr(self, key) for key in FUNCTION_KEYS)


class TripSection(Section):
    enabled: bool = True
    category: Literal["I", "II", "III"] = "III"
    over: Thresholds = Field((), description="[p.u., time] pairs; by default the category's")
    under: Thresholds = Field((), description="[p.u., time] pairs; by default the category's")
    reconnect_pu: tuple[float, float] = Field((0.917, 1.05), description="lowest and highest")
    reconnect_after: Duration = Field(timedelta(minutes=5), description="within that range")

    @model_validator(mode="after")
    def _reconnects_where_it_does_not_trip(self) -> Self:
        self._default("over", _OVER[self.category])
        self._default("under", _UNDER[self.category])
        low, high = self.reconnect_pu
        least = max((voltage for voltage, _ in self.under), default=0.0)
        most = min((voltage for voltage, _ in self.over), default=math.inf)
        if not least <= low < high <= most:
            raise ValueError(
                f"reconnect_pu ({low:g} to {high:g}) must be a range between the voltages at which"
                f" it trips ({least:g} and {most:g}). Change one of them"
            )
        return self


def _trip_table(value: Any) -> Any:
    value = _switch(value)
    if isinstance(value, bool):
        return {"enabled": value}
    return {"category": value} if isinstance(value, str) else value


Trip = Annotated[TripSection | None, BeforeValidator(_trip_table)]
