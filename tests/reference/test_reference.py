"""The README's figures, against an optimum and a replay that share no code with the product."""

from pathlib import Path

import pandas as pd
import pytest

import cosim
from tests.reference.replay import failures

# Losses over the first horizon in kWh, from `python -m tests.benchmarks.reference_optima`.
OPTIMA = {"ieee13": 44.21459, "ieee123_high_load": 29.02002, "ieee123_low_load": 8.69021}
LAST_DIGIT = 1e-5


def closed_loop(name, folder):
    scenario = Path(__file__).with_name(f"{name}.toml")
    return scenario, cosim.run(scenario, out=folder, in_process=True, report=False)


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


def test_the_replay_notices_a_set_point_that_was_not_the_plants(tmp_path):
    scenario, _ = closed_loop("ieee13", tmp_path)
    setpoints = pd.read_csv(tmp_path / "setpoints.csv", dtype={"terminal": str})
    setpoints.loc[0, "p_kw"] += 0.1
    setpoints.to_csv(tmp_path / "setpoints.csv", index=False)
    assert {"voltage_error_pu", "soc_error"} <= failures(scenario, tmp_path).keys()
