"""Runs on Dask: a cluster of our own on this machine, or the user's."""

import json
import logging
import re
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any
from uuid import uuid4

from cosim.errors import InputError, RunError
from cosim.results import layout
from cosim.scenario.load import dump_scenario
from cosim.scenario.schema import Scenario
from cosim.workflows.packing import Pack
from cosim.workflows.sweeping import worker
from cosim.workflows.sweeping.worker import Job, Result

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_LARGEST_SCHEDULER_FILE = 10_000_000  # bytes
_ADVICE = (
    "Give the address that `dask scheduler` printed, such as tcp://HOST:8786, or the file that"
    " its --scheduler-file wrote."
)
_POLL_SECONDS = 0.5  # short, as Windows delivers Ctrl-C only between waits
_NOTE_SECONDS = 15  # of silence, before looking whether there are workers
# Dask's watch on itself takes a twentieth of a core, which is missed when every core has a run.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
}


def require_dask() -> None:
    if find_spec("distributed") is None:
        raise InputError('A sweep needs Dask. Install it: pip install "feeder-cosim[cluster]"')


def run_all(
    wanted: Mapping[str, tuple[Scenario, Pack]],
    scheduler: str | None,
    workers: int | None,
    note: Callable[[str], None],
) -> Generator[tuple[str, Result], None, None]:
    """Each key with its result, as they finish. Dask reruns what a lost worker was doing."""
    from dask.system import CPU_COUNT
    from distributed.utils import silence_logging_cmgr

    sweep = uuid4().hex
    scheduler = _address(str(scheduler)) if scheduler else None
    at_once = min(workers or CPU_COUNT, len(wanted))
    # A cluster gives each run one core. Here the runs share out those that there are.
    threads = 1 if scheduler else max(CPU_COUNT // at_once, 1)
    connection = _connect(scheduler) if scheduler else _local(sweep, at_once)
    # What goes wrong is told once, in a row or an error, and not as Dask's tracebacks too.
    with silence_logging_cmgr(logging.CRITICAL), connection as client:
        pending = _submit(client, sweep, wanted, threads, send_files=bool(scheduler))
        finished: SimpleQueue[Any] = SimpleQueue()
        for future in pending:
            future.add_done_callback(finished.put)
        looked_at, alone = time.monotonic(), False
        while pending:
            try:
                future = finished.get(timeout=_POLL_SECONDS)
            except Empty:
                future = None
            result = _result(future) if future else Result()
            if client.status != "running" and not result.files:
                raise RunError(f"the scheduler at {scheduler or _LOOPBACK} has gone.")
            if future:
                yield pending.pop(future), result
                future.release()
            elif time.monotonic() - looked_at > _NOTE_SECONDS:
                looked_at, was_alone, alone = time.monotonic(), alone, _has_no_workers(client)
                if alone and not was_alone:
                    note(f"Waiting: the scheduler has no workers. Start `dask worker {scheduler}`.")


def _has_no_workers(client: Any) -> bool:
    try:
        return not client.nthreads()
    except (OSError, RuntimeError, AttributeError):  # the scheduler is going, which shows soon
        return False


def _submit(
    client: Any,
    sweep: str,
    wanted: Mapping[str, tuple[Scenario, Pack]],
    threads: int,
    send_files: bool,
) -> dict[Any, str]:
    held: dict[str, Any] = {}  # each file travels once, however many runs need it
    pending = {}
    for place, (key, (scenario, pack)) in enumerate(wanted.items()):
        contents = pack.contents if send_files else {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            for content in contents.values():
                if content.digest not in held:
                    name = f"input-{content.digest}"
                    held[content.digest] = client.submit(worker.hold, content.data, key=name)
        job = Job(
            sweep=sweep,
            name=layout.run_name(scenario.source),
            source=scenario.source,
            scenario=pack.scenario if send_files else dump_scenario(scenario),
            origins={name: pack.origins[name].as_posix() for name in contents},
            version=worker.own_version(),
            threads=threads,
        )
        inputs = [held[content.digest] for content in contents.values()]
        name = f"run-{sweep}-{key}"
        pending[client.submit(worker.run_job, job, *inputs, key=name, priority=-place)] = key
    return pending


def _result(future: Any) -> Result:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return Result("several workers in turn died while running it. Look in their logs.")
    except Exception as error:
        return Result(f"Dask could not run it: {type(error).__name__}: {error}")


def _address(scheduler: str) -> str:
    """The address itself, or the one in the file that `dask scheduler --scheduler-file` wrote."""
    address = scheduler.strip()
    if not re.fullmatch(r"\w+://.*|[^/\\]*:\d+", address):
        try:
            with Path(address).expanduser().open("rb") as file:
                address = json.loads(file.read(_LARGEST_SCHEDULER_FILE))["address"].strip()
        except OSError as error:
            raise InputError(
                f"--scheduler {scheduler}: not an address, and not a file that can be read"
                f" ({error.strerror}). {_ADVICE}"
            ) from None
        except (ValueError, TypeError, KeyError, AttributeError, RuntimeError):
            raise InputError(
                f"--scheduler {scheduler}: this file holds no scheduler's address. {_ADVICE}"
            ) from None
    found = re.fullmatch(r"(?:\w+://)?(?:\[[^]]+\]|[^\s:/]+):(\d+)(/.*)?", address)
    if not address.startswith("inproc://") and not (found and 0 < int(found[1]) < 2**16):
        raise InputError(f"--scheduler {scheduler}: {address!r} lacks a host or a port. {_ADVICE}")
    return address


@contextmanager
def _connect(scheduler: str) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Dask raises many kinds, by protocol and by what answers
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(
            f"--scheduler {scheduler}: no Dask scheduler answers there ({cause}). {_ADVICE}"
        ) from None
    with client:
        yield client


@contextmanager
def _local(sweep: str, at_once: int) -> Iterator[Any]:
    """Workers are threads, since each run's work is done in processes of its own."""
    from dask import config
    from distributed import Client, LocalCluster

    worker.STOPS[sweep] = threading.Event()
    with ExitStack() as stack:
        stack.callback(worker.STOPS.pop, sweep)
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="cosim-"))
        with config.set(_UNWATCHED):
            cluster = LocalCluster(
                n_workers=1,
                threads_per_worker=at_once,
                processes=False,
                protocol="tcp",
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                worker_dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                local_directory=scratch,
            )
        client = stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
        stack.callback(worker.STOPS[sweep].set)
        yield client
