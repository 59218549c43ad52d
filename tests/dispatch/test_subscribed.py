"""The controller under a source voltage, a price or a target that comes with the measurement."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import cosim
from cosim.dispatch.controller import Controller
from cosim.dispatch.subscribed import with_subscribed
from cosim.network import iteration
from cosim.plants.plant import Plant
from cosim.signals import Conditions
from tests.circuits import case_of

KEYS = {
    "battery": [{"name": "b1", "bus": "675", "kva": 300, "kwh": 600}],
    "profiles.load": 0.6,
    "limits": {"v_min": 0.9, "v_max": 1.1},
    "controller.horizon": "3min",
    "controller.terminal": "free",
    "feeder.load_model": "constant_power",
}
TRACKING = {"controller.objective": "head_power", "profiles.head_p_kw": 0}


def decisions(case, sources):
    with closing(Plant(case)) as plant:
        controller = Controller(case)
        for source_pu in sources:
            plant.set_source(source_pu)
            decision = controller.decide(plant.measure())
            yield decision, plant.apply(decision.setpoints)


@pytest.mark.parametrize(
    "keys",
    [{}, TRACKING, {"controller.method": "relaxed"}, {"controller.method": "balanced"}],
    ids=["losses", "tracking", "relaxed", "balanced"],
)
def test_the_plan_is_that_of_a_model_with_the_same_source(keys):
    case = case_of("ieee13", KEYS | keys)
    turned = case.feeder.source_pu / abs(case.feeder.source_pu) * np.exp(0.3j)
    _, (found, outcome) = decisions(case, [1.02 * turned, 0.97 * turned])

    stated = ["solve", "set controlmode=off", "edit vsource.source pu=0.97"]
    frozen = ["batchedit load..* model=1 vminpu=0.5 vmaxpu=2", *stated]
    ((expected, _),) = decisions(
        case_of("ieee13", KEYS | keys | {"feeder.commands": frozen}), [None]
    )
    assert found.status == expected.status and "fallback" not in found.status
    assert found.objective == pytest.approx(expected.objective, rel=1e-5)
    assert (found.lower_bound or 0) == pytest.approx(expected.lower_bound or 0, rel=1e-3)
    assert found.predicted_pu == pytest.approx(outcome.node_pu, abs=1e-7)


def test_an_unbalanced_source_costs_no_factorisation_and_is_not_taken_for_model_error(monkeypatch):
    case = case_of("ieee13", KEYS | {"controller.correction": True})
    sources = case.feeder.source_pu * np.random.default_rng(0).uniform(0.98, 1.02, (4, 3))
    steps = decisions(case, sources)
    next(steps)
    monkeypatch.setattr(iteration, "factor", None)
    for decision, outcome in steps:
        assert decision.status == "optimal" and decision.gap_percent < 1
        assert decision.predicted_pu == pytest.approx(outcome.node_pu, abs=1e-7)


def test_a_restored_controller_knows_the_last_source():
    case = case_of("ieee13", KEYS | {"controller.correction": True})
    with closing(Plant(case)) as plant:
        first, second = Controller(case), Controller(case)
        plant.set_source(1.02 * case.feeder.source_pu)
        plant.apply(first.decide(plant.measure()).setpoints)
        second.restore(first.snapshot())
        decision = second.decide(state := plant.measure())
    assert decision.predicted_pu == pytest.approx(first.decide(state).predicted_pu, abs=1e-5)


def test_known_values_come_first_and_then_the_profile_or_the_last_of_them():
    given = Conditions(np.ones((3, 1)), np.ones((3, 0)), {"price": np.array([7.0, 8, 9])})
    known = dict.fromkeys(("price", "head_p_kw"), np.array([1.0, 2, 3, 4]))
    series = with_subscribed(given, known, known, (1, 2, 4)).series
    assert series["price"].tolist() == [1, 2.5, (4 + 3 * 9) / 4]
    assert series["head_p_kw"].tolist() == [1, 2.5, 4]


def test_a_battery_charges_ahead_of_a_price_that_is_published_to_rise():
    keys = {"controller.objective": "cost", "controller.terminal": "hold", "federation.price": "k"}
    case = case_of("ieee13", KEYS | keys)
    with closing(Plant(case)) as plant:
        state = replace(plant.measure(), series={"price": np.array([10.0, 100])})
    assert Controller(case).decide(state).setpoints.p_kw.sum() < -250


def test_a_dispatch_needs_the_profile(tmp_path):
    keys = {"controller.objective": "cost", "federation.price": "k"}
    with pytest.raises(cosim.InputError, match=r"Give profiles\.price"):
        cosim.dispatch_once("ieee13", overrides=keys, out=tmp_path / "run")
