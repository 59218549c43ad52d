"""Replays a run's set-points on one engine, and measures how far the run's record is from it."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.case import Case
from cosim.errors import InputError
from cosim.network.jumps import has_jumps
from cosim.plants.engine import Engine, Flow
from cosim.plants.events import apply_events
from cosim.plants.plant import Plant, open_engine
from cosim.results import layout
from cosim.results.audit import Audit
from cosim.results.folder import Run
from cosim.results.rows import Rows, recorded_source

_LEAST_LOSS_KW = 1.0  # below this, a loss error is a share of this
_VOLTAGES_AT_ONCE = 1_000_000


def replay(run: Run, case: Case, engine: str) -> dict[str, Any]:
    """The figures of one engine. `setpoint_problem` is empty where the record holds together."""
    spans, audit, rows = _spans(run, case), Audit(run, case), Rows(case)
    with_events = run.summary.get("command") == "run"
    partial = run.summary.get("engine") == "outside"  # it need not report every node
    loads_jump = has_jumps(case.actual.feeder.load_ports)
    worst, mispredicted, squares, counts, figures = [], [], 0.0, 0, []
    with closing(Plant(case, _open(run, case, engine))) as plant:
        for row, (realised, predicted) in enumerate(_recorded_voltages(run, case)):
            if with_events:
                apply_events(plant, case, plant.step)
            before = plant.measure()
            plant.set_source(recorded_source(run.steps.iloc[row], len(case.feeder.source_pu)))
            if loads_jump:
                plant.engine.expect(realised)
            after = plant.apply(audit.commanded(row, plant.step), spans[row], audit.realised(row))
            audit.check(row, spans[row], before, after, plant)

            errors = abs(after.node_pu - realised)
            known = ~np.isnan(errors) | (not partial)
            errors = np.where(known, errors, -1.0)
            worst.append((errors.max(), errors.argmax()))
            squares, counts = squares + (errors[known] ** 2).sum(), counts + known.sum()
            mispredicted.append(np.fmax.reduce(abs(after.node_pu - predicted)))
            figures.append(rows.feeder_figures(after))
        notes = plant.warnings
    if not counts:
        raise InputError(f"{run.path}: its plant reported no voltages to compare with.")

    def column(name: str) -> Floats:
        return np.array([each[name] for each in figures], float)

    row = int(np.argmax([error for error, _ in worst]))
    hours, reported = np.array(spans) * case.scenario.step_hours, run.steps["losses_kw"].to_numpy()
    loss_errors = abs(column("losses_kw") - reported) / np.maximum(abs(reported), _LEAST_LOSS_KW)
    return {
        "max_voltage_error_pu": float(worst[row][0]),
        "worst_node": case.feeder.nodes[worst[row][1]],
        "worst_time": run.steps["time"].iat[row],
        "rms_voltage_error_pu": float(np.sqrt(squares / counts)),
        "max_prediction_error_pu": float(np.fmax.reduce(mispredicted)),
        "losses_kwh": float(column("losses_kw") @ hours),
        "loss_error_percent": 100 * float((np.fmax if partial else np.maximum).reduce(loss_errors)),
        "max_violation_pu": float(np.fmax.reduce(column("violation_pu"))),
        "violating_node_minutes": float(np.nansum(column("violating_nodes") * hours * 60)),
        "max_setpoint_error_kva": audit.max_error_kva,
        "setpoint_problem": audit.problem,
        "warnings": notes,
    }


def _spans(run: Run, case: Case) -> list[int]:
    """How many of the scenario's steps each row lasts: more than one in a block horizon."""
    scenario, steps = case.scenario, run.steps
    if not len(steps):
        raise InputError(f"{run.path}: holds no finished step. Run the scenario again.")
    dispatched = run.summary.get("command") == "dispatch"
    spans = (
        [round(hours / scenario.step_hours) for hours in steps["hours"]]
        if dispatched
        else [1] * len(steps)
    )
    start = scenario.time.start.replace(tzinfo=None)
    due = [start + int(first) * scenario.time.step for first in np.cumsum([0, *spans[:-1]])]
    if steps["time"].tolist() != due:
        raise InputError(
            f"{run.path / layout.STEPS}: its times are not those of {layout.SCENARIO}."
            " Restore the files, or run the scenario again."
        )
    return spans


def _recorded_voltages(run: Run, case: Case) -> Iterator[tuple[Floats, Floats]]:
    """Realised and predicted, per row and in the feeder's order; NaN where the run has none."""
    times, nodes = run.steps["time"].tolist(), case.feeder.node_index
    size = max(1, _VOLTAGES_AT_ONCE // len(nodes))
    for first in range(0, len(times), size):
        chunk = {time: row for row, time in enumerate(times[first : first + size])}
        table = run.read_voltages(times=list(chunk))
        names = table["node"].astype(str)
        if unknown := set(names.unique()) - nodes.keys():
            raise InputError(
                f"{case.scenario.feeder.path}: has no node {min(unknown)}, which the run has."
                " Put back the model that the run used."
            )
        values = np.full((len(chunk), 2, len(nodes)), np.nan)
        at = table["time"].map(chunk).to_numpy(int), slice(None), names.map(nodes).to_numpy(int)
        values[at] = table[["realised_pu", "predicted_pu"]].to_numpy(float)
        yield from ((realised, predicted) for realised, predicted in values)


def _open(run: Run, case: Case, name: str) -> Engine:
    engine = open_engine(case, name)
    changing = bool(case.units and case.units.others_act) or any(
        load.follows == "measured" for load in case.feeder.loads
    )
    moved = "settings" in run.steps and bool(run.steps["settings"].str.contains("source.").any())
    led = run.summary.get("engine") == "gridlabd" and name != "gridlabd"
    if case.opendss is None and led and (changing or moved):
        return _Following(open_engine(case, "gridlabd"), engine)
    return engine


class _Following(Engine):
    """GridLAB-D runs a .glm's houses, schedules and controls; `engine` solves what results."""

    warnings = ("Its measured loads, taps and capacitors come from GridLAB-D.",)

    def __init__(self, leader: Engine, engine: Engine) -> None:
        self._leader, self._engine = leader, engine

    def solve(self, load: Floats, p_kw: Floats, q_kvar: Floats, seconds: float) -> Flow:
        measured = self._leader.solve(load, p_kw, q_kvar, seconds).load
        if measured is not None:
            load = np.where(np.isnan(measured), load, measured)
        self._engine.change(self._leader.all_settings())  # type: ignore[attr-defined]
        return self._engine.solve(load, p_kw, q_kvar, seconds)

    def expect(self, node_pu: Floats) -> None:
        self._engine.expect(node_pu)

    def settings(self) -> Mapping[str, float]:
        return self._leader.settings()

    def change(self, settings: Mapping[str, float]) -> None:
        self._leader.change(settings)

    def set_source(self, source_pu: Complexes) -> None:
        self._leader.set_source(source_pu)
        self._engine.set_source(source_pu)

    def close(self) -> None:
        self._leader.close()
        self._engine.close()
