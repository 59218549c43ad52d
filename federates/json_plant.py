"""An outside plant that speaks our JSON messages, as our controller sees it."""

from dataclasses import replace
from functools import partial

from cosim.case import Case
from cosim.errors import RunError
from cosim.federation import protocol
from cosim.federation.messages import Messages
from cosim.federation.units import check_text
from cosim.signals import Decision, Measurement, Outcome
from federates.link import Link
from federates.responder import Responder, check_step
from federates.subscriptions import Subscriptions


class JsonPlant:
    """Made once all have joined. A step's result may come as late as the next step's state, as
    that is when a plant with a period first has the chance."""

    def __init__(self, case: Case, link: Link, responder: Responder) -> None:
        self._link, self._responder, self._messages = link, responder, Messages(case)
        self._step_seconds = case.scenario.time.step.total_seconds()
        self._decisions: dict[int, Decision | None] = {}
        self.subscriptions = Subscriptions(case, link)
        keys, roster = self._messages.keys, link.roster
        for key in (keys.result,) if responder.by_endpoint else (keys.state, keys.result):
            if key not in roster.publications:
                raise RunError(f"no federate publishes {key} as a global key")
            check_text(roster.publications[key])
        if responder.by_endpoint and (name := keys.endpoint("plant")) not in roster.endpoint_owners:
            raise RunError(f"no federate has the global endpoint {name} (federation.transport)")

    def warnings(self) -> list[str]:
        return self.subscriptions.warnings

    def step(self, step: int, skip: bool) -> tuple[Decision | None, Outcome]:
        """Answer this step's state, unless told to skip it, and wait for the result."""
        wait, start = self._responder.wait, step * self._step_seconds
        last_call = start + self._step_seconds + protocol.ANSWER_AT
        outcome = None
        if self._responder.by_endpoint:
            while outcome is None and self._link.time < last_call:
                state, outcome = wait(partial(self._receive, step, last_call), "result", step)
                self._reply(None if skip else state)
        else:
            state = wait(partial(self._read_state, step), "state", step)
            self._reply(None if skip else state)
            for time in (start + protocol.OBSERVE_AT, last_call):
                outcome = outcome or wait(partial(self._read_result, step, time), "result", step)
        if outcome is None:
            wait(partial(self._no_result, step), "result", step)
        assert outcome
        return self._decisions.pop(step, None), outcome

    def _reply(self, state: Measurement | None) -> None:
        if state:
            self._decisions[state.step] = self._responder.reply(state)

    # For the link's thread.

    def _read_state(self, step: int) -> Measurement | None:
        return self._with_subscriptions(self._responder.read_state(step))

    def _with_subscriptions(self, state: Measurement | None) -> Measurement | None:
        if state is None:
            return None
        self.subscriptions.read(state.step)
        self.subscriptions.require(state.step)
        return self.subscriptions.measured(state)

    def _receive(self, step: int, until: float) -> tuple[Measurement | None, Outcome | None]:
        state = self._responder.receive_state(until)
        outcome = self._read_result(step, self._link.time)
        return self._with_subscriptions(state), outcome

    def _read_result(self, step: int, time: float) -> Outcome | None:
        self._link.advance(time)
        key = self._messages.keys.result
        if (text := self._link.interfaces.new_text(key)) is None:
            return None
        outcome = self._messages.decode_result(text)
        check_step(key, outcome.step, step)
        subscribed = self.subscriptions
        return replace(outcome, source_pu=subscribed.source_pu, series=subscribed.current(step))

    def _no_result(self, step: int) -> None:
        key, roster = self._messages.keys.result, self._link.roster
        left = roster.has_left(roster.publications[key].owner)
        what = "left the federation before" if left else f"published no {key} in"
        raise RunError(f"the plant {what} step {step}")
