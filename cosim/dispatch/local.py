"""The local baseline: the curves of IEEE 1547, and a threshold for peak shaving.

An inverter settles on its curves within seconds, so a step's set-point is the point at which
all of them rest on them together. Feeding back the last step's voltage instead would swing from
step to step on a weak feeder.
"""

from typing import TYPE_CHECKING

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.devices import Inverter
from cosim.devices.functions import functions_of
from cosim.dispatch.correction import Correction
from cosim.dispatch.model.problem import Horizon, SolverFailure
from cosim.dispatch.planners import first_flow, uncontrolled_kw
from cosim.network.curves import Curves, Functions
from cosim.network.feeder import BASE_KVA, Feeder
from cosim.network.loads import port_power
from cosim.network.voltmeters import Voltmeter, Voltmeters
from cosim.scenario.function_schema import FUNCTION_KEYS, REACTIVE_KEYS, VOLT_VAR
from cosim.signals import Measurement

if TYPE_CHECKING:
    from cosim.case import Case

_DEFAULT_PEAK_SHARE = 0.8  # of the feeder's nominal load
_RECHARGE_SHARE = 0.75  # of the threshold
_TOLERANCE = 1e-6  # as a share of a terminal's rating
_MOST_ROUNDS = 2000


def default_peak_kw(feeder: Feeder) -> float:
    ports = feeder.load_ports
    drawn = port_power(ports, ports.v_nominal)[0].real
    return _DEFAULT_PEAK_SHARE * BASE_KVA * float(np.maximum(drawn, 0).sum())


class Local:
    """Each terminal reads its own voltage. A device with curves of its own keeps to those."""

    def __init__(self, case: "Case", correction: Correction, sun_is_known: bool) -> None:
        settings, fleet = case.scenario.controller, case.fleet
        self._correction, self._sun_is_known = correction, sun_is_known
        peak_kw = settings.peak_kw
        self._peak_kw = default_peak_kw(case.feeder) if peak_kw is None else peak_kw
        keys = {key: getattr(settings, key) for key in FUNCTION_KEYS}
        if keys["volt_var"] is None and not any(keys[key] for key in REACTIVE_KEYS):
            keys["volt_var"] = VOLT_VAR["B"]

        def functions(device: Inverter) -> Functions:
            takes_part = not device.functions and (device.gives or device.min_power_factor < 1)
            return (takes_part and functions_of(keys, device.kw / device.kva)) or Functions()

        self._curves = Curves([functions(d) for d in fleet.devices for _ in d.terminals])
        meters = [Voltmeter((terminal.nodes,)) for terminal in fleet.terminals]
        self._meters = Voltmeters(case.feeder, meters)

    def __call__(self, horizon: Horizon, measurement: Measurement) -> tuple[Floats, Floats]:
        horizon = horizon.rows(slice(1))
        fleet, rating = horizon.problem.fleet, horizon.problem.fleet.terminal_kva
        clip = horizon.envelope.clip_step
        free_kw = uncontrolled_kw(horizon, self._sun_is_known)[0]
        is_battery = np.isin(fleet.owner, fleet.of_kind("battery"))
        can_give, can_take = (clip(sign * rating, 0 * rating)[0] * is_battery for sign in (1, -1))

        power = np.array(clip(free_kw, 0 * rating))
        damping, last_gap = 1.0, np.zeros_like(power)
        for _ in range(_MOST_ROUNDS):
            voltages = first_flow(horizon, *power)
            unshaved = (
                float(horizon.problem.network.head_kva(voltages).real) + power[0] @ is_battery
            )
            shaving = self._shaving(unshaved + self._correction.head_bias_kw, can_give, can_take)
            # A PV may be allowed more than the sun gives, but its vars go by what it does give.
            wanted = np.array([free_kw + shaving, clip(free_kw + shaving, 0 * rating)[0]])
            allowed, given = rating * self._curves.power(self._read(voltages), wanted / rating)
            possible = np.array(clip(allowed.real, given.imag))
            gap = (possible - power) / rating
            if np.abs(gap).max() < _TOLERANCE:
                return allowed.real, possible[1]
            damping *= 0.5 if np.vdot(gap, last_gap) < 0 else 1.1
            damping, last_gap = min(damping, 1), gap
            power = power + damping * gap * rating
        raise SolverFailure("the inverters found no common point on their curves")

    def _shaving(self, head: float, can_give: Floats, can_take: Floats) -> Floats:
        """The batteries share the power above the threshold, and recharge well below it."""
        recharge_kw = self._peak_kw - (1 - _RECHARGE_SHARE) * abs(self._peak_kw)
        wanted = head - np.clip(head, recharge_kw, self._peak_kw)
        able = can_give if wanted > 0 else can_take
        return able * min(wanted / able.sum(), 1) if able.sum() else able

    def _read(self, voltages: Complexes) -> Floats:
        size = self._correction.corrected(np.abs(voltages))
        return self._meters.read(size * np.exp(1j * np.angle(voltages))[None])[0]
