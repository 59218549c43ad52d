"""Ends a worker and removes its folder once their owner is gone: `guard.py WORKER_ID FOLDER`.

The owner holds this program's input open, and the system closes it however the owner dies. The
worker cannot watch for that itself, because a hung GridLAB-D never releases the interpreter.
"""

import contextlib
import os
import shutil
import signal
import sys
import time


def main() -> None:
    worker, folder = int(sys.argv[1]), sys.argv[2]
    sys.stdin.buffer.read()
    with contextlib.suppress(OSError):
        os.kill(worker, getattr(signal, "SIGKILL", signal.SIGTERM))
    time.sleep(0.2)  # until the worker has let go of its files
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main()
