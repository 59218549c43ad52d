"""The JSON messages between plant and controller, checked on arrival.

Arrays follow the order given in the layout message. A reading that does not exist is null, and
NaN or infinity is an error. Unknown keys are ignored, so that later releases may add some.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import PydanticSerializationError, from_json, to_json

from cosim.arrays import Floats
from cosim.errors import RunError
from cosim.federation import protocol
from cosim.network.feeder import GROUND
from cosim.network.positions.chosen import commanded
from cosim.signals import Decision, Measurement, Outcome, Setpoints

if TYPE_CHECKING:
    from cosim.case import Case

FORMAT = 1

Readings = list[float | None] | None


class _Message(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    step: int = Field(ge=0)


class _State(_Message):
    soc: list[float]
    in_service: list[bool] | None = None
    settings: dict[str, float] = {}
    load: Readings = None
    voltage_pu: Readings = None
    p_kw: list[float] | None = None
    q_kvar: list[float] | None = None
    head_p_kw: float | None = None
    head_q_kvar: float | None = None
    available_kw: list[float] | None = None
    meter_kw: Readings = None
    peak_kw: float | None = None
    source_pu: list[float] | None = None
    source_degrees: list[float] | None = None
    series: dict[str, Annotated[list[float], Field(min_length=1)]] = {}
    positions: dict[str, int] = {}
    stuck: list[str] = []


class _Setpoints(_Message):
    p_kw: list[float | None]
    q_kvar: list[float | None]
    positions: dict[str, float] = {}
    status: str = "outside"
    note: str = ""
    predicted_pu: Readings = None
    estimated_pu: Readings = None
    deviation_pu: Readings = None
    objective: float | None = None
    lower_bound: float | None = None
    gap_percent: float | None = None
    solve_seconds: float | None = None
    figures: dict[str, float | None] = {}
    memory: Any = None


class _Result(_Message):
    p_kw: list[float]
    q_kvar: list[float]
    soc: list[float]
    node_pu: Readings = None
    monitor_pu: Readings = None
    losses_kw: float | None = None
    head_p_kw: float | None = None
    head_q_kvar: float | None = None
    curtailed_kw: float | None = None
    available_kw: list[float] | None = None
    shortfall_kwh: list[float] | None = None
    unbalance: Readings = None
    loading_pu: float | None = None
    most_loaded: str = ""
    settings: dict[str, float] = {}
    tap_operations: int = 0
    capacitor_operations: int = 0
    positions: dict[str, int] = {}


M = TypeVar("M", bound=_Message)


class Messages:
    """Encodes and decodes the messages of one case."""

    def __init__(self, case: "Case") -> None:
        self._case = case
        self.keys = protocol.Keys(case.scenario.federation.prefix)
        fleet, feeder = case.fleet, case.feeder
        terminals = (len(fleet.terminals), "terminal")
        nodes, monitors = (len(feeder.nodes), "node"), (len(feeder.monitors.names), "monitor")
        self._lengths = {
            "p_kw": terminals,
            "q_kvar": terminals,
            "soc": (
                len(fleet.stores),
                "battery" if len(fleet.stores) == len(fleet.batteries) else "store",
            ),
            "shortfall_kwh": (len(fleet.stores), "store"),
            "available_kw": (len(fleet.devices), "device"),
            "unbalance": (case.limits.positive_sequence.shape[0], "three-phase bus"),
            "in_service": (len(fleet.devices), "device"),
            "load": (len(feeder.loads), "load"),
            "meter_kw": (len(feeder.loads), "load"),
            "estimated_pu": monitors,
            "deviation_pu": monitors,
            "predicted_pu": nodes,
            "node_pu": nodes,
            "voltage_pu": monitors,
            "monitor_pu": monitors,
            "source_pu": (len(feeder.source_pu), "source phase"),
            "source_degrees": (len(feeder.source_pu), "source phase"),
        }

    def layout(self) -> dict[str, Any]:
        """What every array's entries stand for, and the steps of the run."""
        scenario, fleet, feeder = self._case.scenario, self._case.fleet, self._case.feeder
        return {
            "format": FORMAT,
            "start": self._time(0).isoformat(),
            "step_seconds": scenario.time.step.total_seconds(),
            "first_step": 0,
            "steps": scenario.steps,
            "devices": [device.layout() for device in fleet.devices],
            "terminals": [
                {
                    "device": device.name,
                    "name": each.name,
                    "kva": device.kva / len(device.terminals),
                }
                for device in fleet.devices
                for each in device.terminals
            ],
            "units": units.layout() if (units := self._case.units) else [],
            "nodes": list(feeder.nodes),
            "monitors": list(feeder.monitors.names),
            "loads": [load.name for load in feeder.loads],
        }

    def encode_state(self, measurement: Measurement) -> str:
        return self._encode_step(measurement)

    def encode_result(self, outcome: Outcome) -> str:
        return self._encode_step(outcome)

    def encode_setpoints(self, decision: Decision, memory: Any = None) -> str:
        """`memory` is the controller's own state, which the plant keeps for a resumed run."""
        setpoints = decision.setpoints
        _check_finite(setpoints)
        rest = {key: value for key, value in vars(decision).items() if key != "setpoints"}
        return _encode_answer(vars(setpoints) | rest | ({"memory": memory} if memory else {}))

    def device_scalars(self, power: Setpoints | Outcome) -> dict[str, float]:
        """The plain-number keys of each device, summed over its terminals."""
        fleet = self._case.fleet
        side: protocol.Side = "plant" if isinstance(power, Outcome) else "controller"
        totals = {name: fleet.per_device(getattr(power, name)) for name in protocol.DEVICE_SCALARS}
        scalars = {
            self.keys.device(side, device.name, quantity): value
            for quantity, values in totals.items()
            for device, value in zip(fleet.devices, values.tolist(), strict=True)
        }
        scalars |= {
            self.keys.position(side, name): float(at) for name, at in power.positions.items()
        }
        if isinstance(power, Outcome):
            for index, soc in zip(fleet.stores, power.soc.tolist(), strict=True):
                scalars[self.keys.device(side, fleet.devices[index].name, "soc")] = soc
        return scalars

    def decode_state(self, text: str) -> Measurement:
        fields = self._decode(_State, self.keys.state, text)
        in_service = fields.pop("in_service")
        if in_service is None:
            in_service = np.ones(len(self._case.fleet.devices))
        if np.any(np.abs(fields["soc"] - 0.5) > 1):  # real hardware can overrun a little
            raise RunError(f"bad message on {self.keys.state}: soc must be a share, from 0 to 1")
        if (degrees := fields.pop("source_degrees")) is None:
            degrees = np.angle(self._case.feeder.source_pu, deg=True)
        if fields["source_pu"] is not None:
            fields["source_pu"] = fields["source_pu"] * np.exp(1j * np.radians(degrees))
        fields["series"] = {name: np.array(values) for name, values in fields["series"].items()}
        return Measurement(in_service=in_service.astype(bool), **fields)

    def decode_setpoints(self, text: str) -> tuple[Decision, Any]:
        """The decision, with NaN where a terminal is left uncontrolled, and the memory."""
        fields = self._decode(_Setpoints, self.keys.setpoints, text)
        try:
            positions = commanded(self._case.units, fields.pop("positions"))
        except ValueError as error:
            raise RunError(f"bad message on {self.keys.setpoints}: positions: {error}") from None
        setpoints = Setpoints(
            fields.pop("step"), fields.pop("p_kw"), fields.pop("q_kvar"), positions
        )
        memory = fields.pop("memory")
        fields["figures"] = {k: v for k, v in fields["figures"].items() if v is not None}
        return Decision(setpoints, **fields), memory

    def decode_result(self, text: str) -> Outcome:
        """The outcome, with NaN for what an outside plant does not report."""
        fields = self._decode(_Result, self.keys.result, text)
        monitors = self._case.feeder.monitors
        if fields["node_pu"] is None:
            fields["node_pu"] = np.full(len(self._case.feeder.nodes), np.nan)
        if fields["monitor_pu"] is None:
            to_ground = fields["node_pu"][monitors.nodes[:, 0]] * monitors.scale
            fields["monitor_pu"] = np.where(monitors.nodes[:, 1] == GROUND, to_ground, np.nan)
        for key in ("losses_kw", "head_p_kw", "head_q_kvar", "curtailed_kw"):
            fields[key] = math.nan if fields[key] is None else fields[key]
        return Outcome(**fields)

    def _encode_step(self, signal: Measurement | Outcome) -> str:
        fields = vars(signal) | {"time": self._time(signal.step)}
        if (source := signal.source_pu) is not None:
            fields |= {"source_pu": abs(source), "source_degrees": np.angle(source, deg=True)}
        return _encode(fields)

    def _time(self, step: int) -> datetime:
        clock = self._case.scenario.time
        return clock.start.replace(tzinfo=None) + step * clock.step

    def _decode(self, model: type[M], key: str, text: str) -> dict[str, Any]:
        try:
            fields = dict(model.model_validate_json(text))
        except ValidationError as error:
            raise RunError(f"bad message on {key}: {_first_problem(error)}") from None
        for name in fields.keys() & self._lengths.keys():
            if fields[name] is None:
                continue
            length, each = self._lengths[name]
            if len(fields[name]) != length:
                raise RunError(
                    f"bad message on {key}: {name} has {len(fields[name])} values, and needs"
                    f" {length}: one per {each} in {self.keys.layout}"
                )
            fields[name] = np.array(fields[name], float)  # null becomes NaN
        return fields


