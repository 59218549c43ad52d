"""The feeder as a tree of buses, and what keeps it from being one."""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from cosim.arrays import Ints
from cosim.network.feeder import GROUND, Branch, Feeder


@dataclass(frozen=True, eq=False)
class Search:
    """A breadth-first search over named buses. Buses that it did not reach are left out."""

    buses: tuple[str, ...]  # each after its parent
    parent: Ints  # index into `buses`; -1 at a root
    edges: tuple[tuple[int, ...], ...]  # per bus, all edges between it and its parent
    loops: tuple[int, ...]  # the edges that close a loop, or join the trees of two roots


def search_tree(edges: Sequence[tuple[str, str]], roots: Sequence[str]) -> Search:
    """Parallel edges count as one, and an edge from a bus to itself is ignored."""
    neighbours: dict[str, list[tuple[str, int]]] = defaultdict(list)
    for index, (first, second) in enumerate(edges):
        if first != second:
            neighbours[first].append((second, index))
            neighbours[second].append((first, index))
    place = {root: index for index, root in enumerate(dict.fromkeys(roots))}
    parent = [-1] * len(place)
    feeding: list[list[int]] = [[] for _ in place]
    loops: dict[int, None] = {}
    queue = deque(place)
    while queue:
        bus = queue.popleft()
        for other, edge in neighbours[bus]:
            if other not in place:
                place[other] = len(parent)
                parent.append(place[bus])
                feeding.append([])
                queue.append(other)
            if parent[place[other]] == place[bus]:
                feeding[place[other]].append(edge)
            elif parent[place[bus]] != place[other]:
                loops[edge] = None
    return Search(tuple(place), np.array(parent, np.int64), tuple(map(tuple, feeding)), (*loops,))


@dataclass(frozen=True, eq=False)
class Tree:
    """A spanning tree of the energised buses. It is the whole feeder when `loops` is empty.

    Branches are indices into `Feeder.branches`. Either terminal of one may face the parent.
    """

    buses: tuple[str, ...]  # each after its parent; the sources' buses come first
    parent: Ints  # index into `buses`; -1 at a source's bus
    nodes: tuple[Ints, ...]  # per bus, its energised nodes, by node number
    bus_of: Ints  # per node of the feeder; -1 where it is not energised
    branches: tuple[tuple[int, ...], ...]  # per bus, all that join it to its parent
    shunts: tuple[tuple[int, ...], ...]  # per bus, all that touch no other: open switches too
    loops: tuple[int, ...]  # the branches that close a loop, or join two sources
    forks: tuple[int, ...]  # transformers on three or more buses: in `branches` of each child


@lru_cache(maxsize=8)
def spanning_tree(feeder: Feeder) -> Tree:
    """A branch that is open at both ends stands in `shunts` of each end's bus."""
    bus_names = [name.rpartition(".")[0] for name in feeder.nodes]
    live = [*feeder.energised.tolist(), False]
    roots = [bus_names[n] for source in feeder.sources for n in source.nodes if n != GROUND]
    touched = [
        list(dict.fromkeys(bus_names[n] for n in branch.nodes.ravel().tolist() if live[n]))
        for branch in feeder.branches
    ]
    joining = {
        index: buses
        for index, buses in enumerate(touched)
        if len(buses) > 1 and _conducts(feeder.branches[index])
    }
    edges = [
        (index, (first, second))
        for index, buses in joining.items()
        for position, first in enumerate(buses)
        for second in buses[position + 1 :]
    ]
    search = search_tree([pair for _, pair in edges], roots)
    place = {bus: index for index, bus in enumerate(search.buses)}
    branches = tuple(tuple(edges[edge][0] for edge in each) for each in search.edges)
    # Between two of its own children, a transformer on three buses closes no loop.
    loops = [
        index
        for index, ends in (edges[edge] for edge in search.loops)
        if not all(index in branches[place[end]] for end in ends)
    ]

    shunts: list[list[int]] = [[] for _ in place]
    for index, buses in enumerate(touched):
        for bus in () if index in joining else buses:
            shunts[place[bus]].append(index)
    bus_of = np.where(feeder.energised, [place.get(bus, -1) for bus in bus_names], -1)
    numbers = np.array([int(name.rpartition(".")[2]) for name in feeder.nodes])
    order = np.lexsort((numbers, bus_of))
    return Tree(
        buses=search.buses,
        parent=search.parent,
        nodes=tuple(np.split(order, np.searchsorted(bus_of[order], np.arange(len(place))))[1:]),
        bus_of=bus_of,
        branches=branches,
        shunts=tuple(map(tuple, shunts)),
        loops=tuple(dict.fromkeys(loops)),
        forks=tuple(index for index, buses in joining.items() if len(buses) > 2),
    )


