"""The life of one process: how it is told to stop, and how it says what went wrong.

Under `cosim run` a process reads its job from standard input and writes JSON events to standard
output. The end of its input means stop, so it also stops when the supervisor is killed.
"""

import _thread
import faulthandler
import gc
import json
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from cosim.errors import InputError, RunError

_LAST_WORDS_SECONDS = 4.0  # after a stop, the time for making hardware safe and closing files
_WRITE_SECONDS = 0.5  # that a stop waits for a write, which may have hung


class Stopped(BaseException):
    """This process was told to stop. It is no Exception, so no solver's fallback swallows it.

    Its text, if any, is what went wrong in another process.
    """


class PeerError(RunError):
    """The federation ended for a cause that lies in another process."""


class Process:
    def __init__(self, supervised: bool) -> None:
        self.supervised = supervised
        self._stoppable = True
        self._cause: str | None = None
        self._lock = threading.Lock()
        self.writing = threading.Lock()  # held while a `stop` would lose finished steps
        if supervised:
            # Libraries, and users' controllers, keep the standard streams for themselves.
            self._orders = os.fdopen(os.dup(0), "rb")
            self._events = os.dup(1)
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            os.dup2(2, 1)
        for number in (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
            if signal.getsignal(number) != signal.SIG_IGN or number == signal.SIGINT:
                signal.signal(number, self._on_signal)
        faulthandler.enable()

    def read_job(self) -> Any:
        try:
            job = pickle.load(self._orders)
        except (EOFError, pickle.UnpicklingError):
            raise Stopped from None
        threading.Thread(target=self._stop_at_end_of_input, daemon=True).start()
        return job

    def tell(self, event: str, text: str = "", **fields: Any) -> None:
        """Report to the supervisor or, without one, print the text."""
        if self.supervised:
            line = (json.dumps({"event": event, "text": text, **fields}) + "\n").encode()
            with self._lock, suppress(OSError):
                while line:
                    line = line[os.write(self._events, line) :]
        elif text:
            prefix = "error: " if event == "failed" else ""
            with suppress(OSError):
                print(prefix + text, file=sys.stderr, flush=True)

    def stop(self, cause: str | None = None) -> None:
        """From any thread: interrupt the main one, and end the process if that is not enough."""
        self._cause = self._cause or cause
        is_held = self.writing.acquire(timeout=_WRITE_SECONDS)
        if sys.platform == "win32":
            _thread.interrupt_main()
        else:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        if is_held:
            self.writing.release()
        time.sleep(_LAST_WORDS_SECONDS)
        if self._cause:
            self.tell("failed", self._cause, kind="peer")
        os._exit(1)

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """The work. Whatever follows it is cleaning up, which a stop must not cut short."""
        self._stoppable = True
        try:
            yield
        finally:
            self._stoppable = False

    def explain(self, error: BaseException, title: str) -> tuple[str, str]:
        """The kind of a failure, and its cause in words."""
        if isinstance(error, Stopped):
            return ("peer", str(error)) if str(error) else ("stopped", f"{title} was interrupted")
        if isinstance(error, InputError | RunError):
            kind = "peer" if isinstance(error, PeerError) else "run"
            return "input" if isinstance(error, InputError) else kind, str(error)
        return "run", f"{title} failed: {''.join(traceback.format_exception_only(error)).strip()}"

    def main(
        self, work: Callable[[], None], title: str, on_failure: Callable[[str], None]
    ) -> NoReturn:
        """Do the work, and exit with the status that `cosim` would give."""
        status = 0
        try:
            with self.stoppable():
                work()
            self.tell("done")
        except BaseException as error:
            kind, cause = self.explain(error, title)
            if not isinstance(error, Stopped | InputError | RunError):
                traceback.print_exc()
            self.tell("failed", cause, kind=kind)
            on_failure(cause)
            status = 2 if kind == "input" else 1
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError):
                stream.flush()
        os._exit(status)  # an orderly exit would wait for threads that are inside HELICS

    def _on_signal(self, *_: Any) -> None:
        if self._stoppable:
            self._stoppable = False
            raise Stopped(self._cause or "")

    def _stop_at_end_of_input(self) -> None:
        self._orders.read()
        self.stop()


def collect_again() -> None:
    """Once set up: collect garbage, but never walk the imported modules."""
    gc.freeze()
    gc.enable()


def die_with_parent() -> None:
    """On Linux, have the kernel end this process with its parent.

    A solver that holds the interpreter's lock would keep it from noticing by itself.
    """
    if sys.platform == "linux":
        import ctypes

        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGKILL)
