"""The dual function of some steps: at given multipliers, the least value of each part of the
Lagrangian. All arrays are packed."""

from typing import NamedTuple

import numpy as np

from cosim import simd
from cosim.arrays import Floats, Ints
from cosim.dispatch.bound import cuts
from cosim.dispatch.bound.inverters import Inverters
from cosim.dispatch.bound.network import Expansion, Quadratics, take
from cosim.dispatch.bound.ports import MULTIPLIERS, PRICE, WEIGHT
from cosim.network.feeder import BASE_KVA

CONJUGATE = np.array([[1.0], [-1.0]])  # times packed pairs


class Value(NamedTuple):
    """Multipliers, and per step what they prove, in the objective's unit."""

    multipliers: Floats
    network: Floats  # with the ports' own problems; -inf where convexity is not proved
    devices: Floats

    @property
    def total(self) -> Floats:
        return self.network + self.devices

    def best(self, other: "Value") -> "Value":
        better = other.total > self.total
        return Value(*(np.where(better, *both) for both in zip(other, self, strict=True)))


class Dual(NamedTuple):
    network: Quadratics
    expansion: Expansion
    inverters: Inverters
    steps: int  # spare lanes repeat the last

    def of_steps(self, steps: Ints) -> "Dual":
        layout, *data = self.inverters
        return Dual(
            self.network,
            self.expansion.of_steps(steps),
            Inverters(layout, *(take(each, steps) for each in data)),
            len(steps),
        )

    def at_sites(self, per_port: Floats) -> Floats:
        """A view of the sites' part: (blocks, sites, places per port, lanes)."""
        count = len(self.network.ports.nodes)
        return per_port.reshape(len(per_port), count, -1, simd.WIDTH)[:, self.network.loads :]

    def site_prices(self, pairs: Floats) -> Floats:
        """Per kW and kvar in the objective's unit, from the ports' prices or their multipliers."""
        prices = self.at_sites(pairs)[:, :, PRICE : PRICE + 2]
        scaled = prices * (CONJUGATE * self.expansion.unit[:, None] / BASE_KVA)
        return np.ascontiguousarray(scaled.reshape(len(pairs), -1, simd.WIDTH))

    def price_slopes(self, multipliers: Floats) -> Floats:
        """Per site, about how fast the network's price rises with the site's power, per unit."""
        resistive = np.maximum(self.expansion.loss_weight, 0) * self.network.resistance[:, None]
        return 2 * (self.at_sites(multipliers)[:, :, WEIGHT] + resistive)

    def per_kw_squared(self, slopes: Floats) -> Floats:
        return np.ascontiguousarray(slopes * (self.expansion.unit / BASE_KVA**2))

    def slack(self, multipliers: Floats) -> Floats:
        """What the ports' cuts need. It does not depend on the sites' prices."""
        out, work = np.empty_like(self.expansion.unit), simd.empty(1, cuts.WORK_PLACES)
        cuts.total_slack(self.network.ports, self.expansion.point, multipliers, work, out)
        return out

    def value(self, multipliers: Floats, slack: Floats, share: float) -> Value:
        """The proof. The sites' prices first move onto the devices' kinks, by proximal steps with
        this `share` of the network's slopes. `slack` is that of the cuts."""
        e, y = self.expansion, multipliers.copy()
        prices = self.site_prices(y)
        if share:
            proximal = self.per_kw_squared(share * self.price_slopes(y))
            prices = self.inverters.onto_kinks(prices, proximal)
        pairs = prices.reshape(len(y), -1, 2, simd.WIDTH)
        self.at_sites(y)[:, :, PRICE : PRICE + 2] = pairs * (CONJUGATE * BASE_KVA / e.unit[:, None])
        network = e.unit * (self.network.minimum(e, y)[0].value - slack)
        devices = self.inverters.least_costs(prices).sum(axis=1, keepdims=True)
        is_proved = np.isfinite(network + devices)
        return Value(y, np.where(is_proved, network, -np.inf), np.where(is_proved, devices, 0))

    def planned_worth(self, pairs: Floats) -> Floats:
        """Of the plan's injections, at the ports' prices or their multipliers."""
        point, price = self.expansion.point, self.at_sites(pairs)
        (a, b), (c, d) = (
            np.moveaxis(self.at_sites(each), 2, 0) for each in (point.voltages, point.currents)
        )
        worth = price[:, :, PRICE] * (a * c + b * d) - price[:, :, PRICE + 1] * (b * c - a * d)
        return self.expansion.unit * worth.sum(axis=1, keepdims=True)

    def network_gap(self, value: Value) -> Floats:
        """How far the network's least value lies under its value in the plan."""
        return -self.planned_worth(value.multipliers) - value.network

    def no_multipliers(self) -> Floats:
        return simd.empty(len(self.expansion.unit), MULTIPLIERS * len(self.network.ports.nodes))
