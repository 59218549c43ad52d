"""What OpenDSS solves without a word, though the model's author hardly meant it."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from cosim.arrays import Complexes
from cosim.network.feeder import BASE_KVA, GROUND, Branch, Feeder
from cosim.network.loads import port_power
from cosim.network.monitors import PLAUSIBLE_PU
from cosim.network.opendss.bases import rated_kv
from cosim.network.opendss.circuit import Circuit

_SUITS = (0.8, 1.25)  # voltage over rated voltage; wide enough for 208 V on 240 V equipment
_DEAD_PU = 1e-3
_ABSURD_LOSSES = 0.3  # of the power that loads and generators exchange
_LEAST_LOSSES_KW = 1.0
_BYPASS_LINES = 3  # a bypass switch, and a disconnector on each side


def find_slips(circuit: Circuit, feeder: Feeder) -> list[str]:
    voltages = circuit.voltages()
    return [
        *_bypassed_regulators(circuit, feeder),
        *_absurd_losses(circuit, feeder, voltages),
        *_unsuited_ratings(circuit, feeder, voltages),
        *_odd_voltages(feeder, voltages),
    ]


def _unsuited_ratings(circuit: Circuit, feeder: Feeder, voltages: Complexes) -> Iterator[str]:
    ports, base_kv = feeder.load_ports, feeder.base_kv
    names = [feeder.loads[index].name.partition(" (")[0] for index in ports.load]
    nodes, kv = ports.nodes.tolist(), (ports.v_nominal * base_kv[ports.nodes[:, 0]]).tolist()
    for inverter in circuit.inverters:
        bus, *numbers = inverter.terminals[0].split(".")
        found = [feeder.node_index.get(f"{bus}.{number}", GROUND) for number in numbers]
        names.append(inverter.element)
        nodes.append([*found, GROUND][:2])
        kv.append(inverter.port_kv)
    for element in circuit.session.elements("capacitor", "transformer"):
        ends, several = circuit.nodes_of(element), element.integer("phases") > 1
        if element.kind == "transformer":
            rated = rated_kv(element)[0] if several else element.numbers("kvs")[0]
            pair = [ends[0, 0], GROUND if several else ends[0, 1]]
        elif (ends[1:] == GROUND).all():
            rated = element.number("kv") / (math.sqrt(3) if several else 1)
            pair = [ends[0, 0], GROUND if several or ends.shape[1] == 1 else ends[0, 1]]
        else:
            continue
        names.append(element.name)
        nodes.append(pair)
        kv.append(rated)

    pairs = np.array(nodes, np.int64).reshape(-1, 2)
    at = np.append(voltages, 0)[pairs]
    level = np.abs(at).max(axis=1, initial=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        seen = np.abs(at[:, 0] - at[:, 1]) * base_kv[pairs.max(axis=1, initial=GROUND)] / kv
        # A bus that sags, or has the wrong base, explains one of the two but not both.
        unsuited = np.logical_and(
            *((x < _SUITS[0]) | (x > _SUITS[1]) for x in (seen, seen / level))
        )
    first_of: dict[str, int] = {}
    for port in np.flatnonzero(unsuited | (level < _DEAD_PU)).tolist():
        first_of.setdefault(names[port], port)
    for name, port in first_of.items():
        if seen[port] > _DEAD_PU:
            yield f"{name} has a kV that does not suit its bus: {_mend(seen[port])}"
        elif not name.startswith(("transformer.", "capacitor.")):
            yield f"{name} is on no energised part of the feeder. Check its bus and phases."


def _mend(seen: float) -> str:
    if abs(seen * math.sqrt(3) - 1) < 0.12:
        return (
            "it is about 1.73 times too high. On one node it is between a phase and ground, so"
            " give kV line to neutral, or name a second node."
        )
    if abs(seen / math.sqrt(3) - 1) < 0.12:
        return (
            "it is about 1.73 times too low. For several phases, or in delta, kV is line to line."
        )
    return f"it sees {seen:.2g} times its rated voltage. Correct its kV or its bus."


def _bypassed_regulators(circuit: Circuit, feeder: Feeder) -> Iterator[str]:
    controls = circuit.session.elements("regcontrol")
    regulated = {f"transformer.{control.text('transformer')}" for control in controls}
    regulators = [branch for branch in feeder.branches if branch.name in regulated]
    lines: dict[int, list[tuple[int, str]]] = defaultdict(list)
    for branch in feeder.branches if regulators else ():
        if branch.kind == "line":
            closed = np.diagonal(branch.y, branch.nodes.shape[1]) != 0
            for first, second in branch.nodes.T[closed].tolist():
                lines[first].append((second, branch.name))
                lines[second].append((first, branch.name))
    for regulator in regulators:
        paths: dict[int, list[str]] = {regulator.nodes[0, 0]: []}
        for _ in range(_BYPASS_LINES):
            paths = {b: [*path, n] for a, path in paths.items() for b, n in lines[a]} | paths
        if path := paths.get(regulator.nodes[1, 0]):
            yield (
                f"{regulator.name} is a regulator that {' and '.join(path)} bypasses, so its taps"
                " only drive current round the loop. Open the bypass, or disable the regulator."
            )


def _absurd_losses(circuit: Circuit, feeder: Feeder, voltages: Complexes) -> Iterator[str]:
    ports, losses_kw = feeder.load_ports, circuit.session.circuit.Losses()[0] / 1e3
    if losses_kw < _LEAST_LOSSES_KW:
        return
    drawn = port_power(ports, np.abs(feeder.incidence(ports.nodes) @ voltages))[0].real
    exchanged_kw = np.abs(drawn * feeder.nominal_load[ports.load]).sum() * BASE_KVA
    if not losses_kw > _ABSURD_LOSSES * exchanged_kw > 0:
        return
    grounded = np.append(voltages, 0)

    def lost_kw(branch: Branch) -> float:
        v = grounded[branch.nodes.ravel()]
        return float((v.conj() @ branch.y @ v).real) * BASE_KVA * branch.in_losses

    worst = max(feeder.branches, key=lost_kw)
    yield (
        f"The losses are {losses_kw:,.0f} kW, for a load of {exchanged_kw:,.0f} kW; {worst.name}"
        f" loses most, {lost_kw(worst):,.0f} kW. Look for a wrong length, unit or connection."
    )


def _odd_voltages(feeder: Feeder, voltages: Complexes) -> Iterator[str]:
    monitored = np.abs(feeder.monitor_matrix @ voltages)
    odd = (monitored < PLAUSIBLE_PU[0]) | (monitored > PLAUSIBLE_PU[1])
    if len(odd := np.flatnonzero(odd & feeder.energised[feeder.monitors.nodes[:, 0]])):
        yield (
            f"{len(odd)} voltages are far from their base, such as"
            f" {feeder.monitors.names[odd[0]]} at {monitored[odd[0]]:.2f} p.u."
            " Check `Set VoltageBases`, or list those buses in limits.skip."
        )
    if len(dead := np.flatnonzero(~feeder.energised)):
        yield f"{len(dead)} nodes are not energised, such as {feeder.nodes[dead[0]]}."
