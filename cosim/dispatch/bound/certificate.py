"""The lower bound: the network's and the devices' least values at common prices, added up."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.dispatch.bound import inverters
from cosim.dispatch.bound.network import Expansion, Quadratics
from cosim.dispatch.bound.search import Trial, best_values
from cosim.dispatch.bound.tangents import tangents
from cosim.dispatch.model.problem import Horizon, Method, Plan, SolverFailure
from cosim.dispatch.model.terms import HEAD, LOSSES, Term
from cosim.elimination import TooDense
from cosim.network.feeder import BASE_KVA
from cosim.network.powerflow import NotConverged

_TRACKING_PASSES = 2
_RIGID = 100  # units of price per rating: devices with room to move then settle at once


class LowerBound:
    """Built once from a first `Horizon`, then asked for a bound each step.

    A plan and its prices only say where to look: the nearer they are to optimal, the tighter the
    bound. For a method whose plans are not locally optimal, pass a `guide` whose plans are.
    """

    _kernels_loaded = False

    def __init__(self, first: Horizon, guide: Method | None = None) -> None:
        self._guide = guide
        self._layout = inverters.channels(first.problem)
        self._network: Quadratics | None = None
        with suppress(TooDense):
            self._network = Quadratics(first.problem)
        if not LowerBound._kernels_loaded:
            LowerBound._kernels_loaded = True
            self._rehearse(first.rows(slice(1)))

    def _rehearse(self, step: Horizon) -> None:
        """Bound one step with nothing connected, so that no real step waits for the compiler."""
        dark = replace(step.conditions, load=0 * step.conditions.load)
        lower, upper, off = 0 * step.lower, step.upper + np.inf, step.in_service & False
        step = replace(step, conditions=dark, lower=lower, upper=upper, in_service=off)
        idle = np.zeros((1, len(step.problem.fleet.terminals)))
        with suppress(NotConverged):
            self._about(step, step.evaluate(idle, idle))

    def compute(self, horizon: Horizon, plan: Plan) -> float | None:
        """A value that no plan within the limits goes below, or None where none is proved.

        A plan outside the limits has no gap to speak of, and gets None too.
        """
        bounds = [self._about(horizon, plan)]
        if self._guide and self._network and plan.meets_limits:
            with suppress(SolverFailure):
                bounds.append(self._about(horizon, self._guide.plan(horizon)))
        return max((bound for bound in bounds if bound is not None), default=None)

    def _about(self, horizon: Horizon, plan: Plan) -> float | None:
        if self._network is None or not plan.meets_limits:
            return None
        tracked = {
            index: 1j ** HEAD.index(term.quantity)
            for index, term in enumerate(horizon.terms)
            if term.quantity in HEAD and term.shape == "quadratic"
        }
        for remaining in range(_TRACKING_PASSES if tracked else 0, -1, -1):
            linear = tangents(horizon, plan)
            try:
                expansion = self._network.expand(horizon, plan, linear)
            except NotConverged:
                return None
            offer = inverters.offer(self._layout, horizon, plan, linear.devices)
            if remaining:
                miss = self._common_miss(expansion, offer)[:, None]
                slopes = {i: linear.slopes[i] - (miss / turn).real for i, turn in tracked.items()}
                plan = replace(
                    plan, prices=replace(plan.prices, slopes={**linear.slopes, **slopes})
                )
        rest = linear.constant + offer.constant
        attempt = partial(self._attempt, self._network, expansion, offer)
        first = _first_weight(expansion)
        values = best_values(attempt, first, plan.objective, rest, horizon.deadline)
        if values is None:
            return None
        bound = rest + float(values.sum())
        return max(bound, 0.0) if all(map(_never_negative, horizon.terms)) else bound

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
        self, network: Quadratics, e: Expansion, offer: inverters.Offer, settings: Floats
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


def _first_weight(expansion: Expansion) -> Floats:
    """Rounding needs more weight as prices rise, and so does a step that losses do not bend."""
    return np.where(expansion.curvature > 0, 1e-3 * expansion.highest_price**2, 0.03)


def _never_negative(term: Term) -> bool:
    is_size = term.quantity in (*LOSSES, "throughput_kw") and term.weight.min() >= 0
    return term.shape in ("quadratic", "excess") or (is_size and not term.target.any())
