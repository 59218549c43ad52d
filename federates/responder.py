"""The controller's side of the conversation with the plant: it reads a state, and answers it."""

import time
from collections.abc import Callable, Iterator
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

_LOOKS_PER_STEP = 60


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
        for look in self.looks(step):
            self.reply(self.wait(partial(self.read_state, step, look), "state", step))

    def looks(self, step: int) -> Iterator[float]:
        """The times at which to look for a state: once, or by endpoint until this step's has come.

        To be woken by each message would be exact, but with a filter on the endpoint HELICS 3.6
        then deadlocks at random.
        """
        for look in range(_LOOKS_PER_STEP if self.by_endpoint else 1):
            if self._newest < step:
                yield (step + look / _LOOKS_PER_STEP) * self._step_seconds + protocol.ANSWER_AT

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

    def read_state(self, step: int, time: float) -> Measurement | None:
        """The newest state that has come by this time, unless it was overtaken."""
        interfaces, key = self._link.interfaces, self._messages.keys.state
        self._link.advance(time)
        if self.by_endpoint:
            texts = [text for text, _ in interfaces.messages()]
        else:
            texts = [] if (text := interfaces.new_text(key)) is None else [text]
        newest = max(map(self._messages.decode_state, texts), key=lambda s: s.step, default=None)
        if newest is None:
            return None
        check_step(key, max(newest.step, step) if self.by_endpoint else newest.step, step)
        if newest.step <= self._newest:
            return None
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
