import sys

import pytest

from cosim.dispatch.controller import Controller
from cosim.errors import InputError
from tests.dispatch.closed_loop import Loop, prediction_error

COUNTING = """
from dataclasses import dataclass
from custom_neighbour import SHARES

@dataclass
class Mine:
    kw: float
    calls: int = 0
    seen = []

    def decide(self, state):
        self.seen.append(state)
        self.calls += 1
        return {"battery_675": (self.kw * self.calls, SHARES), "pv_645": (None, -20)}

    def snapshot(self):
        return self.calls

    def restore(self, calls):
        self.calls = calls
"""


@pytest.fixture
def loop_with(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    (tmp_path / "custom_neighbour.py").write_text("SHARES = [1, 2, 3]\n")

    def build(code, *overrides):
        (tmp_path / "mine.py").write_text(code)
        return Loop.of(f"controller.class={tmp_path / 'mine.py'}:Mine", *overrides)

    return build


def test_a_users_class_sees_the_plant_and_commands_it(loop_with):
    loop = loop_with(COUNTING, "controller.options.kw=300", "profiles.price=42")
    decisions, outcomes = loop.run(2)
    assert outcomes[0].p_kw[:5].tolist() == [100, 100, 100, 0, 0]
    assert outcomes[0].q_kvar[[0, 1, 2, -1]].tolist() == [1, 2, 3, -20]
    assert outcomes[1].p_kw[:3].sum() == 450 and outcomes[1].curtailed_kw < 1e-9
    assert max(map(prediction_error, decisions, outcomes)) < 1e-7

    first, second = loop.controller._rule._own.seen
    battery = second.devices["battery_675"]
    assert (second.step, str(second.time)) == (1, "2026-06-21 12:01:00")
    assert (battery.soc, battery.p_kw) == (outcomes[0].soc[0], 300)
    assert second.head_p_kw == outcomes[0].head_p_kw
    node = loop.case.feeder.node_index["675.2"]
    assert battery.voltage_pu[1] == second.voltage_pu["675.2"]
    assert battery.voltage_pu[1] == pytest.approx(outcomes[0].node_pu[node])
    assert second.devices["pv_645"].sun_kw == outcomes[1].p_kw[-1]
    assert second.forecast["price"].tolist() == [42] * 4
    assert 0.9 < first.voltage_pu["675.1"] < 1.1 and first.head_p_kw > 1000

    resumed = Controller(loop.case)
    resumed.restore(loop.controller.snapshot())
    assert resumed.decide(loop.plant.measure()).setpoints.p_kw[0] == 300


@pytest.mark.parametrize(
    ("body", "note"),
    [
        ("return 1 / 0", "ZeroDivisionError at mine.py, line 3"),
        ("raise SystemExit(1)", "SystemExit"),
        ("pass", "must return {name: (p_kw, q_kvar)}, not None"),
        ("return {'battery675': (1, 1)}", "Did you mean 'battery_675'"),
        ("return {'battery_675': 5}", "Give (p_kw, q_kvar)"),
        ("return {'battery_675': ([1, 2], 0)}", "a list of 3"),
        ("return {'battery_675': (float('nan'), 0)}", "finite"),
    ],
)
def test_a_bad_answer_idles_the_devices_and_says_why(loop_with, body, note):
    decision, _ = loop_with(f"class Mine:\n  def decide(self, state):\n    {body}\n").step()
    assert decision.status == "fallback_idle" and note in decision.note


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("class Mine(:\n", "SyntaxError.*line 1"),
        ("import not_installed\n", "ModuleNotFoundError at mine.py, line 1"),
        ("class Mines: ...\n", "no class 'Mine'. Did you mean 'Mines'"),
        ("class Mine: ...\n", "needs a method decide"),
        (COUNTING, "controller.options failed.*'kw'"),
    ],
    ids=["syntax", "import", "name", "method", "options"],
)
def test_a_class_that_cannot_be_built_is_bad_input(loop_with, code, message):
    with pytest.raises(InputError, match=f"controller.class: .*{message}"):
        loop_with(code)
