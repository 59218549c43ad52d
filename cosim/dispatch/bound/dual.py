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

    def squares_at_sites(self) -> tuple[Floats, Floats]:
        """The plan's |u|^2 and |j|^2."""
        voltages, currents = map(self.at_sites, self.expansion.point[:2])
        return (voltages**2).sum(axis=2), (currents**2).sum(axis=2)

    def planned_power(self) -> tuple[Floats, Floats]:
        """The plan's real and reactive injections at the sites, per unit."""
        (a, b), (c, d) = (np.moveaxis(self.at_sites(x), 2, 0) for x in self.expansion.point[:2])
        return a * c + b * d, b * c - a * d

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
        """The proof. `slack` is that of the cuts, and `share` is `price_devices`'s."""
        y = multipliers.copy()
        return self.prove(y, slack, self.price_devices(y, share))

    def price_devices(self, multipliers: Floats, share: float) -> Floats:
        """The devices' least cost. The sites' prices are first moved, in place, onto the devices'
        kinks, by proximal steps with this `share` of the network's slopes."""
        prices = self.site_prices(multipliers)
        if share:
            proximal = self.per_kw_squared(share * self.price_slopes(multipliers))
            prices = self.inverters.onto_kinks(prices, proximal)
            pairs = prices.reshape(len(prices), -1, 2, simd.WIDTH)
            per_unit = CONJUGATE * BASE_KVA / self.expansion.unit[:, None]
            self.at_sites(multipliers)[:, :, PRICE : PRICE + 2] = pairs * per_unit
        return self.inverters.least_costs(prices).sum(axis=1, keepdims=True)

    def prove(self, multipliers: Floats, slack: Floats, devices: Floats) -> Value:
        """`devices` is their least cost at these multipliers."""
        e = self.expansion
        network = e.unit * (self.network.minimum(e, multipliers)[0].value - slack)
        is_proved = np.isfinite(network + devices)
        return Value(
            multipliers, np.where(is_proved, network, -np.inf), np.where(is_proved, devices, 0)
        )

    def planned_worth(self, pairs: Floats) -> Floats:
        """Of the plan's injections, at the ports' prices or their multipliers."""
        (p, q), price = self.planned_power(), self.at_sites(pairs)
        worth = price[:, :, PRICE] * p - price[:, :, PRICE + 1] * q
        return self.expansion.unit * worth.sum(axis=1, keepdims=True)

    def network_gap(self, value: Value) -> Floats:
        """How far the network's least value lies under its value in the plan."""
        return -self.planned_worth(value.multipliers) - value.network

    def no_multipliers(self) -> Floats:
        return simd.empty(len(self.expansion.unit), MULTIPLIERS * len(self.network.ports.nodes))
