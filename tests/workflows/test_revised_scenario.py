"""Resuming a run of a bundled scenario that a later release has revised."""

import tomllib

import pytest
import tomli_w

import cosim

SHORT = {"time.duration": "3min", "controller.horizon": "2min"}


def test_a_run_that_an_earlier_release_began_keeps_its_settings(tmp_path):
    earlier = SHORT | {"controller.objective": "losses"}
    with cosim.Simulation("ieee13", out=tmp_path, overrides=earlier) as simulation:
        simulation.step()

    def resume(name, overrides):
        return cosim.run(
            name, out=tmp_path, overrides=overrides, resume=True, report=False, in_process=True
        )

    with pytest.raises(cosim.InputError, match=r"controller\.objective"):
        resume("ieee13", SHORT)

    saved = tomllib.loads((tmp_path / "scenario.toml").read_text("utf-8"))
    del saved["positions"]  # a table that the first release did not have
    (tmp_path / "scenario.toml").write_text(tomli_w.dumps(saved), "utf-8")
    with pytest.raises(cosim.InputError, match=r"time\.duration"):
        resume("ieee13", SHORT | {"time.duration": "4min"})
    with pytest.raises(cosim.InputError, match="cannot be resumed"):
        resume("ieee123", SHORT)
    run = resume("ieee13", SHORT)
    assert (run.summary["status"], run.summary["steps"]) == ("complete", 3)
    assert run.scenario.controller.weights == {"losses": 1}
