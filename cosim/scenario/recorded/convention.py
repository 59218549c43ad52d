"""What a file's format settles, though its columns do not say so."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo


@dataclass(frozen=True)
class Convention:
    name: str = ""  # of the format
    stamps: str | None = None  # "start", "end", or anywhere "inside" the interval
    zone: tzinfo | None = None
    standard_time: bool = False  # local time without daylight saving
    site_offset: float | None = None  # seconds ahead of UTC at the site, for a file that is in UTC
    needs_zone: bool = False  # the file is in UTC, and says that the site is not
    typical: bool = False  # a typical year, which serves for any year
    readings: str | None = None  # the one column of values
    sun: tuple[str, ...] = ()  # the columns that serve as sun, the best first
    prices: tuple[str, ...] = ()  # and those that serve as a price
    units: Mapping[str, str] = field(default_factory=dict)  # by column
    rated_kw: float | None = None  # of the PV system whose output the file gives
