"""The closed loop, with GridLAB-D as its plant."""

import psutil
import pytest

import cosim
from tests.circuits import write
from tests.glm_models import SPUR
from tests.support import cosim_command, public

SHORT = ["time.duration=3min", "controller.horizon=3min", "controller.bound=false"]


@pytest.mark.parametrize("name", ["ieee13", "ieee123"])
def test_predictions_and_losses_hold_against_the_sweep_of_gridlabd(name, tmp_path):
    keys = [*SHORT, "feeder.load_model=constant_power", "plant.engine=gridlabd", "plant.solver=FBS"]
    run = cosim.run(name, out=tmp_path, overrides=keys, report=False)
    assert run.steps["voltage_error_pu"].notna().all()
    assert run.steps["voltage_error_pu"].max() < 1e-5
    assert run.setpoints["q_kvar"].abs().max() > 1
    replayed = cosim.validate(run, engines="opendss").iloc[0]
    assert replayed["verdict"] == "pass"
    assert replayed["losses_kwh"] == pytest.approx(run.summary["losses_kwh"], rel=1e-3)


def test_init_then_run_on_a_taxonomy_feeder(tmp_path):
    cosim.init(public("feeders/gridlabd/taxonomy/test_R1-12.47-3.glm"), out=tmp_path / "r1.toml")
    run = cosim.run(tmp_path / "r1.toml", out=tmp_path / "run", overrides=SHORT, report=False)
    assert run.summary["status"] == "complete"
    assert run.summary["max_voltage_error_pu"] < 1e-5
    assert run.summary["losses_kwh"] < run.summary["baseline_losses_kwh"]


def test_a_flow_that_fails_ends_the_run_with_its_message_and_no_worker(tmp_path, monkeypatch):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    write(tmp_path, SPUR, "spur.glm")
    text = """
    event = [{ at = "1min", action = "scale_load", factor = 300 }]
    feeder.model = "spur.glm"
    controller.method = "none"
    """
    done = cosim_command("run", write(tmp_path, text, "s.toml"), "--out", tmp_path / "run")
    assert done.returncode == 1
    assert "step 1: GridLAB-D stopped: the power flow did not converge" in done.stderr
    assert "Traceback" not in done.stderr
    assert cosim.open_run(tmp_path / "run").summary["status"] == "failed"
    places = (each.info["cwd"] or "" for each in psutil.process_iter(["cwd"]))
    assert not [
        place for place in places if "scratch/cosim-gridlabd" in place and str(scratch) in place
    ]
    assert not list(scratch.glob("cosim-gridlabd-*"))
