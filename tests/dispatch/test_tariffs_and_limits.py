"""EVs, tariffs, curtailment and the limits at the head, against the black box's optimum."""

from datetime import timedelta

import numpy as np
import pytest

from tests.dispatch.black_box import START
from tests.dispatch.small import BATTERY, METHODS, PV, check_against_black_box, scenario

AS_IN_PAPER = {"relaxed": 0.01}


def car(*sessions, **keys):
    """Each session is (arrival in minutes, departure in minutes, kWh)."""
    listed = [
        {"arrive": START + timedelta(minutes=a), "depart": START + timedelta(minutes=d), "kwh": kwh}
        for a, d, kwh in sessions
    ]
    return {"name": "car", "bus": "end.1", "kva": 100, "sessions": listed} | keys


CARS = {
    "parts of steps": car((5, 40, 35)),
    "two sessions": car((0, 15, 10), (15, 45, 30)),
    "three phases": car((0, 45, 35), bus="end"),
    "reactive power": car((0, 45, 35), min_power_factor=0.9),
    "bidirectional": car((0, 45, 20), bidirectional=True, discharge_kwh=5),
}


@pytest.mark.parametrize("name", CARS)
def test_an_ev_under_a_voltage_limit(name, tmp_path):
    spec = scenario("cost", battery=[], ev=[CARS[name]], limits={"v_min": 0.945})
    _, plays = check_against_black_box(spec, tmp_path)
    for played in plays.values():
        assert sum(outcome.shortfall_kwh[0] for outcome in played.outcomes) < 1e-4


def test_an_ev_for_the_least_losses(tmp_path):
    spec = scenario(battery=[], ev=[CARS["parts of steps"]])
    check_against_black_box(spec, tmp_path, within=AS_IN_PAPER)


TARIFFS = {
    "export price": {"profiles": {"load": [0.1, 0.4, 0.3], "export_price": [5, 20, 10]}},
    "exports cost money": {"profiles": {"load": [0.1, 0.4, 0.3], "export_price": -30}},
    "a later window": {"demand_charge": [{"per_kw": 2, "hours": "12:30-13:00"}]},
    "two windows": {"demand_charge": [{"per_kw": 0.02}, {"per_kw": 1, "hours": "12:30-13:00"}]},
    "an idle window": {"demand_charge": [{"per_kw": 9, "hours": "17:00-21:00"}]},
}


@pytest.mark.parametrize("name", TARIFFS)
def test_a_tariff(name, tmp_path):
    check_against_black_box(scenario("cost", **TARIFFS[name]), tmp_path)


def test_an_ev_under_a_whole_tariff_and_a_second_peak(tmp_path):
    tariff = TARIFFS["export price"] | TARIFFS["two windows"]
    spec = scenario({"cost": 1, "peak": 0.01}, ev=[CARS["parts of steps"]], **tariff)
    check_against_black_box(spec, tmp_path)


LIMITS = {
    "import_kw": ({"import_kw": 520}, {"price": [150, 20, 60]}),
    "no export": ({"export_kw": 0}, {"load": [0.1, 0.2, 0.3]}),
    "unbalance": ({"unbalance": 0.012}, {}),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_binding_limit(name, tmp_path):
    limits, profiles = LIMITS[name]
    box, plays = check_against_black_box(
        scenario("cost", limits=limits, profiles=profiles), tmp_path
    )
    for played in plays.values():
        assert box.limit_room(played.p_kw, played.q_kvar).min() < 1e-4


def sunny(**controller):
    """The far PV raises the voltage most, so that it alone would be curtailed."""
    pvs = [PV | {"kva": 300}, PV | {"name": "near", "bus": "mid.2"}]
    return scenario(
        {"curtailment": 1, "losses": 0.1},
        battery=[],
        pv=[pv | {"min_power_factor": 1.0} for pv in pvs],
        profiles={"load": 0.2, "solar": [0.9, 0.7, 0.0]},
        limits={"v_max": 1.05},
        controller=controller,
    )


def test_fair_curtailment_evens_the_shares_and_reports_its_cost(tmp_path):
    box, unfair = check_against_black_box(sunny(), tmp_path)
    box, fair = check_against_black_box(sunny(fair_curtailment=True), tmp_path)
    for method in METHODS:
        before, after = (
            1 - box.pv_kw(each[method].p_kw).sum(axis=0) / box.sun_kw().sum(axis=0)
            for each in (unfair, fair)
        )
        assert np.ptp(before) > 0.1
        assert np.ptp(after) < 0.0051
        cost = fair[method].decision.objective - unfair[method].decision.objective
        assert cost > 1
        assert fair[method].decision.figures["fairness_cost"] == pytest.approx(cost, rel=1e-3)


def test_losses_per_terminal_charge_for_the_flow_between_phases(tmp_path):
    battery = BATTERY | {"bus": "end", "kva": 300, "losses_per_terminal": True}
    spec = scenario(
        {"losses": 1, "degradation": 0.001},
        battery=[battery],
        pv=[],
        profiles={"load": 1.2},
        controller={"horizon": "15min"},
    )
    _, plays = check_against_black_box(spec, tmp_path, hours=(0.25,), within=AS_IN_PAPER)
    for played in plays.values():
        given, taken = played.p_kw.clip(0).sum(), -played.p_kw.clip(max=0).sum()
        assert given > 10
        assert given == pytest.approx(0.95**2 * taken, rel=1e-4)
