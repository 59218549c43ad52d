"""The Lagrangian about one plan, and the best bound that its multipliers have proved so far."""

from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from cosim import simd
from cosim.arrays import Complexes, Floats, Ints
from cosim.dispatch.bound import ascent, devices
from cosim.dispatch.bound.cuts import touching
from cosim.dispatch.bound.dual import Dual, Value
from cosim.dispatch.bound.inverters import Layout
from cosim.dispatch.bound.network import Quadratics, put, take
from cosim.dispatch.bound.ports import MULTIPLIERS, PRICE
from cosim.dispatch.bound.probe import probed
from cosim.dispatch.bound.search import Search
from cosim.dispatch.bound.springs import with_springs
from cosim.dispatch.bound.tangents import tangents
from cosim.dispatch.model.costs import need_total
from cosim.dispatch.model.problem import Horizon, Plan
from cosim.dispatch.model.terms import HEAD

_CLOSE_ENOUGH = 1e-3  # a gap under this share of the objective is not worth more work
_TRACKING_PASSES = 2
_TRACKING_PROXIMAL = 100  # units of price per rating: devices that can move then do so at once
# The ascent's stages, and the iterations times steps times size that they may add up to. A run
# pays for a long ascent once, and then takes it a little further at each step.
_FIRST_STAGES, _FIRST_WORK = 12, 2.5e6
_LATER_STAGES, _LATER_WORK = 1, 6e5
_PATIENCE = 3  # stages; a first ascent with fewer seldom passes the first multipliers
_EARLY_STAGES = 7  # their barrier is still so heavy that they may gain nothing
_STALLED_SHARE = 0.05  # of the gap: the ascent ends when that many stages gain less
_SHARES = np.r_[0, 1 - np.geomspace(0.85, 0.01, 15)]  # of the network's multipliers, to try


class Ascended(NamedTuple):
    """Where an ascent ended, for the next horizon's to start from."""

    horizon: Horizon
    multipliers: Floats  # packed, with prices less the plan's; NaN in steps that took no part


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
        # Proximal steps see a convex hull. Where that is not the devices' set, they spoil prices.
        is_convex = not len(horizon.problem.variables.sectors)
        for remaining in range(_TRACKING_PASSES if tracked and is_convex else 0, -1, -1):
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
        if any(map(need_total, horizon.terms)):
            is_convex &= not inverters.has_concave_costs
        search = Search(self._dual, objective, target, float(is_convex))
        self._value, self.bound = search.first, -np.inf
        self._take_stock()
        if not (search.is_done or horizon.is_late):
            self._dual = with_springs(self._dual)
            self._value = search.best(self._dual, lambda: horizon.is_late)
            self._take_stock()
        if not self.is_close:
            self._take_stock(thoroughly=True)

    @property
    def is_close(self) -> bool:
        return self._gap <= _CLOSE_ENOUGH * abs(self._objective)

    @property
    def attainable(self) -> float:
        """About what the bound would be if the network's part had no gap."""
        return max(self.bound, self._constant + float(self._without_network_gap.sum()))

    @cached_property
    def _without_network_gap(self) -> Floats:
        prices = self._dual.expansion.point.prices
        least = self._dual.inverters.least_costs(self._dual.site_prices(prices))
        return self._by_step(least.sum(axis=1, keepdims=True) - self._dual.planned_worth(prices))

    def tighten(self, earlier: Ascended | None) -> Ascended | None:
        """Raise the bound, in the steps whose networks have most of the gap."""
        tolerance = _CLOSE_ENOUGH * abs(self._objective)
        gaps = self._by_step(self._dual.network_gap(self._value))
        unproved = np.isinf(gaps)  # which may do well enough without the network
        gaps[unproved] = np.maximum(self._without_network_gap - self._values, 0)[unproved]
        if gaps.sum() <= max(tolerance / 2, _STALLED_SHARE * min(self._gap, abs(self._objective))):
            return earlier
        order = np.argsort(gaps)
        count = int((np.cumsum(gaps[order]) > tolerance / 4).sum())
        return self._ascend(order[::-1][: -(-count // simd.WIDTH) * simd.WIDTH], earlier)

    def rehearse(self) -> None:
        dual, y = self._dual, self._value.multipliers
        probed(dual, touching(dual.network.ports, dual.expansion.point), y)
        ascent.rehearse(dual, self._value)

    @property
    def _gap(self) -> float:
        return self._objective - self.bound

    def _by_step(self, packed: Floats) -> Floats:
        return packed.ravel()[: self._steps]

    def _take_stock(self, thoroughly: bool = False) -> None:
        self._values = self._best_by_step() if thoroughly else self._by_step(self._value.total)
        self.bound = max(self.bound, self._constant + float(self._values.sum()))

    def _ascend(self, steps: Ints, earlier: Ascended | None) -> Ascended | None:
        horizon, dual = self._horizon, self._dual.of_steps(steps)
        work = ascent.ITERATIONS * max(len(steps), simd.WIDTH) * ascent.size(dual)
        stages = min(_LATER_STAGES, int(_LATER_WORK / work))
        if earlier is None:
            stages = min(_FIRST_STAGES, int(_FIRST_WORK / work))
            stages *= stages >= _PATIENCE
        is_proved = np.isfinite(take(self._value.total, steps)).all()
        if horizon.is_late or (is_proved and not (stages or earlier)):
            return earlier
        plans = dual.no_multipliers()
        for side in range(2):
            plans[:, PRICE + side :: MULTIPLIERS] = dual.expansion.point.prices[:, side::2]
        start = None
        if earlier:
            start = plans + take(earlier.multipliers, horizon.rows_of(earlier.horizon)[steps])
        first, totals = Value(*(take(each, steps) for each in self._value)), []
        ended = np.full_like(self._value.multipliers, np.nan)
        for value, last in islice(ascent.stages(dual, first, start), 1 + stages):
            for whole, part in zip(self._value, value, strict=True):
                put(whole, steps, part)
            put(ended, steps, last - plans)
            self._take_stock()
            totals.append(float(value.total.ravel()[: len(steps)].sum()))
            gain = totals[-1] - totals[-1 - _PATIENCE] if len(totals) > _EARLY_STAGES else np.inf
            if self.is_close or gain < _STALLED_SHARE * self._gap or horizon.is_late:
                break
        self._take_stock(thoroughly=True)
        return Ascended(horizon, ended) if stages or earlier else None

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
            scaled = inverters._replace(tilts=share * inverters.tilts)
            value = self._by_step(scaled.least_costs(np.nan_to_num(share * prices)).sum(axis=1))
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
