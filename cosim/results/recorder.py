"""Records one case's steps in a run folder, from the beginning or after the last finished one."""

import json
import platform
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, Literal

from cosim.case import Case
from cosim.results import layout, reservation
from cosim.results.estimates import Estimates
from cosim.results.ledger import Ledger
from cosim.results.network import describe_network
from cosim.results.resume import check_resumable, fingerprints
from cosim.results.risk import RiskTally
from cosim.results.rows import Rows
from cosim.results.writer import RunWriter, StepRecord, read_checkpoint
from cosim.scenario.load import dump_scenario
from cosim.scenario.schema import Scenario
from cosim.signals import Decision, Outcome

_PACKAGES = (
    "feeder-cosim",
    "dss-python",
    "helics",
    "numpy",
    "scipy",
    "cvxpy",
    "clarabel",
    "casadi",
)


class Recorder:
    """Holds the folder from the start, but changes nothing in it until `begin`."""

    def __init__(
        self,
        case: Case,
        folder: Path,
        command: Literal["run", "dispatch"],
        *,
        force: bool = False,
        resume: bool = False,
    ) -> None:
        self._case, self._folder, self._command = case, folder, command
        self._rows = Rows(case)
        self._began = time.monotonic()
        reservation.check_folder(folder, force=force, resume=resume)
        self._estimates = Estimates(case)
        self.writer = RunWriter(folder, self._rows.names | self._estimates.names, self._rows.labels)
        try:
            # Again, now that no other run can be starting here.
            reservation.check_folder(folder, force=force, resume=resume)
            if resume:
                check_resumable(case.scenario, case.files, folder)
            self.checkpoint = read_checkpoint(folder) if resume else None
        except BaseException:
            self.writer.release()
            raise
        self._earlier = (layout.read_summary(folder) or {}) if self.checkpoint else {}
        self._ledger = Ledger(case.fleet, self.checkpoint)
        self._risk = RiskTally(case, self.checkpoint)
        self._estimates.restore(self.checkpoint)

    def begin(
        self, planned_steps: int, warnings: Sequence[str], model_error_pu: float | None
    ) -> None:
        case, scenario = self._case, self._case.scenario
        self._warnings = [*self._earlier.get("warnings", []), *warnings]
        if self.checkpoint:
            self.writer.resume(
                self.checkpoint["steps"], **self._ledger.entries(None), **self._risk.entries(0)
            )
            return
        federation = scenario.federation
        outside = {
            role for role, whose in federation if whose == "outside" and self._command == "run"
        }
        summary = {
            "command": self._command,
            "name": layout.run_name(scenario.source),
            "method": "outside" if "controller" in outside else scenario.controller.method,
            "engine": "outside" if "plant" in outside else scenario.plant.engine,
            "controls": scenario.feeder.controls,
            "objective": scenario.controller.weights,
            "forecast": scenario.forecast.method,
            "demand_charges": len(scenario.demand_charge),
            "planned_steps": planned_steps,
            "step_seconds": scenario.time.step.total_seconds(),
            "v_min": scenario.limits.v_min,
            "v_max": scenario.limits.v_max,
            "model_error_pu": model_error_pu,
            "warnings": self._warnings,
            "versions": _versions(scenario),
            "inputs_sha256": list(fingerprints(scenario, case.files).values()),
        }
        files = {
            layout.SCENARIO: dump_scenario(scenario),
            layout.NETWORK: json.dumps(describe_network(case)),
        }
        self.writer.begin(summary, files)

    def add(
        self,
        decision: Decision,
        outcome: Outcome,
        baseline: Outcome | None = None,
        *,
        span: int = 1,
        state: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Add a step, and return its row of steps.csv.

        `decision` holds the set-points that the plant was given; `state` is for a resume.
        """
        rows, clock = self._rows, self._case.scenario.time
        self._ledger.add(outcome, span * self._case.scenario.step_hours)
        self._risk.add(outcome.monitor_pu)
        record = StepRecord(
            clock.start.replace(tzinfo=None) + outcome.step * clock.step,
            rows.step(decision, outcome, baseline, span),
            rows.setpoints(decision, outcome),
            rows.series(decision, outcome),
            state and {**state, "ledger": self._ledger.kwh, **self._risk.state()},
        )
        record = self._estimates.added_to(record, decision, outcome)
        self.writer.add(record)
        return {"time": record.time, **record.row}

    def finish(self, status: str, error: str | None = None, warnings: Sequence[str] = ()) -> None:
        try:
            self.writer.flush()
            self.writer.finish(
                status,
                error=error,
                warnings=list(dict.fromkeys([*self._warnings, *warnings])),
                wall_seconds=self._earlier.get("wall_seconds", 0) + time.monotonic() - self._began,
                **self._ledger.entries(self.writer.steps),
                **self._risk.entries(self.writer.steps),
            )
        finally:
            self.writer.release()


def _versions(scenario: Scenario) -> dict[str, str]:
    extras = {
        "gridlabd": scenario.plant.engine == "gridlabd",
        "gurobipy": scenario.controller.solver == "gurobi",
    }
    versions = {"python": platform.python_version()}
    for name in (*_PACKAGES, *(extra for extra, used in extras.items() if used)):
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    return versions
