"""Opens a profile's file as a table, and recognises the formats of the field."""

import io
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, timedelta, timezone
from pathlib import Path

import numpy as np
import pyarrow as pa

from cosim.errors import InputError
from cosim.scenario.profile_schema import Profile
from cosim.scenario.recorded.convention import Convention
from cosim.scenario.recorded.daily_rows import one_reading_a_row
from cosim.scenario.recorded.meters import MARKET_TIME, read_green_button, read_nem12
from cosim.scenario.tables import Table, column_key
from cosim.scenario.tables.files import parse_table, unpacked
from cosim.scenario.text import decode

_EPW_HEADER_LINES = 8
_NEM_RECORD = re.compile(rb"^\W*100\W+NEM1[23]|\A200,\w{10},([A-Z]\w)+,", re.MULTILINE)
_MARKUP = re.compile(rb"<([?!]|(\w+:)?(feed|entry|IntervalBlock|html|table)\b)", re.IGNORECASE)
_IRRADIANCE = ("ghi", "dni", "dhi")


def open_file(profile: Profile, expect: Collection[str]) -> tuple[Table, Convention]:
    assert profile.file
    path, data = profile.file, unpacked(profile.file)
    head = data[:2000].replace(b"\0", b"").lstrip(b'\xef\xbb\xbf\xff\xfe \t\r\n"')
    if re.match(rb'LOCATION"?,', head) and b"DATA PERIODS" in data[:100_000].replace(b"\0", b""):
        return _read_epw(path, decode(data, path, profile.encoding))
    if _NEM_RECORD.search(head):
        return read_nem12(path, decode(data, path, profile.encoding))
    if _MARKUP.match(head):
        return read_green_button(path, data)
    if re.match(rb'\[?\s*\{\s*"', head):
        raise InputError(f"{path}: this is JSON, which is not read. Download the data as CSV.")
    table = parse_table(path, data, expect, profile.decimal, profile.encoding, profile.sheet)
    if readings := one_reading_a_row(table, profile.column):
        return readings, Convention("a row a day", readings=readings.columns[-1])
    recognised = (recognise(table) for recognise in (_tmy3, _nsrdb, _pvgis, _pvwatts, _by_columns))
    return table, next(filter(None, recognised), Convention())


def _hours_ahead(hours: str | float) -> timezone:
    return timezone(timedelta(hours=float(str(hours).replace(",", "."))))


def _read_epw(path: Path, text: str) -> tuple[Table, Convention]:
    from pvlib.iotools import read_epw

    try:
        text = re.sub(r"\n[\s,]*\n", "\n", text.lstrip())
        data, site = read_epw(io.StringIO(text), coerce_year=2000)
        # Hourly files write minute 0 or 60 alike; finer ones give the minute at which a row ends.
        minutes = data["minute"].to_numpy(int)
        is_hourly = data.index.is_unique
        minutes = np.where(is_hourly | (minutes == 0), 60, minutes.clip(0, 60))
        ends = data.index.tz_localize(None) + np.timedelta64(60, "s") * minutes
        zone = _hours_ahead(site["TZ"])
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        cause = str(error).split("\n")[0][:100]
        raise InputError(f"{path}: the EPW file is damaged ({cause}). Download it again.") from None
    if data.empty:
        raise InputError(f"{path}: the file has no rows of data.")
    data = data.drop(columns=["year", "month", "day", "hour", "minute"], errors="ignore")
    data[list(_IRRADIANCE)] = data[list(_IRRADIANCE)].mask(data[list(_IRRADIANCE)] == 9999)
    names = [*_IRRADIANCE, *(name for name in data.columns if name not in _IRRADIANCE)]
    cells = (
        pa.array(ends),
        *(pa.array(data[name].astype(str).tolist(), from_pandas=True) for name in names),
    )
    table = Table(
        path, ("time", *names), cells, np.arange(len(data)) + _EPW_HEADER_LINES + 1, decimal="."
    )
    units = dict.fromkeys(_IRRADIANCE, "W/m2")
    return table, Convention("EPW", "end", zone, typical=True, sun=("ghi",), units=units)


def _has(table: Table, *keys: str) -> bool:
    return set(keys) <= set(map(column_key, table.columns[:100]))


def _tmy3(table: Table) -> Convention | None:
    if not _has(table, "date_mm_dd_yyyy", "time_hh_mm", "etr_w_m_2"):
        return None
    found = Convention("TMY3", "end", standard_time=True, typical=True, sun=("GHI",))
    with suppress(ValueError, IndexError):  # the site's line may have been cut off
        return replace(found, zone=_hours_ahead(table.titles[-1][3]))
    return found


def _nsrdb(table: Table) -> Convention | None:
    """Also SAM's weather files. Hourly rows are stamped at minute 30."""
    if not _has(table, "year", "month", "day", "hour", "ghi"):
        return None
    site = (
        dict(zip(map(column_key, table.titles[-2]), table.titles[-1], strict=False))
        if len(table.titles) > 1
        else {}
    )
    units = {name: "W/m2" for name in table.columns if column_key(name).endswith(_IRRADIANCE)}
    halfway = _has(table, "minute") and set(table.sample("minute")) == {"30"}
    if not (halfway or "time_zone" in site):
        return None
    found = Convention("NSRDB", "inside" if halfway else None, sun=("GHI",), units=units)
    with suppress(ValueError, KeyError):
        found = replace(found, zone=_hours_ahead(site["time_zone"]))
        local = _hours_ahead(site["local_time_zone"]).utcoffset(None)
        return replace(found, site_offset=local.total_seconds())
    return replace(found, standard_time=True)


def _rating(table: Table, label: str) -> float | None:
    """The kW after a label in the lines above the header."""
    titles = "\n".join(map(" ".join, table.titles))
    found = re.search(rf"{label}.*\(kWp?\):?\s*(\d+\.?\d*)", titles, re.IGNORECASE)
    return float(found[1]) or None if found else None


def _pvgis(table: Table) -> Convention | None:
    """In UTC. A row stands for its clock hour, and is stamped when the satellite passed."""
    sun = tuple(name for name in ("P", "G(i)", "G(h)") if name in table.columns)
    is_stamped = re.fullmatch(r"\d{8}:\d{4}", "".join(table.sample(table.columns[0], 1)))
    if not is_stamped or not (sun or "Gb(i)" in table.columns):
        return None
    units = {name: "W/m2" for name in table.columns if re.fullmatch(r"G\w?\(\w\)", name)}
    return Convention(
        *("PVGIS", "inside", UTC),
        typical=any(title[:2] == ("month", "year") for title in table.titles),
        sun=sun,
        units=units | {"P": "W"},
        rated_kw=_rating(table, "Nominal power"),
    )


def _pvwatts(table: Table) -> Convention | None:
    if not _has(table, "month", "day", "hour", "ac_system_output_w"):
        return None
    rating = _rating(table, "DC System Size")
    return Convention("PVWatts", standard_time=True, sun=("AC System Output (W)",), rated_kw=rating)


def _by_columns(table: Table) -> Convention | None:
    if _has(table, "settlementdate") and (_has(table, "region") or _has(table, "regionid")):
        return Convention(
            "AEMO",
            "end",
            MARKET_TIME,
            prices=("RRP",),
            units={"RRP": "per MWh", "TOTALDEMAND": "MW"},
        )
    if energy := [name for name in table.columns if re.match(r"out\..*\.energy_consumption", name)]:
        # NREL's end-use load profiles are in Eastern Standard Time wherever the building is.
        return Convention("ResStock", "end", _hours_ahead(-5), units=dict.fromkeys(energy, "kWh"))
    return None
