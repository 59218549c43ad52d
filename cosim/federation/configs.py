"""HELICS configurations: each federate's fixed JSON, plus the keys of one case's devices."""

import json
import re
import secrets
from dataclasses import dataclass
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from cosim.errors import InputError
from cosim.federation import protocol
from cosim.federation.protocol import Role
from cosim.scenario.operation import Federation

if TYPE_CHECKING:
    from cosim.case import Case


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    key: str | None = None

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port}"


def broker_key(federation: Federation) -> str | None:
    """A key keeps one run's federates from another's broker, but guests would have to know it."""
    return federation.key or (None if federation.has_guests else secrets.token_hex(8))


def parse_address(
    text: str, default_port: int = protocol.STANDARD_PORT, key: str | None = None
) -> BrokerAddress:
    """From "HOST", "HOST:PORT" or "tcp://HOST:PORT"."""
    found = re.fullmatch(r"(?:tcp://)?([\w.-]+)(?::(\d{1,5}))?", text.strip())
    if not found or not 1024 <= (port := int(found[2] or default_port)) <= 65000:
        raise InputError(
            f"--broker: {text!r} is not an address. Give an IPv4 address or a host name, and a"
            f" port from 1024 to 65000, as in 192.168.1.10:{protocol.STANDARD_PORT}."
        )
    return BrokerAddress(found[1], port, key)


def federate_config(role: Role, case: "Case", broker: BrokerAddress) -> dict[str, Any]:
    """What `helicsCreateValueFederateFromConfig` takes, for our federate or one in its place."""
    config = json.loads(files("federates").joinpath(f"{role}.json").read_text("utf-8"))
    config["broker_address"] = str(broker)
    key = f" --brokerkey={broker.key}" if broker.key else ""
    config["core_init_string"] = protocol.HEARTBEAT + key
    publications, subscriptions = config["publications"], config["subscriptions"]

    federation = case.scenario.federation
    layout = {"key": protocol.LAYOUT, "type": "string"}
    if (role == "powerflow") == (federation.plant == "own"):
        publications.append(layout | {"global": True})
    else:
        subscriptions.append(layout)
    commands = _scalars(case, "controller")
    if role == "controller":
        publications += [each | {"global": True} for each in commands]
        if federation.plant == "outside":
            subscriptions.append({"key": protocol.RESULT, "type": "string"})
    else:
        publications += [each | {"global": True} for each in _scalars(case, "plant")]
        if federation.controller == "outside":
            subscriptions += commands
    return config


def _scalars(case: "Case", side: protocol.Side) -> list[dict[str, Any]]:
    scalars = [
        {"key": protocol.device_key(side, device.name, quantity), "type": "double", "unit": unit}
        for device in case.fleet.devices
        for quantity, unit in protocol.DEVICE_SCALARS.items()
    ]
    if side == "plant":
        scalars += [
            {"key": protocol.device_key(side, battery.name, "soc"), "type": "double"}
            for battery in case.fleet.batteries
        ]
    return scalars
