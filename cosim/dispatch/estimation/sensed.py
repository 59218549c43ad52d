"""The forecast of a controller that has only the readings of [sensors]."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.arrays import Floats, packed, unpacked
from cosim.dispatch.estimation.estimator import Estimate, Estimator
from cosim.dispatch.estimation.meters import Meters
from cosim.dispatch.model.network import Network
from cosim.errors import RunError
from cosim.scenario.forecast import Forecast
from cosim.signals import Conditions, Decision, Measurement

if TYPE_CHECKING:
    from cosim.case import Case


def has_switched(before: Mapping[str, float], now: Mapping[str, float]) -> bool:
    """Switches move at a step's start, after its readings were taken; taps move before them."""
    return any(before.get(key) != now.get(key) for key in {*before, *now} if key.endswith("closed"))


class SensedForecast(Forecast):
    """In place of the last step's true load and sun it has their estimates."""

    def __init__(self, case: "Case") -> None:
        super().__init__(case.scenario, case.profiles)
        self._case, self._estimator, self._meters = case, Estimator(case), Meters(case)
        self._pvs = case.fleet.of_kind("pv")
        self._sun = np.zeros(len(self._pvs))  # the share that each PV last reported
        self._has_sun = False
        self._load_error = np.zeros(len(case.feeder.loads))  # estimated less forecast
        self.estimate: Estimate | None = None  # of the step before the last that was observed
        self.note = ""
        self._state: object = None  # of taps and switches, for which `_network` stands
        self._network: Network | None = None
        self.figures: dict[str, float] = {}

    def listed(self, measurement: Measurement) -> Measurement:
        """Without the readings that no sensor gives, which another's plant may still send."""
        state, volts = (measurement.settings, measurement.positions), measurement.voltage_pu
        if state != self._state:
            self._state, self._network = state, None
        volts = None if volts is None else np.where(self._case.measured, volts, np.nan)
        return replace(measurement, load=None, source_pu=None, voltage_pu=volts)

    def observe(self, measured: Measurement, network: Network | None) -> None:
        """`network` is the feeder as it stood for these readings; None leaves them unused."""
        self._see_sun(measured)
        self.estimate, self.figures, self.note = None, {}, ""
        if network is None or measured.p_kw is None or measured.q_kvar is None:
            return
        started, bad_data = time.perf_counter(), self._estimator.bad_data
        self._meters.learn(measured.step, measured.meter_kw)
        self._network = network = self._network or network.at(0)
        forecast = self._prior(measured.step)
        prior = forecast * self._meters.factor
        self.note = "the readings gave no estimate, so the last one stands"
        with suppress(RunError, np.linalg.LinAlgError):
            self.estimate = estimate = self._estimator.estimate(network, measured, prior)
            self._meters.count(measured.step - 1, forecast, estimate.load, estimate.voltages)
            self._load_error = estimate.load - forecast * self._meters.factor
            self.note = bad_data.note()
            self.figures = {
                "estimate_deviation_pu": float(estimate.deviation_pu.max(initial=0)),
                "source_error_pu": estimate.source_error_pu,
                "bad_sensors": bad_data.count,
                "estimate_seconds": time.perf_counter() - started,
            }

    def reported(self, decision: Decision) -> Decision:
        """The decision, with the estimate that it was made from."""
        estimate = self.estimate
        return replace(
            decision,
            note="; ".join(filter(None, [decision.note, self.note])),
            figures={**decision.figures, **self.figures},
            estimated_pu=estimate.voltage_pu if estimate else None,
            deviation_pu=estimate.deviation_pu if estimate else None,
        )

    def ahead(self, step: int, spans: Sequence[int]) -> Conditions:
        ahead, factor = self.unaided(step, spans, step), self._meters.factor
        prior = self._prior(step) * factor
        before = self.unaided(step - 1, (1,), step)
        return self.blended(
            *(step, spans, replace(ahead, load=ahead.load * factor)),
            replace(before, load=before.load * factor),
            self._last_seen(before, prior),
        )

    def behind(self, step: int) -> Conditions:
        before = self.unaided(step - 1, (1,), step)
        return self._last_seen(before, self._prior(step) * self._meters.factor)

    def _last_seen(self, before: Conditions, prior: Floats) -> Conditions:
        sun = self._sun[None] if self._has_sun else np.nan_to_num(before.solar)
        return Conditions((prior + self._load_error)[None], sun)

    def _prior(self, step: int) -> Floats:
        """The loads of the step before. Uncontrolled PVs are taken to see the fleet's sky."""
        load = self.unaided(step - 1, (1,), step).load[0]
        if self._has_sun:
            unforeseen = np.isnan(load) | (self.method == "previous_day")
            load = np.where(self.sunlit_loads & unforeseen, self._sun.mean(), load)
        return np.where(np.isnan(load), self._case.feeder.nominal_load, load)

    def _see_sun(self, measured: Measurement) -> None:
        """A PV that does not report its available power has had at least what it gave."""
        fleet, kw = self._case.fleet, measured.available_kw
        if kw is None and measured.p_kw is not None:
            kw = fleet.per_device(measured.p_kw)
        if kw is not None and (working := measured.in_service[self._pvs]).any():
            share = np.maximum(kw[self._pvs] / fleet.values("kw")[self._pvs], 0)
            self._sun, self._has_sun = np.where(working, share, share[working].mean()), True

    def snapshot(self) -> dict[str, Any]:
        return {
            "sun": packed([self._sun]) if self._has_sun else None,
            "load_error": packed([self._load_error]),
            "estimator": self._estimator.snapshot(),
            "meters": self._meters.snapshot(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        if state["sun"]:
            self._sun, self._has_sun = unpacked(state["sun"], 1)[0], True
        self._load_error = unpacked(state["load_error"], 1)[0]
        self._estimator.restore(state["estimator"])
        self._meters.restore(state["meters"])
