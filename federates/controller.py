"""The controller federate: it answers each state of the plant with set-points."""

import json
import time
from dataclasses import replace
from functools import partial

import numpy as np

from cosim.case import Case
from cosim.dispatch.controller import Controller
from cosim.errors import RunError
from cosim.federation import protocol
from cosim.federation.job import Job
from cosim.federation.messages import Messages
from cosim.signals import Decision, Measurement, Outcome, Setpoints
from federates import program
from federates.link import Link
from federates.process import Process, collect_again, die_with_parent

_PLANT = protocol.TITLES["powerflow"]


def work(job: Job, case: Case, link: Link, process: Process) -> None:
    if process.supervised and job.folder is None:
        die_with_parent()  # it has nothing to tidy
    loop = ControllerLoop(case, link)
    if job.folder is None:
        link.start(None, _PLANT)
        first_step = loop.take_layout()
        collect_again()
        for step in range(first_step, case.scenario.steps):
            loop.answer(step)
    else:
        _control_outside_plant(job, case, link, process, loop)


def _control_outside_plant(
    job: Job, case: Case, link: Link, process: Process, loop: "ControllerLoop"
) -> None:
    """With no plant of ours in the federation, the controller writes the run folder."""
    from cosim.results.recorder import Recorder
    from cosim.workflows.preflight import preflight

    assert job.folder
    scenario = case.scenario
    recorder = Recorder(case, job.folder, "run", force=job.force, resume=job.resume)
    findings = preflight(case)
    for line in findings.lines():
        process.tell("note", line)
    link.start(json.dumps(Messages(case).layout()), _PLANT)
    for key in (protocol.STATE, protocol.RESULT):
        if not link.is_published(key):
            raise RunError(f"no federate publishes {key} as a global key")
    recorder.begin(scenario.steps, findings.warnings, findings.model_error_pu)
    process.tell("started", done=0, total=scenario.steps)
    with (
        program.recording(recorder, process, protocol.TITLES["controller"], lambda: ()),
        process.stoppable(),
    ):
        began = time.monotonic()
        for step in range(scenario.steps):
            # A paced plant that has moved on is waiting for a later step's answer.
            is_over = loop.period and time.monotonic() - began > (step + 1) * loop.period
            decision = loop.answer(step, skip=bool(is_over))
            outcome = loop.result(step)
            if decision is None:
                unknown = np.full(len(outcome.p_kw), np.nan)
                decision = Decision(Setpoints(step, unknown, unknown), "skipped")
            missed = {"missed": int(decision.status == "skipped")}
            recorder.add(replace(decision, figures={**decision.figures, **missed}), outcome)
            recorder.writer.flush()  # the wait for an outside plant may be long
            process.tell("step", done=step + 1)


class ControllerLoop:
    def __init__(self, case: Case, link: Link) -> None:
        self._link, self._messages = link, Messages(case)
        self._controller = Controller(case)
        step, realtime = case.scenario.time.step, case.scenario.realtime
        self._step_seconds = step.total_seconds()
        self._budget = realtime.budget_seconds(step)
        self.period = self._step_seconds / realtime.speed if realtime.speed else 0.0  # wall time

    def take_layout(self) -> int:
        """Check that the plant runs the same case, and return the step that it starts at."""
        text = self._link.call(partial(self._link.new_text, protocol.LAYOUT), "no layout came")
        if text is None:
            raise RunError(
                f"the plant published no {protocol.LAYOUT}. For a plant that is not ours, set"
                ' federation.plant = "outside"'
            )
        theirs = json.loads(text)
        for key, ours in self._messages.layout().items():
            if key != "first_step" and theirs.get(key) != ours:
                raise RunError(
                    f"the plant and the controller were given different scenarios: {key} differs"
                )
        if theirs.get("memory"):
            self._controller.restore(theirs["memory"])
        return theirs["first_step"]

    def answer(self, step: int, skip: bool = False) -> Decision | None:
        """Answer this step's state. There is none where it was lost, or is already out of date."""
        link = self._link
        state = link.call(
            partial(self._read_state, step),
            f"the plant has hung: no state for step {step}",
            self.period,
        )
        if state is None or skip:
            return None
        deadline = None if self._budget is None else time.monotonic() + self._budget
        decision = self._controller.decide(state, deadline)
        text = self._messages.encode_setpoints(decision, self._controller.snapshot())
        link.submit(partial(self._send, text, decision.setpoints))
        return decision

    def result(self, step: int) -> Outcome:
        silence = f"the plant has hung: no result for step {step}"
        return self._link.call(partial(self._read_result, step), silence, self.period)

    def _read_state(self, step: int) -> Measurement | None:
        self._link.advance(step * self._step_seconds + protocol.ANSWER_AT)
        text = self._link.new_text(protocol.STATE)
        if text is None:
            return None
        state = self._messages.decode_state(text)
        _check_step(protocol.STATE, state.step, step)
        return state

    def _send(self, text: str, setpoints: Setpoints) -> None:
        self._link.publish(protocol.SETPOINTS, text)
        if self._link.has_audience:
            for key, value in self._messages.device_scalars(setpoints).items():
                self._link.publish(key, value)

    def _read_result(self, step: int) -> Outcome:
        self._link.advance(step * self._step_seconds + protocol.OBSERVE_AT)
        text = self._link.new_text(protocol.RESULT)
        if text is None:
            left = self._link.has_left(protocol.RESULT)
            what = "left the federation before" if left else f"published no {protocol.RESULT} in"
            raise RunError(f"the plant {what} step {step}")
        outcome = self._messages.decode_result(text)
        _check_step(protocol.RESULT, outcome.step, step)
        return outcome


def _check_step(key: str, sent: int, current: int) -> None:
    if sent != current:
        raise RunError(
            f"bad message on {key}: step is {sent} during step {current}. Step k begins at HELICS"
            " time k * step_seconds"
        )


if __name__ == "__main__":
    program.main("controller", __doc__, work)
