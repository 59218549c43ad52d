import numpy as np
import pytest

from cosim.errors import InputError
from cosim.scenario.forecast import Forecast
from cosim.scenario.profiles import Profiles
from tests.scenario.inputs import LOADS, PVS, scenario_with

RAMP = [0.1, 0.2, 0.3, 0.4, 0.5]


def forecast_of(forecast, profiles, duration="5min", horizon="3min"):
    scenario = scenario_with(
        forecast=forecast,
        profiles=profiles,
        time={"duration": duration},
        controller={"horizon": horizon},
    )
    return Forecast(scenario, Profiles(scenario, LOADS, PVS))


def test_a_perfect_forecast_is_the_truth():
    assert forecast_of({}, {"load": RAMP}).ahead(1, [1, 1]).load[:, 0].tolist() == [0.2, 0.3]


def test_persistence_repeats_the_step_before_and_knows_the_prices():
    forecast = forecast_of({"method": "persistence"}, {"load": RAMP, "solar": RAMP, "price": RAMP})
    ahead = forecast.ahead(2, [1, 2])
    assert ahead.load.tolist() == [[0.2, 0.2, 1]] * 2
    assert ahead.solar.tolist() == [[0.2, 0.2]] * 2
    assert ahead.series["price"] == pytest.approx([0.3, 0.45])


def test_persistence_starts_from_the_data_before_the_run():
    earlier = {"values": [0.9, *RAMP], "start": "2026-06-21T11:59"}
    assert forecast_of({"method": "persistence"}, {"load": earlier}).ahead(0, [1]).load[0, 0] == 0.9


def test_noise_is_seeded_unbiased_and_grows_with_lead_time():
    settings = {"method": "noise", "load_error": 0.1}
    forecast = forecast_of(settings, {"load": 2, "solar": 0.9}, "2000min", "1h")
    spans = [1, 14, 45]
    draws = [forecast.ahead(step, spans) for step in range(2000)]
    errors = np.array([draw.load[:, 0] / 2 - 1 for draw in draws])
    assert errors.std(axis=0) == pytest.approx(0.1 * np.sqrt([1 / 60, 1 / 4, 1]), rel=0.06)
    assert np.abs(errors.mean(axis=0)).max() < 0.007
    assert all((draw.load[:, 2] == 1).all() and draw.solar.max() <= 1 for draw in draws)
    assert (forecast.ahead(7, spans).load == draws[7].load).all()
    other = forecast_of(settings | {"seed": 1}, {"load": 2})
    assert (other.ahead(7, spans).load[:, 0] != draws[7].load[:, 0]).all()


def test_a_forecast_file_stands_in_for_the_profiles_files(tmp_path):
    (tmp_path / "true.csv").write_text("kw\n" + "100\n" * 4 + "200\n")
    (tmp_path / "guess.csv").write_text("kw\n" + "50\n" * 5)
    load = {"file": tmp_path / "true.csv", "column": "kw", "normalise": True, "scale": 2}
    forecast = forecast_of({"file": tmp_path / "guess.csv"}, {"load": load, "solar": RAMP})
    ahead = forecast.ahead(3, [1, 1])
    assert ahead.load.tolist() == [[0.5, 0.5, 1]] * 2
    assert ahead.solar[:, 0].tolist() == [0.3, 0.3]  # it has no such column, so the last is kept
    with pytest.raises(InputError, match=r"forecast.file: .* no column named as a profile"):
        forecast_of({"file": tmp_path / "guess.csv"}, {})


def test_forecasts_stated_one_by_one():
    stated = {"solar": "clear", "loads": {"b": 0.7}, "price": 30}
    ahead = forecast_of(stated, {"load": RAMP, "solar": 0.2, "price": 50}).ahead(2, [1])
    assert ahead.load.tolist() == [[0.2, 0.7, 1]]
    assert ahead.solar[0, 0] > 0.99 and ahead.series["price"] == [30]


def previous_day(profiles, start="2026-06-21T09:00", **more):
    scenario = scenario_with(
        forecast={"method": "previous_day"},
        profiles=profiles,
        time={"start": start, "duration": "1d", "step": "1h", **more},
        controller={"horizon": "30h"},
    )
    read = Profiles(scenario, LOADS, PVS)
    return Forecast(scenario, read), read


def hourly(values):
    return {"values": list(values), "start": "2026-06-20T00:00", "step": "1h"}


def test_the_previous_day_is_blended_with_the_latest_error():
    day = 0.5 + 0.02 * np.arange(24)
    forecast, _ = previous_day({"load": hourly([*day, *(day + 0.1), *day, *day, *day])})
    error = forecast.ahead(0, [1] * 12).load[:, 0] - day[9:21]
    assert error == pytest.approx(0.1 * np.exp(-np.arange(1, 13) / 4))


def test_no_forecast_from_the_previous_day_uses_its_own_step_or_a_later_one():
    random = np.random.default_rng(0)
    past, spans = random.random(24 + 9 + 5), [1, 2, 27]
    one, other = (
        previous_day(dict.fromkeys(("load", "solar"), hourly([*past, *random.random(80)])))[0]
        for _ in range(2)
    )
    for name in ("load", "solar"):
        assert (getattr(one.ahead(5, spans), name) == getattr(other.ahead(5, spans), name)).all()
        assert (getattr(one.ahead(6, spans), name) != getattr(other.ahead(6, spans), name)).any()


def test_sun_persists_as_a_share_of_clear_sky():
    clear = np.maximum(np.sin(np.pi * (np.arange(24) - 5.5) / 12), 0)
    forecast, _ = previous_day(
        {"solar": hourly(np.tile(clear, 5) * np.repeat([1, 0.4, 1, 1, 1], 24))}
    )
    shares = forecast.ahead(0, [1] * 3).solar[:, 0] / clear[9:12]
    assert shares == pytest.approx(1 - 0.6 * np.exp(-np.arange(1, 4) / 1.5), abs=0.01)
    assert not forecast.ahead(0, [1] * 15).solar[9:].any()


def test_loads_follow_the_clock_when_it_changes():
    load = {"daily": {"00:00": 0.4, "07:00": 0.9}}
    forecast, read = previous_day({"load": load}, "2026-03-29T04:00", timezone="Europe/Berlin")
    assert forecast.ahead(0, [1] * 6).load == pytest.approx(read.window(0, 6).load)


def test_without_the_day_before_it_persists_and_says_so():
    forecast, read = previous_day({"load": np.linspace(0.2, 1, 60).tolist()})
    assert (forecast.ahead(3, [1, 4]).load == read.window(2, 1).load).all()
    assert "does not cover the day before" in " ".join(read.warnings)
