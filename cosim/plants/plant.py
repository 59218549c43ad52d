"""The plant: it owns the true state, clips what is impossible, and lets an engine solve."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.case import Case
from cosim.devices import Envelope
from cosim.devices.tripping import Trips
from cosim.errors import InputError, did_you_mean
from cosim.network.feeder import GROUND
from cosim.plants.altered import Altered, load_errors
from cosim.plants.delayed import Delayed
from cosim.plants.drives import Drives
from cosim.plants.engine import Engine, Flow
from cosim.plants.sensors import Sensors
from cosim.plants.settling import Settling
from cosim.signals import Measurement, Outcome, Setpoints

ENGINES = ("opendss", "gridlabd", "sweep")


def open_engine(case: Case, name: str | None = None, uncommanded: bool = False) -> Engine:
    """The engine of that name, or the scenario's. See `Plant` for `uncommanded`."""
    if case.actual is not case:
        return Altered(case, lambda actual: open_engine(actual, name, uncommanded))
    as_written = uncommanded or case.uncommanded
    case = case.without_commands() if as_written else case
    active = bool(case.units and case.units.others_act)
    if active and case.scenario.feeder.control_delays:
        return Delayed(case, lambda: open_engine(case.under("fixed"), name, uncommanded))
    name = name or case.scenario.plant.engine
    engine: Engine
    if name == "opendss":
        from cosim.plants.opendss import OpendssEngine

        return OpendssEngine(case, as_written)
    if name == "gridlabd":
        from cosim.plants.gridlabd import open_gridlabd

        engine = open_gridlabd(case)
    elif name == "sweep":
        from cosim.plants.sweep import SweepEngine

        engine = SweepEngine(case)
    else:
        raise InputError(f"{name!r} is not an engine. Choose from {', '.join(ENGINES)}.")
    if case.opendss is not None and (
        active or (as_written and case.own) or case.opendss.roles.native
    ):
        from cosim.plants.regulated import Regulated

        return Regulated(case, engine, as_written)
    return engine


