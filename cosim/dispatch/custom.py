"""A user's own controller: a class with `decide(state)`, named in the scenario."""

import importlib
import sys
import traceback
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any
from zlib import crc32

import numpy as np

from cosim.arrays import Floats
from cosim.devices import Fleet
from cosim.dispatch.model.problem import Horizon, SolverFailure
from cosim.dispatch.planners import first_flow, uncontrolled_kw
from cosim.errors import InputError, did_you_mean
from cosim.network.feeder import GROUND, Feeder
from cosim.network.positions.chosen import Units, commanded
from cosim.scenario.schema import Scenario
from cosim.signals import Measurement


@dataclass(frozen=True, kw_only=True)
class DeviceState:
    """One device at the start of a step. Power is positive into the grid.

    What does not apply to its kind is None.

    Attributes:
        name: Its name in the scenario.
        kind: The name of its table in a scenario, such as "battery", "pv" or "ev".
        terminals: The names of its terminals.
        kva: The inverter's rating, in kVA.
        kw: The real power rating, in kW.
        kwh: A battery's capacity, or the energy of an EV's present session, in kWh.
        soc: The state of charge, from 0 to 1. For an EV, how far its present session has come.
        sun_kw: What a PV is forecast to have in this step, in kW.
        needed_kwh: What a plugged-in EV has yet to draw, in kWh.
        depart: When that EV leaves.
        in_service: False while the device is out of service.
        voltage_pu: The voltage of each terminal in the last step, in p.u.
        p_kw: The real power of all terminals in the last step, in kW.
        q_kvar: The reactive power of all terminals in the last step, in kvar.
    """

    name: str
    kind: str
    terminals: tuple[str, ...]
    kva: float
    kw: float
    kwh: float | None = None
    soc: float | None = None
    sun_kw: float | None = None
    needed_kwh: float | None = None
    depart: datetime | None = None
    in_service: bool
    voltage_pu: tuple[float, ...]
    p_kw: float
    q_kvar: float


@dataclass(frozen=True, kw_only=True)
class State:
    """What a controller of your own knows at the start of a step: the argument of its `decide`.

    Attributes:
        step: The step's number, from 0.
        time: The start of the step.
        devices: Each device, by name.
        voltage_pu: The voltage of each node in the last step, in p.u.
        head_p_kw: The real power into the feeder in the last step, in kW.
        hours: The length of each row of the forecast, in hours. The first row is this step.
        forecast: Arrays over those rows. "load" and "solar" are mean shares of nominal power.
            Where the scenario gives them, "price" is per MWh and the targets are in kW or kvar.
        positions: The position of each dispatched tap and capacitor.
        stuck: The taps and capacitors that are known to follow no command.
    """

    step: int
    time: datetime
    devices: Mapping[str, DeviceState]
    voltage_pu: Mapping[str, float]
    head_p_kw: float
    hours: Floats
    forecast: Mapping[str, Floats]
    positions: Mapping[str, int] = field(default_factory=dict)
    stuck: tuple[str, ...] = ()


