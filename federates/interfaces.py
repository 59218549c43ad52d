"""A federate's publications, inputs and endpoint, by key, for the thread that calls HELICS.

Values are read through HELICS's C library. Its Python functions parse, and keep, a C type for each
new length, which costs 2 ms a call.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import helics
import numpy as np
from helics.capi import ffi, lib

from cosim.errors import RunError
from cosim.federation.units import Value

# A value is 8 bytes of header and then its numbers. The first byte gives their type, also for a
# publication that declares none.
_HEADER = 8
_DTYPES = {0xB0: "f8", 0x50: "i8", 0x12: "c16", 0x6C: "f8", 0x62: "c16"}
_STRING = 0x0E


class Interfaces:
    def __init__(self, federate: helics.HelicsFederate, config: Mapping[str, Any]) -> None:
        self._federate = federate
        self._publications = {
            each["key"]: helics.helicsFederateGetPublicationByIndex(federate, index)
            for index, each in enumerate(config["publications"])
        }
        self._inputs = {
            each["key"]: helics.helicsFederateGetInputByIndex(federate, index)
            for index, each in enumerate(config["subscriptions"])
        }
        if config.get("endpoints"):
            self._endpoint = helics.helicsFederateGetEndpointByIndex(federate, 0)

    def subscribe(self, key: str) -> None:
        if key not in self._inputs:
            self._inputs[key] = helics.helicsFederateRegisterSubscription(self._federate, key)

    def is_subscribed(self, key: str) -> bool:
        return key in self._inputs

    def publish(self, key: str, value: str | float | complex | list[float]) -> None:
        """Publish on a key, unless the configuration has left it out."""
        if (publication := self._publications.get(key)) is None:
            return
        if isinstance(value, str):
            helics.helicsPublicationPublishString(publication, value)
        elif isinstance(value, list):
            helics.helicsPublicationPublishVector(publication, value)
        elif isinstance(value, complex):
            helics.helicsPublicationPublishComplex(publication, value)
        else:
            helics.helicsPublicationPublishDouble(publication, value)

    def new_text(self, key: str) -> str | None:
        """The text of a key, if one has come since it was last read."""
        source = self._inputs[key]
        if not helics.helicsInputIsUpdated(source):
            return None
        size = helics.helicsInputGetStringSize(source) + 1
        text, length = ffi.new("char[]", size), ffi.new("int *")
        lib.helicsInputGetString(source.handle, text, size, length, ffi.NULL)
        return _decoded(ffi.string(text), key)

    def new_value(self, key: str) -> Value | None:
        """The numbers or the text of a key as they were published, if any have come."""
        source = self._inputs[key]
        if not helics.helicsInputIsUpdated(source):
            return None
        size = lib.helicsInputGetByteCount(source.handle)
        buffer = ffi.new("char[]", size + 1)
        lib.helicsInputGetBytes(source.handle, buffer, size, ffi.new("int *"), ffi.NULL)
        data = ffi.buffer(buffer, size)[:]
        kind = data[0] if size >= _HEADER and data[1:4] == bytes(3) else None
        if kind in _DTYPES:
            return np.frombuffer(data, _DTYPES[kind], offset=_HEADER) + 0.0
        if kind == _STRING:
            return _decoded(data[_HEADER:], key)
        return _unwrapped(_decoded(data, key))

    def send(self, text: str, destination: str) -> None:
        helics.helicsEndpointSendBytesTo(self._endpoint, text.encode(), destination)

    def messages(self) -> Iterator[tuple[str, float]]:
        """The text of each message that has come, with the HELICS time of its arrival."""
        while helics.helicsEndpointHasMessage(self._endpoint):
            message = lib.helicsEndpointGetMessage(self._endpoint.handle)
            data = ffi.buffer(
                lib.helicsMessageGetBytesPointer(message), lib.helicsMessageGetByteCount(message)
            )[:]
            time = lib.helicsMessageGetTime(message)
            lib.helicsMessageFree(message)
            yield _decoded(data, helics.helicsEndpointGetName(self._endpoint)), time


def _unwrapped(text: str) -> Value:
    """The type "json" wraps each value as {"type": ..., "value": ...}."""
    with suppress(ValueError, KeyError, TypeError):
        wrapper = json.loads(text)
        if isinstance(wrapper["value"], str):
            return wrapper["value"]
        numbers = np.array(wrapper["value"], float).ravel()
        return numbers.view(complex) if wrapper["type"].startswith("complex") else numbers
    return text


def _decoded(data: bytes, key: str) -> str:
    try:
        return data.decode()
    except UnicodeError:
        raise RunError(f"bad message on {key}: it is not UTF-8 text") from None
