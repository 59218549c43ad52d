"""What a run says about limits that the feeder breaks by itself, curtailment and its horizon."""

import re

import opendssdirect
import pytest

import cosim
from cosim.bundled import bundled
from tests.dispatch.closed_loop import Loop

FEEDER = """
clear
new circuit.t basekv=12.47 pu={source} bus1=head mvasc3=2000 mvasc1=2100
new transformer.sub buses=[head low] kvs=[12.47 4.16] kvas=[3000 3000] taps=[1 {tap}] xhl=1
new line.long bus1=low bus2=end r1=0.5 x1=0.5 r0=0.5 x0=0.5 c1=0 c0=0 length=1 normamps=100
new load.town bus1=end kv=4.16 kw=500 kvar=100 vminpu=0.7
set voltagebases=[12.47 4.16]
calcvoltagebases
"""
SCENARIO = """
feeder.model = "feeder.dss"
time.duration = "2min"
controller.horizon = "2min"
pv = [{ name = "pv", bus = "end", kva = 100 }]
"""


def scenario(folder, source=1.0, tap=1.0):
    (folder / "feeder.dss").write_text(FEEDER.format(source=source, tap=tap))
    (folder / "study.toml").write_text(SCENARIO)
    return folder / "study.toml"


def warnings(source, *overrides, about="devices off"):
    found = cosim.check(source, overrides=list(overrides))["warnings"][0]
    return [each for each in found if about in each]


def mends(warning):
    return [
        f"{key}={value}" for key, value in re.findall(r"set (\S+) = (\[.*?\]|[^,]+[^,.])", warning)
    ]


@pytest.mark.parametrize(
    ("model", "cause", "count"),
    [
        ({"source": 1.06}, "the source's own voltage holds bus head at 1.0", 3),
        ({"source": 0.94}, "the source's own voltage holds bus head at 0.9", 3),
        ({"tap": 1.06}, "the tap or ratio of transformer.sub holds bus low", 2),
    ],
)
def test_the_cause_is_named_and_each_mend_works(model, cause, count, tmp_path):
    path = scenario(tmp_path, **model)
    (warning,) = warnings(path)
    assert cause in warning and "cannot mend" in warning
    assert len(mends(warning)) == count
    for mend in mends(warning):
        assert warnings(path, mend) == [], mend


def test_a_frozen_tap_is_named_before_the_run_and_in_the_steps_note():
    (warning,) = warnings("ieee13", "limits.skip=[]", "profiles.load=0.7")
    dss = opendssdirect.NewContext()
    dss(f'redirect "{bundled("models")["ieee13"]}"\nsolve\nset controlmode=off loadmult=0.7\nsolve')
    assert f"rg60.3 is at {max(dss.Circuit.AllBusMagPu()):.4f} p.u." in warning
    assert "the frozen tap of transformer.reg1" in warning
    assert 'limits.skip = ["rg60"]' in warning
    assert 'feeder.controls = "dispatched"' in warning
    mended = ["limits.skip=[]", "profiles.load=0.7", "feeder.controls=dispatched"]
    assert warnings("ieee13", *mended) == []
    assert Loop.of(*mended).step()[0].status in ("optimal", "feasible")
    note = Loop.of("limits.skip=[]", "profiles.load=0.7").step()[0].note
    assert "the frozen tap of transformer.reg1" in note and "limits.skip" in note


def test_active_regulators_are_followed_to_the_runs_own_load():
    light = ["limits.skip=[]", "profiles.load=0.3", "limits.thermal=true"]
    assert len(warnings("ieee13", *light)) == 1
    assert warnings("ieee13", *light, "feeder.controls=active") == []


def test_each_kind_of_limit_is_told_at_the_heaviest_step(tmp_path):
    limits = "limits={v_min=0.963, thermal=true, import_kw=1000}"
    low, thermal, head = warnings(scenario(tmp_path), limits, "profiles.load=[1, 2, 2, 2]")
    assert all("12:01" in each for each in (low, thermal, head))
    assert "the load pulls it down" in low and "may be able" in low
    assert "line.long" in thermal and "cannot mend" in thermal
    assert "limits.import_kw" in head and "may be able" in head
    assert warnings(scenario(tmp_path)) == []


@pytest.mark.parametrize(
    ("overrides", "unforced"),
    [
        ([], True),
        (["controller.objective={losses=1, curtailment=1}", "limits.export_kw=10"], False),
    ],
)
def test_a_run_says_when_no_limit_asked_for_its_curtailment(overrides, unforced, tmp_path):
    overrides = ["profiles.load=0.05", "profiles.solar=1", *overrides]
    run = cosim.dispatch_once(
        scenario(tmp_path), out=tmp_path / "r", overrides=overrides, report=False
    )
    assert run.summary["curtailed_kwh"] > 2
    assert run.summary["unforced_curtailed_kwh"] == unforced * run.summary["curtailed_kwh"]
    assert ("no limit binding" in str(run)) == unforced


@pytest.mark.parametrize(
    ("name", "overrides", "words"),
    [
        ("arbitrage", [], 'terminal = "worth"'),
        ("arbitrage", ["controller.terminal=worth"], None),
        ("arbitrage", ["profiles.price=50"], None),
        ("arbitrage", ["controller.method=local"], None),
        ("peak_shaving", [], "the day's peak"),
        ("ev_charging", [], "a session that outlasts it"),
    ],
)
def test_a_horizon_that_is_too_short_is_told_with_a_longer_one(name, overrides, words):
    found = warnings(name, "controller.horizon=30min", *overrides, about="too short")
    assert [words in each for each in found] == [True] * bool(words)
    for each in found:
        longer = re.search(r"controller.horizon = (\[.*\])", each)[1]
        assert warnings(name, f"controller.horizon={longer}", about="too short") == []
