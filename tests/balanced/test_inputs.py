import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.balanced.periods import read_periods
from cosim.balanced.setting import read_setting
from cosim.balanced.study import dump_study, load_study
from cosim.errors import InputError
from tests.balanced.cases import BUSES, LINES, PROFILE, write_study


def read(folder, *overrides, **files):
    study = load_study(write_study(folder, **files), overrides)
    setting = read_setting(study)
    return setting, read_periods(study, bool(setting.feeder.pv.any()))


def assert_is_the_clean_study(setting, periods):
    feeder, lines = setting.feeder, setting.feeder.grid.lines
    assert feeder.grid.buses == ("sub", "a", "b", "c") and list(lines.parent) == [0, 1, 1]
    np.testing.assert_allclose(lines.z, [0.012 + 0.02j, 0.03 + 0.025j, 0.02 + 0.04j])
    np.testing.assert_allclose([lines.b, lines.i_max], [[0.004, 0.002, 0], [2.5, 1.5, 1.25]])
    np.testing.assert_allclose(feeder.load, [0, 0.2 + 0.1j, 0.45 + 0.15j, 0.3 + 0.12j])
    np.testing.assert_allclose(
        [feeder.capacitor[2], feeder.pv[2], feeder.inverter[2]], [0.05, 0.9, 1]
    )
    assert list(periods.numbers) == [10, 11, 12, 13]
    assert list(periods.series["load"]) == [0.5, 0.75, 1.0, 0.5]
    assert list(periods.series["solar"]) == [0, 0.5, 0.25, 1]


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text,
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
        lambda text: "Feeder data, June\n\n" + text.upper().replace(",", "\t") + "\n\n",
        lambda text: text.replace("_pu", " (p.u.)").replace(",", " , "),
    ],
)
def test_tables_as_people_save_them(tmp_path, resave):
    files = {"lines": resave(LINES), "buses": resave(BUSES), "profile": resave(PROFILE)}
    setting, periods = read(tmp_path, **files)
    assert_is_the_clean_study(setting, periods)
    assert not setting.warnings


def test_ohms_amperes_and_kilowatts(tmp_path):
    amperes = 2000 / (np.sqrt(3) * 10)  # 2 MVA at 10 kV, so 50 ohm
    lines = (
        "From bus,To bus,R (Ω),X (ohms),b_us,i_max_a\n"
        f"sub,a,0.6,1,80,{2.5 * amperes}\nb,a,1.5,1.25,40,{1.5 * amperes}\n"
        f"a,c,1,2,,{1.25 * amperes}\n"
    )
    buses = "bus,p_kw,q_kvar,capacitor_mvar,pv_mw,inverter_kva\nC,600,240,,,\na,400,200,,,\n"
    buses += "b,900,300,0.1,1.8,2000\n"
    keys = ("feeder.base_mva=2", "feeder.base_kv=10", "feeder.root=SUB")
    assert_is_the_clean_study(*read(tmp_path, *keys, lines=lines, buses=buses))


