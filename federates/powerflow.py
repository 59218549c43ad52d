"""The power-flow federate: it steps the plant, keeps the clock, and writes the run folder."""

import json
import math
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from cosim.case import Case
from cosim.errors import RunError
from cosim.federation import protocol
from cosim.federation.impairments import Impairments
from cosim.federation.inbox import Inbox
from cosim.federation.job import Job
from cosim.federation.messages import Messages
from cosim.hil import gateway
from cosim.plants.baseline import Baseline
from cosim.plants.events import apply_events, check_events
from cosim.plants.plant import Plant
from cosim.results.recorder import Recorder
from cosim.signals import Decision, Outcome, Setpoints
from cosim.workflows.preflight import preflight
from federates import program
from federates.exchange import Exchange
from federates.link import Link
from federates.process import Process

_TRANSIT_SECONDS = 0.002


def work(job: Job, case: Case, link: Link, process: Process) -> None:
    assert job.folder
    check_events(case)
    gateway.check(case)
    recorder = Recorder(case, job.folder, "run", force=job.force, resume=job.resume)
    with (
        closing(Plant(case)) as plant,
        closing(Baseline(case)) as baseline,
        ExitStack() as hardware,
    ):
        findings = preflight(case, plant.warnings)
        for line in findings.lines():
            process.tell("note", line)
        loop = PlantLoop(case, plant, baseline, link, recorder, process)
        link.start(json.dumps(loop.layout()), protocol.TITLES["controller"])
        loop.exchange.check_controller()
        with process.stoppable():
            if case.scenario.sunspec.enabled:
                loop.gateway = hardware.enter_context(gateway.Gateway(case, plant))
            recorder.begin(case.scenario.steps, findings.warnings, findings.model_error_pu)
            process.tell("started", done=plant.step, total=case.scenario.steps)
            title = protocol.TITLES["powerflow"]
            # Left in reverse, so hardware is made safe before anything else is tidied.
            with (
                program.recording(
                    recorder, process, title, lambda: [*plant.warnings, *baseline.warnings]
                ),
                closing(loop),
                hardware,
                process.stoppable(),
            ):
                loop.run()


class PlantLoop:
    """Unpaced, each step waits for the controller. Paced, it waits for the clock alone."""

    def __init__(
        self,
        case: Case,
        plant: Plant,
        baseline: Baseline,
        link: Link,
        recorder: Recorder,
        process: Process,
    ) -> None:
        self._case, self._plant, self._baseline = case, plant, baseline
        self._recorder, self._process = recorder, process
        self._impairments, self._inbox = Impairments(case.scenario.link), Inbox(case.scenario)
        self._unrecorded: tuple[Decision, Outcome, dict[str, Any]] | None = None
        self.gateway: gateway.Gateway | None = None
        checkpoint = recorder.checkpoint or {}
        self.exchange = Exchange(case, link, checkpoint.get("memory"))
        if checkpoint:
            plant.restore(checkpoint["plant"])
            baseline.restore(checkpoint["baseline"])
            self._inbox.restore(checkpoint["inbox"])
        self._told = plant.step

    def layout(self) -> dict[str, Any]:
        resumed = {"first_step": self._plant.step, "memory": self.exchange.memory}
        return Messages(self._case).layout() | resumed

    def run(self) -> None:
        scenario, exchange = self._case.scenario, self.exchange
        speed, step_length = scenario.realtime.speed, scenario.time.step
        began = time.monotonic()
        for step in range(self._plant.step, scenario.steps):
            began = began if speed else time.monotonic()
            events = apply_events(self._plant, self._case, step)
            sent = exchange.offer(step, self._impairments.observed(self._plant.measure()), began)
            if speed:
                idle = self._plant.idle()
                deadline = scenario.realtime.deadline_seconds(step_length) / speed
                exchange.wait(None, began + deadline, self._flush)
                late_by = time.monotonic() - began - deadline
                self._apply(idle, events, {"deadline_seconds": deadline, "jitter_seconds": late_by})
                self._record()
                began += step_length.total_seconds() / speed
                exchange.wait(None, began, self._flush)
            else:
                exchange.wait(sent, math.inf, self._flush)
                # Work begun at once would take the core and the GIL that the state needs.
                exchange.wait_for_answer(self._flush, time.monotonic() + _TRANSIT_SECONDS)
                self._record()  # the step before, while the controller solves this one
                idle = self._plant.idle()
                exchange.wait_for_answer(self._flush)
                self._apply(idle, events, {})

    def close(self) -> None:
        self._record()

    def _apply(self, idle: Setpoints, notes: list[str], figures: dict[str, Any]) -> None:
        plant, step = self._plant, self._plant.step
        for answer in self.exchange.answers():
            self._inbox.receive(*answer)
        decision, link_figures = self._inbox.choose(idle)
        try:
            outcome = (self.gateway or plant).apply(decision.setpoints)
        except RunError as error:
            raise RunError(f"the plant failed in step {step}: {error}") from None
        self.exchange.report(outcome)

        notes, figures = [*notes, decision.note], {**decision.figures, **link_figures, **figures}
        if self.gateway and self.gateway.commanded:
            decision = replace(decision, setpoints=self.gateway.commanded)
            notes.append(self.gateway.note)
            figures |= self.gateway.figures()
        decision = replace(decision, note="; ".join(filter(None, notes)), figures=figures)
        state = {
            "plant": plant.snapshot(),
            "inbox": self._inbox.snapshot(),
            "memory": self.exchange.memory,
        }
        self._unrecorded = decision, outcome, state

    def _record(self) -> None:
        if self._unrecorded:
            (decision, outcome, state), self._unrecorded = self._unrecorded, None
            no_control = self._baseline.advance()
            self._recorder.add(
                decision, outcome, no_control, state=state | {"baseline": self._baseline.snapshot()}
            )
            self._flush()

    def _flush(self) -> None:
        writer = self._recorder.writer
        writer.flush_if_due()
        if writer.steps > self._told:
            self._told = writer.steps
            self._process.tell("step", done=writer.steps)


if __name__ == "__main__":
    program.main("powerflow", __doc__, work)
