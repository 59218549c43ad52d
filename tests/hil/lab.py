"""A lab on loopback: an inverter that shares no code with the gateway, and scenarios for it.

The inverter's register map comes from pysunspec2's definitions, and it speaks Modbus TCP over
plain sockets.
"""

import json
import socket
import socketserver
import struct
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from importlib.resources import files

import numpy as np
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from cosim.case import load_case
from cosim.hil.gateway import Gateway
from cosim.plants.plant import Plant
from cosim.scenario.load import load_scenario
from cosim.signals import Setpoints

SIGNED = ("int16", "int32", "sunssf", "pad")
SCENARIO = """
[feeder]
model = "ieee13"
[time]
duration = "10min"
[profiles]
solar = 0.5
[[battery]]
name = "b1"
bus = "675.3"
kva = 100
kwh = 4000
[[pv]]
name = "pv1"
bus = "680"
kva = 90
balanced = true
[controller]
method = "none"
"""


def standard_points(model):
    """A model's points in register order, as the SunSpec Alliance defines them."""
    group = json.loads((files("sunspec2") / f"models/json/model_{model}.json").read_text())["group"]
    inner = [
        point | {"name": f"{each['name']}.{point['name']}"}
        for each in group.get("groups", [])
        for point in each["points"]
    ]
    return [*group["points"], *inner]


def eventually(condition, seconds=120):
    """The first true value of `condition`."""
    give_up = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < give_up, "it never happened"
        time.sleep(0.02)
    return found


def scenario_file(folder, more):
    path = folder / "lab.toml"
    path.write_text(SCENARIO + more, "utf-8")
    return path


@contextmanager
def gateway_on(folder, more, overrides=()):
    """A function that takes one step with these totals, through a gateway on a real plant."""
    case = load_case(load_scenario(scenario_file(folder, more), overrides))
    plant = Plant(case)
    owner = case.fleet.owner
    shares = np.eye(owner.max() + 1)[owner] / np.bincount(owner)
    with Gateway(case, plant) as gateway:

        def step(p_kw=(0, 45), q_kvar=(0, 0)):
            return gateway.apply(Setpoints(plant.step, shares @ p_kw, shares @ q_kvar))

        step.gateway, step.plant, step.case = gateway, plant, case
        yield step


