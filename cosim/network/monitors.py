"""Which nodes are energised, and which voltages the limits apply to."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Bools, Complexes, Ints
from cosim.network.feeder import GROUND, Branch, Monitors, Source

PLAUSIBLE_PU = (0.7, 1.3)  # outside this, a voltage base is more likely wrong than the voltage

_NEUTRAL_SHARE = 0.4  # of the highest voltage at its bus
_NEUTRAL_PU = 0.1
_OFF_CENTRE_SHARE = 0.3  # zero-sequence voltage, as at a corner-grounded or high-leg delta


def energised_nodes(
    size: int, branches: Sequence[Branch], sources: Sequence[Source], load_ports: Ints
) -> Bools:
    """The nodes that have any path to a source, if only by induction or through a load."""
    links = [branch.nodes.ravel()[np.argwhere(branch.y)] for branch in branches]
    return _fed(size, [*links, load_ports], sources)


def find_monitors(
    nodes: Sequence[str],
    branches: Sequence[Branch],
    sources: Sequence[Source],
    energised: Bools,
    voltages: Complexes,
) -> Monitors:
    """Phases to ground, or line to line where ground is no reference; never neutrals.

    `voltages` are those of any ordinary solved state.
    """
    wires, cores = _links(branches)
    fed = _fed(len(nodes), wires + cores, sources)
    for source in sources:
        ends = np.append(source.nodes, GROUND) if source.emf.all() else source.nodes
        wires.append(np.column_stack([ends[:-1], ends[1:]]))
    system = _components(len(nodes), wires, through_ground=True)
    grounded = (system[:-1] == system[GROUND]).tolist()

    buses: dict[str, dict[int, int]] = defaultdict(dict)
    for index, name in enumerate(nodes):
        bus, _, digits = name.rpartition(".")
        buses[bus][int(digits)] = index
    magnitude = np.abs(voltages).tolist()
    rows: list[tuple[str, int, int, float]] = []
    for bus, members in buses.items():
        lowest = max(_NEUTRAL_SHARE * max(magnitude[n] for n in members.values()), _NEUTRAL_PU)
        phases: dict[int, int] = {}
        neutrals: dict[int, int] = {}
        for number, node in sorted(members.items()):
            if not energised[node]:
                is_phase = number <= 3  # kept, since a switch may close
            else:
                is_phase = fed[node] and magnitude[node] > lowest
                is_phase |= fed[node] and number <= 3 and not grounded[node] and len(members) > 1
            (phases if is_phase else neutrals)[number] = node
        floating = any(energised[node] and not grounded[node] for node in phases.values())
        rows += _bus_monitors(bus, phases, neutrals, floating, voltages)
    return Monitors(
        names=tuple(row[0] for row in rows),
        nodes=np.array([row[1:3] for row in rows], np.int64).reshape(-1, 2),
        scale=np.array([row[3] for row in rows], float),
    )


def _bus_monitors(
    bus: str, phases: dict[int, int], neutrals: dict[int, int], floating: bool, voltages: Complexes
) -> list[tuple[str, int, int, float]]:
    to_ground = [(f"{bus}.{number}", node, GROUND, 1.0) for number, node in phases.items()]
    if len(phases) < 2:
        if not floating:
            return to_ground
        return [(f"{to_ground[0][0]}.{n}", to_ground[0][1], at, 1.0) for n, at in neutrals.items()]
    v = voltages[list(phases.values())].tolist()
    numbers = list(phases)
    pairs = list(zip(numbers, numbers[1:] + numbers[:1], strict=True))[: 1 if len(v) == 2 else None]
    across = max(abs(a - b) for a in v for b in v)
    # Two legs in opposition on a base of one leg's voltage, as at a centre tap.
    opposed = any(abs(a + b) < 0.1 * across for a in v for b in v)
    scale = 0.5 if opposed and across > 1.82 else 1 / math.sqrt(3)
    between = [(f"{bus}.{a}.{b}", phases[a], phases[b], scale) for a, b in pairs]
    if floating or (len(v) == 3 and abs(sum(v)) / 3 > _OFF_CENTRE_SHARE * across * scale > 0):
        return between
    if len(v) == 2 and min(map(abs, v)) > 1.4 and 1.4 < across < 2:  # ground is the third corner
        return [(*row[:3], scale) for row in to_ground] + between
    return to_ground


def _links(branches: Sequence[Branch]) -> tuple[list[Ints], list[Ints]]:
    """Node pairs joined by metal, and those joined by a transformer's core."""
    wires, cores = [], []
    for branch in branches:
        flat, width = branch.nodes.ravel(), branch.nodes.shape[1]
        if branch.kind == "transformer":
            pairs = np.argwhere(branch.y)
            same_winding = pairs[:, 0] // width == pairs[:, 1] // width
            wires.append(flat[pairs[same_winding]])
            cores.append(flat[pairs[~same_winding]])
        elif len(branch.nodes) == 2 and (branch.in_losses or branch.kind != "capacitor"):
            wires.append(branch.nodes.T[np.diagonal(branch.y, width) != 0])
    return wires, cores


def _components(size: int, links: Sequence[Ints], through_ground: bool) -> Ints:
    """A label per node, and one more for ground."""
    pairs = np.vstack([np.empty((0, 2), np.int64), *links])
    pairs = pairs % (size + 1) if through_ground else pairs[(pairs != GROUND).all(axis=1)]
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size + 1, size + 1))
    return connected_components(graph, directed=False)[1]


def _fed(size: int, links: Sequence[Ints], sources: Sequence[Source]) -> Bools:
    labels = _components(size, links, through_ground=False)
    return np.isin(labels[:-1], [labels[node] for source in sources for node in source.nodes])
