"""Files in the layouts of their publishers, with invented numbers."""

import gzip
import io
import re
import tomllib
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pvlib
import pytest

from cosim.errors import InputError
from tests.scenario.inputs import profiles_of, read_file, values_from

HOURS = pd.date_range("2023-06-20", periods=48, freq="h")
HOUR = timedelta(hours=1)
DAY = {"start": "2023-06-21", "duration": "1d", "step": "1h"}
SECOND_DAY = list(range(24, 48))


def rows(header, line, times=HOURS):
    """Each row's value is its number."""
    return header + "\n" + "".join(f"{line(t, value)}\n" for value, t in enumerate(times))


def by_day(header, lead="{:%Y-%m-%d}"):
    days = [",".join([lead.format(HOURS[d]), *map(str, range(d, d + 24))]) for d in (0, 24)]
    return "\n".join([header, *days])


def mended(folder, content, kind="price", options=None, **run):
    """The values after adding the first key that the refusal names."""
    with pytest.raises(InputError) as refusal:
        values_from(folder, content, kind, options, **run)
    key = re.search(r'\w+ = (\{.*?\}|"[^"]*"|\[.*?\]|true)', str(refusal.value))[0]
    return values_from(folder, content, kind, (options or {}) | tomllib.loads(key), **run)


def warnings_of(*arguments, **run):
    return " ".join(read_file(*arguments, **run)[0].warnings)


PLAIN = rows("time,price", lambda t, v: f"{t},{v}")
PRICES = {
    "UTC and local time": rows(
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,price",
        lambda t, v: f"{t + 4 * HOUR:%m/%d/%Y %I:%M:%S %p},{t:%m/%d/%Y %I:%M:%S %p},7,{v}",
    ),
    "end before start": rows("End,Start,price", lambda t, v: f"{t + HOUR},{t},{v}"),
    "hour ending in the header": rows("Datetime (he),price", lambda t, v: f"{t + HOUR},{v}"),
    "midnight under the day that it ends": rows(
        "Date,Time,price", lambda t, v: f"{t:%Y-%m-%d},{t + HOUR:%H:%M},{v}"
    ),
    "dates with a time of midnight": rows(
        "OPR_DATE,HE,price", lambda t, v: f"{t:%m/%d/%Y} 12:00:00 AM,HE{t.hour + 1:02},{v}"
    ),
    "hours without minutes": rows("period,price", lambda t, v: f"{t:%Y-%m-%dT%H},{v}"),
    "a revision date": rows(
        "USAGE_DATE,REVISION_DATE,START_TIME,END_TIME,price",
        lambda t, v: f"{t:%m/%d/%Y},{t + 24 * HOUR:%m/%d/%Y} 06:00,{t:%H:%M},{t:%H}:59,{v}",
    ),
    "the time of a download": rows("fetched,time,price", lambda t, v: f"2023-07-01 09:12,{t},{v}"),
    "hour spans": rows(
        "Prices,,\n,Hours,SE3", lambda t, v: f"{t:%d-%m-%Y},{t:%H}\xa0-\xa0{t + HOUR:%H},{v}"
    ),
    "spans with their zones": rows(
        '"MTU (CET/CEST)","Price (EUR/MWh)"',
        lambda t, v: f'"{t:%d/%m/%Y %X} (CEST) - {t + HOUR:%d/%m/%Y %X} (CEST)","{v}"',
    ),
    "ISO spans": rows("interval,price", lambda t, v: f"{t:%FT%R}Z/{t + HOUR:%FT%R}Z,{v}"),
    "German columns": rows(
        "Datum;von;bis;Preis [€/MWh]", lambda t, v: f"{t:%d.%m.%Y};{t:%R};{t + HOUR:%R};{v},0"
    ),
    "AEMO": rows("REGION,SETTLEMENTDATE,RRP", lambda t, v: f"SA1,{t + HOUR:%Y/%m/%d %X},{v}"),
    "day of the year with a fraction": rows(
        "year,day of year,price", lambda t, v: f"2023,{t.day_of_year + t.hour / 24:.6f},{v}"
    ),
    "a tariff's periods": rows(
        "Date,Hour,Period,price", lambda t, v: f"{t:%F},{t.hour},{1 + t.hour // 6},{v}"
    ),
    "hours of the half day": rows("Date,Hour,price", lambda t, v: f"{t:%F,%I %p},{v}"),
    "digits alone": rows("Data,Time,price", lambda t, v: f"{t:%Y%m%d,%H%M%S},{v}"),
    "digits to the hour": rows("MESS_DATUM;price", lambda t, v: f"{t:%Y%m%d%H};{v}"),
    "ends at minute 59": rows("End,price", lambda t, v: f"{t:%F %H}:59,{v}"),
    "local time second": rows("time,local_time,price", lambda t, v: f"{t + HOUR},{t},{v}"),
    "names in angle brackets": rows("<DATE>,<TIME>,<PRICE>", lambda t, v: f"{t:%F,%R},{v}"),
    "no year": rows("Date/Time,price", lambda t, v: f" {t:%m/%d}  {t.hour + 1:02}:00:00,{v}"),
    "a row a day, by clock": by_day("Date," + ",".join(f"{h}:00" for h in range(24))),
    "a row a day, to midnight": by_day("Date," + ",".join(f"{h % 24}:00" for h in range(1, 25))),
    "a row a day, by hour ending": by_day("Date," + ",".join(f"HE {h}" for h in range(1, 26))),
    "a row a day, by number": by_day(
        "year,month,day," + ",".join(map(str, range(1, 25))), "{:%Y,%m,%d}"
    ),
    "a quoted line break": rows(
        'time,"price\n(per MWh)",note',
        lambda t, v: f"{t},{v}," + '"one\n""two"", three"' * (v == 30),
    ),
    "stray quotes": rows("time,price,note", lambda t, v: f"{t},{v}," + '"' * (v in (30, 31))),
    "gzip": gzip.compress(PLAIN.encode()),
    "text outside the run": PLAIN.replace(",3\n", ",see note\n"),
    "a bad date outside the run": PLAIN.replace("06-20 03", "06-31 03"),
    "a bad time outside the run": PLAIN.replace("20 03:00", "20 33:00"),
    "a long row outside the run": PLAIN.replace(",3\n", ",3,5\n"),
    "24:00 outside the run": PLAIN + "2023-06-25 24:00,1\n",
    "finer rows outside the run": PLAIN
    + "".join(f"{t},1\n" for t in pd.date_range("2023-06-22", periods=200, freq="15min")),
}


