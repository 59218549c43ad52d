"""Active controls for an engine that does not run the model's own."""

from collections.abc import Mapping

from cosim.arrays import Complexes, Floats
from cosim.case import Case
from cosim.plants.engine import Engine, Flow
from cosim.plants.opendss import OpendssEngine


class Regulated:
    """OpenDSS moves the regulators and capacitors; `engine` solves the flow that results."""

    def __init__(self, case: Case, engine: Engine) -> None:
        self._engine, self._controls = engine, OpendssEngine(case)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*getattr(self._engine, "warnings", ()), *self._controls.warnings)

    def solve(self, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float) -> Flow:
        before = self._controls.settings()
        self._controls.solve(load, p_kw, q_kvar, seconds)
        if self._controls.settings() != before:
            self._engine.change(self._controls.all_settings())
        return self._engine.solve(load, p_kw, q_kvar, seconds)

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

    def close(self) -> None:
        self._controls.close()
        self._engine.close()
