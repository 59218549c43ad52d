"""What tests in several folders share."""

import os
import secrets
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
_NAMED = os.environ.get("COSIM_PUBLIC_DATA")
PUBLIC_DATA = Path(_NAMED).expanduser().resolve() if _NAMED else None


def missing(advice):
    """Skip the test, or fail it where everything is meant to be there, as in CI."""
    if os.environ.get("COSIM_REQUIRE_ALL"):
        pytest.fail(advice, pytrace=False)
    pytest.skip(advice, allow_module_level=True)


def public_data_advice(relative):
    """How to get a public file or folder that is missing; None if it is there."""
    if PUBLIC_DATA is None:
        return f"needs {relative}: set COSIM_PUBLIC_DATA as docs/public-data.md describes"
    if not (PUBLIC_DATA / relative).exists():
        return f"needs {PUBLIC_DATA / relative}: docs/public-data.md says where to get it"
    return None


def public(relative):
    """A path in the folder of public feeders and data, without which the test skips."""
    if advice := public_data_advice(relative):
        missing(advice)
    return PUBLIC_DATA / relative


def optional(module):
    """A module that the `test` extra installs, without which the test skips."""
    if not find_spec(module):
        missing(f'needs {module}: pip install -e ".[test]"')
    return import_module(module)


def cosim_command(*arguments, cwd=None, timeout=240):
    """Run `cosim` as a user would, and return the finished process."""
    command = [sys.executable, "-m", "cosim", *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, timeout=timeout, capture_output=True, text=True)


def free_port():
    """The first of 16 free ports, below those that the system and unconfigured runs pick.

    They are bound only later, so each of pytest's workers draws from blocks of its own.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    while True:
        first = secrets.choice(range(12_000, 20_000, 16)[worker::workers])
        with suppress(OSError), ExitStack() as stack:
            for port in range(first, first + 16):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            return first
