"""The algorithm of Nazir et al.: relax, fix the batteries' real power, solve each step exactly."""

import time
from dataclasses import replace

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.devices.autonomy import has_curves
from cosim.dispatch.model import cycling
from cosim.dispatch.model.problem import Horizon, Plan, SolverFailure
from cosim.dispatch.model.scaling import objective_unit
from cosim.dispatch.model.terms import LOSSES
from cosim.dispatch.model.variables import Directions
from cosim.dispatch.relaxed.nlp import AcProblem, AcSolution
from cosim.dispatch.relaxed.socp import ConeSolution, Relaxation
from cosim.errors import InputError
from cosim.network.powerflow import NotConverged
from cosim.network.topology import why_not_radial

_TIGHT = 1e-3  # a gap per step, in units of `objective_unit`, that is not worth closing


class Relaxed:
    def __init__(self, first: Horizon, phase_cuts: bool = True) -> None:
        """Without `phase_cuts`, the relaxation has only the paper's cones."""
        self._problem = problem = first.problem
        if reason := why_not_radial(problem.feeder):
            raise InputError(
                f'controller.method: "relaxed" needs a radial feeder, but in {problem.feeder.name} '
                f'{reason}. Use method "reduced", or open the loop with feeder.commands.'
            )
        nominal = self._nominal_voltages()
        self.relaxation = Relaxation(first, nominal, phase_cuts)
        self._ac = AcProblem(first, nominal)
        self._as_in_paper = all(term.quantity in LOSSES for term in first.terms)
        if not self._as_in_paper:
            _ = self._ac.coupled_solver  # built now, and not in the first step's time
        self._last: tuple[Horizon, Complexes] | None = None

    def plan(self, horizon: Horizon) -> Plan:
        try:
            plan = self._plan(horizon)
        except NotConverged as error:
            self._last = None
            raise SolverFailure(str(error)) from error
        self._last = horizon, plan.voltages
        return plan

    def _plan(self, horizon: Horizon) -> Plan:
        began = time.perf_counter()
        voltages = self._operating_point(horizon)
        first, second = self._relax(horizon, voltages)
        cone = second or first
        relaxed_at = time.perf_counter()

        start = horizon.evaluate(*_clipped(horizon, cone.devices), start=voltages)
        exact = self._ac.decoupled(horizon, start, cone.levels)
        prices = replace(exact.prices, energy=cone.prices.energy, slopes=cone.prices.slopes)
        exact = replace(exact, prices=prices)
        plan = self._checked(horizon, exact)
        decoupled_at = time.perf_counter()

        coupled = self._is_misleading(horizon, plan, first) and not horizon.is_late
        if coupled:
            plan = self._with_stores_free(horizon, plan)

        covered = not has_curves(self._problem.feeder, self._problem.fleet)
        figures = {
            "relaxation_objective": first.value,
            "relaxation_is_bound": float(first.accurate and self.relaxation.is_bound and covered),
            "socp_converged": float(first.accurate and cone.accurate),
            "socp_solver_seconds": first.seconds + (second.seconds if second else 0),
            "socp_seconds": relaxed_at - began,
            "nlp_seconds": decoupled_at - relaxed_at,
            "cycling_resolved": float(second is not None),
        }
        if coupled:
            figures["coupled_seconds"] = time.perf_counter() - decoupled_at
        if covered and plan.meets_limits and abs(plan.objective) > _TIGHT * objective_unit(horizon):
            gap = (plan.objective - first.value) / abs(plan.objective)
            figures["relaxation_gap_percent"] = 100 * gap
        return replace(plan, figures=figures | cycling.theorem_report(horizon, first.prices.energy))

    def _relax(
        self, horizon: Horizon, voltages: Complexes
    ) -> tuple[ConeSolution, ConeSolution | None]:
        """The two-step dispatch: where a first solve burns energy, a second has its directions."""
        first = self.relaxation.solve(horizon, voltages)
        if cycling.realisable(horizon, first.devices):
            return first, None
        return first, self.relaxation.solve(horizon, voltages, _directions(horizon, first.devices))

    def _is_misleading(self, horizon: Horizon, plan: Plan, cone: ConeSolution) -> bool:
        """Whether the relaxation's power for the stores may be what keeps the plan from being good.

        It meets a limit, a target or a negative price with currents that do not exist, and leaves
        the stores at rest. The paper's objectives keep the paper's answer if it meets limits.
        """
        stores = horizon.in_service[self._problem.fleet.stores].any()
        if not (stores or any(term.shape == "peak" for term in horizon.terms)):
            return False
        tight = _TIGHT * objective_unit(horizon) * len(plan.p_kw)
        loose = not self.relaxation.is_bound or plan.objective - cone.value > tight
        return not plan.meets_limits or (loose and not self._as_in_paper)

    def _with_stores_free(self, horizon: Horizon, plan: Plan) -> Plan:
        """The time-coupled AC plan, in two steps if need be; or the given one, if it is better."""
        exact = self._ac.coupled(horizon, plan)
        if exact.converged and not cycling.realisable(horizon, exact.devices):
            exact = self._ac.coupled(horizon, plan, _directions(horizon, exact.devices))
        other = self._checked(horizon, exact)
        if other.converged and not plan.converged:
            return other
        best = min(other, plan, key=_shortcomings)
        return replace(best, converged=other.converged, note=other.note)

    def _checked(self, horizon: Horizon, exact: AcSolution) -> Plan:
        return horizon.evaluate(
            *_clipped(horizon, exact.devices),
            start=exact.voltages,
            converged=exact.converged,
            prices=exact.prices,
            note="" if exact.converged else "IPOPT stopped before it converged",
        )

    def _operating_point(self, horizon: Horizon) -> Complexes:
        """The last plan's voltages, moved on to this horizon; at first, those of no control."""
        if self._last is None:
            p_kw = horizon.envelope.idle_kw
            return self._problem.network.voltages(horizon.conditions.load, p_kw, 0 * p_kw)
        earlier, voltages = self._last
        return voltages[horizon.rows_of(earlier)]

    def _nominal_voltages(self) -> Complexes:
        """A power flow that fixes scales, and how line-to-line devices split over their nodes."""
        load = self._problem.feeder.nominal_load[None]
        rest = np.zeros((1, len(self._problem.network.sites)), complex)
        try:
            return self._problem.network.flow.solve(load, rest)[0]
        except NotConverged:  # the profiles may never ask for the nominal load
            return self._problem.network.flow.solve(0 * load, rest)[0]


def _clipped(horizon: Horizon, x: Floats) -> tuple[Floats, Floats]:
    """Set-points with the solver's last digits of overshoot taken off, as a plant would."""
    return horizon.envelope.clip(*horizon.problem.variables.setpoints(x))


def _directions(horizon: Horizon, x: Floats) -> Directions:
    return cycling.directions(horizon, horizon.problem.variables.setpoints(x)[0])


def _shortcomings(plan: Plan) -> tuple[float, float]:
    return 0.0 if plan.meets_limits else float(plan.violation.sum()), plan.objective
