"""What users install and import."""

import os
import subprocess
import sys
import zipfile

import pytest

import cosim
from tests.support import ROOT, cosim_command

# Released names. They may be added to, and never taken away.
PUBLIC = {
    *("InputError", "RunError", "Run", "State", "DeviceState", "load_scenario", "open_run"),
    *("run", "dispatch_once", "check", "init", "validate", "report", "figures"),
    *("sweep", "export", "relax", "scan", "Simulation"),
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


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    site = tmp_path / "site"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    code = (
        "import cosim, federates; print(federates.__file__);"
        "run = cosim.run('ieee13', overrides=['time.duration=2min', 'controller.method=none']);"
        "print(run.scenario.feeder.path, run.summary['status'], sep='\\n')"
    )
    environment = os.environ | {"PYTHONPATH": str(site)}
    command = [sys.executable, "-c", code]
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    federates, model, status = printed.splitlines()
    assert federates.startswith(str(site))
    assert model.startswith(str(site))
    assert status == "complete"
