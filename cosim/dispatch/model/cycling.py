"""Simultaneous charging and discharging, and how a convex method avoids it (Nazir et al., III).

Such a method has a charging and a discharging power at each step, and may use both to burn energy
that no real store can. It prices that with `discharge_penalty`. If its answer is still not
`realisable`, it solves again with `directions` fixed.
"""

import numpy as np

from cosim.arrays import Floats
from cosim.devices import Fleet
from cosim.dispatch.model.problem import Horizon
from cosim.dispatch.model.scaling import term_worths
from cosim.dispatch.model.variables import Directions
from cosim.matrices import apply

_PENALTY_SHARE = 1e-3  # of a kWh's worth: it breaks ties and leaves the optimum where it is
_BURNT_SHARE = 1e-7  # of a store's highest energy: burning less than this is rounding
_TRACE = 1e-9, 1e-3  # of a store's energy: more than rounding, and too little to show as power
_AT_REST = 1e-4  # a power under this share of its rating has no direction
_BEYOND_SECTOR = 1e-5  # reactive power, over the rating, that a power factor limit may let pass


def penalty_weight(horizon: Horizon) -> float:
    """Alpha of equation (6), in the objective's unit per kWh lost in a round trip."""
    chosen = horizon.problem.cycling_penalty
    return _PENALTY_SHARE * min(term_worths(horizon)) if chosen is None else chosen


def round_trip_loss(fleet: Fleet) -> Floats:
    """Per store, the energy that goes when one kWh is both charged and discharged."""
    charging, discharging = fleet.efficiencies
    return (1 / discharging - charging) * fleet.store_values("gives")


def discharge_penalty(horizon: Horizon) -> Floats:
    """(steps, stores) what equation (6) adds to the objective per kW of discharge."""
    return penalty_weight(horizon) * (
        horizon.hours[:, None] * round_trip_loss(horizon.problem.fleet)
    )


def realisable(horizon: Horizon, x: Floats) -> bool:
    """Whether real devices can do what these values of the `Variables` count on.

    Burning that the plan does not count on is harmless: the net power then does as well.
    """
    variables, envelope = horizon.problem.variables, horizon.envelope
    p_kw, q_kvar = variables.setpoints(x)
    if len(sectors := variables.sectors):
        beyond = np.abs(q_kvar - envelope.clip_reactive(p_kw, q_kvar))
        if variables.per_unit(beyond, sectors).max() > _BEYOND_SECTOR:
            return False
    served = apply(variables.stored_kw, x)
    if len(variables.yielding):
        served = served - apply(variables.unserved_kw, x)
    planned, true = envelope.accumulate(served), envelope.energy_kwh(p_kw)
    ceiling = envelope.energy.ceiling_kwh
    rounding = _BURNT_SHARE * np.maximum(ceiling.max(axis=0), 1)
    if any(term.quantity == "energy_kwh" for term in horizon.terms):
        ceiling = np.minimum(ceiling, planned + 100 * rounding)
    return not (true > np.maximum(ceiling, planned) + rounding).any()


def directions(horizon: Horizon, p_kw: Floats) -> Directions:
    """Those of a first solve's power. A leg at rest takes the way that it needs, or has room in."""
    variables, envelope = horizon.problem.variables, horizon.envelope
    fleet = variables.fleet
    net_kw, rating = variables.per_leg(p_kw), variables.per_leg(fleet.terminal_kva[None])
    middle = (envelope.least_kwh + envelope.energy.ceiling_kwh) / 2
    energy = envelope.energy_kwh(p_kw)
    # A store may have planned to take the last trace of what it needs while at rest.
    needed = np.maximum.accumulate(envelope.least_kwh[::-1])[::-1]
    lack = needed - np.vstack([envelope.energy.inflow_kwh[:1], energy[:-1]])
    lacks = (lack > _TRACE[0] * needed) & (lack < _TRACE[1] * needed)
    is_full = ((energy > middle) & ~lacks)[:, np.searchsorted(fleet.stores, variables.leg_owner)]
    legs = np.where(np.where(np.abs(net_kw) <= 1e-6 * rating, is_full, net_kw > 0), 1.0, -1.0)
    own = variables.per_unit(p_kw, variables.sectors)
    apart = ~variables.is_alone(variables.sectors) & (np.abs(own) > _AT_REST)
    return Directions(
        legs, np.where(apart, np.sign(own), variables.of_leg(legs, variables.sectors))
    )


