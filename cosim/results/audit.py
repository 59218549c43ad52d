"""Whether a run's record of set-points holds together, whatever engine solves the feeder."""

import json

import numpy as np

from cosim.arrays import Floats
from cosim.case import Case
from cosim.network.positions.chosen import commanded
from cosim.plants.plant import Plant
from cosim.plants.settling import CURVE_TOLERANCE
from cosim.results.folder import Run
from cosim.results.setpoints import VALUES, SetpointBlocks
from cosim.signals import Measurement, Outcome, Setpoints

_TOLERANCE_KVA = 1e-4
_TOLERANCE_SOC = 1e-6


class Audit:
    """Follows setpoints.csv through the steps. `problem` is the first thing found wrong."""

    def __init__(self, run: Run, case: Case) -> None:
        self._case, self._steps = case, run.steps
        self._labels = [(d.name, each.name) for d in case.fleet.devices for each in d.terminals]
        self.problem = ""
        # What real inverters or another's plant did with a command cannot be worked out again.
        self._outside = run.summary.get("engine") == "outside"
        self.max_error_kva = np.nan if self._outside else 0.0
        real = {each.device.lower() for each in case.scenario.sunspec.inverter}
        real = real if run.summary.get("command") == "run" else set()
        self._simulated = np.array([name.lower() not in real for name, _ in self._labels], bool)
        own = {each.name for each in case.own if case.uncommanded}
        self._by_itself = np.array([name in own for name, _ in self._labels], bool)
        # Where controls act on each try of the inverters to settle, they end up elsewhere if they
        # see only the last. So these terminals settle again, and `check` compares the outcome.
        reacts = (case.units and case.units.others_act) or case.scenario.feeder.devices == "native"
        self._settles = case.fleet.on_curves & self._simulated & bool(reacts and not self._outside)

        self._blocks = SetpointBlocks(run, self._labels)
        self._rows = enumerate(values for block in self._blocks for values in block)
        self._row, self._values = -1, np.empty((0, len(VALUES)))
        if len(run.steps) != run.summary["steps"]:
            self._fail(f"steps.csv has {len(run.steps):,} rows, not {run.summary['steps']:,}")
        if not self._outside and run.steps["losses_kw"].isna().any():
            self._fail("steps.csv has a row without losses")

    def commanded(self, row: int, step: int) -> Setpoints:
        p_kw, q_kvar = np.nan_to_num(self._at(row)[:, :2].T, posinf=0, neginf=0)
        column = "positions" if self._outside else "commanded_positions"
        return Setpoints(step, p_kw, q_kvar, self._positions(row, column))

    def realised(self, row: int) -> dict[int, tuple[float, float]]:
        """kW and kvar per terminal, as `Plant.apply` takes them."""
        power = np.nan_to_num(self._at(row)[:, 2:4], posinf=0, neginf=0)
        return {at: (p, q) for at, (p, q) in enumerate(power.tolist()) if not self._settles[at]}

    def check(self, row: int, span: int, before: Measurement, after: Outcome, plant: Plant) -> None:
        """Realised power must be the command as clipped, and the charge must follow from it."""
        if not self._outside and self._positions(row, "positions") != after.positions:
            self._fail(
                f"at {self._steps['time'].iat[row]}, the positions are not what their commands"
                f" give, which is {json.dumps(after.positions)}"
            )
        if self._outside or not self._labels:
            return
        case, fleet = self._case, self._case.fleet
        p_command, q_command, p_kw, q_kvar, soc = self._at(row).T
        commanded = self.commanded(row, before.step)
        envelope = case.envelope(before.step, span, before.soc, before.in_service)
        p_due, q_due = envelope.clip_step(commanded.p_kw, commanded.q_kvar)
        # The model's own devices, where nothing commands them, have just run again in the engine.
        p_due, q_due = np.where(self._by_itself, [after.p_kw, after.q_kvar], [p_due, q_due])
        if fleet.on_curves.any() and plant.flow:
            due = plant.settling.due(p_due + 1j * q_due, plant.flow.voltages, before.in_service)
            p_due, q_due = due.real, due.imag
        errors = np.hypot(p_kw - p_due, q_kvar - q_due) * self._simulated
        self.max_error_kva = float(np.maximum(self.max_error_kva, errors.max()))
        allowed = np.maximum(CURVE_TOLERANCE * fleet.terminal_kva * fleet.on_curves, _TOLERANCE_KVA)
        if (at := _beyond(errors / allowed, 1)) is not None:
            self._fail(
                f"{self._where(row, at)} realised {p_kw[at]:g} kW and {q_kvar[at]:g} kvar, but its"
                f" command gives {p_due[at]:g} kW and {q_due[at]:g} kvar"
            )
        soc_due = fleet.per_terminal_soc(after.soc)
        soc_errors = np.where(np.isnan(soc_due), 0, abs(soc - soc_due))
        if (at := _beyond(soc_errors, _TOLERANCE_SOC)) is not None:
            self._fail(
                f"{self._where(row, at)} has soc {soc[at]:g}, but its power gives {soc_due[at]:g}"
            )
        # A command beyond a limit can change without changing what is realised.
        clipped = np.hypot(p_command - p_kw, q_command - q_kvar) * ~fleet.on_curves
        recorded = self._steps["clipped_kva"].iat[row] if "clipped_kva" in self._steps else None
        if recorded is not None and not abs(clipped.max() - recorded) <= _TOLERANCE_KVA:
            self._fail(
                f"{self._where(row, int(clipped.argmax()))} is clipped by {clipped.max():g} kVA,"
                f" but steps.csv says that the most was {recorded:g}"
            )

    def _at(self, row: int) -> Floats:
        """(terminals, `VALUES`) of a row of steps.csv. Rows are asked for in order."""
        while self._row < row:
            self._row, self._values = next(self._rows)
        found, wanted = self._blocks.rows, len(self._steps) * len(self._labels)
        if row == len(self._steps) - 1 and found != wanted:
            self.problem = f"setpoints.csv has {found:,} rows, not {wanted:,}"  # the root cause
        return self._values

    def _positions(self, row: int, column: str) -> dict[str, int]:
        text = self._steps[column].iat[row] if column in self._steps else ""
        try:
            return commanded(self._case.units, dict(json.loads(text or "{}")))
        except (TypeError, ValueError):
            self._fail(f"at {self._steps['time'].iat[row]}, {column} in steps.csv cannot be read")
            return {}

    def _where(self, row: int, terminal: int) -> str:
        device, name = self._labels[terminal]
        return f"at {self._steps['time'].iat[row]}, {device} on {name}"

    def _fail(self, problem: str) -> None:
        self.problem = self.problem or problem


def _beyond(errors: Floats, tolerance: float) -> int | None:
    """The place of the largest error, if it is too large or not a number."""
    return int(errors.argmax()) if len(errors) and not errors.max() <= tolerance else None