@pytest.mark.parametrize("layout", PRICES)
def test_layouts_of_times(tmp_path, layout):
    assert values_from(tmp_path, PRICES[layout], **DAY) == SECOND_DAY


def test_naming_the_clock_column_keeps_the_date(tmp_path):
    options = {"time_column": "start_time"}
    assert values_from(tmp_path, PRICES["a revision date"], "price", options, **DAY) == SECOND_DAY


def test_the_header_says_which_zone(tmp_path):
    in_utc = rows("time (UTC),price", lambda t, v: f"{t + 4 * HOUR},{v}")
    bare = in_utc.replace(" (UTC)", "")
    for content in (
        *(in_utc, PRICES["UTC and local time"], f"# All times are UTC\n{bare}"),
        *(f"elevation,timezone\n38,GMT\n\n{bare}", bare.replace("\n", "\nUTC,$/MWh\n", 1)),
        rows("Interval,GMTIntervalEnd,price", lambda t, v: f"{t + HOUR},{t + 5 * HOUR},{v}"),
    ):
        assert values_from(tmp_path, content, **DAY, timezone="America/New_York") == SECOND_DAY
    assert "time.start is read as UTC" in warnings_of(tmp_path, in_utc, **DAY)

    standard = rows("time (EST),price", lambda t, v: f"{t - HOUR},{v}")
    assert values_from(tmp_path, standard, **DAY, timezone="America/New_York") == SECOND_DAY
    assert "standard time all year" in warnings_of(tmp_path, standard, **DAY, timezone="US/Eastern")


