"""What it costs to break each limit. The price is an exact penalty, so a plan always exists.

A limit that the feeder keeps with the devices at rest is kept at almost any cost. One that the
feeder breaks by itself is too, if the devices can meet it. Otherwise it is

    conceded    its violation is lessened, but not at the cost of other limits or users' energy; or
    released    the devices can barely move it, so it is reported and not fought.
"""

from functools import cached_property

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.dispatch.model import scaling
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU
from cosim.dispatch.reduced.instance import Flow, Instance
from cosim.network.powerflow import NotConverged

# Against what the same move of the set-points is worth to the objective, for the limit that the
# move changes most; and for all the conceded limits of a step together.
_KEPT_PRICE, _CONCEDED_PRICE = 5e3, 100.0
_ABOVE_UNSERVED = 15.0  # a kept limit is worth this many times a user's energy
LEAST_SWING_PU = 1e-3  # a limit that the whole fleet moves by less is barely moved
_REMOTE_SHARE = 0.05  # of the most sensitive voltage's reach
_LEAST_REACH_SHARE = 1e-3  # of the same, for scaling a row


class Penalties:
    """Arrays are (steps, limit rows), in the scaled objective's unit."""

    def __init__(self, instance: Instance, start: Flow, conceded: Bools | None) -> None:
        """`conceded` are the limits that the last plan gave up."""
        self._instance, self._start = instance, start
        reach, self.swing = instance.response.sensitivity
        strongest = max(reach[: len(instance.network.limits.monitors) or None].max(initial=0), 1e-9)
        self.reach = np.maximum(reach, _LEAST_REACH_SHARE * strongest)
        self._unit = np.maximum(reach, strongest)
        self._remote = reach < _REMOTE_SHARE * strongest
        self._steepest = instance.steepest_slope * instance.relative_hours[:, None]
        self.highest = _KEPT_PRICE * instance.steepest_slope
        if len(instance.horizon.problem.variables.yielding):
            unserved = scaling.unserved_price(instance.horizon) / instance.worth
            self.highest = max(self.highest, _ABOVE_UNSERVED * unserved)
        self._full = self.highest * instance.relative_hours[:, None] / self._unit
        self.price = self._full
        self.conceded = self.released = np.zeros(start.excess.shape, bool)
        self.look_again(start, conceded)

    def look_again(self, flow: Flow, conceded: Bools | None = None) -> bool:
        """Give up the limits that are surely out of reach, and these. Say whether any are new."""
        doubtful = (flow.excess > LIMIT_TOLERANCE_PU) & ~(self.conceded | self.released)
        if not (doubtful & ((flow.excess > self.swing) | (self.swing < LEAST_SWING_PU))).any() and (
            conceded is None or not (conceded & doubtful).any()
        ):
            return False
        own = self._at_rest > LIMIT_TOLERANCE_PU
        hopeless = own & (self._at_rest > self.swing)
        weak = own & (self.swing < LEAST_SWING_PU)
        released = self.released | (weak & (hopeless | self._remote))
        given_up = self.conceded | hopeless | (own & doubtful & (conceded is not None and conceded))
        released |= weak & given_up
        given_up &= ~released
        if (released == self.released).all() and (given_up == self.conceded).all():
            return False
        self.released, self.conceded = released, given_up
        together = (given_up * self.reach).sum(axis=1, keepdims=True)
        lower = _CONCEDED_PRICE * self._steepest / np.maximum(together, self._unit)
        self.price = np.where(given_up, lower, self._full) * ~released
        return True

    def violation(self, flow: Flow) -> Floats:
        """Of the limits that are fought."""
        return np.maximum(flow.excess, 0) * ~self.released

    def merit_weights(self, limit_prices: Floats) -> Floats:
        """Of violations in the merit function: above the multipliers, and no more than needed."""
        highest = (np.abs(limit_prices) * self._unit).max(axis=1, initial=0, keepdims=True)
        return np.minimum(2 * highest / self._unit, self.price)

    @cached_property
    def _at_rest(self) -> Floats:
        """The excess when every device is as near to no power as it may be."""
        instance = self._instance
        envelope = instance.horizon.envelope
        p_kw = np.clip(0, envelope.p_min_kw, envelope.p_max_kw)
        try:
            return instance.flow(instance.of_setpoints(p_kw, 0 * p_kw), self._start.voltages).excess
        except NotConverged:  # the feeder needs the devices in order to have a power flow at all
            return self._start.excess
