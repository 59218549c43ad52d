"""The algorithm of Nazir et al.: relax, fix the batteries' real power, solve each step exactly."""

import time
from dataclasses import replace

import numpy as np

from cosim.arrays import Complexes
from cosim.dispatch import cycling
from cosim.dispatch.evaluate import Evaluator
from cosim.dispatch.problem import LIMIT_TOLERANCE_PU, Horizon, Plan, Problem, SolverFailure
from cosim.dispatch.relaxed.inverters import Inverters
from cosim.dispatch.relaxed.nlp import AcProblem, AcSolution
from cosim.dispatch.relaxed.scaling import objective_unit
from cosim.dispatch.relaxed.socp import ConeSolution, Relaxation
from cosim.errors import InputError
from cosim.network.powerflow import NotConverged
from cosim.network.topology import why_not_radial

_PAPER_OBJECTIVES = {"losses", "phase_losses"}
_TIGHT = 1e-3  # a gap per step, in units of `objective_unit`, that is not worth closing


class Relaxed:
    def __init__(self, problem: Problem, phase_cuts: bool = True) -> None:
        """Without `phase_cuts`, the relaxation has only the paper's cones."""
        if reason := why_not_radial(problem.feeder):
            raise InputError(
                f'controller.method: "relaxed" needs a radial feeder, but in {problem.feeder.name} '
                f'{reason}. Use method "reduced", or open the loop with feeder.commands.'
            )
        self._problem = problem
        self._evaluator = Evaluator(problem)
        self._inverters = Inverters(problem.fleet)
        nominal = self._nominal_voltages()
        self.relaxation = Relaxation(problem, self._inverters, nominal, phase_cuts)
        self._ac = AcProblem(problem, self._inverters, nominal)
        self._as_in_paper = {name for name, w in problem.weights.items() if w} <= _PAPER_OBJECTIVES
        if not self._as_in_paper:
            _ = self._ac.coupled_solver  # built now, and not in the first step's time
        self._last: tuple[float, Complexes] | None = None

    def plan(self, horizon: Horizon) -> Plan:
        try:
            plan = self._plan(horizon)
        except NotConverged as error:
            self._last = None
            raise SolverFailure(str(error)) from error
        self._last = horizon.start_hours, plan.voltages
        return plan

    def _plan(self, horizon: Horizon) -> Plan:
        began = time.perf_counter()
        voltages = self._operating_point(horizon)
        first, second = self._relax(horizon, voltages)
        cone = second or first
        relaxed_at = time.perf_counter()

        setpoints = self._inverters.clipped(horizon, cone.devices)
        start = self._evaluator.plan(horizon, *setpoints, start=voltages)
        exact = self._ac.decoupled(horizon, start, cone.peak_kw)
        exact = replace(exact, energy_prices=cone.energy_prices, peak_shares=cone.peak_shares)
        plan = self._checked(horizon, exact)
        decoupled_at = time.perf_counter()

        coupled = self._misled(horizon, plan, first) and not _is_late(horizon)
        if coupled:
            plan = self._with_battery_power_free(horizon, plan)

        figures = {
            "relaxation_objective": first.value,
            "relaxation_is_bound": float(first.accurate and self.relaxation.is_bound),
            "socp_converged": float(first.accurate and cone.accurate),
            "socp_solver_seconds": first.seconds + (second.seconds if second else 0),
            "socp_seconds": relaxed_at - began,
            "nlp_seconds": decoupled_at - relaxed_at,
            "cycling_resolved": float(second is not None),
        }
        if coupled:
            figures["coupled_seconds"] = time.perf_counter() - decoupled_at
        if _meets_limits(plan) and abs(plan.objective) > _TIGHT * objective_unit(horizon):
            gap = (plan.objective - first.value) / abs(plan.objective)
            figures["relaxation_gap_percent"] = 100 * gap
        return replace(plan, figures=figures | cycling.theorem_report(horizon, first.energy_prices))

    def _relax(
        self, horizon: Horizon, voltages: Complexes
    ) -> tuple[ConeSolution, ConeSolution | None]:
        """The two-step dispatch: a second solve, with directions fixed, if the first one cheats."""
        inverters = self._inverters
        first = self.relaxation.solve(horizon, voltages, inverters.bounds(horizon))
        if inverters.realisable(horizon, first.devices, first.soc):
            return first, None
        fixed = inverters.bounds(horizon, following=inverters.setpoints(first.devices)[0])
        return first, self.relaxation.solve(horizon, voltages, fixed)

    def _misled(self, horizon: Horizon, plan: Plan, cone: ConeSolution) -> bool:
        """Whether the relaxation's battery power may be what keeps the plan from being good.

        It meets a limit, a target or a negative price with currents that do not exist, and leaves
        the batteries at rest. The paper's objectives keep the paper's answer if it meets limits.
        """
        batteries = horizon.in_service[: len(horizon.soc)].any()
        if not (batteries or any(term.shape == "peak" for term in horizon.terms)):
            return False
        tight = _TIGHT * objective_unit(horizon) * len(plan.p_kw)
        loose = not self.relaxation.is_bound or plan.objective - cone.value > tight
        return not _meets_limits(plan) or (loose and not self._as_in_paper)

    def _with_battery_power_free(self, horizon: Horizon, plan: Plan) -> Plan:
        """The time-coupled AC plan, in two steps if need be; or the given one, if it is better."""
        inverters = self._inverters
        exact = self._ac.coupled(horizon, plan, inverters.bounds(horizon))
        if exact.converged and not inverters.realisable(horizon, exact.devices, exact.soc):
            fixed = inverters.bounds(horizon, following=inverters.setpoints(exact.devices)[0])
            exact = self._ac.coupled(horizon, plan, fixed)
        other = self._checked(horizon, exact)
        if other.converged and not plan.converged:
            return other
        best = min(other, plan, key=_shortcomings)
        return replace(best, converged=other.converged, note=other.note)

    def _checked(self, horizon: Horizon, exact: AcSolution) -> Plan:
        return self._evaluator.plan(
            horizon,
            *self._inverters.clipped(horizon, exact.devices),
            start=exact.voltages,
            converged=exact.converged,
            limit_prices=exact.limit_prices,
            energy_prices=exact.energy_prices,
            peak_shares=exact.peak_shares,
            note="" if exact.converged else "IPOPT stopped before it converged",
        )

    def _operating_point(self, horizon: Horizon) -> Complexes:
        """The last plan's voltages, moved on to this horizon; at first, those of no control."""
        if self._last is None:
            p_kw = self._problem.fleet.idle_kw(horizon.conditions.solar, horizon.in_service)
            return self._evaluator.plan(horizon, p_kw, 0 * p_kw).voltages
        (then, voltages), hours = self._last, self._problem.hours
        ends = np.cumsum(hours)
        middles = horizon.start_hours - then + ends - hours / 2
        return voltages[np.searchsorted(ends[:-1], middles)]

    def _nominal_voltages(self) -> Complexes:
        """A power flow that fixes scales, and how line-to-line devices split over their nodes."""
        load = np.ones((1, len(self._problem.feeder.loads)))
        rest = np.zeros((1, len(self._evaluator.sites)), complex)
        try:
            return self._evaluator.flow.solve(load, rest)[0]
        except NotConverged:  # the profiles may never ask for the nominal load
            return self._evaluator.flow.solve(0 * load, rest)[0]


def _meets_limits(plan: Plan) -> bool:
    return plan.violation.max(initial=0) <= LIMIT_TOLERANCE_PU


def _shortcomings(plan: Plan) -> tuple[float, float]:
    return 0.0 if _meets_limits(plan) else float(plan.violation.sum()), plan.objective


def _is_late(horizon: Horizon) -> bool:
    return horizon.deadline is not None and time.monotonic() > horizon.deadline
