"""What the controller is told about the steps ahead."""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Floats
from cosim.scenario.previous_day import PreviousDay
from cosim.scenario.profile_schema import SERIES
from cosim.scenario.profiles import Profiles
from cosim.scenario.schema import Scenario
from cosim.signals import Conditions

# The error stops growing this far ahead, where a forecast is no better than the climate.
_SATURATION_HOURS = 4.0
# Under "previous_day", what was last seen fades into yesterday's values over these times.
_LOAD_FADE_HOURS, _SUN_FADE_HOURS = 4.0, 1.5
_LOW_SUN = 0.15  # of noon's; the share of clear sky under a lower sun says little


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
        self.sunlit_loads = self._is_sun[self._truth.load]
        values = self._truth.values
        self._constant = (kinds == "fixed") & (values == values[0]).all(axis=0)
        self._previous = None
        if self.method == "previous_day":
            self._previous = PreviousDay(scenario, self._truth, self._is_sun)

    def ahead(self, step: int, spans: Sequence[int]) -> Conditions:
        """The horizon that starts with this step, in rows of so many steps."""
        if self._previous:
            ahead, before = self.unaided(step, spans, step), self.unaided(step - 1, (1,), step)
            return self.blended(step, spans, ahead, before, self.behind(step))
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

    def unaided(self, step: int, spans: Sequence[int], now: int) -> Conditions:
        """These rows as forecast in step `now`, with NaN for what only a measurement could tell."""
        truth = self._truth
        rows = truth.means(step, spans)
        if self.method in ("perfect", "noise"):
            return truth.conditions(
                rows if self.method == "perfect" else self._noisy(rows, step, spans)
            )
        guess = np.full_like(rows, np.nan)
        if self._previous:
            lengths = np.array(spans)
            each = self._previous.rows(step + np.arange(lengths.sum()), now)
            guess = np.add.reduceat(each, np.cumsum(lengths) - lengths) / lengths[:, None]
        return self._with_stated(
            np.where(self._scheduled | self._constant, rows, guess), step, spans
        )

    def blended(
        self,
        step: int,
        spans: Sequence[int],
        ahead: Conditions,
        before: Conditions,
        seen: Conditions,
    ) -> Conditions:
        """The unaided forecast `ahead`, mended by what was `seen` in the step `before`."""
        lead = np.cumsum(spans) - (np.array(spans) - 1) / 2
        hours = lead[:, None] * self._step_hours
        error = seen.load - np.where(np.isnan(before.load), ahead.load[0], before.load)
        load, solar = ahead.load + error, ahead.solar
        if self._previous:
            load = ahead.load + np.exp(-hours / _LOAD_FADE_HOURS) * error
            load = np.maximum(load, np.minimum(np.minimum(ahead.load, seen.load), 0))
            clear = self._previous.clear_sky(step - 1 + np.r_[0, lead], step)[:, None]
            weight = np.exp(-hours / _SUN_FADE_HOURS) * min(clear[0, 0] / _LOW_SUN, 1)
            rise = clear[1:] / max(clear[0, 0], 1e-6)

            def sun(usual: Floats, last: Floats) -> Floats:
                return usual + weight * (np.minimum(last * rise, np.maximum(last, 1)) - usual)

            solar, lit = sun(ahead.solar, seen.solar), self.sunlit_loads
            load[:, lit] = sun(ahead.load[:, lit], seen.load[:, lit])
        return Conditions(
            np.where(np.isnan(load), seen.load, load),
            np.where(np.isnan(solar), seen.solar, solar),
            ahead.series,
        )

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
        random = np.random.default_rng([self._settings.seed, step % 2**32])
        strides = np.sqrt(np.diff(lead, prepend=0))[:, None] * random.standard_normal(rows.shape)
        noisy = rows * np.maximum(1 + self._error * np.cumsum(strides, axis=0), 0)
        return np.where(self._is_sun, np.minimum(noisy, np.maximum(rows, 1)), noisy)
