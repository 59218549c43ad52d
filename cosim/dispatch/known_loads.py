"""A forecast's loads, amended by what the plant has told of them."""

from bisect import bisect_right
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from cosim.arrays import Floats
from cosim.signals import Conditions, Measurement

if TYPE_CHECKING:
    from cosim.case import Case


class KnownLoads:
    """Loads that no profile foresees are taken to stay as measured.

    Under a perfect forecast the plant also reports the loads that an event has scaled. These keep
    their factor, and go on following their profile.
    """

    def __init__(self, case: "Case") -> None:
        self._case, scenario, loads = case, case.scenario, case.feeder.loads
        is_told = scenario.forecast.method == "perfect" and not scenario.sensors
        scalings = [each for each in scenario.event if each.factor is not None and is_told]
        self._events = sorted(scalings, key=lambda event: event.step(scenario.time))
        self._begins = [event.step(scenario.time) for event in self._events]
        self._whole = [at if load.whole is None else load.whole for at, load in enumerate(loads)]
        self._has_profile = np.array([load.follows != "measured" for load in loads], bool)
        self._factors_after = lru_cache(2)(self._factors_after_events)

    def ahead(self, forecast: Conditions, measurement: Measurement) -> Conditions:
        """From the measurement's step on."""
        if measurement.load is None:
            return forecast
        factors, is_reported = self._factors(measurement.step), np.isfinite(measurement.load)
        stays = is_reported & (factors == 1)
        scaled = forecast.load * np.where(is_reported, factors, 1)
        return replace(forecast, load=np.where(stays, measurement.load, scaled))

    def behind(self, forecast: Conditions, measurement: Measurement) -> Floats:
        """The multipliers in the step before the measurement, which gave its readings."""
        load = forecast.load * self._factors(measurement.step - 1)
        if measurement.load is None:
            return load
        is_measured = np.isfinite(measurement.load) & (self._factors(measurement.step) == 1)
        return np.where(is_measured, measurement.load, load)

    def _factors(self, step: int) -> Floats:
        """Per load, what the events up to this step have made of its profile."""
        return self._factors_after(bisect_right(self._begins, step))

    def _factors_after_events(self, count: int) -> Floats:
        factors = np.ones(len(self._whole))
        for event in self._events[:count]:
            factors[self._case.load_indices(event.target or None)] = event.factor
        return np.where(self._has_profile, factors[self._whole], 1.0)
