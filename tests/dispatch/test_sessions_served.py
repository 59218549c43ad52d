"""EVs and tariffs in closed loop on a stiff feeder, against a linear program."""

from datetime import datetime

import numpy as np
import pytest

import cosim
from cosim.scenario.schema import Scenario
from tests.dispatch.stiff import FEEDER, HOUR, LOAD_KW, Program, loop_of, run

START = datetime(2026, 1, 31, 18)  # midnight also ends the month


def ev(name, *sessions, **keys):
    """Each session is (arrival, departure, kWh), in hours since the start."""
    listed = [
        {"arrive": START + a * HOUR, "depart": START + d * HOUR, "kwh": kwh}
        for a, d, kwh in sessions
    ]
    return {"name": name, "bus": "site.1", "kva": 11, "sessions": listed} | keys


def evening(evs, horizon="12h", method="reduced", **tables):
    """Twelve hours in half-hour steps."""
    return {
        "time": {"start": START, "duration": "12h", "step": "30min"},
        "profiles": {"price": {"daily": {"00:00": 60, "02:00": 40, "17:00": 200, "22:00": 90}}},
        "ev": evs,
        "controller": {"horizon": horizon, "method": method},
    } | tables


def drawn_kwh(outcomes, hours=0.5):
    return -hours * np.sum([outcome.p_kw for outcome in outcomes], axis=0)


def shortfall_kwh(outcomes):
    return np.sum([outcome.shortfall_kwh for outcome in outcomes])


def random_sessions(random, plugs):
    """Per plug, sessions that often follow each other within one step, and can all be served."""
    listed = []
    for _ in range(plugs):
        times = np.sort(random.choice(np.arange(12 * 60), 6, replace=False)) / 60
        gaps = random.choice([0, 0, 0.01], 5)
        stays = [(a + gap, d) for a, d, gap in zip(times, times[1:], gaps, strict=False)]
        listed.append([(a, d, 11 * (d - a) * random.choice([0.3, 0.7, 1])) for a, d in stays])
    return listed


@pytest.mark.parametrize(
    ("method", "horizon"),
    [
        ("reduced", "30min"),
        ("reduced", "2h"),
        ("reduced", ["2x30min", "3x4h"]),
        ("relaxed", ["2x30min", "2x3h"]),
        ("balanced", "2h"),
        ("local", "30min"),
        ("none", "30min"),
    ],
    ids=str,
)
def test_sessions_are_served_whatever_the_horizon(method, horizon, tmp_path):
    sessions = random_sessions(np.random.default_rng(len(method + str(horizon))), 4)
    options = [{}, {}, {"bidirectional": True, "discharge_kwh": 8}, {"min_power_factor": 0.9}]
    evs = [ev(f"car{n}", *own, **options[n]) for n, own in enumerate(sessions)]
    decisions, outcomes = run(evening(evs, horizon, method), tmp_path)
    assert {each.status for each in decisions} <= {"optimal", "feasible"}
    assert shortfall_kwh(outcomes) < 1e-3
    wanted = np.array([sum(kwh for *_, kwh in own) for own in sessions])
    extra = drawn_kwh(outcomes) - wanted
    assert np.abs(extra[[0, 1, 3]]).max() < 1e-3
    given = 0.5 * sum(max(outcome.p_kw[2], 0) for outcome in outcomes)
    assert extra[2] == pytest.approx(given * (1 / 0.9 - 1), abs=1e-3)


