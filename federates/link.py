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
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeVar
from urllib.parse import urlsplit

import helics
from helics.capi import ffi, lib

from cosim.errors import RunError
from cosim.federation import protocol
from cosim.scenario.operation import Federation
from cosim.scenario.section import format_duration
from federates.process import PeerError, Process

T = TypeVar("T")

_POLL_SECONDS = 0.1
_LOST_BROKER = "lost contact with the broker: it was killed, has hung, or is out of reach"


class Link:
    def __init__(self, process: Process) -> None:
        self._process = process
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = queue.SimpleQueue()
        self._failure: BaseException | None = None
        self._connected = threading.Event()
        self._executing = False
        self._core_owners: dict[int, str] = {}
        self._members: dict[int, str] = {}
        self._publishers: dict[str, str] = {}
        self._time = 0.0

    # For the main thread.

    def join(self, config: Mapping[str, Any], federation: Federation) -> None:
        """Start to connect. `start` waits for the outcome."""
        self._federation, self._address = federation, config.get("broker_address", "")
        self._join_began = time.monotonic()
        self._process.tell("joining")
        threading.Thread(target=self._work, daemon=True).start()
        self._joined = self.submit(lambda: self._join(dict(config)))

    def start(self, layout: str | None, peer: str) -> None:
        """Wait until everyone has joined and is set up. The layout is there from time 0."""
        limit = self._federation.join_timeout
        if not self.done_by(self._joined, self._join_began + limit.total_seconds()):
            within = f"within {format_duration(limit)} (federation.join_timeout)"
            if not self._connected.is_set():
                raise RunError(f"no broker answered at {self._address} {within}")
            raise RunError(f"{self._absentees(peer)} did not join {within}")

        def enter() -> None:
            if layout is not None:
                self.publish(protocol.LAYOUT, layout)
            helics.helicsFederateEnterExecutingMode(self._federate)
            self._executing = True

        silence = f"{self._others(peer)} did not finish setting up"
        self.call(enter, silence, patience=limit.total_seconds())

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

        with suppress(RunError):
            patience = 2 if self._process.supervised else self.timeout.total_seconds()
            self.done_by(self.submit(disconnect), time.monotonic() + patience)

    def abort(self, cause: str) -> None:
        """End the whole federation. A plain exit would look to the others like a clean finish."""
        if self._connected.wait(0.5 if hasattr(self, "_joined") else 0):
            self._executing = False
            # It blocks when the broker is gone.
            sender = threading.Thread(target=self._send_error, args=[cause], daemon=True)
            sender.start()
            sender.join(0.5)

    # For jobs.

    def advance(self, seconds: float) -> None:
        if seconds <= self._time:
            return
        self._time = helics.helicsFederateRequestTime(self._federate, seconds)
        if abs(self._time - seconds) > protocol.ANSWER_AT / 10:
            raise PeerError(f"the federation was ended from outside, before time {seconds:g} s")

    def publish(self, key: str, value: str | float | list[float]) -> None:
        publication = self._publications[key]
        if isinstance(value, str):
            helics.helicsPublicationPublishString(publication, value)
        elif isinstance(value, list):
            helics.helicsPublicationPublishVector(publication, value)
        else:
            helics.helicsPublicationPublishDouble(publication, value)

    def new_text(self, key: str) -> str | None:
        """The value of a key, if one has come since it was last read."""
        source = self._inputs[key]
        if not helics.helicsInputIsUpdated(source):
            return None
        # helics.helicsInputGetString parses, and keeps, a C type for each new length: 2 ms a call.
        size = helics.helicsInputGetStringSize(source) + 1
        text, length = ffi.new("char[]", size), ffi.new("int *")
        lib.helicsInputGetString(source.handle, text, size, length, ffi.NULL)
        try:
            return ffi.string(text).decode()
        except UnicodeError:
            raise RunError(f"bad message on {key}: it is not UTF-8 text") from None

    def new_number(self, key: str) -> float | None:
        if not helics.helicsInputIsUpdated(self._inputs[key]):
            return None
        return helics.helicsInputGetDouble(self._inputs[key])

    @property
    def has_audience(self) -> bool:
        """Whether anyone but our own two federates is there to read the plain-number keys."""
        return self._federation.has_guests or len(self._members) != 2

    def is_published(self, key: str) -> bool:
        return key in self._publishers

    def has_left(self, key: str) -> bool:
        """Whether the federate that publishes a key has disconnected."""
        return self._query(self._publishers[key], "state") in ("disconnected", "error")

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

    def _join(self, config: dict[str, Any]) -> None:
        options = config.get("core_init_string", "")
        if self._address and "local_interface" not in f"{options} {' '.join(config)}":
            options += f" --local_interface=tcp://{self._await_broker()}"
        config["core_init_string"] = options
        try:
            self._federate = federate = helics.helicsCreateValueFederateFromConfig(
                json.dumps(config)
            )
        except helics.HelicsException as error:
            raise RunError(
                f"cannot join the broker at {self._address}: {self._translate(str(error))}."
                " Check its key, and that the ports after its own are free."
            ) from None
        self._core = helics.helicsFederateGetCore(federate)  # not to be had once a call blocks
        self._publications = {
            each["key"]: helics.helicsFederateGetPublicationByIndex(federate, index)
            for index, each in enumerate(config["publications"])
        }
        self._inputs = {
            each["key"]: helics.helicsFederateGetInputByIndex(federate, index)
            for index, each in enumerate(config["subscriptions"])
        }
        self._connected.set()
        helics.helicsFederateEnterInitializingMode(federate)
        self._learn_members()

    def _learn_members(self) -> None:
        # The broker answers these two alone. Others wait for federates that are busy setting up.
        members = [each["attributes"] for each in self._query("root", "current_state")["federates"]]
        self._members = {each["id"]: each["name"] for each in members}
        self._core_owners = {each["parent"]: each["name"] for each in members}
        publications = self._query("root", "publication_details").get("publications", [])
        self._publishers = {each["name"]: self._members[each["parent"]] for each in publications}

    def _await_broker(self) -> str:
        """Wait for a broker that may start later, and return the address it reaches us at."""
        broker = urlsplit(self._address if "//" in self._address else f"tcp://{self._address}")
        target = (broker.hostname or "", broker.port or protocol.STANDARD_PORT)
        while True:
            with suppress(OSError), socket.socket() as probe:
                probe.settimeout(2)
                probe.connect(target)
                return probe.getsockname()[0]
            time.sleep(_POLL_SECONDS)

    def _query(self, target: str, question: str) -> Any:
        return helics.helicsQueryExecute(helics.helicsCreateQuery(target, question), self._federate)

    def _absentees(self, peer: str) -> str:
        if not self._federation.observers:
            return peer
        with suppress(helics.HelicsException):
            query = helics.helicsCreateQuery("root", "federates")
            present = helics.helicsQueryCoreExecute(query, self._core)
            missing = self._federation.size - len(present)
            if missing > 0:
                return f"{', '.join(sorted(present))} joined, but {missing} more"
        return self._others(peer)

    def _others(self, peer: str) -> str:
        return f"{peer} or an observer" if self._federation.observers else peer

    def _send_error(self, cause: str) -> None:
        with suppress(helics.HelicsException):
            helics.helicsCoreGlobalError(self._core, 1, cause.encode(errors="replace"))
            helics.helicsCoreWaitForDisconnect(self._core, 300)

    def _translate(self, message: str) -> PeerError:
        message = re.sub(r"^\[-?\d+\] *", "", message)
        if lost := re.search(r"lost comms with (\d+)", message):
            name = self._core_owners.get(int(lost[1]))
            who = protocol.TITLES.get(name or "", f"federate {name!r}" if name else "a federate")
            return PeerError(
                f"lost contact with {who}: it was killed, has hung, or is out of reach"
            )
        return PeerError(_LOST_BROKER if "lost connection" in message else message or _LOST_BROKER)
