"""EV sessions from a table."""

import pytest
import tomli_w

import cosim
from cosim import InputError
from cosim.case import load_case
from cosim.fleets.listing import list_devices

CLEAN = """ev,arrive,depart,kwh
car,2026-06-21 18:00,2026-06-22 06:00,40
van,2026-06-21 13:30,2026-06-21 15:00,12.5
car,2026-06-21 12:00,2026-06-21 14:00,5
car,2026-06-01 12:00,2026-06-01 14:00,9
"""
WANTED = {"car": [(0, 2, 5), (6, 18, 40)], "van": [(1.5, 3, 12.5)]}
PLUGS = [{"name": name, "bus": "675.1", "kva": 11} for name in WANTED]


@pytest.fixture(scope="module")
def case():
    return load_case(cosim.load_scenario("ieee13"))


@pytest.fixture
def read(tmp_path, case):
    def sessions_in_hours(text, source="sessions.csv", plugs=PLUGS, time=(), **keys):
        (tmp_path / "sessions.csv").write_text(text)
        document = {"feeder": {"model": "ieee13"}, "time": {"duration": "1d", **dict(time)}, **keys}
        document["ev"] = [plug | {"sessions": source} for plug in plugs]
        (tmp_path / "evs.toml").write_text(tomli_w.dumps(document))
        scenario = cosim.load_scenario(tmp_path / "evs.toml")
        assert tmp_path / "sessions.csv" in scenario.files()
        entries, notes = list_devices(scenario, case.feeder, case.load_indices)

        def hours(moment):
            return scenario.time.elapsed(moment).total_seconds() / 3600

        return {
            entry.section.name: [
                (hours(s.arrive), hours(s.depart), s.kwh) for s in entry.section.sessions
            ]
            for entry in entries
        }, notes

    return sessions_in_hours


def test_a_clean_file_and_a_charging_networks_export_agree(read):
    exported = """Station ID;Start Date;Start Time;End Date;End Time;Energy (Wh)
CAR;21.06.2026;6:00 PM;22.06.2026;6:00 AM;40000
Van;21.06.2026;1:30 PM;21.06.2026;3:00 PM;12500
car;21.06.2026;12:00 PM;21.06.2026;2:00 PM;5000
"""
    assert read(CLEAN) == read(exported) == (WANTED, [])


def test_names_match_however_their_accents_are_saved(read):
    plugs = [PLUGS[0], PLUGS[1] | {"name": "M\u00fcller"}]
    sessions, notes = read(CLEAN.replace("van", "Mu\u0308ller"), plugs=plugs)
    assert (sessions["M\u00fcller"], notes) == (WANTED["van"], [])


def test_an_empty_column_of_names_is_like_none(read):
    text = "ev,arrive,depart,kwh\n,2026-06-21 13:30,2026-06-21 15:00,12.5\n"
    assert read(text)[0] == {"car": WANTED["van"], "van": WANTED["van"]}


def test_zones_and_the_order_of_dates(read):
    text = "arrive,depart,kwh\n06/07/2026 16:00,06/07/2026 20:00,8\n"
    berlin = {"start": "2026-07-06T12:00", "timezone": "Europe/Berlin"}
    with pytest.raises(InputError, match=r"ambiguous. Set date_order"):
        read(text, time=berlin)
    source = {"file": "sessions.csv", "date_order": "dmy"}
    assert read(text, source, time=berlin)[0]["van"] == [(4, 8, 8)]
    assert read(text, source | {"timezone": "UTC"}, time=berlin)[0]["car"] == [(6, 10, 8)]
    assert "none of its sessions lies in the run" in read(text, source)[1][0]


def test_times_of_day_repeat_and_a_rule_deals_out_the_files_evs(read):
    text = "car,arrival,departure,kwh\nnight,18:00,06:00,30\nday,09:00,17:00,10\n"
    rule = {"count": 5, "ev": {"kva": 7, "sessions": "sessions.csv"}}
    found, notes = read(text, plugs=[], fleet=[rule], time={"duration": "2d"})
    night, day = [(6, 18, 30), (30, 42, 30)], [(21, 29, 10), (45, 53, 10)]
    assert sorted(found.values()) == [night] * 3 + [day] * 2 and not notes


def test_names_that_match_nothing_are_told(read):
    _, notes = read(CLEAN.replace("van", "vann"))
    assert "no row for 'van'" in notes[0] and "'vann' belong to no EV" in notes[1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("21 14:00", "21 19:00", "rows 4 and 2: the sessions overlap"),
        ("21 15:00", "21 13:00", "row 3, column 'depart': .* must be after"),
        ("12.5", "-3", "row 3, column 'kwh'"),
        ("12.5", "", "row 3, column 'kwh'"),
        ("2026-06-22 06:00", "", "row 2, column 'depart': the cell is empty"),
        ("2026-06-22 06:00", "morning", "row 2, .*'morning' is not a date"),
        ("2026-06-22 06:00", "06:00", "row 2, .*date or time is missing"),
        ("depart", "left", "there is no column 'depart'"),
        ("kwh", "energy (MJ)", "is not in kWh"),
        (CLEAN, "ev,arrive,depart,kwh\ncars,1:00,2:00,3", "no row for the EV 'car'. Did you mean"),
    ],
    ids=lambda text: text[:12],
)
def test_a_wrong_file_is_refused_with_its_row(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN.replace(old, new))
