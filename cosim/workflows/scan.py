"""Look at a SunSpec inverter, by reading alone, and say how a run would drive it."""

from contextlib import closing
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from cosim.errors import InputError, RunError
from cosim.scenario.sunspec import OutsideInverterSection

if TYPE_CHECKING:
    from cosim.hil.block import Block


def scan(host: str, *, port: int = 502, unit: int = 1, timeout: float = 3) -> dict[str, Any]:
    """Read an inverter's SunSpec map, and say how a run would drive it. Nothing is written.

    Args:
        host: The inverter's host name or IP address.
        port: Its Modbus TCP port.
        unit: Its Modbus unit identifier.
        timeout: The wait for each answer, in seconds.

    Returns:
        The inverter's `maker`, `model`, `version` and `serial`, its SunSpec `models`, its output
        now as `p_kw` and `q_kvar`, and `seconds_per_request`. Under `battery` and `pv` it says
        whether the inverter is `drivable` as that device, with the `reason` if not, and else its
        set-points, ratings and cautions.

    Raises:
        RunError: The inverter's map cannot be read.
    """
    if find_spec("pymodbus") is None:
        raise InputError('A scan needs pymodbus. Install it: pip install "feeder-cosim[hil]"')
    from cosim.hil.client import Client, InverterError
    from cosim.hil.offer import find_meter, output, read_map

    section = _section(host, port, unit, timeout)
    with closing(Client(section.host, port, unit, timeout)) as client:
        try:
            blocks = read_map(client)
        except InverterError as error:
            raise RunError(f"the inverter at {section.host}:{port} {error}.") from None
    names = {"maker": "Mn", "model": "Md", "version": "Vr", "serial": "SN"}
    watts, vars_ = output(meter) if (meter := find_meter(blocks)) else (None, None)
    return {
        **{"host": section.host, "port": port, "unit": unit},
        **{key: blocks[1].text(name) if 1 in blocks else "" for key, name in names.items()},
        "models": list(client.found),
        "measured_by": meter.model.id if meter else None,
        "p_kw": None if watts is None else watts / 1000,
        "q_kvar": None if vars_ is None else vars_ / 1000,
        "seconds_per_request": client.seconds_per_request,
        "battery": _as_device(blocks, section, stores=True),
        "pv": _as_device(blocks, section, stores=False),
    }


def _section(host: str, port: int, unit: int, timeout: float) -> OutsideInverterSection:
    if not 0 < timeout <= 600:
        raise InputError(f"timeout: give more than 0 and at most 600 seconds, not {timeout:g}.")
    try:
        return OutsideInverterSection.model_validate(
            {"device": "any", "host": host, "port": port, "unit": unit}
        )
    except ValidationError as error:
        first = error.errors()[0]
        words = first["msg"].removeprefix("Value error, ")
        raise InputError(f"{first['loc'][0]}: {words}.") from None


def _as_device(
    blocks: dict[int, "Block"], section: OutsideInverterSection, *, stores: bool
) -> dict[str, Any]:
    """How it would be driven, with the keys that a scenario must add."""
    from cosim.hil.client import InverterError
    from cosim.hil.offer import NoTimer, Offer, timer_caution

    try:
        offer = Offer.of(blocks, section, stores=stores)
    except NoTimer:
        return _as_device(blocks, section.model_copy(update={"watchdog": False}), stores=stores)
    except InverterError as error:
        return {"drivable": False, "reason": f"it {error}"}
    real, reactive = offer.real[0], next(iter(offer.reactive), None)
    ratings = offer.ratings_through(real, reactive)
    cautions = [timer_caution(real, None if section.watchdog else 0)]
    if offer.why_no_vars:
        cautions.append(f"would be sent real power alone, as it {offer.why_no_vars}")
    return {
        "drivable": True,
        "keys": {} if section.watchdog else {"watchdog": False},
        "real_power": [str(each) for each in offer.real],
        "reactive_power": [str(each) for each in offer.reactive],
        "kva": ratings.apparent / 1000,
        "p_min_kw": 0 - ratings.absorb / 1000,
        "p_max_kw": ratings.inject / 1000,
        "q_min_kvar": 0 - ratings.absorb_vars / 1000,
        "q_max_kvar": ratings.inject_vars / 1000,
        "cautions": [f"It {words}." for words in cautions],
    }
