"""The base of every table in a TOML input, and the value types they share."""

import re
from collections.abc import Mapping
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    ValidationInfo,
    field_validator,
)

from cosim.errors import did_you_mean

_UNIT_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        0.001: "ms",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
    }.items()
    for spelling in spellings.split()
}
_AMOUNT = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([a-z]+)")
_LONGEST = timedelta(days=36_600)


class WrittenFloat(float):
    """A number that keeps its spelling, so that `bus = 76.10` is not bus 76.1."""

    def __init__(self, text: str) -> None:
        self.text = text


class CommandLineText(str):
    """Text from `--set`. As a path, it may be relative to the working directory."""


class Section(BaseModel):
    """A frozen table that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _as_people_type_it(cls, value: Any, info: ValidationInfo) -> Any:
        kind = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and kind in (float, int, float | None, int | None):
            raise ValueError(f"must be a number, not {str(value).lower()}")
        if isinstance(value, str) and get_origin(kind) is Literal:
            choices = {str(choice).lower(): choice for choice in get_args(kind)}
            return choices.get(value.strip().lower(), value)
        if get_origin(kind) is tuple and isinstance(value, str | int | float | Mapping):
            return [value]
        return value

    def _default(self, key: str, value: Any) -> None:
        """Give a key that was left out a default that follows from other keys."""
        if key not in self.model_fields_set:
            self.__dict__[key] = value


def parse_duration(value: Any) -> timedelta:
    """A length of time from "15s", "1.5 h", "1h30min" or "00:15:00"."""
    if isinstance(value, timedelta):
        return value
    text = str(value).strip().lower()
    if clock := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", text):
        text = "{}h{}min{}s".format(*clock.groups())
    amounts = _AMOUNT.findall(text) if len(text) < 100 else []
    if not amounts or _AMOUNT.sub("", text) or any(u not in _UNIT_SECONDS for _, u in amounts):
        raise ValueError(
            f'{value!r} is not a length of time. Give a number and a unit, as in "15s", '
            '"30min", "1h" or "2d"'
        )
    seconds = sum(float(number) * _UNIT_SECONDS[unit] for number, unit in amounts)
    if seconds > _LONGEST.total_seconds():
        raise ValueError(f"{value!r} is longer than a century")
    return timedelta(seconds=seconds)


def format_duration(length: timedelta) -> str:
    """The shortest text that `parse_duration` reads back."""
    for unit in ("d", "h", "min", "s"):
        count, rest = divmod(length, timedelta(seconds=_UNIT_SECONDS[unit]))
        if count and not rest:
            return f"{count}{unit}"
    return f"{length.total_seconds():.6f}".rstrip("0").rstrip(".") + "s"


def resolve_path(value: Any, info: ValidationInfo) -> Path:
    """The absolute path of an input file, named relative to the file being read."""
    if not isinstance(value, str | Path) or not str(value).strip():
        raise ValueError(f"must be the name of a file, not {value!r}")
    if re.search(r"[\x00-\x1f]", str(value)):
        raise ValueError(
            f"{value!r} holds a backslash that TOML read as an escape. Write the path with "
            "forward slashes, or in single quotes"
        )
    context = info.context or {}
    folders = [context.get("folder", Path.cwd())]
    if isinstance(value, CommandLineText):
        folders.append(Path.cwd())
    spellings = dict.fromkeys([str(value), str(value).strip().replace("\\", "/")])
    try:
        paths = [(f / Path(s).expanduser()).resolve() for f in folders for s in spellings]
        found = next((path for path in paths if path.is_file()), None)
        if found or not context.get("files_must_exist", True):
            return found or paths[0]
        wanted = paths[len(spellings) - 1]
        if wanted.is_dir():
            raise ValueError(f"{wanted} is a folder. Name a file in it")
        beside = [path.name for path in wanted.parent.glob("*")]
    except (OSError, RuntimeError) as error:
        raise ValueError(f"cannot look for {value!r}: {error}") from None
    same = [name for name in beside if name.lower() == wanted.name.lower()]
    if len(same) == 1 and (wanted.parent / same[0]).is_file():
        return wanted.parent / same[0]
    hint = did_you_mean(wanted.name, beside) or " Paths are relative to the file that names them."
    raise ValueError(f"there is no file {wanted}.{hint}")


def _name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"must be text in quotes, not {value!r}")
    text = str(getattr(value, "text", value)).strip()
    if not 0 < len(text) <= 200 or re.search(r"[\x00-\x1f]", text):
        raise ValueError("must be one line of 1 to 200 characters")
    return text


def _moment(value: Any) -> datetime:
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value.strip())
        except ValueError:
            raise ValueError(f"{value!r} is not a date. Write it as 2026-06-21T12:00:00") from None
    if not isinstance(value, date):
        raise ValueError(f"must be a date and time such as 2026-06-21T12:00:00, not {value}")
    if not 1900 <= value.year <= 2150:
        raise ValueError(f"the year must be from 1900 to 2150, not {value.year}")
    return value if isinstance(value, datetime) else datetime.combine(value, time())


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(name, available_timezones()) or ' Use a name like "Europe/Berlin".'
        raise ValueError(f"{name!r} is not a time zone.{hint}") from None
    return name


def _whole_seconds(length: timedelta) -> timedelta:
    if length <= timedelta(0) or length.microseconds:
        raise ValueError(f'must be whole seconds, "1s" or more, not "{format_duration(length)}"')
    return length


Duration = Annotated[timedelta, BeforeValidator(parse_duration), PlainSerializer(format_duration)]
Interval = Annotated[Duration, AfterValidator(_whole_seconds)]
InputFile = Annotated[Path, BeforeValidator(resolve_path), PlainSerializer(Path.as_posix)]
Moment = Annotated[datetime, BeforeValidator(_moment)]
Name = Annotated[str, BeforeValidator(_name)]
Zone = Annotated[Name, AfterValidator(_zone)]
