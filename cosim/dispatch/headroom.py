"""Room in the PVs' commands for more sun than was forecast, as far as the limits allow."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.devices import Envelope
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU, Horizon, Plan
from cosim.dispatch.planners import Answer
from cosim.errors import RunError

_BRIGHTEST = 1e9  # a share of sun at which every PV gives its rating
_UNCURTAILED = 1e-3  # of a PV's rating
_SAME_OBJECTIVE = 1e-8
_ROUNDS = 5
_SELECTIVE_ROUNDS = 2  # in these, only the PVs that most affect a broken limit give way
_AFFECTING = 0.2  # of the largest effect
_SHORT_OF_THE_LIMIT = 0.97  # the sizes are not quite linear in the room


def release_sun(horizon: Horizon, answer: Answer, rows: int) -> tuple[Answer, Plan]:
    """The answer with room in its first rows, and what comes of that under the forecast.

    A PV never gives more than its command. One that the plan does not curtail is therefore told
    to give more, up to its rating, provided that full sun would then break no limit.
    """
    plan, commands = answer.plan, answer.p_kw.copy()
    p_kw, q_kvar = plan.p_kw[:rows].copy(), plan.q_kvar[:rows].copy()
    voltages = plan.voltages[:rows].copy()
    for row in range(rows):
        step = horizon.rows(slice(row, row + 1))
        is_free = _is_uncurtailed(step, p_kw[row])
        if not is_free.all() and _curtails_for_nothing(horizon, plan, row):
            is_free[:] = True
        commands[row], changed = _with_room(step, is_free, p_kw[row], q_kvar[row], voltages[row])
        if changed:
            (p_kw[row], q_kvar[row]), voltages[row] = changed
    return replace(answer, p_kw=commands), replace(
        plan, p_kw=p_kw, q_kvar=q_kvar, voltages=voltages
    )


def _is_uncurtailed(step: Horizon, p_kw: Floats) -> Bools:
    kva = step.problem.fleet.values("kva")
    return step.envelope.curtailed_kw(p_kw[None])[0] <= _UNCURTAILED * kva


def _curtails_for_nothing(horizon: Horizon, plan: Plan, row: int) -> bool:
    """Whether the objective would be no worse with all of this row's sun, as off a peak."""
    fleet, p_kw = horizon.problem.fleet, plan.p_kw.copy()
    is_pv = fleet.having("follows_sun")[fleet.owner]
    p_kw[row, is_pv] = horizon.envelope.idle_kw[row, is_pv]
    q_kvar = horizon.envelope.clip_reactive(p_kw, plan.q_kvar)
    try:
        objective = horizon.evaluate(p_kw, q_kvar, plan.voltages).objective
    except RunError:
        return False
    return objective <= plan.objective + _SAME_OBJECTIVE * abs(plan.objective)


def _with_room(
    step: Horizon, is_free: Bools, p_kw: Floats, q_kvar: Floats, voltages: Complexes
) -> tuple[Floats, tuple[Floats, Complexes] | None]:
    """The commands; and the power and voltages that they give, if those are not the plan's."""
    fleet, network, expected = step.problem.fleet, step.problem.network, step.envelope
    solar = np.full_like(expected.outlook.solar, _BRIGHTEST)
    bright = Envelope(fleet, replace(expected.outlook, solar=solar))
    room = np.maximum(bright.idle_kw[0] - p_kw, 0)
    is_pv = fleet.having("follows_sun")[fleet.owner]
    room *= is_pv & is_free[fleet.owner]
    if not room.any():
        return p_kw, None

    load = step.conditions.load
    planned = step.excess(network.sizes(voltages[None]))[0]
    allowed = np.maximum(planned, 0)
    # Even under the expected sun, a PV of several terminals shares its power anew.
    is_moved = (fleet.counts > 1) | ~_is_uncurtailed(step, p_kw)
    skies = (bright, expected) if is_moved[fleet.owner][room > 0].any() else (bright,)
    for attempt in range(_ROUNDS):
        try:
            played = np.array([sky.clip_step(p_kw + room, q_kvar) for sky in skies])
            played = np.where(is_pv, played, [p_kw, q_kvar])  # a later row's stores are the plan's
            loads = np.repeat(load, len(skies), axis=0)
            flows = network.voltages(loads, played[:, 0], played[:, 1], voltages)
        except RunError:
            room /= 2
            continue
        sizes = network.sizes(flows)
        excess = step.excess(sizes)
        broken = excess > allowed + LIMIT_TOLERANCE_PU
        if not broken.any():
            return p_kw + room, (played[1], flows[1]) if len(skies) > 1 else None
        rows = broken.any(axis=0)
        share = ((allowed - planned)[rows] / (excess.max(axis=0) - planned)[rows]).min()
        yielding = room > 0
        if attempt < _SELECTIVE_ROUNDS and broken[0].any() and not step.problem.fair:
            prices = broken[:1] * np.where(sizes[:1] > step.ranges[1], 1.0, -1.0)
            effect = _effect(step, played[0], flows[:1], prices)
            if (most := effect[yielding].max()) > 0:
                yielding = fleet.per_device(1.0 * (effect > _AFFECTING * most))[fleet.owner] > 0
        room[yielding] *= _SHORT_OF_THE_LIMIT * share
        if room.max() < _UNCURTAILED:
            break
    return p_kw, None


def _effect(step: Horizon, power: Floats, voltages: Complexes, prices: Floats) -> Floats:
    """Per terminal, how fast its real power raises the priced sizes."""
    network = step.problem.network
    injection = network.injection(power[:1], power[1:])
    gradient = network.voltage_gradient([], prices, voltages)
    adjoint = network.flow.adjoint(step.conditions.load, injection, voltages, gradient, 1e-4)
    return network.flow.power_prices(voltages, adjoint)[0, -len(network.sites) :].real[
        network.site_of
    ]
