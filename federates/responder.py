"""The controller's side of the conversation with the plant: it reads a state, and answers it."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from cosim.case import Case
from cosim.dispatch.controller import Controller
from cosim.errors import RunError
from cosim.federation import protocol
from cosim.federation.messages import Messages
from cosim.signals import Decision, Measurement, Setpoints
from federates.link import Link

T = TypeVar("T")


class Responder:
    def __init__(self, case: Case, link: Link) -> None:
        self._link, self._messages = link, Messages(case)
        self.controller = Controller(case)
        self.by_endpoint = case.scenario.federation.transport == "endpoints"
        step, realtime = case.scenario.time.step, case.scenario.realtime
        self._step_seconds = step.total_seconds()
        self._budget = realtime.budget_seconds(step)
        self._newest = -1
        self.period = self._step_seconds / realtime.speed if realtime.speed else 0.0  # wall time

    def answer(self, step: int) -> None:
        """Answer the state of this step or, by endpoint, each one that arrives during it."""
        if not self.by_endpoint:
            self.reply(self.wait(partial(self.read_state, step), "state", step))
            return
        end = (step + 1) * self._step_seconds
        while self._link.time < end:
            self.reply(self.wait(partial(self.receive_state, end), "state", step))

    def wait(self, job: Callable[[], T], wanted: str, step: int) -> T:
        return self._link.call(job, f"the plant has hung: no {wanted} for step {step}", self.period)

    def decide(self, state: Measurement) -> Decision:
        deadline = None if self._budget is None else time.monotonic() + self._budget
        return self.controller.decide(state, deadline)

    def reply(self, state: Measurement | None) -> Decision | None:
        """Answer a state. There is none where it was lost, or is already out of date."""
        if state is None:
            return None
        decision = self.decide(state)
        text = self._messages.encode_setpoints(decision, self.controller.snapshot())
        self._link.submit(partial(self._send, text, decision.setpoints))
        return decision

    # For the link's thread.

    def read_state(self, step: int) -> Measurement | None:
        self._link.advance(step * self._step_seconds + protocol.ANSWER_AT)
        key = self._messages.keys.state
        if (text := self._link.interfaces.new_text(key)) is None:
            return None
        state = self._messages.decode_state(text)
        check_step(key, state.step, step)
        return state

    def receive_state(self, until: float) -> Measurement | None:
        """Wait for anything to arrive. Return the newest state, unless it was overtaken."""
        self._link.await_news(until)
        states = [self._messages.decode_state(text) for text, _ in self._link.interfaces.messages()]
        newest = max(states, key=lambda state: state.step, default=None)
        if newest is None or newest.step <= self._newest:
            return None
        current = int((self._link.time - protocol.AHEAD_AT) // self._step_seconds)
        check_step(self._messages.keys.endpoint("controller"), max(newest.step, current), current)
        self._newest = newest.step
        return newest

    def _send(self, text: str, setpoints: Setpoints) -> None:
        interfaces, keys = self._link.interfaces, self._messages.keys
        interfaces.publish(keys.setpoints, text)
        if self.by_endpoint:
            interfaces.send(text, keys.endpoint("plant"))
        if self._link.has_audience:
            for key, value in self._messages.device_scalars(setpoints).items():
                interfaces.publish(key, value)


def check_step(key: str, sent: int, current: int) -> None:
    if sent != current:
        raise RunError(
            f"bad message on {key}: step is {sent} during step {current}. Step k begins at HELICS"
            " time k * step_seconds"
        )