def test_parquet_with_numbered_buses(tmp_path):
    line = pd.DataFrame({"from": [1.0], "to": [2.0], "r_pu": [0.1], "x_pu": [0.2]}).to_parquet()
    setting, _ = read(tmp_path, lines=line, buses="bus,p_pu,q_pu\n2,0.3,0.1\n")
    assert setting.feeder.grid.buses == ("1", "2") and setting.feeder.load[1] == 0.3 + 0.1j


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lines": LINES + "b,c,0.1,0.1,0,1\n"}, r"lines.csv, row 5: line b to c closes a loop"),
        ({"lines": LINES + "a,b,0.1,0.1,0,1\n"}, r"row 5: line a to b is in parallel"),
        ({"lines": LINES + "x,y,0.1,0.1,0,1\n"}, r"no path joins bus sub to x, y"),
        ({"lines": LINES.replace("a,c", "c,a")}, r"feeder.root: .* Name the substation"),
        ({"lines": LINES.replace("0.03,", "-0.03,")}, r"row 3, column 'r_pu': must be 0 or more"),
        ({"lines": LINES.replace("0.03,", ",")}, r"row 3, column 'r_pu': the cell is empty"),
        ({"lines": LINES.replace("1.25", "0")}, r"row 4, column 'i_max_pu': must be above 0"),
        ({"lines": LINES.replace("r_pu", "r")}, r"no column r_pu or r_ohm"),
        ({"lines": LINES.replace("r_pu", "r_ohm")}, r"'r_ohm' needs a base voltage"),
        ({"buses": BUSES.replace("capacitor_", "capacitors_")}, r"'capacitors_pu' is not known"),
        ({"buses": BUSES + "d,0,0,0,0,0\n"}, r"buses.csv, row 5: no line in lines.csv reaches"),
        ({"buses": BUSES + "A,0,0,0,0,0\n"}, r"row 5: bus 'a' has an earlier row"),
        ({"profile": PROFILE.replace("solar", "sun")}, r"year.csv: there is no column 'solar'"),
        ({"profile": PROFILE.replace("12,", "11,")}, r"row 4, column 'period': .* earlier row"),
        ({"profile": PROFILE.replace("0.75", "-0.75")}, r"row 3, column 'load': must be 0 or"),
        ("profiles.periods=[9]", r"profiles.periods: there is no period 9. Choose from 10 to 13"),
        ("profiles.load=[1,2]", r"profiles.load: it has 2 values for 4 periods"),
        ("study.formulations=[nik]", r"study.formulations.0: .* Did you mean 'nick'"),
        ("study.objective=cost", r"year.csv: there is no column 'price'"),
        ("feeder.shunt=false", r"feeder.shunt: unknown key. Did you mean 'shunts'"),
        ("feeder.model=ieee13", r"either model, or lines and buses"),
        ("pv.0={bus=z,power_pu=1}", r"pv.0.bus: the feeder has no bus 'z'"),
        ("format=2", r"format: must be 1"),
    ],
)
def test_bad_input_names_the_place_and_the_mend(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, change) if isinstance(change, str) else read(tmp_path, **change)


def test_what_is_passed_over_is_said(tmp_path):
    lines = LINES.replace("i_max_pu", "length_km")
    setting, _ = read(tmp_path, lines=lines, buses=BUSES.replace("c,0.3,0.12,0,0,0\n", ""))
    assert "not used: 'length_km'" in setting.warnings[0] and "no load: c" in setting.warnings[1]


def test_a_base_that_does_not_suit_is_said(tmp_path):
    setting, _ = read(tmp_path, buses="bus,p_kw,q_kvar\na,3,0\nb,1,0\nc,0,0\n")
    assert "about 0.004 p.u." in setting.warnings[0]


def test_a_line_without_resistance_is_named_and_the_penalty_mends_it(tmp_path):
    study = write_study(tmp_path, lines=LINES.replace("sub,a,0.012,0.02", "sub,a,0,0.002"))
    options = {"out": tmp_path / "out", "force": True, "report": False}
    plain = cosim.relax(study, **options)
    assert "into bus a has reactance" in plain.warnings[0]
    assert not plain.results["exact"].all()
    mended = cosim.relax(study, overrides=["study.current_penalty=1e-5"], **options)
    assert not mended.warnings and mended.results["exact"].all()


def test_a_bare_column_is_the_load(tmp_path):
    _, periods = read(tmp_path, "profiles.solar=0.3", profile="0.5\n0.25\n")
    assert list(periods.series["load"]) == [0.5, 0.25]


def test_periods_are_chosen_by_number(tmp_path):
    assert list(read(tmp_path, "profiles.periods=[13,10]")[1].series["solar"]) == [1, 0]
    assert list(read(tmp_path, "profiles.every=3")[1].numbers) == [10, 13]


@pytest.mark.parametrize("name", ["three_cables", "ieee34_day", "storage_day"])
def test_a_resolved_study_loads_again(tmp_path, name):
    study = load_study(name)
    (tmp_path / "again.toml").write_text(dump_study(study), encoding="utf-8")
    assert load_study(tmp_path / "again.toml").model_dump() == study.model_dump()
