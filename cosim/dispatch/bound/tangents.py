"""Linear under-estimators of the objective's terms and of the limits, touching at the plan."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.dispatch.evaluate import Evaluator
from cosim.dispatch.objectives import Term
from cosim.dispatch.problem import Horizon, Plan
from cosim.network.feeder import BASE_KVA

NETWORK_QUANTITIES = ("losses_kw", "phase_losses_kw", "head_p_kw", "head_q_kvar")


@dataclass(frozen=True, eq=False)
class Tangents:
    """On the feasible set, the objective is at least

    constant + the network's priced quantities, less their values in the plan
    + net * battery kW + throughput * |battery kW| + the `energy` terms.
    """

    constant: float
    network: Floats  # (steps, 4) per p.u. of each of NETWORK_QUANTITIES
    rows: Floats  # (steps, limit rows) per squared magnitude
    gradient: Complexes  # (steps, nodes) of the network's part, as `Evaluator` defines it
    net: Floats  # (steps, 1)
    throughput: Floats  # (steps, 1)
    energy: tuple[Term, ...]
    tracking: Mapping[str, Floats]  # (steps,) the slope of each quantity's squares


def tangents(evaluator: Evaluator, horizon: Horizon, plan: Plan) -> Tangents:
    """Valid for any prices in the plan, and for terms that are convex in their quantity."""
    steps, limits = len(plan.p_kw), horizon.problem.limits
    constant, slopes = 0.0, []
    network, rows = np.zeros((steps, 4)), np.zeros((steps, len(limits.names)))
    net, throughput = np.zeros((steps, 1)), np.zeros((steps, 1))
    for term in horizon.terms:
        if term.quantity == "energy_kwh":
            continue
        x = evaluator.quantity(term.quantity, horizon, plan.p_kw, plan.voltages)
        value, slope = _tangent(term, x, plan)
        constant += value
        slopes.append((term, slope))
        if term.quantity in NETWORK_QUANTITIES:
            network[:, NETWORK_QUANTITIES.index(term.quantity)] += BASE_KVA * slope[:, 0]
        elif term.quantity == "voltage_squared":
            rows[:, : len(limits.monitors)] += slope
        else:
            constant -= float((slope * x).sum())
            (net if term.quantity == "fleet_p_kw" else throughput)[:] += slope

    prices = np.zeros_like(rows)
    if plan.limit_prices is not None:
        priced = np.flatnonzero(plan.limit_prices.any(axis=0))
        given = plan.limit_prices[:, priced]
        size = np.abs(limits.matrix[priced] @ plan.voltages.T).T
        limit = np.where(given > 0, horizon.upper[priced], horizon.lower[priced])
        usable = np.isfinite(limit) & (limit > 0) & (size > 0)
        prices[:, priced] = np.where(usable, given, 0)
        per_square = prices[:, priced] / (2 * np.where(usable, size, 1))
        rows[:, priced] += per_square
        constant += float((per_square * (size**2 - np.where(usable, limit, 0) ** 2)).sum())
    gradient = evaluator.voltage_gradient(slopes, prices, plan.voltages)
    energy = tuple(term for term in horizon.terms if term.quantity == "energy_kwh")
    tracking = {
        str(term.quantity): slope.sum(1) for term, slope in slopes if term.shape == "squares"
    }
    return Tangents(constant, network, rows, gradient, net, throughput, energy, tracking)


def _tangent(term: Term, x: Floats, plan: Plan) -> tuple[float, Floats]:
    """The value at x and the slope of an affine function that is nowhere above the term."""
    weight = term.weight[:, None]
    if term.shape == "sum":
        return term.value(x), weight
    if term.shape == "squares":
        touch = x
        if term.quantity in plan.tracking_prices:  # steadier than the slope at x
            wanted = plan.tracking_prices[term.quantity][:, None]
            touch = term.target + np.divide(wanted, 2 * weight, out=0 * x, where=weight > 0)
        slope = term.slope(touch)
        return term.value(touch) + float((slope * (x - touch)).sum()), slope
    # A maximum is at least any weighted mean; the peak so far takes the weight that is left.
    floor = float(term.target.max())
    shares = np.zeros(len(x)) if plan.peak_shares is None else np.maximum(plan.peak_shares, 0)
    if not shares.any() and x.max() > floor:
        shares[x.argmax()] = 1
    if shares.sum() > 1 or floor == -np.inf:
        shares = shares / shares.sum()
    rest = (1 - shares.sum()) * floor if floor > -np.inf else 0
    return float(weight[0, 0] * (shares @ x[:, 0] + rest)), weight[0] * shares[:, None]
