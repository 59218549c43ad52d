"""Reading and writing the SunSpec models of one outside device over Modbus TCP."""

import logging
import time
from collections.abc import Callable

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from cosim.hil.block import Block
from cosim.hil.models import BASE_ADDRESSES, END_ID, MARKER, Model

_MOST_REGISTERS = 125  # in one Modbus read
_MOST_MODELS = 200

# Each failure is told once, in our own words, unless the program has set up logging.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())


class InverterError(Exception):
    """Completes the sentence "the inverter ..."."""


class Refused(InverterError):
    """The device answered with a Modbus exception."""


class Client:
    def __init__(self, host: str, port: int, unit: int, timeout: float) -> None:
        self._modbus = ModbusTcpClient(host, port=port, timeout=timeout, retries=0)
        self._unit, self._timeout = unit, timeout
        self.found: dict[int, tuple[int, int]] = {}  # each model's address and size
        self._requests, self._busy_seconds = 0, 0.0

    @property
    def seconds_per_request(self) -> float:
        return self._busy_seconds / max(self._requests, 1)

    def scan(self) -> None:
        """Find the device's models, by reading alone."""
        address = self._base_address() + len(MARKER)
        for _ in range(_MOST_MODELS):
            try:
                number, length = self._read(address, 2)
            except Refused:  # some devices end their map without the end model
                return
            if number in (END_ID, 0) or address + length + 4 > 2**16:
                return
            self.found.setdefault(number, (address, length + 2))
            address += length + 2

    def read(self, model: Model) -> Block:
        address, size = self.found[model.id]
        size = min(size, model.size)
        words: list[int] = []
        # Devices may refuse a read that ends inside a point.
        ends = [point.offset + point.size for point in model.points.values()]
        while len(words) < size:
            end = min(size, max(end for end in ends if end <= len(words) + _MOST_REGISTERS))
            words += self._read(address + len(words), end - len(words))
        return Block(model, words)

    def write(self, block: Block, name: str, value: float) -> None:
        """Write one point, with the scale factors of `block`, which is left as it is."""
        changed = Block(block.model, block.registers)
        changed[name] = value
        address = self.found[block.model.id][0] + block.model.points[name].offset
        self._ask(
            f"write {name}", self._modbus.write_registers, address, values=changed.words(name)
        )

    def close(self) -> None:
        self._modbus.close()

    def _base_address(self) -> int:
        for address in BASE_ADDRESSES:
            try:
                if tuple(self._read(address, len(MARKER))) == MARKER:
                    return address
            except Refused:
                continue
        raise InverterError(f"has no SunSpec map at unit {self._unit}")

    def _read(self, address: int, count: int) -> list[int]:
        request = self._modbus.read_holding_registers
        words = self._ask(f"read register {address}", request, address, count=count).registers
        if len(words) != count:
            raise InverterError(f"sent {len(words)} registers where {count} were asked for")
        return list(words)

    def _ask(
        self, what: str, request: Callable[..., ModbusPDU], address: int, **arguments: object
    ) -> ModbusPDU:
        was_connected, began = self._modbus.connected, time.monotonic()
        try:
            response = request(address, device_id=self._unit, **arguments)
        except (ConnectionException, OSError):
            self.close()
            if was_connected:  # many devices drop a connection that idles between steps
                return self._ask(what, request, address, **arguments)
            raise InverterError("cannot be reached") from None
        except ModbusException:
            self.close()  # or its late answer would be taken for the next one
            raise InverterError(
                f"did not answer within {self._timeout:g} s (check its unit, or raise the timeout)"
            ) from None
        self._requests += 1
        self._busy_seconds += time.monotonic() - began
        if response.isError():
            raise Refused(f"refused to {what} (Modbus exception {response.exception_code})")
        return response
