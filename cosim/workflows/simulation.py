"""The closed loop in the caller's own process, one step at a time, with no broker."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

from cosim.arrays import Floats
from cosim.case import Case, load_case
from cosim.dispatch.controller import Controller
from cosim.errors import InputError, RunError, did_you_mean
from cosim.federation.messages import as_received
from cosim.network.positions.chosen import commanded
from cosim.results import layout, reservation
from cosim.results.folder import Run, open_run
from cosim.scenario.load import Overrides, load_scenario
from cosim.scenario.operation import needs_helics
from cosim.scenario.schema import Scenario
from cosim.signals import Decision, Measurement, Outcome, Setpoints
from cosim.workflows.import_order import check_method
from cosim.workflows.stepping import PlantSide

Commands = Mapping[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Step:
    """What the plant did in one step. Power is positive into the grid."""

    _row: dict[str, Any]
    _case: Case = field(repr=False)
    _outcome: Outcome = field(repr=False)

    @cached_property
    def row(self) -> dict[str, Any]:
        """Its row of steps.csv. What was not computed is None."""
        cells = self._row.items()
        return {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in cells}

    @cached_property
    def voltage_pu(self) -> dict[str, float]:
        """Each node's voltage, as limits apply to it."""
        names = self._case.feeder.monitors.names
        return dict(zip(names, self._outcome.monitor_pu.tolist(), strict=True))

    @property
    def positions(self) -> dict[str, int]:
        """Each dispatched tap's steps from neutral, and each capacitor's steps in use."""
        return dict(self._outcome.positions)

    @cached_property
    def p_kw(self) -> dict[str, float]:
        """Each device's real power, over all its terminals."""
        return self._by_device(self._outcome.p_kw)

    @cached_property
    def q_kvar(self) -> dict[str, float]:
        """Each device's reactive power, over all its terminals."""
        return self._by_device(self._outcome.q_kvar)

    @cached_property
    def soc(self) -> dict[str, float]:
        """Each battery's state of charge at the step's end, and each EV's share of its session."""
        fleet = self._case.fleet
        names = (fleet.devices[index].name for index in fleet.stores)
        return dict(zip(names, self._outcome.soc.tolist(), strict=True))

    def _by_device(self, per_terminal: Floats) -> dict[str, float]:
        fleet = self._case.fleet
        totals = fleet.per_device(per_terminal).tolist()
        return {device.name: total for device, total in zip(fleet.devices, totals, strict=True)}


