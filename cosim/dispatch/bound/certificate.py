"""The lower bound: the network's and the devices' least values at common prices, added up."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.dispatch.bound import inverters
from cosim.dispatch.bound.network import Expansion, Network
from cosim.dispatch.bound.saddle import TooDense
from cosim.dispatch.bound.search import Trial, best_values
from cosim.dispatch.bound.tangents import tangents
from cosim.dispatch.evaluate import Evaluator
from cosim.dispatch.problem import LIMIT_TOLERANCE_PU, Horizon, Method, Plan, Problem, SolverFailure
from cosim.network.feeder import BASE_KVA
from cosim.network.powerflow import NotConverged
from cosim.signals import Conditions

_HEAD = {"head_p_kw": 1, "head_q_kvar": 1j}
_TRACKING_PASSES = 2
_RIGID = 100  # units of price per rating: devices with room to move then settle at once


class LowerBound:
    """Built once from a `Problem`, then asked for a bound each step.

    A plan and its prices only say where to look: the nearer they are to optimal, the tighter the
    bound. For a method whose plans are not locally optimal, pass a `guide` whose plans are.
    """

    _kernels_loaded = False

    def __init__(self, problem: Problem, guide: Method | None = None) -> None:
        self._guide = guide
        self._evaluator = Evaluator(problem)
        self._layout = inverters.layout(problem.fleet, self._evaluator.site_of)
        self._network: Network | None = None
        with suppress(TooDense):
            self._network = Network(self._evaluator)
        if not LowerBound._kernels_loaded:
            LowerBound._kernels_loaded = True
            self._rehearse(problem)

    def _rehearse(self, problem: Problem) -> None:
        """Bound one step with nothing connected, so that no real step waits for the compiler."""
        fleet, rows = problem.fleet, np.zeros(len(problem.limits.names))
        step = replace(problem, weights={"losses": 1}, hours=np.ones(1))
        dark = Conditions(np.zeros((1, len(problem.feeder.loads))), np.zeros((1, len(fleet.pvs))))
        soc, off = fleet.battery_values("soc"), np.zeros(len(fleet.devices), bool)
        horizon = Horizon(step, 0, dark, soc, soc, off, rows, rows + np.inf)
        idle = np.zeros((1, len(fleet.terminals)))
        with suppress(NotConverged):
            self._about(horizon, self._evaluator.plan(horizon, idle, idle))

    def compute(self, horizon: Horizon, plan: Plan) -> float | None:
        """A value that no plan within the limits goes below, or None where none is proved.

        A plan outside the limits has no gap to speak of, and gets None too.
        """
        bounds = [self._about(horizon, plan)]
        if self._guide and self._network and _within_limits(plan):
            with suppress(SolverFailure):
                bounds.append(self._about(horizon, self._guide.plan(horizon)))
        return max((bound for bound in bounds if bound is not None), default=None)

    def _about(self, horizon: Horizon, plan: Plan) -> float | None:
        if self._network is None or not _within_limits(plan):
            return None
        if any(term.shape != "sum" and term.weight.min() < 0 for term in horizon.terms):
            return None  # a concave term lies below its tangents
        tracked: list[str] = [
            t.quantity for t in horizon.terms if t.quantity in _HEAD and t.shape == "squares"
        ]
        for remaining in range(_TRACKING_PASSES if tracked else 0, -1, -1):
            linear = tangents(self._evaluator, horizon, plan)
            try:
                expansion = self._network.expand(horizon, plan, linear)
            except NotConverged:
                return None
            offer = inverters.offer(self._layout, horizon, plan, linear)
            if remaining:
                miss = self._common_miss(expansion, offer)
                prices = {
                    name: linear.tracking[name] - (miss / _HEAD[name]).real for name in tracked
                }
                plan = replace(plan, tracking_prices=prices)
        rest = linear.constant + offer.constant
        attempt = partial(self._attempt, self._network, expansion, offer)
        first = _first_weight(expansion)
        values = best_values(attempt, first, plan.objective, rest, horizon.deadline)
        if values is None:
            return None
        bound = rest + float(values.sum())
        return max(bound, 0.0) if _never_negative(horizon) else bound

    def _common_miss(self, e: Expansion, offer: inverters.Offer) -> Complexes:
        """Per step, what the sites' prices lack for the devices to be content with the plan.

        A tracking term is so steep that a plan all but optimal has quite the wrong slope, and that
        error is nearly the same at every site.
        """
        prices = e.price.conj() * e.unit[:, None] / BASE_KVA
        stiffness = _RIGID * e.unit[:, None] / BASE_KVA**2 / (e.rating + 1e-12)
        miss = (inverters.settle(self._layout, offer, prices, stiffness)[0] - prices)[:, :, None]
        parts = miss.view(float)
        mean = (parts * np.abs(parts)).sum(axis=1) / (np.abs(parts).sum(axis=1) + 1e-300)
        return mean.view(complex)[:, 0]

    def _attempt(
        self, network: Network, e: Expansion, offer: inverters.Offer, settings: Floats
    ) -> Trial:
        """Each step's value under the search's settings, scaled to the network's typical sizes."""
        weight, radius, firmness = settings.T
        loss, drop = network.loss * e.loading, network.drop * e.loading
        room = loss / drop**2  # the bend per unit of load that the losses can bear
        firmness = firmness * room * (0.03 + 0.15 * (e.highest_price + np.minimum(weight, 1)))
        weights = (weight * loss)[:, None] / (e.rating + 1e-12)

        per_kw = e.unit[:, None] / BASE_KVA
        price = e.price + 2 * weights * e.current / e.voltage
        curvature = weights + np.maximum(e.curvature, 0)[:, None] * network.resistance
        settled, devices = inverters.settle(
            self._layout, offer, price.conj() * per_kw, 2 * curvature * per_kw / BASE_KVA
        )
        trial = network.minimum(e, firmness, radius, weights, settled.conj() / per_kw)
        value = np.nan_to_num(devices + e.unit * trial.value, nan=-np.inf, neginf=-np.inf)
        return Trial(value, e.unit[:, None] * trial.costs)


def _within_limits(plan: Plan) -> bool:
    return plan.violation.max(initial=0) <= LIMIT_TOLERANCE_PU


def _first_weight(expansion: Expansion) -> Floats:
    """Rounding needs more weight as prices rise, and so does a step that losses do not bend."""
    return np.where(expansion.curvature > 0, 1e-3 * expansion.highest_price**2, 0.03)


def _never_negative(horizon: Horizon) -> bool:
    sizes = ("losses_kw", "phase_losses_kw", "throughput_kw")
    return all(
        (term.shape == "squares" or term.quantity in sizes) and term.weight.min() >= 0
        for term in horizon.terms
    )
