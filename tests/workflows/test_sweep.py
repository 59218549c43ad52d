import signal
import sys
from contextlib import suppress
from datetime import date, datetime

import numpy as np
import pandas as pd
import psutil
import pytest

import cosim
from cosim.workflows.sweeping.variants import make_variants, read_axes
from tests.federation.runs import battery_kw, is_alive, small, started, wait_until
from tests.support import cosim_command, optional
from tests.workflows.cluster import dask_cluster
from tests.workflows.projects import write_project

distributed = optional("distributed")
COMMAND = (sys.executable, "-m", "cosim", "sweep")


def test_values_ranges_and_brackets():
    axes = read_axes(
        [
            "controller.horizon=[2x1min,1x5min], 30min",
            'battery.b1.name="a,b",it\'s',
            "profiles.load=0.5,{file=a.csv,scale=2}",
            "seed=1..3,7,2",
            "day=2026-02-28..2026-03-01",
        ]
    )
    assert list(axes.values()) == [
        [["2x1min", "1x5min"], "30min"],
        ["a,b", "it's"],
        [0.5, {"file": "a.csv", "scale": 2}],
        [1, 2, 3, 7],
        [date(2026, 2, 28), date(2026, 3, 1)],
    ]
    assert read_axes({"a": np.arange(2), "b": "x,y", "c": 5}) == {
        "a": [0, 1],
        "b": ["x", "y"],
        "c": [5],
    }


