"""The keys that say how to read a table, where the file itself leaves that open."""

from typing import Literal

from pydantic import Field, field_validator

from cosim.scenario.section import Name, Section


class TableFile(Section):
    sheet: Name | None = Field(None, description="of a workbook")
    decimal: Literal[".", ","] | None = Field(None, description="the decimal mark")
    encoding: Name | None = Field(None, description='a legacy code page, such as "cp1251"')

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            " ".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f'{name!r} is not an encoding. Use a name like "cp1251"') from None
        return name
