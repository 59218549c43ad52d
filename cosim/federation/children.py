"""One supervised process, and its stream of events. `federates.process` is the other end."""

import json
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from cosim.federation.protocol import TITLES

Event = dict[str, Any]


class Child:
    """Puts (itself, event) on a queue. Its last event is "exited"."""

    def __init__(
        self, name: str, events: "queue.SimpleQueue[tuple[Child, Event]]", threads: int | None
    ) -> None:
        self.name, self.title = name, TITLES[name]
        self.output: deque[str] = deque(maxlen=500)
        self._events = events
        self._offspring: list[psutil.Process] = []
        # The child imports what this process would, and never from the working directory first.
        path = [entry for entry in sys.path if entry and Path(entry) != Path.cwd()]
        path.insert(0 if Path(__file__).parents[2] == Path.cwd() else len(path), str(Path.cwd()))
        limit = {"NUMBA_NUM_THREADS": str(threads)} if threads else {}  # unless the user has set it
        ours = {"PYTHONPATH": os.pathsep.join(path), "PYTHONIOENCODING": "utf-8"}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", f"federates.{name}", "--supervised"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=limit | os.environ | ours,
            # Ctrl-C goes to the supervisor alone, which then stops the rest in order.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._readers = [_start(self._read_events), _start(self._read_output)]
        self._waiter = _start(self._await_exit)

    def send(self, job: Any) -> None:
        """Hand over the job. A large one must not block the supervisor, so a thread writes it."""

        def write() -> None:
            assert self._process.stdin
            with suppress(OSError, ValueError):  # its exit is reported as an event
                self._process.stdin.write(pickle.dumps(job))
                self._process.stdin.flush()

        _start(write)

    @property
    def running(self) -> bool:
        return self._process.returncode is None

    @property
    def reaped(self) -> bool:
        """Whether it has ended, and all of its events are on the queue."""
        return not self._waiter.is_alive()

    @property
    def frozen(self) -> bool:
        with suppress(psutil.Error):
            return self.running and psutil.Process(self._process.pid).status() == "stopped"
        return False

    def ask_to_stop(self) -> None:
        _start(self._close_input)

    def kill(self) -> None:
        """End it, with any worker that it started, and wait until it is gone."""
        if self.running:
            self._note_offspring()
            self._process.kill()
        self._waiter.join(5)
        self._close_input()

    def death(self) -> str:
        """How it ended, for one that gave no cause itself."""
        status = self._process.returncode
        how = f"exited with status {status}"
        if status < 0:
            with suppress(ValueError):
                how = f"was killed by {signal.Signals(-status).name}"
        crash = next((line for line in self.output if line.startswith("Fatal Python error")), "")
        last = crash or (self.output[-1] if self.output and status > 0 else "")
        return f"{self.title} {how}" + (f": {last}" if last else "")

    def _close_input(self) -> None:
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()

    def _note_offspring(self) -> None:
        with suppress(psutil.Error):
            self._offspring = psutil.Process(self._process.pid).children(recursive=True)

    def _read_events(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                with suppress(ValueError):  # what a site hook prints before the child has started
                    if isinstance(event := json.loads(line), dict):
                        if event["event"] == "started":
                            self._note_offspring()
                        self._events.put((self, event))

    def _read_output(self) -> None:
        assert self._process.stderr
        with self._process.stderr as lines:
            for line in lines:
                if text := line.decode(errors="replace").rstrip():
                    self.output.append(text)
                    self._events.put((self, {"event": "output", "text": text}))

    def _await_exit(self) -> None:
        self._process.wait()
        with suppress(psutil.Error):  # GridLAB-D's guard clears its scratch folder, and then ends
            psutil.wait_procs(self._offspring, timeout=1.5)
        if sys.platform != "win32":
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        for worker in self._offspring:
            with suppress(psutil.Error):
                worker.kill()
        for reader in self._readers:
            reader.join(1)
        self._events.put((self, {"event": "exited"}))


def _start(target: Any) -> threading.Thread:
    thread = threading.Thread(target=target, daemon=True)
    thread.start()
    return thread
