"""What an owner sees of some hours in closed loop."""

import numpy as np
import pytest

import cosim
from cosim.case import load_case
from cosim.dispatch.controller import Controller
from cosim.plants.plant import Plant
from tests.dispatch.closed_loop import Loop
from tests.dispatch.small import BATTERY, PV, case_of, scenario


def test_hourly_rows_do_not_make_the_batteries_saw():
    """Rows that straddle the change of price at 10:00 would make the power jump at each hour."""
    settings = ["time.start=2026-06-21T06:00:00", "time.duration=150min"]
    case = load_case(cosim.load_scenario("arbitrage", [*settings, "controller.bound=false"]))
    _, outcomes = Loop(case, Plant(case), Controller(case)).run()
    batteries = case.fleet.of_kind("battery")
    power = np.array([case.fleet.per_device(each.p_kw)[batteries].sum() for each in outcomes])
    assert power.min() > 50
    assert np.abs(np.diff(power)).max() < 0.1 * power.max()


@pytest.mark.parametrize("method", ["reduced", "relaxed"])
def test_fair_shares_hold_over_a_run_under_an_export_limit(method, tmp_path):
    pvs = [PV, PV | {"name": "near", "bus": "mid", "kva": 90}, PV | {"name": "far", "bus": "end.1"}]
    spec = scenario(
        {"losses": 1, "curtailment": 1},
        battery=[BATTERY | {"kwh": 20}],
        pv=pvs,
        time={"duration": "1h"},
        profiles={"load": 0.3, "solar": [0.9, 0.5, 1.0, 0.7]},
        limits={"export_kw": 100},
    )
    spec["profiles"] = {name: spec["profiles"][name] for name in ("load", "solar")}
    spreads = []
    for fair in (False, True):
        spec["controller"]["fair_curtailment"] = fair
        given, out = case_of(spec, tmp_path, method).scenario, tmp_path / f"{fair}"
        summary = cosim.run(given, out=out, in_process=True, report=False).summary
        assert summary["violating_steps"] == 0 and summary["curtailed_share_max"] > 0.1
        spreads.append(summary["curtailed_share_max"] - summary["curtailed_share_min"])
    assert summary["max_fairness_cost"] > 0 and summary["fairness_curtailed_kwh"] is not None
    assert spreads[0] > 0.05 and spreads[1] < 0.0051
