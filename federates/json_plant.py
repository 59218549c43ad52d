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
        self.subscriptions = Subscriptions(case, link)
        self._state: Measurement | None = None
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
        wait = self._responder.wait
        decision = None
        for look in self._responder.looks(step):
            state = wait(partial(self._read_state, step, look), "state", step)
            if state and not skip:
                answer = self._responder.reply(state)
                decision = answer if state.step == step else None
        return decision, wait(partial(self._read_result, step), "result", step)

    # For the link's thread.

    def _read_state(self, step: int, time: float) -> Measurement | None:
        state = self._responder.read_state(step, time)
        self.subscriptions.read(step)
        self.subscriptions.require(step)
        if state:
            self._state = state = self.subscriptions.measured(state)
        return state

    def _read_result(self, step: int) -> Outcome:
        link, key = self._link, self._messages.keys.result
        for offset in (protocol.OBSERVE_AT, self._step_seconds + protocol.ANSWER_AT):
            link.advance(step * self._step_seconds + offset)
            if (text := link.interfaces.new_text(key)) is not None:
                outcome = self._messages.decode_result(text)
                check_step(key, outcome.step, step)
                if not (state := self._state) or state.step != step:
                    return outcome
                series = {name: float(values[0]) for name, values in state.series.items()}
                return replace(outcome, source_pu=state.source_pu, series=series)
        left = link.roster.has_left(link.roster.publications[key].owner)
        what = "left the federation before" if left else f"published no {key} in"
        raise RunError(f"the plant {what} step {step}")
