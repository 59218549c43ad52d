"""Models as converters, older releases and other people's studies leave them."""

import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

import cosim
from cosim.errors import InputError
from cosim.network.gridlabd.modules import CLASSES, is_installed
from cosim.network.gridlabd.process import Worker
from tests.circuits import write
from tests.glm_models import HOUSE, SPUR

NEWTON = SPUR.replace("module powerflow;", "module powerflow { solver_method NR; }")
OBJECTS = SPUR[SPUR.index("object") :]
BARN = "object load {{ name barn; {} phases ABCN; nominal_voltage 7200; constant_power_B 1e5; }}\n"
STEP_DOWN = """
object transformer_configuration {
  name rule; connect_type WYE_WYE; power_rating 1000; primary_voltage 12470; secondary_voltage 480;
  resistance 0.01; reactance 0.04; shunt_impedance 300+300j;
}
object transformer { name down; from farm; to shop; phases ABCN; configuration rule; }
object load { name shop; phases ABCN; nominal_voltage 277; constant_power_C 100000; }
"""
IMPEDANCE = "impedance_fraction_C 1; impedance_pf_C 1;"
ROOF = """
module generators;
object inverter {
  name box; parent farm; phases ABCN; inverter_type FOUR_QUADRANT;
  four_quadrant_control_mode CONSTANT_PF; rated_power 50000; inverter_efficiency 0.96;
  object solar { name roof; rated_power 100 kW; };
}
"""
MARKET = """
class auction { double current_price_mean_24h; }
object auction { name Market_1; period 300; object player { property fixed_price; file p.csv; }; }
object meter { name till; parent farm; phases ABCN; nominal_voltage 7200;
  bill_mode HOURLY; power_market Market_1; }
"""


@pytest.fixture
def check(tmp_path):
    def check(text, **overrides):
        row = cosim.check(write(tmp_path, text, "m.glm"), overrides=overrides).iloc[0]
        assert row["agrees"]
        return (row["head_p_kw"], row["head_q_kvar"], row["losses_kw"]), " ".join(row["warnings"])

    return check


def plain_gridlabd(text):
    """Head kW and kvar of a model that is loaded and stepped with no setting of ours."""
    with closing(Worker()) as worker:
        (worker.folder / "plain.glm").write_text(text)
        meter = [["grid", f"measured_{part}_power"] for part in ("real", "reactive")]
        values = worker.call(["load", "plain.glm"], ["step", 1], ["get", meter])
    return [float(value.split()[0]) / 1000 for value in values]


@pytest.mark.parametrize(
    ("text", "clean", "words"),
    [
        (OBJECTS, SPUR, "lacks them: module powerflow, a clock in UTC"),
        (OBJECTS.replace("farm", "671"), SPUR, "module powerflow"),
        (SPUR + ROOF.replace("module generators;", ""), SPUR + ROOF, "them: module generators."),
        ("module market;\n" + SPUR, SPUR, "lacks these modules: market"),
        (
            "module market {\n}\nmodule mysql { port 3306; };\n#set market::offset=1\n" + SPUR,
            SPUR,
            "market, mysql",
        ),
        ("module market;\n" + SPUR + MARKET, SPUR, "responds to a market: auction (1)"),
        (
            SPUR + ROOF.replace("roof;", "roof; generator_mode SUPPLY_DRIVEN; phases ABC;"),
            SPUR + ROOF,
            "solar.generator_mode (1), solar.phases (1)",
        ),
        (SPUR + ROOF.replace("roof;", "roof; maker ACME;"), SPUR + ROOF, "solar.maker (1)"),
        (
            SPUR + ROOF.replace("rated_power 100 kW", "Rated_kVA 100"),
            SPUR + ROOF,
            "solar.Rated_kVA as rated_power",
        ),
        (
            SPUR + "#set powerflow::gone=1\n#print hello\n" + BARN.format("parent farm;"),
            SPUR + BARN.format("parent farm;"),
            "powerflow::gone (1)",
        ),
        (SPUR.replace("300000+90000j;", "300000+90000j; constant_power_B ${P};"), SPUR, "${P}"),
        (NEWTON.replace("NR", "GS"), SPUR, "not with the model's own GS"),
        (SPUR + BARN.format(""), SPUR, "joins to a source: load.barn"),
        (NEWTON + BARN.format(""), SPUR, "joins to a source: load.barn"),
        (NEWTON.replace("bustype SWING;", ""), SPUR, "with FBS, because NR fails"),
    ],
)
def test_it_gives_the_clean_models_flow_and_says_what_was_done(check, text, clean, words):
    flow, warnings = check(text)
    assert flow == pytest.approx(check(clean)[0], abs=1e-3)
    assert words in warnings


