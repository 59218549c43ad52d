"""The plant's side of the conversation with the controller.

It keeps to HELICS's ordinary time coordination, and so falls behind a paced plant while the
controller is late. It then passes through the steps that are over without publishing their
states, so that any controller skips to the newest state.
"""

import math
import queue
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import numpy as np

from cosim.case import Case
from cosim.errors import RunError
from cosim.federation import protocol
from cosim.federation.messages import Messages
from cosim.signals import Decision, Measurement, Outcome, Setpoints
from federates.link import Link


class Exchange:
    def __init__(self, case: Case, link: Link, memory: Any) -> None:
        self.memory = memory  # the controller's own state, as it last sent it
        self._fleet, self._link, self._messages = case.fleet, link, Messages(case)
        self._step_seconds = case.scenario.time.step.total_seconds()
        self._outside = case.scenario.federation.controller == "outside"
        self._newest = -1
        self._answers: queue.SimpleQueue[tuple[Decision, int, float]] = queue.SimpleQueue()
        self._open: deque[tuple[Future[None], int]] = deque()  # steps that await their turn
        self._heard_at = time.monotonic()
        self._scalar_keys = [
            (row, index, protocol.device_key("controller", device.name, quantity))
            for row, quantity in enumerate(protocol.DEVICE_SCALARS)
            for index, device in enumerate(case.fleet.devices)
        ]
        self._scalars = np.full((2, len(case.fleet.devices)), np.nan)

    def check_controller(self) -> None:
        """Once all have joined: HELICS itself says nothing of a misspelt key."""
        self._scalar_keys = [
            each for each in self._scalar_keys if self._outside and self._link.is_published(each[2])
        ]
        keys = [protocol.SETPOINTS, *(key for _, _, key in self._scalar_keys)]
        self._command_keys = [key for key in keys if self._link.is_published(key)]
        if not self._command_keys:
            raise RunError(
                f"no federate publishes {protocol.SETPOINTS}, nor any device's"
                f" {protocol.device_key('controller', 'NAME', 'p_kw')} or q_kvar, as a global key"
            )

    def offer(self, step: int, state: Measurement | None, began: float) -> "Future[None]":
        """Start a step's exchange. The future is done when the state has left."""
        self._newest = step
        if not self._open:
            self._heard_at = time.monotonic()
        sent = self._link.submit(lambda: self._send_state(step, state))
        self._open.append((self._link.submit(lambda: self._collect(step, began)), step))
        if not self._link.has_audience:
            # No result is published, so the next grant can be fetched while the plant solves.
            self._link.submit(lambda: self._link.advance((step + 1) * self._step_seconds))
        return sent

    def report(self, outcome: Outcome) -> None:
        if self._link.has_audience:
            self._link.submit(lambda: self._send_result(outcome))

    def wait(
        self, future: "Future[None] | None", until: float, meanwhile: Callable[[], None]
    ) -> None:
        """Wait for a future, or with None for the time alone. A silent controller ends the run."""

        def watch() -> None:
            self._check_for_hang()
            meanwhile()

        self._link.done_by(future or Future(), until, watch)
        self._check_for_hang()

    def wait_for_answer(self, meanwhile: Callable[[], None], until: float = math.inf) -> None:
        if self._open:
            self.wait(self._open[-1][0], until, meanwhile)

    def answers(self) -> Iterator[tuple[Decision, int, float]]:
        """Those that have come since the last call, with the step and the wall time into it."""
        for _ in range(self._answers.qsize()):
            yield self._answers.get()

    def _check_for_hang(self) -> None:
        while self._open and self._open[0][0].done():
            self._open.popleft()
        if self._open and time.monotonic() - self._heard_at > self._link.timeout.total_seconds():
            raise self._link.hung(f"the controller has hung: no answer to step {self._open[0][1]}")

    def _send_state(self, step: int, state: Measurement | None) -> None:
        self._link.advance(step * self._step_seconds)
        self._sent = state is not None and step == self._newest
        if state and self._sent:
            self._link.publish(protocol.STATE, self._messages.encode_state(state))

    def _collect(self, step: int, began: float) -> None:
        link = self._link
        link.advance(step * self._step_seconds + protocol.APPLY_AT)
        self._heard_at = now = time.monotonic()
        decision = self._read_message(step) or self._read_scalars(step)
        if decision:
            self._answers.put((decision, step, now - began))
        elif self._sent and link.has_left(self._command_keys[0]):
            raise RunError(f"the controller left the federation before it answered step {step}")

    def _read_message(self, step: int) -> Decision | None:
        text = self._link.new_text(protocol.SETPOINTS)
        if text is None:
            return None
        decision, self.memory = self._messages.decode_setpoints(text)
        if decision.setpoints.step > step:
            raise RunError(
                f"bad message on {protocol.SETPOINTS}: step is {decision.setpoints.step} during"
                f" step {step}. Answer with the step of {protocol.STATE}"
            )
        return decision

    def _read_scalars(self, step: int) -> Decision | None:
        """Each device's latest plain numbers. As HELICS values do, they stand until changed."""
        for row, index, key in self._scalar_keys:
            if (value := self._link.new_number(key)) is None:
                continue
            if not math.isfinite(value) or value <= -1e48:  # HELICS's mark for "not a number"
                raise RunError(f"bad message on {key}: it is NaN, or not a finite number")
            self._scalars[row, index] = value
        if np.isnan(self._scalars).all():
            return None
        fleet = self._fleet
        p_kw, q_kvar = (self._scalars / fleet.membership.sum(axis=0))[:, fleet.owner]
        return Decision(Setpoints(step, p_kw, q_kvar), "outside")

    def _send_result(self, outcome: Outcome) -> None:
        link = self._link
        link.publish(protocol.RESULT, self._messages.encode_result(outcome))
        link.publish(protocol.VOLTAGES, outcome.node_pu.tolist())
        for quantity in protocol.PLANT_SCALARS:
            link.publish(f"plant/{quantity}", getattr(outcome, quantity))
        for key, value in self._messages.device_scalars(outcome).items():
            link.publish(key, value)
