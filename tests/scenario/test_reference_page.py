"""The manual's scenario reference, against the schema."""

import re
import tomllib

import pytest
from pydantic import TypeAdapter

from cosim.scenario import device_schema as devices
from cosim.scenario.federation import Key, PlantKeys
from cosim.scenario.function_schema import TripSection
from cosim.scenario.positions_schema import UnitRule
from cosim.scenario.profile_schema import Profile
from cosim.scenario.schema import Scenario
from cosim.scenario.section import Section
from cosim.scenario.sensor_schema import SensorFault
from cosim.scenario.sunspec import OutsideInverterSection
from tests.support import ROOT


def section_in(annotation):
    inner = getattr(annotation, "__args__", [annotation])[0]
    return inner if isinstance(inner, type) and issubclass(inner, Section) else None


def documented():
    """Under each heading, every key with the cell that gives its default."""
    page = (ROOT / "docs" / "scenario.md").read_text("utf-8")
    parts = re.split(r"^##+ (.*)$", page, flags=re.MULTILINE)[1:]
    return {
        re.sub(r"[`\[\]]", "", heading): {
            key: default
            for keys, default in re.findall(r"^\| (`.*?) \| (.*?) \|", text, re.MULTILINE)
            for key in re.findall(r"`(.*?)`", keys)
        }
        for heading, text in zip(parts[::2], parts[1::2], strict=True)
    }


TABLES = {
    **{
        name: [section]
        for name, field in Scenario.model_fields.items()
        if (section := section_in(field.annotation)) and name not in ("battery", "pv")
    },
    "battery and pv": [devices.BatterySection, devices.PVSection],
    "The keys of a profile": [Profile],
    "trip": [TripSection],
    "sessions": [devices.SessionSection, devices.SessionFile],
    "positions.rule": [UnitRule],
    "sensors.fault": [SensorFault],
    "federation.keys": [PlantKeys],
    "Another federate's key": [Key],
    "sunspec.inverter": [OutsideInverterSection],
}


@pytest.mark.parametrize("heading", TABLES)
def test_every_key_is_listed_with_its_default(heading):
    rows = documented()[heading]
    fields = {
        field.alias or name: field
        for section in TABLES[heading]
        for name, field in section.model_fields.items()
    }
    assert rows.keys() == fields.keys()
    for key, cell in rows.items():
        field = fields[key]
        assert (cell == "required") == field.is_required(), key
        if re.fullmatch(r"`[^`]*`|[\d.]+", cell):  # a value, and not words
            value = tomllib.loads(f"value = {cell.strip('`')}")["value"]
            read = TypeAdapter(field.rebuild_annotation()).validate_python(value)
            assert read == field.get_default(call_default_factory=True), key
        elif cell == "none":
            assert not field.default, key