class Custom:
    def __init__(
        self,
        scenario: Scenario,
        feeder: Feeder,
        fleet: Fleet,
        sun_is_known: bool,
        units: Units | None = None,
    ) -> None:
        self._units = units
        self.positions: Mapping[str, int] = {}  # as last commanded
        self._time, self._sun_is_known = scenario.time, sun_is_known
        self._own = _construct(scenario)
        self._index = {device.name: index for index, device in enumerate(fleet.devices)}
        self._terminals = np.split(np.arange(len(fleet.owner)), np.cumsum(fleet.counts))[:-1]
        self._monitors = _monitors_at(feeder, fleet)

    def __call__(self, horizon: Horizon, measurement: Measurement) -> tuple[Floats, Floats]:
        state = self._state(horizon, measurement)
        try:
            answer = self._own.decide(state)
        except (Exception, SystemExit) as error:
            raise SolverFailure(f"your controller raised {_describe(error)}") from error
        p_kw = uncontrolled_kw(horizon, self._sun_is_known)[0].copy()
        q_kvar = np.zeros_like(p_kw)
        if not isinstance(answer, Mapping):
            raise SolverFailure(f"decide must return {{name: (p_kw, q_kvar)}}, not {answer!r:.60}")
        units = self._units
        moves = {
            n: answer[n] for n in answer if n not in self._index and units and units.find(str(n))
        }
        try:
            self.positions = commanded(units, moves)
        except ValueError as error:
            raise SolverFailure(f"decide: {error}") from None
        for name, setpoint in answer.items():
            if name in moves:
                continue
            if name not in self._index:
                hint = did_you_mean(str(name), [*self._index, *measurement.positions])
                raise SolverFailure(f"decide named {name!r}, which is not a device.{hint}")
            terminals = self._terminals[self._index[name]]
            try:
                p, q = setpoint
                q_kvar[terminals] = _per_terminal(q, len(terminals))
                if p is not None:
                    p_kw[terminals] = _per_terminal(p, len(terminals))
            except (TypeError, ValueError):
                if not horizon.in_service[self._index[name]]:
                    continue  # it may have no voltage, and so a set-point that is no number
                raise SolverFailure(
                    f"decide gave {name} {setpoint!r:.60}. Give (p_kw, q_kvar), each a finite "
                    f"number or a list of {len(terminals)}, one for each terminal"
                ) from None
        return p_kw, q_kvar

    def snapshot(self) -> Any:
        return self._own.snapshot() if hasattr(self._own, "snapshot") else None

    def restore(self, state: Any) -> None:
        if hasattr(self._own, "restore"):
            self._own.restore(state)

    def _state(self, horizon: Horizon, measured: Measurement) -> State:
        problem, given, fleet = horizon.problem, horizon.conditions, horizon.problem.fleet
        idle_kw = horizon.envelope.idle_kw[0]
        p_kw = idle_kw if measured.p_kw is None else measured.p_kw
        q_kvar = 0 * idle_kw if measured.q_kvar is None else measured.q_kvar
        volts, head = measured.voltage_pu, measured.head_p_kw
        modelled = cache(lambda: first_flow(horizon, p_kw, q_kvar))  # stands in for no reading
        volts = problem.network.monitor_pu(modelled()) if volts is None else volts
        head = float(problem.network.head_kva(modelled()).real) if head is None else head
        unread = [
            monitor
            for terminal in np.flatnonzero(horizon.in_service[fleet.owner])
            for monitor in self._monitors[terminal]
            if np.isnan(volts[monitor])
        ]
        if unread:  # such as at a device that has just been reconnected
            volts = volts.copy()
            volts[unread] = problem.network.monitor_pu(modelled())[unread]

        devices, soc = {}, dict(zip(fleet.stores.tolist(), horizon.soc.tolist(), strict=True))
        for index, (device, own) in enumerate(zip(fleet.devices, self._terminals, strict=True)):
            devices[device.name] = DeviceState(
                name=device.name,
                kind=device.kind,
                terminals=tuple(terminal.name for terminal in device.terminals),
                kva=device.kva,
                kw=device.kw,
                **device.state(soc.get(index, np.nan), horizon.start_hours, self._time),
                sun_kw=float(idle_kw[own].sum()) if device.follows_sun else None,
                in_service=bool(horizon.in_service[index]),
                voltage_pu=tuple(_mean(volts[self._monitors[each]]) for each in own),
                p_kw=float(p_kw[own].sum()),
                q_kvar=float(q_kvar[own].sum()),
            )
        shares = {"load": given.load, "solar": given.solar}
        forecast = {name: values.mean(axis=1) for name, values in shares.items() if values.size}
        return State(
            step=measured.step,
            time=self._time.start.replace(tzinfo=None) + measured.step * self._time.step,
            devices=devices,
            voltage_pu=dict(zip(problem.feeder.monitors.names, volts.tolist(), strict=True)),
            head_p_kw=head,
            hours=horizon.hours.copy(),
            positions=dict(measured.positions),
            stuck=tuple(measured.stuck),
            forecast=forecast | {name: values.copy() for name, values in given.series.items()},
        )


def _mean(values: Floats) -> float:
    return float(values.mean()) if values.size else np.nan


def _monitors_at(feeder: Feeder, fleet: Fleet) -> list[list[int]]:
    """Per terminal, the monitor across it, or else those at its nodes."""
    pairs, at_node = feeder.monitors.nodes.tolist(), defaultdict(list)
    for monitor, pair in enumerate(pairs):
        for node in set(pair) - {GROUND}:
            at_node[node].append(monitor)
    found = []
    for terminal in fleet.terminals:
        touching = sorted({monitor for node in terminal.nodes for monitor in at_node[node]})
        found.append([m for m in touching if set(pairs[m]) <= set(terminal.nodes)] or touching)
    return found


def _per_terminal(value: Any, count: int) -> Floats:
    values = np.asarray(value, float)
    if not np.isfinite(values).all() or values.shape not in ((), (count,)):
        raise ValueError(value)
    return values if values.shape else np.full(count, values / count)


def _describe(error: BaseException) -> str:
    """The error, with the first line outside this package and Python's importer."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if f.filename != __file__ and "importlib" not in f.filename]
    where = f" at {Path(own[0].filename).name}, line {own[0].lineno}" if own else ""
    return f"{type(error).__name__}{where}: {error}"


def _construct(scenario: Scenario) -> Any:
    settings, where = scenario.controller, f"{scenario.source}: controller.class"
    home, _, name = str(settings.class_).rpartition(":")
    try:
        file = settings.class_file
        module = _import_file(file) if file else importlib.import_module(home)
    except (Exception, SystemExit) as error:
        raise InputError(f"{where}: importing {home} failed with {_describe(error)}") from None
    classes = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    if name not in classes:
        raise InputError(f"{where}: {home} has no class {name!r}.{did_you_mean(name, classes)}")
    if not callable(getattr(classes[name], "decide", None)):
        raise InputError(f"{where}: {name} needs a method decide(self, state).")
    try:
        return classes[name](**settings.options)
    except Exception as error:
        raise InputError(
            f"{where}: building {name} from controller.options failed with {_describe(error)}"
        ) from None


def _import_file(path: Path) -> ModuleType:
    """Under a name of its own, so that it hides no package; it may import its neighbours."""
    name = f"cosim_controller_{crc32(bytes(path)):08x}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
