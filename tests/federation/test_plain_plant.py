"""Outside plants that are mapped by `[federation.keys]`."""

import cmath
import sys

import numpy as np
import pytest

import cosim
from cosim.bundled import bundled
from cosim.case import load_case
from cosim.federation.keymap import KeyMap
from tests.federation.runs import (
    COUNTING,
    battery_kw,
    cosim_run,
    is_listening,
    publication,
    run_beside,
    run_with_script,
    small,
    started,
    wait_until,
)
from tests.support import ROOT, free_port

EXAMPLE = ROOT / "examples" / "opendss_plant.py"
MINUTES = [0, 60, 120, 180, 240, 300]


def test_the_example_plant_gives_the_losses_of_our_own(tmp_path):
    text, scenario, port = EXAMPLE.read_text(), EXAMPLE.with_suffix(".toml"), free_port()
    assert len(text.splitlines()) < 80 and "json" not in text and "import cosim" not in text
    arguments = (f"127.0.0.1:{port}", bundled("models")["ieee13"], 10, "675.1", "675.2", "675.3")
    with cosim_run(scenario, tmp_path / "run", "--set", f"federation.port={port}") as watched:
        wait_until(lambda: is_listening(port))
        with started(sys.executable, EXAMPLE, *arguments) as plant:
            status, errors = watched.end(200)
            assert (status, plant.wait(60)) == (0, 0), errors

    theirs = cosim.open_run(tmp_path / "run")
    alone = {"federation": {}}
    ours = cosim.run(scenario, overrides=alone, out=tmp_path / "own", in_process=True, report=False)
    assert (theirs.summary["engine"], ours.summary["engine"]) == ("outside", "opendss")
    assert ours.summary["losses_kwh"] < 0.9 * ours.summary["baseline_losses_kwh"]
    for column in ("losses_kw", "head_p_kw", "head_q_kvar", "v_min_pu"):
        assert theirs.steps[column].tolist() == pytest.approx(ours.steps[column], rel=1e-6)
    assert theirs.setpoints["soc"].tolist() == pytest.approx(ours.setpoints["soc"], rel=1e-6)
    assert theirs.summary["warnings"] == ours.summary["warnings"]


def test_keys_in_the_style_of_gridlabd(tmp_path):
    keys = {
        "voltages": "gld/{bus}/voltage_{phase}",
        "head_power": ["gld/Sa", "gld/Sb"],
        "soc": "gld/{device}/soc",
        "power": "{device}/{phase}",
        "names": {"675": "Node675"},
    }
    outputs = [
        publication("gld/Node675/voltage_B", "complex", "V", *[cmath.rect(2450, -2.1)] * 6),
        publication("gld/RG60/voltage_A", "string", "", "+2500-1.5d V"),
        publication("gld/Sa", "complex", "VA", 2e5 + 1e5j),
        publication("gld/Sb", "complex", "MVA", 0.1 + 0j, 0.2 - 0.05j),
        publication("gld/b1/soc", "double", "%", 40.0),
    ]
    script = {"times": MINUTES, "period": 60, "publications": outputs, "reads": ["b1/C"]}
    run, reads = run_with_script(tmp_path, COUNTING | {"federation.keys": keys}, script)
    commanded_va = [float(each["b1/C"]) for each in reads]
    assert commanded_va == pytest.approx(np.arange(1, 7) * 1000 / 3)
    assert run.steps["head_p_kw"].tolist() == pytest.approx([300] + [400] * 5)
    assert run.steps["head_q_kvar"].tolist() == pytest.approx([100] + [50] * 5)
    assert run.steps["losses_kw"].isna().all()
    volts = run.voltages.dropna(subset="realised_pu").groupby("node", observed=True)["realised_pu"]
    base = 4160 / 3**0.5
    assert volts.mean().to_dict() == pytest.approx({"675.2": 2450 / base, "rg60.1": 2500 / base})
    assert run.setpoints["soc"].dropna().tolist() == pytest.approx([0.4] * 18)
    assert any("no voltage for 39 of 41 nodes" in each for each in run.summary["warnings"])


PYDSS = {
    "voltages": {"key": "dss.Bus.{bus}.puVmagAngle", "unit": "pu", "form": "polar"},
    "head_power": {"key": "dss.TotalPower", "unit": "kVA", "form": "rectangular", "scale": -1},
    "p": "{device}.kW",
    "q": {"key": "{device}.var", "unit": "var"},
}


def pydss(times):
    outputs = [
        publication("dss.Bus.684.puVmagAngle", "vector", "", *[[0.98, -5, 0.96, 116]] * 6),
        publication("dss.TotalPower", "vector", "", [-3000, -1000]),
    ]
    return {"times": times, "publications": outputs, "reads": ["b1.kW"]}


def test_keys_in_the_style_of_pydss(tmp_path):
    run, reads = run_with_script(tmp_path, COUNTING | {"federation.keys": PYDSS}, pydss(MINUTES))
    assert [float(each["b1.kW"]) for each in reads] == battery_kw(run) == [1, 2, 3, 4, 5, 6]
    assert run.read_voltages(nodes=["684.3"])["realised_pu"].tolist() == pytest.approx([0.96] * 6)
    assert run.steps["head_q_kvar"].tolist() == [1000] * 6


def test_a_plant_that_leaves_fails_the_run(tmp_path):
    keys = {"federation.keys": PYDSS}
    status, errors, _ = run_beside(tmp_path, keys, "scripted", pydss(MINUTES[:3]))
    assert status == 1 and "the plant left the federation before step 3" in errors


def test_a_plant_that_reads_nothing_may_be_gone_before_its_values_are_due(tmp_path):
    script = pydss([0, 120, 300]) | {"reads": []}
    script["publications"][1]["values"] += [[-3100, 0], [-3200, 0]]
    run, _ = run_with_script(tmp_path, {"federation.keys": PYDSS}, script)
    assert run.steps["head_p_kw"].tolist() == [3000, 3000, 3100, 3100, 3100, 3200]
    assert "from step 1 on, the plant published nothing new" in " ".join(run.summary["warnings"])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"voltages": "v/{buss}"}, r"\{buss\}"),
        ({"voltages": "v/{phase}"}, "several buses"),
        ({"p": "all"}, "several buses"),
        ({"q": "{device}.kW"}, "used twice"),
        ({"p": {"key": "{device}", "unit": "kV"}}, "no unit of real power"),
        ({"names": {"6755": "x"}}, "Did you mean"),
    ],
)
def test_a_wrong_map_is_named(tmp_path, changes, words):
    with pytest.raises(cosim.InputError, match=f"federation.keys.*{words}"):
        scenario = cosim.load_scenario(small(tmp_path, {"federation.keys": PYDSS | changes}))
        keymap = KeyMap(load_case(scenario))
        keymap.commands(), keymap.readings()
