"""Active controls and native devices for an engine that does not run the model's own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.case import Case
from cosim.plants.engine import Engine, Flow
from cosim.plants.opendss import OpendssEngine


class Regulated(Engine):
    """OpenDSS runs the regulators, capacitors and devices; `engine` solves what results."""

    def __init__(self, case: Case, engine: Engine, as_written: bool = False) -> None:
        self._engine, self._controls = engine, OpendssEngine(case, as_written)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._engine.warnings, *self._controls.warnings)

    def solve(self, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float) -> Flow:
        before = self._controls.settings()
        led = self._controls.solve(load, p_kw, q_kvar, seconds)
        if self._controls.settings() != before:
            self._engine.change(self._controls.all_settings())
        if led.load is not None:
            load = np.where(np.isnan(led.load), load, led.load)
        if led.own_kva is not None:
            kva = np.where(np.isnan(p_kw), led.own_kva, p_kw + 1j * q_kvar)
            p_kw, q_kvar = kva.real, kva.imag
        flow = self._engine.solve(load, p_kw, q_kvar, seconds)
        return replace(flow, load=led.load, own_kva=led.own_kva, own_soc=led.own_soc)

    def expect(self, node_pu: Floats) -> None:
        self._engine.expect(node_pu)

    def settings(self) -> Mapping[str, float]:
        return self._controls.settings()

    def positions(self) -> Mapping[str, float]:
        return self._controls.positions()

    def change(self, settings: Mapping[str, float]) -> None:
        self._controls.change(settings)
        self._engine.change(settings)

    def set_source(self, source_pu: Complexes) -> None:
        self._controls.set_source(source_pu)
        self._engine.set_source(source_pu)

    def skip(self, seconds: float) -> None:
        self._controls.skip(seconds)

    def snapshot(self) -> dict[str, Any]:
        return self._controls.snapshot()

    def restore(self, state: Mapping[str, Any]) -> None:
        self._controls.restore(state)

    def close(self) -> None:
        self._controls.close()
        self._engine.close()
