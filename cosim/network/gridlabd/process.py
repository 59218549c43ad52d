"""GridLAB-D in a process of its own, with a deadline on every call and nothing left behind."""

import contextlib
import json
import queue
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import weakref
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

from cosim.errors import InputError, RunError

TIMEOUT_SECONDS = 300.0
INSTALL_LINE = 'pip install "feeder-cosim[gridlabd]"'

_HERE = Path(__file__).parent
_NOISE = re.compile(
    r"WARNING|last \w+ message was repeated|stopped prematurely|unable to load '"
    r"|cosim\.glm(\(\d+\): (#include failed|load failed)|$)"
)
_LOADER = re.compile(r"model\d+\.glm\(\d+\):")
_MOST_LINES = 6
_REFUSED = "GridLAB-D stopped"
_NOT_LOADED = f"{_REFUSED}: the model does not load"


class GridlabdError(RunError):
    """GridLAB-D hung, crashed or refused to go on."""

    def __init__(self, what: str, log: Sequence[str]) -> None:
        said = list(dict.fromkeys(re.sub(r"^[A-Z]+ +\[.*?\] : ", "", line) for line in log))
        self.said = list(said)
        if len(said) > _MOST_LINES:
            said[_MOST_LINES - 1 : -1] = ["..."]
        super().__init__("\n  ".join([what + (". It says:" if said else "."), *said]))
        self.refused = what.startswith(_REFUSED)  # as against hung or crashed
        self.hung = " hung" in what
        self.in_load = what == _NOT_LOADED
        # The model's fault, not the flow's.
        self.in_setup = self.in_load or any("[INIT]" in line for line in log)

    def __reduce__(self) -> tuple[Any, ...]:
        return RunError, self.args


def require_gridlabd() -> None:
    if find_spec("gridlabd") is None:
        raise InputError(f"GridLAB-D is not installed. Install it with: {INSTALL_LINE}")


class Worker:
    """One simulation, whose working directory is the scratch `folder`."""

    def __init__(self, timeout: float = TIMEOUT_SECONDS) -> None:
        require_gridlabd()
        self.timeout = timeout
        self.folder = Path(tempfile.mkdtemp(prefix="cosim-gridlabd-"))
        self.aliases: dict[str, str] = {}  # scratch file names, and the user's names for them
        self._log = (self.folder / "gridlabd.log").open("a+", encoding="utf-8", errors="replace")
        self._process = _start(["-P", _HERE / "worker.py"], self.folder, subprocess.PIPE, self._log)
        watching = ["-I", "-S", _HERE / "guard.py", str(self._process.pid), self.folder]
        guard = _start(watching, self.folder.parent, subprocess.DEVNULL, subprocess.DEVNULL)
        self.pid = self._process.pid
        self._requests: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[str] = queue.SimpleQueue()
        # Pipes have no timeout of their own on every system, so a thread does the waiting.
        relay = (self._process, self._requests, self._answers)
        threading.Thread(target=_relay, args=relay, daemon=True).start()
        self.close = weakref.finalize(
            self, _clean_up, guard, self._process, self._requests, self._log, self.folder
        )

    def call(self, *calls: Sequence[Any]) -> Any:
        """Make these calls of `worker.Simulation` in one exchange, and return the last result."""
        if not self.close.alive:
            raise GridlabdError("GridLAB-D has already been stopped", [])
        self._log.truncate(0)
        self._requests.put(json.dumps(calls))
        try:
            line = self._answers.get(timeout=self.timeout)
        except queue.Empty:
            raise self._fail(
                f"GridLAB-D hung: it gave no answer in {self.timeout:g} s (plant.timeout)"
            ) from None
        except BaseException:  # interrupted: the late answer would be taken for the next one
            self.close()
            raise
        if not line.endswith("\n"):
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(2)
            raise self._fail(f"GridLAB-D ended with exit status {self._process.returncode}")
        answer = json.loads(line)
        if "refused" in answer:
            diverged = any("converge" in line for line in self.errors())
            reason = "the power flow did not converge" if diverged else answer["refused"]
            raise self._fail(f"{_REFUSED}: {reason}")
        return answer["results"][-1]

    def load(self, name: str) -> list[str]:
        """Load a GLM file, and return the names in it that were used as ${NAME} and never set."""
        self.call(["load", name])
        self._log.seek(0)
        lines = self._log.read().splitlines()
        # After a faulty macro, GridLAB-D skips the rest of that file and reports success.
        if any(_LOADER.search(line) and not _NOISE.search(line) for line in lines):
            raise self._fail(_NOT_LOADED)
        return list(dict.fromkeys(re.findall(r"variable '(.*)' not found", "\n".join(lines))))

    def errors(self) -> list[str]:
        """What GridLAB-D has printed during the last call, warnings aside."""
        self._log.seek(0)
        text = self._log.read()
        for scratch, name in self.aliases.items():
            text = text.replace(scratch, name)
        lines = map(str.strip, text.splitlines())
        return [line for line in lines if line and not _NOISE.search(line)]

    def _fail(self, what: str) -> GridlabdError:
        error = GridlabdError(what, self.errors())
        self.close()
        return error


def _start(
    arguments: Sequence[Any], folder: Path, output: int, errors: int | IO[str]
) -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [sys.executable, *arguments],
        stdin=subprocess.PIPE,
        stdout=output,
        stderr=errors,
        cwd=folder,
        text=True,
        # Ctrl-C is for the owner, which finishes its step first.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _relay(
    process: "subprocess.Popen[str]",
    requests: "queue.SimpleQueue[str | None]",
    answers: "queue.SimpleQueue[str]",
) -> None:
    assert process.stdin and process.stdout
    with contextlib.suppress(OSError), process.stdout, process.stdin:
        while (request := requests.get()) is not None:
            print(request, file=process.stdin, flush=True)
            answers.put(process.stdout.readline())
    answers.put("")


def _clean_up(
    guard: "subprocess.Popen[str]",
    worker: "subprocess.Popen[str]",
    requests: "queue.SimpleQueue[str | None]",
    log: IO[str],
    folder: Path,
) -> None:
    worker.kill()
    guard.kill()
    requests.put(None)
    guard.communicate()
    worker.wait()
    log.close()
    shutil.rmtree(folder, ignore_errors=True)
