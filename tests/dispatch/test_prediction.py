import pytest

import cosim
from tests.support import public


def test_the_prediction_takes_the_plants_solution_where_there_are_several(tmp_path):
    scenario = tmp_path / "ckt24.toml"
    cosim.init(public("feeders/opendss/ckt24/master_ckt24.dss"), out=scenario)
    overrides = ["profiles.load=0.5", "controller.horizon=3min", "controller.method=none"]
    run = cosim.dispatch_once(scenario, out=tmp_path / "run", overrides=overrides, report=False)
    assert run.summary["max_voltage_error_pu"] == pytest.approx(0, abs=1e-6)
