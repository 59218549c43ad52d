"""The Lagrangian about one plan, and the best bound that its multipliers have proved so far."""

from dataclasses import replace
from itertools import islice

import numpy as np

from cosim import simd
from cosim.arrays import Complexes, Floats, Ints
from cosim.dispatch.bound import ascent, devices
from cosim.dispatch.bound.dual import Dual, Value
from cosim.dispatch.bound.inverters import Layout
from cosim.dispatch.bound.network import Quadratics, put, take
from cosim.dispatch.bound.search import first_value
from cosim.dispatch.bound.tangents import tangents
from cosim.dispatch.model.costs import need_total
from cosim.dispatch.model.problem import Horizon, Plan
from cosim.dispatch.model.terms import HEAD

_TRACKING_PASSES = 2
_TRACKING_PROXIMAL = 100  # units of price per rating: devices that can move then do so at once
_MOST_STAGES = 12
_LEAST_STAGES = 2  # fewer seldom pass the first multipliers
_MOST_WORK = 1.5e6  # iterations times steps times nodes that the ascent may spend
_STALLED_SHARE = 0.03  # of the gap: a stage that gains less is the last
_SHARES = np.r_[0, 1 - np.geomspace(0.85, 0.01, 15)]  # of the network's multipliers, to try


class Lagrangian:
    def __init__(
        self, network: Quadratics, layout: Layout, horizon: Horizon, plan: Plan, objective: float
    ) -> None:
        """`objective` is that of the best plan known, against which gaps are measured."""
        self._horizon, self._objective, self._steps = horizon, objective, len(horizon.hours)
        tracked = {
            index: 1j ** HEAD.index(term.quantity)
            for index, term in enumerate(horizon.terms)
            if term.quantity in HEAD and term.shape == "quadratic"
        }
        for remaining in range(_TRACKING_PASSES if tracked else 0, -1, -1):
            self._tangents = linear = tangents(horizon, plan)
            inverters, stored = devices.priced(layout, horizon, plan, linear.devices)
            self._dual = Dual(
                network, network.expand(horizon, plan, linear), inverters, self._steps
            )
            if remaining:
                error = self._common_price_error()[:, None]
                slopes = {i: linear.slopes[i] - (error / turn).real for i, turn in tracked.items()}
                prices = replace(plan.prices, slopes={**linear.slopes, **slopes})
                plan = replace(plan, prices=prices)
        self._constant = linear.constant + stored + float(linear.planned.sum())
        target = objective - self._constant
        self._value = first_value(self._dual, objective, target, lambda: horizon.is_late)
        self.bound = self._constant + float(self._by_step(self._value.total).sum())

    @property
    def attainable(self) -> float:
        """The bound if the network's part had no gap."""
        gaps = self._by_step(self._dual.network_gap(self._value))
        return self.bound + float(gaps.sum()) if np.isfinite(self.bound) else -np.inf

    def tighten(self, tolerance: float) -> None:
        """Raise the bound, until it is within `tolerance` of the objective or stops rising."""
        gaps = self._by_step(self._dual.network_gap(self._value))
        gaps[np.isinf(gaps) & ~self._tangents.network.any(axis=1)] = 0
        if (
            gaps.sum() > max(tolerance / 2, _STALLED_SHARE * min(self._gap, gaps.sum() * 1e3))
            or np.isinf(gaps).any()
        ):
            order = np.argsort(gaps)
            count = int((np.cumsum(gaps[order]) > tolerance / 4).sum())
            self._ascend(order[::-1][: -(-count // simd.WIDTH) * simd.WIDTH], tolerance)
        if not self._horizon.is_late:
            self.bound = max(self.bound, self._constant + float(self._best_by_step().sum()))

    def rehearse(self) -> None:
        ascent.rehearse(self._dual, self._value)

    @property
    def _gap(self) -> float:
        return self._objective - self.bound

    def _by_step(self, packed: Floats) -> Floats:
        return packed.ravel()[: self._steps]

    def _ascend(self, steps: Ints, tolerance: float) -> None:
        work = (
            ascent.ITERATIONS
            * max(len(steps), simd.WIDTH)
            * len(self._horizon.problem.feeder.nodes)
        )
        allowed = min(int(_MOST_WORK / work), _MOST_STAGES)
        allowed *= allowed >= _LEAST_STAGES
        if self._horizon.is_late or not (allowed or np.isinf(self.bound)):
            return
        start = Value(*(take(each, steps) for each in self._value))
        values = ascent.stages(self._dual.of_steps(steps), start)
        for stage, value in enumerate(islice(values, 1 + allowed)):
            for whole, part in zip(self._value, value, strict=True):
                put(whole, steps, part)
            before = self._gap
            self.bound = self._constant + float(self._by_step(self._value.total).sum())
            stalled = stage > _LEAST_STAGES and self._gap > (1 - _STALLED_SHARE) * before
            if self._gap <= tolerance or stalled or self._horizon.is_late:
                return

    def _best_by_step(self) -> Floats:
        """Each step's value after two changes that need no new proof from the network.

        One scales all of the network's multipliers by a share, down to leaving the network out.
        The other keeps the square of a total over devices in place of its tangent.
        """
        linear, inverters = self._tangents, self._dual.inverters
        prices = self._dual.site_prices(self._value.multipliers)
        network, best = self._by_step(self._value.network), self._by_step(self._value.total)
        gains = [
            devices.gain_by_directions(
                self._horizon.problem, inverters, prices, term, linear.slopes[index]
            )
            for index, term in enumerate(self._horizon.terms)
            if need_total(term)
        ]
        best = best + np.max(gains, axis=0, initial=0) if gains else best
        for share in _SHARES if linear.conjugate.any() else _SHARES[:1]:
            value = self._by_step(inverters.least_costs(np.nan_to_num(share * prices)).sum(axis=1))
            value += (1 - share) * (share * linear.conjugate - linear.planned)
            value += share * network if share else 0
            best = np.where(linear.scalable, np.fmax(best, value), best)
        return best

    def _common_price_error(self) -> Complexes:
        """Per step, what the sites' prices lack for the plan to be the devices' cheapest choice.

        A tracking term is so steep that a plan all but optimal has quite the wrong slope, and that
        error is nearly the same at every site.
        """
        dual, point = self._dual, self._dual.expansion.point
        prices = dual.site_prices(point.prices)
        slopes = _TRACKING_PROXIMAL / (point.scales[:, dual.network.loads :] + 1e-12)
        moved = dual.inverters.onto_kinks(prices, dual.per_kw_squared(slopes))
        parts = simd.unpack(moved - prices, self._steps).reshape(self._steps, -1, 2)
        mean = (parts * np.abs(parts)).sum(axis=1) / (np.abs(parts).sum(axis=1) + 1e-300)
        return mean.view(complex)[:, 0]
