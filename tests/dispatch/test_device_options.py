"""Inverter options, limits and odd fleets, in both methods."""

import numpy as np
import pytest

from tests.dispatch.black_box import BlackBox
from tests.dispatch.small import BATTERY, METHODS, PV, check_against_black_box, play, scenario

AS_IN_PAPER = {"relaxed": 0.01}
# Without the option, each of these plans would break it.
VARS_AND_COST = {"cost": 1, "voltage_deviation": 2000}
OPTIONS = {
    "kw below kva": ({"kw": 50}, {"kw": 90}),
    "balanced": ({"bus": "end", "balanced": True}, {"bus": "mid", "balanced": True}),
    "line to line": ({"bus": "end.1.2"}, {"bus": "mid.2.3"}),
    "battery power factor": ({"min_power_factor": 0.95}, {}),
    "balanced power factor": ({"bus": "end", "balanced": True, "min_power_factor": 0.95}, {}),
    "PV power factor": ({}, {"min_power_factor": 0.97}),
    "no vars at night": ({}, {"night_vars": False}),
    "single efficiency": (
        {"charge_efficiency": 1, "discharge_efficiency": 1, "retention_per_hour": 0.9},
        {},
    ),
}


@pytest.mark.parametrize("option", OPTIONS)
def test_each_option(option, tmp_path):
    battery, pv = OPTIONS[option]
    spec = scenario(VARS_AND_COST, battery=[BATTERY | battery], pv=[PV | pv])
    check_against_black_box(spec, tmp_path)


def test_a_pv_that_cannot_be_curtailed_exports_at_a_negative_price(tmp_path):
    spec = scenario("cost", pv=[PV | {"curtailable": False}], profiles={"price": [-80, 100, 40]})
    _, plays = check_against_black_box(spec, tmp_path)
    for played in plays.values():
        assert played.p_kw[:, 1] == pytest.approx([180, 40, 0], abs=1e-6)


@pytest.mark.parametrize("kind", ["battery", "pv"])
def test_terminals_of_one_device_share_its_energy(kind, tmp_path):
    devices = {"battery": [], "pv": []}
    devices[kind] = [(BATTERY if kind == "battery" else PV) | {"bus": "end"}]
    spec = scenario(controller={"horizon": "30min"}, **devices)
    _, plays = check_against_black_box(spec, tmp_path, hours=(0.25,) * 2, within=AS_IN_PAPER)
    for played in plays.values():
        assert np.ptp(played.p_kw[1]) > 10


@pytest.mark.parametrize("method", METHODS)
def test_a_power_factor_holds_at_each_terminal_of_an_unbalanced_battery(method, tmp_path):
    spec = scenario(battery=[BATTERY | {"bus": "end", "min_power_factor": 0.9}])
    played, box = play(spec, tmp_path, method), BlackBox(spec, (0.25,) * 3)
    assert played.converged
    assert box.device_room(played.p_kw, played.q_kvar).min() > -1e-4
    assert np.abs(played.q_kvar[:, :3]).max() > 5


def test_binding_voltage_limits(tmp_path):
    spec = scenario("cost", limits={"v_min": 0.975, "v_max": 1.025})
    box, plays = check_against_black_box(spec, tmp_path)
    for played in plays.values():
        assert box.limit_room(played.p_kw, played.q_kvar).min() < 1e-4


def test_a_thermal_limit_holds_charging_back(tmp_path):
    spec = scenario("cost", commands=["edit line.branch normamps=70"], limits={"thermal": True})
    _, plays = check_against_black_box(spec, tmp_path)
    for played in plays.values():
        assert played.outcomes[0].loading_pu == pytest.approx(1, abs=1e-4)


def test_real_power_meets_a_voltage_limit_that_the_relaxation_thinks_is_met(tmp_path):
    spec = scenario(battery=[BATTERY | {"min_power_factor": 1.0}], pv=[], limits={"v_min": 0.958})
    box, plays = check_against_black_box(spec, tmp_path, within=AS_IN_PAPER)
    for played in plays.values():
        assert box.limit_room(played.p_kw, played.q_kvar).min() < 1e-4


def test_limits_that_cannot_be_met_are_violated_as_little_as_possible(tmp_path):
    spec = scenario(limits={"v_min": 1.01}, battery=[BATTERY | {"kva": 30, "kwh": 10}], pv=[])
    box = BlackBox(spec, (0.25,) * 3)
    least = box.optimum(violation_cost=1e5) / 1e5
    for method in METHODS:
        played = play(spec, tmp_path, method)
        assert played.decision.status == "limits_not_met"
        assert "end.1" in played.decision.note
        total = (-box.limit_room(played.p_kw, played.q_kvar)).clip(0).sum()
        assert total == pytest.approx(least, rel=2e-3), method


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tripped", ["battery", "pv"])
def test_a_tripped_device_is_as_good_as_none(method, tripped, tmp_path):
    in_service = np.array([tripped != "battery", tripped != "pv"])
    played = play(scenario(VARS_AND_COST), tmp_path, method, in_service=in_service)
    without = play(scenario(VARS_AND_COST, **{tripped: []}), tmp_path, method)
    assert played.converged and without.converged
    assert not played.p_kw[:, ~in_service].any()
    assert not played.q_kvar[:, ~in_service].any()
    assert played.decision.objective == pytest.approx(without.decision.objective, rel=1e-4)


@pytest.mark.parametrize("missing", ["battery", "pv"])
def test_every_objective_at_once_without_one_kind_of_device(missing, tmp_path):
    weights = {"losses": 1, "peak": 0.05, "fleet_power": 1e-4, "degradation": 0.01}
    weights |= {"soc_target": 0.01, "head_reactive": 1e-4, "voltage_deviation": 100}
    check_against_black_box(scenario(weights, **{missing: []}), tmp_path)


@pytest.mark.parametrize("method", METHODS)
def test_no_devices_at_all(method, tmp_path):
    spec = scenario(battery=[], pv=[])
    played = play(spec, tmp_path, method)
    truth = BlackBox(spec, (0.25,) * 3).objective(played.p_kw, played.q_kvar)
    assert played.decision.objective == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_models_own_kvar_limits_and_idling_draw_are_planned_for(method, tmp_path):
    storage = (
        "new storage.s bus1=end.1 phases=1 kv=2.4 kva=120 kwrated=120 kwhrated=60 %stored=50"
        " %idlingkw=5 %effcharge=100 %effdischarge=100 kvarmax=20 kvarmaxabs=10"
    )
    played = play(
        scenario("head_reactive", battery=[], pv=[], commands=[storage]), tmp_path, method
    )
    assert played.converged and played.clipped_kva < 1e-6
    assert played.q_kvar[:2, 0] == pytest.approx([-10, 20], abs=1e-3)
    assert played.outcomes[-1].soc[0] >= 0.5 - 1e-6
    stored = 60 * (played.outcomes[-1].soc[0] - 0.5)
    assert stored == pytest.approx(-0.25 * played.p_kw.sum() - 0.75 * 6, abs=1e-6)
