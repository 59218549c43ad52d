"""A day with no control is what plain OpenDSS gives, for each property that acts in one."""

import re
from contextlib import closing

import numpy as np
import pytest

from cosim.network.feeder import BASE_KVA
from cosim.network.opendss.session import Session
from cosim.network.powerflow import PowerFlow
from cosim.plants.plant import Plant
from tests.circuits import case_of
from tests.network.properties import INERT, INERT_IN_ALL, TINY, mode_of, plain_day, write_tiny
from tests.support import public

DAY = {
    "time.start": "2026-01-01T00:00:00",
    "time.step": "50min",
    "time.duration": "25h",
    "controller.horizon": "50min",
    "profiles.load": "model",
    "profiles.solar": "model",
}
EVERY = [
    pytest.param(body, id=f"{kind}-{place}")
    for kind, bodies in TINY.items()
    for place, body in enumerate(bodies)
]
# The plant is exact for these too, but the controller's model is not, and a warning says so.
SIMPLIFIED = re.compile("cvrcurve|balanced|limitcurrent|model=3 vpu|isource|cycle vminpu")


def assert_matches(outcomes, voltages, head):
    np.testing.assert_allclose([each.node_pu for each in outcomes], voltages, rtol=0, atol=1e-5)
    ours = [complex(each.head_p_kw, each.head_q_kvar) for each in outcomes]
    np.testing.assert_allclose(ours, head, rtol=0, atol=1e-3 * np.abs(head).max())


@pytest.mark.parametrize("body", EVERY)
def test_native_devices_and_shapes_match_plain_opendss(body, tmp_path):
    path = write_tiny(tmp_path, body)
    case = case_of(path, DAY | {"feeder.devices": "native"})
    voltages, head = plain_day(path, case.feeder.nodes, mode_of(body), 0, "50m", 30)
    outcomes, loads = [], case.profiles.window(0, 30).load
    with closing(Plant(case)) as plant:
        for load in loads:
            outcomes.append(plant.apply(plant.idle()))
            if governed := case.opendss.roles.governed_loads:
                load[governed] = plant.flow.load[governed]
    assert_matches(outcomes, voltages, head)

    if not SIMPLIFIED.search(body):
        for step in range(0, 30, 1 if outcomes[0].source_pu is None else 7):
            source = outcomes[step].source_pu
            if step == 0 or source is not None:
                feeder = case.feeder if source is None else case.feeder.with_source(source)
                flow = PowerFlow(feeder, case.fleet.ports)
            modelled = flow.solve(loads[[step]], np.zeros((1, 0), complex) / BASE_KVA)[0]
            np.testing.assert_allclose(np.abs(modelled), voltages[step], rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", INERT)
def test_every_property_of_opendss_has_a_circuit_or_acts_in_no_power_flow(kind):
    session = Session()
    session.run("new circuit.empty")
    session.run(f"new {kind}.x")
    listed = session.properties(session.find(f"{kind}.x"))
    tried = re.findall(r"([\w%-]+)=", " ".join(TINY[kind]))
    assert set(listed) - {*tried, *INERT[kind].split(), *INERT_IN_ALL.split()} == set()


@pytest.mark.parametrize(
    "body", [*TINY["pvsystem"][::3], *TINY["storage"][::5], TINY["invcontrol"][6]]
)
def test_the_baseline_of_dispatched_devices_is_what_the_model_does(body, tmp_path):
    path = write_tiny(tmp_path, body)
    case = case_of(path, DAY)
    with closing(Plant(case, uncommanded=True)) as plant:
        outcomes = [plant.apply(plant.idle()) for _ in range(30)]
    assert_matches(outcomes, *plain_day(path, case.feeder.nodes, mode_of(body), 0, "50m", 30))


@pytest.mark.parametrize(
    ("master", "minutes"),
    [("LVTestCase/Master.dss", 10), ("ckt5/Master_ckt5.dss", 60), ("ckt24/master_ckt24.dss", 180)],
)
def test_a_day_of_a_public_feeder_matches_plain_opendss(master, minutes, tmp_path):
    path, steps, step = public(f"feeders/opendss/{master}"), 1440 // minutes, f"{minutes}min"
    june = {"time.start": "2026-06-21T00:00:00", "time.step": step, "controller.horizon": step}
    case = case_of(path, DAY | june | {"feeder.devices": "native", "time.duration": "24h"})
    with closing(Plant(case)) as plant:
        outcomes = [plant.apply(plant.idle()) for _ in range(steps)]
    truth = plain_day(path, case.feeder.nodes, "yearly", 171 * 24, f"{minutes}m", steps, tmp_path)
    assert_matches(outcomes, *truth)
