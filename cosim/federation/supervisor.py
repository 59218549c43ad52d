"""Starts the broker and our federates, watches them, and ends them all when one fails."""

import math
import queue
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cosim.federation.children import Child, Event
from cosim.federation.configs import BrokerAddress, broker_key, parse_address
from cosim.federation.job import Job
from cosim.federation.protocol import Keys
from cosim.scenario.federation import STANDARD_PORT
from cosim.scenario.schema import Scenario
from cosim.scenario.section import format_duration

_POLL_SECONDS = 0.2  # short, as Windows delivers Ctrl-C only between waits
_WRITER_GRACE_SECONDS = 4.0  # for making hardware safe and closing the run folder
_OTHERS_GRACE_SECONDS = 0.7
_OVERDUE_SECONDS = 2.0  # after the time-out, in which a federate reports a hang by itself

# When several processes give a cause, the first kind in this list is the one nearest the root.
Kind = Literal["interrupt", "input", "run", "death", "peer", "stopped"]
_PRECEDENCE: tuple[Kind, ...] = ("interrupt", "input", "run", "death", "peer", "stopped")


@dataclass(frozen=True)
class Failure:
    kind: Kind
    cause: str


class Supervisor:
    """One run. It touches no signal handler or other global state, so any thread may use it.

    With `brokerless`, the whole loop is one child process. `threads` limits the solver's.
    """

    def __init__(
        self,
        scenario: Scenario,
        folder: Path,
        listener: Callable[[Event], None],
        *,
        force: bool,
        resume: bool,
        brokerless: bool = False,
        threads: int | None = None,
    ) -> None:
        self._scenario, self._folder, self._listener = scenario, folder, listener
        self._force, self._resume, self._threads = force, resume, threads
        self._events: queue.SimpleQueue[tuple[Child, Event]] = queue.SimpleQueue()
        self._children: list[Child] = []
        self._accounted_for: set[Child] = set()  # those that said how they ended
        self._failures: list[Failure] = []
        federation = scenario.federation
        self._key = broker_key(federation)
        self._port = federation.port or (STANDARD_PORT if federation.has_guests else None)
        self._writer = "powerflow" if federation.plant == "own" else "controller"
        if brokerless:
            self._writer = "loop"
        self._complete = False
        self._cut_off: Failure | None = None  # an observer that did not get every step
        self._expect_news(federation.join_timeout.total_seconds() + 30)  # Python's start-up too
        self.started = False  # whether this run has written to the folder

    def run(self, stop: threading.Event | None = None) -> Failure | None:
        """Run to the end, or until `stop` is set. No process outlives this call."""
        try:
            try:
                self._start()
                while not (self._complete or self._failures):
                    self._handle_next()
                    self._check_for_silence()
                    if stop and stop.is_set():
                        raise KeyboardInterrupt
                self._await_the_rest(stop)
            except KeyboardInterrupt:
                self._failures.append(Failure("interrupt", "interrupted"))
            self._wind_down()
        except KeyboardInterrupt:  # a second one: do not wait any longer
            self._failures.append(Failure("interrupt", "interrupted"))
        finally:
            for child in self._children:
                child.kill()
        if self._complete:
            return self._cut_off
        return min(self._failures, key=lambda failure: _PRECEDENCE.index(failure.kind))

    def log(self) -> str:
        """The last of what the processes printed."""
        return "".join(
            f"{child.name}: {line}\n" for child in self._children for line in child.output
        )

    def _start(self) -> None:
        if self._writer == "loop":
            self._children.append(Child("loop", self._events, self._threads))
            job = Job(self._scenario, None, self._folder, self._force, self._resume)
            self._children[0].send(job)
            return
        federation = self._scenario.federation
        ours = {
            "broker": "outside" if federation.broker else "own",
            "powerflow": federation.plant,
            "controller": federation.controller,
        }
        for name in (name for name, whose in ours.items() if whose == "own"):
            self._children.append(Child(name, self._events, self._threads))
        if federation.broker:
            address = parse_address(federation.broker, key=self._key)
            self._hand_out_jobs(address)
            self._listener({"event": "note", "text": f"Joining the broker at {address}."})
            return
        keys = Keys(federation.prefix)
        observers = {
            "writer": keys.named(self._writer),
            "controller": keys.named("controller") if federation.controller == "own" else None,
            "last_seconds": (self._scenario.steps - 1) * self._scenario.time.step.total_seconds(),
            "timeout": federation.timeout,
        }
        self._children[0].send(
            {
                "federates": federation.size,
                "interface": federation.interface,
                "port": self._port,
                "key": self._key,
                "observers": observers if federation.size > 2 else None,
            }
        )

    def _hand_out_jobs(self, broker: BrokerAddress) -> None:
        for child in (child for child in self._children if child.name != "broker"):
            folder = self._folder if child.name == self._writer else None
            child.send(Job(self._scenario, broker, folder, self._force, self._resume))

    def _on_listening(self, port: int) -> None:
        federation = self._scenario.federation
        host = "127.0.0.1" if federation.interface == "0.0.0.0" else federation.interface
        self._hand_out_jobs(BrokerAddress(host, port, self._key))
        if federation.has_guests:
            guests = federation.size - len(self._children) + 1
            text = (
                f"The broker is at tcp://{federation.interface}:{port}, and waits"
                f" {format_duration(federation.join_timeout)} for {guests} outside federate(s)."
            )
            self._listener({"event": "note", "text": text})

    def _handle_next(self, patience: float = _POLL_SECONDS) -> None:
        try:
            child, event = self._events.get(timeout=patience)
        except queue.Empty:
            return
        scenario = self._scenario
        match event["event"]:
            case "listening":
                self._on_listening(event["port"])
            case "joining":
                self._expect_news(scenario.federation.join_timeout.total_seconds())
            case "started" | "step":
                self.started = True
                speed = scenario.realtime.speed
                self._expect_news(scenario.time.step.total_seconds() / speed if speed else 0)
            case "done":
                self._accounted_for.add(child)
                self._complete |= child.name == self._writer
            case "cut_off":
                self._cut_off = Failure("run", event["text"])
            case "failed":
                self._accounted_for.add(child)
                self._failures.append(Failure(event["kind"], event["text"]))
            case "exited" if child not in self._accounted_for:
                self._failures.append(Failure("death", child.death()))
        self._listener(event | {"from": child.name})

    def _expect_news(self, after_seconds: float) -> None:
        timeout = self._scenario.federation.timeout.total_seconds()
        self._overdue = time.monotonic() + after_seconds + timeout + _OVERDUE_SECONDS

    def _check_for_silence(self) -> None:
        """Catch the hang that no federate of ours is there to see: the writer's own."""
        if time.monotonic() > self._overdue and self._events.empty():
            writer = next(child for child in self._children if child.name == self._writer)
            limit = format_duration(self._scenario.federation.timeout)
            cause = (
                f"{writer.title} has hung: it made no progress within {limit} (federation.timeout)"
            )
            self._failures.append(Failure("run", cause))

    def _await_the_rest(self, stop: threading.Event | None) -> None:
        """Our broker serves observers to the end, and keeps their time-out itself. On someone
        else's broker, stopping a federate of ours early would end the whole federation."""
        federation = self._scenario.federation
        if not (self._complete and (federation.size > 2 or federation.broker)):
            return
        self._expect_news(0)
        awaited = self._children if federation.broker else self._children[:1]  # our broker
        while not all(child.reaped or child.frozen for child in awaited):
            self._handle_next(0.02)
            if (stop and stop.is_set()) or (federation.broker and time.monotonic() > self._overdue):
                return

    def _wind_down(self) -> None:
        """Give each process its time to end by itself, and hear what it has to say."""
        for child in self._children:
            if child.frozen:
                self._failures.append(
                    Failure("run", f"{child.title} has hung: its process is stopped")
                )
                self._accounted_for.add(child)
                child.kill()
        if self._complete:
            # An outside controller or plant may have a last step to read.
            self._wait(lambda _: 3.0 if self._scenario.federation.has_guests else 1.0)
        for child in self._children:
            child.ask_to_stop()
        self._wait(
            lambda child: (
                _WRITER_GRACE_SECONDS if child.name == self._writer else _OTHERS_GRACE_SECONDS
            )
        )

    def _wait(self, grace_seconds: Callable[[Child], float]) -> None:
        began = time.monotonic()
        while time.monotonic() - began < max(
            (grace_seconds(child) for child in self._children if not child.reaped),
            default=-math.inf,
        ):
            self._handle_next(0.01)
        for _ in range(self._events.qsize()):
            self._handle_next()
