"""The README's figures, against an optimum and a replay that share no code with the product."""

import pandas as pd
import pytest

import cosim
from tests.reference.replay import failures
from tests.reference.scenarios import OPTIMA, reference
from tests.support import public

LAST_DIGIT = 1e-5


def closed_loop(name, folder, keys=()):
    scenario = reference(name)
    return scenario, cosim.run(scenario, out=folder, overrides=keys, in_process=True, report=False)


@pytest.mark.parametrize("name", OPTIMA)
def test_the_plan_is_optimal_and_plain_opendss_confirms_the_run(name, tmp_path):
    scenario, run = closed_loop(name, tmp_path)
    first = run.steps.iloc[0]
    assert first["objective"] == pytest.approx(OPTIMA[name], rel=2e-5)
    assert first["lower_bound"] <= OPTIMA[name] + LAST_DIGIT
    assert run.summary["statuses"] == {"optimal": 10}
    assert run.summary["bounded_steps"] == 10 and run.summary["max_gap_percent"] < 0.01
    assert run.summary["max_violation_pu"] < 1e-5
    assert failures(scenario, tmp_path) == {}


@pytest.mark.parametrize(
    ("objective", "price", "most_percent"),
    [("cost", 50, 0.01), ("peak", 50, 0.3), ("voltage_deviation", 50, 2), ("cost", -50, 10)],
)
def test_the_gaps_of_other_objectives(objective, price, most_percent, tmp_path):
    keys = {"controller.objective": objective, "profiles.price": price}
    _, run = closed_loop("ieee123_high_load", tmp_path, keys)
    assert run.summary["bounded_steps"] == 10
    assert 0 < run.summary["max_gap_percent"] < most_percent


@pytest.mark.parametrize(("method", "share"), [("reduced", 2e-5), ("relaxed", 0.02)])
def test_the_optimum_on_epris_edition_of_ieee13_under_measured_clouds(method, share, tmp_path):
    day = {"file": str(public("profiles/cloudy_day.csv"))}
    keys = {
        "feeder.model": str(public("feeders/opendss/13Bus/IEEE13Nodeckt.dss")),
        "time.start": "2018-10-14T13:00",
        "profiles": {"load": day | {"scale": 1.6}, "solar": day},
        "controller.method": method,
    }
    run = cosim.dispatch_once(reference("ieee13"), out=tmp_path, overrides=keys, report=False)
    assert run.steps["objective"][0] == pytest.approx(32.7602, rel=share)  # by black-box SQP
    assert run.steps["violation_pu"].max() < 1e-5


def test_the_replay_notices_a_set_point_that_was_not_the_plants(tmp_path):
    scenario, _ = closed_loop("ieee13", tmp_path)
    setpoints = pd.read_csv(tmp_path / "setpoints.csv", dtype={"terminal": str})
    setpoints.loc[0, "p_kw"] += 0.1
    setpoints.to_csv(tmp_path / "setpoints.csv", index=False)
    assert {"voltage_error_pu", "soc_error"} <= failures(scenario, tmp_path).keys()
