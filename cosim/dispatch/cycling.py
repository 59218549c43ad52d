"""Keeping batteries from charging and discharging at once (Nazir et al., Section III).

A convex method has a charging and a discharging power per battery and step, and may use both to
burn energy that no real battery can. It prices that with `discharge_penalty`; if its answer still
`cheats`, it solves again with each step's `directions` fixed.
"""

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.devices import Fleet
from cosim.dispatch.objectives import Term
from cosim.dispatch.problem import Horizon

PENALTY_SHARE = 1e-3  # of a kWh's worth: it breaks ties and leaves the optimum where it is
SOC_TOLERANCE = 1e-7


def term_worths(horizon: Horizon) -> list[float]:
    """Roughly how much one kWh from the devices moves each term. These only set scales."""
    problem = horizon.problem
    fleet_kw = sum(device.kva for device in problem.fleet.devices) or 1.0

    def worth(term: Term) -> float:
        weight = float(np.abs(term.weight).sum())
        per_hour = weight / float(problem.hours.sum())
        if term.quantity in ("losses_kw", "phase_losses_kw"):
            return 0.03 * per_hour
        if term.quantity == "voltage_squared":
            return 1e-3 * per_hour * len(problem.limits.monitors) / fleet_kw
        if term.quantity == "energy_kwh":
            return 0.1 * weight * problem.fleet.battery_values("kwh").max(initial=0)
        if term.shape == "peak":
            return per_hour / len(problem.hours)
        return per_hour * (0.1 * fleet_kw if term.shape == "squares" else 1)

    return [each for each in map(worth, horizon.terms) if each] or [1.0]


def energy_worth(horizon: Horizon) -> float:
    return sum(term_worths(horizon))


def penalty_weight(horizon: Horizon) -> float:
    """Alpha of equation (6), in the objective's unit per kWh lost in a round trip."""
    chosen = horizon.problem.cycling_penalty
    return PENALTY_SHARE * min(term_worths(horizon)) if chosen is None else chosen


def round_trip_loss(fleet: Fleet) -> Floats:
    """Per battery, the stored energy that goes when one kWh is both charged and discharged."""
    value = fleet.battery_values
    return 1 / value("discharge_efficiency") - value("charge_efficiency")


def discharge_penalty(horizon: Horizon) -> Floats:
    """(steps, batteries) what equation (6) adds to the objective per kW of discharge."""
    problem = horizon.problem
    return penalty_weight(horizon) * np.outer(problem.hours, round_trip_loss(problem.fleet))


def cheats(horizon: Horizon, p_kw: Floats, planned_soc: Floats) -> Bools:
    """Per battery, whether a plan counts on energy that it burns by charging while discharging.

    `planned_soc` is the method's own (steps, batteries) state of charge. Burning that the plan
    does not count on is harmless, since the net power then does as well on a real battery.
    """
    problem = horizon.problem
    true_soc = problem.fleet.soc_path(horizon.soc, p_kw, problem.hours)
    ceiling = horizon.soc_range[1]
    cheating = true_soc > np.maximum(ceiling, planned_soc) + SOC_TOLERANCE
    if any(term.quantity == "energy_kwh" for term in horizon.terms):
        cheating |= true_soc > planned_soc + 100 * SOC_TOLERANCE
    return np.asarray(cheating.any(axis=0))


def directions(horizon: Horizon, p_kw: Floats) -> Floats:
    """(steps, batteries) +1 where a second solve may only discharge, -1 where only charge.

    Each follows the first solve's net power. A battery at rest takes the way with more room.
    """
    fleet = horizon.problem.fleet
    net_kw = fleet.battery_kw(p_kw)
    soc = fleet.soc_path(horizon.soc, p_kw, horizon.problem.hours)
    low, high = horizon.soc_range
    resting = np.abs(net_kw) <= 1e-6 * fleet.battery_values("kva")
    discharging = np.where(resting, soc - low > high - soc, net_kw > 0)
    return np.where(discharging, 1.0, -1.0)


def theorem_report(horizon: Horizon, energy_prices: Floats) -> dict[str, float]:
    """Theorem III.1's conditions, as columns of steps.csv; none where no battery has losses.

    `energy_prices` is the (steps, batteries) worth of a stored kWh in the first solve, which is
    the paper's Gamma. It includes the pull of a `soc_target`, so C3 covers Appendix B as well.
    """
    problem = horizon.problem
    batteries = len(problem.fleet.batteries)
    lossy = (round_trip_loss(problem.fleet) > 0) & horizon.in_service[:batteries]
    if not lossy.any():
        return {}
    wear = [term.weight for term in horizon.terms if term.quantity == "throughput_kw"]
    c1 = float(np.min(2 * sum(wear) / problem.hours))
    c2 = penalty_weight(horizon)
    c3 = float(energy_prices[:, lossy].min()) + c2
    return {
        "cycling_c1": c1,
        "cycling_c2": c2,
        "cycling_c3": c3,
        "cycling_ruled_out": float(c1 >= 0 and c2 > 0 and c3 >= 0),
    }