AUTUMN = {"start": "2023-11-05", "duration": "25h", "step": "1h"}
SPRING = {"start": "2023-03-12", "duration": "23h", "step": "1h"}
AFTER = list(range(3, 25))


@pytest.mark.parametrize(
    ("run", "hours"),
    [
        (AUTUMN, range(1, 26)),
        (AUTUMN, range(25)),
        (AUTUMN, [1, 2, 25, *AFTER]),
        (AUTUMN, [1, 2, "2*", *AFTER]),
        (AUTUMN, [1, "2A", "2B", *AFTER]),
        (AUTUMN, [1, 2, 2, *AFTER]),
        (AUTUMN, ["01:00", "02:00", "02:00 DST", *(f"{h}:00" for h in AFTER)]),
        (SPRING, range(1, 24)),
        (SPRING, [1, 2, *AFTER[1:]]),
        (SPRING, [1, *AFTER]),
    ],
)
def test_days_of_23_and_25_hours(tmp_path, run, hours):
    header = "Date,Hour Ending,price" if hours[0] else "Date,Hour,price"
    content = rows(header, lambda hour, v: f"{run['start']},{hour},{v}", hours)
    assert values_from(tmp_path, content, **run, timezone="America/Chicago") == [*range(len(hours))]
    with pytest.raises(InputError, match=r"time\.timezone"):
        values_from(tmp_path, content, **run | {"duration": "12h"})


def test_a_repeated_hour_with_uneven_stamps(tmp_path):
    clocks = ["00:00:00", "00:30:00", "01:00:00", "01:30:00", "01:00:01", "01:30:01", "02:00:00"]
    content = rows("time,price", lambda clock, v: f"2023-11-05 {clock},{v}", clocks)
    run = AUTUMN | {"duration": "210min", "step": "30min", "timezone": "America/Chicago"}
    assert values_from(tmp_path, content, **run) == pytest.approx(range(7), abs=0.001)


def test_a_25th_hour_leaves_the_other_days_alone(tmp_path):
    hours = [(day, hour) for day in (4, 5, 6) for hour in range(1, 25 + (day == 5))]
    content = rows("Date,Hour Ending,price", lambda t, v: f"2023-11-0{t[0]},{t[1]},{v}", hours)
    assert values_from(tmp_path, content, **DAY | {"start": "2023-11-04"}) == [*range(24)]
    assert values_from(tmp_path, content, **DAY | {"start": "2023-11-06"}) == [*range(49, 73)]


def test_a_file_in_standard_time_is_noticed(tmp_path):
    content = rows(
        "time,price", lambda t, v: f"{t},{v}", pd.date_range("2023-03-12", periods=72, freq="h")
    )
    assert mended(tmp_path, content, **SPRING, timezone="America/Chicago") == [*range(23)]
    later = SPRING | {"start": "2023-03-13", "timezone": "America/Chicago"}
    assert 'timezone = "Etc/GMT+6"' in warnings_of(tmp_path, content, **later)
    blank = content.replace(":00,2\n", ":00,\n")
    assert values_from(tmp_path, blank, **SPRING, timezone="America/Chicago")[:3] == [0, 1, 3]


@pytest.mark.parametrize(("day", "dear"), [("2026-03-29", 6), ("2026-10-25", 8)])
def test_daily_tariffs_follow_the_local_clock(tmp_path, day, dear):
    run = {"start": day, "duration": "23h", "step": "1h", "timezone": "Europe/Berlin"}
    expected = ([40] * dear + [90] * 15 + [40] * 2)[:23]
    profiles, steps = profiles_of({"price": {"daily": {"07:00": 90, "22:00": 40}}}, **run)
    assert profiles.window(0, steps).series["price"].tolist() == expected
    table = rows("time,price", lambda h, _: f"{h}:00,{90 if 7 <= h < 22 else 40}", range(24))
    assert values_from(tmp_path, table, **run) == expected


