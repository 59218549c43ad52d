"""Horizons built without a controller, for tests of the methods and the bound."""

from dataclasses import replace

import numpy as np

from cosim.dispatch.model.network import Network
from cosim.dispatch.model.objectives import Weighted
from cosim.dispatch.model.problem import Horizon, Problem


def problem_of(feeder, fleet, limits, weights=None, **options):
    return Problem(Network(feeder, fleet, limits), Weighted(weights or {"losses": 1}), **options)


def horizon_for(problem, hours, conditions, **fields):
    fleet, limits = problem.fleet, problem.limits
    state = fleet.initial_soc, np.ones(len(fleet.devices), bool), limits.lower, limits.upper
    return replace(Horizon(problem, 0, np.array(hours, float), conditions, *state), **fields)


def with_objective(horizon, weights):
    return replace(horizon, problem=replace(horizon.problem, objective=Weighted(weights)))


def uncontrolled(horizon):
    return horizon.evaluate(horizon.envelope.idle_kw, 0 * horizon.envelope.idle_kw)
