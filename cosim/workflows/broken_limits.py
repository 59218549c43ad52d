"""The limits that a feeder breaks with its devices off, why, and what mends that."""

import json
import math
from contextlib import closing

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.case import Case
from cosim.dispatch.causes import Cause, voltage_cause
from cosim.dispatch.model.network import Network
from cosim.dispatch.model.problem import LIMIT_TOLERANCE_PU
from cosim.errors import RunError
from cosim.network.feeder import BASE_KVA
from cosim.network.loads import nominal_load_kw
from cosim.plants.engine import Flow
from cosim.plants.plant import open_engine

_SETTLING_SECONDS = 3600  # longer than any regulator's delay
_NAMED_BUSES = 4


def broken_limits(case: Case, nominal: Flow) -> list[str]:
    """A sentence or two for each kind of limit, from the run's lightest and heaviest load.

    `nominal` is the engine's flow, which has the loads that no profile foresees.
    """
    steps = _extreme_steps(case)
    load = np.vstack([case.profiles.window(step, 1).load for step in steps])
    if nominal.load is not None and case.opendss is None:
        load = np.where(np.isnan(nominal.load), load, nominal.load)
    network = Network(case.feeder, case.fleet, case.limits)
    try:
        voltages, sizes = _solved(case, network, load)
    except RunError:  # the run itself tells of that, if the devices do not prevent it
        return []
    limits = case.limits
    over, under = sizes - limits.upper, np.where(limits.lower > 0, limits.lower - sizes, -1)
    heads = [slice(row, row + 1) for row in range(limits.head.start, limits.head.stop)]
    kinds = [(limits.voltages, over), (limits.voltages, under)]
    kinds += [(rows, over) for rows in (limits.currents, limits.unbalance, *heads)]

    controls = case.scenario.feeder.controls
    times, found = case.scenario.time.local_times(steps), []
    for rows, excess in kinds:
        if (worst := excess[:, rows].max(initial=0)) <= LIMIT_TOLERANCE_PU:
            continue
        at = int(excess[:, rows].max(axis=1).argmax())
        row = rows.start + int(excess[at, rows].argmax())
        if rows == limits.voltages:
            limit = (limits.upper if excess is over else limits.lower)[row]
            cause = voltage_cause(case.feeder, controls, voltages[at], limits.monitors[row], limit)
            if controls == "dispatched" and not cause.mend:  # the taps will not stay where they are
                continue
            outside = np.flatnonzero(excess[:, rows].max(axis=0) > LIMIT_TOLERANCE_PU)
            what, mend = _of_voltage(case, cause, row, sizes[at, row], outside)
        else:
            what, mend = _of_flow(case, row, sizes[at, row])
        reach = _reach(network, load[at], voltages[at], row)
        outlook = "The devices may be able to mend that. If not,"
        if reach < worst:
            outlook = "The devices cannot mend that, so"
        if controls == "dispatched":
            outlook = "The controller may be able to mend that. If not,"
        when = f"{times[at]:%Y-%m-%d %H:%M}"
        found.append(f"At {when}, with the devices off, the feeder breaks {what} {outlook} {mend}.")
    return found


def _extreme_steps(case: Case) -> Ints:
    tracks = case.profiles.truth
    kw = np.bincount(tracks.load, nominal_load_kw(case.feeder), len(tracks.kinds))
    total = tracks.values[1 : 1 + case.scenario.steps] @ kw
    return np.unique([total.argmin(), total.argmax()])


def _solved(case: Case, network: Network, load: Floats) -> tuple[Complexes, Floats]:
    """Voltages and limited sizes. Where regulators or the source move, only the engine knows."""
    off = np.zeros((len(load), len(case.fleet.terminals)))
    if case.scenario.feeder.controls != "active" and not case.has_source_shapes:
        voltages = network.voltages(load, off, off)
        return voltages, network.sizes(voltages)
    with closing(open_engine(case)) as engine:
        flows, sizes = [], []
        for row in load:
            if case.has_source_shapes:
                engine.set_source(case.source_under(row))
            flows.append(flow := engine.solve(row, off[0], off[0], _SETTLING_SECONDS))
            limits = case.limits_at(engine.settings() if case.scenario.limits.thermal else {})
            sizes.append(np.r_[limits.magnitudes(flow.voltages), limits.head_sizes(flow.head_p_kw)])
    if any(len(each) != len(case.limits.names) for each in sizes):
        raise RunError("the model's own controls have moved a switch")
    return np.array([flow.voltages for flow in flows]), np.array(sizes)


def _reach(network: Network, load: Floats, voltages: Complexes, row: int) -> float:
    """To first order, the most that all devices together can move one limited size."""
    if not len(network.sites):
        return 0.0
    one = np.eye(1, len(network.limits.names), row)
    gradient = network.voltage_gradient([], one, voltages[None])
    rest = np.zeros((1, len(network.sites)), complex)
    try:
        adjoint = network.flow.adjoint(load[None], rest, voltages[None], gradient)
    except RunError:
        return math.inf
    per_site = np.abs(network.flow.power_prices(voltages[None], adjoint)[0])
    return float(per_site[network.site_of] @ network.fleet.terminal_kva / BASE_KVA)


def _of_voltage(case: Case, cause: Cause, row: int, size: float, outside: Ints) -> tuple[str, str]:
    limits, section = case.limits, case.scenario.limits
    is_high = size > section.v_max
    key = "v_max" if is_high else "v_min"
    others = f", the worst of {len(outside):,} nodes" * (len(outside) > 1)
    what = f"limits.{key}: {limits.names[row]} is at {size:.4f} p.u.{others}, because {cause.why}"

    wide_enough = (math.ceil if is_high else math.floor)(200 * size) / 200
    mends = [cause.mend, f"set limits.{key} = {wide_enough:g}"]
    buses = list(dict.fromkeys(limits.names[each].split(".")[0] for each in outside))
    if len(buses) <= _NAMED_BUSES:
        mends.append(f"set limits.skip = {json.dumps([*section.skip, *buses])}")
    return what.removesuffix(".") + ".", ", or ".join(filter(None, mends))


def _of_flow(case: Case, row: int, size: float) -> tuple[str, str]:
    limits, name = case.limits, case.limits.names[row]
    if row < limits.currents.stop:
        what = f"limits.thermal: the load takes {name} to {size:.0%} of its rating."
        return what, "correct that rating in the model, or set limits.thermal = false"
    if row < limits.unbalance.stop:
        return f"limits.unbalance: uneven load takes {name} to {size:.4f}.", "raise that limit"
    slope, offset = (
        each[row - limits.head.start] for each in (limits.head_slope, limits.head_offset)
    )
    key, by = ("import_kw", "load") if slope > 0 else ("export_kw", "generation")
    what = f"limits.{key}: its own {by} takes {name} to {(size - offset) / abs(slope):,.1f} kW."
    return what, "raise that limit"
