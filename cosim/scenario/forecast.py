"""What the controller is told about the steps ahead."""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Floats
from cosim.scenario.profile_schema import SERIES
from cosim.scenario.profiles import Profiles
from cosim.scenario.schema import Scenario
from cosim.signals import Conditions

# The error stops growing this far ahead, where a forecast is no better than the climate.
_SATURATION_HOURS = 4.0


class Forecast:
    """Prices and targets are schedules, known ahead unless the scenario gives their forecast."""

    def __init__(self, scenario: Scenario, profiles: Profiles) -> None:
        self._settings, self._step_hours = scenario.forecast, scenario.step_hours
        self._truth, self._stated = profiles.truth, profiles.stated_forecast
        self.method = self._settings.method
        if scenario.controller.method == "local" and self.method != "perfect":
            # A local rule reads no forecast: it reacts to what it has just seen.
            self.method, self._stated = "persistence", None
        kinds = np.array(self._truth.kinds)
        self._scheduled = np.isin(kinds, SERIES)
        self._error = np.select(
            [np.isin(kinds, ("load", "loads")), np.isin(kinds, ("solar", "pvs"))],
            [self._settings.load_error, self._settings.solar_error],
        )
        self._is_sun = np.isin(kinds, ("solar", "pvs"))

    def ahead(self, step: int, spans: Sequence[int]) -> Conditions:
        """The horizon that starts with this step, in rows of so many steps."""
        rows = self._truth.means(step, spans)
        if self.method == "perfect":
            return self._truth.conditions(rows)
        if self.method == "noise":
            return self._truth.conditions(self._noisy(rows, step, spans))
        last_seen = self._truth.rows(step - 1, 1)
        return self._with_stated(np.where(self._scheduled, rows, last_seen), step, spans)

    def behind(self, step: int) -> Conditions:
        """The step before this one, as the forecast now accounts for it."""
        return self._with_stated(self._truth.rows(step - 1, 1), step - 1, (1,))

    def _with_stated(self, rows: Floats, step: int, spans: Sequence[int]) -> Conditions:
        persisted = self._truth.conditions(rows)
        if self._stated is None:
            return persisted
        stated = self._stated.conditions(self._stated.means(step, spans))
        return Conditions(
            np.where(np.isnan(stated.load), persisted.load, stated.load),
            np.where(np.isnan(stated.solar), persisted.solar, stated.solar),
            {**persisted.series, **stated.series},
        )

    def _noisy(self, rows: Floats, step: int, spans: Sequence[int]) -> Floats:
        """A relative error that is a random walk in lead time, the same whenever it is asked."""
        lead = np.minimum(np.cumsum(spans) * self._step_hours, _SATURATION_HOURS)
        random = np.random.default_rng([self._settings.seed, step])
        strides = np.sqrt(np.diff(lead, prepend=0))[:, None] * random.standard_normal(rows.shape)
        noisy = rows * np.maximum(1 + self._error * np.cumsum(strides, axis=0), 0)
        return np.where(self._is_sun, np.minimum(noisy, np.maximum(rows, 1)), noisy)
