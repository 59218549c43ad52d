"""The plant's side of a closed loop, whether its controller is a federate or in this process."""

import time
from collections import deque
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from cosim.case import Case
from cosim.errors import RunError
from cosim.federation.impairments import Impairments, SensorFaults
from cosim.federation.inbox import Inbox
from cosim.hil import gateway
from cosim.plants.baseline import Baseline
from cosim.plants.events import apply_events, check_events
from cosim.plants.plant import Plant
from cosim.results.recorder import Recorder
from cosim.signals import Decision, Measurement, Outcome, Setpoints
from cosim.workflows.preflight import preflight

_AHEAD_SECONDS = 0.02


class PlantSide:
    """The plant, its twin with no control, the link's faults and the run folder.

    After `begin`, each step is `observe`, answers put in `inbox`, `apply` and `record`. `record`
    may wait until the next step has been observed. `wind_down` follows the last step.
    With `alone`, no other federate can move the source, so the twin may run ahead.
    """

    def __init__(
        self, case: Case, folder: Path, *, force: bool, resume: bool, alone: bool = False
    ) -> None:
        check_events(case)
        gateway.check(case)
        self.case = case
        self.inbox = Inbox(case.scenario)
        self._impairments = Impairments(case.scenario.link)
        self._faults = SensorFaults(case)
        self._gateway: gateway.Gateway | None = None
        self._hardware = ExitStack()
        self._events: list[str] = []
        self._unrecorded: tuple[Decision, Outcome, dict[str, Any]] | None = None
        self._runs_ahead = alone and not case.has_source_shapes
        self._no_control: deque[tuple[Outcome | None, dict[str, Any], tuple[str, ...]]] = deque()
        with ExitStack() as stack:
            self.recorder = Recorder(case, folder, "run", force=force, resume=resume)
            stack.callback(self.recorder.writer.release)
            self.plant = stack.enter_context(closing(Plant(case)))
            self._baseline = stack.enter_context(closing(Baseline(case)))
            stack.enter_context(self._hardware)
            self.findings = preflight(case, self.plant.warnings)
            checkpoint = self.recorder.checkpoint or {}
            self.memory = checkpoint.get("memory")  # the controller's own state, at the start
            if checkpoint:
                self.plant.restore(checkpoint["plant"])
                self._baseline.restore(checkpoint["baseline"])
                self.inbox.restore(checkpoint["inbox"])
                self._faults.held = checkpoint.get("stuck", {})
            self._baseline_warnings = self._baseline.warnings  # up to the last recorded step
            self._resources = stack.pop_all()

    def begin(self) -> list[str]:
        """Take hold of any hardware, and start the run folder or cut it back to its checkpoint.

        Returns the lines that the user should read about the hardware.
        """
        if self.case.scenario.sunspec.enabled:
            self._gateway = self._hardware.enter_context(gateway.Gateway(self.case, self.plant))
        findings = self.findings
        self.recorder.begin(self.case.scenario.steps, findings.warnings, findings.model_error_pu)
        return [f"warning: {words}" for words in self._hardware_warnings()]

    def observe(self) -> Measurement | None:
        """Apply this step's events. Return the state as it reaches the controller, if it does."""
        self._events = apply_events(self.plant, self.case, self.plant.step)
        return self._faults.observed(self._impairments.observed(self.plant.measure()))

    def apply(
        self,
        idle: Setpoints,
        memory: Any,
        figures: dict[str, Any],
        series: dict[str, float] | None = None,
    ) -> Outcome:
        """Step the plant with what the inbox holds at the deadline.

        `idle` is `plant.idle()`, `memory` the controller's own state, and `figures` are further
        columns of steps.csv. `series` holds the prices and targets that were subscribed to.
        """
        plant, step = self.plant, self.plant.step
        decision, link_figures = self.inbox.choose(idle)
        try:
            outcome = (self._gateway or plant).apply(decision.setpoints)
        except RunError as error:
            raise RunError(f"the plant failed in step {step}: {error}") from None

        outcome = replace(outcome, series=series) if series else outcome
        notes = [*self._events, decision.note]
        figures = {**decision.figures, **link_figures, **figures}
        if self._gateway and self._gateway.commanded:
            decision = replace(decision, setpoints=self._gateway.commanded)
            notes.append(self._gateway.note)
            figures |= self._gateway.figures()
        decision = replace(decision, note="; ".join(filter(None, notes)), figures=figures)
        state = {"plant": plant.snapshot(), "inbox": self.inbox.snapshot(), "memory": memory}
        if self._faults.held:
            state["stuck"] = self._faults.held
        self._unrecorded = decision, outcome, state
        return outcome

    def record(self) -> dict[str, Any] | None:
        """Write the step last applied, beside the same step with no control. Return its row."""
        if not self._unrecorded:
            return None
        (decision, outcome, state), self._unrecorded = self._unrecorded, None
        if not self._no_control:
            self._advance_baseline(outcome)
        no_control, state["baseline"], self._baseline_warnings = self._no_control.popleft()
        return self.recorder.add(decision, outcome, no_control, state=state)

    def _advance_baseline(self, beside: Outcome) -> None:
        """By several steps if it may: each solve of the controller leaves the caches cold."""
        baseline, until = self._baseline, time.monotonic() + _AHEAD_SECONDS
        for _ in range(beside.step, self.case.scenario.steps):
            outcome = baseline.advance(source_pu=beside.source_pu)
            self._no_control.append((outcome, baseline.snapshot(), baseline.warnings))
            if not self._runs_ahead or time.monotonic() > until:
                return

    def wind_down(self) -> None:
        """Make any hardware safe, and only then write a step that is still waiting."""
        try:
            self._hardware.close()
        finally:
            self.record()

    def warnings(self) -> list[str]:
        return [*self.plant.warnings, *self._baseline_warnings, *self._hardware_warnings()]

    def _hardware_warnings(self) -> list[str]:
        return self._gateway.warnings if self._gateway else []

    def close(self) -> None:
        self._resources.close()
