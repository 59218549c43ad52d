"""The controller federate: it answers each state of the plant with set-points."""

import json
import time
from dataclasses import replace

import numpy as np

from cosim.case import Case
from cosim.errors import RunError
from cosim.federation import protocol
from cosim.federation.job import Job
from cosim.federation.messages import Messages
from cosim.signals import Decision, Setpoints
from federates import program
from federates.link import Link
from federates.process import Process, collect_again, die_with_parent
from federates.responder import Responder

_PLANT = protocol.TITLES["powerflow"]


def work(job: Job, case: Case, link: Link, process: Process) -> None:
    if process.supervised and job.folder is None:
        die_with_parent()  # it has nothing to tidy
    responder = Responder(case, link)
    if job.folder is None:
        link.await_members(_PLANT)
        link.start(None)
        first_step = _take_layout(case, link, responder)
        collect_again()
        for step in range(first_step, case.scenario.steps):
            responder.answer(step)
    else:
        _control_outside_plant(job, case, link, process, responder)


def _take_layout(case: Case, link: Link, responder: Responder) -> int:
    """Check that the plant runs the same case, and return the step that it starts at."""
    messages = Messages(case)
    text = link.call(lambda: link.interfaces.new_text(messages.keys.layout), "no layout came")
    if len(link.roster.names) == 1:
        raise RunError("the broker began without the plant. Start it with --federates=2 or more")
    if text is None:
        raise RunError(
            f"the plant published no {messages.keys.layout}. For a plant that is not ours, set"
            ' federation.plant = "outside"'
        )
    theirs = json.loads(text)
    for key, ours in messages.layout().items():
        if key != "first_step" and theirs.get(key) != ours:
            raise RunError(
                f"the plant and the controller were given different scenarios: {key} differs"
            )
    if theirs.get("memory"):
        responder.controller.restore(theirs["memory"])
    return theirs["first_step"]


def _control_outside_plant(
    job: Job, case: Case, link: Link, process: Process, responder: Responder
) -> None:
    """With no plant of ours in the federation, the controller writes the run folder."""
    from cosim.results.recorder import Recorder
    from cosim.workflows.preflight import preflight
    from federates.json_plant import JsonPlant
    from federates.mapped_plant import MappedPlant

    assert job.folder
    scenario = case.scenario
    recorder = Recorder(case, job.folder, "run", force=job.force, resume=job.resume)
    findings = preflight(case)
    for line in findings.lines():
        process.tell("note", line)
    link.await_members(_PLANT)
    plant = (MappedPlant if scenario.federation.keys else JsonPlant)(case, link, responder)
    link.start(json.dumps(Messages(case).layout()), ahead=isinstance(plant, MappedPlant))
    recorder.begin(scenario.steps, findings.warnings, findings.model_error_pu)
    process.tell("started", done=0, total=scenario.steps)
    with (
        program.recording(recorder, process, protocol.TITLES["controller"], plant.warnings),
        process.stoppable(),
    ):
        began, period = time.monotonic(), responder.period
        for step in range(scenario.steps):
            # A paced plant that has moved on is waiting for a later step's answer.
            is_over = bool(period) and time.monotonic() - began > (step + 1) * period
            decision, outcome = plant.step(step, skip=is_over)
            if decision is None:
                unknown = np.full(len(outcome.p_kw), np.nan)
                decision = Decision(Setpoints(step, unknown, unknown), "skipped")
            missed = {"missed": int(decision.status == "skipped")}
            with process.writing:
                recorder.add(replace(decision, figures={**decision.figures, **missed}), outcome)
                recorder.writer.flush()  # the wait for an outside plant may be long
            process.tell("step", done=step + 1)
        link.call(lambda: plant.subscriptions.close(scenario.steps - 1), "no reply came")


if __name__ == "__main__":
    program.main("controller", __doc__, work)
