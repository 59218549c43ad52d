"""What both stages share so that their solvers see numbers near one."""

from collections import defaultdict

import numpy as np

from cosim.dispatch import cycling
from cosim.dispatch.objectives import Quantity, Term, objective_terms
from cosim.dispatch.problem import Horizon, Problem


def power_unit(problem: Problem) -> float:
    """A typical device's rating in kVA."""
    ratings = [device.kva for device in problem.fleet.devices]
    return float(np.mean(ratings)) if ratings else 100.0


def objective_unit(horizon: Horizon) -> float:
    """About what a typical device adds to the objective over a typical step."""
    problem = horizon.problem
    return cycling.energy_worth(horizon) * power_unit(problem) * float(problem.hours.mean())


def quantity_unit(problem: Problem, quantity: Quantity) -> float:
    """The size of a typical change in a quantity."""
    return 0.1 if quantity == "voltage_squared" else power_unit(problem)


def term_layout(problem: Problem) -> tuple[Term, ...]:
    """Terms with the quantities and shapes that every horizon of this problem has."""
    ones = np.ones_like(problem.hours)
    no_target = np.zeros(len(problem.fleet.batteries))
    return objective_terms(problem.weights, problem.hours, defaultdict(ones.copy), no_target, None)
