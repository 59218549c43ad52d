"""The local baseline: IEEE 1547's default volt-var curve, and a threshold for peak shaving.

An inverter settles on its curve within seconds, so a step's set-point is the point at which
all of them rest on it together. Feeding back the last step's voltage instead would swing from
step to step on a weak feeder.
"""

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.dispatch.correction import Correction
from cosim.dispatch.model.problem import Horizon, SolverFailure
from cosim.dispatch.planners import first_flow, uncontrolled_kw
from cosim.network.feeder import BASE_KVA, GROUND, Feeder
from cosim.network.loads import port_power
from cosim.signals import Measurement

# IEEE 1547-2018, category B: voltage, and reactive power as a share of the rating.
CURVE_PU = (0.92, 0.98, 1.02, 1.08)
CURVE_SHARE = (0.44, 0.0, 0.0, -0.44)

_DEFAULT_PEAK_SHARE = 0.8  # of the feeder's nominal load
_RECHARGE_SHARE = 0.75  # of the threshold
_NOMINAL_ACROSS = np.array([1, np.sqrt(3), 2])  # to neutral, line to line, split phase
_TOLERANCE = 1e-6  # as a share of a terminal's rating
_MOST_ROUNDS = 2000


def default_peak_kw(feeder: Feeder) -> float:
    ports = feeder.load_ports
    drawn = port_power(ports, ports.v_nominal)[0].real
    return _DEFAULT_PEAK_SHARE * BASE_KVA * float(np.maximum(drawn, 0).sum())


class Local:
    def __init__(self, peak_kw: float, correction: Correction, sun_is_known: bool) -> None:
        self._peak_kw, self._correction, self._sun_is_known = peak_kw, correction, sun_is_known

    def __call__(self, horizon: Horizon, measurement: Measurement) -> tuple[Floats, Floats]:
        horizon = horizon.rows(slice(1))
        fleet, rating = horizon.problem.fleet, horizon.problem.fleet.terminal_kva
        free_kw = uncontrolled_kw(horizon, self._sun_is_known)[0]
        is_battery = np.isin(fleet.owner, fleet.of_kind("battery"))
        can_give, can_take = (
            horizon.envelope.clip_step(sign * rating, 0 * rating)[0] * is_battery
            for sign in (1, -1)
        )

        power = np.array(horizon.envelope.clip_step(free_kw, 0 * rating))
        damping, last_gap = 1.0, np.zeros_like(power)
        for _ in range(_MOST_ROUNDS):
            voltages = first_flow(horizon, *power)
            q_kvar = rating * np.interp(self._terminal_pu(horizon, voltages), CURVE_PU, CURVE_SHARE)
            unshaved = (
                float(horizon.problem.network.head_kva(voltages).real) + power[0] @ is_battery
            )
            shaving = self._shaving(unshaved + self._correction.head_bias_kw, can_give, can_take)
            q_kvar *= (fleet.q_per_p > 0) | fleet.having("gives")[fleet.owner]
            room = np.sqrt(rating**2 - q_kvar**2)  # the standard puts reactive power first
            p_kw = np.clip(free_kw + shaving, -room, room)
            gap = (np.array(horizon.envelope.clip_step(p_kw, q_kvar)) - power) / rating
            if np.abs(gap).max() < _TOLERANCE:
                return p_kw, horizon.envelope.clip_step(p_kw, q_kvar)[1]
            damping *= 0.5 if np.vdot(gap, last_gap) < 0 else 1.1
            damping, last_gap = min(damping, 1), gap
            power = power + damping * gap * rating
        raise SolverFailure("the inverters found no common point on their volt-var curves")

    def _shaving(self, head: float, can_give: Floats, can_take: Floats) -> Floats:
        """The batteries share the power above the threshold, and recharge well below it."""
        recharge_kw = self._peak_kw - (1 - _RECHARGE_SHARE) * abs(self._peak_kw)
        wanted = head - np.clip(head, recharge_kw, self._peak_kw)
        able = can_give if wanted > 0 else can_take
        return able * min(wanted / able.sum(), 1) if able.sum() else able

    def _terminal_pu(self, horizon: Horizon, voltages: Complexes) -> Floats:
        """Each terminal's own voltage, over its nominal value."""
        fleet = horizon.problem.fleet
        size = self._correction.corrected(np.abs(voltages))
        nodes = np.append(size * np.exp(1j * np.angle(voltages)), 0)
        first, second = nodes[fleet.ports.T]
        across = np.abs(first - second)
        ratio = across / np.maximum(np.abs(first), 1e-9)
        nominal = _NOMINAL_ACROSS[np.abs(ratio[:, None] - _NOMINAL_ACROSS).argmin(axis=1)]
        return across / np.where(fleet.ports[:, 1] == GROUND, 1, nominal)
