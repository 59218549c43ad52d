"""A real `dask scheduler` and real `dask worker` processes, on loopback."""

import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress

import psutil

from tests.federation.runs import wait_until

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Cluster:
    def __init__(self, folder, stack):
        self._folder, self._stack, self.workers = folder, stack, []
        found = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", found)
        wait_until(lambda: found.exists() and found.read_text().rstrip().endswith("}"))
        self.address = json.loads(found.read_text())["address"]

    def add_worker(self):
        """Without a nanny, so that one which is killed stays dead."""
        flags = ("--nthreads", "1", "--no-nanny", "--local-directory", self._folder)
        self.workers.append(self._start("worker", self.address, *flags))

    def _start(self, *arguments):
        command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
        log = self._stack.enter_context((self._folder / "log.txt").open("a"))
        process = psutil.Popen(command, cwd=self._folder, stdout=log, stderr=subprocess.STDOUT)
        self._stack.callback(_end, process)
        return process


def _end(process):
    with suppress(psutil.NoSuchProcess):
        for each in [*process.children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                each.kill()
    process.wait()


@contextmanager
def dask_cluster(folder):
    folder.mkdir(exist_ok=True)
    with ExitStack() as stack:
        yield Cluster(folder, stack)
