"""The meter formats that are not tables: Australia's NEM12, and Green Button's XML."""

import csv
import io
from datetime import UTC, timedelta, timezone
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from cosim.errors import InputError
from cosim.scenario.recorded.convention import Convention
from cosim.scenario.sizes import MAX_TIMED_ROWS
from cosim.scenario.tables import Table

MARKET_TIME = timezone(timedelta(hours=10))  # of Australia's market, all year
_UNITS = {"72": "Wh", "38": "W", "73": "varh", "63": "var", "169": "therm", "119": "ft3"}
_FLOWS = {"1": "delivered", "19": "received", "4": "net"}


def read_nem12(path: Path, text: str) -> tuple[Table, Convention]:
    """A 200 record names a channel, and each 300 record under it gives a day of its readings."""
    days: list[tuple[str, ...]] = []
    lines, counts, readings = [], [], []
    channel: tuple[str, ...] = ()
    separator = max(",;\t", key=text[:2000].count)
    for line, row in enumerate(csv.reader(io.StringIO(text), delimiter=separator), 1):
        row = [cell.strip() for cell in row] or [""]
        if row[0] == "200":
            if len(row) < 9 or row[8] not in ("1", "5", "10", "15", "30", "60"):
                raise _damaged(path, line, "the 200 record has no interval length in field 9")
            channel, count = (row[1], row[4], row[7]), 1440 // int(row[8])
        elif row[0] == "250":
            raise InputError(f"{path}: this is NEM13, which has no intervals. Ask for NEM12 data.")
        elif row[0] == "300":
            if not channel:
                raise _damaged(path, line, "no 200 record comes before this 300 record")
            quality = row[2 + count] if len(row) > 2 + count else ""
            if len(row) < 2 + count or quality[:1].isdigit() or row[1 + count][:1].isalpha():
                raise _damaged(path, line, f"the 300 record does not have {count} readings")
            days.append((*channel, row[1]))
            lines.append(line)
            counts.append(count)
            # Quality N stands for no data, which is written as zeros.
            readings.append(pa.array([""] * count if quality == "N" else row[2 : 2 + count]))
    _check_count(path, sum(counts))
    day = np.repeat(np.arange(len(days)), counts)
    minutes = {
        n: pa.array([f"{m // 60}:{m % 60:02}" for m in range(0, 1441, 1440 // n)])
        for n in set(counts)
    }
    cells = [pa.array(column).take(day) for column in zip(*days, strict=True)]
    cells += [pa.concat_arrays([minutes[n][first : first + n] for n in counts]) for first in (0, 1)]
    names = ("nmi", "suffix", "unit", "date", "start time", "end time", "reading")
    table = Table(path, names, (*cells, pa.concat_arrays(readings)), np.array(lines)[day])
    return table, Convention("NEM12", "start", MARKET_TIME, readings="reading")


def _damaged(path: Path, line: int, problem: str) -> InputError:
    return InputError(f"{path}, row {line}: {problem}. Correct it, or download the file again.")


def _check_count(path: Path, count: int) -> None:
    if not count:
        raise InputError(
            f"{path}: the file has no interval readings. Download NEM12 or Green Button data that "
            "has them, or save the data as CSV."
        )
    if count > MAX_TIMED_ROWS:
        raise InputError(
            f"{path}: the file has {count:,} readings, and the limit is {MAX_TIMED_ROWS:,}. "
            "Cut it down to what the run needs."
        )


class _Feed:
    """The entries of a Green Button feed. Links lead from readings to their type."""

    def __init__(self) -> None:
        self.readings: list[tuple[str, str]] = []  # start, value
        self.blocks: list[tuple[int, str, str]] = []  # readings so far, own link, the last type's
        self.types: dict[str, dict[str, str]] = {}
        self.meter_readings: dict[str, list[str]] = {}  # own link -> related links
        self.local_time: dict[str, str] = {}

    def read(self, data: bytes) -> None:
        links: list[tuple[str, str]] = []
        held: dict[str, dict[str, str]] = {}
        for _, element in ElementTree.iterparse(io.BytesIO(data)):
            tag = _tag(element)
            if tag == "link":
                links.append((element.get("rel", ""), element.get("href", "").rstrip("/")))
            elif tag in ("IntervalReading", "ReadingType", "MeterReading", "LocalTimeParameters"):
                held[tag] = fields = {_tag(e): (e.text or "").strip() for e in element.iter()}
                if tag == "IntervalReading":
                    self.readings.append((fields.get("start", ""), fields.get("value", "")))
                element.clear()
            elif tag == "entry":
                self._close(links, held)
                links, held = [], {}
        self._close(links, held)

    def _close(self, links: list[tuple[str, str]], held: dict[str, dict[str, str]]) -> None:
        own = dict(links).get("self") or dict(links).get("up", "")
        self.local_time = held.get("LocalTimeParameters", self.local_time)
        if "ReadingType" in held:
            self.types[own or str(len(self.types))] = held["ReadingType"]
        if "MeterReading" in held:
            self.meter_readings[own] = [href for rel, href in links if rel == "related"]
        if "IntervalReading" in held:
            self.blocks.append((len(self.readings), own, next(reversed(self.types), "")))

    def channel(self, link: str, last_type: str) -> tuple[str, dict[str, str]]:
        """The meter reading that a block belongs to, and its type."""
        for own, related in self.meter_readings.items():
            if any(each and f"{link}/".startswith(f"{each}/") for each in (own, *related)):
                return own, self.types.get(
                    next((r for r in related if r in self.types), last_type), {}
                )
        only = next(iter(self.types)) if len(self.types) == 1 else last_type
        return only, self.types.get(only, {})


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def read_green_button(path: Path, data: bytes) -> tuple[Table, Convention]:
    """Rows are counted by reading. Times are seconds since 1970 in UTC."""
    feed = _Feed()
    try:
        feed.read(data.lstrip())
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(
            f"{path}: this is not a table, nor Green Button XML ({error}). Save the data as CSV."
        ) from None
    _check_count(path, len(feed.readings))
    channels: dict[str, int] = {}
    blocks = []
    for _, link, last_type in feed.blocks:
        name, kind = feed.channel(link, last_type)
        unit = _UNITS.get(kind.get("uom", ""), "")
        number = channels.setdefault(name, len(channels) + 1)
        flow = _FLOWS.get(kind.get("flowDirection", ""), "other")
        blocks.append((flow, str(number), unit, kind.get("powerOfTenMultiplier") or "0"))
    block = np.repeat(np.arange(len(blocks)), np.diff([0, *(count for count, _, _ in feed.blocks)]))
    starts = [start for start, _ in feed.readings]
    values = [v and f"{v}e{blocks[b][3]}" for (_, v), b in zip(feed.readings, block, strict=True)]
    cells = [pa.array(column).take(block) for column in list(zip(*blocks, strict=True))[:3]]
    table = Table(
        path,
        ("flow", "channel", "unit", "start time", "reading"),
        (*cells, pa.array(starts), pa.array(values)),
        np.arange(len(starts)) + 1,
        decimal=".",
    )
    ahead, saving = (feed.local_time.get(key) or "0" for key in ("tzOffset", "dstOffset"))
    is_fixed = bool(feed.local_time) and saving == "0" and ahead.lstrip("-").isdigit()
    return table, Convention(
        *("Green Button", "start", UTC),
        site_offset=float(ahead) if is_fixed else None,
        needs_zone=bool(feed.local_time) and not is_fixed,
        readings="reading",
    )
