"""Rough sizes of the objective, from which the methods set their scales and penalties."""

import numpy as np

from cosim.dispatch.model.problem import Horizon
from cosim.dispatch.model.terms import LOSSES, Term

_MARGINAL_LOSS = 0.03  # the kWh of losses that a kWh from the devices typically moves
_VOLTAGE_SWING = 1e-3  # a typical voltage deviation, times how far the whole fleet moves it
_TYPICAL_MISS = 0.1  # of a target, as a share of the fleet's power or of a store's energy
_TYPICAL_SQUARED_VOLTAGE = 0.1  # its change, p.u.
# Energy that a user goes without is this much worse than what a kWh is worth to the objective.
_UNSERVED_PENALTY = 300.0


def term_worths(horizon: Horizon) -> list[float]:
    """Roughly how much one kWh from the devices moves each term that has any weight."""
    fleet = horizon.problem.fleet
    fleet_kw = float(fleet.values("kva").sum()) or 1.0

    def worth(term: Term) -> float:
        weights = np.abs(term.weight).max(axis=1, initial=0)
        per_hour = float(weights.sum() / horizon.hours.sum())
        if not term.on_network and not len(term.members):
            return 0.0
        if term.quantity in LOSSES:
            return _MARGINAL_LOSS * per_hour
        if term.quantity == "voltage_squared":
            return _VOLTAGE_SWING * per_hour * len(horizon.problem.limits.monitors) / fleet_kw
        if term.quantity == "energy_kwh":
            miss = _TYPICAL_MISS * horizon.envelope.energy.ceiling_kwh.max(initial=0)
            return float(weights.sum() * (miss if term.shape == "quadratic" else 1))
        if term.shape == "peak":
            return float(weights.max() / (horizon.hours[weights > 0].sum() or 1))
        return per_hour * (_TYPICAL_MISS * fleet_kw if term.shape == "quadratic" else 1)

    return [each for each in map(worth, horizon.terms) if each] or [1.0]


def energy_worth(horizon: Horizon) -> float:
    return sum(term_worths(horizon))


def unserved_price(horizon: Horizon) -> float:
    """Per kWh. It also outweighs a peak that one short step would set."""
    peaks = sum(float(term.weight.max()) for term in horizon.terms if term.shape == "peak")
    return _UNSERVED_PENALTY * energy_worth(horizon) + 2 * peaks / float(horizon.hours.min())


def power_unit(horizon: Horizon) -> float:
    """A typical device's rating, in kVA."""
    ratings = horizon.problem.fleet.values("kva")
    return float(ratings.mean()) if len(ratings) else 100.0


def quantity_unit(horizon: Horizon, term: Term) -> float:
    """The size of a typical change in the term's quantity."""
    return _TYPICAL_SQUARED_VOLTAGE if term.quantity == "voltage_squared" else power_unit(horizon)


def objective_unit(horizon: Horizon) -> float:
    """About what a typical device adds to the objective over a typical step."""
    return energy_worth(horizon) * power_unit(horizon) * float(horizon.hours.mean())
