"""The dispatch problem: its fixed data, one horizon's update, and a method's answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, Protocol

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.devices import Envelope, Fleet
from cosim.dispatch.objectives import Term, objective_terms
from cosim.network.feeder import Feeder
from cosim.network.limits import Limits
from cosim.signals import Conditions

LIMIT_TOLERANCE_PU = 1e-5  # a plan within this of every limit meets its limits


class SolverFailure(RuntimeError):
    """A method found no plan. The controller falls back and reports this message."""


@dataclass(frozen=True, eq=False)
class Problem:
    """What stays the same from minute to minute, until a tap or switch moves."""

    feeder: Feeder
    fleet: Fleet
    limits: Limits
    weights: Mapping[str, float]  # objective names
    hours: Floats  # the length of each horizon step
    solver: Literal["clarabel", "gurobi"] = "clarabel"
    cycling_penalty: float | None = None  # alpha of Nazir et al. (6); None picks a small one


@dataclass(frozen=True, eq=False)
class Horizon:
    """One instance of a problem. Rows of its arrays are horizon steps."""

    problem: Problem
    start_hours: float  # since the run began, so that a method can shift its last plan
    conditions: Conditions
    soc: Floats  # per battery, now
    final_soc: Floats  # per battery, the least to end with
    in_service: Bools  # per device
    lower: Floats  # per limit row, after correction and margin; 0 where there is none
    upper: Floats  # per limit row; inf where there is none
    peak_kw: float | None = None
    deadline: float | None = None  # on time.monotonic(): answer with the best plan by then

    @cached_property
    def envelope(self) -> Envelope:
        return self.problem.fleet.envelope(self.conditions.solar, self.in_service)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        problem, value = self.problem, self.problem.fleet.battery_values
        target_kwh = value("soc_target") * value("kwh")
        series = self.conditions.series
        return objective_terms(problem.weights, problem.hours, series, target_kwh, self.peak_kw)

    @cached_property
    def soc_range(self) -> tuple[Floats, Floats]:
        """(steps, batteries) limits on the state of charge at each step's end.

        Each is eased to what the battery can reach, so a plan always exists.
        """
        fleet, hours = self.problem.fleet, self.problem.hours
        low = np.tile(fleet.battery_values("soc_min"), (len(hours), 1)).copy()
        low[-1] = np.maximum(low[-1], self.final_soc)
        fullest = fleet.soc_path(self.soc, self.envelope.p_min_kw, hours)
        high = np.maximum(fleet.battery_values("soc_max"), self.soc)
        return np.minimum(low, np.minimum(fullest, high)), np.broadcast_to(high, low.shape)


@dataclass(frozen=True, eq=False)
class Plan:
    """Set-points for a whole horizon, with their exact AC power flow. Rows are steps."""

    p_kw: Floats  # (steps, terminals)
    q_kvar: Floats
    voltages: Complexes  # (steps, nodes)
    objective: float
    violation: Floats  # (steps, limit rows) how far each is outside its limits, or 0
    converged: bool = True  # the method met its own stopping test
    # The objective's sensitivities, for the lower bound; None where a method has none.
    limit_prices: Floats | None = None  # (steps, limit rows) per p.u.; > 0 upper, < 0 lower
    energy_prices: Floats | None = None  # (steps, batteries) worth of a kWh stored at step's end
    peak_shares: Floats | None = None  # (steps,) each step's share of a peak term
    tracking_prices: Mapping[str, Floats] = field(default_factory=dict)  # (steps,) per quantity
    figures: Mapping[str, float] = field(default_factory=dict)  # further columns of steps.csv
    note: str = ""


class Method(Protocol):
    """Built once from a `Problem`, then asked for a plan each step."""

    def plan(self, horizon: Horizon) -> Plan: ...
