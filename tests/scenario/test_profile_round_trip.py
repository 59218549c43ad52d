"""A known series, written in a random layout, zone and spelling, reads back as it was."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.scenario.inputs import values_from

DAYS = {  # the clocks change on the first two
    "Europe/Berlin": ("2025-03-30", "2025-10-26", "2024-02-29"),
    "Europe/London": ("2025-03-30", "2025-10-26", "2025-12-31"),
    "America/Chicago": ("2023-03-12", "2023-11-05", "2023-06-21"),
    "Australia/Sydney": ("2025-10-05", "2025-04-06", "2025-01-14"),
    "Asia/Kolkata": ("2025-03-30", "2025-07-01", "2026-01-01"),
}
DATES = ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d-%b-%Y")
CLOCKS = ("%H:%M", "%H:%M:%S", "%I:%M %p")
UNITS = {"MW": 1000, "kW": 1, "kWh": None}


class Times:
    """The columns of times in each layout, with the keys that it needs."""

    def __init__(self, starts, length, random):
        self.starts, self.ends, self.length = starts, starts + length, length
        self.date, self.clock = str(random.choice(DATES)), str(random.choice(CLOCKS))
        self.stamp = f"{self.date} {self.clock}"
        self.dates = starts.strftime(self.date)
        self.elapsed = starts - starts.normalize()
        self.wall = starts.tz_localize(None) - starts.tz_localize(None).normalize()
        self.repeated = starts.tz_localize(None).duplicated()

    def offsets(self):
        return {"time": [time.isoformat() for time in self.starts]}, {}

    def local(self):
        return {"Zeitpunkt": self.starts.strftime(self.stamp)}, {}

    def utc(self):
        return {"Time (UTC)": self.starts.tz_convert("UTC").strftime(self.stamp)}, {}

    def utc_ends(self):
        return {"INTERVALENDTIME_GMT": self.ends.tz_convert("UTC").strftime(self.stamp)}, {}

    def another_zone(self):
        times = self.starts.tz_convert("America/Denver").strftime(self.stamp)
        return {"time": times}, {"timezone": "America/Denver"}

    def unix(self):
        return {"timestamp": [int(time.timestamp()) for time in self.starts]}, {}

    def ends_by_header(self):
        return {"Interval Ending": self.ends.strftime(self.stamp)}, {}

    def ends_by_key(self):
        return {"time": self.ends.strftime(self.stamp)}, {"stamps": "end"}

    def middles(self):
        middles = (self.starts + self.length / 2).strftime("%Y-%m-%d %H:%M:%S")
        return {"time": middles}, {"stamps": "middle"}

    def spans(self):
        return {
            "MTU": self.starts.strftime(self.stamp) + " - " + self.ends.strftime(self.stamp)
        }, {}

    def clock_spans(self):
        spans = self.starts.strftime("%H:%M") + "-" + self.ends.strftime("%H:%M")
        return {"Date": self.dates, "Period": spans}, {}

    def start_and_end(self):
        start, end = (times.strftime(self.clock) for times in (self.starts, self.ends))
        return {"To": end, "Date": self.dates, "From": start}, {}

    def calendar(self):
        parts = ("year", "month", "day", "hour", "minute")
        return {part.title(): getattr(self.starts, part) for part in parts}, {}

    def day_of_year(self):
        starts = self.starts
        clock = starts.hour * 100 + starts.minute
        return {"Year": starts.year, "DOY": starts.day_of_year, "Time": clock}, {}

    def periods_of_the_day(self):
        return {"Delivery Date": self.dates, "Period": self.elapsed // self.length + 1}, {}

    def hours_counted_from_midnight(self):
        return self._hours(self.elapsed), {}

    def hours_with_a_flag(self):
        return self._hours(self.wall) | {"DSTFlag": np.where(self.repeated, "Y", "N")}, {}

    def hours_with_a_letter(self):
        columns = self._hours(self.wall)
        hours = zip(columns["Hour Ending"], self.repeated, strict=True)
        return columns | {"Hour Ending": [f"{h:02}{'X' * int(twice)}" for h, twice in hours]}, {}

    def _hours(self, of_day):
        hour = pd.Timedelta("1h")
        columns = {"Date": self.dates, "Hour Ending": of_day // hour + 1}
        return columns | (
            {"Interval": of_day % hour // self.length + 1} if self.length < hour else {}
        )


LAYOUTS = [name for name in vars(Times) if not name.startswith("_")]
IN_ANY_ORDER = ("offsets", "utc", "utc_ends", "unix", "periods_of_the_day", "hours_with_a_flag")


def saved(frame, random):
    if random.random() < 0.06:
        frame.to_excel(file := io.BytesIO(), index=False)
        return file.getvalue()
    separator, decimal = [(",", "."), (";", ","), ("\t", ".")][random.integers(3)]
    text = frame.to_csv(
        index=False, sep=separator, decimal=decimal, quoting=int(random.integers(2))
    )
    text = (
        "Metered demand\n\n" * int(random.integers(2))
        + text
        + "\nEnd of report\n" * int(random.integers(2))
    )
    return text.replace("\n", random.choice(["\n", "\r\n"])).encode(
        random.choice(["utf-8", "utf-16"])
    )


def round_trip(folder, layout, seed):
    random = np.random.default_rng([LAYOUTS.index(layout), seed])
    zone = str(random.choice(list(DAYS)))
    day = pd.Timestamp(DAYS[zone][seed % 3])
    length = pd.Timedelta(minutes=int(random.choice([5, 15, 30, 60])))
    first, start, end, last = (
        (day + pd.Timedelta(days=n)).tz_localize(zone) for n in (-1, 0, 1, 3)
    )
    starts = pd.date_range(first, last, freq=length, inclusive="left")
    kw = random.integers(-4000, 4000, len(starts)) / 8
    in_run = (starts >= start) & (starts < end)

    columns, options = getattr(Times(starts, length, random), layout)()
    unit = str(random.choice(list(UNITS)))
    name = f"Demand ({unit})"
    frame = pd.DataFrame(columns | {name: kw / (UNITS[unit] or pd.Timedelta("1h") / length)})
    if random.random() < 0.3:
        frame.loc[2, name] = -9999
    if random.random() < 0.3:
        both = [frame.assign(Feeder="north"), frame.assign(Feeder="south", **{name: 1.5})]
        frame, options["where"] = pd.concat(both).sort_index(kind="stable"), {"feeder": "North"}
    if layout in IN_ANY_ORDER and random.random() < 0.4:
        frame = frame.sample(frac=1, random_state=seed)
    elif random.random() < 0.2:
        frame = frame[::-1]

    run = {"start": day, "duration": end - start, "step": length, "timezone": zone}
    read = values_from(folder, saved(frame, random), "head_p_kw", options, **run)
    assert read == pytest.approx(kw[in_run].tolist()), (layout, seed, zone, length, frame.head())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_known_series_reads_back(tmp_path, layout):
    for seed in range(12):
        round_trip(tmp_path, layout, seed)
