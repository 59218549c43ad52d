"""What an inverter gives when it follows curves: the one law for plant, `local` and controller.

All powers are shares of the inverter's kVA, and positive into the grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from cosim.arrays import Complexes, Floats

Points = tuple[tuple[float, float], ...]  # straight between the points, and level beyond them

_NUDGE = 1e-8  # for slopes: far below any curve's spacing, and far above rounding


@dataclass(frozen=True)
class Functions:
    """One inverter's settings. Unless `watts_first`, real power yields to reactive power."""

    volt_var: Points = ()
    volt_watt: Points = ()  # the most real power
    watt_var: Points = ()  # a constant power factor is a straight one
    least_for_vars: float = -1.0  # with less real power than this, in size, it gives no vars
    # The rest is for OpenDSS's InvControl.
    least_for_all_vars: float = 0.0  # below this, its limits on vars shrink with its real power
    most_given: float = 1.0
    most_absorbed: float = 1.0
    vars_of_limits: bool = False  # its curves give shares of those two
    vars_of_spare: bool = False  # or of what its real power leaves
    watts_of_wanted: bool = False  # `volt_watt` gives a share of the power that it would give
    watts_first: bool = False

    @property
    def most_vars(self) -> float:
        """The largest reactive power that its curves can ask for."""
        points = (*self.volt_var, *_within_rating(self.watt_var))
        return max((abs(q) for _, q in points), default=0.0)


class Curves:
    """The law of many inverters at once. The last axis of every array is the inverter."""

    def __init__(self, functions: Sequence[Functions]) -> None:
        def column(field: str) -> np.ndarray:
            return np.array([getattr(each, field) for each in functions])

        self._volt_var = _Table([each.volt_var for each in functions], 0.0)
        self._volt_watt = _Table([each.volt_watt for each in functions], np.inf)
        self._watt_var = _Table([each.watt_var for each in functions], 0.0)
        self._given, self._absorbed = column("most_given"), column("most_absorbed")
        self._least, self._full = column("least_for_vars"), column("least_for_all_vars")
        self._of_limits, self._of_spare = column("vars_of_limits"), column("vars_of_spare")
        self._of_wanted, self._watts_first = column("watts_of_wanted"), column("watts_first")
        # At its rating, an inverter moves back along its watt-var curve.
        paths = [_within_rating(() if x.vars_of_spare else x.watt_var) for x in functions]
        self._lowest, self._highest = (np.array([p[end][0] for p in paths]) for end in (0, -1))

    def power(self, voltage_pu: Floats, wanted: Floats) -> Complexes:
        """P + jQ, where `wanted` is the real power that it would give without its curves."""
        cap = self._volt_watt(voltage_pu)
        if self._of_wanted.any():
            cap = cap * np.where(self._of_wanted, wanted, 1)
        p = np.clip(np.minimum(wanted, cap), self._lowest, self._highest)
        q = self._volt_var(voltage_pu) + self._watt_var(p)
        spare, size = np.sqrt(np.maximum(1 - p * p, 0)), np.abs(p)
        limit = np.where(q > 0, self._given, self._absorbed)
        q = q * np.where(self._of_spare, spare, np.where(self._of_limits, limit, 1))
        if self._full.any():
            limit = limit * np.where(size < self._full, size / (self._full + 1e-30), 1)
        limit = np.minimum(limit, np.where(self._watts_first | self._of_spare, spare, 1))
        q = np.clip(q, -limit, limit) * (np.abs(wanted) >= self._least)
        room = np.sqrt(1 - q * q)
        return np.clip(p, -room, room) + 1j * q

    def voltage_slope(
        self, voltage_pu: Floats, wanted: Floats, reach_pu: Floats | float = 0.0
    ) -> Complexes:
        """The mean slope over so much to either side."""
        reach = np.maximum(reach_pu, _NUDGE)
        above, below = (self.power(voltage_pu + step, wanted) for step in (reach, -reach))
        return (above - below) / (2 * reach)

    def wanted_slope(self, voltage_pu: Floats, wanted: Floats) -> Complexes:
        """Taken towards zero, as a set-point often stands a hair beyond the rating."""
        near = np.clip(wanted, self._lowest, self._highest)
        wanted = np.where(np.abs(wanted - near) < 100 * _NUDGE, near, wanted)
        step = np.where(wanted < 0, _NUDGE, -_NUDGE)
        return (self.power(voltage_pu, wanted + step) - self.power(voltage_pu, wanted)) / step


class _Table:
    """A curve for each inverter, as its first value and a ramp for each part that slopes."""

    def __init__(self, curves: Sequence[Points], absent: float) -> None:
        ramps = {
            curve: [(a, b, (z - y) / (b - a)) for (a, y), (b, z) in pairwise(curve) if y != z]
            for curve in set(curves)
        }
        count = max(map(len, ramps.values()), default=0)
        padded = [
            ramps[curve] + [(0.0, 0.0, 0.0)] * (count - len(ramps[curve])) for curve in curves
        ]
        self._first = np.array([curve[0][1] if curve else absent for curve in curves])
        self._ramps = np.reshape(padded, (len(curves), count, 3)).transpose(1, 2, 0).copy()

    def __call__(self, x: Floats) -> Floats:
        y = self._first
        for start, end, slope in self._ramps:
            y = y + slope * (np.clip(x, start, end) - start)
        return y


@lru_cache(maxsize=256)
def _within_rating(watt_var: Points) -> Points:
    """The part of a watt-var curve around zero that lies inside the kVA circle."""
    x, y = np.reshape(watt_var or ((0, 0),), (-1, 2)).T
    ends = []
    for side in (-1.0, 1.0):
        inside = 0.0
        for outside in side * np.sort(np.append(np.abs(x[(side * x > 0) & (abs(x) < 1)]), 1.0)):
            if np.hypot(outside, np.interp(outside, x, y)) > 1:
                break
            inside = outside
        for _ in range(50):
            middle = (inside + outside) / 2
            fits = np.hypot(middle, np.interp(middle, x, y)) <= 1
            inside, outside = (middle, outside) if fits else (inside, middle)
        ends.append(float(inside))
    kept = (ends[0], *x[(ends[0] < x) & (x < ends[1])].tolist(), ends[1])
    return tuple((p, float(np.interp(p, x, y))) for p in kept)
