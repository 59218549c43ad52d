"""What users install and import."""

import os
import subprocess
import sys
import tomllib
import zipfile

import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import COMMANDS, app
from tests.support import ROOT, cosim_command

# Released names. They may be added to, and never taken away.
PUBLIC = {
    *("InputError", "RunError", "Run", "State", "DeviceState", "load_scenario", "open_run"),
    *("run", "dispatch_once", "check", "init", "validate", "report", "figures"),
    *("sweep", "export", "relax", "scan", "Simulation", "compare_relaxations"),
}


@pytest.mark.parametrize("name", sorted(PUBLIC | set(cosim.__all__)))
def test_each_public_name_is_kept_and_documented(name):
    assert name in PUBLIC & set(cosim.__all__)
    assert getattr(cosim, name).__doc__


def test_help_needs_no_solver_or_engine():
    assert "dispatch" in cosim_command("--help").stdout
    code = "import sys, cosim.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"cvxpy", "numba", "pandas", "helics", "dss", "plotly"} & set(loaded)


@pytest.mark.parametrize("command", [(), *zip(COMMANDS)], ids=" ".join)
def test_help_shows_flags_without_a_type(command):
    shown = CliRunner().invoke(app, [*command, "--help"])
    assert shown.exit_code == 0
    assert "--help" in shown.output and "bool" not in shown.output.lower()


def test_the_version_is_the_same_everywhere():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert cosim.__version__ == version
    assert cosim_command("--version").stdout == f"feeder-cosim {version}\n"
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_comparison_of_relaxations_answers_to_both_its_names(tmp_path):
    assert cosim.relax is cosim.compare_relaxations
    for name in ("compare-relaxations", "relax"):
        words = [name, "three_cables", "--out", tmp_path / name, "--no-report", "--workers=1"]
        assert cosim_command(*words).returncode == 0
        assert (tmp_path / name / "results.csv").exists()


def test_the_sweep_engine_answers_to_both_its_names(tmp_path):
    keys = ["plant.engine=forward_backward_sweep", "time.duration=1min", "controller.method=none"]
    run = cosim.run("ieee13", out=tmp_path, overrides=keys, in_process=True, report=False)
    assert run.summary["engine"] == run.scenario.plant.engine == "sweep"
    table = cosim.validate(run, engines=["forward_backward_sweep", "sweep"])
    assert table[["engine", "verdict"]].to_numpy().tolist() == [["sweep", "pass"]]


RELAXED = "overrides=['controller.method=relaxed', 'controller.horizon=1min', 'time.duration=1min']"
ON_CASADI = [
    f"cosim.dispatch_once('ieee13', {RELAXED}, report=False)",
    f"cosim.run('ieee13', {RELAXED}, in_process=True, report=False)",
    "cosim.compare_relaxations('three_cables', workers=1, report=False)",
]


def test_importing_helics_first_works_or_is_explained_and_the_advice_helps(tmp_path):
    def refusals(imports):
        calls = (f"try: {call}\nexcept cosim.RunError as error: print(error)" for call in ON_CASADI)
        command = [sys.executable, "-c", "\n".join([f"import {imports}", *calls])]
        return subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()

    assert all("Put `import casadi` above" in each for each in refusals("helics, cosim"))
    assert refusals("casadi, helics, cosim") == []


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    site = tmp_path / "site"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    for folder in ("cosim", "federates", "models", "scenarios"):
        packed = site if folder in ("cosim", "federates") else site / "cosim/_bundled"
        files = (path for path in (ROOT / folder).rglob("*.*") if "__pycache__" not in path.parts)
        assert [path for path in files if not (packed / path.relative_to(ROOT)).exists()] == []
    assert list(site.glob("*.dist-info/licenses/LICENSE"))

    def python(*words):
        environment = os.environ | {"PYTHONPATH": str(site)}
        command = [sys.executable, *words]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    code = "print(federates.__file__, cosim.load_scenario('ieee13').feeder.path)"
    assert python("-c", f"import cosim, federates; {code}").count(str(site)) == 2
    keys = ("--set=time.duration=2min", "--set=controller.method=none")  # so that little compiles
    python("-m", "cosim", "run", "ieee13", "--out=run", *keys)
    summary = cosim.open_run(tmp_path / "run").summary
    assert (summary["status"], summary["steps"]) == ("complete", 2)
    assert (tmp_path / "run/report.html").exists()