@pytest.mark.parametrize("method", ["reduced", "relaxed", "balanced"])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_night_costs_what_a_linear_program_finds(method, seed, tmp_path):
    """The run crosses the month's end, so each demand charge is paid twice."""
    random = np.random.default_rng(seed)
    load, price = random.uniform(-0.5, 1, 24), random.uniform(40, 200, 24)
    sessions = random_sessions(random, 3)
    spec = evening(
        [ev(f"car{n}", *own) for n, own in enumerate(sessions)],
        method=method,
        battery=[{"name": "b", "bus": "site.2", "kva": 20, "kwh": 50}],
        pv=[{"name": "pv", "bus": "site.3", "kva": 30, "curtailable": False}],
        demand_charge=[{"per_kw": 0.05}, {"per_kw": 0.3, "hours": "22:00-02:00"}],
        profiles={"load": list(load + 0.5), "price": list(price), "export_price": 20},
    )
    loop = loop_of(spec, tmp_path)
    decisions = loop.controller.decide_horizon(loop.plant.measure())
    outcomes = [loop.plant.apply(each.setpoints) for each in decisions]

    steps = np.arange(24)
    months, window = (steps < 12, steps >= 12), (steps >= 8) & (steps < 16)
    demand = [pair for month in months for pair in ((0.05, month), (0.3, month & window))]
    program = Program(0.5, LOAD_KW * (load + 0.5) - 30)
    program.battery(20, 50)
    for each in [each for own in sessions for each in own]:
        program.session(11, *each)
    head = np.array([outcome.head_p_kw for outcome in outcomes])
    bill = 0.5 * np.where(head > 0, price, 20) @ head / 1000
    bill += sum(per_kw * head[covered].max() for per_kw, covered in demand)
    assert head.min() < 1
    assert shortfall_kwh(outcomes) < 1e-3
    assert bill == pytest.approx(program.least_cost(price, 20, demand), rel=1e-3)
    assert decisions[0].objective == pytest.approx(bill, rel=1e-5)


def test_the_peak_paid_in_one_month_does_not_count_in_the_next(tmp_path):
    """January's peak is high anyway, so the EV fills up below it, and adds none to February's."""
    spec = evening([ev("car", (1, 12, 40))], demand_charge=[{"per_kw": 10}])
    spec["profiles"]["load"] = {"daily": {"18:00": 1.0, "19:00": 0.5}}
    spec["controller"]["horizon"] = "11h"
    _, outcomes = run(spec, tmp_path)
    assert drawn_kwh(outcomes[:12]) == pytest.approx(40, abs=1e-3)


@pytest.mark.parametrize("method", ["reduced", "relaxed", "balanced"])
def test_a_head_limit_that_cannot_serve_them_all_serves_what_it_can(method, tmp_path):
    evs = [ev(f"car{n}", (0, 2 + n, 20)) for n in range(3)]
    spec = evening(evs, "2h", method, limits={"import_kw": LOAD_KW + 10})
    spec["time"]["duration"] = "5h"
    decisions, outcomes = run(spec, tmp_path)
    assert max(outcome.head_p_kw for outcome in outcomes) < LOAD_KW + 10.002
    assert shortfall_kwh(outcomes) == pytest.approx(60 - 4 * 10, abs=0.01)
    assert "kWh behind" in decisions[0].note


def test_a_firm_session_breaks_the_limit_instead(tmp_path):
    spec = evening([ev("car", (0, 2, 20), firm=True)], "2h", limits={"import_kw": LOAD_KW + 5})
    decisions, outcomes = run(spec, tmp_path)
    assert shortfall_kwh(outcomes) < 1e-3
    assert decisions[0].status == "limits_not_met"
    assert "the import at the head" in decisions[0].note


@pytest.mark.parametrize("method", ["reduced", "none"])
def test_a_session_too_short_for_its_energy_gets_what_is_possible(method, tmp_path):
    _, outcomes = run(evening([ev("car", (0.25, 2.25, 30), (3, 9, 5))], "1h", method), tmp_path)
    assert drawn_kwh(outcomes) == pytest.approx(22 + 5, abs=1e-3)
    assert outcomes[4].shortfall_kwh == pytest.approx(8, abs=1e-3)
    assert shortfall_kwh(outcomes) == pytest.approx(8, abs=1e-3)


def test_a_session_known_only_on_arrival_is_served_but_not_prepared_for(tmp_path):
    def first_kwh(known):
        evs = [ev("early", (0, 6, 20)), ev("late", (4, 6, 20), known=known)]
        _, outcomes = run(evening(evs, limits={"import_kw": LOAD_KW + 11}), tmp_path)
        assert max(outcome.head_p_kw for outcome in outcomes) < LOAD_KW + 11.002
        return drawn_kwh(outcomes[:8])[0], shortfall_kwh(outcomes)

    assert first_kwh("in_advance") == pytest.approx((18, 0), abs=0.01)
    assert first_kwh("on_arrival") == pytest.approx((0, 18), abs=0.01)