def why_not_radial(feeder: Feeder) -> str | None:
    """A phrase such as "line.sw7 closes a loop", or None for a radial feeder."""
    tree = spanning_tree(feeder)
    return _name_loops(feeder, tree.loops) if tree.loops else None


def why_no_sections(feeder: Feeder) -> str:
    """Where `sections` gives None: the loops that are the cause, and how to open them."""
    tree = spanning_tree(feeder)
    loops = _phase_loops(feeder, tree) or tree.loops
    return (
        f"{_name_loops(feeder, loops)}. Open each loop in the model or, for OpenDSS, as with"
        f' feeder.commands = ["open {feeder.branches[loops[0]].name} 1"]'
    )


def _name_loops(feeder: Feeder, loops: Sequence[int]) -> str:
    names = [feeder.branches[index].name for index in loops]
    listed = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
    closes = "closes a loop" if len(names) == 1 else "close loops"
    several_sources = np.count_nonzero(spanning_tree(feeder).parent < 0) > 1
    return f"{listed} {closes}" + (", or a path between two sources" if several_sources else "")


def _conducts(branch: Branch) -> bool:
    terminals, width = branch.nodes.shape
    if terminals < 2:
        return True
    return any(
        branch.y[end * width : (end + 1) * width, (end + 1) * width :].any()
        for end in range(terminals - 1)
    )


def sections(feeder: Feeder) -> list[tuple[Ints, int]] | None:
    """A radial feeder as groups of nodes, each with the earlier group that alone feeds it (or -1).

    A group is a bus, or several that must be solved together: those behind a transformer's further
    windings, and those where phases part and meet again. None where a phase does close a loop.
    """
    tree = spanning_tree(feeder)
    if _phase_loops(feeder, tree):
        return None
    groups = _singletons(len(tree.buses))
    for index in (*tree.loops, *tree.forks):
        ends = set(tree.bus_of[[n for n in feeder.branches[index].nodes.flat if n != GROUND]]) - {
            -1
        }
        below = []
        while len(ends) > 1:  # climb to the bus that feeds them all
            below.append(max(ends))
            if tree.parent[below[-1]] < 0:
                return None
            ends = ends - {below[-1]} | {tree.parent[below[-1]]}
        for bus in below:
            groups.merge(below[0], bus)
    ordered = sorted(map(sorted, groups.subsets()))
    group_of = {bus: group for group, buses in enumerate(ordered) for bus in buses} | {-1: -1}
    return [
        (np.concatenate([tree.nodes[bus] for bus in buses]), group_of[tree.parent[buses[0]]])
        for buses in ordered
    ]


def _singletons(count: int) -> Any:
    from scipy.cluster.hierarchy import DisjointSet  # slow to import, and most runs need none

    return DisjointSet(range(count))


def _phase_loops(feeder: Feeder, tree: Tree) -> list[int]:
    """Those of the tree's loops that give one phase a second path."""
    if not tree.loops:
        return []
    joined, closing = _singletons(len(feeder.nodes)), []
    for index in (*chain.from_iterable(tree.branches), *tree.loops):
        branch = feeder.branches[index]
        first, *others = ([n for n in row if n != GROUND] for row in branch.nodes.tolist())
        pairs = [pair for row in others for pair in zip(first[: branch.phases], row, strict=False)]
        new = [joined.merge(*pair) for pair in pairs]
        if index in tree.loops and not all(new):
            closing.append(index)
    return list(dict.fromkeys(closing))
