"""Each step's horizon, from the forecast, the measurement and the peaks already paid for."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.devices import Fleet
from cosim.devices.autonomy import set_in_service
from cosim.dispatch.correction import Correction
from cosim.dispatch.estimation.sensed import SensedForecast
from cosim.dispatch.known_loads import KnownLoads
from cosim.dispatch.lead_errors import LeadErrors
from cosim.dispatch.model.objectives import KW_PER_MW
from cosim.dispatch.model.problem import DemandWindow, EndWorth, Horizon, Problem
from cosim.dispatch.subscribed import with_subscribed
from cosim.dispatch.worth import Market, end_worth
from cosim.network.loads import nominal_load_kw
from cosim.scenario.clock import wall_seconds
from cosim.scenario.forecast import Forecast
from cosim.scenario.tariff import demand_windows
from cosim.signals import Conditions, Measurement

if TYPE_CHECKING:
    from cosim.case import Case

_SHORTEST_MONTH_HOURS = 28 * 24
_ROW_BEYOND = timedelta(minutes=15)


class Horizons:
    def __init__(self, case: "Case", foresight: bool) -> None:
        """Without `foresight`, the devices' unannounced needs are hidden until they arise."""
        self._scenario, self._foresight = case.scenario, foresight
        self.sensed = SensedForecast(case) if case.scenario.sensors else None
        self.forecast = self.sensed or Forecast(case.scenario, case.profiles)
        self.loads = KnownLoads(case)
        method = self.forecast.method
        follows_errors = method == "previous_day" or (self.sensed and method != "perfect")
        self._lead = LeadErrors(case) if follows_errors else None
        self._load_kw = nominal_load_kw(case.feeder)
        # Per demand charge, the month and the highest head power that has counted in it.
        self._paid = [(-1, 0.0) for _ in case.scenario.demand_charge]

    def observe(self, measurement: Measurement) -> None:
        """Take note of the last step's head power."""
        if not self._paid or measurement.head_p_kw is None or not measurement.step:
            return
        months, applies = demand_windows(self._scenario, np.array([measurement.step - 1]))
        for charge in np.flatnonzero(applies[:, 0]):
            month, highest = self._paid[charge]
            before = highest if month == months[0] else 0.0
            self._paid[charge] = int(months[0]), max(before, measurement.head_p_kw)

    def follow_errors(self, step: int) -> None:
        """Compare the last step with its forecasts, and keep this step's to be compared later."""
        if self._lead:
            spans = self._scenario.spans_at(step)
            self._lead.learn(step - 1, self.forecast.behind(step))
            self._lead.expect(step, spans, self.forecast.ahead(step, spans))

    def at(
        self,
        problem: Problem,
        measurement: Measurement,
        correction: Correction,
        deadline: float | None = None,
    ) -> Horizon:
        scenario, step = self._scenario, measurement.step
        spans = scenario.spans_at(step)
        set_in_service(problem.network.flow, problem.fleet, measurement.in_service)
        bounds, conditions = correction.bounds(problem.limits), self._conditions(measurement, spans)
        deviation_kw = self._lead.deviation_kw(spans, conditions) if self._lead else None
        return Horizon(
            problem,
            start_hours=step * scenario.step_hours,
            hours=np.array(spans) * scenario.step_hours,
            conditions=conditions,
            soc=measurement.soc,
            in_service=measurement.in_service,
            lower=bounds[0],
            upper=bounds[1],
            hold=scenario.controller.terminal == "hold",
            foresight=self._foresight,
            peak_kw=measurement.peak_kw,
            demand=self._demand(step, spans),
            end_worth=self._end_worth(problem.fleet, measurement, spans),
            deadline=deadline,
            head_deviation_kw=None if deviation_kw is None else float(deviation_kw[0]),
            tightening=correction.tightening(problem.limits, deviation_kw),
        )

    def snapshot(self) -> dict[str, Any]:
        state: dict[str, Any] = {name: part.snapshot() for name, part in self._learners().items()}
        return state | ({"demand": [list(each) for each in self._paid]} if self._paid else {})

    def restore(self, state: Mapping[str, Any]) -> None:
        self._paid = [(month, highest) for month, highest in state.get("demand", self._paid)]
        for name, part in self._learners().items():
            if name in state:
                part.restore(state[name])

    def _learners(self) -> dict[str, SensedForecast | LeadErrors]:
        parts: dict[str, SensedForecast | LeadErrors | None] = {
            "sensed": self.sensed,
            "lead": self._lead,
        }
        return {name: part for name, part in parts.items() if part}

    def _conditions(self, measurement: Measurement, spans: tuple[int, ...]) -> Conditions:
        scenario = self._scenario
        conditions = self.loads.ahead(self.forecast.ahead(measurement.step, spans), measurement)
        if names := {*scenario.federation.series, *(measurement.series.keys() & conditions.series)}:
            conditions = with_subscribed(conditions, names, measurement.series, spans)
        series = conditions.series
        if scenario.controller.cap_export_price and "export_price" in series:
            capped = np.minimum(series["export_price"], series.get("price", 0))
            conditions = replace(conditions, series={**series, "export_price": capped})
        return conditions

    def _end_worth(
        self, fleet: Fleet, measurement: Measurement, spans: tuple[int, ...]
    ) -> EndWorth | None:
        scenario, settings = self._scenario, self._scenario.controller
        if settings.terminal != "worth" or not len(batteries := fleet.of_kind("battery")):
            return None
        weights = settings.weights
        soc = measurement.soc[np.searchsorted(fleet.stores, batteries)]
        if settings.worth_per_kwh is not None:
            kwh = soc * fleet.values("kwh")[batteries]
            return EndWorth(batteries, kwh, settings.worth_per_kwh + 0 * kwh, kwh, 0 * kwh)
        rows = (*spans, *self._beyond(measurement.step, sum(spans)))
        ahead = self._conditions(measurement, rows)
        price = ahead.series["price"]
        if "export_price" in ahead.series:
            sun_kw = ahead.solar @ fleet.values("kw")[fleet.of_kind("pv")]
            price = np.where(
                sun_kw > ahead.load @ self._load_kw, ahead.series["export_price"], price
            )
        hours, price = np.array(rows) * scenario.step_hours, weights["cost"] * price / KW_PER_MW
        market = Market(hours, price, len(spans), weights.get("degradation", 0.0))
        return end_worth(fleet, batteries, soc, market)

    def _beyond(self, step: int, inside: int) -> list[int]:
        """The steps in each row of the day after a horizon of so many steps."""
        time, count = self._scenario.time, self._scenario.steps_ahead - inside
        length = max(_ROW_BEYOND // time.step, 1)
        since_midnight = int(wall_seconds(time.start) // time.step.total_seconds()) + step + inside
        ends = np.arange(length - since_midnight % length, count, length)
        return np.diff(np.r_[0, ends, count]).tolist()

    def _demand(self, step: int, spans: tuple[int, ...]) -> tuple[DemandWindow, ...]:
        """Each charge in each month that a horizon of this length can touch."""
        if not self._paid:
            return ()
        scenario, ends = self._scenario, np.cumsum(spans)
        months, applies = demand_windows(scenario, step + np.arange(ends[-1]))
        count = 1 + int(np.ceil((ends[-1] - 1) * scenario.step_hours / _SHORTEST_MONTH_HOURS))
        return tuple(
            DemandWindow(
                charge.per_kw,
                np.logical_or.reduceat(counted & (months == month), ends - spans),
                highest if month == paid_month else 0.0,
            )
            for charge, counted, (paid_month, highest) in zip(
                scenario.demand_charge, applies, self._paid, strict=True
            )
            for month in months[0] + np.arange(count)
        )
