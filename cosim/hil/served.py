"""A simulated battery or PV as the register map of a SunSpec device."""

import math
import threading
from collections.abc import Collection, Sequence
from importlib.metadata import version

import numpy as np

from cosim.arrays import Floats
from cosim.devices import Battery, Inverter
from cosim.hil import models
from cosim.hil.block import Block, power_of_ten
from cosim.hil.controls import Command, Controls, NotWritable, TimedControls
from cosim.hil.legacy_served import LegacyMap
from cosim.network.feeder import GROUND, Feeder
from cosim.signals import Outcome

_OFF, _STARTING, _RUNNING = 0, 2, 3  # InvSt
_GRID_FOLLOWING = 0b1  # DERMode
_MAX_W_AND_FIXED_W_VAR_PF = 0b1111  # CtrlModes
_COUNTS = 32000  # what a signed register holds, with room for rounding


class ServedDevice:
    """The server's thread reads and writes registers; the plant's calls the rest."""

    def __init__(
        self, device: Inverter, unit: int, feeder: Feeder, series: Collection[int]
    ) -> None:
        self.device, self.unit, self._feeder = device, unit, feeder
        self.lock = threading.RLock()
        self._measurement, self._storage = Block(models.MEASUREMENT), Block(models.STORAGE)
        self._energy = dict.fromkeys(("TotWhInj", "TotWhAbs", "TotVarhInj", "TotVarhAbs"), 0.0)
        monitors = feeder.monitors.nodes.tolist()
        self._monitor = {frozenset(nodes): index for index, nodes in enumerate(monitors)}
        self._base_volts = feeder.base_kv[device.terminals[0].nodes[0]] * 1000

        self._blocks = [self._common()]
        self._controls: list[TimedControls] = []
        self._legacy = None
        if older := set(series) - {700}:
            self._legacy = LegacyMap(device, older, self._scales(), self._base_volts)
            self._controls.append(self._legacy.controls)
            self._blocks += self._legacy.blocks
        if 700 in series:
            self._controls.insert(0, Controls(device))
            self._blocks += [self._measurement, self._capacity(), *self._controls[0].blocks]
            self._blocks += [self._storage] if isinstance(device, Battery) else []
        self._start_measurement()
        if isinstance(device, Battery):
            self._storage.update({"WH_SF": power_of_ten(device.kwh * 1000, 65000), "Pct_SF": -2})
            self._storage.update({"WHRtg": device.kwh * 1000, "SoH": 100, "Sta": 0})
            self.show_charge(device.soc)

    def registers(self) -> list[int]:
        """The whole map, from the marker to the end model."""
        with self.lock:
            for controls in self._controls:
                controls.run_timers()
            if self._legacy:
                self._legacy.refresh()
            words = [word for block in self._blocks for word in block.registers]
        return [*models.MARKER, *words, models.END_ID, 0]

    def write(self, offset: int, words: Sequence[int]) -> None:
        """Write at an offset from the marker. Raises `NotWritable` or `OutOfRange`."""
        offset -= len(models.MARKER)
        with self.lock:
            for block in self._blocks:
                for controls in self._controls:
                    if 0 <= offset < block.model.size and block in controls.blocks:
                        return controls.write(block, offset, words)
                offset -= block.model.size
        raise NotWritable

    def command(self, p_kw: float, possible_kw: tuple[float, float]) -> Command:
        """The older models act last, as they hold limits where model 704 holds set-points."""
        asked_kw = asked_kvar = None
        with self.lock:
            for controls in self._controls:
                command = controls.command(p_kw if asked_kw is None else asked_kw, possible_kw)
                if not controls.connected:
                    return command
                asked_kw = asked_kw if command.p_kw is None else command.p_kw
                asked_kvar = asked_kvar if command.q_kvar is None else command.q_kvar
        return Command(asked_kw, asked_kvar)

    def show_charge(self, soc: float) -> None:
        assert isinstance(self.device, Battery)
        with self.lock:
            self._storage.update({"SoC": 100 * soc, "WHAvail": soc * self.device.kwh * 1000})
            if self._legacy:
                self._legacy.show_charge(soc)

    def show_step(self, outcome: Outcome, terminals: slice, in_service: bool, hours: float) -> None:
        """Put a finished step into the measurement models."""
        watts, vars_ = outcome.p_kw[terminals] * 1000, outcome.q_kvar[terminals] * 1000
        for unit, total in (("Wh", watts.sum()), ("Varh", vars_.sum())):
            self._energy[f"Tot{unit}{'Inj' if total > 0 else 'Abs'}"] += abs(total) * hours
        on = in_service and all(controls.connected for controls in self._controls)
        points = {"St": on, "ConnSt": on, "InvSt": _RUNNING if on else _OFF, **self._energy}
        points |= _powers("", watts.sum(), vars_.sum())
        points |= self._voltages_and_currents(outcome, np.hypot(watts, vars_))
        for phase, (p, q) in enumerate(zip(watts[:3], vars_[:3], strict=True), start=1):
            points |= _powers(f"L{phase}", p, q)
        with self.lock:
            self._measurement.update(points)
            if self._legacy:
                self._legacy.show(points)

    def _voltages_and_currents(self, outcome: Outcome, volt_amperes: Floats) -> dict[str, float]:
        points, to_ground, between, amperes = {}, [], [], 0.0
        for index, terminal in enumerate(self.device.terminals[:3]):
            phase, (first, second) = index + 1, terminal.nodes
            across = outcome.node_pu[first] * self._base_volts
            points[f"VL{phase}"] = across
            if second != GROUND:
                # The plant reports magnitudes, so only a monitored pair's voltage is known.
                monitor = self._monitor.get(frozenset(terminal.nodes))
                scale = math.nan if monitor is None else self._feeder.monitors.scale[monitor]
                across = outcome.monitor_pu[monitor or 0] / scale * self._base_volts
                if scale == 1:  # the second node is a neutral
                    points[f"VL{phase}"] = across
                else:
                    points[f"VL{phase}L{phase % 3 + 1}"] = across
                    between.append(across)
            to_ground.append(points[f"VL{phase}"])
            points[f"AL{phase}"] = volt_amperes[index] / across if across else 0.0
            amperes += points[f"AL{phase}"]
        line_to_line = np.mean(between) if between else math.nan
        return {**points, "A": amperes, "LNV": float(np.mean(to_ground)), "LLV": line_to_line}

    def _common(self) -> Block:
        block, device = Block(models.COMMON), self.device
        kind = type(device).__name__.lower()
        block.update({"Mn": "feeder-cosim", "Md": kind, "SN": device.name, "DA": self.unit})
        block.update({"Opt": device.terminals[0].name.split(".")[0], "Vr": version("feeder-cosim")})
        return block

    def _scales(self) -> dict[str, float]:
        volt_amperes = self.device.kva * 1000
        power = power_of_ten(volt_amperes, _COUNTS)
        return {
            **dict.fromkeys(("W_SF", "VA_SF", "Var_SF"), power),
            "PF_SF": -3,
            "V_SF": power_of_ten(2.2 * self._base_volts, 2 * _COUNTS),
            "A_SF": power_of_ten(2 * volt_amperes / self._base_volts, _COUNTS),
        }

    def _capacity(self) -> Block:
        block, device = Block(models.CAPACITY), self.device
        watts = min(device.kw, device.kva) * 1000
        block.update(self._scales())
        block.update(dict.fromkeys(("VAMaxRtg", "VarMaxInjRtg", "VarMaxAbsRtg"), device.kva * 1000))
        block.update({"WMaxRtg": watts, "VNomRtg": self._base_volts})
        block["CtrlModes"] = _MAX_W_AND_FIXED_W_VAR_PF
        if isinstance(device, Battery):
            block.update({"WChaRteMaxRtg": watts, "WDisChaRteMaxRtg": watts})
        return block

    def _start_measurement(self) -> None:
        block = self._measurement
        block.update({**self._scales(), "Hz_SF": -3, "TotWh_SF": 0, "TotVarh_SF": 0})
        block.update({"ACType": min(len(self.device.terminals), 3) - 1, "InvSt": _STARTING})
        points = {"St": 1, "Hz": self._feeder.frequency_hz, **_powers("", 0, 0), **self._energy}
        block.update({"ConnSt": 1, "Alrm": 0, "DERMode": _GRID_FOLLOWING, **points})
        if self._legacy:
            self._legacy.show(points, started=False)


def _powers(suffix: str, watts: float, vars_: float) -> dict[str, float]:
    apparent = math.hypot(watts, vars_)
    values = {"W": watts, "Var": vars_, "VA": apparent, "PF": watts / apparent if apparent else 1}
    return {name + suffix: value for name, value in values.items()}
