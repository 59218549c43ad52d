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

from cosim.case import Case
from cosim.errors import RunError
from cosim.federation import protocol
from cosim.federation.messages import Messages
from cosim.signals import Decision, Measurement, Outcome
from federates.answers import Answers
from federates.link import Link
from federates.roster import Timing
from federates.subscriptions import Subscriptions

Arrival = tuple[Decision, int, float, float]  # as `Inbox.receive` takes them


class Exchange:
    """Made once all have joined."""

    def __init__(self, case: Case, link: Link, memory: Any) -> None:
        scenario, federation = case.scenario, case.scenario.federation
        self._link, self._messages = link, Messages(case)
        self._step_seconds, self._last_step = scenario.time.step.total_seconds(), scenario.steps - 1
        self._by_endpoint = federation.transport == "endpoints"
        self._reader = Answers(case, link, memory)
        self.subscriptions = Subscriptions(case, link)
        self._newest = -1
        self._arrivals: queue.SimpleQueue[Arrival] = queue.SimpleQueue()
        self._open: deque[tuple[Future[None], str]] = deque()  # jobs, and what their silence means
        self._heard_at = time.monotonic()

        timing = Timing()
        if federation.controller == "outside":
            controller = self._reader.controller
            timing = link.call(lambda: link.roster.timing(controller), "no reply came")
        period, offset, self._runs_ahead = timing
        # A controller with a period is granted the step's start, so the state must be there by
        # then. If it can answer later in the step, as a delayed message can, it is waited for.
        self._period, self.sends_ahead = period, period > 0
        deadline = scenario.realtime.deadline_seconds(scenario.time.step)
        may_be_late = self._by_endpoint or 0 < period <= deadline or offset >= protocol.APPLY_AT
        latest = self._step_seconds + 2 * protocol.AHEAD_AT
        self._last_call = min(deadline + protocol.APPLY_AT, latest) if may_be_late else None

    @property
    def memory(self) -> Any:
        return self._reader.memory

    @property
    def warnings(self) -> list[str]:
        return [*self._reader.warnings, *self.subscriptions.warnings]

    def offer(self, step: int, state: Measurement | None, began: float) -> "Future[None]":
        """Start a step's exchange. The future is done when the state has left."""
        link, self._newest = self._link, step
        if not self._open:
            self._heard_at = time.monotonic()
        sent = link.submit(lambda: self._send_state(step, state))
        if self.subscriptions:
            self._open.append(
                (sent, f"a federate that we subscribe to has hung before step {step}")
            )
        silence = f"the controller has hung: no answer to step {step}"
        self._open.append((link.submit(lambda: self._collect(step, began)), silence))
        if not link.has_audience:
            # No result is published, so the next grant can be fetched while the plant solves.
            link.submit(lambda: link.advance((step + 1) * self._step_seconds))
        return sent

    def report(self, outcome: Outcome) -> None:
        if self._link.has_audience:
            self._link.submit(lambda: self._send_result(outcome))

    def close(self) -> None:
        """After the last step. A paced plant does not wait for a late controller."""
        if self._link.has_audience:
            self._link.submit(lambda: self._reader.close(self._last_step))
            closed = self._link.submit(lambda: self.subscriptions.close(self._last_step))
            self._link.done_by(closed, time.monotonic() + 2)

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

    def answers(self) -> Iterator[Arrival]:
        """Those that have come since the last call."""
        for _ in range(self._arrivals.qsize()):
            yield self._arrivals.get()

    def _check_for_hang(self) -> None:
        while self._open and self._open[0][0].done():
            self._open.popleft()
        if self._open and time.monotonic() - self._heard_at > self._link.timeout.total_seconds():
            raise self._link.hung(self._open[0][1])

    def _send_state(self, step: int, state: Measurement | None) -> None:
        link, start = self._link, step * self._step_seconds
        self._sent = False
        if self.sends_ahead:
            link.advance(start + protocol.AHEAD_AT)
            self._publish_state(state)
        link.advance(start)
        if self.subscriptions:
            link.advance(start + protocol.SUBSCRIBE_AT)
            self.subscriptions.read(step)
            self.subscriptions.require(step)
        if self.subscriptions or not self.sends_ahead:
            self._publish_state(state)

    def _publish_state(self, state: Measurement | None) -> None:
        if state is None or state.step != self._newest:
            return
        self._sent, keys = True, self._messages.keys
        text = self._messages.encode_state(self.subscriptions.measured(state))
        self._link.interfaces.publish(keys.state, text)
        if self._by_endpoint:
            self._link.interfaces.send(text, keys.endpoint("controller"))

    def _collect(self, step: int, began: float) -> None:
        link, start = self._link, step * self._step_seconds
        link.advance(start + protocol.APPLY_AT)
        answers = self._reader.read(step)
        if self._last_call and all(decision.setpoints.step < step for decision, _ in answers):
            link.advance(start + self._last_call)
            answers += self._reader.read(step)
        self._heard_at = now = time.monotonic()
        answers = answers or [(decision, None) for decision in self._reader.standing(step)]
        for decision, transit in answers:
            sent_in = step if transit is None else decision.setpoints.step
            self._arrivals.put((decision, sent_in, now - began, transit or 0.0))
        # Near the end, a controller may leave with its answer under way, or its last turn taken.
        left_seconds = (self._last_step + 1 - step) * self._step_seconds
        excused = left_seconds < self._period or (self._by_endpoint and step == self._last_step)
        unanswered = self._sent and not (answers or excused or self._runs_ahead)
        if unanswered and link.roster.has_left(self._reader.controller):
            raise RunError(f"the controller left the federation before it answered step {step}")

    def _send_result(self, outcome: Outcome) -> None:
        keys, publish = self._messages.keys, self._link.interfaces.publish
        publish(keys.result, self._messages.encode_result(outcome))
        publish(keys.voltages, outcome.node_pu.tolist())
        publish(keys.head_power, 1e3 * complex(outcome.head_p_kw, outcome.head_q_kvar))
        for quantity in protocol.PLANT_SCALARS:
            publish(keys.named(f"plant/{quantity}"), getattr(outcome, quantity))
        for key, value in self._messages.device_scalars(outcome).items():
            publish(key, value)
