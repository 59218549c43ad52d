import json
import tomllib

import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app
from cosim.plants.compare import compare_with_engine
from tests.circuits import CIRCUITS, HEAD, INVERTERS, TAIL, PlainOpendss, case_of, write
from tests.support import cosim_command, public

SMALL_FEEDERS = [
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
    "4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss",
]
LARGE_FEEDERS = [
    "LVTestCase/Master.dss",
    "8500-Node/Master-unbal.dss",
    "ckt5/Master_ckt5.dss",
    "ckt24/master_ckt24.dss",
]


@pytest.mark.parametrize("master", SMALL_FEEDERS + LARGE_FEEDERS)
def test_the_model_agrees_with_opendss_on_public_feeders(master, tmp_path):
    path = public(f"feeders/opendss/{master}")
    case = case_of(path)
    comparison = compare_with_engine(case)
    truth = PlainOpendss(path, outputs=tmp_path).solve(case.feeder.nodes)
    assert abs(abs(comparison.nominal.voltages) - truth).max() < 1e-6
    assert comparison.max_voltage_error_pu < 1e-6
    assert comparison.warnings == ()
    # Six delta loads of this IEEE 34 name one node each, and so draw a third of their power.
    assert [each.split()[0] for each in case.warnings] == ["load.d832_858sa"] * ("34" in master)


def test_check_describes_a_model(tmp_path):
    path = write(tmp_path, HEAD + INVERTERS + TAIL)
    result = CliRunner().invoke(
        app, ["check", str(path), "--json", "--set", "feeder.devices=leave"]
    )
    row, plain = json.loads(result.stdout), PlainOpendss(path)
    plain.dss("solve")
    assert result.exit_code == 0
    assert [row[key] for key in ("nodes", "lines", "loads", "generators")] == [9, 2, 1, 2]
    assert row["losses_kw"] == pytest.approx(plain.losses_kw)
    assert "batteries 1, PVs 1" in CliRunner().invoke(app, ["check", str(path)]).stdout


@pytest.mark.parametrize(
    ("element", "details"),
    [
        ("isource.odd", "bus1=a amps=20 angle=-30"),
        ("generator.odd", "bus1=a kv=12.47 kw=300 model=3 vpu=1.01 maxkvar=3000 minkvar=-3000"),
        ("indmach012.odd", "bus1=a kv=12.47 kw=300 kva=400"),
    ],
)
def test_an_element_that_is_not_modelled_is_named_with_its_mismatch(element, details, tmp_path):
    path = write(tmp_path, f"{HEAD}new {element} {details}{TAIL}")
    result = CliRunner().invoke(app, ["check", str(path), "--json"])
    row = json.loads(result.stdout)
    assert result.exit_code == 1
    assert 1e-6 < row["max_voltage_error_pu"] < 1e-2
    assert row["warnings"][0].startswith(element)
    assert f"({element})" in row["warnings"][-1]


def assert_useful(run):
    assert run.summary["losses_kwh"] < run.summary["baseline_losses_kwh"]
    assert run.summary["max_violation_pu"] < 1e-5
    assert run.summary["max_voltage_error_pu"] < 1e-6
    assert set(run.steps["status"]) == {"optimal"}


@pytest.mark.parametrize("master", SMALL_FEEDERS)
def test_init_suits_public_feeders(master, tmp_path):
    cosim.init(public(f"feeders/opendss/{master}"), out=tmp_path / "study.toml")
    overrides = ["controller.horizon=3min"]
    assert_useful(
        cosim.dispatch_once(tmp_path / "study.toml", out=tmp_path / "run", overrides=overrides)
    )


@pytest.mark.parametrize("feature", ["mesh", "dead_island", "open_delta", "inverters_left_alone"])
def test_init_suits_tiny_circuits(feature, tmp_path):
    devices = cosim.init(write(tmp_path, CIRCUITS[feature]), out=tmp_path / "study.toml")
    assert set(devices["kind"]) == {"battery", "pv"}
    assert set(devices["defined_in"]) == {"model" if "inverters" in feature else "scenario"}
    overrides = ["controller.horizon=3min"]
    assert_useful(
        cosim.dispatch_once(tmp_path / "study.toml", out=tmp_path / "run", overrides=overrides)
    )


def test_init_skips_buses_with_a_wrong_base(tmp_path):
    text = CIRCUITS["taps_edited"].replace("[12.47 4.16 0.48 0.208]", "[12.47]")
    cosim.init(write(tmp_path, text), out=tmp_path / "study.toml")
    limits = tomllib.loads((tmp_path / "study.toml").read_text())["limits"]
    assert (limits["skip"], limits["v_min"], limits["v_max"]) == (["x"], 0.95, 1.05)


def test_init_replaces_nothing_unasked(tmp_path):
    master, out = write(tmp_path, HEAD + TAIL), write(tmp_path, "mine", "study.toml")
    with pytest.raises(cosim.InputError, match="--force"):
        cosim.init(master, out=out)
    with pytest.raises(cosim.InputError, match="cannot be the scenario"):
        cosim.init(master, out=master, force=True)
    assert (out.read_text(), master.read_text()) == ("mine", HEAD + TAIL)
    cosim.init(master, out=out, force=True)
    assert cosim.load_scenario(out).feeder.path == master


def test_init_then_run_as_a_user_would(tmp_path):
    master = write(tmp_path / "Réseau d'été", CIRCUITS["regulator"] + "show voltages", "Master.DSS")
    assert cosim_command("init", master.relative_to(tmp_path), cwd=tmp_path).returncode == 0
    arguments = ["scenario.toml", "--out", "run", "--set", "time.duration=10min", "--no-report"]
    finished = cosim_command("run", *arguments, cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert_useful(cosim.open_run(tmp_path / "run"))
    assert list(master.parent.iterdir()) == [master]


def test_a_run_follows_active_controls_and_counts_their_operations(tmp_path):
    cosim.init(write(tmp_path, CIRCUITS["regulator"]), out=tmp_path / "study.toml")
    overrides = ["feeder.controls=active", "profiles.load=0.2", "time.duration=4min"]
    overrides += ["controller.horizon=2min", "controller.method=none"]
    run = cosim.run(
        tmp_path / "study.toml", out=tmp_path / "run", overrides=overrides, report=False
    )
    first, later = run.steps.iloc[0], run.steps.iloc[1:]
    assert run.summary["tap_operations"] == first["tap_operations"] > 0
    assert run.summary["capacitor_operations"] == first["capacitor_operations"] == 1
    assert first["voltage_error_pu"] < 1e-6
    assert later["voltage_error_pu"].max() < 1e-6
