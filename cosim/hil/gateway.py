"""The SunSpec gateway, which the power-flow federate calls in place of the plant."""

from contextlib import ExitStack
from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np

from cosim.arrays import Floats
from cosim.devices import Battery, Envelope
from cosim.errors import InputError, did_you_mean
from cosim.hil.served import ServedDevice
from cosim.signals import Measurement, Outcome, Setpoints

if TYPE_CHECKING:
    from cosim.case import Case

_MOST_UNITS = 247  # Modbus has no more addresses


class Plant(Protocol):
    def measure(self) -> Measurement: ...

    def apply(
        self, setpoints: Setpoints, *, measured: dict[int, tuple[float, float]] | None = None
    ) -> Outcome: ...


def check(case: "Case") -> None:
    """Raise InputError where the [sunspec] section cannot work. It opens no connection."""
    scenario, section = case.scenario, case.scenario.sunspec
    problems = []
    if section.enabled and find_spec("pymodbus") is None:
        problems.append('sunspec: needs pymodbus. Install it: pip install "feeder-cosim[hil]"')
    if len(served := _served(case)) > _MOST_UNITS:
        problems.append(
            f"sunspec.serve: {len(served)} devices, and Modbus has {_MOST_UNITS} units. "
            'Name those to serve, as in serve = ["b1"]'
        )
    if section.serve and not served:
        problems.append(
            "sunspec.serve: the scenario has no inverter. Add a [[battery]] or a [[pv]]"
        )
    if section.serve and not scenario.realtime.speed:
        problems.append(
            "sunspec.serve: an unpaced run ends before a client can take part. "
            "Set realtime.speed, to 1 for real time"
        )
    speed = scenario.realtime.speed
    period = scenario.time.step.total_seconds() / speed if speed else 0
    deadline = scenario.realtime.deadline_seconds(scenario.time.step) / speed if speed else 0
    for number, inverter in enumerate(section.inverter, start=1):
        where = f"sunspec.inverter {number}"
        device = case.fleet.devices[_index(case, inverter.device, f"{where}, device")]
        if len(device.terminals) > 1 and not device.balanced:
            problems.append(
                f"{where}, device: SunSpec sets one power for all phases. "
                f"Give {device.name!r} balanced = true"
            )
        if period and inverter.settle.total_seconds() >= period - deadline:
            problems.append(
                f"{where}, settle: must be shorter than the {period - deadline:g} s from the "
                "deadline to the step's end. Shorten it, or lower realtime.speed"
            )
        if inverter.revert_after and inverter.revert_after.total_seconds() <= period:
            problems.append(
                f"{where}, revert_after: must be longer than a step, which takes {period:g} s"
            )
    if problems:
        raise InputError("\n".join(f"{scenario.source}: {problem}." for problem in problems))


def _index(case: "Case", name: str, field: str) -> int:
    names = [device.name.lower() for device in case.fleet.devices]
    if name.lower() not in names:
        hint = did_you_mean(name.lower(), names) or " Name a battery or a PV of the scenario."
        raise InputError(f"{case.scenario.source}: {field}: there is no device {name!r}.{hint}")
    if case.fleet.devices[index := names.index(name.lower())].has_sessions:
        raise InputError(
            f"{case.scenario.source}: {field}: {name!r} has sessions, and SunSpec's inverter"
            " models have none. Name a battery or a PV."
        )
    return index


def _served(case: "Case") -> list[int]:
    """The index of each served device, in the order of their units."""
    serve = case.scenario.sunspec.serve
    if isinstance(serve, bool):
        return [at for at, each in enumerate(case.fleet.devices) if serve and not each.has_sessions]
    return list(dict.fromkeys(_index(case, name, "sunspec.serve") for name in serve))


