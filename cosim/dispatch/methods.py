"""Builds the planner that a scenario's `controller.method` names."""

from typing import TYPE_CHECKING

from cosim.dispatch import planners
from cosim.dispatch.correction import Correction
from cosim.dispatch.custom import Custom
from cosim.dispatch.fairness import CostOfFairness
from cosim.dispatch.local import Local
from cosim.dispatch.model.problem import Horizon, Method
from cosim.dispatch.planners import Planner, Rule
from cosim.dispatch.unattended import Unattended

if TYPE_CHECKING:
    from cosim.case import Case

PLANNING = ("reduced", "relaxed", "balanced")  # these know no more than was announced
SOURCE_BUILT_IN = ("relaxed", "balanced")  # these are built anew when the source voltage moves
CERTIFIED = ("reduced", "relaxed")  # these optimise on the exact AC model


def method_of(case: "Case") -> str:
    method = case.scenario.controller.method
    commands_units = method == "custom" and case.units and case.units.dispatched
    return method if case.fleet.devices or commands_units else "none"


def make_rule(case: "Case", correction: Correction, sun_is_known: bool) -> Rule | None:
    """A rule outlives the model of the feeder, which a planner does not."""
    method = method_of(case)
    if method == "custom":
        return Custom(case.scenario, case.feeder, case.fleet, sun_is_known, case.units)
    if method == "local":
        return Local(case, correction, sun_is_known)
    return None


def make_planner(case: "Case", first: Horizon, rule: Rule | None, sun_is_known: bool) -> Planner:
    if rule:
        return planners.RuleFollower(rule)
    if method_of(case) == "none":
        return planners.NoControl(
            sun_is_known, Unattended(case) if case.uncommanded and case.own else None
        )
    method = _make_method(case, first)
    if len(first.problem.variables.sharing):
        method = CostOfFairness(method, first, lambda unfair: _make_method(case, unfair))
    return planners.Optimiser(method, planners.structure_of(first))


def _make_method(case: "Case", first: Horizon) -> Method:
    """Each is imported only when it is used, as their solvers are slow to load."""
    settings = case.scenario.controller
    if settings.method == "relaxed":
        from cosim.dispatch.relaxed.method import Relaxed

        return Relaxed(first)
    if settings.method == "balanced":
        from cosim.dispatch.balanced import Balanced

        return Balanced(first, settings.formulation)
    from cosim.dispatch.reduced.method import Reduced

    return Reduced(first)
