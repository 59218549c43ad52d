"""HELICS configurations: each federate's fixed JSON, plus the keys of one case."""

import json
import secrets
from dataclasses import dataclass
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from cosim.errors import InputError
from cosim.federation import protocol
from cosim.federation.protocol import Keys, Role, Side
from cosim.scenario.federation import STANDARD_PORT, Federation, split_address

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
    text: str, default_port: int = STANDARD_PORT, key: str | None = None
) -> BrokerAddress:
    """From "HOST", "HOST:PORT" or "tcp://HOST:PORT"."""
    try:
        return BrokerAddress(*split_address(text, default_port), key)
    except ValueError as error:
        raise InputError(f"--broker: {error}.") from None


def federate_config(
    role: Role, case: "Case", broker: BrokerAddress, exported: bool = False
) -> dict[str, Any]:
    """A combination federate's configuration, for our federate or one in its place.

    The keys of each device are there only if someone may read them, as anyone may in an export.
    """
    federation = case.scenario.federation
    keys = Keys(federation.prefix)
    side: Side = "plant" if role == "powerflow" else "controller"
    config = json.loads(files("federates").joinpath(f"{role}.json").read_text("utf-8"))
    config["name"] = keys.named(role)
    config["broker_address"] = str(broker)
    key = f" --brokerkey={broker.key}" if broker.key else ""
    config["core_init_string"] = protocol.HEARTBEAT + key
    if federation.transport == "endpoints":
        peer = keys.endpoint("controller" if side == "plant" else "plant")
        config["endpoints"] = [{"name": keys.endpoint(side), "global": True, "destination": peer}]
    if federation.transport == "endpoints" or federation.keys:
        config["subscriptions"] = []
    publications, subscriptions = config["publications"], config["subscriptions"]
    for each in (*publications, *subscriptions):
        each["key"] = keys.named(each["key"])

    layout = {"key": keys.layout, "type": "string"}
    writes = (side == "plant") == (federation.plant == "own")
    (publications if writes else subscriptions).append(layout)
    if exported or federation.has_guests:
        publications += _device_keys(case, side)
    if writes:
        subscribed = (key for given in federation.subscriptions.values() for key in given.key)
        subscriptions += [{"key": key} for key in dict.fromkeys(subscribed)]
    if federation.keys:
        commands = _mapped_commands(case)
        if side == "plant":
            publications.clear()
        (subscriptions if side == "plant" else publications).extend(commands)
    elif side == "controller" and writes:
        subscriptions.append({"key": keys.result, "type": "string"})
    for each in publications:
        each["global"] = True
    return config


def optional_keys(role: Role, case: "Case") -> list[str]:
    """The keys that our federate subscribes to if it finds that someone publishes them."""
    federation = case.scenario.federation
    if role == "powerflow" and federation.controller == "outside":
        return [each["key"] for each in _device_keys(case, "controller")]
    if role == "controller" and federation.keys:
        from cosim.federation.keymap import KeyMap

        return KeyMap(case).readings()
    return []


def _mapped_commands(case: "Case") -> list[dict[str, Any]]:
    from cosim.federation.keymap import KeyMap

    return [{"key": c.key, "type": c.type, "unit": c.unit} for c in KeyMap(case).commands()]


def _device_keys(case: "Case", side: Side) -> list[dict[str, Any]]:
    keys = Keys(case.scenario.federation.prefix)
    scalars = [
        {"key": keys.device(side, device.name, quantity), "type": "double", "unit": unit}
        for device in case.fleet.devices
        for quantity, unit in protocol.DEVICE_SCALARS.items()
    ]
    units = case.units.dispatched if case.units else ()
    scalars += [{"key": keys.position(side, unit.name), "type": "double"} for unit in units]
    if side == "plant":
        scalars += [
            {"key": keys.device(side, case.fleet.devices[index].name, "soc"), "type": "double"}
            for index in case.fleet.stores
        ]
    return scalars
