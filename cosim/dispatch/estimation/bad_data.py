"""Finds the sensors that are stuck or wild, and notices when they are mended."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cosim.arrays import Bools, Floats, packed, unpacked
from cosim.dispatch.estimation.gain import Fit, Gain

_WILD_DEVIATIONS = 6.0
_SUSPECTS = 4
_STUCK_REPEATS = 3
_STUCK_SHARE = 0.15  # of a wild reading's least error; more than an instrument's resolution
_MENDED_SHARE = 0.5  # likewise
_MEDIAN_DEVIATIONS = 0.6745  # the median size of a normal error
_NAMED = 5


class BadData:
    """Arrays are per reading. None is wild unless it is off by `least_error`."""

    def __init__(self, names: Sequence[str], least_error: Floats) -> None:
        self._names, self._least_error = names, least_error
        self.stuck, self.wild = np.zeros((2, len(names)), bool)
        self._last = np.full(len(names), np.nan)
        # Since a reading last changed: its repeats, and what the others first made of it.
        self._repeats, self._anchor = np.zeros((2, len(names)))

    def trusted(self, readings: Floats) -> Bools:
        """Take note of one step's readings, and say which to use."""
        self._repeats = np.where(readings == self._last, self._repeats + 1, 0)
        self._last = readings
        self.stuck &= self._repeats > 0
        return np.isfinite(readings) & ~self.stuck & ~self.wild

    def find_wild(self, gain: Gain, fit: Fit) -> bool:
        """Mark the reading with the largest normalised residual, if the others contradict it."""
        normalised = np.abs(fit.weighted) / np.sqrt(gain.spread.weighted + 1e-300) * gain.used
        if normalised.max() < _WILD_DEVIATIONS / 2:
            return False
        suspects = np.argsort(-normalised)[:_SUSPECTS]
        suspects = suspects[gain.used[suspects]]
        variance, weighted = gain.weighted_variance(suspects), np.abs(fit.weighted[suspects])
        worst = (weighted / np.sqrt(variance)).argmax()
        # Where most readings are far off, it is the model or the forecast that errs.
        usual = float(np.median(normalised[gain.used])) / _MEDIAN_DEVIATIONS
        usual = max(usual, 1) if gain.used.sum() > 2 * _SUSPECTS else 1
        is_wild = weighted[worst] > max(
            _WILD_DEVIATIONS * usual * np.sqrt(variance[worst]),
            self._least_error[suspects[worst]] * variance[worst],
        )
        self.wild[suspects[worst]] |= is_wild
        return bool(is_wild)

    def find_stuck(self, gain: Gain, fit: Fit) -> bool:
        """Mark the readings that stay exactly the same, while the others say that they move."""
        by_others = self._last - fit.weighted / (gain.spread.weighted + 1e-300)
        self._anchor = np.where(self._repeats == 0, by_others, self._anchor)
        moved = np.abs(by_others - self._anchor) > _STUCK_SHARE * self._least_error
        found = gain.used & moved & (self._repeats >= _STUCK_REPEATS)
        self.stuck |= found
        return bool(found.any())

    def forgive(self, estimated: Floats) -> None:
        self.wild &= ~(np.abs(self._last - estimated) < _MENDED_SHARE * self._least_error)

    @property
    def count(self) -> int:
        return int((self.stuck | self.wild).sum())

    def note(self) -> str:
        parts = []
        is_stuck = self.stuck | (self.wild & (self._repeats >= _STUCK_REPEATS))
        for fault, found in (("stuck", is_stuck), ("wild", self.wild & ~is_stuck)):
            if names := [self._names[index] for index in np.flatnonzero(found).tolist()]:
                more = f" and {len(names) - _NAMED:,} more" * (len(names) > _NAMED)
                subject = "sensors" if len(names) > 1 else "sensor"
                parts.append(f"{fault} {subject} ignored: {', '.join(names[:_NAMED])}{more}")
        return "; ".join(parts)

    def snapshot(self) -> dict[str, Any]:
        return {"arrays": packed([self.stuck, self.wild, self._last, self._repeats, self._anchor])}

    def restore(self, state: Mapping[str, Any]) -> None:
        stuck, wild, self._last, self._repeats, self._anchor = unpacked(state["arrays"], 5)
        self.stuck, self.wild = stuck > 0, wild > 0
