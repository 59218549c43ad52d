"""Active controls that keep their time delays and dead times, on any engine."""

from collections.abc import Callable, Mapping
from typing import Any

from cosim.arrays import Complexes, Floats, Ints
from cosim.case import Case
from cosim.errors import InputError
from cosim.network.positions.admittances import Admittances
from cosim.network.positions.local import LocalControls
from cosim.plants.engine import Engine, Flow, Solve


class Delayed(Engine):
    """The engine's own controls are frozen. A step's flow is the one at its end."""

    def __init__(self, case: Case, open_frozen: Callable[[], Engine]) -> None:
        assert case.units
        if case.units.unforeseen:
            raise InputError(
                f"{case.scenario.source}: feeder.control_delays: {case.units.unforeseen[0]} is of a"
                " kind that only OpenDSS can run. Disable it in feeder.commands, or remove the key."
            )
        self._case, self._units, self._engine = case, case.units, open_frozen()
        self._local = LocalControls(case.units, case.scenario.time, delays=True)
        self._switches: Mapping[str, float] = {}
        self._admittances = Admittances(case.units, case.feeder, {})
        self._elapsed = 0.0

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._engine.warnings

    def solve(self, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float) -> Flow:
        return self.solve_by(lambda solve, span: solve(load, p_kw, q_kvar, span), seconds)

    def solve_by(self, settle: Callable[[Solve, float], Flow], seconds: float) -> Flow:
        engine, units = self._engine, self._units
        flows = [settle(engine.solve, seconds)]
        if (switches := units.without(engine.settings())) != self._switches:
            self._switches = switches
            self._admittances = Admittances(units, self._case.feeder_at(switches), switches)

        def solve_at(positions: Ints) -> Complexes:
            own = zip(units.all, positions.tolist(), strict=True)
            engine.change({k: v for unit, at in own for k, v in unit.settings(at).items()})
            flows.append(settle(engine.solve, 0))
            return flows[-1].voltages

        span, self._elapsed = (self._elapsed, self._elapsed + seconds), self._elapsed + seconds
        positions = units.positions(engine.settings())
        feeder, self._local.held = self._case.feeder, units.held(engine.settings())
        self._local.act(feeder, self._admittances, span, positions, flows[0].voltages, solve_at)
        return flows[-1]

    def settings(self) -> Mapping[str, float]:
        return self._engine.settings()

    def positions(self) -> Mapping[str, float]:
        fields = {"tap": "tap", "capacitor": "step"}
        own = zip(self._units.all, self._units.positions(self.settings()).tolist(), strict=True)
        return {f"{unit.name}.{fields[unit.kind]}": at for unit, at in own}

    def change(self, settings: Mapping[str, float]) -> None:
        self._engine.change(settings)

    def set_source(self, source_pu: Complexes) -> None:
        self._engine.set_source(source_pu)

    def skip(self, seconds: float) -> None:
        self._elapsed += seconds
        self._engine.skip(seconds)

    def snapshot(self) -> dict[str, Any]:
        return {"engine": self._engine.snapshot(), "timers": self._local.snapshot()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._engine.restore(state["engine"])
        self._local.restore(state["timers"])

    def close(self) -> None:
        self._engine.close()
