"""The state of the last step, from its readings and with the forecasts as pseudo-measurements."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, packed, unpacked
from cosim.dispatch.estimation.bad_data import BadData
from cosim.dispatch.estimation.gain import Fit, Gain, Point
from cosim.dispatch.estimation.unknowns import Unknowns
from cosim.dispatch.model.network import Network
from cosim.network.feeder import BASE_KVA
from cosim.network.loads import drawn_kw
from cosim.signals import Measurement

if TYPE_CHECKING:
    from cosim.case import Case

# The least noise of a reading, which also stands for what the unknowns cannot describe. The
# head's are shares of the nominal load; its Q must allow for power factors that are not known.
LEAST_NOISE_PU, LEAST_HEAD_NOISE = 2e-4, (1e-3, 0.05)
_WILD_PU, _WILD_HEAD = 0.02, 0.25
_IMPLAUSIBLE_PU = 0.5  # from the nominal voltage
_SETTLED_PU, _MOST_ITERATIONS = 2e-5, 8
_MOST_WILD = 5  # found in one step, as each costs a factorisation
# The feeder is linearised again once its voltages or its load have moved this far.
_STALE_PU, _STALE_LEVEL = 0.04, 1.3
_MEMORY_STEPS, _STATED_WEIGHT = 60, 2.0  # in learning how far loads stray


@dataclass(frozen=True, eq=False)
class Estimate:
    load: Floats  # per load: its multiplier
    voltages: Complexes  # per node, of the model under those loads
    bias_pu: Floats  # per monitor: what the source and the impedances add to the model's voltage
    voltage_pu: Floats  # per monitor, with that
    deviation_pu: Floats  # its standard deviation
    head_kva: complex
    head_bias_kw: float
    source_error_pu: float


class Estimator:
    """Gauss-Newton iterations with exact power flows, on a linearisation kept while it serves."""

    def __init__(self, case: "Case") -> None:
        assert case.scenario.sensors
        self._settings, self._metered = case.scenario.sensors, case.metered
        self._sensors, link = np.flatnonzero(case.measured), case.scenario.link
        nominal_kw = np.abs(drawn_kw(case.feeder)).sum() or case.fleet.values("kva").sum()
        size, count = max(nominal_kw, 1) / BASE_KVA, len(self._sensors)
        self._noise = np.r_[
            np.full(count, np.hypot(link.voltage_noise_pu, LEAST_NOISE_PU)),
            np.hypot(link.power_noise_kw / BASE_KVA, size * np.array(LEAST_HEAD_NOISE)),
        ]
        names = [case.feeder.monitors.names[index] for index in self._sensors]
        least_error = np.r_[np.full(count, _WILD_PU), np.full(2, _WILD_HEAD * size)]
        self.bad_data = BadData([*names, "head_p_kw", "head_q_kvar"], least_error)
        self._unknowns: Unknowns | None = None
        self._gain: Gain | None = None
        self._linearised_at: Point | None = None
        self._samples, self._strayed = 0, np.zeros(3)  # running means; see `_load_scale`

    def estimate(self, network: Network, measured: Measurement, prior: Floats) -> Estimate:
        """`prior` is the forecast of each load's multiplier, for the step of these readings."""
        assert measured.p_kw is not None and measured.q_kvar is not None
        point, bad = Point(prior, measured.p_kw, measured.q_kvar), self.bad_data
        readings = self._readings(network, measured)
        used = bad.trusted(readings)
        bad.wild[:-2] |= np.abs(readings[:-2] - 1) > _IMPLAUSIBLE_PU
        gain = self._gain_at(network, self._linearised_at or point, used & ~bad.wild)
        for _ in range(_MOST_WILD):
            fit, estimate = self._solve(network, gain, point, readings)
            if self._is_stale(gain, estimate):
                gain = self._gain_at(network, point._replace(load=estimate.load), gain.used)
                fit, estimate = self._solve(network, gain, point, readings)
            if not (bad.find_stuck(gain, fit) or bad.find_wild(gain, fit)):
                self._learn_spread(gain, fit)
                break
            gain = self._gain_at(network, gain.point, used & ~bad.wild & ~bad.stuck)
        bad.forgive(self._as_readings(estimate.voltage_pu, estimate.head_kva))
        return estimate

    def _solve(
        self, network: Network, gain: Gain, point: Point, readings: Floats
    ) -> tuple[Fit, Estimate]:
        def flow(load: Floats, start: Complexes) -> Complexes:
            return network.voltages(load[None], point.p_kw[None], point.q_kvar[None], start)[0]

        voltages = flow(point.load, gain.voltages)
        expected = self._as_readings(network.monitor_pu(voltages), network.head_kva(voltages))
        linear = np.zeros(len(readings))  # what the linear model makes of the unknowns so far
        for _ in range(_MOST_ITERATIONS):
            target = np.where(gain.used, readings - expected + linear, 0)
            fit = gain.fit(target)
            linear = target - self._noise**2 * fit.weighted
            load = point.load + gain.load_change(fit)
            voltages = flow(load, voltages)
            bias, head_bias = gain.model_error(fit)
            volts = network.monitor_pu(voltages) + bias
            head = complex(network.head_kva(voltages)) + BASE_KVA * complex(*head_bias)
            expected = self._as_readings(volts, head)
            moved = np.where(gain.used, readings - expected + linear - target, 0)
            if (np.abs(moved) < _SETTLED_PU / LEAST_NOISE_PU * self._noise).all():
                break
        spread = gain.spread
        deviation = np.sqrt(self._load_scale() * spread.from_loads + spread.from_the_rest)
        source = network.feeder.source_pu
        source_error = np.mean(np.abs(source + gain.source_change(fit)) - np.abs(source))
        head_bias_kw = BASE_KVA * float(head_bias[0])
        return fit, Estimate(
            load, voltages, bias, volts, deviation, head, head_bias_kw, float(source_error)
        )

    def _readings(self, network: Network, measured: Measurement) -> Floats:
        feeder = network.feeder
        volts = np.nan if measured.voltage_pu is None else measured.voltage_pu
        live = feeder.energised[feeder.monitors.nodes[:, 0]]
        head = np.array([measured.head_p_kw, measured.head_q_kvar], float)
        return self._as_readings(np.where(live, volts, np.nan), complex(*head))

    def _as_readings(self, monitor_pu: Floats, head_kva: Any) -> Floats:
        head = [head_kva.real / BASE_KVA, head_kva.imag / BASE_KVA]
        return np.concatenate([monitor_pu[self._sensors], head])

    def _gain_at(self, network: Network, point: Point, used: Bools) -> Gain:
        if self._unknowns is None or self._unknowns.network is not network:
            self._unknowns, self._gain = Unknowns(network, self._settings, self._metered), None
        gain = self._gain
        if gain is None or gain.point is not point or (gain.used != used).any():
            gain = self._gain = Gain(self._unknowns, point, self._sensors, self._noise, used)
            self._linearised_at = point
        return gain

    def _is_stale(self, gain: Gain, estimate: Estimate) -> bool:
        assert self._unknowns
        levels = sorted(map(self._unknowns.level, (gain.point.load, estimate.load)))
        moved = np.abs(estimate.voltages - gain.voltages).max()
        return bool(moved > _STALE_PU or levels[1] > _STALE_LEVEL * levels[0])

    def _learn_spread(self, gain: Gain, fit: Fit) -> None:
        self._samples = min(self._samples + 1, _MEMORY_STEPS)
        seen = np.array([(fit.local[: gain.loads] ** 2).sum(), *gain.spread.explained])
        self._strayed = self._strayed + (seen - self._strayed) / self._samples

    def _load_scale(self) -> float:
        """The loads' variance over the stated one, as far as the readings can tell."""
        seen, from_loads, from_the_rest = self._strayed
        if seen > from_loads + from_the_rest:
            return (seen - from_the_rest + _STATED_WEIGHT) / (from_loads + _STATED_WEIGHT)
        return (seen + _STATED_WEIGHT) / (from_loads + from_the_rest + _STATED_WEIGHT)

    def snapshot(self) -> dict[str, Any]:
        point = self._linearised_at
        return {
            "point": point and [packed([each]) for each in point],
            "strayed": [self._samples, *self._strayed.tolist()],
            "bad_data": self.bad_data.snapshot(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        if state["point"]:
            self._linearised_at = Point(*(unpacked(each, 1)[0] for each in state["point"]))
        self._samples, self._strayed = state["strayed"][0], np.array(state["strayed"][1:])
        self.bad_data.restore(state["bad_data"])
