"""Deferrable loads, from the scenario to the report."""

from datetime import datetime

import numpy as np
import pytest

import cosim
from cosim.scenario.load import load_scenario
from cosim.scenario.schema import Scenario
from tests.dispatch.stiff import FEEDER, LOAD_KW, Program, run

BOILER = {"name": "boiler", "bus": "site.1", "kw": 4, "kwh": 12, "hours": "22:00-06:00"}
PRICE = np.random.default_rng(0).uniform(20, 200, 60)


def two_nights(method="reduced", **tables):
    """It starts with half of the first window left."""
    return {
        "time": {"start": datetime(2026, 6, 21, 2), "duration": "30h", "step": "1h"},
        "profiles": {"price": list(PRICE)},
        "controller": {"method": method, "horizon": "12h", "objective": "cost"},
        "deferrable": [BOILER],
    } | tables


@pytest.mark.parametrize("method", ["reduced", "relaxed"])
def test_it_runs_when_a_linear_program_would_run_it(method, tmp_path):
    _, outcomes = run(two_nights(method), tmp_path)
    program = Program(1, np.full(30, LOAD_KW))
    program.session(4, 0, 4, 6)
    program.session(4, 20, 28, 12)
    own = -PRICE[:30] @ [outcome.p_kw[0] for outcome in outcomes] / 1000
    best = program.least_cost(PRICE[:30], PRICE[:30]) - LOAD_KW * PRICE[:30].sum() / 1000
    assert own == pytest.approx(best, rel=1e-3)


def test_with_no_control_it_runs_when_its_window_opens(tmp_path):
    _, outcomes = run(two_nights("none"), tmp_path)
    expected = [4, 2] + [0] * 18 + [4, 4, 4] + [0] * 7
    assert [-outcome.p_kw[0] for outcome in outcomes] == pytest.approx(expected)


def test_a_fleet_of_them_beside_an_ev_is_reported_with_its_shortfall(tmp_path):
    (tmp_path / "stiff.dss").write_text(FEEDER)
    (tmp_path / "pump.csv").write_text("arrive,depart,kwh\n08:00,10:00,9\n")
    spec = two_nights(
        feeder={"model": str(tmp_path / "stiff.dss")},
        deferrable=[{"name": "pump", "bus": "site", "kw": 3, "sessions": tmp_path / "pump.csv"}],
        ev=[{"name": "car", "bus": "site.2", "kva": 7, "sessions": tmp_path / "pump.csv"}],
        fleet=[{"share": 1, "deferrable": {"kw": 2, "kwh": 12}}],
        federation={"in_process": True},
    )
    done = cosim.run(Scenario.model_validate(spec), out=tmp_path / "run")
    short = done.summary["shortfall_kwh_by_ev"]
    assert short == pytest.approx({"car": 0, "pump": 3, "deferrable_shop": 0}, abs=1e-3)
    assert "deferrable load" in (done.path / "report.html").read_text("utf-8")
    assert load_scenario(done.path / "scenario.toml").deferrable[0].kva == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("kwh=40, hours='22:00-06:00'", "more than the 32"),
        ("hours='22:00-06:00'", "give the kwh"),
        ("kwh=1, sessions={arrive=2026-06-21T12:00:00, depart=2026-06-21T13:00:00, kwh=1}", "both"),
    ],
)
def test_what_cannot_be_meant_is_refused(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        load_scenario("ieee13", [f"deferrable=[{{name='a', bus='675', kw=4, {keys}}}]"])
