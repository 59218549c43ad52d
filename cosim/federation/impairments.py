"""Seeded loss, delay and noise. Each draw depends on the seed and the step alone, so a resumed
run meets the same faults as an unbroken one."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.scenario.operation import Link
from cosim.signals import Measurement

if TYPE_CHECKING:
    from cosim.case import Case

_STATE_LOSS, _NOISE, _ANSWER = range(3)


class Impairments:
    def __init__(self, link: Link) -> None:
        self._link, self._is_perfect = link, not link.impaired

    def observed(self, truth: Measurement) -> Measurement | None:
        """The state as it reaches the controller, or None where the message is lost."""
        link = self._link
        if self._is_perfect:
            return truth
        if self._random(_STATE_LOSS, truth.step).random() < link.measurement_loss:
            return None
        random = self._random(_NOISE, truth.step)

        def noisy(value: Any, deviation: float) -> Any:
            if value is None:
                return None
            return value + deviation * random.standard_normal(np.shape(value) or None)

        return replace(
            truth,
            soc=np.clip(truth.soc + link.soc_noise * random.standard_normal(len(truth.soc)), 0, 1),
            voltage_pu=noisy(truth.voltage_pu, link.voltage_noise_pu),
            p_kw=noisy(truth.p_kw, link.power_noise_kw),
            q_kvar=noisy(truth.q_kvar, link.power_noise_kw),
            head_p_kw=noisy(truth.head_p_kw, link.power_noise_kw),
            head_q_kvar=noisy(truth.head_q_kvar, link.power_noise_kw),
            available_kw=noisy(truth.available_kw, link.power_noise_kw),
        )

    def delay_seconds(self, step: int) -> float | None:
        """The simulated time added to this step's answer, or None where it is lost."""
        link = self._link
        if self._is_perfect:
            return 0.0
        lost, share = self._random(_ANSWER, step).random(2)
        if lost < link.loss:
            return None
        return link.delay.total_seconds() + float(share) * link.jitter.total_seconds()

    def _random(self, purpose: int, step: int) -> np.random.Generator:
        return np.random.default_rng([self._link.seed, purpose, step])


class SensorFaults:
    """The voltage sensors that `[[sensors.fault]]` breaks. A stuck one does not even show noise."""

    def __init__(self, case: "Case") -> None:
        sensors, time = case.scenario.sensors, case.scenario.time
        self._faults = [
            (fault, fault.steps(time), case.faulty[number])
            for number, fault in enumerate(sensors.fault if sensors else ())
        ]
        self.held: dict[str, list[float | None]] = {}  # by the fault's number; fit for JSON

    def observed(self, state: Measurement | None) -> Measurement | None:
        if not self._faults or state is None or state.voltage_pu is None:
            return state
        volts = state.voltage_pu.copy()
        for number, (fault, steps, monitors) in enumerate(self._faults):
            if state.step in steps:
                if fault.stuck:
                    now = [None if np.isnan(each) else each for each in volts[monitors].tolist()]
                    self.held = {str(number): now} | self.held
                    volts[monitors] = np.array(self.held[str(number)], float)
                volts[monitors] += fault.offset_pu
        return replace(state, voltage_pu=volts)
