import numpy as np
import pytest

from cosim.errors import InputError
from cosim.network.feeder import Load
from cosim.scenario.profiles import LoadShape
from tests.scenario.inputs import profiles_of

DAY = {"start": "2026-06-21", "duration": "1d"}


def window(profiles, **arguments):
    made, steps = profiles_of(profiles, **arguments)
    return made.window(0, steps)


def test_each_load_follows_its_own_kind_of_profile():
    loads = [Load("load.a"), Load("load.b", "fixed"), Load("pvsystem.c", "solar")]
    given = window({"load": 0.8, "solar": 0.3, "price": -5}, loads=loads, duration="1min")
    assert given.load.tolist() == [[0.8, 1, 0.3]]
    assert given.solar.tolist() == [[0.3, 0.3]]
    assert given.series == {"price": [-5]}


def test_inline_values_and_daily_tables():
    profiles = {
        "load": {"values": [1, 2], "step": "2h"},
        "solar": [0.1, 0.2, 0.3, 0.4],
        "price": {"daily": {"23:30": 10, "01:00": 50}, "scale": 2},
    }
    given = window(profiles, start="2026-06-21T22:00", duration="4h", step="1h")
    assert given.load[:, 0].tolist() == [1, 1, 2, 2]
    assert given.solar[:, 0].tolist() == [0.1, 0.2, 0.3, 0.4]
    assert given.series["price"].tolist() == [100, 60, 20, 100]
    with pytest.raises(InputError, match=r"profiles.load: the values of load: .* the run needs"):
        window({"load": [1, 2]})


def test_blocks_are_means_of_their_steps():
    profiles, _ = profiles_of({"load": list(range(8))}, duration="8min")
    assert profiles.blocks(1, [1, 2, 4]).load[:, 0].tolist() == [1, 2.5, 5.5]


def test_synthetic_days():
    clear = window({"solar": "clear", "load": "clear", "price": "clear"}, **DAY)
    cloudy = window({"solar": "cloudy"}, **DAY).solar[:, 0]
    sun, load = clear.solar[:, 0], clear.load[:, 0]
    assert (sun > 0).sum() / 60 == pytest.approx(14.85, abs=0.1)  # midsummer at 40 degrees north
    assert sun.max() == pytest.approx(1, abs=1e-4)
    assert (cloudy <= sun).all() and 0.4 < cloudy.sum() / sun.sum() < 0.85
    assert np.abs(np.diff(cloudy)).max() > 20 * np.abs(np.diff(sun)).max()
    assert load.max() == pytest.approx(1, abs=0.06)
    assert 17 <= load.argmax() / 60 <= 21 and 17 <= clear.series["price"].argmax() / 60 <= 21


def test_a_synthetic_day_depends_on_its_seed_and_date_alone():
    whole = window({"solar": "cloudy"}, **DAY).solar
    assert (window({"solar": "cloudy"}).solar == whole[720:780]).all()
    assert (window({"solar": {"synthetic": "cloudy", "seed": 1}}).solar != whole[720:780]).all()
    assert (window({"solar": "cloudy"}, start="2026-06-22T12:00").solar != whole[720:780]).all()


def test_one_file_with_a_column_for_each_load_and_pv(tmp_path):
    meters = tmp_path / "meters.csv"
    meters.write_text("time,A,Load.Pump,field,typo\n12:00,0.1,0.2,0.3,1\n12:01,0.4,0.5,0.6,1\n")
    given = {"load": 0.9, "solar": 0.7, "loads": {"file": meters}, "pvs": meters}
    profiles, _ = profiles_of(given, duration="2min")
    assert profiles.window(1, 1).load.tolist() == [[0.4, 0.9, 0.5]]
    assert profiles.window(1, 1).solar.tolist() == [[0.7, 0.6]]
    assert len(profiles.warnings) == 1 and profiles.warnings[0].endswith("not used: typo.")


def test_columns_named_by_number(tmp_path):
    (tmp_path / "meters.csv").write_text("time,671,634\n12:00,0.1,0.2\n12:01,0.3,0.4\n")
    loads = [Load("load.634"), Load("load.671")]
    given = window({"loads": tmp_path / "meters.csv"}, loads=loads, duration="2min")
    assert given.load.tolist() == [[0.2, 0.1], [0.4, 0.3]]


def test_a_name_beats_a_pattern_and_patterns_leave_fixed_loads_alone():
    given = window({"loads": {"A": 0.1, "*": 0.2}, "pvs": {"r*": 0.3}}, duration="1min")
    assert given.load.tolist() == [[0.1, 0.2, 1]]
    assert given.solar.tolist() == [[0.3, 1]]


def test_names_that_match_nothing_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"profiles.pvs.rof: .* Did you mean 'roof'"):
        window({"pvs": {"rof": 1}})
    (tmp_path / "meters.csv").write_text("x,y\n1,2\n")
    with pytest.raises(InputError, match=r"no column \(x, y\) is named after a load.* a, b"):
        window({"loads": tmp_path / "meters.csv"})


def test_the_models_own_shapes_repeat_by_day_or_by_year():
    shapes = {
        "day": LoadShape(np.arange(24.0)),
        "year": LoadShape(np.arange(8760.0), from_new_year=True),
        "uneven": LoadShape(np.array([0.6, 0.2]), hours=np.array([0.0, 10.0])),
    }
    loads = [Load("load.a", shape="day"), Load("load.b", shape="year"), Load("load.c")]
    run = {"start": "2026-01-02T23:00", "duration": "2h", "step": "1h"}
    both = {"load": "model", "solar": "model"}
    profiles, _ = profiles_of(both, loads, shapes, {"roof": "uneven"}, **run)
    assert profiles.window(0, 2).load.tolist() == [[23, 47, 1], [0, 48, 1]]
    assert profiles.window(0, 2).solar[:, 0] == pytest.approx([0.44, 0.4])
    assert profiles.warnings[0].endswith("stay at nominal power: c.")
    with pytest.raises(InputError, match="none of the model's loads has"):
        window({"load": "model"})


def test_too_many_profile_values_are_refused():
    loads = [Load(f"load.{number}") for number in range(200)]
    with pytest.raises(InputError, match="limit of 50,000,000 values"):
        window({"loads": "clear"}, loads=loads, duration="365d")


def test_an_export_price_is_a_series_only_when_given():
    assert set(window({"price": 90}).series) == {"price"}
    given = window({"price": 90, "export_price": [20, -5]}, duration="2min")
    assert given.series["export_price"].tolist() == [20, -5]
