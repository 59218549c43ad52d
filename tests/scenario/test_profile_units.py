"""A file's unit is applied once, or pointed out."""

import pytest

from cosim.errors import InputError
from cosim.scenario.load import dump_scenario, load_scenario
from cosim.scenario.profiles import Profiles
from tests.scenario.inputs import LOADS, NOMINAL_KW, PVS, read_file, scenario_with, values_from

RUN = {"start": "2026-06-21T12:00", "duration": "30min", "step": "15min"}


def table(header, values=(4, 8)):
    lines = (f"2026-06-21 12:{15 * row:02},{value}\n" for row, value in enumerate(values))
    return f"time,{header}\n" + "".join(lines)


@pytest.mark.parametrize(
    ("kind", "header", "options", "factor"),
    [
        ("price", "LBMP ($/MWHr)", {}, 1),
        ("price", "price ($/kWh)", {}, 1000),
        ("price", "price_eur_per_kwh", {}, 1000),
        ("price", "Preis [ct/kWh]", {}, 10),
        ("price", "Unit rate (p/kWh)", {}, 10),
        ("price", "x", {"unit": "EUR/kWh", "scale": 2}, 2000),
        ("price", "price ($/kWh)", {"scale": 1000}, 1000),
        ("export_price", "x", {"unit": "cents per kWh"}, 10),
        ("head_p_kw", "Energy (kWh)", {}, 4),
        ("head_p_kw", "Demand\n,MW", {}, 1000),
        ("head_p_kw", "x", {"unit": "Wh per interval"}, 0.004),
        ("head_q_kvar", "Q [Mvar]", {}, 1000),
        ("solar", "GHI [W/m²]", {}, 0.001),
        ("solar", "GHI (Wh/m2)", {}, 0.004),
        ("solar", "GHI (W/m^2)", {"scale": 0.001}, 0.001),
        ("solar", "GHI (W/m^2)", {"normalise": True}, 1 / 8),
        ("solar", "x", {"unit": "kW"}, 1 / 50),
        ("pvs", "roof (kW)", {}, 1 / 10),
        ("load", "Load (%)", {}, 0.01),
        ("load", "x", {"unit": "kW"}, 1 / 400),
        ("load", "kW", {"unit": "pu"}, 1),
        ("loads", "a (kW)", {}, 1 / 100),
        ("loads", "A_kWh", {}, 4 / 100),
        ("loads", "a", {"unit": "kw"}, 1 / 100),
    ],
)
def test_units_are_converted(tmp_path, kind, header, options, factor):
    read = values_from(tmp_path, table(header), kind, options, **RUN)
    assert read == pytest.approx([4 * factor, 8 * factor])
    assert not read_file(tmp_path, table(header), kind, options, **RUN)[0].warnings


@pytest.mark.parametrize(
    ("kind", "header", "options", "factor", "warning"),
    [
        ("price", "price ($/kWh)", {"scale": 2}, 2, "factor of 1000, but only scale = 2"),
        ("price", "price ($/kWh)", {"scale": 1}, 1, "factor of 1000, but only scale = 1"),
        ("price", "Demand (MW)", {}, 1, "the file says MW"),
        ("head_p_kw", "P (MW)", {"unit": "kW"}, 1, "the file says MW, but unit says kW"),
        ("load", "Usage (kWh)", {}, 1, 'Set unit = "kWh"'),
    ],
)
def test_a_unit_that_is_not_applied_is_pointed_out(
    tmp_path, kind, header, options, factor, warning
):
    assert values_from(tmp_path, table(header), kind, options, **RUN) == [4 * factor, 8 * factor]
    assert warning in read_file(tmp_path, table(header), kind, options, **RUN)[0].warnings[0]


def test_units_without_a_file():
    given = {
        "price": {"daily": {"00:00": 0.2}, "unit": "per kWh"},
        "loads": {"*": {"value": 30, "unit": "kW"}},
    }
    window = Profiles(scenario_with(profiles=given), LOADS, PVS, nominal_kw=NOMINAL_KW).window(0, 1)
    assert window.series["price"].tolist() == [200]
    assert window.load[0].tolist() == pytest.approx([0.3, 0.1, 1])
    with pytest.raises(InputError, match=r"price\.unit cannot be kW. Give one of per MWh"):
        scenario_with(profiles={"price": {"value": 1, "unit": "kW"}})
    with pytest.raises(InputError, match="'kWs' is not a unit"):
        scenario_with(profiles={"load": {"value": 1, "unit": "kWs"}})


def test_a_saved_scenario_reads_its_files_in_the_same_way(tmp_path):
    (tmp_path / "price.csv").write_text(table("price ($/kWh)"))
    (tmp_path / "loads.csv").write_text(table("a"))
    file = {"file": tmp_path / "price.csv"}
    given = {
        "price": file,
        "export_price": file | {"column": "price", "scale": 1},
        "head_p_kw": {"value": 2, "unit": "MW"},
    }
    scenario = scenario_with(
        profiles=given | {"loads": tmp_path / "loads.csv", "loads.unit": "kW"}, time=RUN
    )
    (tmp_path / "saved.toml").write_text(dump_scenario(scenario))
    saved = load_scenario(tmp_path / "saved.toml")
    window = Profiles(saved, LOADS, PVS, nominal_kw=NOMINAL_KW).window(0, 1)
    assert window.series == {"price": [4000], "export_price": [4], "head_p_kw": [2000]}
    assert window.load[0, 0] == pytest.approx(0.04)


def test_markers_are_missing_values(tmp_path):
    run = RUN | {"duration": "45min"}
    marked = table("GHI", (400, -9999, 800))
    assert values_from(tmp_path, marked, "solar", {"normalise": True}, **run) == [0.5, 0.5, 1]
    assert "-9999 in row 3" in read_file(tmp_path, marked, **run)[0].warnings[0]
    assert values_from(tmp_path, marked, "price", {"missing": []}, **run) == [400, -9999, 800]
    assert values_from(tmp_path, table("x", (1, -5, 2)), "price", {"missing": -5}, **run) == [
        1,
        1,
        2,
    ]
    # These can be real: a market's floor, and a value among others of its size.
    assert values_from(tmp_path, table("x", (40, -999, 80)), **run) == [40, -999, 80]
    assert values_from(tmp_path, table("x", (9000, 9999, 9500)), "head_p_kw", **run)[1] == 9999


def test_a_meters_register_is_not_taken_for_energy(tmp_path):
    rows = "".join(f"2026-06-21 12:{minute:02},{51200 + minute / 8}\n" for minute in range(30))
    with pytest.raises(InputError, match="only rise, as a meter's register does"):
        values_from(tmp_path, "time,kWh\n" + rows, "head_p_kw", **RUN)
