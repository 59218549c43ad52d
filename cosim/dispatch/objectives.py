"""Every objective, defined once, as terms that each method and the bound translate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cosim.arrays import Floats

Quantity = Literal[
    "losses_kw",  # (steps, 1)
    "phase_losses_kw",  # (steps, 1) without mutual resistance, as in Nazir et al.
    "head_p_kw",  # (steps, 1) positive into the feeder
    "head_q_kvar",  # (steps, 1)
    "voltage_squared",  # (steps, limited voltages)
    "fleet_p_kw",  # (steps, 1) the net real power of all batteries
    "throughput_kw",  # (steps, batteries) charging plus discharging power
    "energy_kwh",  # (steps, batteries) at each step's end
]


@dataclass(frozen=True, eq=False)
class Term:
    """A function of one quantity x, whose rows are steps.

    sum:      sum(weight[:, None] * x)
    squares:  sum(weight[:, None] * (x - target)**2)
    peak:     weight[0] * max(x.max(), target.max())
    """

    quantity: Quantity
    shape: Literal["sum", "squares", "peak"]
    weight: Floats  # (steps,)
    target: Floats  # broadcasts against x

    def value(self, x: Floats) -> float:
        if self.shape == "peak":
            return float(self.weight[0] * max(x.max(), self.target.max()))
        return float(self.by_step(x).sum())

    def by_step(self, x: Floats) -> Floats:
        """Each step's part of a sum or of squares."""
        return self.weight * (x if self.shape == "sum" else (x - self.target) ** 2).sum(axis=1)

    def slope(self, x: Floats) -> Floats:
        """The derivative of a sum or of squares against x."""
        return self.weight[:, None] * (
            np.ones_like(x) if self.shape == "sum" else 2 * (x - self.target)
        )


def objective_terms(
    weights: Mapping[str, float],
    hours: Floats,
    series: Mapping[str, Floats],
    target_kwh: Floats,
    peak_kw: float | None,
) -> tuple[Term, ...]:
    """The terms of a weighted objective. Only their weights and targets change between steps.

    `peak_kw` is the run's peak so far, which it is no use to go below.
    """
    none = np.zeros((1, 1))
    last = np.eye(1, len(hours), len(hours) - 1)[0]
    floor = np.full((1, 1), -np.inf if peak_kw is None else peak_kw)

    def tracking(quantity: Quantity) -> Term:
        return Term(quantity, "squares", hours, series[quantity][:, None])

    definitions: dict[str, Callable[[], Term]] = {
        "losses": lambda: Term("losses_kw", "sum", hours, none),
        "phase_losses": lambda: Term("phase_losses_kw", "sum", hours, none),
        "voltage_deviation": lambda: Term("voltage_squared", "squares", hours, np.ones((1, 1))),
        "cost": lambda: Term("head_p_kw", "sum", hours * series["price"] / 1000, none),
        "peak": lambda: Term("head_p_kw", "peak", np.ones_like(hours), floor),
        "head_power": lambda: tracking("head_p_kw"),
        "head_reactive": lambda: tracking("head_q_kvar"),
        "fleet_power": lambda: tracking("fleet_p_kw"),
        "degradation": lambda: Term("throughput_kw", "sum", hours, none),
        "soc_target": lambda: Term("energy_kwh", "squares", last, target_kwh[None]),
    }
    terms = [(definitions[name](), weight) for name, weight in weights.items() if weight]
    return tuple(Term(t.quantity, t.shape, t.weight * weight, t.target) for t, weight in terms)
