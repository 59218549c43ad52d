"""A HELICS broker that picks free ports and ends with its federation.

The `helics_broker` command is a wrapper, and stopping it leaves the broker itself running.
"""

import argparse
import errno
import secrets
import socket
import sys
import time
from contextlib import suppress
from typing import Any

import helics

from cosim.errors import InputError, RunError
from cosim.federation import protocol
from cosim.scenario.federation import STANDARD_PORT
from federates.observers import Observers
from federates.process import Process

# Below the ports that operating systems hand out, and clear of HELICS's own. Blocks are
# aligned, so of two runs that pick the same one only the first can bind it.
_BLOCKS = range(24_000, 32_000, 64)


class Broker:
    def __init__(self, process: Process) -> None:
        self._process = process
        self._handle: helics.HelicsBroker | None = None

    def serve(
        self,
        federates: int,
        interface: str,
        port: int | None,
        key: str | None,
        observers: dict[str, Any] | None = None,
    ) -> None:
        """Listen, on `port` or any free one, until every federate has left.

        `observers` holds the arguments of `Observers`, for giving up one that has hung.
        """
        ports = [port] if port else secrets.SystemRandom().sample(_BLOCKS, 30)
        for first in ports:
            # The broker binds two ports, and gives each federate's core one more.
            taken = _first_taken(interface, range(first, first + 2 + federates))
            if taken is None and self._listen(federates, interface, first, key):
                break
        else:
            raise RunError(
                f"the broker cannot listen on {interface}: port {taken or first} is taken. It needs"
                f" {2 + federates} ports in a row. Stop what uses it, or change federation.port."
            )
        self._process.tell("listening", port=first)
        watched = Observers(self._handle, self._process, **observers) if observers else None
        while not helics.helicsBrokerWaitForDisconnect(self._handle, 100):
            if watched:
                watched.check()

    def abort(self, cause: str) -> None:
        """Tell the federates that are still there, those of other people included."""
        if self._handle is not None:
            time.sleep(0.1)  # a federate's own error, which says more, may be on its way
            with suppress(helics.HelicsException):
                helics.helicsBrokerGlobalError(self._handle, 1, cause.encode())
                helics.helicsBrokerWaitForDisconnect(self._handle, 300)

    def _listen(self, federates: int, interface: str, port: int, key: str | None) -> bool:
        options = (
            f"--federates={federates} --local_interface=tcp://{interface} --port={port}"
            f" --portstart={port + 2} --loglevel=no_print --terminate_on_error {protocol.HEARTBEAT}"
        )
        with suppress(helics.HelicsException):
            handle = helics.helicsCreateBroker(
                "zmq", "", options + (f" --brokerkey={key}" if key else "")
            )
            if helics.helicsBrokerIsConnected(handle):
                self._handle = handle
        return self._handle is not None


def _first_taken(interface: str, ports: range) -> int | None:
    for port in ports:
        with socket.socket() as probe:
            if sys.platform != "win32":  # as zmq does; on Windows it would share a bound port
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((interface, port))
            except OSError as error:
                if error.errno in (errno.EADDRINUSE, errno.EACCES):
                    return port
                raise InputError(
                    f"federation.interface: cannot listen on {interface} ({error.strerror})."
                    " Give an address of this machine, such as 127.0.0.1."
                ) from None
    return None


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m federates.broker", description=__doc__)
    parser.add_argument("--federates", type=int, default=2, help="how many to wait for")
    parser.add_argument("--interface", default="127.0.0.1", help="the address to listen on")
    parser.add_argument("--port", type=int, default=STANDARD_PORT)
    parser.add_argument("--key", help="admit only federates that give this key")
    parser.add_argument("--supervised", action="store_true", help=argparse.SUPPRESS)
    options = vars(parser.parse_args())
    process = Process(options.pop("supervised"))
    broker = Broker(process)

    def work() -> None:
        broker.serve(**(process.read_job() if process.supervised else options))

    process.main(work, protocol.TITLES["broker"], broker.abort)


if __name__ == "__main__":
    main()
