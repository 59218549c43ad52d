"""An engine on the plant's own circuit, driven in the terms of the controller's model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.case import Case
from cosim.plants.engine import Engine, Flow, Solve

_LOADS = 1  # this draw's place among those of one seed


def load_errors(case: Case) -> Floats:
    """Per load, the factor that `plant.load_error` puts on its profile."""
    plant, factors = case.scenario.plant, np.ones(len(case.feeder.loads))
    if plant.load_error:
        customers = case.load_indices(None)
        random = np.random.default_rng([plant.seed, _LOADS])
        factors[customers] += plant.load_error * random.uniform(-1, 1, len(customers))
    return factors


class LoadMap:
    """`plant.commands` may add and remove loads. An added one follows the mean of its kind."""

    def __init__(self, case: Case) -> None:
        model, actual = case.feeder.loads, case.actual.feeder.loads
        place = {load.name: index for index, load in enumerate(model)}
        self._place = np.array([place.get(load.name, -1) for load in actual], np.int64)
        self._known, self._count = self._place >= 0, len(model)
        self._nominal = case.actual.feeder.nominal_load
        self._kinds = [
            (added, alike)
            for kind in ("load", "solar")
            if (added := ~self._known & [load.follows == kind for load in actual]).any()
            and (alike := np.array([load.follows == kind for load in model], bool)).any()
        ]

    def to_plant(self, load: Floats) -> Floats:
        multipliers = self._nominal.copy()
        multipliers[self._known] = load[self._place[self._known]]
        for added, alike in self._kinds:
            multipliers[added] = load[alike].mean()
        return multipliers

    def to_model(self, per_load: Floats, missing: float) -> Floats:
        values = np.full(self._count, missing, float)
        values[self._place[self._known]] = per_load[self._known]
        return values


class Altered(Engine):
    def __init__(self, case: Case, open_engine: Callable[[Case], Engine]) -> None:
        self._engine, self._loads = open_engine(case.actual), LoadMap(case)
        # A source's shape scales the plant's own source; a grid's voltage takes its place.
        shaped = case.scenario.federation.source_voltage is None
        self._source_ratio = case.actual.feeder.source_pu / case.feeder.source_pu if shaped else 1

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._engine.warnings

    def solve(self, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float) -> Flow:
        return self._mapped(self._engine.solve, load, p_kw, q_kvar, seconds)

    def solve_by(self, settle: Callable[[Solve, float], Flow], seconds: float) -> Flow:
        return self._engine.solve_by(
            lambda solve, span: settle(partial(self._mapped, solve), span), seconds
        )

    def _mapped(
        self, solve: Solve, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float
    ) -> Flow:
        flow = solve(self._loads.to_plant(load), p_kw, q_kvar, seconds)
        if flow.load is None:
            return flow
        return replace(flow, load=self._loads.to_model(flow.load, np.nan))

    def expect(self, node_pu: Floats) -> None:
        self._engine.expect(node_pu)

    def settings(self) -> Mapping[str, float]:
        return self._engine.settings()

    def change(self, settings: Mapping[str, float]) -> None:
        self._engine.change(settings)

    def set_source(self, source_pu: Complexes) -> None:
        self._engine.set_source(source_pu * self._source_ratio)

    def positions(self) -> Mapping[str, float]:
        return self._engine.positions()

    def skip(self, seconds: float) -> None:
        self._engine.skip(seconds)

    def snapshot(self) -> dict[str, Any]:
        return self._engine.snapshot()

    def restore(self, state: Mapping[str, Any]) -> None:
        self._engine.restore(state)

    def close(self) -> None:
        self._engine.close()
