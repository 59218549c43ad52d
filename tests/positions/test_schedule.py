"""Schedules against enumeration in plain OpenDSS, and the rules that they keep."""

import numpy as np
import pytest

from cosim.dispatch import controller
from cosim.errors import InputError
from tests.benchmarks import enumeration
from tests.positions.cases import (
    DEVICES,
    REGULATORS,
    case_of,
    closed_loop,
    planned,
    worst_prediction,
)

GANGED = enumeration.units({"reg1 reg2 reg3": range(-2, 10)}, "cap1 cap2")
APART = enumeration.units({"reg1": range(-2, 9), "reg3": range(-2, 9)}, "cap1 cap2")
STORE = enumeration.battery("675.1", 300, 5, with_vars=False)


@pytest.mark.parametrize(("gangs", "store"), [(APART, None), (GANGED, STORE)])
def test_schedules_match_enumeration(gangs, store):
    study = "ieee13", gangs, (0.3, 0.6, 0.9), (0.95, 1.06), store
    excess = enumeration.compare(study, enumeration.tabulate(*study), draws=1)
    assert len(excess) >= 5
    assert max(excess) < 0.1
    assert store or min(excess) > -0.02  # a battery has powers between those enumerated


def test_eight_hours_of_ieee_13_reach_the_enumerated_optimum():
    loads = [0.3, 0.25, 0.45, 0.7, 0.6, 0.85, 1.0, 0.55]
    first = planned(case_of({"controller.horizon": "8h"}, loads))[0]
    assert first.status == "feasible"
    assert first.objective == pytest.approx(1655.8867, rel=2e-4)


def table_of(rows):
    return np.array([list(each.positions.values()) for each in rows])


def moves_of(case, positions):
    return np.abs(np.diff(positions, axis=0, prepend=case.units.start[None]))


def test_a_closed_loop_keeps_the_limits_on_one_model(monkeypatch):
    built, network = [], controller.Network
    monkeypatch.setattr(controller, "Network", lambda *x: built.append(1) or network(*x))
    case = case_of(DEVICES)
    decisions, outcomes = closed_loop(case)
    voltages = np.array([each.monitor_pu for each in outcomes])
    assert 0.95 - 2e-5 < voltages.min() < voltages.max() < 1.05 + 2e-5
    assert worst_prediction(decisions, outcomes) < 1e-6
    moves = moves_of(case, table_of(outcomes))
    assert [each.tap_operations for each in outcomes] == moves[:, :3].sum(axis=1).tolist()
    assert [each.capacitor_operations for each in outcomes] == moves[:, 3:].sum(axis=1).tolist()
    assert moves.sum() > 10
    assert len(built) == 1


def test_the_bound_is_for_the_chosen_positions_only():
    first = planned(case_of(DEVICES | {"controller.horizon": "6h"}))[0]
    assert (first.status, first.lower_bound, first.gap_percent) == ("feasible", None, None)
    assert 0 <= first.figures["gap_at_positions_percent"] < 2


@pytest.mark.parametrize("closed", [False, True])
def test_caps_intervals_ranges_and_gangs_are_kept(closed):
    keys = {
        "controller.horizon": "8h",
        "controller.objective": "cost",
        "limits.v_min": 0.92,
        "positions.max_per_day": 9,
        "positions.min_interval": "3h",
        "positions.ganged": [["reg1", "reg3"]],
        "positions.rule": [{"units": "reg2", "lowest": 2}, {"units": "cap*", "max_per_day": 1}],
        "time.start": "2026-06-21T20:00",
    }
    case = case_of(keys)
    decisions = closed_loop(case)[0] if closed else planned(case)
    positions = table_of(each.setpoints for each in decisions)
    moves = moves_of(case, positions)
    for day in (moves[:4], moves[4:]):
        assert (day.sum(axis=0) <= [9, 9, 9, 1, 1]).all()
    assert moves[:, 0].sum() > 9  # the cap starts anew at midnight
    assert all((np.diff(np.flatnonzero(each)) >= 3).all() for each in moves.T)
    assert (positions[:, 0] == positions[:, 2]).all()
    assert positions[:, 1].min() == 2


@pytest.mark.parametrize("action", ["trip", "refuse"])
def test_a_stuck_unit_is_planned_round(action):
    events = [
        {"at": "1h", "action": action, "target": "reg3"},
        {"at": "5h", "action": "restore", "target": "reg3"},
    ]
    decisions, outcomes = closed_loop(case_of({"event": events}, [0.9, 0.3, 0.3, 0.3, 0.3, 0.3]))
    reached, asked = table_of(outcomes), table_of(each.setpoints for each in decisions)
    assert (reached[1:5, 2] == reached[0, 2]).all()
    assert reached[5, 2] != reached[0, 2]
    assert (reached != asked).any(axis=1).sum() == (action == "refuse")
    assert worst_prediction(decisions[2:], outcomes[2:]) < 1e-6


def test_operations_alone_move_only_for_the_limits():
    case = case_of({"controller.objective": "operations", "controller.horizon": "2h"}, [0.9, 0.9])
    decisions = planned(case)
    assert decisions[0].status == "feasible"
    # As they settle, two of the taps stand one step above the limit.
    assert (
        decisions[0].objective
        == moves_of(case, table_of(d.setpoints for d in decisions)).sum()
        == 2
    )


def test_a_switch_and_a_failed_capacitor_are_followed():
    events = [
        {"at": "2h", "action": "open", "target": "line.671692"},
        {"at": "3h", "action": "open", "target": "capacitor.cap2"},
        {"at": "5h", "action": "close", "target": "line.671692"},
    ]
    keys = {"event": events, "pv": DEVICES["pv"], "controller.objective": "operations"}
    decisions, outcomes = closed_loop(case_of(keys))
    assert worst_prediction(decisions, outcomes) < 1e-6
    assert [each.positions["capacitor.cap2"] for each in outcomes[3:]] == [0] * 5


def test_the_other_units_may_keep_their_own_controls():
    keys = {"positions.units": ["cap*", "reg2"], "positions.others": "active", "limits.v_max": 1.06}
    decisions, outcomes = closed_loop(case_of(DEVICES | keys))
    assert worst_prediction(decisions, outcomes) < 1e-6
    assert REGULATORS[0] not in outcomes[0].positions
    assert len({each.settings.get(f"{REGULATORS[0]}.tap2") for each in outcomes}) > 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"positions.units": "reg11"}, "positions.units: .* Did you mean 'reg1'"),
        ({"positions.ganged": [["reg1", "cap1"]]}, "cannot share a position"),
        ({"positions.rule": [{"units": "reg1", "highest": 17}]}, "from -16 to 16"),
        ({"positions.units": "reg1", "positions.rule": [{"units": "reg2"}]}, "not a dispatched"),
        ({"controller.method": "relaxed"}, "cannot schedule taps"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        case_of(keys)