@pytest.mark.parametrize(("side", "late"), [("end", HOUR), ("middle", HOUR / 2)])
def test_stamps_that_seem_not_to_start_their_intervals_are_pointed_out(tmp_path, side, late):
    content = rows("time,price", lambda t, v: f"{t + late},{v}")
    assert f'stamps = "{side}"' in warnings_of(tmp_path, content, **DAY)
    assert mended(tmp_path, content, **DAY | {"start": "2023-06-20"}) == [*range(24)]


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("when", "{:%Y年%m月%d日 %H時}"),
        ("when", "{:%G-W%V-%u %Hh}"),
        ("when", "{:%Y%m%d%H}"),
        ("when", "{:%H.%M} Uhr"),
        ("when", "{:%a %I %p}"),
        ("when", "klo {0.hour}"),
        ("day,hour", "{:%d,%H}"),
        ("month,hour", "{0.day},{0.hour}"),
    ],
)
def test_times_that_are_not_understood_are_never_ignored(tmp_path, header, cell):
    content = rows(f"{header},price", lambda t, v: f"{cell.format(t)},{v}")
    with pytest.raises(InputError, match="looks like a time, but is not understood"):
        values_from(tmp_path, content, **DAY)
    options = {"start": "2023-06-20", "step": "1h"}
    assert values_from(tmp_path, content, "price", options, **DAY) == SECOND_DAY


def test_the_message_names_the_rows_to_choose(tmp_path):
    def line(t, v):
        parts = [("LMP", v), ("Loss", 0.5)]
        return "\n".join(f"{t},{n},{p},{x + len(n) - 1}" for n in ("A", "BB") for p, x in parts)

    assert mended(tmp_path, rows("time,Node name,Item,price", line), **DAY) == SECOND_DAY
    with pytest.raises(InputError, match=r"no row has 'C' in column 'node name'.* A, BB"):
        values_from(
            tmp_path,
            rows("time,Node name,Item,price", line),
            "price",
            {"where": {"node name": "C"}},
            **DAY,
        )


def test_a_long_table_of_meters(tmp_path):
    content = rows(
        "Meter,time,reading,volts",
        lambda t, v: f"Load.A,{t},{v},230\nb,{t},{2 * v},231\nc,{t},1,229",
    )
    profiles, steps = read_file(
        tmp_path, content, "loads", {"column": "reading", "unit": "kW"}, **DAY
    )
    expected = [[v / 100, 2 * v / 300, 1] for v in SECOND_DAY]
    assert profiles.window(0, steps).load == pytest.approx(np.array(expected))
    assert "1 meters are named after no load or PV, and are not used: c" in profiles.warnings[0]


