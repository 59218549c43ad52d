"""A second opinion on a finished run: its set-points, solved again by each engine."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.errors import InputError, RunError, did_you_mean

if TYPE_CHECKING:
    import pandas as pd

    from cosim.case import Case
    from cosim.results.folder import Run

TOLERANCE_PU = 1e-5
LOSS_TOLERANCE_PERCENT = 0.1

_SECOND_SOLUTION_PU = 5e-3  # how far apart two solutions beside a load's jump may be
_JUMP_HINT = (
    "this feeder has loads whose power jumps at vminpu or vmaxpu, where two engines can find"
    ' different solutions (feeder.load_model = "constant_power" removes the jumps)'
)
_COLUMNS = (
    *("engine", "verdict", "max_voltage_error_pu", "worst_node", "worst_time"),
    *("rms_voltage_error_pu", "max_prediction_error_pu", "losses_kwh", "loss_error_percent"),
    *("max_violation_pu", "violating_node_minutes", "max_setpoint_error_kva", "reason", "warnings"),
)


def validate(
    run: str | Path | Run,
    *,
    engines: str | Sequence[str] | None = None,
    tolerance_pu: float = TOLERANCE_PU,
    loss_tolerance_percent: float = LOSS_TOLERANCE_PERCENT,
) -> pd.DataFrame:
    """Replay a run's set-points on power-flow engines, and compare with what the run reported.

    Args:
        run: A run folder, or a `Run`.
        engines: The names of the engines, such as "opendss" or "gridlabd". The default is all.
        tolerance_pu: The largest voltage difference that passes, in p.u.
        loss_tolerance_percent: The largest difference in losses that passes, in percent.

    Returns:
        A table with a row for each `engine`, which has its `max_voltage_error_pu`,
        `loss_error_percent` and other differences. `verdict` is "pass", "fail" or "skipped", and
        `reason` explains the last two. An engine that cannot serve the feeder is skipped.

    Raises:
        InputError: An engine that was asked for by name cannot serve the feeder.
    """
    for name, value in (("tolerance", tolerance_pu), ("loss tolerance", loss_tolerance_percent)):
        if not 0 <= value < math.inf:
            raise InputError(f"the {name} is {value}. Give a number that is zero or more.")

    import pandas as pd

    from cosim.network.jumps import has_jumps
    from cosim.plants.plant import ENGINES
    from cosim.results.folder import open_run
    from cosim.results.validation import replay
    from cosim.scenario.plant_schema import SHORT_ENGINE_NAMES

    named = [each.lower() for each in ([engines] if isinstance(engines, str) else engines or ())]
    named = [SHORT_ENGINE_NAMES.get(name, name) for name in named]
    for name in set(named) - set(ENGINES):
        hint = did_you_mean(name, [*ENGINES, *SHORT_ENGINE_NAMES])
        hint = hint or f" Choose from {', '.join(ENGINES)}."
        raise InputError(f"{name!r} is not an engine.{hint}")
    run = open_run(run if isinstance(run, str | Path) else run.path)
    case, changed = _load_inputs(run)

    rows: list[dict[str, Any]] = []
    for engine in dict.fromkeys(named or ENGINES):
        row: dict[str, Any] = {"warnings": ()}
        try:
            row = replay(run, case, engine)
            reasons = _reasons(row, tolerance_pu, loss_tolerance_percent)
            is_small = tolerance_pu < row["max_voltage_error_pu"] < _SECOND_SOLUTION_PU
            if (
                is_small
                and engine != run.summary.get("engine")
                and has_jumps(case.feeder.load_ports)
            ):
                reasons.append(_JUMP_HINT)
            row |= {"verdict": "fail" if reasons else "pass", "reason": "; ".join(reasons)}
        except RunError as error:
            row |= {"verdict": "fail", "reason": str(error)}
        except InputError as error:
            if named:
                raise
            row |= {"verdict": "skipped", "reason": str(error)}
        rows.append(row | {"engine": engine, "warnings": (*changed, *row["warnings"])})
    if all(row["verdict"] == "skipped" for row in rows):
        raise InputError("\n".join(dict.fromkeys(row["reason"] for row in rows)))
    return pd.DataFrame(rows, columns=list(_COLUMNS))


def _load_inputs(run: Run) -> tuple[Case, list[str]]:
    """The run's case, and a note for each of its files that has changed since."""
    from cosim.case import load_case
    from cosim.results.resume import fingerprints

    for path in run.scenario.files():
        if not path.exists() and path != run.scenario.controller.class_file:
            raise InputError(
                f"{path}: the run used this file, and it is gone. Put it back, or give its new"
                f" place in {run.path / 'scenario.toml'}."
            )
    case = load_case(run.scenario)
    now = fingerprints(run.scenario, case.files)
    before = run.summary.get("inputs_sha256", now.values())
    return case, [f"{path} has changed since the run." for path in now if now[path] not in before]


def _reasons(row: dict[str, Any], tolerance_pu: float, loss_tolerance_percent: float) -> list[str]:
    reasons = [row["setpoint_problem"]] if row["setpoint_problem"] else []
    error, place = row["max_voltage_error_pu"], f"{row['worst_node']} at {row['worst_time']}"
    if math.isnan(error):
        reasons.append(f"the run has no voltage for {place}")
    elif error > tolerance_pu:
        reasons.append(f"{place} differs by {error:.1e} p.u., more than {tolerance_pu:g}")
    if (percent := row["loss_error_percent"]) > loss_tolerance_percent:
        reasons.append(
            f"a step's losses differ by {percent:.2g}%, more than {loss_tolerance_percent:g}%"
        )
    return reasons
