"""Simulated devices, as pysunspec2 sees and commands them."""

import socket
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import psutil
import pytest
from sunspec2.modbus.modbus import ModbusClientException

from cosim.devices import Battery, Terminal
from cosim.errors import RunError
from cosim.hil.block import Block
from cosim.hil.controls import Command, Controls
from cosim.hil.served import ServedDevice
from tests.hil.lab import command, gateway_on, measured, scanned
from tests.support import free_port


def serving(port, serve="true"):
    return f"[realtime]\nspeed = 1\n[sunspec]\nserve = {serve}\nport = {port}\n"


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def step(tmp_path, port):
    with gateway_on(tmp_path, serving(port)) as step:
        yield step


def test_a_scan_finds_each_device_with_its_ratings(step, port):
    with scanned(port, 1) as battery, scanned(port, 2) as pv:
        assert [model.model_id for model in battery.model_list] == [1, 701, 702, 703, 704, 713]
        assert [model.model_id for model in pv.model_list] == [1, 701, 702, 703, 704]
        assert (battery.common[0].SN.value, pv.common[0].SN.value) == ("b1", "pv1")
        assert battery.DERCapacity[0].WChaRteMaxRtg.cvalue == 100_000
        assert pv.DERCapacity[0].VAMaxRtg.cvalue == 90_000
        assert pv.DERCapacity[0].VNomRtg.cvalue == pytest.approx(4160 / 3**0.5, abs=0.1)
        assert battery.DERStorageCapacity[0].WHRtg.cvalue == 4_000_000
        assert battery.DERMeasureAC[0].LNV.cvalue is None  # nothing has been measured yet


def test_it_listens_on_loopback_alone_and_only_while_open(tmp_path, port):
    def listening():
        sockets = psutil.Process().net_connections()
        return [s.laddr.ip for s in sockets if s.status == "LISTEN" and s.laddr.port == port]

    with gateway_on(tmp_path, serving(port)):
        assert listening() == ["127.0.0.1"]
    assert listening() == []


def test_measurements_are_the_plants(step, port):
    outcome = step(p_kw=(-60, 30), q_kvar=(80, -9))
    volts = dict(zip(step.case.feeder.nodes, outcome.node_pu * 4160 / 3**0.5, strict=True))
    with scanned(port, 1) as battery, scanned(port, 2) as pv:
        one, three = battery.DERMeasureAC[0], pv.DERMeasureAC[0]
        assert (one.W.cvalue, one.Var.cvalue, one.PF.cvalue) == (-60_000, 80_000, -0.6)
        assert one.LNV.cvalue == pytest.approx(volts["675.3"], abs=0.1)
        assert one.A.cvalue == pytest.approx(100_000 / volts["675.3"], abs=0.01)
        assert (one.TotWhAbs.cvalue, one.TotWhInj.cvalue, one.Hz.cvalue) == (1000, 0, 60)
        soc = battery.DERStorageCapacity[0].SoC.cvalue
        assert soc == pytest.approx(100 * outcome.soc[0], abs=0.005) and soc > 50
        assert (three.ACType.value, three.W.cvalue, three.WL2.cvalue) == (2, 30_000, 10_000)
        assert three.VL2.cvalue == pytest.approx(volts["680.2"], abs=0.1)


def test_a_client_that_sees_a_steps_power_also_sees_its_charge(step, port, monkeypatch):
    show_step, reads = ServedDevice.show_step, []

    def read():
        battery.DERStorageCapacity[0].read()
        return battery.DERStorageCapacity[0].SoC.cvalue

    def show_and_dawdle(*arguments):
        show_step(*arguments)
        reads.append(client.submit(read))
        wait(reads, timeout=0.2)

    monkeypatch.setattr(ServedDevice, "show_step", show_and_dawdle)
    with scanned(port) as battery, ThreadPoolExecutor(1) as client:
        outcome = step(p_kw=(60, 0))
        assert reads[0].result() == pytest.approx(100 * outcome.soc[0], abs=0.005)


def test_an_ungrounded_feeder_gives_line_to_line_voltages(tmp_path, port):
    moved = ["feeder.model=ieee37", "battery.b1.bus=730.1.2", "pv.pv1.bus=709"]
    with gateway_on(tmp_path, serving(port), moved) as step:
        outcome = step()
        between = outcome.monitor_pu[step.case.feeder.monitors.names.index("730.1.2")]
        with scanned(port) as battery:
            assert measured(battery).LLV.cvalue == pytest.approx(4800 * between, abs=0.1)


