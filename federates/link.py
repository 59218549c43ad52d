"""A federate's connection to HELICS.

HELICS calls block without a time-out and cannot be interrupted. So one thread makes them, in the
order they were submitted, while the main thread waits with a deadline, or gets on with its work.
"""

import json
import queue
import re
import socket
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeVar
from urllib.parse import urlsplit

import helics

from cosim.errors import RunError
from cosim.federation import protocol
from cosim.scenario.federation import STANDARD_PORT, Federation
from cosim.scenario.section import format_duration
from federates.interfaces import Interfaces
from federates.process import PeerError, Process
from federates.roster import Roster

T = TypeVar("T")

_POLL_SECONDS = 0.1
_STALL_SECONDS = 3.0
_LOST_BROKER = "lost contact with the broker: it was killed, has hung, or is out of reach"


class Link:
    def __init__(self, process: Process) -> None:
        self._process = process
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = queue.SimpleQueue()
        self._failure: BaseException | None = None
        self._connected = threading.Event()
        self._executing = False
        self._core_owners: dict[int, str] = {}
        self._entered = self._leaving = False
        self._time = 0.0

    # For the main thread.

    def join(
        self, config: Mapping[str, Any], federation: Federation, optional_keys: Sequence[str] = ()
    ) -> None:
        """Start to connect. Those of `optional_keys` that someone publishes are subscribed to."""
        self._federation, self._address = federation, config.get("broker_address", "")
        self._join_began = time.monotonic()
        self._process.tell("joining")
        threading.Thread(target=self._work, daemon=True).start()
        self._joined = self.submit(lambda: self._join(dict(config), optional_keys))

    def await_members(self, peer: str) -> None:
        """Wait until everyone has joined. There is then a `roster`."""
        limit, self._peer = self._federation.join_timeout, peer
        if not self.done_by(self._joined, self._join_began + limit.total_seconds()):
            within = f"within {format_duration(limit)} (federation.join_timeout)"
            if not self._connected.is_set():
                raise RunError(f"no broker answered at {self._address} {within}")
            raise RunError(f"{self._absentees()} did not join {within}")

    def start(self, layout: str | None, ahead: bool = False) -> None:
        """Wait until everyone is set up. The layout is there from time 0.

        With `ahead`, more is to be published before time 0, so the first `advance` does the wait.
        """

        def enter() -> None:
            if layout is not None:
                self.interfaces.publish(protocol.Keys(self._federation.prefix).layout, layout)
            if not ahead:
                self._enter()

        silence = f"{self._others()} did not finish setting up"
        self.call(enter, silence, patience=self._federation.join_timeout.total_seconds())

    def submit(self, job: Callable[[], T]) -> "Future[T]":
        future: Future[T] = Future()
        self._jobs.put((future, job))
        return future

    def call(self, job: Callable[[], T], silence: str, patience: float = 0.0) -> T:
        """Run a job, and take it for a hang if it outlasts the time-out by `patience` seconds."""
        future = self.submit(job)
        if not self.done_by(future, time.monotonic() + self.timeout.total_seconds() + patience):
            raise self.hung(silence)
        return future.result()

    def done_by(
        self, future: "Future[Any]", deadline: float, meanwhile: Callable[[], None] | None = None
    ) -> bool:
        """Wait for a job until a time on `time.monotonic()`. Raises what any job has raised."""
        while True:
            left = deadline - time.monotonic()
            with suppress(TimeoutError):
                future.exception(min(max(left, 0), _POLL_SECONDS))
            if self._failure:
                raise self._failure
            if future.done() or time.monotonic() >= deadline:
                return future.done()
            if meanwhile:
                meanwhile()

    @property
    def timeout(self) -> timedelta:
        return self._federation.timeout

    def hung(self, silence: str) -> RunError:
        return RunError(f"{silence} within {format_duration(self.timeout)} (federation.timeout)")

    def leave(self) -> None:
        """Disconnect. The run is complete, so a peer that is slow or gone no longer matters."""

        def disconnect() -> None:
            self._executing = False
            helics.helicsFederateDisconnect(self._federate)
            helics.helicsCoreWaitForDisconnect(self._core, 1000)

        self._leaving = True
        with suppress(RunError):
            # To someone else's broker, an exit that comes too soon is a fault of the federation.
            is_ours = self._process.supervised and not self._federation.broker
            patience = 2 if is_ours else self.timeout.total_seconds()
            self.done_by(self.submit(disconnect), time.monotonic() + patience)

    def abort(self, cause: str) -> None:
        """End the whole federation. A plain exit would look to the others like a clean finish."""
        if not self._leaving and self._connected.wait(0.5 if hasattr(self, "_joined") else 0):
            self._executing = False
            # It blocks when the broker is gone.
            sender = threading.Thread(target=self._send_error, args=[cause], daemon=True)
            sender.start()
            sender.join(0.5)

    # For jobs.

    def advance(self, seconds: float) -> None:
        if seconds >= 0:
            self._enter()
        if seconds <= self._time:
            return
        self._time = helics.helicsFederateRequestTime(self._federate, seconds)
        if abs(self._time - seconds) > protocol.ANSWER_AT / 10:
            raise PeerError(f"the federation was ended from outside, before time {seconds:g} s")

    @property
    def has_audience(self) -> bool:
        """Whether anyone but our own two federates is there to read the plain-number keys."""
        return self._federation.has_guests or len(self.roster.names) != 2

    def _enter(self) -> None:
        if not self._entered:
            helics.helicsFederateEnterExecutingMode(self._federate)
            self._entered = self._executing = True

    def _work(self) -> None:
        while True:
            try:
                future, job = self._jobs.get(timeout=0.5)
            except queue.Empty:
                self._check_connection()
                continue
            try:
                future.set_result(job())
            except BaseException as error:
                is_helics = isinstance(error, helics.HelicsException)
                self._failure = self._translate(str(error)) if is_helics else error
                future.set_exception(self._failure)
                return

    def _check_connection(self) -> None:
        """Notice the federation's end even while the main thread is in a long solve."""
        if self._executing and not helics.helicsCoreIsConnected(self._core):
            cause = _LOST_BROKER
            try:
                helics.helicsFederateRequestTime(self._federate, self._time + protocol.ANSWER_AT)
            except helics.HelicsException as error:
                cause = str(self._translate(str(error)))
            self._process.stop(cause)

    def _join(self, config: dict[str, Any], optional_keys: Sequence[str]) -> None:
        options = config.get("core_init_string", "")
        if self._address and "local_interface" not in f"{options} {' '.join(config)}":
            options += f" --local_interface=tcp://{self._await_broker()}"
        config["core_init_string"] = options
        try:
            self._federate = federate = helics.helicsCreateCombinationFederateFromConfig(
                json.dumps(config)
            )
        except helics.HelicsException as error:
            raise RunError(
                f"cannot join the broker at {self._address}: {self._translate(str(error))}."
                " Check its key and its number of federates, that the ports after its own are free,"
                " and that each feeder on it has a federation.prefix of its own."
            ) from None
        self._core = helics.helicsFederateGetCore(federate)  # not to be had once a call blocks
        self.interfaces = Interfaces(federate, config)
        self._connected.set()
        early = None
        if optional_keys:
            # This returns when all have registered their keys, and leaves us free to add some.
            helics.helicsFederateEnterInitializingModeIterative(federate)
            early = Roster(federate)
            for publication in filter(None, map(early.find, optional_keys)):
                self.interfaces.subscribe(publication.key)
            for key, publication in early.publications.items():
                if self.interfaces.is_subscribed(key):
                    early.timing(publication.owner)  # now, while nobody can have left
        helics.helicsFederateEnterInitializingMode(federate)
        self.roster = Roster(federate, early)
        self._core_owners = self.roster.core_owners
        if len(self.roster.names) > 2:
            threading.Thread(target=self._watch_members, daemon=True).start()

    def _watch_members(self) -> None:
        """Find a federate that was killed. The broker looks only when it is idle, and it never is
        while two others that depend on each other wait: they repeat their requests without end."""
        while not self._leaving:
            before = self._time
            time.sleep(_STALL_SECONDS)
            if self._time == before and not self._leaving:
                name = self.roster.silent_member(self._core)
                if name and self._time == before and not self._leaving:
                    self._failure = self._failure or self._lost(name)

    def _await_broker(self) -> str:
        """Wait for a broker that may start later, and return the address it reaches us at."""
        broker = urlsplit(self._address if "//" in self._address else f"tcp://{self._address}")
        target = (broker.hostname or "", broker.port or STANDARD_PORT)
        while True:
            with suppress(OSError), socket.socket() as probe:
                probe.settimeout(2)
                probe.connect(target)
                return probe.getsockname()[0]
            time.sleep(_POLL_SECONDS)

    def _absentees(self) -> str:
        federation = self._federation
        if federation.size == 2 and not federation.broker:
            return self._peer
        with suppress(helics.HelicsException):
            query = helics.helicsCreateQuery("root", "federates")
            present = helics.helicsQueryCoreExecute(query, self._core)
            joined = f"{', '.join(sorted(present))} joined, but"
            if federation.broker:
                return f"{joined} the rest of those that the broker waits for"
            if (missing := federation.size - len(present)) > 0:
                return f"{joined} {missing} more"
        return self._others()

    def _others(self) -> str:
        more = self._federation.size > 2 or self._federation.broker
        return f"{self._peer} or another federate" if more else self._peer

    def _send_error(self, cause: str) -> None:
        with suppress(helics.HelicsException):
            helics.helicsCoreGlobalError(self._core, 1, cause.encode(errors="replace"))
            helics.helicsCoreWaitForDisconnect(self._core, 300)

    def _translate(self, message: str) -> PeerError:
        message = re.sub(r"^\[-?\d+\] *", "", message)
        if lost := re.search(r"lost comms with (\d+)", message):
            return self._lost(self._core_owners.get(int(lost[1])))
        return PeerError(_LOST_BROKER if "lost connection" in message else message or _LOST_BROKER)

    def _lost(self, name: str | None) -> PeerError:
        keys = protocol.Keys(self._federation.prefix)
        titles = {keys.named(role): title for role, title in protocol.TITLES.items()}
        who = titles.get(name or "", f"federate {name!r}" if name else "a federate")
        return PeerError(f"lost contact with {who}: it was killed, has hung, or is out of reach")
