"""A profile as people save it gives the clean file's values, or a message that names the cause."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from cosim.errors import InputError
from cosim.scenario import sizes, tables
from cosim.scenario.document import read_toml
from cosim.scenario.tables import read_table
from tests.scenario.inputs import load_from, profiles_of

START = datetime(2026, 3, 21, 12, 58)
TIMES = [START + timedelta(minutes=minute) for minute in range(5)]
VALUES = [0.5, 1.125, 0.75, 1.0, 0.25]
RUN = {"start": START, "duration": "5min"}


def table(stamp="%Y-%m-%dT%H:%M:%S", separator=",", number=str, header="time,load,solar"):
    spell = stamp if callable(stamp) else lambda time: time.strftime(stamp)
    rows = [header.split(",")] if header else []
    rows += [[spell(t), number(v), number(0.1)] for t, v in zip(TIMES, VALUES, strict=True)]
    return "".join(separator.join(row) + "\n" for row in rows)


def comma(value):
    return str(value).replace(".", ",")


def column(number=str):
    return "".join(number(value) + "\n" for value in VALUES)


CLEAN = table()
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
SAME_AS_CLEAN = {
    "semicolons": table(separator=";"),
    "tabs": table(separator="\t"),
    "bars": table(separator=" | "),
    "blanks": table("%Y-%m-%d %H:%M", separator="   "),
    "blanks, date and time apart": table("%Y-%m-%d %H:%M", " ", header="date,time,load,solar"),
    "declared separator": "sep=;\n" + table(separator=";"),
    "decimal comma": table("%d.%m.%Y %H:%M", ";", comma),
    "quoted decimal comma": table(number=lambda value: f'"{comma(value)}"'),
    "per cent": table(number=lambda value: f"{100 * value}%"),
    "exponents": table(number="{:.4E}".format),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": table(separator="\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows code page": ("Zähler Süd\n" + CLEAN).encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "header case and spaces": table(header=" Time , LOAD ,Solar "),
    "units in the header": table(header="Timestamp (local),Load [p.u.],Solar [p.u.]"),
    "other time header": table(header="Zeitpunkt,load,solar"),
    "unnamed time column": table(header=",load,solar"),
    "commented header": table(header="# time,load,solar"),
    "title rows": "Load,,\nExported,2026-03-22,\nMeter,4711,kW\n,,\n" + CLEAN,
    "row of units": HEADER + ",p.u.,p.u.\n" + "".join(ROWS),
    "row of dashes": HEADER + ",-,-\n" + "".join(ROWS),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "comments": "# note\n" + HEADER + ROWS[0] + "# swapped meter\n" + "".join(ROWS[1:]),
    "footer": CLEAN + "Total,3.625,0.5\nEnd of report\n",
    "repeated header": HEADER + "".join(ROWS[:2]) + HEADER + "".join(ROWS[2:]),
    "newest first": HEADER + "".join(reversed(ROWS)),
    "a row twice": CLEAN + ROWS[2],
    "row numbers": "".join(f"{i or ''},{row}" for i, row in enumerate([HEADER, *ROWS])),
    "no header": "".join(row.rpartition(",")[0] + "\n" for row in ROWS),
    "one other name": "when,Feeder 7\n" + "".join(r.rpartition(",")[0] + "\n" for r in ROWS),
    "date and time apart": table("%d/%m/%Y,%H:%M", header="Date,Time,load,solar"),
    "calendar columns": table("%Y,%m,%d,%H,%M", header="Year,Month,Day,Hour,Minute,load,solar"),
    "minutes from midnight": table(
        lambda t: str(t.hour * 60 + t.minute), header="minute,load,solar"
    ),
    "unix seconds": table(lambda t: str(int(t.replace(tzinfo=UTC).timestamp()))),
    "unix milliseconds": table(lambda t: str(int(t.replace(tzinfo=UTC).timestamp() * 1000))),
    "spreadsheet days": table(lambda t: f"{(t - datetime(1899, 12, 30)) / timedelta(1):.8f}"),
    "bare column": column(),
    "bare column, header": "Load factor\n" + column(),
    "bare column, decimal comma": column(comma),
    "bare column, title and decimal comma": "Feeder 7\n\nLast\n" + column(comma),
    "numbered column": "row,value\n" + "".join(f"{i},{v}\n" for i, v in enumerate(VALUES)),
    **{
        stamp: table(stamp, ";")
        for stamp in (
            *("%Y-%m-%d %H:%M", "%Y/%m/%d %H:%M:%S", "%Y-%m-%d %H:%M:%S.000", "%Y%m%d%H%M"),
            *("%Y%m%dT%H%M%S", "%m/%d/%Y %I:%M %p", "%m/%d/%y %H:%M", "%d/%m/%Y %H:%M:%S"),
            *("%d.%m.%y %H:%M", "%d-%b-%Y %H:%M", "%d-%b-%y %H:%M", "%B %d, %Y %I:%M:%S %p"),
            *("%a, %d %b %Y %H:%M:%S GMT", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+02:00"),
            *("%Y-%m-%dT%H:%M-0700", "%Y-%m-%d %H:%M EDT", "%H:%M", "%I:%M:%S %p"),
        )
    },
}


@pytest.mark.parametrize("variant", SAME_AS_CLEAN)
def test_ordinary_variants_give_the_clean_values(tmp_path, variant):
    assert load_from(tmp_path, SAME_AS_CLEAN[variant], **RUN) == VALUES


REFUSED = {
    "text in a cell": (CLEAN.replace("0.75", "approx"), "row 4, column 'load': 'approx' is not"),
    "spreadsheet error": (CLEAN.replace("0.75", "#REF!"), "row 4, column 'load'"),
    "infinity": (CLEAN.replace("0.75", "inf"), "row 4, column 'load'"),
    "unknown marker": (CLEAN.replace("0.75", "-555"), r"row 4, .*missing = \[-555\]"),
    "kilowatts": (table(number=lambda value: str(3000 * value)), "row 2.*normalise = true"),
    "empty first cell": (CLEAN.replace("0.5", ""), "row 2, column 'load'.*empty"),
    "no such date": (CLEAN.replace("03-21T13:00", "02-30T13:00"), "row 4.*not a date"),
    "no such time": (CLEAN.replace("13:00", "13:75"), "row 4.*not a time of day"),
    "missing time": (CLEAN.replace("2026-03-21T13:00:00", ""), "row 4.*missing"),
    "one offset": (CLEAN.replace("13:00:00", "13:00:00Z"), "row 2.*no offset"),
    "clashing rows": (CLEAN + ROWS[2].replace("0.75", "0.8"), "row 7.*row 4 has the same time"),
    "unquoted decimal comma": (table(number=comma), "row 2: it has 5 cells"),
    "ambiguous date": (table("03/04/2026 %H:%M"), 'row 2.*ambiguous.*"dmy" for 03 April'),
    "ends early": (HEADER + "".join(ROWS[:4]), "rows 2 to 5: the data covers .* to .*13:02:00"),
    "starts late": (HEADER + "".join(ROWS[1:]), "the run needs 2026-03-21 12:58:00"),
    "misspelt column": (table(header="time,laod,solar"), "no column 'load'. Did you mean 'laod'"),
    "only the other column": (
        "time,solar\n" + "".join(row.rpartition(",")[0] + "\n" for row in ROWS),
        "no column 'load'",
    ),
    "column twice": (table(header="time,load,load"), "columns 2 and 3"),
    "numbers for times": (table(lambda t: str(t.minute)), "name it hours, minutes or seconds"),
    "header alone": (HEADER, "no rows"),
    "empty": ("", "empty"),
    "workbook": (b"PK\x03\x04rest", "Save the sheet as CSV"),
    "broken parquet": (b"PAR1 and no more", "damaged"),
    "binary": (bytes(range(256)), "not a text file"),
    "a day without times": ("1\n" * 1440, "start = 2026-03-21T00:00:00 or"),
}


@pytest.mark.parametrize("variant", REFUSED)
def test_what_cannot_be_read_is_named(tmp_path, variant):
    content, message = REFUSED[variant]
    with pytest.raises(InputError, match=message) as refusal:
        load_from(tmp_path, content, **RUN)
    assert "profiles.load" in str(refusal.value) and "data.csv" in str(refusal.value)


@pytest.mark.parametrize("kind", ["column", "index", "zoned", "text", "no times"])
def test_parquet(tmp_path, kind):
    frame = pd.DataFrame({"Time": TIMES, "load": np.float32(VALUES)})
    frame = {
        "column": frame,
        "index": frame.set_index("Time").rename_axis(None),
        "zoned": frame.assign(Time=frame.Time.dt.tz_localize("Asia/Kolkata")),
        "text": frame.astype(str),
        "no times": frame[["load"]],
    }[kind]
    assert load_from(tmp_path, frame.to_parquet(), **RUN) == VALUES


def test_options_settle_what_is_ambiguous(tmp_path):
    in_april = {"start": START.replace(month=4, day=3), "duration": "5min"}
    dates = table("03/04/2026 %H:%M")
    assert load_from(tmp_path, dates, {"date_order": "dmy"}, **in_april) == VALUES

    thousands = table(separator=";", number=lambda value: f"{1000 + 1000 * value:,.0f}")
    with pytest.raises(InputError, match=r"row 2.*thousands separator"):
        load_from(tmp_path, thousands, **RUN)
    read = load_from(tmp_path, thousands, {"decimal": ".", "normalise": True}, **RUN)
    assert read == pytest.approx([(1 + value) / 2.125 for value in VALUES])

    russian = table(header="время,нагрузка,солнце").encode("cp1251")
    options = {"encoding": "cp1251", "column": "Нагрузка"}
    assert load_from(tmp_path, russian, options, **RUN) == VALUES


def test_days_that_follow_each_other_settle_the_order_of_day_and_month(tmp_path):
    rows = "time,load\n01/02/2026 23:00,1\n02/02/2026 00:00,2\n"
    assert load_from(tmp_path, rows, start="2026-02-01T23:00", duration="2h", step="1h") == [1, 2]


@pytest.mark.parametrize("step", ["15s", "1min", "7min", "15min"])
@pytest.mark.parametrize("spacing", ["10s", "1min", "1h"])
def test_finer_data_is_averaged_and_coarser_data_held(tmp_path, spacing, step):
    times = pd.date_range("2026-03-21", "2026-03-21T04:00", freq=spacing)
    data = pd.Series(np.random.default_rng(0).random(len(times)), times, name="load")
    start = pd.Timestamp("2026-03-21T00:20:05")
    read = load_from(tmp_path, data.to_csv(), start=str(start), duration="105min", step=step)
    each_second = data.resample("1s").ffill()[start:]
    expected = each_second.resample(step, origin=start).mean()[: len(read)]
    assert read == pytest.approx(expected.tolist(), abs=1e-12)


@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
def test_daylight_saving_changes(tmp_path, day):
    times = pd.date_range(day, periods=24, freq="15min", tz="Europe/Berlin")
    data = pd.Series(np.arange(24) / 10, times, name="load")
    run = {"start": day, "duration": "6h", "step": "15min"}
    with_offsets, wall_clock = data.to_csv(), data.tz_localize(None).to_csv()
    in_utc = data.tz_convert("UTC")

    assert load_from(tmp_path, with_offsets, **run) == data.tolist()
    assert load_from(tmp_path, wall_clock, **run, timezone="Europe/Berlin") == data.tolist()
    assert load_from(tmp_path, in_utc.to_csv(), **run, timezone="Europe/Berlin") == data.tolist()
    zoned = run | {"start": times[0].isoformat()}
    bare_utc = in_utc.tz_localize(None).to_csv()
    assert load_from(tmp_path, bare_utc, {"timezone": "UTC"}, **zoned) == data.tolist()
    with pytest.raises(InputError, match=r"row \d+.*set time.timezone"):
        load_from(tmp_path, wall_clock, **run | {"duration": "4h"})


def test_short_gaps_are_held_with_a_warning_and_long_ones_refused(tmp_path):
    data = pd.Series(np.arange(60) / 10, pd.date_range(START, periods=60, freq="min"), name="load")
    data.iloc[2] = np.nan
    data = data.drop(data.index[5:7]).drop(data.index[20:40])
    assert load_from(tmp_path, data.to_csv(), start=START, duration="8min") == [
        *(0.0, 0.1, 0.1, 0.3, 0.4, 0.4, 0.4, 0.7)
    ]
    profiles, _ = profiles_of({"load": tmp_path / "data.csv"}, start=START, duration="8min")
    assert "row 3" in profiles.warnings[0] and "1 more" in profiles.warnings[0]

    with pytest.raises(InputError, match="20min of data is missing between rows 19 and 20"):
        load_from(tmp_path, data.to_csv(), start=START)
    assert load_from(tmp_path, data.to_csv(), {"max_gap": "20min"}, start=START)[39] == 1.9


def test_a_table_of_changes_has_no_gaps(tmp_path):
    rows = "time,load\n00:00,1\n07:00,2\n08:00,3\n22:00,4\n"
    read = load_from(tmp_path, rows, start="2026-03-21T06:00", duration="17h", step="1h")
    assert read == [1, 2, *[3] * 14, 4]


def test_rows_stamped_at_their_end(tmp_path):
    late = table(lambda time: str(time + timedelta(minutes=1)))
    assert load_from(tmp_path, late, {"stamps": "end"}, **RUN) == VALUES
    options = {"start": TIMES[1], "stamps": "end"}
    assert load_from(tmp_path, column(), options, **RUN) == VALUES
    hours = "hour,load\n" + "".join(f"{hour},{hour / 10}\n" for hour in range(1, 25))
    assert load_from(tmp_path, hours, start="2026-03-21", duration="2h", step="1h") == [0.1, 0.2]
    for clock in ("{}", "{}:00"):
        rows = [f"20260321,{clock.format(hour)},{hour / 10}\n" for hour in range(1, 25)]
        dated = "Date,Hour,Load\n" + "".join(rows)
        assert load_from(tmp_path, dated, start="2026-03-21T05:00", step="1h") == [0.6]


def test_an_empty_row_in_a_bare_column_is_pointed_out(tmp_path):
    (tmp_path / "data.csv").write_text("1\n2\n\n3\n")
    profiles, _ = profiles_of({"load": tmp_path / "data.csv"}, duration="3min")
    assert "near row 2 are skipped" in profiles.warnings[0]


def test_thousands_are_not_taken_for_dates(tmp_path):
    rows = "Zeit;kW\n12:00;1.000.000,5\n12:01;2 000 001\n"
    assert load_from(tmp_path, rows, {"normalise": True}, duration="2min") == pytest.approx(
        [0.5, 1]
    )


def test_horizons_past_the_data_see_its_last_value(tmp_path):
    (tmp_path / "data.csv").write_text(CLEAN)
    profiles, _ = profiles_of({"load": tmp_path / "data.csv"}, horizon="30min", **RUN)
    assert profiles.window(3, 30).load[:, 0].tolist() == [1.0] + [0.25] * 29
    assert "ends at 2026-03-21 13:03:00" in profiles.warnings[0]


def test_text_columns_keep_their_spelling(tmp_path):
    (tmp_path / "lines.csv").write_text("Lines\nFrom;To;r_pu\n007;rg60;0,5\nrg60;7;1.234,5\n")
    lines = read_table(tmp_path / "lines.csv", ["from", "to"])
    assert lines.text("from") == ["007", "rg60"]
    assert lines.numbers("R pu").tolist() == [0.5, 1234.5]
    assert lines.lines.tolist() == [3, 4]


def test_oversize_files_are_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sizes.MAX_TABLE_BYTES + 1)
    with pytest.raises(InputError, match=r"limit .* 250 MB"):
        read_table(tmp_path / "huge.csv")
    monkeypatch.setattr(tables.table, "MAX_TABLE_CELLS", 10)
    with pytest.raises(InputError, match="6 rows of 3 columns"):
        load_from(tmp_path, CLEAN, **RUN)


def test_damaged_files_give_values_or_a_message(tmp_path):
    random = np.random.default_rng(0)
    samples = [text for text in SAME_AS_CLEAN.values() if isinstance(text, str)]
    refused = 0
    for _ in range(300):
        text = list(samples[random.integers(len(samples))])
        for at in random.integers(len(text), size=random.integers(1, 4)):
            text[at] = random.choice([*',;\n"#-:. 09eZ', "", "99999"])
        try:
            assert np.isfinite(load_from(tmp_path, "".join(text), **RUN)).all()
        except InputError:
            refused += 1
    assert 30 < refused < 290


@pytest.mark.parametrize(
    ("name", "encoding", "is_read"),
    [
        *((name, "cp1252", True) for name in ("Zürich Süd", "Genève 5 €", "Peña", "Tromsø")),
        *(("Łódź", "cp1250", False), ("Příbram", "cp1250", False), ("Gdańsk", "cp1250", False)),
        *(("Фидер", "cp1251", False), ("Αθήνα", "cp1253", False), ("配電線", "cp932", False)),
    ],
)
def test_a_scenario_in_a_legacy_code_page_is_read_or_refused(tmp_path, name, encoding, is_read):
    path = tmp_path / "study.toml"
    path.write_bytes(f'# {name}\nname = "plain"\n'.encode(encoding))
    assert read_toml(path) == {"name": "plain"}
    path.write_bytes(f'name = "{name}"\n'.encode(encoding))
    if is_read:
        assert read_toml(path) == {"name": name}
    else:
        with pytest.raises(InputError, match="Save it as UTF-8"):
            read_toml(path)


def test_a_long_file_is_read_across_its_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(tables.delimited, "_BLOCK_CHARACTERS", 40)
    monkeypatch.setattr(tables.table, "_CHUNK_ROWS", 2)
    for variant in ("comments", "repeated header", "footer", "empty rows", "quoted decimal comma"):
        assert load_from(tmp_path, SAME_AS_CLEAN[variant], **RUN) == VALUES
    with pytest.raises(InputError, match="row 6, column 'load'"):
        load_from(tmp_path, CLEAN.replace("0.25", "approx"), **RUN)
