import csv

import pandas as pd
import pytest

import cosim
from cosim.case import load_case
from cosim.results.folder import SETPOINT_COLUMNS, STEP_COLUMNS, VOLTAGE_COLUMNS
from cosim.results.recorder import Recorder
from tests.federation.runs import small


def dispatch(folder, overrides=None, **options):
    options = {"out": folder / "run", "report": False} | options
    return cosim.dispatch_once(small(folder, overrides), **options)


def test_the_folder_has_the_documented_tables_and_one_row_per_block(tmp_path):
    blocks = {"controller.horizon": ["2x1min", "2x15min"], "controller.method": "reduced"}
    run = dispatch(tmp_path, blocks | {"controller.terminal": "free"})
    steps = pd.read_csv(run.path / "steps.csv", parse_dates=["time"])
    assert tuple(steps.columns[:13]) == STEP_COLUMNS
    assert tuple(pd.read_csv(run.path / "setpoints.csv").columns) == SETPOINT_COLUMNS
    assert tuple(pd.read_parquet(run.path / "voltages").columns) == VOLTAGE_COLUMNS
    assert steps["time"].dt.minute.tolist() == [0, 1, 2, 17]
    assert run.summary["losses_kwh"] == pytest.approx(steps["objective"][0], rel=1e-6)

    idle = dispatch(
        tmp_path, blocks | {"controller.method": "none"}, force=True, out=tmp_path / "b"
    )
    assert run.summary["baseline_losses_kwh"] == pytest.approx(idle.summary["losses_kwh"])
    assert idle.summary["max_gap_percent"] is None and idle.steps["lower_bound"].isna().all()
    assert run.scenario.controller.method == "reduced"


@pytest.mark.parametrize("name", ["=1+1", "@x", "-1", "'quoted", "NA", "007", 'a,"b"', "Ünï/<b>"])
def test_a_name_stays_text_in_a_spreadsheet_and_comes_back_whole(tmp_path, name):
    run = dispatch(tmp_path, {"pv": [{"name": name, "bus": "611.3", "kva": 100}]})
    with (run.path / "setpoints.csv").open(encoding="utf-8", newline="") as file:
        assert all(row["device"][0] not in "=+-@" for row in csv.DictReader(file))
    assert set(run.setpoints["device"]) == {"b1", name}


def test_only_force_replaces_a_run_and_it_keeps_the_users_files(tmp_path):
    run = dispatch(tmp_path, {"controller.horizon": "10h"})
    mine = [run.path / "notes.txt", run.path / "voltages" / "_mine.txt"]
    for path in mine:
        path.write_text("mine")
    with pytest.raises(cosim.InputError, match=r"already holds a run.*--force"):
        dispatch(tmp_path)
    with pytest.raises(cosim.InputError, match="`cosim dispatch` wrote it"):
        cosim.run(small(tmp_path), out=run.path, resume=True)
    assert len(cosim.open_run(run.path).steps) == 600

    dispatch(tmp_path, force=True)
    assert len(pd.read_parquet(run.path / "voltages")) == 5 * 41
    assert [path.read_text() for path in mine] == ["mine", "mine"]


def test_even_force_does_not_overwrite_files_that_no_run_wrote(tmp_path):
    scenario = small(tmp_path).rename(tmp_path / "scenario.toml")
    with pytest.raises(cosim.InputError, match=r"not a run folder.*scenario.toml"):
        cosim.dispatch_once(scenario, out=tmp_path, force=True)
    with pytest.raises(cosim.InputError, match="is a file"):
        cosim.dispatch_once(scenario, out=scenario, force=True)
    assert [path.name for path in tmp_path.iterdir()] == ["scenario.toml"]


def test_limits_between_phases_get_their_own_table(tmp_path):
    overrides = {"feeder.model": "ieee37", "battery": [], "pv": [], "limits.skip": []}
    run = dispatch(tmp_path, overrides | {"limits.v_min": 0.99})
    monitors = pd.read_parquet(run.path / "monitors").set_index("node")["realised_pu"]
    worst = run.summary["worst_nodes"][0]
    assert worst["node"].count(".") == 2
    assert worst["violation_pu"] == pytest.approx(max(0.99 - monitors.min(), monitors.max() - 1.05))
    assert "nothing to control" in run.summary["warnings"][-1] and run.setpoints.empty


def test_an_overloaded_conductor_is_named(tmp_path):
    limits = {"limits": {"thermal": True, "v_min": 0.8, "v_max": 1.2}}
    run = dispatch(tmp_path, limits | {"feeder.commands": ["edit line.684611 normamps=5"]})
    assert run.summary["worst_nodes"][0]["node"].startswith("line.684611")
    assert run.summary["max_violation_pu"] == pytest.approx(run.steps["loading_pu"].max() - 1)


def test_a_report_that_fails_does_not_fail_the_run(tmp_path):
    run = dispatch(tmp_path)
    (run.path / "report.html").mkdir()
    with pytest.warns(UserWarning, match="no report was written"):
        assert dispatch(tmp_path, force=True, report=True).summary["status"] == "complete"


def test_bad_input_leaves_no_folder_behind_but_keeps_the_users_own(tmp_path):
    (tmp_path / "mine").mkdir()
    for name in ("mine", "new"):
        with pytest.raises(cosim.InputError, match="bus"):
            dispatch(tmp_path, {"pv.pv1.bus": "nowhere"}, out=tmp_path / name)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["mine", "small.toml"]


def test_a_folder_may_be_named_after_a_setting(tmp_path):
    assert tuple(dispatch(tmp_path, out=tmp_path / "method=none").voltages) == VOLTAGE_COLUMNS


def test_a_run_is_not_resumed_on_changed_inputs(tmp_path):
    (tmp_path / "load.csv").write_text("load\n" + "0.7\n" * 20)
    scenario = cosim.load_scenario(
        small(tmp_path, {"profiles.load": {"file": "load.csv", "step": "1min"}})
    )
    recorder = Recorder(load_case(scenario), tmp_path / "run", "run")
    recorder.begin(6, [], None)
    recorder.finish("complete")
    assert cosim.run(
        scenario,
        out=tmp_path / "run",
        resume=True,
        report=False,
        overrides=["federation.timeout=1h"],
    )
    (tmp_path / "load.csv").write_text("load\n" + "0.8\n" * 20)
    with pytest.raises(cosim.InputError, match=r"load\.csv has changed since it began"):
        cosim.run(scenario, out=tmp_path / "run", resume=True)