def test_seeds_and_days_reach_all_that_depends_on_them(tmp_path):
    keys = {"profiles.solar": "cloudy", "profiles.loads": {"s*": {"synthetic": "clear"}}}
    keys |= {"forecast.method": "noise", "link.loss": 0.1, "plant.impedance_error": 0.1}
    keys |= {"sensors.fault": [{"bus": "675", "at": datetime(2026, 6, 21, 12, 2), "stuck": True}]}
    keys |= {"event": [{"at": datetime(2026, 6, 21, 12, 3), "action": "trip", "target": "b1"}]}
    plug = {"kva": 7, "sessions": {"arrive": "2026-06-21T12:01", "depart": "2026-06-22", "kwh": 1}}
    keys |= {"ev": [plug | {"name": "car", "bus": "675"}], "fleet": [{"count": 1, "ev": plug}]}
    base = cosim.load_scenario(small(tmp_path), keys)
    (variant,) = make_variants(base, read_axes(["seed=4", "day=2026-01-05"]))
    found = variant.scenario
    seeded = (found.profiles.solar, found.profiles.loads["s*"], found.forecast, found.link)
    assert [each.seed for each in (*seeded, found.plant)] == [4] * 5
    assert found.sensors.fault[0].steps(found.time).start == 2
    assert (found.time.start, found.event[0].step(found.time)) == (datetime(2026, 1, 5, 12), 3)
    departures = found.ev[0].sessions[0].depart, found.fleet[0].ev["sessions"][0]["depart"]
    assert departures == (datetime(2026, 1, 6),) * 2


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ([], "Give a key to vary"),
        (["controller.method"], "write KEY=A,B"),
        (["profiles.load=1,,2"], "no empty value"),
        (["seed=1", "seed=2"], "given twice"),
        (["seed=5..1"], "goes upward"),
        (["seed=1..999999999999"], "from 1 to 2,000 values"),
        (["seed=1..100", "profiles.load=1..100"], "10,000 runs; the limit is 2,000"),
        (["seed=1,2"], "nothing in small.toml is random"),
        (["day=tomorrow"], "is not a day"),
        (["controller.metod=none,local"], "unknown key. Did you mean 'method'"),
        (["federation.port=23456"], "cannot share a port"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(tmp_path, vary, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.sweep(small(tmp_path), vary, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_another_kind_of_folder_is_left_alone(tmp_path):
    (tmp_path / "sweep.csv").write_text("mine")
    with pytest.raises(cosim.InputError, match="but no sweep"):
        cosim.sweep(small(tmp_path), ["profiles.load=1"], out=tmp_path, force=True)
    assert (tmp_path / "sweep.csv").read_text() == "mine"


def assert_same_run(folder, single):
    swept = cosim.open_run(folder)
    timed = [name for name in single.steps if name.endswith("_seconds")]
    pd.testing.assert_frame_equal(swept.steps.drop(columns=timed), single.steps.drop(columns=timed))
    pd.testing.assert_frame_equal(swept.setpoints, single.setpoints)
    pd.testing.assert_frame_equal(swept.voltages, single.voltages)
    assert swept.settings == single.settings


def test_rows_equal_single_runs_failures_are_rows_and_finished_runs_are_skipped(tmp_path):
    scenario = small(tmp_path, {"controller.method": "reduced", "time.duration": "3min"})
    vary = "battery.b1.bus=675,671,=nowhere"
    done = cosim_command("sweep", scenario, "--vary", vary, cwd=tmp_path)
    assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
    assert "2 complete (0 skipped, as finished before), 1 failed" in done.stdout
    folder = tmp_path / "runs" / "small-sweep"
    table = pd.read_csv(folder / "sweep.csv")
    assert list(table["battery.b1.bus"]) == ["675", "671", "'=nowhere"]
    assert list(table["status"]) == ["complete", "complete", "failed"]
    assert str(scenario) in table["error"][2] and "nowhere" in table["error"][2]
    assert np.isnan(table["losses_kwh"][2]) and table["losses_kwh"][0] != table["losses_kwh"][1]
    assert "675,complete,,3," in (folder / "sweep.csv").read_text()
    assert "=nowhere" in (folder / "report.html").read_text("utf-8")

    single = cosim.run(
        scenario, out=tmp_path / "one", overrides=["battery.b1.bus=671"], report=False
    )
    assert_same_run(folder / table["run"][1], single)
    for name in ("steps", "losses_kwh", "baseline_losses_kwh", "max_gap_percent", "peak_kw"):
        assert table[name][1] == pytest.approx(single.summary[name], rel=1e-14)

    written = {path: path.stat().st_mtime_ns for path in folder.glob("runs/*/steps.csv")}
    again = cosim.sweep(scenario, {"battery.b1.bus": [671, 675]}, out=folder, report=False)
    assert (again.skipped, again.failed) == (2, 0)
    assert list(again.table["wall_seconds"]) == pytest.approx(list(table["wall_seconds"][[1, 0]]))
    assert {path: path.stat().st_mtime_ns for path in written} == written


def runs_of(process):
    """Its children that are runs. Dask starts others, such as `uname`."""
    runs = []
    for child in process.children():
        with suppress(psutil.Error):
            runs += [child] if "federates.loop" in child.cmdline() else []
    return runs


def test_a_real_cluster_shares_no_disk_and_loses_a_worker(tmp_path):
    scenario, out = write_project(tmp_path / "project"), tmp_path / "out"
    flags = ("--vary", "controller.options.kw=5,10,99", "--out", out, "--no-report")
    with (
        dask_cluster(tmp_path / "cluster") as cluster,
        distributed.Client(cluster.address, timeout=120) as client,
        started(*COMMAND, scenario, *flags, "--scheduler", cluster.address) as command,
    ):
        wait_until(
            lambda: sum(key.startswith("run-") for key in client.who_has()) == 3 or command.poll()
        )
        scenario.parent.rename(tmp_path / "hidden")  # the workers cannot read the inputs
        cluster.add_worker()
        cluster.add_worker()
        victim = cluster.workers[0]
        wait_until(lambda: runs_of(victim) or command.poll())
        orphans = victim.children()
        victim.kill()
        _, errors = command.communicate(timeout=280)
        wait_until(lambda: not any(map(is_alive, orphans)), 30)
        assert orphans and len(client.nthreads()) == 1, errors
    (tmp_path / "hidden").rename(scenario.parent)

    table = pd.read_csv(out / "sweep.csv")
    assert list(table["status"]) == ["complete", "complete", "failed"], errors
    assert table["error"][2].startswith(str(scenario)) and "too much" in table["error"][2]
    single = cosim.run(
        scenario, out=tmp_path / "one", overrides=["controller.options.kw=10"], report=False
    )
    assert_same_run(out / table["run"][1], single)


def test_a_scheduler_that_dies_ends_the_sweep(tmp_path):
    flags = ("--vary", "profiles.load=0.5,0.6", "--out", tmp_path / "out")
    with (
        dask_cluster(tmp_path / "cluster") as cluster,
        started(*COMMAND, small(tmp_path), *flags, "--scheduler", cluster.address) as command,
    ):
        with distributed.Client(cluster.address, timeout=120) as client:
            wait_until(lambda: len(client.who_has()) == 2 or command.poll())
        cluster.scheduler.kill()
        _, errors = command.communicate(timeout=120)
    assert command.returncode == 1 and f"the scheduler at {cluster.address} has gone" in errors
    assert "Traceback" not in errors


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_ends_the_runs_and_keeps_a_table(tmp_path):
    flags = ("--vary", "profiles.load=0.5,0.6", "--workers", "1", "--out", tmp_path / "out")
    with started(*COMMAND, small(tmp_path, {"time.duration": "100d"}), *flags) as command:
        sweeping = psutil.Process(command.pid)
        wait_until(lambda: runs_of(sweeping) or command.poll())
        members = sweeping.children()
        command.send_signal(signal.SIGINT)
        _, errors = command.communicate(timeout=60)
        wait_until(lambda: not any(map(is_alive, members)), 30)
    assert command.returncode == 1 and "the same command does the rest" in errors
    assert "Traceback" not in errors
    assert list(pd.read_csv(tmp_path / "out" / "sweep.csv")["status"]) == ["not run"] * 2


def test_local_runs_share_out_the_cores(tmp_path, monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 7)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    (tmp_path / "mine.py").write_text(
        "import numba\n"
        "class Mine:\n"
        "    def decide(self, state):\n"
        "        return {'b1': (numba.config.NUMBA_NUM_THREADS, 0)}\n"
    )
    scenario = small(tmp_path, {"controller.method": "custom", "controller.class": "mine.py:Mine"})
    done = cosim.sweep(scenario, {"limits.v_max": [1.1, 1.2]}, out=tmp_path / "out", report=False)
    for folder in done.table["run"]:
        assert battery_kw(cosim.open_run(done.path / folder))[0] == pytest.approx(3)
