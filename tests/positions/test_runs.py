"""Positions from the controller to the plant, the run folder and back."""

import json

import pytest

import cosim
from cosim.bundled import bundled
from cosim.errors import RunError
from cosim.federation.messages import Messages
from tests.federation.runs import publication, run_with_script
from tests.positions.cases import (
    DEVICES,
    SWINGS,
    case_of,
    closed_loop,
    scenario_of,
    worst_prediction,
)
from tests.positions.plain import Plain, replay_error
from tests.support import ROOT

KEYS = DEVICES | {
    "positions.max_per_day": 20,
    "event": [{"at": "1h", "action": "refuse", "target": "reg1"}],
}
REG1 = "unit/transformer.reg1/position"
OWN = """
class Lower:
    def decide(self, state):
        return {"reg1": state.positions["transformer.reg1"] - 2, "capacitor.cap1": state.step % 2}
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return cosim.run(scenario_of(KEYS), out=tmp_path_factory.mktemp("taps") / "run")


def test_a_federation_moves_them_as_plain_opendss_would(run):
    assert run.summary["tap_operations"] > 10
    assert replay_error(run, Plain(bundled("models")["ieee13"]), SWINGS) < 1e-6
    assert (run.steps["positions"] != run.steps["commanded_positions"]).sum() == 1
    assert run.steps["lower_bound"].isna().all()


def test_no_control_means_the_local_controls(run):
    outcomes = closed_loop(
        case_of(KEYS | {"feeder.controls": "active", "controller.method": "none"})
    )[1]
    count = sum(each.tap_operations for each in outcomes)
    assert run.summary["baseline_tap_operations"] == count > 0
    assert run.summary["baseline_capacitor_operations"] == 0
    page = (run.path / "report.html").read_text("utf-8")
    assert f"against {count} and 0 with no control" in page
    assert "Taps and capacitors" in page


def test_all_three_engines_validate_it_and_notice_a_changed_record(run):
    assert cosim.validate(run)["verdict"].tolist() == ["pass"] * 3
    path = run.path / "steps.csv"
    text = path.read_text()
    try:
        path.write_text(
            text.replace('cap2"": 1', 'cap2"": 7', 1).replace('cap2"": 0', 'cap2"": 7', 1)
        )
        assert "positions" in cosim.validate(run.path, engines="sweep")["reason"][0]
    finally:
        path.write_text(text)


@pytest.mark.parametrize(
    "keys",
    [
        KEYS | {"battery": [], "pv": []},
        {"feeder.controls": "active", "feeder.control_delays": True},
    ],
)
def test_a_resumed_run_goes_on_as_the_whole_one(keys, tmp_path):
    scenario = scenario_of(keys, step="1h" if "event" in keys else "10s")
    with cosim.Simulation(scenario, out=tmp_path / "whole") as whole:
        expected = [step.row for step in whole]
    with cosim.Simulation(scenario, out=tmp_path / "cut") as first:
        rows = [first.step().row for _ in range(5)]
    with cosim.Simulation(scenario, out=tmp_path / "cut", resume=True) as second:
        rows += [step.row for step in second]
    assert [json.loads(row["settings"] or "{}") for row in rows] == [
        json.loads(row["settings"] or "{}") for row in expected
    ]
    for name in ("tap_operations", "baseline_tap_operations", "voltage_error_pu"):
        assert [row[name] for row in rows] == pytest.approx(
            [row[name] for row in expected], abs=1e-7
        )
    assert sum(row["tap_operations"] for row in rows) > 0


def test_a_class_or_a_caller_commands_them_within_the_rules(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    keys = {"controller.class": f"{tmp_path}/own.py:Lower", "positions.max_per_day": 5}
    with cosim.Simulation(scenario_of(keys), out=tmp_path / "run") as simulation:
        steps = [simulation.step() for _ in range(3)]
        assert [step.positions["transformer.reg1"] for step in steps] == [7, 5, 4]
        assert [step.positions["capacitor.cap1"] for step in steps] == [0, 1, 0]
        assert max(step.row["voltage_error_pu"] for step in steps) < 1e-6
        assert simulation.step(positions={"reg2": 99}).positions["transformer.reg2"] == 11
        with pytest.raises(cosim.InputError, match="whole number"):
            simulation.step(positions={"reg2": 1.0125})


def test_an_outside_federate_commands_them_by_plain_numbers(tmp_path):
    keys = {"federation.controller": "outside", "feeder.controls": "dispatched"}
    script = {"times": list(range(0, 420, 60)), "period": 60}
    script["publications"] = [publication(f"controller/{REG1}", "double", "", 3.0, -2.0)]
    run, reads = run_with_script(tmp_path, keys, script | {"reads": [f"plant/{REG1}"]})
    reached = [json.loads(each)["transformer.reg1"] for each in run.steps["positions"]]
    assert reached == [3] + [-2] * 5
    assert float(reads[-1][f"plant/{REG1}"]) == -2


def test_messages_name_the_units_and_refuse_others():
    messages = Messages(case_of())
    first = {"name": "transformer.reg1", "kind": "tap", "lowest": -16, "highest": 16, "start": 9}
    assert messages.layout()["units"][0] == first

    def decoded(positions):
        text = json.dumps({"step": 0, "p_kw": [], "q_kvar": [], "positions": positions})
        return messages.decode_setpoints(text)[0].setpoints.positions

    assert decoded({"Reg1": 3.0}) == {"transformer.reg1": 3}
    with pytest.raises(RunError, match="Did you mean 'cap1'"):
        decoded({"capp1": 1})


@pytest.mark.parametrize("engine", ["gridlabd", "sweep"])
def test_a_glm_has_its_taps_dispatched(engine):
    keys = {"feeder.model": str(ROOT / "tests" / "village.glm"), "plant.engine": engine}
    decisions, outcomes = closed_loop(
        case_of(keys | {"controller.objective": "voltage_deviation"}, [0.3, 3, 1], "1min")
    )
    assert sum(each.tap_operations for each in outcomes) > 0
    assert worst_prediction(decisions, outcomes) < 1e-5
