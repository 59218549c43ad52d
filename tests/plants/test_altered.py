"""A plant that differs from the controller's model."""

from contextlib import closing

import numpy as np
import pytest

from cosim.case import load_case
from cosim.errors import InputError
from cosim.plants.plant import Plant
from cosim.scenario.load import load_scenario


def first_step(overrides, engine="opendss"):
    case = load_case(load_scenario("ieee13", {"profiles.load": 0.8, **overrides}))
    with closing(Plant(case, engine)) as plant:
        return case, plant.apply(plant.idle())


@pytest.mark.parametrize("engine", ["opendss", "sweep"])
def test_commands_act_after_the_taps_have_settled(engine):
    commands = ["edit vsource.source pu=1.03"]
    model, plain = first_step({})
    case, raised = first_step({"plant.commands": commands}, engine)
    regulated = case.feeder.node_index["rg60.1"]
    assert raised.node_pu[regulated] / plain.node_pu[regulated] == pytest.approx(1.03, abs=2e-4)
    assert (case.feeder.source_pu == model.feeder.source_pu).all() and not raised.settings
    settled_after = first_step({"feeder.commands": commands})[1]
    assert settled_after.node_pu[regulated] < raised.node_pu[regulated] - 0.015


def test_commands_may_add_and_remove_loads():
    commands = ["new load.hidden bus1=680 kv=4.16 kw=500 kvar=0", "disable load.634a"]
    plain, changed = first_step({})[1], first_step({"plant.commands": commands})[1]
    drawn = [outcome.head_p_kw - outcome.losses_kw for outcome in (plain, changed)]
    assert drawn[1] - drawn[0] == pytest.approx(0.8 * (500 - 160), abs=8)


def test_errors_are_seeded_and_within_their_size():
    errors = {"plant.impedance_error": 0.1, "plant.load_error": 0.2}
    case, one = first_step(errors)
    lines = [
        np.abs(model.y).max() / np.abs(actual.y).max() - 1
        for model, actual in zip(case.feeder.branches, case.actual.feeder.branches, strict=True)
    ]
    assert 0.07 < np.abs(lines).max() <= 0.1001 and min(lines) < 0 < max(lines)
    assert first_step(errors, "sweep")[1].node_pu == pytest.approx(one.node_pu, abs=1e-6)
    assert first_step(errors | {"plant.seed": 1})[1].head_p_kw != pytest.approx(
        one.head_p_kw, abs=5
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("edit line.nowhere length=2", r"plant.commands\[0\].*nowhere"),
        ("new line.more bus1=680 bus2=beyond", r"plant.commands: .*node beyond.1"),
        ("set loadmult=1.1", r"plant.commands: .*LoadMult"),
    ],
)
def test_commands_that_cannot_act_are_refused(command, message):
    with pytest.raises(InputError, match=message):
        first_step({"plant.commands": [command]})