class Simulation:
    """A scenario's closed loop in this process, which goes on only when it is told to.

    It gives the results of `cosim.run`. Call `step`, or iterate over it for the steps that are
    left. Use it in a `with` block, or call `close`. A simulation that is closed early can be
    resumed.

    Args:
        scenario: A scenario file, the name of a bundled scenario, or what `load_scenario`
            returned.
        out: The run folder. The default is a new folder under `runs/`.
        overrides: Scenario keys to change: a mapping such as `{"time.duration": "10min"}`, or
            "KEY=VALUE" texts as `--set` takes them.
        force: Replace a run that is already in the folder.
        resume: Continue the run in the folder after its last finished step.

    Attributes:
        path: The run folder.
        steps: The number of steps in all.
        notes: The lines that `cosim run` prints before its first step.
    """

    def __init__(
        self,
        scenario: str | Path | Scenario,
        *,
        out: str | Path | None = None,
        overrides: Overrides = None,
        force: bool = False,
        resume: bool = False,
    ) -> None:
        scenario = load_scenario(scenario, overrides)
        if obstacle := needs_helics(scenario.realtime, scenario.federation):
            raise InputError(f"{scenario.source}: {obstacle}, or run it over HELICS.")
        check_method(scenario.controller.method)
        name = layout.run_name(scenario.source)
        self.steps = scenario.steps
        self._budget = scenario.realtime.budget_seconds(scenario.time.step)
        with ExitStack() as stack:
            self.path = stack.enter_context(
                reservation.folder_for_run(out, name, force=force, resume=resume)
            )
            case = load_case(scenario)
            side = PlantSide(case, self.path, force=force, resume=resume, alone=True)
            self._side = stack.enter_context(closing(side))
            with _one_thread(ThreadpoolController().lib_controllers):
                self._controller = Controller(case)
            self._libraries = ThreadpoolController().lib_controllers  # with the controller's
            if side.memory:
                self._controller.restore(side.memory)
            hardware_notes = side.begin()
            self._resources: ExitStack | None = stack.pop_all()
        self._memory = side.memory
        self.notes = [*side.findings.lines(), *hardware_notes]

    @property
    def steps_done(self) -> int:
        """The number of steps so far."""
        return self._side.plant.step

    def step(
        self, setpoints: Commands | None = None, positions: Mapping[str, int] | None = None
    ) -> Step:
        """Take one step. What is given here replaces the controller's choice for this step.

        Args:
            setpoints: `(p_kw, q_kvar)` by device name, positive into the grid and shared equally
                between a device's terminals.
            positions: Whole positions by the name of a dispatched tap or capacitor.

        Returns:
            The step, with its `row` of `steps.csv` as a dict, `p_kw`, `q_kvar` and `soc` by
            device, `voltage_pu` by node, and `positions` by tap or capacitor.
        """
        if self._resources is None or self.steps_done >= self.steps:
            state = "is closed" if self._resources is None else f"has taken its {self.steps} steps"
            raise RunError(f"the simulation {state}.")
        commands = self._per_terminal(setpoints) if setpoints else None
        try:
            moves = commanded(self._side.case.units, positions) if positions else {}
        except ValueError as error:
            raise InputError(f"positions: {error}") from None
        try:
            with _one_thread(self._libraries):
                return self._step(commands, moves)
        except BaseException as error:
            self._abandon(error)
            raise

    def close(self) -> Run:
        """Write the summary and free the engines.

        Returns:
            The run folder.
        """
        is_complete = self.steps_done >= self.steps
        self._finish("complete" if is_complete else "interrupted", None)
        return open_run(self.path)

    def __iter__(self) -> Iterator[Step]:
        while self.steps_done < self.steps:
            yield self.step()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.close()
        else:
            self._abandon(error)

    def _step(self, commands: Floats | None, moves: Mapping[str, int]) -> Step:
        side, step, began = self._side, self.steps_done, time.monotonic()
        state = side.observe()
        decision = None if state is None else self._decide(state)
        idle = side.plant.idle()
        if commands is not None or moves:
            decision = _overruled(decision or Decision(idle, ""), commands, moves)
        if decision:
            side.inbox.receive(decision, step, time.monotonic() - began)
        outcome = side.apply(idle, self._memory, {})
        return Step(side.record() or {}, side.case, outcome)

    def _decide(self, state: Measurement) -> Decision:
        deadline = None if self._budget is None else time.monotonic() + self._budget
        decision = self._controller.decide(state, deadline)
        decision, self._memory = as_received(decision, self._controller.snapshot())
        return decision

    @cached_property
    def _terminals(self) -> dict[str, range]:
        devices = self._side.case.fleet.devices
        ends = np.cumsum([len(device.terminals) for device in devices]).tolist()
        return {
            device.name.lower(): range(end - len(device.terminals), end)
            for device, end in zip(devices, ends, strict=True)
        }

    def _per_terminal(self, setpoints: Commands) -> Floats:
        """(2, terminals) real and reactive power, with NaN where none is given."""
        commands = np.full((2, len(self._side.case.fleet.terminals)), np.nan)
        for name, power in setpoints.items():
            if (terminals := self._terminals.get(str(name).lower())) is None:
                hint = did_you_mean(str(name).lower(), self._terminals)
                raise InputError(f"setpoints: there is no device {name!r}.{hint}")
            try:
                total = np.array(power, float)
            except (TypeError, ValueError):
                total = np.empty(0)
            if total.shape != (2,) or not np.isfinite(total).all():
                raise InputError(
                    f"setpoints: {name} has {power!r:.60}. Give (p_kw, q_kvar), two finite numbers."
                )
            commands[:, terminals] = total[:, None] / len(terminals)
        return commands

    def _abandon(self, error: BaseException) -> None:
        status = "failed" if isinstance(error, Exception) else "interrupted"
        with suppress(RunError, InputError):  # the first failure is the one to tell
            self._finish(status, str(error) or status)

    def _finish(self, status: str, cause: str | None) -> None:
        resources, self._resources = self._resources, None
        if resources is None:
            return
        with resources:
            try:
                self._side.wind_down()
            finally:
                self._side.recorder.finish(status, cause, self._side.warnings())


@contextmanager
def _one_thread(libraries: list[LibController]) -> Iterator[None]:
    """As in the federates. `ThreadpoolController.limit` is too slow to enter in every step."""
    changed = [(each, count) for each in libraries if (count := each.num_threads) not in (1, None)]
    try:
        for library, _ in changed:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in changed:
            library.set_num_threads(count)


def _overruled(decision: Decision, commands: Floats | None, moves: Mapping[str, int]) -> Decision:
    """The controller's prediction and objective were for its own set-points, so they go."""
    own = decision.setpoints
    p_kw, q_kvar = own.p_kw, own.q_kvar
    if commands is not None:
        p_kw, q_kvar = np.where(np.isnan(commands), [p_kw, q_kvar], commands)
    return Decision(
        Setpoints(own.step, p_kw, q_kvar, {**own.positions, **moves}),
        "outside",
        solve_seconds=decision.solve_seconds,
    )
