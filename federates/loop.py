"""The whole closed loop as one supervised process, which is how a sweep runs each scenario."""

import time

from cosim.federation.job import Job
from cosim.federation.protocol import TITLES
from cosim.workflows.simulation import Simulation
from federates.process import Process, collect_again, die_with_parent

_NEWS_SECONDS = 0.2


def work(process: Process) -> None:
    die_with_parent()
    job: Job = process.read_job()
    with Simulation(job.scenario, out=job.folder, force=job.force, resume=job.resume) as loop:
        for line in loop.notes:
            process.tell("note", line)
        process.tell("started", done=loop.steps_done, total=loop.steps)
        collect_again()
        told_at = time.monotonic()
        for _ in loop:
            if time.monotonic() - told_at > _NEWS_SECONDS:
                told_at = time.monotonic()
                process.tell("step", done=loop.steps_done)


if __name__ == "__main__":
    supervised = Process(supervised=True)
    supervised.main(lambda: work(supervised), TITLES["loop"], lambda _: None)
