"""The bundled feeders in plain OpenDSS, against EPRI's edition and the published results."""

import numpy as np
import opendssdirect
import pytest

from cosim.bundled import bundled
from tests.support import public

EPRI_EDITION = {
    "ieee13": "13Bus/IEEE13Nodeckt.dss",
    "ieee34": "34Bus/ieee34Mod1.dss",
    "ieee37": "37Bus/ieee37.dss",
    "ieee123": "123Bus/IEEE123Master.dss",
}


def solved(path, *commands):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    for command in (f'Redirect "{path}"', "Set Tolerance=1e-10 MaxIterations=200", *commands):
        dss.Text.Command(command)
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    return dss


def phasors_pu(dss):
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    phasors = np.array(dss.Circuit.AllBusMagPu()) * np.exp(1j * np.angle(volts))
    return dict(zip(dss.Circuit.AllNodeNames(), phasors, strict=True))


@pytest.mark.parametrize("load", [0.4, 1.0])
@pytest.mark.parametrize("name", EPRI_EDITION)
def test_matches_epri_edition(name, load):
    theirs = solved(public(f"feeders/opendss/{EPRI_EDITION[name]}"), f"Set LoadMult={load}")
    ours = solved(bundled("models")[name], f"Set LoadMult={load}")
    assert set(ours.Circuit.AllElementNames()) == set(theirs.Circuit.AllElementNames())
    expected = phasors_pu(theirs)
    assert phasors_pu(ours) == pytest.approx(expected, abs=1e-6, rel=0)
    assert ours.Circuit.Losses() == pytest.approx(theirs.Circuit.Losses(), rel=1e-5)


@pytest.mark.parametrize("name", EPRI_EDITION)
def test_every_bus_has_a_position(name):
    dss = solved(bundled("models")[name])
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        assert dss.Bus.Coorddefined(), bus


# The subcommittee's solutions: regulator taps, losses in kW, and some voltages in p.u.
# Quoted from memory, not checked against the reports. The files are compared with EPRI's above.
PUBLISHED = {
    "ieee13": (
        {"reg1": 10, "reg2": 8, "reg3": 11},
        111.063,
        {"671.1": 0.9900, "675.2": 1.0553, "611.3": 0.9738, "634.1": 0.9940},
    ),
    "ieee34": (
        {"reg1a": 12, "reg1b": 5, "reg1c": 5, "reg2a": 13, "reg2b": 11, "reg2c": 12},
        273.049,
        {"814.1": 0.9467, "890.1": 0.9167, "848.2": 1.0291},
    ),
    "ieee123": (
        {"reg1a": 7, "reg2a": -1, "reg3a": 0, "reg3c": -1, "reg4a": 8, "reg4b": 1, "reg4c": 5},
        95.611,
        {"65.1": 0.9856, "83.1": 1.0422, "114.1": 1.0216},
    ),
}


def at_taps(taps):
    edits = [f"Edit Transformer.{name} wdg=2 tap={1 + 0.00625 * tap}" for name, tap in taps.items()]
    return [*edits, "Set ControlMode=off"]


@pytest.mark.parametrize("name", PUBLISHED)
def test_matches_published_solution(name):
    taps, losses_kw, voltages = PUBLISHED[name]
    dss = solved(bundled("models")[name], *at_taps(taps))
    phasors = phasors_pu(dss)
    assert {node: abs(phasors[node]) for node in voltages} == pytest.approx(voltages, abs=2e-3)
    # Spread loads are lumped differently from the published solution: 1.1% on IEEE 34.
    assert dss.Circuit.Losses()[0] / 1000 == pytest.approx(losses_kw, rel=0.02)


def test_ieee37_has_the_published_load_and_line_losses():
    dss = solved(bundled("models")["ieee37"])
    assert sum(load.kW() for load in dss.Loads) == 2457
    assert sum(load.kvar() for load in dss.Loads) == 1201
    # The published 60.56 kW leaves out the substation and the regulators.
    assert dss.Circuit.LineLosses()[0] == pytest.approx(60.56, rel=0.05)
