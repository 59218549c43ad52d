"""Whether an outside inverter's measured power follows the set-points that it is sent."""

from enum import Enum

# Shares of the rating. Standby draw and filter capacitors show even at a set-point of zero.
WATTS_NOISE, VARS_NOISE = 0.02, 0.05
_GAIN_ERROR = 0.25  # of the set-point
_LEAST_RESPONSE = 0.1  # of a change in the set-point


class Verdict(Enum):
    """Each value completes the sentence "the inverter ..."."""

    FOLLOWS = ""
    DEAF = "is deaf to its set-point"
    OPPOSITE = "does the opposite of its set-point"
    SHORT = "gives less than its set-point (it lacks sun, or is deaf)"
    ASTRAY = "does not reach its set-point"


class Tracker:
    """Judges one power, real or reactive, of one inverter that starts at a set-point of zero."""

    def __init__(self, noise: float, measured: float, *, needs_sun: bool = False) -> None:
        self._noise, self._needs_sun = noise, needs_sun
        self._sent, self._measured = 0.0, measured  # at the last clear change of the set-point
        self.responds = abs(measured) <= noise

    def judge(self, sent: float, measured: float) -> Verdict:
        change = abs(sent - self._sent)
        if change > self._noise:
            self.responds = abs(measured - self._measured) > _LEAST_RESPONSE * change
            self._sent, self._measured = sent, measured
        if abs(measured - sent) <= self._noise + _GAIN_ERROR * abs(sent):
            return Verdict.FOLLOWS
        if self._needs_sun and -self._noise <= measured < sent:
            return Verdict.SHORT
        if not self.responds:
            return Verdict.DEAF
        if measured * sent < 0 and min(abs(measured), abs(sent)) > self._noise / 2:
            return Verdict.OPPOSITE
        return Verdict.ASTRAY
