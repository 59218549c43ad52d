import re

import numpy as np
import pytest

import cosim
from cosim.errors import InputError
from cosim.network.gridlabd.read import model_start, read_feeder
from cosim.network.powerflow import PowerFlow
from tests.circuits import write
from tests.glm_models import HOUSE, SCHEDULE, SPUR, VILLAGE
from tests.support import public

TIE = """
object switch { name gate; from grid; to bend; phases AN; status CLOSED; }
object node { name bend; phases AN; nominal_voltage 7200; }
object overhead_line { name tie; from bend; to farm; phases AN; length 900; configuration wire; }
"""


def volts(feeder):
    flow = PowerFlow(feeder, np.zeros((0, 2), int))
    solved = flow.solve(np.ones((1, len(feeder.loads))), np.zeros((1, 0)))[0]
    return dict(zip(feeder.nodes, solved * feeder.base_kv * 1e3, strict=True))


def assert_agrees(model, **overrides):
    """Within 1e-5 p.u., and with every load understood rather than measured."""
    row = cosim.check(model, overrides=overrides).iloc[0]
    assert row["max_voltage_error_pu"] < 1e-5
    assert not [text for text in row["warnings"] if "explains" in text]
    return row


@pytest.mark.parametrize(
    "name",
    [
        "ieee/feeders/test_IEEE_13_FBS.glm",
        "ieee/feeders/test_IEEE_37_NR.glm",
        "ieee/feeders/test_IEEE-123_FBS.glm",
        "ieee/feeders/test_IEEE123_zero_voltages_NR.glm",
        "taxonomy/test_R1-12.47-3.glm",
        "taxonomy/test_R1-12.47-4.glm",
        "taxonomy/test_R2-25.00-1.glm",
    ],
)
def test_gridlabds_own_models_agree(name):
    assert_agrees(public(f"feeders/gridlabd/{name}"))


def test_ieee13_meets_the_published_voltages_that_its_file_asserts():
    path = public("feeders/gridlabd/ieee/feeders/test_IEEE_13_FBS.glm")
    feeder = read_feeder(path)
    solved, checked = volts(feeder), 0
    for block in re.split(r"object (?:node|load)", path.read_text())[1:]:
        name = re.search(r"name (\w+)", block)[1]
        pattern = r"target voltage_([ABC]);[^}]*?value ([\d.]+)"
        for phase, magnitude in re.findall(pattern, block):
            node = f"{name}.{'ABC'.index(phase) + 1}"
            assert abs(solved[node]) == pytest.approx(float(magnitude), rel=3e-3)
            checked += 1
    assert checked > 30
    # The file gives this 480 V bus a nominal_voltage of 480 to ground.
    assert feeder.base_kv[feeder.node_index["l634.1"]] == pytest.approx(0.48 / 3**0.5)


def test_the_village_is_named_and_limited_as_opendss_would():
    feeder = read_feeder(VILLAGE)
    solved = volts(feeder)
    assert solved["cottage.1"] / solved["cottage.2"] == pytest.approx(-1, abs=0.02)
    assert {"pump.1.2", "pump.3.1", "school.1", "cottage.2"} <= set(feeder.monitors.names)
    assert "pump.1" not in feeder.monitors.names
    assert {load.follows for load in feeder.loads} == {"load"}
    assert abs(solved["head.1"]) == pytest.approx(7380, abs=45)  # the regulator has settled
    assert model_start(VILLAGE) is None
    rated = {branch.name: branch for branch in feeder.branches}
    assert rated["transformer.school_supply"].rating_pu == pytest.approx(0.1)
    assert rated["line.main"].length_km == pytest.approx(2.7432)


OPEN_DELTA = """
object regulator_configuration {
  name pair; connect_type OPEN_DELTA_ABBC; Control MANUAL; Type A; regulation 0.1;
  raise_taps 16; lower_taps 16; tap_pos_A 7; tap_pos_B 4;
}
object regulator { name lift; from farm; to hill; phases ABC; configuration pair; }
object load { name hill; phases ABCD; nominal_voltage 7200; constant_power_B 90000+10000j; }
"""
STEP_UP = """
object transformer_configuration {
  name up; connect_type DELTA_GWYE; power_rating 500; primary_voltage 12470;
  secondary_voltage 24900; impedance 0.01+0.05j;
}
object transformer { name lift; from farm; to hill; phases ABCN; configuration up; }
object load { name hill; phases ABCN; nominal_voltage 14376; constant_power_B 90000+10000j; }
"""
UNNAMED = """
object recloser { from farm; to load:77; phases ABCN; status CLOSED; }
object load:77 { phases ABCN; nominal_voltage 7200; constant_power_C 50 kVA; }
"""
SUBSTATION = SPUR.replace(
    "meter { name grid;", "substation { name grid; positive_sequence_voltage 7350;"
)


@pytest.mark.parametrize(
    "text",
    [
        SPUR + OPEN_DELTA,
        SPUR + STEP_UP,
        SPUR + UNNAMED,
        SUBSTATION,
        SPUR[SPUR.index("module") :],
        SPUR.replace("farm", "Farm-No_1"),
    ],
    ids=["open delta", "step up", "unnamed", "substation", "no clock", "odd name"],
)
def test_one_feature(text, tmp_path):
    assert_agrees(write(tmp_path, text, "model.glm"), **{"profiles.load": 0.7})


@pytest.mark.parametrize("solver", ["FBS", "NR"])
def test_newtons_grounded_delta_winding_is_named(solver, tmp_path):
    feeder = read_feeder(write(tmp_path, SPUR + STEP_UP, "model.glm"), solver=solver)
    named = [text for text in feeder.warnings if "zero-sequence" in text]
    assert [text.endswith("transformer.lift.") for text in named] == [True] * (solver == "NR")


def test_a_loop_is_solved_by_newton_unless_the_sweep_is_asked_for(tmp_path):
    model = write(tmp_path, SPUR + TIE, "loop.glm")
    assert "solves with NR" in assert_agrees(model)["warnings"][0]
    with pytest.raises(InputError, match=r'2 links end at farm. Set plant.solver = "NR"'):
        read_feeder(model, solver="FBS")


def test_houses_and_schedules_are_measured_and_steady_loads_beside_them_are_not(tmp_path):
    model = write(tmp_path, SPUR + SCHEDULE + HOUSE, "timed.glm")
    feeder = read_feeder(model)
    assert [load.name for load in feeder.loads if load.follows == "load"] == ["load.farm"]
    assert "at farm, home." in feeder.warnings[0]
    assert str(model_start(model)) == "2001-01-10 06:00:00"
    assert_agrees(model)


def test_power_that_is_not_understood_is_named_and_measured(tmp_path):
    odd = (
        "object node { name odd; parent farm; phases ABCN; nominal_voltage 7200; current_B 9+1j; }"
    )
    row = cosim.check(write(tmp_path, SPUR + odd, "odd.glm")).iloc[0]
    assert "no known load explains is measured each step, at farm" in row["warnings"][0]
    assert row["max_voltage_error_pu"] < 1e-7


def test_an_edited_file_is_read_again(tmp_path):
    before = volts(read_feeder(write(tmp_path, SPUR, "spur.glm")))
    after = volts(read_feeder(write(tmp_path, SPUR.replace("15840", "1584"), "spur.glm")))
    assert 7200 - abs(after["farm.1"]) == pytest.approx(
        (7200 - abs(before["farm.1"])) / 10, rel=0.03
    )
