"""Simulated devices in models 101 to 124, as pysunspec2 sees and commands them."""

import pytest
from sunspec2.modbus.modbus import ModbusClientException

import cosim
from cosim.devices import Battery, Terminal
from cosim.hil.block import Block
from cosim.hil.controls import Command
from cosim.hil.legacy_controls import LegacyControls
from tests.hil.lab import command, gateway_on, scanned
from tests.support import free_port


@pytest.fixture(scope="module")
def port():
    return free_port()


def serving(port, models):
    return f"[realtime]\nspeed = 1\n[sunspec]\nserve = true\nport = {port}\nmodels = {models}\n"


def write(device, number, **points):
    model = device.models[number][0]
    for name, value in points.items():
        getattr(model, name).cvalue = value
    model.write()


@pytest.mark.parametrize(("series", "one", "three"), [(100, 101, 103), (110, 111, 113)])
def test_measurements_and_ratings_are_the_plants(tmp_path, port, series, one, three):
    with gateway_on(tmp_path, serving(port, series)) as step:
        outcome = step(p_kw=(-60, 30), q_kvar=(80, 40))
        volts = dict(zip(step.case.feeder.nodes, outcome.node_pu * 4160 / 3**0.5, strict=True))
        with scanned(port, 1) as battery, scanned(port, 2) as pv:
            assert [m.model_id for m in battery.model_list] == [1, one, 120, 121, 122, 123, 124]
            assert [m.model_id for m in pv.model_list] == [1, three, 120, 121, 122, 123]
            meter = battery.models[one][0]
            assert (meter.W.cvalue, meter.VAr.cvalue, meter.PF.cvalue) == (-60_000, 80_000, 60)
            meter = pv.models[three][0]
            assert (meter.W.cvalue, meter.PF.cvalue, meter.WH.cvalue) == (30_000, -60, 500)
            assert meter.PhVphB.cvalue == pytest.approx(volts["680.2"], abs=0.1)
            assert (meter.Hz.cvalue, meter.St.value) == (60, 4)
            assert pv.nameplate[0].VARtg.cvalue == pv.settings[0].WMax.cvalue == 90_000
            storage = battery.storage_basic[0]
            assert (storage.WChaMax.cvalue, storage.ChaSt.value) == (100_000, 4)
            assert storage.ChaState.cvalue == pytest.approx(100 * outcome.soc[0], abs=0.005)
        assert cosim.scan("127.0.0.1", port=port)["battery"]["real_power"] == [
            "OutWRte and InWRte of model 124"
        ]


@pytest.mark.parametrize(
    ("unit", "model", "points", "expected"),
    [
        (1, 124, {"OutWRte": 10}, (20, 10)),  # not enabled
        (1, 124, {"OutWRte": 10, "StorCtl_Mod": 2}, (10, 10)),
        (1, 124, {"OutWRte": -40, "StorCtl_Mod": 2}, (-40, 10)),
        (1, 124, {"OutWRte": -40, "StorCtl_Mod": 2, "ChaGriSet": 0}, (0, 10)),
        (1, 124, {"OutWRte": 70, "InWRte": -70, "StorCtl_Mod": 3}, (70, 10)),
        (1, 123, {"VArWMaxPct": -30, "VArPct_Ena": 1}, (20, -30)),
        (1, 123, {"Conn": 0}, (0, 0)),
        (2, 123, {"WMaxLimPct": 20, "WMaxLim_Ena": 1}, (18, 0)),
        (2, 123, {"VArMaxPct": 50, "VArPct_Mod": 2, "VArPct_Ena": 1}, (45, 45)),
        (2, 123, {"OutPFSet": 0.8, "OutPFSet_Ena": 1}, (45, -33.75)),
    ],
)
def test_commands_are_laid_over_the_controllers(tmp_path, port, unit, model, points, expected):
    with gateway_on(tmp_path, serving(port, [100, 700])) as step, scanned(port, unit) as device:
        write(device, model, **points)
        outcome = step(p_kw=(20, 45), q_kvar=(10, 0))
    own = step.case.fleet.owner == unit - 1
    assert (outcome.p_kw[own].sum(), outcome.q_kvar[own].sum()) == pytest.approx(expected)


def test_a_limit_in_the_older_models_holds_a_newer_set_point(tmp_path, port):
    with gateway_on(tmp_path, serving(port, [100, 700])) as step, scanned(port) as device:
        command(device, WSet=80_000, WSetEna=1)
        write(device, 123, WMaxLimPct=50, WMaxLim_Ena=1)
        assert step().p_kw[0] == pytest.approx(50)


def test_every_read_only_point_refuses_any_write(tmp_path, port):
    tried = 0
    with gateway_on(tmp_path, serving(port, [100, 110, 700])), scanned(port) as device:
        command(device, WSetRvrtTms=600, WSetEna=1)
        for model in device.model_list:
            for point in model.points.values():
                if point.pdef.get("access") == "RW":
                    continue
                address = model.model_addr + point.offset
                for words in (device.read(address, point.len), b"\0\5" * point.len):
                    with pytest.raises(ModbusClientException, match=r"exception.* 2"):
                        device.write(address, words)
                tried += 1
    assert tried > 250


def test_a_timer_releases_the_device():
    now = [0.0]
    battery = Battery(name="b", terminals=(Terminal("a.1", (0, -1)),), kva=10, kw=10, kwh=10)
    controls = LegacyControls(battery, clock=lambda: now[0])
    block = Block(controls.storage.model, controls.storage.registers)
    for name, value in {"InWRte": -50, "InOutWRte_RvrtTms": 10, "StorCtl_Mod": 1}.items():
        block[name] = value
        controls.write(controls.storage, block.model.points[name].offset, block.words(name))
    now[0] = 9
    assert controls.command(0, (-10, 10)) == Command(5, None)
    now[0] = 10
    assert controls.command(0, (-10, 10)) == Command(None, None)
