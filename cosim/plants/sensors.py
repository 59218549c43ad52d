"""Under [sensors], the few readings that leave the plant."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.case import Case
from cosim.devices.autonomy import power_flow, set_in_service
from cosim.errors import RunError
from cosim.network.autonomous import AutonomousFlow
from cosim.network.feeder import BASE_KVA
from cosim.network.loads import drawn_kw
from cosim.network.quantities import head_power
from cosim.plants.altered import LoadMap
from cosim.plants.engine import Flow
from cosim.signals import Measurement


class Sensors:
    def __init__(self, case: Case) -> None:
        assert case.scenario.sensors
        self._case, self._loads = case, LoadMap(case)
        self._interval, self._delay = case.scenario.sensors.meter_steps(case.scenario.time)
        self._sums: dict[int, Floats] = {}  # kW times steps at each meter, by interval

    def before_the_run(self, load: Floats, state: Measurement) -> dict[str, Any]:
        """The readings that a controller finds when it starts: the step before, with no control.

        Our own power flow gives them, as a solve of the engine would move its controls.
        """
        case = self._case
        feeder = case.actual.feeder_at(state.settings)
        if state.source_pu is not None:
            feeder = feeder.with_source(state.source_pu * feeder.source_pu / case.feeder.source_pu)
        envelope = case.envelope(-1, 1, state.soc, state.in_service)
        fleet, load = case.fleet, self._loads.to_plant(load)[None]
        injection = np.asarray(envelope.idle_kw[:1] / BASE_KVA, complex)
        with suppress(RunError):
            flow = power_flow(feeder, fleet, fleet.ports, np.arange(len(fleet.terminals)))
            set_in_service(flow, fleet, state.in_service)
            voltages = flow.solve(load, injection)[0]
            if isinstance(flow, AutonomousFlow):
                injection = flow.realised(load, injection, voltages[None])[1]
            head = BASE_KVA * complex(head_power(feeder, voltages))
            live = feeder.energised[feeder.monitors.nodes[:, 0]]
            return {
                "voltage_pu": np.where(live, np.abs(case.feeder.monitor_matrix @ voltages), np.nan),
                "p_kw": BASE_KVA * injection[0].real,
                "q_kvar": BASE_KVA * injection[0].imag,
                "head_p_kw": head.real,
                "head_q_kvar": head.imag,
                "available_kw": envelope.power.available_kw[0] * case.fleet.values("follows_sun"),
            }
        return {}

    def count(self, step: int, load: Floats, flow: Flow) -> None:
        """Run the meters through a step."""
        if len(metered := self._case.metered):
            if flow.load is not None:
                load = np.where(np.isnan(flow.load), load, flow.load)
            kw = self._loads.to_plant(load) * drawn_kw(self._case.actual.feeder, flow.voltages)
            interval = step // self._interval
            self._sums[interval] = (
                self._sums.get(interval, 0) + self._loads.to_model(kw, 0)[metered]
            )
            self._sums.pop((step - self._delay) // self._interval - 1, None)

    def read(self, state: Measurement) -> Measurement:
        """What the sensors tell of the plant's whole state."""
        case, volts = self._case, state.voltage_pu
        state = replace(
            state,
            load=None,
            source_pu=None,
            voltage_pu=None if volts is None else np.where(case.measured, volts, np.nan),
        )
        ended, rest = divmod(state.step - self._delay, self._interval)
        if rest or ended - 1 not in self._sums:
            return state
        meter_kw = np.full(len(case.feeder.loads), np.nan)
        meter_kw[case.metered] = self._sums[ended - 1] / self._interval
        return replace(state, meter_kw=meter_kw)

    def snapshot(self) -> list[Any]:
        return [[interval, sums.tolist()] for interval, sums in self._sums.items()]

    def restore(self, state: list[Any]) -> None:
        self._sums = {interval: np.array(sums) for interval, sums in state}
