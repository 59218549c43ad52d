"""Lets the devices that follow curves settle on them, whichever engine solves the feeder."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.case import Case
from cosim.devices.autonomy import autonomous_devices, set_in_service
from cosim.network.autonomous import AutonomousFlow
from cosim.network.feeder import BASE_KVA
from cosim.network.powerflow import PowerFlow
from cosim.plants.engine import Engine, Flow, Solve

CURVE_TOLERANCE = 1e-3  # of a device's rating: further from its curves than this is a fault

_SETTLED = 1e-6
_MOST_ROUNDS = 30
_GLM_REHEARSALS = 3  # each solve takes a second of GridLAB-D's clock, and a step has few to spare
_UNSETTLED = (
    "In some steps the inverters did not settle on their curves to within 0.1% of their rating."
    " Other controls of the model may be working against them."
)


class Settling:
    """The engine's own voltages decide when they rest. Our power flow only proposes each try."""

    def __init__(self, case: Case) -> None:
        self._case, self._fleet = case, case.fleet
        self._built: tuple[Mapping[str, float], AutonomousFlow] | None = None
        self.warnings: tuple[str, ...] = ()

    def solve(
        self,
        engine: Engine,
        load: Floats,
        kva: Complexes,
        seconds: float,
        working: Bools,
        held: Collection[int],
        source_pu: Complexes | None,
    ) -> tuple[Flow, Complexes]:
        """One step's flow, and the power per terminal. The `held` terminals give what they must.

        `kva` is the clipped commands, with NaN for real power where the engine runs a terminal.
        """
        free = self._fleet.on_curves.copy()
        if not free.any():
            return engine.solve(load, kva.real, kva.imag, seconds), kva
        free[list(held)] = False
        is_glm = self._case.opendss is None
        rehearsals = [0.0] * _GLM_REHEARSALS * is_glm
        if not free.any():  # a replay, which must keep the same clock
            flows = [engine.solve(load, kva.real, kva.imag, s) for s in (*rehearsals, seconds)]
            return flows[-1], kva

        given = kva

        def settle(solve: Solve, span: float) -> Flow:
            nonlocal given
            spans, flow, off = [*rehearsals, span], None, np.inf
            for count in range(_MOST_ROUNDS):
                model = self._model(engine.settings(), working, source_pu)
                given = self._propose(model, load, kva, free, flow, given)
                flow = solve(load, given.real, given.imag, sum(spans[count : count + 1]))
                before, off = off, self.distance(kva, given, flow.voltages, working)[free].max()
                # Good enough, where trying again would move a model's clock or has stopped helping.
                near = off < CURVE_TOLERANCE and (is_glm or off > before / 2)
                if count + 1 >= len(spans) and (off < _SETTLED or near):
                    break
            else:
                self.warnings = (_UNSETTLED,)
            assert flow is not None
            return flow

        return engine.solve_by(settle, seconds), given

    def due(self, kva: Complexes, voltages: Complexes, working: Bools) -> Complexes:
        """Per terminal, what the curves make of the clipped commands at these voltages."""
        model = self._model(self._built[0] if self._built else {}, working, None)
        model.offset_pu[:] = 0
        injection = np.nan_to_num(kva[None]) / BASE_KVA
        load = self._case.feeder.nominal_load[None]
        return BASE_KVA * model.realised(load, injection, voltages[None])[1][0]

    def distance(
        self, kva: Complexes, given: Complexes, voltages: Complexes, working: Bools
    ) -> Floats:
        """Per terminal, how far `given` is from `due`, as a share of its rating."""
        return np.abs(self.due(kva, voltages, working) - given) / self._fleet.terminal_kva

    def _propose(
        self,
        model: AutonomousFlow,
        load: Floats,
        kva: Complexes,
        free: Bools,
        last: Flow | None,
        given: Complexes,
    ) -> Complexes:
        """The point on the curves in our model, once that is corrected by the engine's last try."""
        others, start = kva, None
        model.offset_pu[:] = 0
        if last is not None:
            if last.load is not None:
                load = np.where(np.isnan(last.load), load, last.load)
            if last.own_kva is not None:
                others = np.where(np.isnan(kva), last.own_kva, kva)
            tried = np.nan_to_num(np.where(free, given, others))[None] / BASE_KVA
            start = PowerFlow.solve(model, load[None], tried, last.voltages)
            model.offset_pu = (model.meters.read(last.voltages[None]) - model.meters.read(start))[0]
        point = load[None], np.nan_to_num(others)[None] / BASE_KVA
        settled = model.realised(*point, model.solve(*point, start))[1][0]
        return np.where(free, BASE_KVA * settled, kva)

    def _model(
        self, settings: Mapping[str, float], working: Bools, source_pu: Complexes | None
    ) -> AutonomousFlow:
        fleet = self._fleet
        if self._built is None or self._built[0] != settings:
            # The engine runs the model's own inverters, and tells what they gave.
            feeder = replace(self._case.feeder_at(settings), autonomous=())
            devices = autonomous_devices(fleet, np.arange(len(fleet.terminals)))
            self._built = dict(settings), AutonomousFlow(feeder, fleet.ports, devices)
        model = self._built[1]
        if source_pu is not None and not np.array_equal(source_pu, model.feeder.source_pu):
            model.set_source(source_pu)
        set_in_service(model, fleet, working)
        return model
