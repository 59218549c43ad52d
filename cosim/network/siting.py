"""Where on a feeder new devices would do most good, and how large they can be."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.network.feeder import BASE_KVA, Feeder
from cosim.network.powerflow import PowerFlow
from cosim.network.quantities import head_power, loss_factor

_SHARE_OF_LOAD = 0.3  # all sites together, if each has three phases
_MOST_RISE_PU = 0.02  # that one site may cause at its full output
_CEILING_PU = 1.048  # that all sites together stay under, unless the feeder is there already
_LEAST_HEADROOM_PU = 0.015
_LEAST_SITE_KVA = 1.0


@dataclass(frozen=True)
class Site:
    bus: str
    kva: float


def choose_sites(feeder: Feeder, usable: Bools, count: int) -> tuple[list[Site], Floats]:
    """Take the bus where power saves most losses, let it run, and look again.

    `usable` marks the monitors that may be chosen. Only the feeder's main voltage level is used.
    With the sites come the usable monitors' voltages when all sites give their full output.
    """
    monitors = _on_main_level(feeder, np.flatnonzero(usable))
    buses = np.array([feeder.monitors.names[index].partition(".")[0] for index in monitors])
    bus_of = np.unique(buses, return_inverse=True)[1]
    flow = PowerFlow(feeder, feeder.monitors.nodes[monitors])
    load, injection = feeder.nominal_load[None], np.zeros((1, len(monitors)), complex)
    voltages = flow.solve(load, injection)
    per_terminal = _SHARE_OF_LOAD * abs(head_power(feeder, voltages[0])) / count / 3
    factor = loss_factor(feeder)

    def magnitudes(voltages: Complexes) -> Floats:
        return np.abs(feeder.monitor_matrix @ voltages[0])[usable]

    ceiling = max(magnitudes(voltages).max() + _LEAST_HEADROOM_PU, _CEILING_PU)
    start = magnitudes(voltages)
    chosen: list[Bools] = []
    free = np.ones(len(monitors), bool)
    while free.any() and len(chosen) < count:
        gradient = 2 * (factor.conj().T @ (factor @ voltages.T)).T
        prices = flow.power_prices(voltages, flow.adjoint(load, injection, voltages, gradient))
        worth = -prices[0, -len(monitors) :].real
        of_bus = np.bincount(bus_of, worth)[bus_of]  # summed over phases, which favours the trunk
        here = bus_of == bus_of[np.where(free, of_bus, -np.inf).argmax()]
        free &= ~here
        # A hundredth of the power shows how stiff the bus is, without overloading it.
        probe = flow.solve(load, injection + 0.01 * per_terminal * here, voltages)
        rise = 100 * (magnitudes(probe) - magnitudes(voltages)).max()
        injection += here * per_terminal * _MOST_RISE_PU / max(rise, _MOST_RISE_PU)
        voltages = flow.solve(load, injection, voltages)
        chosen.append(here)

    over = magnitudes(voltages) > ceiling
    injection *= ((ceiling - start[over]) / (magnitudes(voltages) - start)[over]).min(initial=1)
    sites = []
    for here in chosen:
        kva = float(f"{max(injection[0, here].real.sum() * BASE_KVA, _LEAST_SITE_KVA):.2g}")
        injection[0, here] = kva / here.sum() / BASE_KVA
        sites.append(Site(str(buses[here][0]), kva))
    return sites, magnitudes(flow.solve(load, injection, voltages))


def _on_main_level(feeder: Feeder, monitors: Ints) -> Ints:
    """The monitors on the highest voltage level that has a fair share of all lines."""
    level = np.round(np.log(feeder.base_kv) * 10)
    lines = Counter(level[b.nodes.max()] for b in feeder.branches if b.kind == "line")
    main = max((kv for kv, count in lines.items() if count >= 0.15 * lines.total()), default=None)
    nodes = feeder.monitors.nodes[monitors, 0]
    downstream = ~np.isin(nodes, np.concatenate([source.nodes for source in feeder.sources]))
    for choice in (downstream & (level[nodes] == main), downstream):
        if choice.any():
            return monitors[choice]
    return monitors
