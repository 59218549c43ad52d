"""What measured voltages teach the controller: its model's bias, and the margin it needs."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from cosim.arrays import Floats, packed, unpacked
from cosim.dispatch.estimation.estimator import Estimate
from cosim.network.feeder import GROUND, Feeder
from cosim.network.limits import Limits
from cosim.scenario.schema import Scenario

_NOISY_GAIN = 0.2  # the share of a new error that is believed, where the sensors are noisy
_MEMORY_STEPS = 30  # of the running mean of squared errors
_FIRST_ERROR_PU = 0.002  # assumed of an imperfect forecast, until its errors have been seen
_ADAPTATION = 1.0  # how fast the margin's factor answers errors that passed the margin
_IMPLAUSIBLE_PU = 0.25  # a reading this far from the model is a broken sensor
_WIDEST_SHARE = 0.25  # of the band between the limits, for each side's automatic margin
_MOST_GROWTH = 3.0  # of the margin with lead time: plans are made anew before a far step comes
_ARRAYS = ("bias", "_variance", "_expected")


class Correction:
    """Arrays follow the feeder's monitors, which no tap or switch changes."""

    def __init__(self, scenario: Scenario, feeder: Feeder) -> None:
        settings, monitors = scenario.controller, feeder.monitors
        self.corrects = bool(settings.correction)
        self._fixed = None if settings.margin == "auto" else settings.margin
        self._risk = settings.risk
        self._gain = _NOISY_GAIN if scenario.link.voltage_noise_pu else 1.0
        self._widest = _WIDEST_SHARE * (scenario.limits.v_max - scenario.limits.v_min)
        self._grounded = np.flatnonzero(monitors.nodes[:, 1] == GROUND)
        self._grounded_nodes = monitors.nodes[self._grounded, 0]

        self.bias = np.zeros(len(monitors.names))  # measured less modelled, p.u.
        self.head_bias_kw = 0.0
        self._deviation = np.zeros_like(self.bias)  # of the estimate, where there is one
        self._samples = int(scenario.forecast.method != "perfect")
        self._variance = np.full_like(self.bias, self._samples * _FIRST_ERROR_PU**2)
        self._factor = self._gaussian_factor = NormalDist().inv_cdf(1 - self._risk)
        self._expected = np.zeros_like(self.bias)
        self._expected_step: int | None = None

    @property
    def sizes_margin(self) -> bool:
        return self._fixed is None

    @property
    def margin(self) -> Floats:
        if self._fixed is not None:
            return np.full_like(self.bias, self._fixed)
        return self._automatic(1.0)

    def _automatic(self, growth: Floats | float) -> Floats:
        """The estimate's error and the forecast's are taken to be independent."""
        forecast = (self._factor * growth) ** 2 * self._variance
        estimate = (self._gaussian_factor * self._deviation) ** 2
        return np.minimum(np.sqrt(forecast + estimate), self._widest)

    def adopt(self, estimate: Estimate) -> None:
        self.bias, self._deviation = estimate.bias_pu, estimate.deviation_pu
        self.head_bias_kw = estimate.head_bias_kw

    def learn_bias(self, measured: Floats, modelled: Floats, head_error_kw: float | None) -> None:
        """`modelled` has the same step's realised set-points, so clipping is no bias."""
        error = measured - modelled
        usable = np.abs(error) < _IMPLAUSIBLE_PU
        self.bias = self.bias + self._gain * np.where(usable, error - self.bias, 0)
        if head_error_kw is not None:
            self.head_bias_kw += self._gain * (head_error_kw - self.head_bias_kw)

    def expect(self, step: int, modelled: Floats) -> None:
        self._expected_step, self._expected = step, modelled + self.bias

    def learn_margin(self, step: int, measured: Floats) -> None:
        """Forecast errors have heavy tails, so the factor grows until `risk` of them pass it."""
        error = np.abs(measured - self._expected)
        usable = error < _IMPLAUSIBLE_PU
        if step != self._expected_step or not usable.any():
            return
        margin = np.minimum(self._factor * np.sqrt(self._variance), self._widest)
        if self._samples and (open_ended := usable & (margin < self._widest)).any():
            passed_each_side = np.mean(error[open_ended] > margin[open_ended] + 1e-6) / 2
            growth = np.exp(_ADAPTATION * (passed_each_side - self._risk))
            self._factor = max(self._factor * float(growth), self._gaussian_factor)
        self._samples += 1
        weight = 1 / min(self._samples, _MEMORY_STEPS)
        self._variance = self._variance + weight * np.where(usable, error**2 - self._variance, 0)
        self._expected_step = None

    def bounds(self, limits: Limits, with_margin: bool = True) -> tuple[Floats, Floats]:
        """The limits that the model's voltages must keep, so that the real ones keep theirs."""
        if not self.corrects and (self._fixed == 0 or not with_margin):
            return limits.lower, limits.upper
        rows = len(limits.monitors)
        bias, margin = self.bias[limits.monitors], self.margin[limits.monitors] * with_margin
        lower, upper = limits.lower.copy(), limits.upper.copy()
        lower[:rows] = np.where(lower[:rows] > 0, np.maximum(lower[:rows] + margin - bias, 0), 0)
        upper[:rows] -= margin + bias
        upper[limits.head] -= self.head_bias_kw * limits.head_slope
        return lower, upper

    def tightening(self, limits: Limits, deviation_kw: Floats | None) -> Floats | None:
        """(steps, limit rows) what an automatic margin adds to `bounds` for each row's lead time.

        `deviation_kw` is the error of each row's forecast. A plan must be able to keep the wider
        margins of later rows, so batteries hold back the energy that this takes.
        """
        if deviation_kw is None or not self.sizes_margin:
            return None
        growth = (deviation_kw[:, None] / (deviation_kw[0] + 1e-9)).clip(1, _MOST_GROWTH)
        more = np.zeros((len(growth), len(limits.names)))
        more[:, limits.voltages] = (self._automatic(growth) - self.margin)[:, limits.monitors]
        kw = self._gaussian_factor * deviation_kw[0] * growth
        more[:, limits.head] = kw * np.abs(limits.head_slope)
        return more

    def corrected(self, node_pu: Floats) -> Floats:
        """Modelled node voltages, with the bias of those that are measured to ground."""
        if self.corrects:
            node_pu = node_pu.copy()
            node_pu[self._grounded_nodes] += self.bias[self._grounded]
        return node_pu

    def figures(self) -> dict[str, float]:
        shown = {"correction_pu": np.abs(self.bias)} if self.corrects else {}
        shown |= {"margin_pu": self.margin} if self._fixed != 0 else {}
        return {name: float(values.max(initial=0)) for name, values in shown.items()}

    def snapshot(self) -> dict[str, Any]:
        if not (self.corrects or self.sizes_margin):
            return {}
        return {
            "arrays": packed([getattr(self, name) for name in _ARRAYS]),
            **({"deviation": packed([self._deviation])} if self._deviation.any() else {}),
            "scalars": [self.head_bias_kw, self._samples, self._factor, self._expected_step],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        if state:
            self.bias, self._variance, self._expected = unpacked(state["arrays"], len(_ARRAYS))
            if "deviation" in state:
                self._deviation = unpacked(state["deviation"], 1)[0]
            self.head_bias_kw, self._samples, self._factor, self._expected_step = state["scalars"]
