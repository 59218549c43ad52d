"""The power-flow federate: it steps the plant, keeps the clock, and writes the run folder."""

import json
import math
import time
from contextlib import closing
from typing import Any

from cosim.case import Case
from cosim.federation import protocol
from cosim.federation.job import Job
from cosim.federation.messages import Messages
from cosim.signals import Setpoints
from cosim.workflows.stepping import PlantSide
from federates import program
from federates.exchange import Exchange
from federates.link import Link
from federates.process import Process

_TRANSIT_SECONDS = 0.002


def work(job: Job, case: Case, link: Link, process: Process) -> None:
    assert job.folder
    with closing(PlantSide(case, job.folder, force=job.force, resume=job.resume)) as side:
        for line in side.findings.lines():
            process.tell("note", line)
        link.await_members(protocol.TITLES["controller"])
        loop = PlantLoop(side, link, process)
        link.start(json.dumps(loop.layout()), loop.exchange.sends_ahead)
        with process.stoppable():
            for line in side.begin():
                process.tell("note", line)
            process.tell("started", done=side.plant.step, total=case.scenario.steps)
            title = protocol.TITLES["powerflow"]
            with program.recording(side.recorder, process, title, loop.warnings):
                try:
                    with process.stoppable():
                        loop.run()
                finally:
                    side.wind_down()


class PlantLoop:
    """Unpaced, each step waits for the controller. Paced, it waits for the clock alone."""

    def __init__(self, side: PlantSide, link: Link, process: Process) -> None:
        self._side, self._process = side, process
        self.exchange = Exchange(side.case, link, side.memory)
        self._told = side.plant.step

    def layout(self) -> dict[str, Any]:
        resumed = {"first_step": self._side.plant.step, "memory": self.exchange.memory}
        return Messages(self._side.case).layout() | resumed

    def warnings(self) -> list[str]:
        return [*self._side.warnings(), *self.exchange.warnings]

    def run(self) -> None:
        side, exchange = self._side, self.exchange
        scenario = side.case.scenario
        speed, step_length = scenario.realtime.speed, scenario.time.step
        began = time.monotonic()
        for step in range(side.plant.step, scenario.steps):
            began = began if speed else time.monotonic()
            sent = exchange.offer(step, side.observe(), began)
            if speed:
                idle = side.plant.idle()
                deadline = scenario.realtime.deadline_seconds(step_length) / speed
                exchange.wait(None, began + deadline, self._flush)
                late_by = time.monotonic() - began - deadline
                self._apply(idle, {"deadline_seconds": deadline, "jitter_seconds": late_by})
                self._record()
                began += step_length.total_seconds() / speed
                exchange.wait(None, began, self._flush)
            else:
                exchange.wait(sent, math.inf, self._flush)
                # Work begun at once would take the core and the GIL that the state needs.
                exchange.wait_for_answer(self._flush, time.monotonic() + _TRANSIT_SECONDS)
                self._record()  # the step before, while the controller solves this one
                idle = side.plant.idle()
                exchange.wait_for_answer(self._flush)
                self._apply(idle, {})
        exchange.close()

    def _apply(self, idle: Setpoints, figures: dict[str, Any]) -> None:
        for answer in self.exchange.answers():
            self._side.inbox.receive(*answer)
        subscribed = self.exchange.subscriptions
        self._side.plant.set_source(subscribed.source_pu)
        series = subscribed.current(idle.step)
        self.exchange.report(self._side.apply(idle, self.exchange.memory, figures, series))

    def _record(self) -> None:
        with self._process.writing:
            self._side.record()
        self._flush()

    def _flush(self) -> None:
        writer = self._side.recorder.writer
        with self._process.writing:
            writer.flush_if_due()
        if writer.steps > self._told:
            self._told = writer.steps
            self._process.tell("step", done=writer.steps)


if __name__ == "__main__":
    program.main("powerflow", __doc__, work)
