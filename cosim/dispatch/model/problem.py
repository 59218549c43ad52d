"""The dispatch problem: its fixed data, one horizon's update, and a method's answer."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.devices import Envelope, Fleet, Outlook
from cosim.dispatch.model.network import Network
from cosim.dispatch.model.terms import Term, UnsupportedTerm
from cosim.dispatch.model.variables import Variables
from cosim.network.feeder import Feeder
from cosim.network.limits import Limits
from cosim.signals import Conditions

LIMIT_TOLERANCE_PU = 1e-5  # a plan within this of every limit meets its limits


class SolverFailure(RuntimeError):
    """A method found no plan. The controller falls back and reports this message."""


@dataclass(frozen=True, eq=False)
class Problem:
    """What stays the same from minute to minute, until a switch moves."""

    network: Network
    objective: Callable[[Horizon], tuple[Term, ...]]
    solver: Literal["clarabel", "gurobi"] = "clarabel"
    cycling_penalty: float | None = None  # alpha of Nazir et al. (6); None picks a small one
    fair: bool = False  # all curtailable devices lose the same share of their available power
    tied: bool = False  # all terminals of each device take the same set-point

    @property
    def feeder(self) -> Feeder:
        return self.network.feeder

    @property
    def fleet(self) -> Fleet:
        return self.network.fleet

    @property
    def limits(self) -> Limits:
        return self.network.limits

    @cached_property
    def variables(self) -> Variables:
        return Variables(self.fleet, self.fair, self.tied)

    def on(self, network: Network) -> Problem:
        """The same problem under other positions of the taps and capacitors."""
        if network is self.network:
            return self
        moved = replace(self, network=network)
        vars(moved)["variables"] = self.variables
        return moved


class DemandWindow(NamedTuple):
    """One demand charge in one calendar month."""

    per_kw: float
    rows: Bools  # the horizon's steps that count
    so_far_kw: float  # the highest head power that has counted already


class EndWorth(NamedTuple):
    """Per member, a kWh at the horizon's end is worth per_kwh - fall * (energy - around_kwh)."""

    members: Ints  # among the devices
    now_kwh: Floats
    per_kwh: Floats  # in the objective's unit
    around_kwh: Floats
    fall: Floats