def test_a_houses_market_controller_is_left_out(check):
    bidder = "air_temperature 68;\n  object controller { market Market_1; bid_mode ON; };"
    text = "module market;\n" + SPUR + HOUSE.replace("air_temperature 68;", bidder)
    flow, warnings = check(text)
    assert flow == pytest.approx(check(SPUR + HOUSE)[0])
    assert "controller (1)" in warnings


@pytest.mark.parametrize(
    "header",
    [
        SPUR,
        NEWTON,
        "#define SOLVER=NR\n" + NEWTON.replace("method NR", "method ${SOLVER}"),
        "#define BIG=1\n" + SPUR + "#if BIG==1\n#set powerflow::solver_method=NR\n#endif\n",
    ],
    ids=["none", "named", "by a variable", "under a condition"],
)
def test_the_models_own_solver_is_used(check, header):
    flow, warnings = check(header + STEP_DOWN)
    assert flow[:2] == pytest.approx(plain_gridlabd(header + STEP_DOWN), abs=0.01)
    assert warnings == ""


def test_another_solver_is_told_with_its_difference(check):
    own, _ = check(NEWTON + STEP_DOWN)
    other, warnings = check(NEWTON + STEP_DOWN, **{"plant.solver": "FBS"})
    assert other[2] - own[2] == pytest.approx(3.33, abs=0.1)
    assert "not with the model's own NR" in warnings and "about 3.33 kW" in warnings


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            SPUR + STEP_DOWN.replace("277; constant_power_C", f"480; {IMPEDANCE} base_power_C"),
            "does not suit its bus changes the power of shop (480 V",
        ),
        (
            SPUR
            + BARN.format("")
            + "object node { name far; phases ABCN; nominal_voltage 7200; }\n"
            + "object switch { from far; to barn; phases ABCN; }",
            "drawn the wrong way? far",
        ),
    ],
)
def test_a_likely_slip_is_named(check, text, words):
    assert words in check(text)[1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SPUR + ROOF.replace("rated_power 100", "rated_powr 100"), "Did you mean 'rated_power'"),
        (
            SPUR + HOUSE.replace("name home;", "name home; power_12_real 900;"),
            r"m.glm\(\d+\).*power_12_real.*triplex_load",
        ),
        (SPUR.replace("object load", "object lod"), "no class lod. Did you mean 'load'"),
        (SPUR + "#error no weather\n" + BARN.format("parent farm;"), "no weather"),
        (SPUR + "#if NEVER_SET==1\n#endif\n" + BARN.format("parent farm;"), "NEVER_SET"),
        (SPUR.replace("300000+90000j", "nan"), "constant_power_A of farm is not a number"),
        (SPUR.replace("7200", "${VSOURCE}", 1), r"never defines \$\{VSOURCE\}"),
    ],
)
def test_what_could_change_the_flow_is_refused(check, text, words):
    with pytest.raises(InputError, match=words):
        check(text)


def test_a_trial_that_fails_is_no_pass(tmp_path):
    giant = {"battery": [{"name": "b", "bus": "farm", "kva": 1e7, "kwh": 1e7}]}
    row = cosim.check(write(tmp_path, SPUR, "m.glm"), overrides=giant).iloc[0]
    assert not row["agrees"] and "the trial failed" in row["warnings"][-1]


def test_a_run_under_newton_is_not_upset_by_a_load_on_no_feeder(tmp_path):
    write(tmp_path, NEWTON + BARN.format(""), "m.glm")
    scenario = """
    [feeder]
    model = "m.glm"
    [time]
    duration = "2min"
    [controller]
    method = "none"
    """
    run = cosim.dispatch_once(write(tmp_path, scenario, "s.toml"), out=tmp_path / "out")
    assert np.allclose(run.steps["head_p_kw"], plain_gridlabd(NEWTON)[0], atol=0.01)


@pytest.mark.parametrize("module", CLASSES)
def test_the_classes_are_those_of_the_installed_modules(module, tmp_path):
    assert is_installed(module)
    code = (
        "import os; from gridlabd import gridlabd_core; core = gridlabd_core.GridLabD();"
        "core.load_glm(['m.glm']); print(*core.get_all_classes(), flush=True); os._exit(0)"
    )
    write(tmp_path, f"module {module};\n", "m.glm")
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert set(CLASSES[module].split()) <= set(found.split())
