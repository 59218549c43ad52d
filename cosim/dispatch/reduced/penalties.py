"""What it costs to break each limit. The price is an exact penalty, so a plan always exists.

Limits are kept at almost any cost. The exceptions are among those that the feeder breaks by itself:

    released    the devices can barely move it, so it is reported and not fought;
    conceded    in a step whose limits cannot all be met, its violation is lessened, but not at the
                cost of the other limits.
"""

from functools import cached_property

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.dispatch.model import scaling
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU
from cosim.dispatch.reduced.instance import Flow, Instance, Iterate
from cosim.network.powerflow import NotConverged

# Against what the same move of the set-points is worth to the objective, for the limit that the
# move changes most: a kept limit, all the conceded limits of a step together, and each at least.
_KEPT_PRICE, _CONCEDED_PRICE, _LEAST_CONCEDED_PRICE = 5e3, 200.0, 10.0
_JUMP_PRICE = 30.0  # likewise, of keeping off a jump: a limit may push a plan across one
_ABOVE_UNSERVED = 15.0  # a kept limit is worth this many times a user's energy
_MOST_CONCEDED = 150  # in a step with more, the worst of each group stands for the group
LEAST_SWING_PU = 1e-3  # a limit that the whole fleet moves by less is barely moved
NEARLY_MET_PU = 5e-4  # a conceded step that ends nearer than this is tried at full price
_REMOTE_SHARE = 0.05  # of the most sensitive voltage's reach
_LEAST_REACH_SHARE = 1e-3  # of the same, for scaling a row


class Penalties:
    """Arrays are (steps, limit rows), in the scaled objective's unit."""

    def __init__(self, instance: Instance, start: Flow, infeasible: Bools) -> None:
        """`infeasible` marks the steps whose limits the last plan could not meet."""
        self._instance, self._start = instance, start
        reach, self.swing, self._group = instance.response.sensitivity
        strongest = max(reach[: len(instance.network.limits.monitors) or None].max(initial=0), 1e-9)
        self.reach = np.maximum(reach, _LEAST_REACH_SHARE * strongest)
        self._unit = np.maximum(reach, strongest)
        self._is_weak, self._is_remote = (
            self.swing < LEAST_SWING_PU,
            reach < _REMOTE_SHARE * strongest,
        )
        self.highest = _KEPT_PRICE * instance.steepest_slope
        if len(instance.horizon.problem.variables.yielding):
            unserved = scaling.unserved_price(instance.horizon) / instance.worth
            self.highest = max(self.highest, _ABOVE_UNSERVED * unserved)
        self.price = self._full = self.highest * instance.relative_hours[:, None] / self._unit
        self.is_limit = np.arange(len(reach)) < instance.limit_rows.stop
        at_jumps = slice(instance.limit_rows.stop, None)
        self._full[:, at_jumps] *= _JUMP_PRICE * instance.steepest_slope / self.highest
        self.conceded = self.released = np.zeros(start.excess.shape, bool)
        self.infeasible: Bools = np.zeros(len(infeasible), bool)
        self._hopeless: Bools = self.infeasible
        worst = start.excess.max(axis=0)
        out_of_reach = (worst > LIMIT_TOLERANCE_PU) & (self._is_weak | (worst > self.swing))
        if infeasible.any() or out_of_reach.any():
            hopeless = self._own & (self._at_rest > self.swing)
            self.released = self._own & self._is_weak & (hopeless | self._is_remote)
            self._hopeless = np.asarray((hopeless & ~self.released).any(axis=1))
            self._set_prices(infeasible | self._hopeless)

    def concede(self, broken: Bools) -> Bools:
        """Give up the steps in which these limits cannot be met. Return those that are new."""
        broken = broken & (self.price > 0) & ~self.infeasible[:, None]
        if not broken.any() or not (broken := broken & self._own).any():
            return np.zeros(len(broken), bool)
        self.released = self.released | (broken & self._is_weak)
        before = self.infeasible
        self._set_prices(before | (broken & ~self.released).any(axis=1))
        return np.asarray(broken.any(axis=1))

    def reinstate(self, flow: Flow) -> bool:
        """Go back to full prices in conceded steps that have come near their limits after all."""
        if not self.infeasible.any():
            return False
        worst = flow.excess.max(axis=1, where=self._own & ~self.released, initial=0)
        near = (
            self.infeasible
            & (worst > LIMIT_TOLERANCE_PU)
            & (worst < NEARLY_MET_PU)
            & ~self._hopeless
        )
        if near.any():
            self._set_prices(self.infeasible & ~near)
        return bool(near.any())

    def is_fence_lost(self, at: Iterate) -> bool:
        """Whether it is crossed by more than the devices can mend, or even at its full price."""
        fence, rows = self._instance.fence, self._instance.limit_rows
        if fence is None or not (crossed := fence.crossed(at.flow.sizes)).any():
            return False
        is_lost = (np.abs(at.limit_prices) >= self.price / 2) | (at.flow.excess > self.swing)
        return bool((crossed & is_lost[:, rows]).any())

    def violation(self, flow: Flow) -> Floats:
        """Of the limits that have a price."""
        return np.maximum(flow.excess, 0) * (self.price > 0)

    def merit_weights(self, limit_prices: Floats) -> Floats:
        """Of violations in the merit function: above the multipliers, and no more than needed."""
        highest = (np.abs(limit_prices) * self._unit).max(axis=1, initial=0, keepdims=True)
        return np.minimum(2 * highest / self._unit, self.price)

    def _set_prices(self, infeasible: Bools) -> None:
        instance, self.infeasible = self._instance, infeasible
        given_up = self._own & ~self.released & infeasible[:, None]
        counts = given_up * 1.0
        for step in np.flatnonzero(given_up.sum(axis=1) > _MOST_CONCEDED):
            rows = np.flatnonzero(given_up[step])
            rows = rows[np.argsort(-self._at_rest[step, rows])]
            _, worst, members = np.unique(self._group[rows], return_index=True, return_counts=True)
            counts[step] = 0
            counts[step, rows[worst]] = members
        together = (counts * self.reach).sum(axis=1, keepdims=True)
        lower = np.maximum(
            _CONCEDED_PRICE * counts / np.maximum(together, self._unit),
            _LEAST_CONCEDED_PRICE * (counts > 0) / self._unit,
        )
        lower *= instance.steepest_slope * instance.relative_hours[:, None]
        self.conceded = counts > 0
        self.price = np.where(given_up, lower, self._full * ~self.released)

    @cached_property
    def _own(self) -> Bools:
        """The limits that the feeder breaks by itself."""
        return (self._at_rest > LIMIT_TOLERANCE_PU) & self.is_limit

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
