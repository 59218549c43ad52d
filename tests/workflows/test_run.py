import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cosim
from tests.federation.runs import (
    COUNTING,
    PROMPT_SECONDS,
    assert_whole,
    battery_kw,
    small,
    wait_until,
)
from tests.reference.replay import failures
from tests.reference.scenarios import OPTIMA, reference
from tests.support import cosim_command


@pytest.mark.parametrize("name", OPTIMA)
def test_plain_opendss_confirms_a_closed_loop(tmp_path, name):
    scenario = reference(name)
    run = cosim.run(scenario, out=tmp_path, overrides=["time.duration=8min"], report=False)
    assert failures(scenario, tmp_path) == {}
    assert run.summary["max_violation_pu"] < 1e-4 and run.summary["fallback_steps"] == 0


def test_four_runs_at_once_from_threads_do_not_mix_and_print_nothing(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "helics.py").write_text("raise SystemExit('a file of the user was imported')")
    scenario, shares = small(tmp_path, {"time.duration": "20min"}), [0.2, 0.4, 0.6, 0.8]
    with ThreadPoolExecutor(4) as pool:
        runs = list(
            pool.map(
                lambda s: cosim.run(scenario, overrides={"profiles.solar": s}, report=False), shares
            )
        )
    assert sorted(run.path.name for run in runs) == ["small", "small-2", "small-3", "small-4"]
    for run, share in zip(runs, shares, strict=True):
        assert_whole(run, at_least=20)
        commanded = run.setpoints.query("device == 'pv1'")["p_command_kw"]
        assert commanded.tolist() == pytest.approx([100 * share] * 20)
        assert run.summary["max_voltage_error_pu"] < 1e-6
        assert run.summary["losses_kwh"] == pytest.approx(run.summary["baseline_losses_kwh"])
    assert capfd.readouterr() == ("", "")


def test_the_command_with_events_and_a_late_link(tmp_path):
    events = [
        {"at": "3min", "action": "trip", "target": "B1"},
        {"at": "2026-06-21 12:03:30", "action": "restore", "target": "b1"},
        {"at": "5min", "action": "scale_load", "factor": 1.8},
        {"at": "6min", "action": "open", "target": "line.684611"},
        {"at": "7min", "action": "close", "target": "line.684611"},
    ]
    scenario = small(
        tmp_path, COUNTING | {"event": events, "link.delay": "70s", "time.duration": "8min"}
    )
    done = cosim_command("run", scenario, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "The controller's model is within" in done.stderr
    run = cosim.open_run(tmp_path / "runs" / "small")
    steps = run.steps

    assert steps["status"].tolist() == ["safe"] + ["late"] * 7
    assert battery_kw(run) == [0, 1, 2, 3, 4, 5, 6, 7]
    assert battery_kw(run, "p_kw") == [0, 1, 2, 0, 4, 5, 6, 7]
    assert "event: trip B1" in steps["note"][3]
    for side in ("", "baseline_"):
        head_kw = steps[f"{side}head_p_kw"]
        assert head_kw[5] / head_kw[4] == pytest.approx(1.8, rel=0.05)
    cut_off = run.read_voltages(nodes=["611.3"])["realised_pu"].to_numpy()
    assert np.flatnonzero(cut_off < 0.1).tolist() == [6]
    assert steps["v_min_pu"].min() > 0.85  # a dead node is not a voltage violation

    assert "complete: 8 steps" in done.stdout and "with no control" in done.stdout
    assert f"BROKEN in 3 steps; worst: {run.summary['worst_nodes'][0]['node']} by" in done.stdout
    assert "8 deadlines missed" in done.stdout
    assert (run.path / "report.html").stat().st_size > 1e6

    written = (run.path / "steps.csv").read_bytes()
    assert cosim.run(scenario, out=run.path, resume=True).summary == run.summary
    with pytest.raises(cosim.InputError, match=r"another link.delay"):
        cosim.run(scenario, out=run.path, overrides=["link.delay=1s"], resume=True)
    # This one is found by the federates, and must not cost the earlier run.
    with pytest.raises(cosim.InputError, match=r"small.toml: battery 'b1', bus: .*675"):
        cosim.run(scenario, out=run.path, overrides=["battery.b1.bus=6755"], force=True)
    assert (run.path / "steps.csv").read_bytes() == written


def test_another_thread_can_stop_a_run(tmp_path):
    scenario, stop = small(tmp_path, {"time.duration": "30d"}), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        going = pool.submit(cosim.run, scenario, out=tmp_path / "run", report=False, stop=stop)
        try:
            wait_until(lambda: going.done() or (tmp_path / "run" / "checkpoint.json").exists())
        finally:
            stop.set()
        with pytest.raises(cosim.RunError, match="interrupted"):
            going.result(PROMPT_SECONDS)
    assert cosim.open_run(tmp_path / "run").summary["status"] == "interrupted"
