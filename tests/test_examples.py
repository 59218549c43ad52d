"""The example programs, run as a reader would. tests/federation runs those that use HELICS."""

import subprocess
import sys

import opendssdirect
import pandas as pd
import pytest

import cosim
from tests.support import ROOT

EXAMPLES = ROOT / "examples"


def run_example(name, folder):
    done = subprocess.run(
        [sys.executable, EXAMPLES / name], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_own_data_follows_the_meters_as_opendss_does(tmp_path):
    run_example("own_data.py", tmp_path)
    steps = cosim.open_run(tmp_path / "runs" / "ieee13").steps
    dss, heads_kw = opendssdirect.NewContext(), []
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'redirect "{ROOT / "models" / "ieee13.dss"}"')
    dss.Text.Commands(["solve", "set controlmode=off tolerance=1e-10 maxiterations=200"])
    nominal = {load.Name(): (load.kW(), load.kvar()) for load in dss.Loads}
    for _, readings in pd.read_csv(EXAMPLES / "meters.csv").groupby("interval_end"):
        metered_kw = dict(zip(readings["meter"], 4 * readings["kWh"], strict=True))
        for name, (kw, kvar) in nominal.items():
            share = metered_kw.get(name, 0.8 * kw) / kw
            dss.Text.Command(f"edit load.{name} kw={share * kw} kvar={share * kvar}")
        dss.Solution.Solve()
        heads_kw.append(-dss.Circuit.TotalPower()[0])
    assert steps["baseline_head_p_kw"].tolist() == pytest.approx(heads_kw, abs=0.01)
    assert steps["head_p_kw"].max() < max(heads_kw) - 300


def test_own_controller_lies_between_none_and_the_optimum(tmp_path):
    printed = run_example("own_controller.py", tmp_path)
    losses_kwh = {line.split()[0]: float(line.split()[1]) for line in printed.splitlines()}
    assert losses_kwh["optimal"] < losses_kwh["own"] < losses_kwh["none"]
    assert cosim.open_run(tmp_path / "runs" / "ieee13-2").summary["fallback_steps"] == 0


def test_parameter_sweep_finds_a_lower_peak_with_a_larger_battery(tmp_path):
    pytest.importorskip("distributed", reason='needs pip install -e ".[cluster]"')
    run_example("parameter_sweep.py", tmp_path)
    table = pd.read_csv(tmp_path / "battery_sizes" / "sweep.csv")
    assert table["status"].tolist() == ["complete"] * 3
    assert (table["peak_kw"].diff().dropna() < -10).all()


def test_the_manual_lists_every_example():
    page = (ROOT / "docs" / "examples.md").read_text("utf-8")
    assert [each.name for each in EXAMPLES.glob("*.py") if f"/{each.name})" not in page] == []
