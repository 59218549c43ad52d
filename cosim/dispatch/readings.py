"""A measurement made safe to plan from, whatever arrived."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.arrays import Floats
from cosim.devices import Fleet
from cosim.network.feeder import Feeder
from cosim.signals import Measurement


def usable(
    measurement: Measurement, feeder: Feeder, fleet: Fleet, expected_soc: Callable[[], Floats]
) -> tuple[Measurement, str]:
    """The measurement without its odd readings, and a note if the plan depends on any of them."""
    notes = []
    soc = _array(measurement.soc, len(fleet.stores))
    soc = np.full(len(fleet.stores), np.nan) if soc is None else soc
    odd = ~(np.abs(soc - 0.5) < 1)  # noise may carry a reading somewhat past 0 or 1
    if odd.any():
        names = ", ".join(fleet.devices[index].name for index in fleet.stores[odd][:5])
        notes.append(f"no usable state of charge for {names}: the controller's estimate stands in")
    in_service = _array(measurement.in_service, len(fleet.devices))
    if in_service is None:
        notes.append("no usable report of which devices are in service: all are taken to be")
    cleaned = replace(
        measurement,
        soc=np.where(odd, expected_soc() if odd.any() else 0, soc).clip(0, 1),
        in_service=np.ones(len(fleet.devices), bool) if in_service is None else in_service > 0,
        load=_array(measurement.load, len(feeder.loads)),
        voltage_pu=_array(measurement.voltage_pu, len(feeder.monitors.names)),
        p_kw=_finite(_array(measurement.p_kw, len(fleet.terminals))),
        q_kvar=_finite(_array(measurement.q_kvar, len(fleet.terminals))),
        head_p_kw=_finite(measurement.head_p_kw),
        head_q_kvar=_finite(measurement.head_q_kvar),
        available_kw=_finite(_array(measurement.available_kw, len(fleet.devices))),
        meter_kw=_array(measurement.meter_kw, len(feeder.loads)),
        peak_kw=_finite(measurement.peak_kw),
    )
    return cleaned, "; ".join(notes)


def _array(values: Any, length: int) -> Floats | None:
    return np.asarray(values, float) if np.shape(values) == (length,) else None


def _finite(values: Any) -> Any:
    return values if values is not None and np.isfinite(values).all() else None