@pytest.mark.parametrize(
    ("unit", "points", "expected"),
    [
        (1, {"WSet": 70_000}, (20, 10)),  # not enabled: the run's controller keeps the device
        (1, {"WSet": -70_000, "WSetEna": 1}, (-70, 10)),
        (1, {"WSet": 900_000, "WSetEna": 1}, (100, 0)),
        (1, {"WSetMod": 0, "WSetPct": -25, "WSetEna": 1}, (-25, 10)),
        (1, {"VarSet": -40_000, "VarSetEna": 1}, (20, -40)),
        (1, {"VarSetMod": 3, "VarSetPct": 50, "VarSetEna": 1}, (20, 50)),
        (
            1,
            {"WSet": 80_000, "WSetEna": 1, "VarSetMod": 2, "VarSetPct": 50, "VarSetEna": 1},
            (80, 30),
        ),
        (1, {"WSet": 100_000, "WSetEna": 1, "VarSet": 60_000, "VarSetEna": 1}, (100, 0)),
        (
            1,
            {"WSet": 100_000, "WSetEna": 1, "VarSet": 60_000, "VarSetEna": 1, "VarSetPri": 1},
            (80, 60),
        ),
        (2, {"WMaxLimPct": 20, "WMaxLimPctEna": 1}, (18, 0)),
        (2, {"WMaxLimPct": 80, "WMaxLimPctEna": 1}, (45, 0)),
        (2, {"WSet": 90_000, "WSetEna": 1}, (45, 0)),  # no more than the sun gives
    ],
)
def test_commands_are_laid_over_the_controllers(step, port, unit, points, expected):
    with scanned(port, unit) as device:
        command(device, **points)
    outcome = step(p_kw=(20, 45), q_kvar=(10, 0))
    totals = np.array(
        [np.bincount(step.case.fleet.owner, x) for x in (outcome.p_kw, outcome.q_kvar)]
    )
    assert totals[:, unit - 1] == pytest.approx(expected)
    assert totals[:, 2 - unit] == pytest.approx([(45, 0), (20, 10)][unit - 1])


def test_a_fixed_power_factor_follows_the_sun(step, port):
    with scanned(port, 2) as pv:
        factor = pv.DERCtlAC[0].PFWInj
        factor.PF.cvalue, factor.Ext.value = 0.8, 1
        command(pv, PFWInjEna=1)
    outcome = step(p_kw=(0, 90))
    assert (outcome.p_kw[1:].sum(), outcome.q_kvar[1:].sum()) == pytest.approx((45, -33.75))
    assert step.gateway.note == "commanded over SunSpec: pv1"


def test_a_device_out_of_service_gives_nothing_and_says_so(step, port):
    with scanned(port, 1) as battery, scanned(port, 2) as pv:
        pv.DEREnterService[0].ES.value = 0
        pv.DEREnterService[0].write()
        step.plant.set_in_service("b1", False)
        command(battery, WSet=50_000, WSetEna=1)
        assert not step().p_kw.any()
        assert (measured(battery).ConnSt.value, measured(pv).ConnSt.value) == (0, 0)


@pytest.mark.parametrize(
    ("points", "code"),
    [({"WSetEna": 7}, 3), ({"WMaxLimPct": 150}, 3), ({"WSet_SF": 3}, 2), ({"WRmp": 10}, 2)],
)
def test_a_bad_write_is_refused(step, port, points, code):
    with scanned(port) as device:
        before = device.read(40000, 360)
        with pytest.raises(ModbusClientException, match=f"exception.* {code}"):
            command(device, **points)
        assert device.read(40000, 360) == before


def test_a_client_may_write_a_whole_model_back(step, port):
    with scanned(port) as device:
        controls = device.DERCtlAC[0]
        controls.WSet.cvalue, controls.WSetEna.value = 5000, 1
        device.write(controls.model_addr, controls.get_mb())
    assert step().p_kw[0] == 5


def test_only_named_devices_are_served(tmp_path, port):
    with gateway_on(tmp_path, serving(port, '["PV1"]')), scanned(port) as only:
        assert only.common[0].SN.value == "pv1"
        with pytest.raises(Exception, match=r"exception.* 11"), scanned(port, 2):
            pass


def test_a_taken_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        with (
            pytest.raises(RunError, match=f"{port}.*sunspec.port"),
            gateway_on(tmp_path, serving(port)),
        ):
            pass


def test_a_command_reverts_unless_it_is_written_again():
    now = [0.0]
    battery = Battery(name="b", terminals=(Terminal("a.1", (0, -1)),), kva=10, kw=10, kwh=10)
    controls = Controls(battery, clock=lambda: now[0])

    def write(**points):
        block = Block(controls.settings.model, controls.settings.registers)
        for name, value in points.items():
            block[name] = value
            controls.write(controls.settings, block.model.points[name].offset, block.words(name))

    def asked_at(seconds):
        now[0] = seconds
        return controls.command(0, (-10, 10))

    write(WSet=5000, WSetRvrt=1000, WSetEnaRvrt=1, WSetRvrtTms=10, WSetEna=1)
    write(VarSet=2000, VarSetRvrtTms=12, VarSetEna=1)
    assert asked_at(9) == Command(5, 2)
    assert controls.settings["WSetRvrtRem"] == 1
    write(WSet=6000)
    assert asked_at(18) == Command(6, None)
    assert asked_at(19) == Command(1, None)
