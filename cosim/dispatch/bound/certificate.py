"""The lower bound: the network's and the devices' least values at common prices, added up."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosim.dispatch.bound import devices
from cosim.dispatch.bound.evening import evened
from cosim.dispatch.bound.lagrangian import Ascended, Lagrangian
from cosim.dispatch.bound.network import Quadratics
from cosim.dispatch.bound.pieces import Pieces, TooManyPieces
from cosim.dispatch.bound.tangents import least_value
from cosim.dispatch.model.problem import Horizon, Method, Plan, SolverFailure
from cosim.dispatch.positions.network import MovedNetwork
from cosim.elimination import TooDense
from cosim.network.powerflow import NotConverged


class LowerBound:
    """Built once from a first `Horizon`, then asked for a bound each step.

    A plan and its prices only say where to look: the nearer they are to optimal, the tighter the
    bound. For a method whose plans are not locally optimal, pass a `guide` whose plans are.
    """

    _kernels_loaded = False

    def __init__(self, first: Horizon, guide: Method | None = None) -> None:
        self._guide = guide
        self._ascended: Ascended | None = None
        self._layout = devices.layout_of(first.problem)
        self._network: Quadratics | None = None
        with suppress(TooDense):
            moves = isinstance(first.problem.network, MovedNetwork)
            self._network = (Pieces if moves else Quadratics)(first.problem)
        if self._network and not LowerBound._kernels_loaded:
            LowerBound._kernels_loaded = True
            self._rehearse(self._network, first.rows(slice(1)))

    def _rehearse(self, network: Quadratics, step: Horizon) -> None:
        """Bound one step with nothing connected, so that no real step waits for the compiler."""
        dark = replace(step.conditions, load=0 * step.conditions.load)
        lower, upper, off = 0 * step.lower, step.upper + np.inf, step.in_service & False
        step = replace(step, conditions=dark, lower=lower, upper=upper, in_service=off)
        idle = np.zeros((1, len(step.problem.fleet.terminals)))
        with suppress(NotConverged):
            Lagrangian(network, self._layout, step, step.evaluate(idle, idle), 0.0).rehearse()

    def compute(self, horizon: Horizon, plan: Plan) -> float | None:
        """A value that no plan within the limits goes below, or None where none is proved.

        A plan outside the limits has no gap to speak of, and gets None too.
        """
        if not plan.meets_limits:
            return None
        bound = sum(map(least_value, horizon.terms), 0.0)
        if self._network:
            try:
                bound = max(bound, self._lagrangian_bound(self._network, horizon, plan))
            except TooManyPieces:
                return None
        return bound if np.isfinite(bound) else None

    def _lagrangian_bound(self, network: Quadratics, horizon: Horizon, plan: Plan) -> float:
        tried: list[Lagrangian] = []
        for guide in filter(None, self._guides(network, horizon, plan)):
            with suppress(NotConverged):
                tried.append(Lagrangian(network, self._layout, horizon, guide, plan.objective))
                if tried[-1].is_close:
                    return tried[-1].bound
        if not tried:
            return -np.inf
        self._ascended = max(tried, key=lambda each: each.attainable).tighten(self._ascended)
        return max(each.bound for each in tried)

    def _guides(self, network: Quadratics, horizon: Horizon, plan: Plan) -> Iterator[Plan | None]:
        best = plan
        if self._guide:
            with suppress(SolverFailure):
                best = self._guide.plan(horizon)
        yield from (best.relaxed, best, None if best is plan else plan)
        if not horizon.is_late:
            yield evened(horizon, best.relaxed or best, network.load_by_row)