@pytest.mark.parametrize(("back", "short"), [("3h", 0), ("5h", 9)])
def test_a_tripped_ev_catches_up_as_far_as_it_can(back, short, tmp_path):
    events = [
        {"at": at, "action": action, "target": "car"}
        for at, action in (("0min", "trip"), (back, "restore"))
    ]
    decisions, outcomes = run(evening([ev("car", (0, 6, 20))], "1h", event=events), tmp_path)
    assert {each.status for each in decisions} == {"optimal"}
    assert drawn_kwh(outcomes) == pytest.approx(20 - short, abs=1e-3)
    assert shortfall_kwh(outcomes) == pytest.approx(short, abs=1e-3)


@pytest.mark.parametrize(("day", "hours"), [((2026, 3, 28), 7), ((2026, 10, 24), 9)])
def test_a_session_follows_the_clock_when_it_changes(day, hours, tmp_path):
    arrive = datetime(*day, 22)
    car = ev("car") | {"sessions": [{"arrive": arrive, "depart": arrive + 8 * HOUR, "kwh": 200}]}
    time = {"start": arrive, "duration": "10h", "step": "30min", "timezone": "Europe/Berlin"}
    _, outcomes = run(evening([car], ["2x30min", "3x2h"], time=time), tmp_path)
    assert drawn_kwh(outcomes) == pytest.approx(11 * hours, abs=1e-3)


def test_a_resumed_run_keeps_its_sessions_and_its_paid_peaks(tmp_path):
    (tmp_path / "stiff.dss").write_text(FEEDER)
    evs = [ev("car", (1, 5, 30), (5.2, 11, 20), bidirectional=True, discharge_kwh=5)]
    spec = evening(evs, "3h", demand_charge=[{"per_kw": 10}])
    spec["profiles"]["load"] = {"daily": {"18:00": 1.0, "19:00": 0.5}}
    spec["controller"]["objective"] = {"cost": 1, "losses": 1}
    scenario = Scenario.model_validate(spec | {"feeder": {"model": str(tmp_path / "stiff.dss")}})
    for name, pauses in (("whole", [24]), ("parts", [5, 19])):
        for part, steps in enumerate(pauses):
            with cosim.Simulation(scenario, out=tmp_path / name, resume=part > 0) as simulation:
                for _ in range(steps):
                    simulation.step()
    whole, parts = (cosim.open_run(tmp_path / name) for name in ("whole", "parts"))
    assert parts.summary["cost"] == pytest.approx(whole.summary["cost"], rel=1e-5)
    assert -parts.setpoints["p_kw"].sum() / 2 > 50 - 1e-3


OWN_CONTROLLER = """
class Evenly:
    def decide(self, state):
        car = state.devices["car"]
        if car.needed_kwh is None:
            return {}
        return {"car": (-car.needed_kwh * 3600 / (car.depart - state.time).total_seconds(), 0)}
"""


def test_a_users_controller_sees_what_a_session_still_needs(tmp_path):
    (tmp_path / "own.py").write_text(OWN_CONTROLLER)
    spec = evening([ev("car", (1, 5, 20), (6, 8, 4), bidirectional=True, discharge_kwh=5)])
    spec["controller"] = {"class": f"{tmp_path / 'own.py'}:Evenly"}
    _, outcomes = run(spec, tmp_path)
    expected = [0] * 2 + [5] * 8 + [0] * 2 + [2] * 4 + [0] * 8
    assert [-outcome.p_kw[0] for outcome in outcomes] == pytest.approx(expected)


@pytest.mark.parametrize("method", ["reduced", "relaxed"])
@pytest.mark.parametrize("horizon", ["30min", "1h"])
def test_under_a_head_limit_a_short_horizon_serves_the_most_pressed_first(
    method, horizon, tmp_path
):
    """Their even shares add up to 17 kW, and yet 10 kW can serve them all."""
    evs = [ev("soon", (0, 2, 15)), ev("later", (0, 6, 36)), ev("last", (0, 12, 45))]
    spec = evening(evs, horizon, method, limits={"import_kw": LOAD_KW + 10})
    _, outcomes = run(spec, tmp_path)
    assert max(outcome.head_p_kw for outcome in outcomes) < LOAD_KW + 10.002
    assert shortfall_kwh(outcomes) < 1e-2