@dataclass(frozen=True, eq=False)
class Horizon:
    """One instance of a problem. Rows of its arrays are horizon steps."""

    problem: Problem
    start_hours: float  # since the run began
    hours: Floats  # the length of each step; the first is one step of the run
    conditions: Conditions
    soc: Floats  # per store, now
    in_service: Bools  # per device
    lower: Floats  # per limit row, after correction and margin; 0 where there is none
    upper: Floats  # per limit row; inf where there is none
    hold: bool = False  # as in `Outlook`
    foresight: bool = True
    peak_kw: float | None = None  # the run's highest head power so far
    demand: tuple[DemandWindow, ...] = ()
    end_worth: EndWorth | None = None
    deadline: float | None = None  # on time.monotonic(): answer with the best plan by then
    # Where the power flow has several solutions: those that the plant will find, from a plan's
    # real and reactive power and its voltages.
    played: Callable[[Network, Floats, Floats, Complexes], Complexes] | None = None
    head_deviation_kw: float | None = None  # how far the first step's forecast may err
    tightening: Floats | None = None  # (steps, limit rows) further margin inside those limits

    @cached_property
    def ranges(self) -> tuple[Floats, Floats]:
        """(steps, limit rows) the lower and upper limits of each step."""
        shape = len(self.hours), len(self.upper)
        if self.tightening is None:
            return np.broadcast_to(self.lower, shape), np.broadcast_to(self.upper, shape)
        return self.lower + self.tightening * (self.lower > 0), self.upper - self.tightening

    @cached_property
    def envelope(self) -> Envelope:
        outlook = Outlook(
            *(self.start_hours, self.hours, self.conditions.solar, self.in_service, self.soc),
            *(self.hold, self.foresight),
        )
        return Envelope(self.problem.fleet, outlook)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return self.problem.objective(self)

    @property
    def is_late(self) -> bool:
        return self.deadline is not None and time.monotonic() > self.deadline

    def on(self, network: Network) -> Horizon:
        """The same horizon under other positions of the taps and capacitors."""
        moved = replace(self, problem=self.problem.on(network))
        vars(moved).update(envelope=self.envelope)
        with suppress(UnsupportedTerm):  # a fallback needs this horizon, and none of its terms
            vars(moved).update(terms=self.terms)
        return moved

    def rows(self, rows: slice) -> Horizon:
        """Some of its steps, from the same state."""
        given = self.conditions
        series = {name: values[rows] for name, values in given.series.items()}
        return replace(
            self,
            problem=self.problem.on(self.problem.network.rows(rows)),
            start_hours=self.start_hours + float(self.hours[: rows.start or 0].sum()),
            hours=self.hours[rows],
            conditions=replace(
                given, load=given.load[rows], solar=given.solar[rows], series=series
            ),
            tightening=None if self.tightening is None else self.tightening[rows],
            demand=tuple(window._replace(rows=window.rows[rows]) for window in self.demand),
        )

    def rows_of(self, earlier: Horizon) -> np.ndarray:
        """For each step, the one of an earlier horizon that covers its middle, or else the last."""
        middles = self.start_hours - earlier.start_hours + self.hours.cumsum() - self.hours / 2
        return earlier.hours.cumsum()[:-1].searchsorted(middles)

    def excess(self, sizes: Floats) -> Floats:
        """(steps, rows) how far each limited size is beyond its nearer limit; negative inside."""
        below = np.where(self.lower > 0, self.lower, -np.inf)
        excess = np.maximum(sizes - self.upper, below - sizes)
        return excess if self.tightening is None else excess + self.tightening[: len(sizes)]

    def quantity(self, term: Term, p_kw: Floats, voltages: Complexes) -> Floats:
        """What the term is a function of, under these set-points and their voltages."""
        fleet = self.problem.fleet
        if term.on_network:
            return self.problem.network.quantity(term.quantity, voltages)
        if term.quantity in ("net_kw", "total_kw"):
            net = fleet.per_device(p_kw)[:, term.members]
            return net if term.is_per_member else net.sum(axis=1, keepdims=True)
        stores = np.searchsorted(fleet.stores, term.members)
        if term.quantity == "energy_kwh":
            return self.envelope.energy_kwh(p_kw)[:, stores]
        return np.add(*self.envelope.flows_kw(p_kw))[:, stores]

    def evaluate(
        self, p_kw: Floats, q_kvar: Floats, start: Complexes | None = None, **fields: Any
    ) -> Plan:
        """What these set-points really do, by exact power flow. `start` guesses the voltages."""
        voltages = self.problem.network.voltages(self.conditions.load, p_kw, q_kvar, start)
        return self.plan(p_kw, q_kvar, voltages, **fields)

    def plan(self, p_kw: Floats, q_kvar: Floats, voltages: Complexes, **fields: Any) -> Plan:
        """The objective and violations of set-points whose voltages are known."""
        network = self.problem.network
        objective = sum(term.value(self.quantity(term, p_kw, voltages)) for term in self.terms)
        violation = np.maximum(self.excess(network.sizes(voltages)), 0)
        return Plan(p_kw, q_kvar, voltages, float(objective), violation, **fields)


@dataclass(frozen=True, eq=False)
class Prices:
    """The multipliers of a plan, in the objective's unit. They guide the lower bound."""

    limits: Floats | None = None  # (steps, limit rows) per unit of size; > 0 upper, < 0 lower
    energy: Floats | None = None  # (steps, stores) the worth of a kWh stored at a step's end
    slopes: Mapping[int, Floats] = field(default_factory=dict)  # (steps, 1) by index of term
    sharing: Floats | None = None  # (steps, sharing devices) per kW more than its fair share


@dataclass(frozen=True, eq=False)
class Plan:
    """Set-points for a whole horizon, with their exact AC power flow. Rows are steps."""

    p_kw: Floats  # (steps, terminals)
    q_kvar: Floats
    voltages: Complexes  # (steps, nodes)
    objective: float
    violation: Floats  # (steps, limit rows) how far each is outside its limits, or 0
    converged: bool = True  # the method met its own stopping test
    prices: Prices = field(default_factory=Prices)
    figures: Mapping[str, float] = field(default_factory=dict)  # further columns of steps.csv
    step_figures: Mapping[str, Floats] = field(default_factory=dict)  # likewise, for each step
    note: str = ""
    relaxed: Plan | None = None  # the optimum before the stores' directions were fixed

    def figures_at(self, step: int) -> dict[str, float]:
        return {**self.figures, **{k: float(v[step]) for k, v in self.step_figures.items()}}

    @property
    def meets_limits(self) -> bool:
        return bool(self.violation.max(initial=0) <= LIMIT_TOLERANCE_PU)


class Method(Protocol):
    """Built from a first `Horizon`, then asked for a plan for each one of the same problem."""

    def plan(self, horizon: Horizon) -> Plan: ...