class Plant:
    """Steps through a case: `measure`, then `apply`.

    In an `uncommanded` plant or case, the model's own devices ignore their set-points, and do what
    the model says.
    """

    def __init__(
        self, case: Case, engine: Engine | str | None = None, uncommanded: bool = False
    ) -> None:
        self.case = case = case.without_commands() if uncommanded else case
        if engine is None or isinstance(engine, str):
            engine = open_engine(case, engine, uncommanded)
        self.engine = engine
        self._drives = Drives(case.units, case.scenario.time, engine) if case.units else None
        self.step = 0
        self.flow: Flow | None = None  # of the last step
        self.settling, self._trips = Settling(case), Trips(case.feeder, case.fleet)
        self._soc = case.fleet.initial_soc
        self._in_service = np.ones(len(case.fleet.devices), bool)
        self._load_scale = np.ones(len(case.feeder.loads))
        self._scaled: list[int] = []  # the loads whose scale is not 1
        loads = case.feeder.loads
        self._whole = np.array(
            [at if x.whole is None else x.whole for at, x in enumerate(loads)], int
        )
        self._measured = np.array([load.follows == "measured" for load in loads], bool)
        self._any_measured = bool(self._measured.any())
        own = {each.name for each in case.own} if uncommanded or case.uncommanded else set()
        self._by_itself = np.array([device.name in own for device in case.fleet.devices], bool)
        self._device_index = {each.name.lower(): at for at, each in enumerate(case.fleet.devices)}
        self._last_envelope: tuple[object, Envelope] | None = None
        self._supplied: tuple[Bools | None, Bools] = None, self._in_service
        self._source_pu: Complexes | None = None
        self._source_is_given = False
        self._load_errors = load_errors(case)[self._whole]
        self._sensors = Sensors(case) if case.scenario.sensors and not uncommanded else None
        self._readings: dict[str, Any] = {}  # the fields of `Measurement` from the step before

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the engine could not do exactly, so far."""
        return (*self.engine.warnings, *self.settling.warnings)

    def measure(self) -> Measurement:
        self._follow_source_shapes(1)
        if not self._readings and self.case.opendss is None and self._any_measured:
            idle, load = self.idle(), self._load(1)
            self._readings = {"load": self.engine.solve(load, idle.p_kw, idle.q_kvar, 0).load}
        readings: dict[str, Any] = self._readings | {"source_pu": self._source_pu}
        if self._scaled and self.case.scenario.forecast.method == "perfect":
            scaled, measured = self._load_scale[self._whole] != 1, readings.get("load")
            rest = np.nan if measured is None else measured
            if scaled.any():
                readings["load"] = np.where(scaled & np.isnan(rest), self._load(1), rest)
        if self._drives:
            readings |= {"positions": self._drives.positions, "stuck": self._drives.stuck}
        settings = dict(self.engine.settings())
        state = Measurement(
            self.step, self._soc.copy(), self._working(settings), settings, **readings
        )
        if self._sensors and not self.step:
            before = self.case.profiles.window(-1, 1).load[0] * self._load_errors
            state = replace(state, **self._sensors.before_the_run(before, state))
        return self._sensors.read(state) if self._sensors else state

    def idle(self, span: int = 1) -> Setpoints:
        """No control: batteries rest, PVs give all they have, and EVs charge at once."""
        p_kw = self._envelope(span, self._working(self.engine.settings())).idle_kw[0].copy()
        return Setpoints(self.step, p_kw, np.zeros(len(p_kw)))

    def apply(
        self,
        setpoints: Setpoints,
        span: int = 1,
        measured: Mapping[int, tuple[float, float]] | None = None,
    ) -> Outcome:
        """Hold the set-points for `span` steps.

        `measured` gives the kW and kvar of terminals that are real hardware; they are not clipped.
        """
        fleet, hours = self.case.fleet, span * self.case.scenario.step_hours
        load = self._load(span)
        before = self.engine.settings()
        working = self._working(before)
        given = np.array([setpoints.p_kw, setpoints.q_kvar], float)
        given[~np.isfinite(given)] = 0.0
        p_kw, q_kvar = given[0], given[1]
        envelope = self._envelope(span, working)
        if q_kvar.any() or (p_kw != envelope.idle_kw[0]).any():  # to idle is always possible
            p_kw, q_kvar = envelope.clip_step(p_kw, q_kvar)
        for terminal, power in (measured or {}).items():
            p_kw[terminal], q_kvar[terminal] = power

        self._follow_source_shapes(span)
        driven = self._drives.move(self.step, setpoints.positions) if self._drives else {}
        positions = self.engine.positions()
        kva = p_kw + 1j * q_kvar
        by_itself = (self._by_itself & working)[fleet.owner]
        kva.real[by_itself] = np.nan
        flow, kva = self.settling.solve(
            self.engine, load, kva, hours * 3600, working, measured or (), self._source_pu
        )
        if flow.own_kva is not None:
            kva = np.where(by_itself, flow.own_kva, kva)
        p_kw, q_kvar = kva.real, kva.imag
        soc, shortfall_kwh = envelope.after(p_kw)
        if flow.own_soc is not None:
            soc = np.where(np.isnan(flow.own_soc), soc, flow.own_soc)
        moves = {
            key: abs(now - positions.get(key, now)) for key, now in self.engine.positions().items()
        }
        settings = dict(self.engine.settings())
        monitor_pu = self._monitor_pu(flow.voltages, settings)
        loading_pu, most_loaded = self._loading(flow, settings)
        if tripped := self._trips.count:  # the sun that a trip costs counts as curtailed
            envelope = self.case.envelope(self.step, span, self._soc, self._connected(before))
        self._trips.advance(flow.voltages, hours * 3600)
        curtailed_kw = envelope.curtailed_kw(p_kw[None])[0]
        outcome = Outcome(
            step=self.step,
            p_kw=p_kw,
            q_kvar=q_kvar,
            soc=soc,
            node_pu=np.abs(flow.voltages),
            monitor_pu=monitor_pu,
            losses_kw=flow.losses_kw,
            head_p_kw=flow.head_p_kw,
            head_q_kvar=flow.head_q_kvar,
            curtailed_kw=float(curtailed_kw.sum()),
            available_kw=envelope.power.available_kw[0] * fleet.values("follows_sun"),
            shortfall_kwh=shortfall_kwh,
            unbalance=self._unbalance(flow, settings),
            loading_pu=loading_pu,
            most_loaded=most_loaded,
            settings=settings,
            tap_operations=_operations(moves, "tap") + driven.get("tap", 0),
            capacitor_operations=_operations(moves, "step") + driven.get("capacitor", 0),
            positions=self._drives.positions if self._drives else {},
            tripped=tripped,
            source_pu=self._source_pu,
        )
        self.step, self.flow = self.step + span, flow
        self._soc = outcome.soc
        seen = flow.load if self._any_measured else None
        self._readings = {
            "load": None if seen is None else np.where(self._measured, seen, np.nan),
            "voltage_pu": monitor_pu,
            "p_kw": p_kw,
            "q_kvar": q_kvar,
            "head_p_kw": flow.head_p_kw,
            "peak_kw": max(flow.head_p_kw, self._readings.get("peak_kw", -np.inf)),
        }
        if self._sensors:
            self._sensors.count(outcome.step, load, flow)
            self._readings |= {
                "head_q_kvar": flow.head_q_kvar,
                "available_kw": outcome.available_kw,
            }
        return outcome

    def set_in_service(self, device: str, in_service: bool) -> None:
        names = self._device_index
        if device.lower() not in names:
            raise InputError(f"there is no device {device!r}.{did_you_mean(device.lower(), names)}")
        self._in_service[names[device.lower()]] = in_service

    def scale_loads(self, names: Iterable[str] | None, factor: float) -> None:
        """From now on these loads, or all that follow the profile, draw `factor` times it."""
        self._load_scale[self.case.load_indices(names)] = factor
        self._scaled = np.flatnonzero(self._load_scale != 1).tolist()

    def set_soc(self, soc: Floats) -> None:
        self._soc = soc

    def set_source(self, source_pu: Complexes | None) -> None:
        """From now on, hold these in place of `Feeder.source_pu`. None changes nothing."""
        self._source_is_given |= source_pu is not None
        self._move_source(source_pu)

    def _follow_source_shapes(self, span: int) -> None:
        if not self._source_is_given and self.case.has_source_shapes:
            self._move_source(self.case.source_under(self._load(span)))

    def _move_source(self, source_pu: Complexes | None) -> None:
        if source_pu is not None and np.any(source_pu != self._source_pu):
            self._source_pu = source_pu
            self.engine.set_source(source_pu)

    def switch(self, element: str, closed: bool) -> None:
        self.engine.change(self.case.switch_settings(element, closed))

    def disturb_units(self, action: str, target: str) -> bool:
        """Apply an event to the taps or capacitors of that name. Say whether that is all of it."""
        return bool(self._drives and self._drives.suffer(action, target))

    def snapshot(self) -> dict[str, Any]:
        """All that `restore` needs. Its readings stay arrays, as few snapshots are written."""
        return {
            "step": self.step,
            "soc": self._soc.tolist(),
            "in_service": self._in_service.tolist(),
            "load_scale": [[index, float(self._load_scale[index])] for index in self._scaled],
            "settings": dict(self.engine.settings()),
            **({"devices": devices} if (devices := self.engine.snapshot()) else {}),
            **self._trips.snapshot(),
            **({"drives": self._drives.snapshot()} if self._drives else {}),
            **({"meters": self._sensors.snapshot()} if self._sensors else {}),
            "readings": {k: v for k, v in self._readings.items() if v is not None},
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take up a snapshot, on a plant that has not stepped yet."""
        self.step = state["step"]
        self._soc = np.array(state["soc"], float)
        self._in_service = np.array(state["in_service"], bool)
        for index, factor in state["load_scale"]:
            self._load_scale[index] = factor
            self._scaled.append(index)
        self._readings = {
            name: np.array(value, float) if isinstance(value, list) else value
            for name, value in state["readings"].items()
        }
        self._trips.restore(state)
        if self._sensors:
            self._sensors.restore(state["meters"])
        self.engine.skip(self.step * self.case.scenario.step_hours * 3600)
        self.engine.restore(state.get("devices", {}))
        self.engine.change(state["settings"])
        if self._drives and "drives" in state:
            self._drives.restore(state["drives"])

    def close(self) -> None:
        self.engine.close()

    def _load(self, span: int) -> Floats:
        load = self.case.profiles.held(self.step, span).load[0]
        return (load * self._load_scale[self._whole] if self._scaled else load) * self._load_errors

    def _monitor_pu(self, voltages: Complexes, settings: Mapping[str, float]) -> Floats:
        """NaN where a monitor is cut off."""
        feeder = self.case.feeder
        monitor_pu = np.abs(feeder.monitor_matrix @ voltages)
        monitor_pu[~self._energised(settings)[feeder.monitors.nodes[:, 0]]] = np.nan
        return monitor_pu

    def _working(self, settings: Mapping[str, float]) -> Bools:
        return self._connected(settings) & ~self._trips.tripped

    def _connected(self, settings: Mapping[str, float]) -> Bools:
        """Per device: in service, and with voltage at every terminal."""
        fleet, energised = self.case.fleet, self._energised(settings)
        if energised is not self._supplied[0]:
            dead = ~energised[fleet.ports] & (fleet.ports != GROUND)
            self._supplied = energised, fleet.per_device(dead.any(axis=1) * 1.0) == 0
        return self._in_service & self._supplied[1]

    def _envelope(self, span: int, working: Bools) -> Envelope:
        """`idle` and `apply` share it within a step."""
        key = self.step, span, self._soc.tobytes(), working.tobytes()
        if not self._last_envelope or self._last_envelope[0] != key:
            self._last_envelope = key, self.case.envelope(self.step, span, self._soc, working)
        return self._last_envelope[1]

    def _energised(self, settings: Mapping[str, float]) -> Bools:
        switches = {key: value for key, value in settings.items() if _is(key, "closed")}
        return self.case.actual.feeder_at(switches).energised

    def _unbalance(self, flow: Flow, settings: Mapping[str, float]) -> Floats | None:
        """At each bus whose unbalance is limited; NaN where a phase is cut off."""
        limits = self.case.limits
        if not limits.positive_sequence.shape[0]:
            return None
        voltages = np.where(self._energised(settings), flow.voltages, np.nan)
        with np.errstate(invalid="ignore", divide="ignore"):
            return limits.magnitudes(voltages)[limits.unbalance]

    def _loading(self, flow: Flow, settings: Mapping[str, float]) -> tuple[float | None, str]:
        """The highest current over its rating, and where it flows."""
        if not self.case.scenario.limits.thermal:
            return None, ""
        limits = self.case.actual.limits_at(settings)
        first = limits.currents.start
        if not len(currents := limits.magnitudes(flow.voltages)[limits.currents]):
            return None, ""
        return float(currents.max()), limits.names[first + currents.argmax()]


def _is(key: str, field: str) -> bool:
    return key.rpartition(".")[2].startswith(field)


def _operations(moves: Mapping[str, float], field: str) -> int:
    return round(sum(count for key, count in moves.items() if _is(key, field))) if moves else 0
