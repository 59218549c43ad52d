"""A Modbus TCP server for the served devices, on a thread of its own."""

import asyncio
import socket
import threading
from collections.abc import Sequence

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from cosim.errors import RunError
from cosim.hil.controls import NotWritable, OutOfRange
from cosim.hil.models import BASE_ADDRESSES
from cosim.hil.served import ServedDevice

_REGISTER_FUNCTIONS = (3, 4, 6, 16, 23)


class Server:
    """Listens from construction until `close`."""

    def __init__(self, devices: Sequence[ServedDevice], host: str, port: int) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="sunspec", daemon=True)
        self._thread.start()
        opening = asyncio.run_coroutine_threadsafe(self._open(devices, host, port), self._loop)
        if not opening.result():
            self.close()
            raise RunError(
                f"cannot serve SunSpec devices on {host}:{port}: {_why_not(host, port)}. "
                "Choose another sunspec.port or sunspec.host."
            )

    async def _open(self, devices: Sequence[ServedDevice], host: str, port: int) -> bool:
        self._server = ModbusTcpServer([_unit(device) for device in devices], address=(host, port))
        return await self._server.listen()

    def close(self) -> None:
        asyncio.run_coroutine_threadsafe(self._server.shutdown(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


def _unit(device: ServedDevice) -> SimDevice:
    async def access(
        function: int,
        start: int,
        address: int,
        count: int,
        registers: list[int],
        written: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        if function not in _REGISTER_FUNCTIONS:
            return ExcCodes.ILLEGAL_FUNCTION
        try:
            if written:
                device.write(address - start, written)
        except NotWritable:
            return ExcCodes.ILLEGAL_ADDRESS
        except OutOfRange:
            return ExcCodes.ILLEGAL_VALUE
        current = device.registers()
        registers[: len(current)] = current
        return None

    words = SimData(BASE_ADDRESSES[0], values=device.registers(), datatype=DataType.REGISTERS)
    return SimDevice(device.unit, [words], action=access)


def _why_not(host: str, port: int) -> str:
    """pymodbus only logs why it cannot listen, so ask the system again."""
    try:
        socket.create_server((host, port)).close()
    except OSError as error:
        return str(error.strerror).split(" (")[0]
    return "the port is taken"