@contextmanager
def running(scenario, out, *arguments):
    """`cosim run` in the background."""
    command = [sys.executable, "-m", "cosim", "run", str(scenario), "--out", str(out), *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def scanned(port, unit=1):
    device = SunSpecModbusClientDeviceTCP(unit, "127.0.0.1", port, timeout=30)
    try:
        device.scan()
        yield device
    finally:
        device.disconnect()


def command(device, **points):
    """Write points of model 704 with pysunspec2."""
    controls = device.DERCtlAC[0]
    for name, value in points.items():
        getattr(controls, name).cvalue = value
    controls.write()


def measured(device):
    device.DERMeasureAC[0].read()
    return device.DERMeasureAC[0]


class ModbusDevice:
    """A SunSpec map in which no point is implemented yet. Subclasses `refresh` and `take`."""

    def __init__(self, base, models):
        self.registers = {base: 0x5375, base + 1: 0x6E53}
        self.points, self.writes, self.functions = {}, [], set()
        self.delay, self.deaf, self._connections = 0, False, []
        address = base + 2
        for model in models:
            points = standard_points(model)
            for point in points:
                self.points[model, point["name"]] = (address, point)
                self.set(model, point["name"], None)
                address += point["size"]
            self.set(model, "ID", model)
            self.set(model, "L", sum(point["size"] for point in points) - 2)
        self.registers |= {address: 0xFFFF, address + 1: 0}

    def set(self, model, name, value):
        address, point = self.points[model, name]
        size, signed = point["size"], point["type"] in SIGNED
        if point["type"] == "float32":
            raw = struct.pack(">f", float("nan") if value is None else value)
        elif point["type"] == "string":
            raw = (value or "").encode().ljust(2 * size, b"\0")
        else:
            absent = -(2 ** (16 * size - 1)) if signed else 2 ** (16 * size) - 1
            raw = (absent if value is None else value).to_bytes(2 * size, signed=signed)
        self.registers.update(enumerate(struct.unpack(f">{size}H", raw), address))

    def get(self, name, model=704):
        """A point in counts; None where it is not implemented."""
        address, point = self.points[model, name]
        words = [self.registers[address + index] for index in range(point["size"])]
        raw = struct.pack(f">{len(words)}H", *words)
        signed = point["type"] in SIGNED
        absent = b"\x80".ljust(len(raw), b"\0") if signed else b"\xff" * len(raw)
        return None if raw == absent else int.from_bytes(raw, signed=signed)

    def answer(self, request):
        function, address, count = struct.unpack(">BHH", request[:5])
        self.functions.add(function)
        addresses = range(address, address + count)
        if function not in (3, 16) or count > 125 or not self.registers.keys() >= set(addresses):
            return bytes([function | 0x80, 2])
        if function == 3:
            self.refresh()
            return struct.pack(f">BB{count}H", 3, 2 * count, *map(self.registers.get, addresses))
        refusal = self.take(address, struct.unpack(f">{count}H", request[6:]))
        return bytes([function | 0x80, refusal]) if refusal else request[:5]

    def __enter__(self):
        inverter = self

        class Handler(socketserver.StreamRequestHandler):
            def handle(self):
                inverter._connections.append(self.connection)
                with suppress(OSError):
                    while len(head := self.rfile.read(7)) == 7:
                        request = self.rfile.read(int.from_bytes(head[4:6]) - 1)
                        answer = inverter.answer(request)
                        time.sleep(inverter.delay)
                        length = struct.pack(">H", len(answer) + 1)
                        self.wfile.write(head[:4] + length + head[6:] + answer)

        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
        self._server.daemon_threads = True
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def section(self, device="b1", **keys):
        """Its table in a scenario. The long time-out is for a busy test machine."""
        keys = {"port": self.port, "scale": 10, "settle": "0s", "timeout": "20s"} | keys
        keys |= {"device": device, "host": "127.0.0.1"}
        lines = (f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        return "[[sunspec.inverter]]\n" + "".join(lines)

    def hang_up(self):
        for connection in self._connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def __exit__(self, *error):
        self._server.shutdown()
        self._server.server_close()
        self.hang_up()


class LabInverter(ModbusDevice):
    """A 10 kVA, 8 kW inverter that gives 90% of what it is asked for."""

    def __init__(self, base=40000, models=(1, 701, 702, 713, 704), without=()):
        super().__init__(base, models)
        self.timers_run, self._ends = True, {}
        controls = {
            point["name"]: 0 for point in standard_points(704)[2:] if "PF" not in point["name"]
        }
        for model, values in {
            701: {"W_SF": 0, "Var_SF": -1, "W": 0, "Var": 0},
            702: {"W_SF": 1, "VA_SF": 2, "Var_SF": 0, "WMaxRtg": 800, "VAMaxRtg": 100}
            | {"WChaRteMaxRtg": 700, "WChaRteMax": 500, "VarMaxInjRtg": 7000, "VarMaxAbsRtg": 4000},
            704: controls | {"WSet_SF": 1, "WSetPct_SF": -1, "WMaxLimPct_SF": -1, "WSetPct": 777},
        }.items():
            for name, value in values.items():
                if model in models and name not in without:
                    self.set(model, name, value)

    @property
    def asked(self):
        """The W and var that it is set to, once its timers have had their say."""
        for function, end in list(self._ends.items()):
            self.set(704, f"{function}RvrtRem", max(int(end - time.monotonic() + 1), 0))
            if time.monotonic() > end:
                self._ends.pop(function, None)
                for name in (function, f"{function}Ena"):
                    self.set(704, name, self.get(f"{name}Rvrt"))
        get, watts, vars_ = self.get, 3000, 0  # left alone, it runs its own programme
        if get("WSetEna"):
            watts = 10 * get("WSet") if get("WSetMod") else 8 * get("WSetPct")
        elif get("WMaxLimPctEna"):
            watts = 8 * get("WMaxLimPct")
        if get("VarSetEna"):
            vars_ = get("VarSet") if get("VarSetMod") == 4 else 80 * get("VarSetPct")
        return watts, vars_

    def refresh(self):
        if (704, "ID") in self.points and (701, "ID") in self.points:
            watts, vars_ = self.asked
            self.set(701, "W", round(0.9 * watts))
            self.set(701, "Var", max(min(round(9 * vars_), 32767), -32767))

    def take(self, address, words):
        if not self.deaf:
            self.registers.update(enumerate(words, address))
        for function in ("WSet", "VarSet", "WMaxLimPct"):
            enabled = address == self.points[704, f"{function}Ena"][0]
            if enabled and self.timers_run and (seconds := self.get(f"{function}RvrtTms")):
                self._ends[function] = time.monotonic() + seconds
        self.writes.append(self.asked)
