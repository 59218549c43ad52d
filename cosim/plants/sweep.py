"""The sweep engine: the case's own feeder, solved by forward-backward sweep."""

from collections.abc import Mapping

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.case import Case
from cosim.errors import InputError
from cosim.network.feeder import BASE_KVA
from cosim.network.jumps import Unsettled
from cosim.network.quantities import head_power, losses
from cosim.network.sweep import Sweep
from cosim.plants.engine import Engine, Flow


class SweepEngine(Engine):
    def __init__(self, case: Case) -> None:
        self._case = case
        self._settings: dict[str, float] = {}
        self._sweep = self._prepare({})
        self._driven = case.feeder  # whose sources are in force
        self._source_pu: Complexes | None = None
        self._expected: Floats | None = None
        self._unsettled = Unsettled("the sweep")

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._standing_still(), *self._unsettled.warnings)

    def _standing_still(self) -> list[str]:
        case = self._case
        timed = any(load.follows == "measured" for load in case.feeder.loads)
        if case.opendss or not (timed or case.scenario.feeder.controls == "active"):
            return []
        return ["The sweep holds a .glm's houses, schedules and controls as in its snapshot."]

    def solve(self, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float) -> Flow:
        feeder = self._sweep.feeder
        injection = np.asarray(p_kw + 1j * q_kvar, complex) / BASE_KVA
        voltages, residual_pu = self._sweep.solve(load, injection, self._expected)
        self._unsettled.accept(feeder, residual_pu)
        head = complex(head_power(self._driven, voltages)) * BASE_KVA
        return Flow(voltages, float(losses(feeder, voltages)) * BASE_KVA, head.real, head.imag)

    def expect(self, node_pu: Floats) -> None:
        self._expected = node_pu

    def settings(self) -> Mapping[str, float]:
        return dict(self._settings)

    def change(self, settings: Mapping[str, float]) -> None:
        wanted = {**self._settings, **settings}
        if wanted != self._settings:
            self._sweep, self._settings = self._prepare(wanted), wanted
            self._driven = self._sweep.feeder
            if self._source_pu is not None:
                self.set_source(self._source_pu)

    def set_source(self, source_pu: Complexes) -> None:
        self._source_pu, self._driven = source_pu, self._sweep.feeder.with_source(source_pu)
        self._sweep.set_source(self._driven.source_current)

    def close(self) -> None:
        """It holds nothing outside Python."""

    def _prepare(self, settings: Mapping[str, float]) -> Sweep:
        feeder = self._case.feeder_at(settings)
        try:
            return Sweep(feeder, self._case.fleet.ports)
        except InputError as error:
            source = self._case.scenario.source
            raise InputError(f"{source}: plant.engine: {error} Choose another engine.") from None
