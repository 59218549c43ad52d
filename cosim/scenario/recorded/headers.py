"""What a column's name says of its times: their part of a date, their zone, and start or end."""

import re
from collections.abc import Sequence
from datetime import UTC, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo

from cosim.scenario.dates import ZONE_HOURS
from cosim.scenario.tables import column_key

_PREVAILING = {
    zone: names.split()
    for zone, names in {
        "America/New_York": "ept eastern est_edt",
        "America/Chicago": "cpt central_time time_central cst_cdt",
        "America/Denver": "mpt mountain mst_mdt",
        "America/Los_Angeles": "ppt pacific pst_pdt",
        "Europe/Brussels": "cet cest mez mesz",
        "Europe/Athens": "eet eest",
        "Europe/Lisbon": "wet_west",
        "Europe/London": "gmt_bst",
        "Australia/Sydney": "aest_aedt",
    }.items()
}
_PARTS = {
    "year": "year yr yyyy jahr",
    "month": "month mon mo monat",
    "day_of_year": "doy yday jday dayofyear julian",
    "period": "period periodo interval quarter qh sp isp ptu block slot",
    "hour": "hour hours hr hrs he hb hourending stunde hora heure ora uur",
    "minute": "minute minutes",
    "second": "second seconds",
    "day": "day dy tag",
    "date": "date dt datum fecha dato",
    "time": "time timestamp stamp datetime t epoch unix hhmm zeit uhrzeit zeitstempel mtu",
}
_PART_OF = {word: part for part, words in _PARTS.items() for word in words.split()}
_START = re.compile(r"start|begin|(?<![^_])(from|von|hb)(?![^_])")
_END = re.compile(r"end(ing|time|date)|(?<![^_])(end|ends|ende|he|to|until|bis)(?![^_])")
_MIDDLE = re.compile(r"(?<![^_])(mid|middle|midpoint|cent(re|er))(?![^_])")
_ASIDE = re.compile("revis|updat|creat|publi|modif|issue|chang|export|receiv|upload|insert")
_SAYS_ZONE = re.compile(
    r"(?:time ?zone\W*|(?:time|stamp|date|hour)s? (?:are |is )?(?:given )?(?:in|are|is) )(\S+)",
    re.IGNORECASE,
)
_QUALIFIERS = {
    *("delivery", "opr", "oper", "operating", "trade", "trading", "settlement", "market", "local"),
    *("start", "starting", "begin", "beginning", "end", "ending", "from", "to", "of", "the"),
    *("number", "no", "nr", "num", "id", "index", "usage", "read", "reading", "standard", "lst"),
    *("mm", "dd", "hh", "ss", "h", "min", "s", "half", "prevailing", "in", "mess"),
    *ZONE_HOURS,
    *(word for names in _PREVAILING.values() for name in names for word in name.split("_")),
}
TIME_NAMES = (*_PART_OF, "date_time", "time_stamp", "hour_ending", "time_h", "time_min", "time_s")


def words(name: str) -> list[str]:
    """ "DeliveryHour" and "DELIVERY_HOUR" have the same words."""
    return column_key(
        re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    ).split("_")


def part_of_time(name: str) -> str | None:
    """A key of `_PARTS` for a name made of words for time alone, unlike "hourly load"."""
    said = [word for word in words(name) if not word.isdigit()]
    if not all(word in _PART_OF or word in _QUALIFIERS for word in said):
        return None
    parts = {_PART_OF[word] for word in said if word in _PART_OF}
    if "year" in parts and len(parts) == 2 and parts & {"day", "hour"}:
        return "day_of_year" if "day" in parts else "hour"
    if said[:1] == ["time"] and said[1:] in (["h"], ["min"], ["s"]):
        return {"h": "hour", "min": "minute", "s": "second"}[said[1]]
    if {"half", "hour"} <= {*said}:
        return "period"
    if len(parts) > 1 or side(name):  # "interval start" and "interval date" are no period
        parts = parts - {"period"} or {"time"} if parts else parts
    if not parts and len(said) == 1 and said[0] in ZONE_HOURS and said != ["z"]:
        return "time"
    return next((part for part in _PARTS if part in parts), None)


def side(name: str) -> str | None:
    """Whether the times are those of each interval's "start", "middle" or "end"."""
    key = "_".join(words(name))
    sides = (("start", _START), ("end", _END), ("middle", _MIDDLE))
    return next((which for which, pattern in sides if pattern.search(key)), None)


def is_aside(name: str) -> bool:
    """The time of a revision or an export, and not of the reading."""
    return bool(_ASIDE.search(name.lower()))


def is_repeat_flag(name: str) -> bool:
    return bool(re.search(r"^(is_?)?dst(_?flag)?$|repeat(ed)?_?hour", column_key(name)))


def is_zone_column(name: str) -> bool:
    return bool(re.fullmatch(r"time_?zone|tz|utc_?offset", column_key(name)))


def says_local(name: str) -> bool:
    return "local" in words(name)


def zone_in_titles(titles: Sequence[Sequence[str]]) -> tzinfo | None:
    """From a line such as "All times are UTC", or a zone under a title such as "timezone"."""
    said = [
        cell
        for names, cells in pairwise(titles)
        for name, cell in zip(names, cells, strict=False)
        if is_zone_column(name)
    ]
    for line in map(" ".join, titles):
        if (found := _SAYS_ZONE.search(line)) and not is_aside(line):
            said.append(found[1])
    return next(filter(None, map(zone, said)), None)


def says_standard_time(name: str) -> bool:
    return bool({"lst", "standard"} & {*words(name)})


def zone(name: str) -> tzinfo | None:
    """The zone in "time (UTC)", "datetime_ept", "MTU (CET/CEST)" or "UTC+01:00"."""
    if stated := re.search(r"(?:utc|gmt) ?([-+\u2212])(\d\d?)(?::?(\d\d))?", name, re.IGNORECASE):
        offset = timedelta(hours=min(int(stated[2]), 14), minutes=int(stated[3] or 0))
        return timezone(offset if stated[1] == "+" else -offset)
    if named := re.search(r"\b(Europe|America|Australia|Asia|Africa|Pacific|US)/[\w/]+", name):
        try:
            return ZoneInfo(named[0])
        except (KeyError, ValueError, OSError):
            return None
    key = f"_{'_'.join(words(name))}_"
    for place, names in _PREVAILING.items():
        if any(f"_{each}_" in key for each in names):
            return ZoneInfo(place)
    for word, hours in ZONE_HOURS.items():
        if f"_{word}_" in key and word != "z":
            return timezone(timedelta(hours=hours), word.upper()) if hours else UTC
    return None
