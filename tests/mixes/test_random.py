"""Random mixes of features. For a wider search, set COSIM_MIXES to a number of seeds."""

import os

import pytest

import cosim
from tests.mixes.checks import complaints, differences, resumed
from tests.mixes.generator import SITES, Mix

SEEDS = range(int(os.environ.get("COSIM_MIXES", 12)))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mix_runs_adds_up_and_replays(tmp_path, seed):
    mix = Mix(seed, SITES[:1], without=("engine",))
    run = cosim.run(mix.write(tmp_path), out=tmp_path / "run", in_process=True, report=False)
    assert complaints(mix, run) == [], mix.features
    assert cosim.validate(run, engines="sweep")["reason"][0] == "", mix.features


@pytest.mark.parametrize("seed", SEEDS[:4])
def test_a_mix_under_a_rule_resumes_as_if_unbroken(tmp_path, seed):
    """A rule has one answer, where an optimiser may have several that are equally good."""
    mix = Mix(100 + seed, SITES[:1], without=("engine", "method", "dispatched_taps"))
    mix.controller["method"] = "local"
    scenario = mix.write(tmp_path)
    whole = cosim.run(scenario, out=tmp_path / "whole", in_process=True, report=False)
    assert list(differences(whole, resumed(scenario, tmp_path / "parts", 2), 1e-4)) == []