def alternating_directions(horizon: Horizon, p_kw: Floats, q_kvar: Floats) -> Directions:
    """Directions that give a first solve's reactive power under a power factor limit.

    That takes real power of some size, whichever its sign. Each channel gets the sign that keeps
    its store's energy nearest to the first solve's, so the signs alternate where it was at rest.
    """
    variables, envelope = horizon.problem.variables, horizon.envelope
    fleet, sectors = variables.fleet, variables.sectors
    terminals = np.isin(variables.channel_of, sectors)
    needed = np.abs(q_kvar) / np.where(terminals, fleet.q_per_p, np.inf)
    size = np.minimum(np.maximum(np.abs(p_kw), needed), envelope.p_max_kw) * terminals
    # One channel of each device is settled at a time: the first, the second, and so on.
    turn = variables.channel_of - np.searchsorted(variables.owner, fleet.owner)
    wanted = np.clip(envelope.energy_kwh(p_kw), envelope.least_kwh, envelope.energy.ceiling_kwh)
    chosen = p_kw.copy()
    for step in range(len(p_kw)):
        for channel in range(int(turn[terminals].max()) + 1):
            moving, misses = terminals & (turn == channel), []
            for sign in (1, -1):
                chosen[step, moving] = sign * size[step, moving]
                energy = envelope.energy_kwh(chosen)[step]
                inside = np.clip(
                    energy, envelope.least_kwh[step], envelope.energy.ceiling_kwh[step]
                )
                misses.append(np.abs(energy - wanted[step]) + 3 * np.abs(energy - inside))
            gives = np.zeros(len(fleet.devices), bool)
            gives[fleet.stores] = misses[0] < misses[1]
            chosen[step, moving & gives[fleet.owner]] *= -1
    return directions(horizon, chosen)


def is_reachable(horizon: Horizon, way: Directions) -> bool:
    """Whether the stores can get the energy that they need, in these directions."""
    variables, envelope = horizon.problem.variables, horizon.envelope
    takes = np.ones((len(horizon.hours), len(variables.p)), bool)
    two_way = np.flatnonzero(np.isin(variables.owner, variables.leg_owner))
    takes[:, two_way] = variables.of_leg(way.legs, two_way) < 0
    takes[:, variables.sectors] &= way.sectors < 0
    fullest = envelope.p_min_kw * takes[:, variables.channel_of]
    energy = envelope.energy_kwh(envelope.clip(fullest, 0 * fullest)[0])
    return bool((energy >= envelope.least_kwh - 1e-9).all())


def theorem_report(horizon: Horizon, energy_prices: Floats | None) -> dict[str, float]:
    """Theorem III.1's conditions, as columns of steps.csv; none where no store has losses.

    `energy_prices` is the (steps, stores) worth of a stored kWh in the first solve, which is
    the paper's Gamma. It includes the pull of a target for the energy, so C3 covers Appendix B.
    """
    fleet = horizon.problem.fleet
    lossy = (round_trip_loss(fleet) > 0) & horizon.in_service[fleet.stores]
    if energy_prices is None or not lossy.any():
        return {}
    wear = [t.weight.min(axis=1) for t in horizon.terms if t.quantity == "throughput_kw"]
    c1 = float((2 * sum(wear) / horizon.hours).min())
    c2 = penalty_weight(horizon)
    c3 = float(energy_prices[:, lossy].min()) + c2
    return {
        "cycling_c1": c1,
        "cycling_c2": c2,
        "cycling_c3": c3,
        "cycling_ruled_out": float(c1 >= 0 and c2 > 0 and c3 >= 0),
    }