def test_workbooks_and_archives(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Prices"
    for row in [("Day-ahead",), (), ("Date", "Time", "Price (€/MWh)")]:
        book.active.append(row)
    for value, t in enumerate(HOURS.to_pydatetime()):
        book.active.append((t.date(), time(t.hour), value + 0.125))
    book.create_sheet("Notes").append(("Invented",))
    book.save(file := io.BytesIO())
    assert mended(tmp_path, file.getvalue(), **DAY) == [value + 0.125 for value in SECOND_DAY]
    with pytest.raises(InputError, match=r"no sheet 'Price'. Did you mean 'Prices'"):
        values_from(tmp_path, file.getvalue(), "price", {"sheet": "Price"}, **DAY)

    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("prices.csv", PLAIN)
    assert values_from(tmp_path, file.getvalue(), **DAY) == SECOND_DAY


def epw_row(t, v, minute=60):
    return (
        f"{t.year - t.day},{t.month},{t.day},{t.hour + 1},{minute},?,9,9,9,9,0,0,0,{v}" + ",0" * 21
    )


EPW = (
    "LOCATION,Place,-,NLD,Invented,0,52.0,5.0,1.0,0.0\n" + "COMMENTS,none\n" * 6 + "DATA PERIODS,1"
)
SUN = {  # all at a site one hour ahead of UTC, and in units of 1/1000
    "EPW": rows(EPW, epw_row),
    "TMY3": rows(
        '0,"PLACE",XX,1.0,52,5,0\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2)',
        lambda t, v: f"{t:%m/%d}/1989,{t.hour + 1:02}:00,0,{v}",
    ),
    "NSRDB": rows(
        "Source,Time Zone,Local Time Zone\nNSRDB,0,1\nYear,Month,Day,Hour,Minute,DNI,GHI",
        lambda t, v: f"{t - HOUR:%Y,%m,%d,%H},30,0,{v}",
    ),
    "PVWatts": rows(
        '"PVWatts"\n"DC System Size (kW):","4"\n\n"Month","Day","Hour","AC System Output (W)"',
        lambda t, v: f'"{t.month}","{t.day}","{t.hour}","{4 * v}"',
    )
    + '"Totals"," "," ","4512"\n',
    "PVGIS": rows(
        "Latitude (decimal degrees):\t52\nNominal power of the PV system (c-Si) (kWp):\t2.0\n"
        "time,P,G(i)",
        lambda t, v: f"{t - HOUR:%Y%m%d:%H}11,{2 * v},0",
    )
    + "\nP: PV system power (W)\nInt: 1 means, roughly, reconstructed\n\nInvented, 2001-2023\n",
}


@pytest.mark.parametrize("name", SUN)
def test_weather_files_keep_standard_time(tmp_path, name):
    in_summer = DAY | {"start": "2023-06-21T01:00", "timezone": "Europe/Amsterdam"}
    expected = pytest.approx([value / 1000 for value in SECOND_DAY])
    assert values_from(tmp_path, SUN[name], "solar", **in_summer) == expected
    assert values_from(tmp_path, SUN[name], "solar", {"scale": 0.001}, **in_summer)[0] in (
        0.024,
        0.048,
        0.096,
    )
    if name != "PVGIS":
        assert values_from(tmp_path, SUN[name], "solar", **DAY) == expected


def test_an_epw_file_of_half_hours(tmp_path):
    halves = pd.date_range("2023-06-21", periods=48, freq="30min")
    content = rows(EPW, lambda t, v: epw_row(t, v, t.minute + 30), halves)
    read = values_from(tmp_path, content, "solar", **DAY | {"step": "30min"})
    assert read == pytest.approx(np.arange(48) / 1000)


@pytest.mark.parametrize("start", ["2026-06-30", "2027-12-31", "2028-02-28"])
def test_a_real_typical_year_serves_any_year(tmp_path, start):
    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    ghi = pvlib.iotools.read_tmy3(path)[0]["ghi"].to_numpy().reshape(365, 24) / 1000
    days = pd.date_range(start, periods=3)
    leap = days.is_leap_year & (days.day_of_year >= 60)
    read = values_from(tmp_path, path.read_bytes(), "solar", start=start, duration="3d", step="1h")
    assert read == pytest.approx(ghi[days.day_of_year - 1 - leap].ravel())


def test_any_file_can_serve_as_a_typical_year(tmp_path):
    assert mended(tmp_path, PLAIN, **DAY | {"start": "2031-06-21"}) == SECOND_DAY
    turn = pd.date_range("2023-06-30", periods=48, freq="h")
    mixed = rows("time,price", lambda t, v: f"{t.replace(year=2020 - t.month)},{v}", turn)
    assert values_from(tmp_path, mixed, start="2026-06-30", duration="2d", step="1h") == [
        *range(48)
    ]


def test_periods_that_change_their_length(tmp_path):
    periods = [(day, n) for day in (20, 21, 22, 23) for n in range(24 if day < 22 else 96)]
    content = rows("Date,Period,price", lambda t, v: f"2023-06-{t[0]},{t[1] + 1},{v}", periods)
    read = values_from(tmp_path, content, **DAY | {"duration": "25h"})
    assert read == [*SECOND_DAY, 49.5]


def test_a_year_without_dates_is_pointed_out(tmp_path):
    content = rows("hour,price", lambda hour, v: f"{hour},{v}", range(8760))
    assert "set start = 2023-01-01" in warnings_of(tmp_path, content, **DAY)
    assert values_from(tmp_path, content, "price", {"start": "2023-01-01"}, **DAY)[0] == 171 * 24


def test_sun_at_night_is_pointed_out(tmp_path):
    content = rows("time,solar", lambda t, _: f"{t},{0.9 * (t.hour == 3)}")
    assert "sun shines between 22:00 and 04:00" in warnings_of(tmp_path, content, "solar", **DAY)


def test_nem12(tmp_path):
    def channel(suffix, minutes, kwh):
        day = ",".join([str(kwh)] * (1440 // minutes))
        return f"200,NMI0000001,E1B1,1,{suffix},N1,7,kWh,{minutes},\n300,20230115,{day},A,,,,\n"

    content = "100,NEM12,202301170000,A,B\n" + channel("E1", 30, 2) + channel("B1", 30, 1)
    content += channel("E1", 5, 1).replace("0115", "0116") + "400,1,48,A\n900\n"
    run = {"start": "2023-01-15T23:00", "duration": "3h", "step": "1h"}
    assert mended(tmp_path, content, "head_p_kw", **run) == [4, 12, 12]
    spaced = "sep=,\n" + content.replace(",", ", ")
    assert mended(tmp_path, spaced, "head_p_kw", **run) == [4, 12, 12]
    # The market keeps standard time, an hour behind Sydney's summer.
    assert mended(tmp_path, content, "head_p_kw", **run, timezone="Australia/Sydney") == [4, 4, 12]


def test_green_button(tmp_path):
    def entry(links, content):
        links = "".join(f'<link rel="{rel}" href="{href}"/>' for rel, href in links)
        return f"<entry>{links}<content>{content}</content></entry>"

    def block(number, value):
        first = int(datetime.fromisoformat("2023-06-21T00:00-07:00").timestamp())
        readings = "".join(
            f"<e:IntervalReading><e:cost>9</e:cost><e:timePeriod><e:duration>900</e:duration>"
            f"<e:start>{first + 900 * i}</e:start></e:timePeriod><e:value>{value * i}</e:value>"
            "</e:IntervalReading>"
            for i in range(4)
        )
        return entry(
            [("self", f"M/{number}/IntervalBlock/1")],
            f"<e:IntervalBlock>{readings}</e:IntervalBlock>",
        )

    entries = [
        entry([], "<e:LocalTimeParameters><e:dstOffset>3600</e:dstOffset></e:LocalTimeParameters>")
    ]
    for number, flow, power in ((1, 1, 3), (2, 19, 0)):
        entries += [
            entry([("self", f"M/{number}"), ("related", f"T/{number}")], "<e:MeterReading/>"),
            entry(
                [("self", f"T/{number}")],
                f"<e:ReadingType><e:flowDirection>{flow}</e:flowDirection><e:uom>72</e:uom>"
                f"<e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier></e:ReadingType>",
            ),
        ]
    feed = '<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">'
    feed += "".join([*entries, block(1, 2), block(2, 7)]) + "</feed>"
    run = {"start": "2023-06-21", "duration": "1h", "step": "15min"}
    with pytest.raises(InputError, match=r"Set time\.timezone"):
        values_from(tmp_path, feed, "head_p_kw", **run)
    assert mended(tmp_path, feed, "head_p_kw", **run, timezone="America/Los_Angeles") == [
        0,
        8,
        16,
        24,
    ]


def test_damaged_exports_give_values_or_a_message(tmp_path):
    random = np.random.default_rng(1)
    samples = [text for text in (*PRICES.values(), *SUN.values()) if isinstance(text, str)]
    refused = 0
    for _ in range(200):
        text = list(samples[random.integers(len(samples))])
        for at in (len(text) * random.random(random.integers(1, 5)) ** 2).astype(int):
            text[at] = random.choice([*',;\n"#-:. 09eZ', "", "99999"])
        zone = random.choice([None, "Europe/Berlin"])
        try:
            read = values_from(
                tmp_path, "".join(text), "price", **DAY | {"duration": "12h"}, timezone=zone
            )
            assert np.isfinite(read).all()
        except InputError:
            refused += 1
    assert 20 < refused < 180
