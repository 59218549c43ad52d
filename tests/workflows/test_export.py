import json
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest

import cosim
from cosim.bundled import bundled
from tests.federation.runs import (
    COUNTING,
    PROMPT_SECONDS,
    Watched,
    assert_whole,
    battery_kw,
    is_listening,
    small,
    started,
)
from tests.support import cosim_command, free_port


def test_an_export_runs_under_helics_run_without_the_files_it_came_from(tmp_path):
    home, port = tmp_path / "home", free_port()
    (home / "parts").mkdir(parents=True)
    shutil.copy(bundled("models")["ieee13"], home / "parts" / "lines.dss")
    (home / "master.dss").write_text("redirect parts/lines.dss")
    scenario = small(home, COUNTING | {"feeder.model": "master.dss", "federation.port": port})
    done = cosim_command("export", scenario, "--out", tmp_path / "a b")
    assert done.returncode == 0 and "helics run --path" in done.stdout, done.stderr
    shutil.rmtree(home)
    folder = (tmp_path / "a b").rename(tmp_path / "moved")

    helics = [sys.executable, "-c", "from helics.cli import cli; cli()"]
    ran = subprocess.run(
        [*helics, "run", "--path", folder / "runner.json"], capture_output=True, timeout=240
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr
    run = cosim.open_run(folder / "run")
    assert run.summary["status"] == "complete" and battery_kw(run) == [1, 2, 3, 4, 5, 6]
    assert not is_listening(port)
    assert "object overhead_line" in (folder / "feeder.glm").read_text()


def test_with_no_supervisor_the_federates_find_a_late_broker_and_notice_its_death(tmp_path):
    folder = tmp_path / "export"
    scenario = small(tmp_path, {"time.duration": "30d"})
    table = cosim.export(scenario, out=folder, broker=f"127.0.0.1:{free_port()}")
    with ExitStack() as stack:
        processes = {
            name: stack.enter_context(started(sys.executable, *shlex.split(line)[1:], cwd=folder))
            for name, line in table.iloc[::-1].itertuples(index=False)
        }
        Watched(processes["powerflow"], folder / "run").wait_for_steps(2)
        processes.pop("broker").kill()
        _, alive = psutil.wait_procs(
            [psutil.Process(p.pid) for p in processes.values()], PROMPT_SECONDS
        )
        assert not alive
        for process in processes.values():
            assert "error: lost contact with the broker" in process.communicate()[1]
    run = cosim.open_run(folder / "run")
    assert run.summary["status"] == "failed" and "broker" in run.summary["error"]
    assert_whole(run)


def test_an_outside_federate_gets_a_configuration_but_no_command(tmp_path):
    scenario = small(tmp_path, {"federation.controller": "outside"})
    table = cosim.export(scenario, out=tmp_path / "export", broker="lab-pc")
    assert table["process"].tolist() == ["broker", "powerflow"]
    theirs, ours = (
        json.loads((tmp_path / "export" / f"{n}.json").read_text())
        for n in ("controller", "powerflow")
    )
    assert theirs["broker_address"] == ours["broker_address"] == "tcp://lab-pc:23404"
    for one, other in ((theirs, ours), (ours, theirs)):
        assert {each["key"] for each in one["subscriptions"]} <= {
            e["key"] for e in other["publications"]
        }


def test_nothing_is_overwritten_unasked(tmp_path):
    scenario = small(tmp_path).rename(tmp_path / "scenario.toml")
    with pytest.raises(cosim.InputError, match=r"would overwrite its scenario.toml"):
        cosim.export(scenario, out=tmp_path, force=True)
    cosim.export(scenario, out=tmp_path / "export")
    with pytest.raises(cosim.InputError, match="--force"):
        cosim.export(scenario, out=tmp_path / "export")
    cosim.export(scenario, out=tmp_path / "export", force=True, overrides=["time.duration=9min"])
    assert cosim.load_scenario(tmp_path / "export" / "scenario.toml").steps == 9
    with pytest.raises(cosim.InputError, match=r"--broker: .* is not an address"):
        cosim.export(scenario, out=tmp_path / "other", broker="host:port")
