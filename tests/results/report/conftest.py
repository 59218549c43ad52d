import shutil

import pytest

import cosim
from tests.results.report.runs import dispatched, ring_scenario


@pytest.fixture(scope="session")
def ring_original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ring")
    run = dispatched(ring_scenario(folder), folder / "run")
    (folder / "ring.dss").unlink()  # a report must not need it
    return run


@pytest.fixture
def ring(ring_original, tmp_path):
    """A copy that a test may change."""
    return cosim.open_run(shutil.copytree(ring_original.path, tmp_path / "run"))


@pytest.fixture(scope="session")
def ieee13(tmp_path_factory):
    return dispatched("ieee13", tmp_path_factory.mktemp("ieee13") / "run")


@pytest.fixture(scope="session")
def study_original(tmp_path_factory):
    out = tmp_path_factory.mktemp("study") / "study"
    return cosim.relax("three_cables", out=out, workers=1, report=False)
