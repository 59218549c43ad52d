"""Devices at a seeded share of a feeder's loads."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

import numpy as np

from cosim.arrays import Ints
from cosim.errors import InputError
from cosim.fleets.entry import Entry
from cosim.network.feeder import GROUND, Feeder
from cosim.scenario.device_schema import SECTIONS
from cosim.scenario.document import validate
from cosim.scenario.fleet_schema import FleetSection


def devices_by_rule(
    rule: FleetSection,
    feeder: Feeder,
    find_loads: Callable[[Iterable[str]], Ints],
    prefix: str,
    where: str,
) -> list[Entry]:
    """One device of each of the rule's kinds at every chosen customer, in the feeder's order."""
    try:
        among = set(find_loads(rule.loads).tolist()) if rule.loads else range(len(feeder.loads))
    except InputError as error:
        raise InputError(f"{where}.loads: {error}") from None
    buses = customers(feeder, among)
    if not buses:
        raise InputError(f"{where}: finds no energised load that draws power. Give a file instead.")
    count = math.floor(len(buses) * (rule.share or 0) + 0.5) if rule.count is None else rule.count
    if count > len(buses):
        raise InputError(f"{where}.count: is {count:,}, and there are {len(buses):,} loads.")
    # Each load's lot depends on its name alone, so a larger share keeps the smaller one's loads.
    by_lot = sorted(buses, key=lambda name: hashlib.sha256(f"{rule.seed} {name}".encode()).digest())
    chosen = {name: turn for turn, name in enumerate(by_lot[:count])}

    entries = []
    for kind, keys in rule.templates.items():
        document = {"name": kind, "bus": "any", **keys}
        model = validate(SECTIONS[kind], document, f"{where}.{kind}", Path.cwd())
        for name, bus in buses.items():
            if name in chosen:
                section = model.model_copy(update={"name": f"{prefix}{kind}_{name}", "bus": bus})
                entries.append(Entry(kind, section, f"{where}, at load {name!r}", chosen[name]))
    return entries


def customers(feeder: Feeder, among: Collection[int]) -> dict[str, str]:
    """The loads among these that draw real power, each with the `bus` of a device beside it."""
    ports = feeder.load_ports
    draws_kw = (ports.polynomial[:, 2].sum(axis=1) + ports.power_law[:, 2]).real
    nodes: dict[str, dict[int, None]] = defaultdict(dict)
    for port in np.flatnonzero((draws_kw > 0) & feeder.energised[ports.nodes[:, 0]]).tolist():
        if (load := int(ports.load[port])) not in among:
            continue
        kind, _, name = feeder.loads[load].name.lower().partition(".")
        ends = [node for node in ports.nodes[port].tolist() if node != GROUND]
        if kind == "measured":  # GridLAB-D's houses and schedules, which are known by node
            name = feeder.nodes[ends[0]].rpartition(".")[0]
        if kind in ("load", "measured"):
            nodes[name] |= dict.fromkeys(ends)
    return {name: _bus([feeder.nodes[node] for node in ends]) for name, ends in nodes.items()}


def _bus(nodes: list[str]) -> str:
    return ".".join([nodes[0], *(node.rpartition(".")[2] for node in nodes[1:])])
