"""The laws of the local controls, against OpenDSS's own."""

import numpy as np
import pytest

from cosim.bundled import bundled
from cosim.plants.plant import Plant
from tests.positions.cases import DEVICES, case_of, closed_loop, worst_prediction
from tests.positions.plain import Plain

LOADS = np.random.default_rng(5).uniform(0.1, 1.15, 14).round(3).tolist()
CAP = "new capcontrol.c capacitor=cap1 element=transformer.sub terminal=1 ptratio=553 "
REG = "batchedit regcontrol..* "
EXPORTS = "new load.wind bus1=675 kv=4.16 kw=-2400 kvar=0 status=fixed vmaxpu=2"
REVERSE = "revthreshold=20 revvreg=121 revband=3 revr=1 revx=2 "
VARIANTS = {
    "compensators": [],
    "remote": [
        "edit regcontrol.reg1 bus=675.1 vreg=119 vlimit=126",
        "edit regcontrol.reg2 ldc_z=5",
    ],
    "order": ["edit regcontrol.reg1 maxtapchange=1 delay=40", "edit regcontrol.reg3 inversetime=y"],
    "kvar": [CAP + "type=kvar on=900 off=300 delay=45 delayoff=20 deadtime=130"],
    "override": [
        "new capcontrol.c capacitor=cap1 element=capacitor.cap1 type=current on=1e5 off=-1"
        " ptratio=20 voltoverride=y vmin=119.5 vmax=121.5 ptphase=3 delay=10 delayoff=10"
    ],
    "steps": [
        "edit capacitor.cap1 numsteps=3",
        CAP + "type=current ctratio=1 on=14 off=9 ctphase=max deadtime=0",
    ],
    "power factor": [CAP + "type=pf on=0.93 off=-0.999"],
    "voltage": [
        "new capcontrol.c capacitor=cap2 element=capacitor.cap2 type=voltage ptratio=20 on=118.6"
        " off=120.9"
    ],
    "cogeneration": [EXPORTS, REG + REVERSE + "cogen=y revdelay=25"],
    "neutral": [EXPORTS, REG + REVERSE + "reversible=y revneutral=y revdelay=25"],
    "delta": [
        "batchedit regcontrol..* enabled=n",
        "new regcontrol.ltc transformer=sub winding=2 ptratio=20 vreg=121 band=1 r=3 x=6 ctprim=700"
        " ptphase=min",
    ],
}


def active(commands, keys=None):
    own = {"feeder.controls": "active", "feeder.commands": commands, "controller.bound": False}
    return case_of(own | (keys or {}), LOADS, "1min")


def moves(outcomes):
    return sum(each.tap_operations + each.capacitor_operations > 0 for each in outcomes)


@pytest.mark.parametrize("name", VARIANTS)
def test_the_controller_foresees_what_opendss_does(name):
    decisions, outcomes = closed_loop(active(VARIANTS[name]))
    assert moves(outcomes) > 5
    assert any(x.capacitor_operations for x in outcomes) == ("capcontrol" in str(VARIANTS[name]))
    assert worst_prediction(decisions, outcomes) < 1e-6


@pytest.mark.parametrize(
    "keys",
    [
        DEVICES,
        DEVICES | {"controller.method": "local", "controller.correction": False},
        DEVICES | {"feeder.control_delays": True},
        {"feeder.model": "ieee37"},
        {"event": [{"at": "3min", "action": "trip", "target": "reg1"}]},
    ],
)
def test_it_foresees_their_answer_to_its_own_plan(keys):
    decisions, outcomes = closed_loop(active([], keys))
    assert moves(outcomes) > 5
    assert worst_prediction(decisions, outcomes) < 1e-5
    if "event" in keys:
        assert len({each.settings.get("transformer.reg1.tap2") for each in outcomes[2:]}) == 1


@pytest.mark.parametrize("name", ["compensators", "order", "kvar", "steps"])
def test_delays_and_dead_times_pass_as_in_opendss_second_by_second(name):
    commands = [*VARIANTS[name], REG + "tapdelay=7"]
    plant = Plant(active(commands, {"feeder.control_delays": True}))
    plain = Plain(bundled("models")["ieee13"], commands)
    plain.dss("set controlmode=time")
    at_once = Plant(active(commands))
    differs = False
    for step, load in enumerate(LOADS):
        for second in range(60):
            plain.dss(f"set time=(1,{60 * step + second})")
            expected = plain.solve(load)[0]
        assert plant.apply(plant.idle()).node_pu == pytest.approx(expected, abs=1e-6)
        differs |= abs(at_once.apply(at_once.idle()).node_pu - expected).max() > 1e-3
    assert differs
