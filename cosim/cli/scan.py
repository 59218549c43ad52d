"""`cosim scan`."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import typer

from cosim.cli.options import AsJson

_CLOSING = (
    "Nothing was written. A scan cannot show whether the inverter obeys, or with which sign; "
    "a run checks both."
)


def command(
    host: Annotated[str, typer.Argument(help="The inverter's address, without its port.")],
    port: Annotated[int, typer.Option(help="Its Modbus TCP port.")] = 502,
    unit: Annotated[int, typer.Option(help="Its Modbus unit.")] = 1,
    timeout: Annotated[float, typer.Option(help="The wait for each answer, in seconds.")] = 3,
    as_json: AsJson = False,
) -> None:
    """Read a SunSpec inverter, writing nothing, and say how a run would drive it."""
    from cosim.workflows.scan import scan

    found = scan(host, port=port, unit=unit, timeout=timeout)
    if as_json:
        print(json.dumps(found, indent=2))
        return
    for label, words in _lines(found):
        first = label.ljust(14)
        print(textwrap.fill(words, 100, initial_indent=first, subsequent_indent=" " * len(first)))
    print(f"\n{textwrap.fill(_CLOSING, 100)}")


def _lines(found: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    name = " ".join(filter(None, (found["maker"], found["model"]))) or "unnamed"
    details = (f"{key} {found[key]}" for key in ("version", "serial") if found[key])
    yield "Inverter", ", ".join([name, *details])
    yield "Models", ", ".join(map(str, found["models"])) or "none"
    if found["measured_by"]:
        reactive = "" if found["q_kvar"] is None else f" and {found['q_kvar']:g} kvar"
        yield "Output now", f"{found['p_kw']:g} kW{reactive}, from model {found['measured_by']}"
    yield "Answers in", f"{1000 * found['seconds_per_request']:.1f} ms"
    for label, device in (("As a battery", found["battery"]), ("As a PV", found["pv"])):
        if not device["drivable"]:
            yield label, f"No: {device['reason']}."
            continue
        keys = "".join(f", with {key} = {json.dumps(v)}" for key, v in device["keys"].items())
        yield label, f"Yes{keys}. It is rated {device['kva']:g} kVA."
        yield "", _range(device["real_power"], device["p_min_kw"], device["p_max_kw"], "kW")
        if points := device["reactive_power"]:
            yield "", _range(points, device["q_min_kvar"], device["q_max_kvar"], "kvar")
        for caution in device["cautions"]:
            yield "", caution


def _range(points: list[str], least: float, most: float, unit: str) -> str:
    others = f" (or, if it ignores that, {' or '.join(points[1:])})" if points[1:] else ""
    return f"From {least:g} to {most:g} {unit}, through {points[0]}{others}."
