"""Many devices at once: a table of them, or a rule that puts them at the feeder's loads."""

from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from cosim.scenario.device_schema import (
    DEVICE_TABLES,
    SESSION_TABLES,
    SessionFile,
    checked_sessions,
)
from cosim.scenario.section import InputFile, Name
from cosim.scenario.sizes import MAX_DEVICES
from cosim.scenario.table_schema import TableFile


class FleetSection(TableFile):
    name: Name | None = Field(None, description="for --set, and before the names that it makes")
    file: InputFile | None = Field(None, description="a table with a row for each device")
    share: float | None = Field(None, ge=0, le=1, description="of the loads, as in 0.4 for 40%")
    count: int | None = Field(None, ge=0, le=MAX_DEVICES, description="a number of loads")
    seed: int = Field(0, ge=0, description="chooses the loads")
    loads: tuple[Name, ...] = Field((), description="names or patterns; by default all")
    battery: dict[str, Any] | None = Field(None, description="keys of [[battery]]")
    pv: dict[str, Any] | None = Field(None, description="keys of [[pv]]")
    ev: dict[str, Any] | None = Field(None, description="keys of [[ev]]")
    deferrable: dict[str, Any] | None = Field(None, description="keys of [[deferrable]]")

    @field_validator(*SESSION_TABLES)
    @classmethod
    def _with_checked_sessions(cls, keys: Any, info: ValidationInfo) -> Any:
        if "sessions" not in (keys or {}):
            return keys
        sessions = checked_sessions(keys["sessions"], info)
        if isinstance(sessions, SessionFile):
            return keys | {"sessions": sessions.model_dump(exclude_none=True)}
        return keys | {"sessions": [each.model_dump() for each in sessions]}

    @model_validator(mode="after")
    def _a_table_or_a_rule(self) -> Self:
        given = [key for key in ("file", "share", "count") if getattr(self, key) is not None]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise ValueError(f"give one of file, share and count{found}")
        if self.file and self.loads:
            raise ValueError("loads is for a rule, and a file says where its devices are")
        if not (self.file or self.templates):
            raise ValueError("say what each customer gets, as in pv = { kva = 7.6 }")
        for kind, keys in self.templates.items():
            if own := sorted({"name", "bus"} & keys.keys()):
                raise ValueError(f"{kind}.{own[0]}: each device gets its own. Remove it")
        return self

    def files(self) -> list[Path]:
        sessions = [keys.get("sessions") for keys in self.templates.values()]
        named = [self.file, *(each.get("file") for each in sessions if isinstance(each, dict))]
        return [Path(each) for each in named if each]

    @property
    def templates(self) -> dict[str, dict[str, Any]]:
        """For each kind of device, the keys that all of that kind share."""
        return {kind: keys for kind in DEVICE_TABLES if (keys := getattr(self, kind)) is not None}
