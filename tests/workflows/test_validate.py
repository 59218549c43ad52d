import json
import shutil

import pandas as pd
import pytest

import cosim
from cosim.errors import InputError
from cosim.network.gridlabd import process
from tests.circuits import CIRCUITS, write
from tests.dispatch.reduced.study import HEAVY, jumping
from tests.glm_models import HOUSE, SCHEDULE, SPUR, batteries
from tests.support import cosim_command

DEVICES = {"battery": batteries("b.1", "a"), "pv": [{"name": "sun", "bus": "b.2", "kva": 80}]}


def scenario(model, **sections):
    time = {"start": "2001-01-10T06:00:00", "duration": "4min"}
    keys = {"feeder": {"model": str(model)}, "time": time, "controller": {"horizon": "3min"}}
    for name, section in sections.items():
        keys[name] = keys[name] | section if name in keys else section
    return type(cosim.load_scenario("ieee13")).model_validate(keys)


def dispatched(folder, feature, **sections):
    model = write(folder, CIRCUITS[feature])
    return cosim.dispatch_once(scenario(model, **sections), out=folder / "run", report=False).path


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    blocks = {"horizon": ["2x1min", "2x15min"]}
    return dispatched(tmp_path_factory.mktemp("run"), "centre_tap", controller=blocks, **DEVICES)


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def edit(path, change):
    table = pd.read_csv(path, dtype={"terminal": str})
    changed = change(table)
    (table if changed is None else changed).to_csv(path, index=False)


def add(amount, *columns, row=6):
    def change(table):
        table.loc[row, list(columns)] += amount

    return change


def test_a_block_horizon_passes_on_all_three_engines(original):
    table = cosim.validate(original).set_index("engine")
    assert table["verdict"].to_dict() == dict.fromkeys(("opendss", "gridlabd", "sweep"), "pass")
    assert table["max_voltage_error_pu"].max() < 1e-6
    assert (table["rms_voltage_error_pu"] <= table["max_voltage_error_pu"]).all()
    run = cosim.open_run(original)
    assert table["losses_kwh"].tolist() == pytest.approx([run.summary["losses_kwh"]] * 3, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (add(-2, "p_command_kw"), "but its command gives"),
        (add(-0.01, "q_command_kvar"), "but its command gives"),
        (add(0.01, "p_kw"), "but its command gives"),
        (add(-2, "q_kvar"), "but its command gives"),
        (add(-2, "q_kvar", "q_command_kvar"), "p.u., more than 1e-05"),
        (add(0.01, "soc", row=5), "b0 on b.1 has soc"),
        (add(float("nan"), "p_kw"), "realised nan kW"),
        (add(float("nan"), "p_command_kw"), "at 2001-01-10 06:01:00, b1 on a.1"),
        (lambda table: table.drop(3), "has 19 rows, not 20"),
        (lambda table: pd.concat([table, table[:1]]), "has 21 rows, not 20"),
    ],
)
def test_tampered_setpoints_fail(change, reason, folder):
    edit(folder / "setpoints.csv", change)
    (row,) = cosim.validate(folder, engines="sweep").to_dict("records")
    assert row["verdict"] == "fail"
    assert reason in row["reason"]


def test_a_command_raised_beyond_a_limit_fails_though_it_realises_the_same(tmp_path):
    folder = dispatched(tmp_path, "fifty_hertz", controller={"method": "none"}, **DEVICES)
    edit(folder / "setpoints.csv", add(50, "p_command_kw", row=4))
    assert "sun on b.2 is clipped by 50" in cosim.validate(folder, engines="sweep")["reason"][0]


def test_a_wrong_voltage_is_found_with_its_node_and_time(folder):
    (part,) = (folder / "voltages").glob("*.parquet")
    table = pd.read_parquet(part)
    row = table.index[table["node"] == "x.2"][2]
    table.loc[row, "realised_pu"] += 3e-4
    table.to_parquet(part)
    found = cosim.validate(folder, engines="sweep").iloc[0]
    assert (found["worst_node"], found["worst_time"]) == ("x.2", table.loc[row, "time"])
    assert found["max_voltage_error_pu"] == pytest.approx(3e-4, rel=1e-3)
    assert found["rms_voltage_error_pu"] == pytest.approx(3e-4 / len(table) ** 0.5, rel=1e-3)
    assert found["verdict"] == "fail"
    assert cosim.validate(folder, engines="sweep", tolerance_pu=1e-3)["verdict"][0] == "pass"

    table.drop(row).to_parquet(part)
    assert "no voltage for x.2" in cosim.validate(folder, engines="sweep")["reason"][0]


def test_wrong_losses_fail(folder):
    edit(folder / "steps.csv", lambda table: table.assign(losses_kw=table["losses_kw"] * 1.01))
    assert "losses differ" in cosim.validate(folder, engines="sweep")["reason"][0]
    assert cosim.validate(folder, engines="sweep", loss_tolerance_percent=2)["verdict"][0] == "pass"


