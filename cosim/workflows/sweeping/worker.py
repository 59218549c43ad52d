"""One run of a sweep, as a worker does it. It needs nothing of the client's disk."""

import json
import tempfile
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

from cosim.errors import InputError
from cosim.results import layout
from cosim.scenario.load import load_scenario
from cosim.scenario.operation import needs_helics
from cosim.workflows.packing import unpack
from cosim.workflows.run import supervise

# The sweeps whose workers are threads of this process, each with the signal that ends its runs.
STOPS: dict[str, threading.Event] = {}


@dataclass(frozen=True)
class Job:
    sweep: str
    name: str
    source: str  # the user's scenario file, for messages
    scenario: str  # TOML
    origins: Mapping[str, str]  # where the client keeps each file that came along
    version: str
    threads: int = 1  # that its solver may use


@dataclass(frozen=True)
class Result:
    error: str = ""
    files: Mapping[str, bytes] = field(default_factory=dict)  # the run folder, if there is one


def own_version() -> str:
    return version("feeder-cosim")


def hold(data: bytes) -> bytes:
    """An input file as a task's result, which the scheduler can make again if a worker dies."""
    return data


def run_job(job: Job, *contents: bytes) -> Result:
    """`contents` are the files of `job.origins`, in order."""
    from distributed import get_worker

    if job.version != own_version():
        return Result(f"its worker has feeder-cosim {own_version()}. Install {job.version} there.")
    # Dask clears a worker's own folder, even after the worker was killed.
    with tempfile.TemporaryDirectory(dir=get_worker().local_directory) as scratch:
        home = Path(scratch).resolve()
        path = unpack(job.scenario, dict(zip(job.origins, contents, strict=True)), home, job.name)
        folder = home / "run"
        error = _run(path, folder, STOPS.get(job.sweep), job.threads)
        found = (each for each in folder.rglob("*") if each.is_file() and each.name != layout.LOCK)
        files = {each.relative_to(folder).as_posix(): each.read_bytes() for each in found}

    def as_on_the_client(text: str) -> str:
        for name, origin in {**job.origins, path.name: job.source}.items():
            text = text.replace((home / name).as_posix(), origin).replace(str(home / name), origin)
        return text

    if layout.SUMMARY in files:
        summary = json.loads(files[layout.SUMMARY])
        summary["warnings"] = list(map(as_on_the_client, summary.get("warnings", ())))
        summary["error"] = summary.get("error") and as_on_the_client(summary["error"])
        files[layout.SUMMARY] = (json.dumps(summary, indent=2) + "\n").encode()
    return Result(as_on_the_client(error), files)


def _run(path: Path, folder: Path, stop: threading.Event | None, threads: int) -> str:
    """Return what went wrong. In a child process, a crash or a hang costs only this run."""
    try:
        scenario = load_scenario(path)
    except InputError as error:
        return str(error)
    brokerless = scenario.federation.in_process is not False and not needs_helics(
        scenario.realtime, scenario.federation
    )
    failure, _ = supervise(
        scenario, folder, lambda _: None, stop, brokerless=brokerless, threads=threads
    )
    return failure.cause if failure else ""
