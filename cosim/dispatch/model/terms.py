"""The terms that an objective is a sum of: linear, quadratic, and maxima of affine functions."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cosim.arrays import Floats, Ints

NetworkQuantity = Literal[
    "losses_kw",  # (steps, 1)
    "phase_losses_kw",  # (steps, 1) without mutual resistance, as in Nazir et al.
    "head_p_kw",  # (steps, 1) positive into the feeder
    "head_q_kvar",  # (steps, 1)
    "voltage_squared",  # (steps, limited voltages)
]
DeviceQuantity = Literal[
    "net_kw",  # (steps, members) real power, summed over each device's terminals
    "total_kw",  # (steps, 1) the same, summed over the members
    "throughput_kw",  # (steps, members) charging plus discharging power
    "energy_kwh",  # (steps, members) at each step's end
]
Quantity = NetworkQuantity | DeviceQuantity
Shape = Literal["linear", "quadratic", "excess", "peak"]

HEAD: tuple[Quantity, ...] = ("head_p_kw", "head_q_kvar")
LOSSES: tuple[Quantity, ...] = ("losses_kw", "phase_losses_kw")
NETWORK: tuple[Quantity, ...] = (*LOSSES, *HEAD, "voltage_squared")
# What every method and the bound can translate.
_TRANSLATED: dict[Shape, tuple[Quantity, ...]] = {
    "linear": (*NETWORK, "net_kw", "total_kw", "throughput_kw", "energy_kwh"),
    "quadratic": (*HEAD, "voltage_squared", "total_kw", "energy_kwh"),
    "excess": HEAD,
    "peak": HEAD,
}


class UnsupportedTerm(ValueError):
    """A term that would be mistranslated, and so is refused."""


@dataclass(frozen=True, eq=False)
class Term:
    """A function of one quantity x. `weight` and `target` broadcast against x.

    linear      sum(weight * (x - target))
    quadratic   sum(weight * (x - target)**2)
    excess      sum(weight * max(x - target, 0))
    peak        the highest weight * max(x, target) among the steps that have a weight, or else 0

    From one horizon to the next, only weights and targets may change.
    """

    quantity: Quantity
    shape: Shape
    weight: Floats  # (steps, 1), or (steps, members)
    target: Floats = field(default_factory=lambda: np.zeros((1, 1)))
    members: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # among the devices

    def __post_init__(self) -> None:
        name = f"a {self.shape} term in {self.quantity}"
        if self.quantity not in _TRANSLATED.get(self.shape, ()):
            raise UnsupportedTerm(f"no method can minimise {name}")
        if self.weight.ndim != 2 or (self.weight.shape[1] != 1 and not self.is_per_member):
            raise UnsupportedTerm(f"{name} needs one weight for each step, as a column")
        may_reward = self.shape == "linear" and self.quantity != "throughput_kw"
        if not may_reward and self.weight.min(initial=0) < 0:
            raise UnsupportedTerm(f"{name} is not convex with a negative weight")

    @property
    def on_network(self) -> bool:
        return self.quantity in NETWORK

    @property
    def is_per_member(self) -> bool:
        return self.quantity in ("net_kw", "throughput_kw", "energy_kwh")

    @property
    def is_smooth(self) -> bool:
        return self.shape in ("linear", "quadratic")

    @property
    def structure(self) -> tuple[str, str, bytes]:
        """What a method builds its programs on."""
        return self.quantity, self.shape, self.members.tobytes()

    def value(self, x: Floats) -> float:
        if self.shape != "peak":
            return float(self.by_step(x).sum())
        counted = self.weight > 0
        return float(self.weight.max() * self.level(x)) if counted.any() else 0.0

    def by_step(self, x: Floats) -> Floats:
        """Each step's part of any term but a peak."""
        miss = x - self.target
        if self.shape != "linear":
            miss = miss**2 if self.shape == "quadratic" else np.maximum(miss, 0)
        return (self.weight * miss).sum(axis=1)

    def slope(self, x: Floats) -> Floats:
        """The derivative against x, or at a kink one of the slopes that meet there."""
        if self.shape == "peak":
            highest = np.where(self.weight > 0, self.relative_weight * x, -np.inf)
            chosen = np.arange(len(x))[:, None] == highest.argmax()
            return self.weight * (chosen & (highest > self.floor))
        if self.shape == "excess":
            return self.weight * (x > self.target)
        return self.weight * (np.ones_like(x) if self.shape == "linear" else 2 * (x - self.target))

    # A peak is its highest weight times a level, which lies above `floor` and above
    # `relative_weight * x` at each step that has a weight.

    @property
    def relative_weight(self) -> Floats:
        return self.weight / (self.weight.max() or 1.0)

    @property
    def floor(self) -> float:
        counted = self.weight > 0
        target = np.broadcast_to(self.target, counted.shape)[counted]
        return float((self.relative_weight[counted] * target).max()) if counted.any() else 0.0

    def level(self, x: Floats) -> float:
        return float((self.relative_weight * x)[self.weight > 0].max(initial=self.floor))
