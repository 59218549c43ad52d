"""An outside plant that speaks plain keys: it solves the network, and the devices stay ours."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.case import Case
from cosim.federation import protocol
from cosim.federation.keymap import KeyMap
from cosim.plants.engine import Engine, Flow
from cosim.plants.plant import Plant
from cosim.signals import Decision, Outcome, Setpoints
from federates.link import Link
from federates.readings import Readings
from federates.responder import Responder
from federates.subscriptions import Subscriptions


class MappedPlant:
    """Made once all have joined.

    Set-points go out just before their step starts, and readings are taken just before it ends.
    So a plant that is granted only the steps' starts applies each set-point in its own step.
    """

    def __init__(self, case: Case, link: Link, responder: Responder) -> None:
        self._link, self._responder = link, responder
        self._step_seconds = case.scenario.time.step.total_seconds()
        keymap = KeyMap(case)
        self._commands, self._readings = keymap.commands(), Readings(case, link, keymap)
        self.subscriptions = Subscriptions(case, link)
        self._devices = Plant(case, _NoNetwork(len(case.feeder.nodes)))
        self._held: Setpoints | None = None
        self._measured: dict[str, Any] = {"voltage_pu": None, "head_p_kw": None, "peak_kw": None}

    def warnings(self) -> list[str]:
        return [*self._readings.warnings, *self.subscriptions.warnings]

    def step(self, step: int, skip: bool) -> tuple[Decision | None, Outcome]:
        """Command this step, or hold the last set-points if told to skip it. Read the result."""
        devices, subscribed, decision = self._devices, self.subscriptions, None
        if not skip:
            state = subscribed.measured(replace(devices.measure(), **self._measured))
            subscribed.require(step)
            decision = self._responder.decide(state)
            self._held = decision.setpoints
        outcome = devices.apply(self._held or devices.idle())
        outcome = self._responder.wait(partial(self._exchange, outcome), "result", step)
        devices.set_soc(outcome.soc)
        self._measured["voltage_pu"] = outcome.monitor_pu
        if np.isfinite(head := outcome.head_p_kw):
            peak = self._measured["peak_kw"]
            self._measured |= {
                "head_p_kw": head,
                "peak_kw": head if peak is None else max(head, peak),
            }
        return decision, outcome

    def _exchange(self, outcome: Outcome) -> Outcome:
        link, subscribed, step = self._link, self.subscriptions, outcome.step
        kva = outcome.p_kw + 1j * outcome.q_kvar
        for command in self._commands:
            link.interfaces.publish(command.key, command.value(kva))
        if subscribed:
            link.advance(step * self._step_seconds + protocol.SUBSCRIBE_AT)
            subscribed.read(step)
        outcome = replace(outcome, source_pu=subscribed.source_pu, series=subscribed.current(step))
        link.advance((step + 1) * self._step_seconds + protocol.AHEAD_AT)
        subscribed.read(step + 1)
        return self._readings.completed(outcome)


class _NoNetwork(Engine):
    """An engine that solves nothing, so that a `Plant` clips set-points and stores energy alone."""

    def __init__(self, nodes: int) -> None:
        self._flow = Flow(np.full(nodes, np.nan, complex), np.nan, np.nan, np.nan)

    def solve(self, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float) -> Flow:
        return self._flow

    def settings(self) -> Mapping[str, float]:
        return {}

    def change(self, settings: Mapping[str, float]) -> None:
        """It has no taps or switches."""

    def set_source(self, source_pu: Complexes) -> None:
        """It has no source."""

    def close(self) -> None:
        """It holds nothing."""
