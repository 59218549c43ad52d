"""One step's rows of a run folder, from what the controller said and what the plant did."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.case import Case
from cosim.network.feeder import GROUND
from cosim.results import layout
from cosim.results.totals import VIOLATION_TOLERANCE_PU
from cosim.signals import Decision, Outcome

_NEAR_LIMIT_PU = 1e-3  # a limit that is this near may be what holds a PV back
_BASELINE_FIGURES = (
    *("losses_kw", "head_p_kw", "head_q_kvar", "v_min_pu", "v_max_pu", "violation_pu"),
    *("violating_nodes", "curtailed_kw", "loading_pu", "unbalance", "head_excess_kw"),
    "ev_shortfall_kwh",
)
_BASELINE_COLUMNS = {name: f"baseline_{name}" for name in _BASELINE_FIGURES}


class Rows:
    def __init__(self, case: Case) -> None:
        self._case = case
        feeder, fleet = case.feeder, case.fleet
        skipped = {bus.lower() for bus in case.scenario.limits.skip}
        # Not the rows of `case.limits`: a switch may bring nodes to life, or cut them off.
        self._limited = np.array([n.split(".")[0] not in skipped for n in feeder.monitors.names])
        self._commanded = ~fleet.on_curves
        self.labels = [(d.name, each.name) for d in fleet.devices for each in d.terminals]
        self._batteries, self._evs = fleet.of_kind("battery"), fleet.of_kind("ev")
        self._has_sessions = fleet.having("has_sessions").any()
        self._has_phases = bool((fleet.counts[self._batteries] > 1).any())
        self.names = {layout.VOLTAGES: feeder.nodes}  # of each Parquet folder
        if np.any(feeder.monitors.nodes[:, 1] != GROUND):
            self.names[layout.MONITORS] = feeder.monitors.names

    def step(
        self, decision: Decision, outcome: Outcome, baseline: Outcome | None, span: int
    ) -> dict[str, Any]:
        """The row of steps.csv."""
        commanded = decision.setpoints
        clipped = np.hypot(commanded.p_kw - outcome.p_kw, commanded.q_kvar - outcome.q_kvar)
        clipped *= self._commanded
        predicted = decision.predicted_pu
        figures = self.feeder_figures(outcome)
        no_control = self.feeder_figures(baseline) if baseline else {}
        row = {
            "status": decision.status,
            "objective": decision.objective,
            "lower_bound": decision.lower_bound,
            "gap_percent": decision.gap_percent,
            "gap": None
            if decision.objective is None or decision.lower_bound is None
            else decision.objective - decision.lower_bound,
            "solve_seconds": decision.solve_seconds,
            "voltage_error_pu": None
            if predicted is None
            else _most(abs(predicted - outcome.node_pu)),
            "hours": span * self._case.scenario.step_hours,
            **figures,
            "unforced_curtailed_kw": self._unforced(decision, outcome, figures, no_control),
            **self._fleet_figures(outcome),
            "clipped_kva": _most(clipped),
            "tap_operations": outcome.tap_operations,
            "capacitor_operations": outcome.capacitor_operations,
            **{
                column: no_control.get(name)
                for name, column in _BASELINE_COLUMNS.items()
                if name in figures
            },
            "baseline_tap_operations": baseline and baseline.tap_operations,
            "baseline_capacitor_operations": baseline and baseline.capacitor_operations,
            "note": " ".join(decision.note.split()),
            "settings": json.dumps(dict(sorted(outcome.settings.items())))
            if outcome.settings
            else "",
        }
        if outcome.tripped is not None:
            row |= {"tripped": outcome.tripped, "baseline_tripped": baseline and baseline.tripped}
        if (units := self._case.units) and units.dispatched:
            reached = outcome.positions or units.by_name(units.positions(outcome.settings))
            row["positions"] = json.dumps(dict(reached))
            row["commanded_positions"] = json.dumps(dict(commanded.positions))
        row |= _source_columns(outcome.source_pu)
        row |= self._case.profiles.levels(outcome.step, span)
        series = self._case.profiles.held(outcome.step, span).series
        means = {name: float(values[0]) for name, values in series.items()}
        for name, value in {**means, **outcome.series}.items():
            row[name if name.endswith("price") else f"target_{name}"] = value
        # A controller's own figures never replace what was measured.
        return row | {k: v for k, v in decision.figures.items() if k not in row and k != "time"}

    def setpoints(self, decision: Decision, outcome: Outcome) -> Floats:
        """The numbers of setpoints.csv, with a row for each of `labels`."""
        fleet, commanded = self._case.fleet, decision.setpoints
        soc = fleet.per_terminal_soc(outcome.soc)
        return np.array([commanded.p_kw, commanded.q_kvar, outcome.p_kw, outcome.q_kvar, soc]).T

    def series(self, decision: Decision, outcome: Outcome) -> dict[str, Mapping[str, Floats]]:
        """The columns of each Parquet folder."""
        predicted = decision.predicted_pu
        if predicted is None:
            predicted = np.full(len(outcome.node_pu), np.nan)
        return {
            layout.VOLTAGES: {"predicted_pu": predicted, "realised_pu": outcome.node_pu},
            layout.MONITORS: {"realised_pu": outcome.monitor_pu},
        }

    def feeder_figures(self, outcome: Outcome) -> dict[str, Any]:
        """The columns of steps.csv that follow from the plant's outcome alone."""
        limits = self._case.scenario.limits
        low, high, violation, violating, worst = self._voltages(outcome.monitor_pu)
        if outcome.loading_pu is not None and outcome.loading_pu - 1 > (violation or 0):
            violation, worst = outcome.loading_pu - 1, outcome.most_loaded
        further: dict[str, float | None] = {}
        if limits.unbalance or limits.import_kw is not None or limits.export_kw is not None:
            further, past = self._unbalance_and_head(outcome)
            if (most := _most(past)) and most > (violation or 0):
                names = self._case.limits.names[self._case.limits.unbalance.start :]
                violation, worst = most, names[np.nanargmax(past)]
        if self._has_sessions:
            short = outcome.shortfall_kwh
            further["ev_shortfall_kwh"] = None if short is None else float(short.sum())
        return {
            "losses_kw": outcome.losses_kw,
            "head_p_kw": outcome.head_p_kw,
            "head_q_kvar": outcome.head_q_kvar,
            "v_min_pu": low,
            "v_max_pu": high,
            "violation_pu": violation,
            "violating_nodes": violating,
            "worst_node": worst if (violation or 0) > VIOLATION_TOLERANCE_PU else "",
            "loading_pu": outcome.loading_pu,
            "curtailed_kw": outcome.curtailed_kw,
            **further,
        }

    def _voltages(
        self, monitor_pu: Floats
    ) -> tuple[float | None, float | None, float | None, int | None, str]:
        """The lowest and highest limited one, the violation, how many violate, and the worst."""
        limits, live = self._case.scenario.limits, self._limited & np.isfinite(monitor_pu)
        if not len(volts := monitor_pu[live]):
            return None, None, None, None, ""
        low, high = float(volts[volts.argmin()]), float(volts[volts.argmax()])
        if limits.v_min <= low and high <= limits.v_max:
            return low, high, 0.0, 0, ""
        excess = np.maximum(limits.v_min - volts, volts - limits.v_max)
        worst, violating = excess.argmax(), int(np.count_nonzero(excess > VIOLATION_TOLERANCE_PU))
        name = self._case.feeder.monitors.names[live.nonzero()[0][worst]]
        return low, high, float(excess[worst]), violating, name

    def _unforced(
        self,
        decision: Decision,
        outcome: Outcome,
        own: Mapping[str, Any],
        no_control: Mapping[str, Any],
    ) -> float | None:
        """The step's curtailment, if no limit was near or all the sun would have kept them."""
        if not outcome.curtailed_kw:
            return outcome.curtailed_kw
        section, limits = self._case.scenario.limits, self._case.limits
        margin = decision.figures.get("margin_pu", 0) + decision.figures.get("correction_pu", 0)

        def room(figures: Mapping[str, Any]) -> float:
            """To the nearest limit, in its per unit."""
            rooms = [np.inf, *(1 - limits.head_sizes(figures["head_p_kw"]))]
            if figures["v_max_pu"] is not None:
                rooms.append(section.v_max - margin - figures["v_max_pu"])
                rooms.append(figures["v_min_pu"] - margin - section.v_min)
            for name, most in (("loading_pu", 1), ("unbalance", section.unbalance)):
                rooms += [] if figures.get(name) is None else [most - figures[name]]
            return float(min(rooms))

        is_clear = room(own) > _NEAR_LIMIT_PU
        had_no_need = bool(no_control) and room(no_control) >= 0
        return outcome.curtailed_kw * (is_clear or had_no_need)

    def _unbalance_and_head(self, outcome: Outcome) -> tuple[dict[str, float | None], Floats]:
        """Their columns, and by how much each of these last rows of the limits is passed."""
        limits, columns = self._case.limits, {}
        unbalance = outcome.unbalance
        if unbalance is None:
            unbalance = np.full(limits.positive_sequence.shape[0], np.nan)
        sizes = np.r_[unbalance, limits.head_sizes(outcome.head_p_kw)]
        past = np.maximum(sizes - limits.upper[limits.unbalance.start :], 0)
        if len(unbalance):
            columns["unbalance"] = _most(unbalance)
        if len(limits.head_slope):
            columns["head_excess_kw"] = _most(past[len(unbalance) :] / abs(limits.head_slope))
        return columns, past

    def _fleet_figures(self, outcome: Outcome) -> dict[str, float]:
        fleet = self._case.fleet
        net_kw = fleet.per_device(outcome.p_kw)
        figures = {"fleet_p_kw": float(net_kw[self._batteries].sum())}
        if self._has_phases:
            opposed_kw = (fleet.per_device(abs(outcome.p_kw)) - abs(net_kw)) / 2
            figures["between_phases_kw"] = float(opposed_kw[self._batteries].sum())
        if len(self._evs):
            figures["ev_p_kw"] = float(net_kw[self._evs].sum())
        return figures


def _source_columns(source_pu: Complexes | None) -> dict[str, float]:
    columns = {}
    for number, voltage in enumerate(() if source_pu is None else source_pu, 1):
        columns[f"source_{number}_pu"] = float(abs(voltage))
        columns[f"source_{number}_degrees"] = float(np.angle(voltage, deg=True))
    return columns


def recorded_source(row: Mapping[str, Any], phases: int) -> Complexes | None:
    """`Outcome.source_pu`, from a row of steps.csv."""
    size, degrees = (
        np.array([row.get(f"source_{n + 1}_{part}", np.nan) for n in range(phases)], float)
        for part in ("pu", "degrees")
    )
    return None if np.isnan(size).any() else size * np.exp(1j * np.radians(degrees))


def _most(values: Floats) -> float | None:
    known = values[np.isfinite(values)]
    return float(known[known.argmax()]) if len(known) else None