def as_received(decision: Decision, memory: Any) -> tuple[Decision, Any]:
    """A decision and the controller's memory as a message would deliver them, without one."""
    _check_finite(decision.setpoints)
    given = decision.figures.items()
    figures = {k: float(v) for k, v in given if v is not None and math.isfinite(v)}
    return replace(decision, figures=figures), from_json(_encode_answer(memory)) if memory else None


def _check_finite(setpoints: Setpoints) -> None:
    if not (np.isfinite(setpoints.p_kw).all() and np.isfinite(setpoints.q_kvar).all()):
        raise RunError(f"the controller's set-points for step {setpoints.step} hold NaN")


def _encode_answer(fields: Mapping[str, Any]) -> str:
    try:
        return _encode(fields)
    except PydanticSerializationError:
        raise RunError(
            "the controller's snapshot() must return only numbers, text, lists and dicts"
        ) from None


def _encode(fields: Mapping[str, Any]) -> str:
    return to_json(fields, inf_nan_mode="null", fallback=_plain).decode()


def _plain(value: Floats | Mapping[str, float]) -> Any:
    return dict(value) if isinstance(value, Mapping) else value.tolist()


def _first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    place = "".join(f"[{part}]" if isinstance(part, int) else part for part in problem["loc"])
    if problem["type"] == "finite_number":
        return f"{place} is {str(problem['input']).replace('nan', 'NaN')}, not a finite number"
    return f"{place}: {problem['msg']}" if place else problem["msg"]