class Gateway:
    """A context manager: leaving it, for any reason, makes the outside inverters safe."""

    def __init__(self, case: "Case", plant: Plant) -> None:
        check(case)
        self._case, self._plant = case, plant
        series = case.scenario.sunspec.models
        self._served = {
            index: ServedDevice(case.fleet.devices[index], unit, case.feeder, series)
            for unit, index in enumerate(_served(case), start=1)
        }
        self._starts = np.searchsorted(case.fleet.owner, np.arange(len(case.fleet.devices) + 1))
        self._overridden: list[str] = []
        self.commanded: Setpoints | None = None  # the last step's, with outside commands laid over

    def __enter__(self) -> Self:
        from cosim.hil.bench import Bench
        from cosim.hil.server import Server

        case, section = self._case, self._case.scenario.sunspec
        with ExitStack() as stack:
            if self._served:
                soc = self._plant.measure().soc
                for index in self._served:
                    self._show_charge(index, soc)
                server = Server(list(self._served.values()), section.host, section.port)
                stack.callback(server.close)
            inverters = {_index(case, each.device, "device"): each for each in section.inverter}
            self._bench: Bench = stack.enter_context(Bench(case, inverters))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.__exit__(*error)  # type: ignore[arg-type]

    def apply(self, setpoints: Setpoints) -> Outcome:
        """One step: lay outside commands over `setpoints`, run the hardware, then the plant."""
        case, state = self._case, self._plant.measure()
        hours = case.scenario.step_hours
        envelope = case.envelope(state.step, 1, state.soc, state.in_service)
        self.commanded = commanded = self._lay_over(setpoints, envelope)

        # Hardware is asked only for what the simulated device could do.
        p_kw, q_kvar = envelope.clip_step(commanded.p_kw, commanded.q_kvar)
        measured: dict[int, tuple[float, float]] = {}
        for index, (p, q) in self._bench.exchange(
            case.fleet.per_device(p_kw), case.fleet.per_device(q_kvar)
        ).items():
            terminals = range(*self._starts[index : index + 2])
            if state.in_service[index]:
                measured |= dict.fromkeys(terminals, (p / len(terminals), q / len(terminals)))

        outcome = self._plant.apply(commanded, measured=measured)
        for index, device in self._served.items():
            in_service = bool(state.in_service[index])
            with device.lock:  # a client that sees this step's power must see its charge too
                device.show_step(outcome, self._terminals(index), in_service, hours)
                self._show_charge(index, outcome.soc)
        return outcome

    def figures(self) -> dict[str, float]:
        """Further columns of steps.csv, for the step just applied."""
        served = {"sunspec_commanded": len(self._overridden)} if self._served else {}
        return {**served, **self._bench.figures()}

    @property
    def note(self) -> str:
        """What happened in the step just applied, in words."""
        names = ", ".join(self._overridden)
        return "; ".join(
            [*([f"commanded over SunSpec: {names}"] if names else []), *self._bench.notes]
        )

    @property
    def warnings(self) -> list[str]:
        """What the user should know of the outside inverters, up to now."""
        return self._bench.warnings

    def _lay_over(self, setpoints: Setpoints, envelope: Envelope) -> Setpoints:
        p_kw, q_kvar = (
            np.where(np.isfinite(x), x, 0.0) for x in (setpoints.p_kw, setpoints.q_kvar)
        )
        self._overridden = []
        for index, served in self._served.items():
            terminals, count = self._terminals(index), len(served.device.terminals)
            possible_kw = (envelope.power.min_kw[0, index], envelope.power.available_kw[0, index])
            command = served.command(p_kw[terminals].sum(), possible_kw)
            for power, asked in ((p_kw, command.p_kw), (q_kvar, command.q_kvar)):
                if asked is not None:
                    power[terminals] = asked / count
            if command.p_kw is not None or command.q_kvar is not None:
                self._overridden.append(served.device.name)
        return replace(setpoints, p_kw=p_kw, q_kvar=q_kvar)

    def _terminals(self, index: int) -> slice:
        return slice(*self._starts[index : index + 2])

    def _show_charge(self, index: int, soc: Floats) -> None:
        if isinstance(self._served[index].device, Battery):  # batteries come first, in both orders
            self._served[index].show_charge(soc[index])
