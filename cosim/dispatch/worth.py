"""What a battery's energy is worth at the horizon's end, from the prices that follow it.

Each battery is taken alone, as if it could trade freely at the head's prices. The worth of one more
stored kWh is then a falling staircase in the energy that it has, which a backward pass finds
exactly. The horizon gets that staircase as a line through the point where such a battery would end.
"""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.devices import Fleet
from cosim.dispatch.model.problem import EndWorth

_HASTE = 1e-7  # per row, as a share of the highest price: of equal prices, the earlier is taken
_AT_EDGE = 1e-9  # of a battery's range of energy


class Market(NamedTuple):
    """The horizon's rows, and then those of the time beyond it."""

    hours: Floats
    price: Floats  # in the objective's unit per kWh at the head
    inside: int  # how many rows are the horizon's
    wear: float  # likewise, per kWh in or out


def end_worth(fleet: Fleet, batteries: Ints, soc: Floats, ahead: Market) -> EndWorth:
    """`soc` is that of these batteries now. They end the last row with their starting energy."""

    def value(field: str) -> Floats:
        return fleet.values(field)[batteries]

    hours, price, inside = _merged(ahead)
    floor, room = (
        value("soc_min") * value("kwh"),
        (value("soc_max") - value("soc_min")) * value("kwh"),
    )
    into, out = value("charge_efficiency"), value("discharge_efficiency")
    # (rows, batteries) in stored kWh, and their prices as of the horizon's end.
    most_in, most_out = (np.outer(hours, value("most_kw") * each) for each in (into, 1 / out))
    lead = np.cumsum(hours) - hours / 2 - hours[:inside].sum()
    left = value("retention_per_hour") ** lead.clip(0)[:, None]
    haste = _HASTE * np.abs(price).max() * np.arange(len(hours))[:, None]
    buy = left * (price[:, None] + ahead.wear) / into + haste
    sell = np.minimum(left * (price[:, None] - ahead.wear) * out - haste, buy)
    kept = np.maximum(buy.max(axis=0), 0) + haste[-1]

    stairs = _Stairs(np.vstack([sell, buy, kept, 0 * kept]), room)
    stairs.widen(-2, value("soc") * value("kwh") - floor)
    stairs.widen(-1, room)
    stairs.shift(0 * room)
    fill_to, empty_to = np.zeros((2, inside, len(batteries)))
    for row in reversed(range(len(hours))):
        if row == inside - 1:
            at_end = stairs.edges.copy()
        if row < inside:
            fill_to[row], empty_to[row] = stairs.edge(len(hours) + row), stairs.edge(row)
        stairs.widen(len(hours) + row, most_in[row])
        stairs.widen(row, most_out[row])
        stairs.shift(most_in[row])

    now = energy = soc * value("kwh") - floor
    for row in range(inside):
        wanted = np.minimum(np.maximum(energy, fill_to[row]), empty_to[row])
        way = np.sign(wanted - energy)
        energy = np.clip(wanted, energy - most_out[row], energy + most_in[row])

    stairs.edges, near = at_end, _AT_EDGE * room
    # On a riser, the worth is that of the last trade, or between the two where there was none.
    last = ((1 + way) * buy[inside - 1] + (1 - way) * sell[inside - 1]) / 2
    per_kwh = np.clip(last, stairs.height(energy + near), stairs.height(energy - near))
    reach = np.minimum(most_in[:inside].sum(axis=0), room / 2)
    fall = stairs.height(energy - reach) - stairs.height(energy + reach)
    per_kwh2 = np.divide(fall, 2 * reach, out=0 * fall, where=reach > 0)
    return EndWorth(batteries, floor + now, per_kwh, floor + energy, per_kwh2)


class _Stairs:
    """Per battery, the worth of a kWh against the energy above its floor. Stairs begin empty."""

    def __init__(self, heights: Floats, room: Floats) -> None:
        """`heights` is (stairs, batteries), in any order."""
        order = np.argsort(-heights, axis=0, kind="stable")
        self._heights, self._place = np.take_along_axis(heights, order, 0), order.argsort(axis=0)
        self._room, self._each = room, np.arange(len(room))
        self._places = np.arange(len(heights))[:, None]
        self.edges = np.zeros_like(heights)  # where each stair ends, from the highest down

    def widen(self, stair: int, kwh: Floats) -> None:
        self.edges += kwh * (self._places >= self._place[stair])

    def shift(self, kwh: Floats) -> None:
        """Drop this much from the high end, and all that the battery has no room for."""
        self.edges = np.minimum(np.maximum(self.edges - kwh, 0), self._room)

    def edge(self, stair: int) -> Floats:
        return self.edges[self._place[stair], self._each]

    def height(self, kwh: Floats) -> Floats:
        within = np.clip(kwh, _AT_EDGE * self._room, (1 - _AT_EDGE) * self._room)
        return self._heights[(self.edges < within).sum(axis=0), self._each]


def _merged(ahead: Market) -> tuple[Floats, Floats, int]:
    """Hours, prices and the count inside the horizon, with each run of one price as one row."""
    starts = np.diff(ahead.price, prepend=np.inf) != 0
    starts[ahead.inside] = True
    firsts = np.flatnonzero(starts)
    return (
        np.add.reduceat(ahead.hours, firsts),
        ahead.price[firsts],
        int(starts[: ahead.inside].sum()),
    )
