import re
import shutil
from datetime import datetime, timedelta
from pathlib import Path
from random import Random
from typing import get_origin

import pytest

from cosim.bundled import bundled
from cosim.case import load_case
from cosim.errors import InputError
from cosim.scenario.document import keys_of, table_of
from cosim.scenario.load import dump_scenario, load_saved_scenario, load_scenario
from cosim.scenario.schema import Scenario
from cosim.scenario.section import format_duration, parse_duration
from tests.support import ROOT

FORMAT_1 = Path(__file__).parent / "fixtures" / "format_1.toml"
CLEAN = """format = 1
[feeder]
model = "ieee13"
[time]
start = 2026-06-21T12:00:00
duration = "90min"
[profiles]
load = { file = "données/day.csv" }
[[battery]]
name = "b1"
bus = "675.1"
kva = 50
kwh = 40
[controller]
method = "none"
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "données").mkdir()
    (tmp_path / "données" / "day.csv").write_text("1\n")

    def load(content=CLEAN, *overrides):
        path = tmp_path / "study.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_scenario(path, overrides)

    return load


def test_defaults_are_those_of_the_interface(load, tmp_path):
    scenario = load(CLEAN.partition("[time]")[0], "pv.0={name=p,bus=671,kva=9}")
    assert (scenario.steps, scenario.times[0]) == (60, datetime(2026, 6, 21, 12))
    assert scenario.horizon_spans == (1,) * 30
    assert scenario.controller.weights == {"losses": 1}
    assert (scenario.controller.method, scenario.controller.terminal) == ("reduced", "hold")
    assert (scenario.pv[0].kw, scenario.plant.engine) == (9, "opendss")
    assert not scenario.controller.correction
    (tmp_path / "feeder.glm").touch()
    assert load_scenario(scenario, ["feeder.model=feeder.glm"]).plant.engine == "gridlabd"


def test_a_format_1_file_still_means_the_same():
    case = load_case(load_scenario(FORMAT_1))
    given, names = case.profiles.window(0, 6), [load.name for load in case.feeder.loads]
    assert given.load[:, names.index("load.671")].tolist() == [0.5, 0.5, 0.6, 0.6, 0.7, 0.7]
    assert given.load[0, names.index("load.634a")] == 0.25
    assert given.solar[:, 0].tolist() == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
    assert given.series["price"].tolist() == [40] * 4 + [-10] * 2
    assert case.scenario.horizon_spans == (1, 1, 10)
    assert [terminal.name for terminal in case.fleet.terminals][2:] == ["675.3", "646.2.3"]
    assert (case.fleet.batteries[0].kw, case.fleet.pvs[0].kw) == (60, 100)


@pytest.mark.parametrize("source", [FORMAT_1, *bundled("scenarios")], ids=lambda s: Path(s).stem)
def test_a_dumped_scenario_loads_again_from_anywhere(tmp_path, source):
    scenario = load_scenario(source)
    (tmp_path / "copy.toml").write_text(dump_scenario(scenario), encoding="utf-8")
    assert load_scenario(tmp_path / "copy.toml").model_dump() == scenario.model_dump()


def test_a_saved_scenario_opens_without_its_files(tmp_path):
    moved = Path(shutil.copy(FORMAT_1, tmp_path))
    assert load_saved_scenario(moved).steps == 6
    with pytest.raises(InputError, match=r"profiles.load.file: there is no file .*format_1.csv"):
        load_scenario(moved)


SAME_AS_CLEAN = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "no format": CLEAN.replace("format = 1", ""),
    "hard spaces": CLEAN.replace(" = ", "\xa0=\xa0"),
    "backslashes": CLEAN.replace('"données/day.csv"', r"'données\day.csv'"),
    "file name case": CLEAN.replace("day.csv", "Day.CSV"),
    "file alone": CLEAN.replace('{ file = "données/day.csv" }', '"données/day.csv"'),
    "quoted date": CLEAN.replace("2026-06-21T12:00:00", '"2026-06-21 12:00"'),
    "other duration": CLEAN.replace("90min", "1 h 30 Minutes"),
    "clock duration": CLEAN.replace('"90min"', "01:30:00"),
    "quoted number": CLEAN.replace("50", '"50"'),
    "unquoted bus": CLEAN.replace('"675.1"', "675.1"),
    "single brackets": CLEAN.replace("[[battery]]", "[battery]"),
    "capitals": CLEAN.replace('"none"', '" None"').replace("ieee13", "IEEE13"),
}


@pytest.mark.parametrize("variant", SAME_AS_CLEAN)
def test_ordinary_variants_give_the_clean_scenario(load, variant):
    assert dump_scenario(load(SAME_AS_CLEAN[variant])).lower() == dump_scenario(load()).lower()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"none"', "“none”", "line 15.*\n.*\nReplace the curly quotes"),
        ('"90min"', "90min", "line 6.*\n.*\nPut text and lengths of time in quotes"),
        ("kva = 50", "kva = 50,5", "decimal point"),
        ("kva = 50", "kva = 50\nkva = 60", "each key"),
        ("/day", r"\day", "forward slashes"),
        ("/day", r"\new", "forward slashes"),
        ("format = 1", "format = 2", "upgrade"),
        ("[controller]", "[controler]", "controler: unknown key. Did you mean 'controller'"),
        ("[controller]", "", r"battery.b1.method: unknown key.*under .*\[controller\]"),
        ('model = "ieee13"', "", "feeder.model: is required"),
        ('[feeder]\nmodel = "ieee13"', "", r"feeder.model: is required. Add it under \[feeder\]"),
    ],
)
def test_mistakes_in_the_file_are_named(load, old, new, message):
    with pytest.raises(InputError, match=f"(?s)study.toml.*{message}"):
        load(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("time.step=60", "time.step: 60 is not a length of time"),
        ("time.step=0s", "time.step: must be whole seconds"),
        ("time.step=7min", 'not a whole number of steps of 7min. Make it "91min"'),
        ("time.duration=9000d", "limit is 3,000,000"),
        ("time.timezone=Europe/Berln", "Did you mean 'Europe/Berlin'"),
        ("feeder.model=ieee132", "Did you mean 'ieee13'"),
        ("battery.b1.soc=50", "battery.b1.soc: must be less than or equal to 1"),
        ("battery.b1.soc=0.05", "must lie from soc_min"),
        ("battery.b1.kva=nan", "battery.b1.kva: must be a finite number"),
        ("battery.b1.kva=true", "must be a number, not true"),
        ("battery.b2.kva=1", "no item 'b2'"),
        ("pv.0={name=B1,bus=671,kva=1}", "2 devices have the name 'b1'"),
        ("limits.v_min=1.06", "must be below v_max"),
        ("limits.v_min.x=1", "limits.v_min: must be a valid number"),
        ("profiles.load=clody", "Did you mean 'cloudy'"),
        ("profiles.solar=-1", "solar must be 0 or more"),
        ("profiles.solar={value=1,synthetic=clear}", "exactly one of"),
        ("profiles.solar.column=sun", "column has no meaning with value"),
        ("profiles.price.daily={noon=1}", "'noon' is not a time of day"),
        ("profiles.head_p_kw=clear", "no synthetic day"),
        ("forecast.method=file", "needs forecast.file"),
        ("controller.objective=loses", "Did you mean 'losses'"),
        ("controller.objective=cost", "needs profiles.price"),
        ("controller.objective.losses=0", "needs a weight above 0"),
        ("controller.horizon=[4x90s]", "not made of whole steps"),
        ("controller.horizon=[15min]", "is not a block"),
        ("controller.horizon=30d", "43,200 rows, and the limit is 3,000"),
        ("controller.margin=0.05", "leaves no room"),
        ("controller.method=custom", "needs class"),
        ("controller.class=mine.py:Mine", "there is no file"),
        ("time.duration", "write KEY=VALUE"),
    ],
)
def test_bad_values_are_named(load, override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(CLEAN, override)


def test_all_problems_come_at_once(load):
    with pytest.raises(InputError, match="has 4 problems") as refusal:
        load(CLEAN.replace("kwh", "kWh"), "limits.vmin=0.9", "plant.engine=opendsss")
    for part in ("b1.kwh: is required", "mean 'kwh'", "mean 'v_min'", "mean 'opendss'"):
        assert part in str(refusal.value)


def test_size_limits(load):
    devices = [{"name": f"p{number}", "bus": "671", "kva": 1} for number in range(20_001)]
    with pytest.raises(InputError, match="pv: has more than 20,000"):
        load_scenario("ieee13", {"pv": devices})
    with pytest.raises(InputError, match="20 MB"):
        load(CLEAN + "#" * 20_000_000)


def test_what_is_not_a_scenario(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'ieee123'"):
        load_scenario("iee123")
    with pytest.raises(InputError, match="cosim init"):
        load_scenario(tmp_path / "Master.dss")


def test_set_reaches_devices_by_index_name_and_pattern():
    overrides = ["battery.*.kwh=7", "battery[1].kva=8", "pv.PV_645.bus=76.10", "pv.0.name=5"]
    scenario = load_scenario("ieee13", overrides)
    assert [(b.kwh, b.kw) for b in scenario.battery] == [(7, 450), (7, 8), (7, 150)]
    assert (scenario.pv[2].bus, scenario.pv[0].name) == ("76.10", "5")
    assert load_scenario(scenario, {"battery.0.kva": 3, "pv": []}).battery[0].kw == 3


def test_set_reaches_into_short_forms(load):
    scenario = load(
        CLEAN,
        "profiles.load.scale=2",
        "profiles.load.synthetic=clear",
        "profiles.solar.scale=0.5",
        "profiles.loads.634a=0.1",
        "controller.objective=peak",
        "controller.objective.losses=0.1",
        "limits.skip=[650, rg60]",
        'feeder.commands=["edit load.671 kw=1, kvar=2"]',
    )
    profiles = scenario.profiles
    assert (profiles.load.file, profiles.load.synthetic, profiles.load.scale) == (None, "clear", 2)
    assert (profiles.solar.value, profiles.solar.scale) == (1, 0.5)
    assert profiles.loads["634a"].value == 0.1
    assert scenario.controller.weights == {"peak": 1, "losses": 0.1}
    assert scenario.limits.skip == ("650", "rg60")
    assert scenario.feeder.commands == ("edit load.671 kw=1, kvar=2",)


def test_a_path_in_set_may_be_relative_to_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.csv").touch()
    scenario = load_scenario("ieee13", ["profiles.load=mine.csv"])
    assert scenario.files() == [bundled("models")["ieee13"], tmp_path.resolve() / "mine.csv"]


@pytest.mark.parametrize(
    ("step", "horizon", "spans"),
    [
        ("15s", "30min", (1,) * 120),
        ("15min", "30min", (1, 1)),
        ("20min", "30min", (1, 1)),
        ("1h", "30min", (1,)),
        ("1min", '["30x1min", "6x15min", "22x1h"]', (1,) * 30 + (15,) * 6 + (60,) * 22),
        ("1min", "2x15min", (1, 14, 15)),
    ],
)
def test_horizon_rows(step, horizon, spans):
    overrides = [f"time.step={step}", f"controller.horizon={horizon}"]
    assert load_scenario("ieee13", overrides).horizon_spans == spans


@pytest.mark.parametrize("seconds", [0, 0.25, 1, 90, 3600, 5400, 86400, 1234567])
def test_durations_read_back(seconds):
    length = timedelta(seconds=seconds)
    assert parse_duration(format_duration(length)) == length


def all_keys(model):
    for key, field in keys_of(model).items():
        yield key
        if inner := table_of(field.annotation):
            yield from all_keys(inner)


def test_every_key_is_documented():
    page = (ROOT / "docs" / "scenario.md").read_text(encoding="utf-8")
    documented = set(re.findall(r"`\[*(?:\w+\.)?(\w+)\]*`", page))
    assert set(all_keys(Scenario)) - documented == set()


def dotted_keys(model, prefix=""):
    for key, field in keys_of(model).items():
        yield prefix + key
        if inner := table_of(field.annotation):
            item = {tuple: "0.", dict: "*."}.get(get_origin(field.annotation), "")
            yield from dotted_keys(inner, f"{prefix}{key}.{item}")


def test_any_value_for_any_key_loads_or_gives_a_message():
    odd = ["0", "-1", "1e308", "nan", "9" * 400, "true", "x", '""', "[]", "[[1]]", "{}", "{a=1}"]
    odd += ["2026-01-01", "12:00:00", "9999-12-31T23:59:59Z", '"\\u0000"', "99999999999d", "1s"]
    scenario, random, refused = load_scenario(FORMAT_1), Random(0), 0
    for key in dotted_keys(Scenario):
        for value in random.sample(odd, 3):
            try:
                dump_scenario(load_scenario(scenario, [f"{key}={value}"]))
            except InputError:
                refused += 1
    assert refused > 500
