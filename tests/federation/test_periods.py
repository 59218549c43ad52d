"""Outside federates that keep to a period, and observers that are slow."""

import json

import pytest

import cosim
from tests.federation.runs import battery_kw, publication, run_beside, run_with_script

MINUTES = [0, 60, 120, 180, 240, 300, 360]
OBSERVER = {"federation.observers": 1}


@pytest.mark.parametrize(("period", "seconds_into_step"), [(60, 0), (1, 0.001)])
def test_a_controller_answers_in_the_same_step(tmp_path, period, seconds_into_step):
    outside = {"federation.controller": "outside"}
    status, errors, _ = run_beside(tmp_path, outside, "periodic", [period, seconds_into_step])
    assert status == 0, errors
    run = cosim.open_run(tmp_path / "run")
    assert run.steps["status"].tolist() == ["outside"] * 6
    assert battery_kw(run) == [3, 6, 9, 12, 15, 18]


def test_a_set_point_in_complex_va_or_as_text_is_converted(tmp_path):
    outputs = [
        publication("n/controller/device/b1/p_kw", "complex", "VA", -90_000 + 30_000j, 6000 + 0j),
        publication("n/controller/device/pv1/p_kw", "string", "W", "20000", "0.03 MW"),
        publication("n/controller/device/pv1/q_kvar", "json", "var", 5000.0, 1 - 7000j),
        publication("n/controller/device/pv2/p_kw", "double", "W", 1.0),
    ]
    keys = {"federation.controller": "outside", "federation.prefix": "n"}
    script = {"times": MINUTES[:2], "period": 60, "publications": outputs}
    run, _ = run_with_script(tmp_path, keys, script)
    assert battery_kw(run, "p_kw") == [-90] + [6] * 5
    assert battery_kw(run, "q_kvar") == [30] + [0] * 5
    assert run.setpoints.query("device == 'pv1'")["p_kw"].tolist() == pytest.approx([20] + [30] * 5)
    assert run.setpoints.query("device == 'pv1'")["q_kvar"].tolist() == pytest.approx(
        [5] + [-7] * 5
    )
    warnings = " ".join(run.summary["warnings"])
    assert "pv2/p_kw" in warnings and "step 1 stood for the remaining 4 step(s)" in warnings


def test_a_controller_is_known_to_have_left_before_the_broker_records_it(tmp_path):
    outputs = [publication("controller/device/b1/p_kw", "double", "kW", 30.0, 60.0)]
    end_of_time = 1e10
    script = {"times": [*MINUTES[:2], end_of_time], "linger": 3, "publications": outputs}
    run, _ = run_with_script(tmp_path, {"federation.controller": "outside"}, script)
    assert "step 1 stood for the remaining 4 step(s)" in " ".join(run.summary["warnings"])


def test_a_controller_that_reads_nothing_may_be_gone_before_its_set_points_are_due(tmp_path):
    """As helics_player is. With this period, it may answer until the deadline at 30 s."""
    outputs = [publication("controller/device/b1/p_kw", "double", "kW", 30.0, 60.0)]
    script = {"times": [130, 250], "period": 10, "publications": outputs}
    run, _ = run_with_script(tmp_path, {"federation.controller": "outside"}, script)
    assert battery_kw(run, "p_kw") == [0, 0, 30, 30, 60, 60]


def test_a_json_plant_gives_each_result_with_the_next_state(tmp_path):
    states = [json.dumps({"step": step, "soc": [0.5]}) for step in range(6)]
    fields = {"p_kw": [0] * 4, "q_kvar": [0] * 4, "soc": [0.5]}
    results = [json.dumps({"step": step, "losses_kw": step, **fields}) for step in range(6)]
    outputs = [
        publication("plant/state", "string", "", *states),
        publication("plant/result", "string", "", None, *results),
    ]
    script = {"times": MINUTES, "period": 60, "publications": outputs}
    script["reads"] = ["controller/setpoints"]
    run, reads = run_with_script(tmp_path, {"federation.plant": "outside"}, script)
    assert [json.loads(each["controller/setpoints"])["step"] for each in reads[1:]] == [*range(6)]
    assert run.steps["losses_kw"].tolist() == [*range(6)] and not run.steps["missed"].any()


def test_a_slow_observer_gets_every_step(tmp_path):
    """It takes longer in all than the time-out, which is for one step."""
    script = {"times": MINUTES[1:], "period": 60, "pause": 1.5, "reads": ["plant/result"]}
    run, reads = run_with_script(tmp_path, OBSERVER | {"federation.timeout": "6s"}, script)
    assert [json.loads(each["plant/result"])["step"] for each in reads] == [*range(6)]
    assert run.summary["status"] == "complete"


def test_an_observer_that_hangs_fails_the_run(tmp_path):
    script = {"times": MINUTES[1:], "pause": 600, "reads": ["plant/result"]}
    keys = OBSERVER | {"federation.timeout": "4s"}
    status, errors, _ = run_beside(tmp_path, keys, "scripted", script)
    assert status == 1 and "the observer 'guest' has hung at time 60 s" in errors
    run = cosim.open_run(tmp_path / "run")
    assert run.summary["status"] == "failed" and len(run.steps) == 6
