"""The [profiles] table: where load, sun, price and targets come from."""

import codecs
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from cosim.errors import did_you_mean
from cosim.scenario.dates import clock_seconds
from cosim.scenario.section import InputFile, Interval, Moment, Name, Section, Zone
from cosim.scenario.units import UNITS, unit_named

SERIES = ("price", "export_price", "head_p_kw", "head_q_kvar", "fleet_p_kw")
SOURCES = ("value", "file", "synthetic", "values", "daily", "model")
FILE_KEYS = (
    *("column", "time_column", "timezone", "date_order", "decimal", "encoding"),
    *("stamps", "max_gap", "normalise", "sheet", "where", "name_column", "missing"),
    "typical_year",
)
_SHAPED = ("load", "solar", "loads", "pvs")


def profile_table(value: Any) -> Any:
    """A profile's short form as its table."""
    if isinstance(value, list | tuple):
        return {"values": value}
    if isinstance(value, int | float):
        return {"value": value}
    if not isinstance(value, str | Path):
        return value
    word = str(value).strip().lower()
    with suppress(ValueError):
        return {"value": float(word)}
    if word in ("clear", "cloudy"):
        return {"synthetic": word}
    return {"model": True} if word == "model" else {"file": value}


class Profile(Section):
    """One quantity over time, from exactly one of `SOURCES`."""

    value: float | None = Field(None, description="a constant")
    file: InputFile | None = Field(None, description="a table, a weather file or a meter file")
    synthetic: Literal["clear", "cloudy"] | None = Field(None, description="a made-up day")
    values: tuple[float, ...] | None = Field(None, min_length=1, description="`step` apart")
    daily: dict[str, float] | None = Field(None, min_length=1, description="by time of day")
    model: Literal[True] | None = Field(None, description="the feeder model's load shapes")

    scale: float = Field(1.0, description="multiplies every value")
    unit: Name | None = Field(None, description='of the values, such as "kW" or "per kWh"')
    seed: int = Field(0, ge=0, description="of a synthetic day")
    start: Moment | None = Field(None, description="of the first value, where none has a date")
    step: Interval | None = Field(None, description="between values that have no times")

    column: Name | None = Field(None, description="defaults to the profile's key")
    sheet: Name | None = Field(None, description="of a workbook")
    where: dict[str, Name] | None = Field(None, description="the rows to read, by their cells")
    name_column: Name | None = Field(None, description="says which load or PV a row is for")
    time_column: Name | None = Field(None, description="found by itself when left out")
    timezone: Zone | None = Field(None, description="of times without an offset")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(None, description="for 01/02/2026")
    decimal: Literal[".", ","] | None = Field(None, description="the decimal mark")
    encoding: Name | None = Field(None, description='a legacy code page, such as "cp1251"')
    stamps: Literal["start", "middle", "end"] | None = Field(None, description="of each interval")
    typical_year: bool | None = Field(None, description="the file's days serve for any year")
    missing: list[float] | None = Field(None, description="numbers that mark a missing value")
    max_gap: Interval | None = Field(None, description="the longest hole to hold a value over")
    normalise: bool | None = Field(None, description="divide by the column's largest value")

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, value: Any) -> Any:
        if isinstance(value, str) and re.fullmatch(r"[A-Za-z]+|[\d,]+", value):
            table = profile_table(value)
            if "file" in table:
                hint = did_you_mean(value, ["clear", "cloudy", "model"])
                raise ValueError(
                    f'must be a number, a file, "clear", "cloudy" or "model", not {value!r}.{hint}'
                )
        return profile_table(value)

    @field_validator("daily")
    @classmethod
    def _times_of_day(cls, daily: dict[str, float] | None) -> dict[str, float] | None:
        if daily and len({clock_seconds(time.strip()) % 86400 for time in daily}) < len(daily):
            raise ValueError("names one time of day twice")
        return daily

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, text: str | None) -> str | None:
        return text and unit_named(text).name

    @field_validator("missing", mode="before")
    @classmethod
    def _one_or_more(cls, value: Any) -> Any:
        return [value] if isinstance(value, int | float) else value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            codecs.lookup(name or "utf-8")
            "".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f'{name!r} is not an encoding. Use a name like "cp1251"') from None
        return name

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [key for key in SOURCES if getattr(self, key) is not None]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise ValueError(f"give exactly one of {', '.join(SOURCES)}{found}")
        allowed = {"file": (*FILE_KEYS, "start", "step"), "values": ("start", "step")}
        for key in (*FILE_KEYS, "start", "step"):
            if getattr(self, key) is not None and key not in allowed.get(given[0], ()):
                raise ValueError(f"{key} has no meaning with {given[0]}. Leave it out")
        if self.unit and (self.synthetic or self.model or self.normalise):
            other = "normalise" if self.normalise else given[0]
            raise ValueError(f"unit has no meaning with {other}. Leave one out")
        if self.unit and UNITS[self.unit].is_energy and not self.file:
            raise ValueError(f"{self.unit} per interval needs a file. Give these values as power")
        return self


def named_profiles(value: Any) -> Any:
    """One profile given for all names, as a table of name patterns."""
    if isinstance(value, Mapping):
        is_one = "file" in value or "synthetic" in value or value.get("model") is True
        return {"*": value} if is_one else value
    return {"*": value}


NamedProfiles = Annotated[dict[str, Profile], BeforeValidator(named_profiles)]


class ProfileSources(Section):
    def each(self) -> Iterator[tuple[str, Profile]]:
        """Every profile that is given, with its key."""
        for key, value in self:
            if isinstance(value, Profile):
                yield key, value
            elif isinstance(value, dict):
                yield from ((f"{key}.{name}", profile) for name, profile in value.items())

    @model_validator(mode="after")
    def _sources_suit_their_keys(self) -> Self:
        problems = []
        for key, profile in self.each():
            kind = key.split(".")[0]
            if profile.model and kind not in _SHAPED:
                problems.append(f"{key} cannot come from the model. Give a number or a file")
            if profile.synthetic and kind not in (*_SHAPED, "price", "export_price"):
                problems.append(f"{key} has no synthetic day. Give a number, `daily` or a file")
            if profile.unit and not UNITS[profile.unit].suits(kind):
                suited = ", ".join(name for name, unit in UNITS.items() if unit.suits(kind))
                problems.append(f"{key}.unit cannot be {profile.unit}. Give one of {suited}")
            if kind in ("load", "solar", "pvs") and min(profile.scale, profile.value or 0) < 0:
                problems.append(f"{key} must be 0 or more")
        if problems:
            raise ValueError("\n".join(problems))
        return self


def _one() -> Profile:
    return Profile.model_validate(1.0)


class ProfilesSection(ProfileSources):
    load: Profile = Field(default_factory=_one, description="multiplies nominal kW and kvar")
    solar: Profile = Field(default_factory=_one, description="available share of each PV's kw")
    loads: NamedProfiles = Field({}, description="per load, in place of `load`")
    pvs: NamedProfiles = Field({}, description="per PV, in place of `solar`")
    price: Profile | None = Field(None, description="per MWh at the feeder's head")
    export_price: Profile | None = Field(None, description="per MWh exported; by default `price`")
    head_p_kw: Profile | None = Field(None, description="kW into the feeder, to track")
    head_q_kvar: Profile | None = Field(None, description="kvar into the feeder, to track")
    fleet_p_kw: Profile | None = Field(None, description="kW from all batteries, to track")