def test_violations_are_counted_without_failing_the_run(tmp_path):
    keys = {"controller": {"method": "none"}, "limits": {"v_max": 1.015}}
    folder = dispatched(tmp_path, "fifty_hertz", **keys)
    row, summary = (
        cosim.validate(folder, engines="gridlabd").iloc[0],
        cosim.open_run(folder).summary,
    )
    assert row["verdict"] == "pass"
    assert row["max_violation_pu"] == pytest.approx(summary["max_violation_pu"], rel=1e-4)
    assert row["violating_node_minutes"] == pytest.approx(summary["violating_node_minutes"])
    assert row["violating_node_minutes"] > 0


def test_an_engine_that_cannot_serve_is_skipped_unless_named(tmp_path, monkeypatch):
    folder = dispatched(tmp_path, "mesh", controller={"method": "none"})
    monkeypatch.setattr(process, "find_spec", lambda name: None)
    table = cosim.validate(folder)
    assert table["verdict"].tolist() == ["pass", "skipped", "skipped"]
    assert "pip install" in table["reason"][1]
    assert table["max_voltage_error_pu"][1:].isna().all()
    with pytest.raises(InputError, match="loop"):
        cosim.validate(folder, engines=["sweep"])


def test_changed_and_missing_inputs_are_named(tmp_path):
    folder = dispatched(tmp_path, "fifty_hertz", controller={"method": "none"})
    model = write(tmp_path, CIRCUITS["fifty_hertz"].replace("kw=400", "kw=420"))
    row = cosim.validate(folder, engines="opendss").iloc[0]
    assert (row["verdict"], row["warnings"]) == ("fail", (f"{model} has changed since the run.",))
    model.unlink()
    with pytest.raises(InputError, match=r"master.dss: the run used this file"):
        cosim.validate(folder)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"engines": ["gridlab"]}, "Did you mean 'gridlabd'"), ({"tolerance_pu": -1}, "zero or more")],
)
def test_bad_options(options, message, original):
    with pytest.raises(InputError, match=message):
        cosim.validate(original, **options)


def test_the_command_prints_json_and_exits_by_the_verdict(folder):
    good = cosim_command("validate", folder, "--json", "--engine", "opendss")
    assert good.returncode == 0
    assert json.loads(good.stdout)["opendss"]["max_voltage_error_pu"] < 1e-8
    edit(folder / "setpoints.csv", add(5, "p_kw"))
    bad = cosim_command("validate", folder, "--engine", "opendss")
    assert bad.returncode == 1
    assert "fail (opendss): at 2001-01-10 06:01:00, b1 on a.1 realised" in bad.stdout


def test_a_run_with_events_active_controls_and_a_lossy_link(tmp_path):
    events = [
        {"at": "1min", "action": "scale_load", "factor": 0.2},
        {"at": "2min", "action": "trip", "target": "b0"},
        {"at": "3min", "action": "open", "target": "line.l3"},
    ]
    keys = {"feeder": {"controls": "active"}, "event": events, "link": {"delay": "1min"}, **DEVICES}
    model = write(tmp_path, CIRCUITS["regulator"])
    run = cosim.run(scenario(model, **keys), out=tmp_path / "run", report=False)
    assert run.summary["tap_operations"] > 0
    assert cosim.validate(run)["verdict"].tolist() == ["pass"] * 3


def test_a_run_on_a_glm_with_a_house_and_a_schedule(tmp_path):
    model = write(tmp_path, SPUR + SCHEDULE + HOUSE, "farm.glm")
    keys = {"battery": batteries("farm", "home.1.2"), "time": {"duration": "6min"}}
    run = cosim.run(scenario(model, **keys), out=tmp_path / "run", report=False)
    # The pump steps up in minutes 1 to 3, unforeseen; once it is steady, measuring suffices.
    errors = run.steps["voltage_error_pu"]
    assert errors[1:4].min() > 1e-3
    assert errors[[0, 5]].max() < 1e-4
    assert cosim.validate(run)["verdict"].tolist() == ["skipped", "pass", "pass"]


def test_an_outside_plant_is_judged_on_what_it_reported(folder):
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"engine": "outside"}))
    edit(folder / "setpoints.csv", add(5, "p_command_kw"))
    edit(folder / "steps.csv", lambda table: table.assign(losses_kw=None))
    (part,) = (folder / "voltages").glob("*.parquet")
    pd.read_parquet(part).query("node != 'x.2'").to_parquet(part)
    row = cosim.validate(folder, engines="sweep").iloc[0]
    assert row["verdict"] == "pass"
    assert row["max_voltage_error_pu"] < 1e-7
    assert row[["loss_error_percent", "max_setpoint_error_kva"]].isna().all()


def test_the_sweep_passes_a_true_record_beside_a_jump_and_fails_an_edited_one(tmp_path):
    keys = [*jumping(0.985), *HEAVY, "limits.v_min=0.982", "time.duration=5min"]
    with cosim.Simulation("ieee123", overrides=keys, out=tmp_path) as simulation:
        list(simulation)
    assert cosim.validate(tmp_path, engines="sweep")["verdict"].tolist() == ["pass"]
    for part in (tmp_path / "voltages").glob("*.parquet"):
        table = pd.read_parquet(part)
        table["realised_pu"] += 1e-4
        table.to_parquet(part)
    assert cosim.validate(tmp_path, engines="sweep")["verdict"].tolist() == ["fail"]
