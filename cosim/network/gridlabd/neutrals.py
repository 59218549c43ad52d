"""Star points, which GridLAB-D has no nodes for, folded into the elements that meet there."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from cosim.arrays import Complexes, Ints
from cosim.network.feeder import GROUND, Branch, Feeder


@dataclass(frozen=True, eq=False)
class Star:
    """The voltage of `node` is `weights @ v[others]`."""

    node: int
    others: list[int]
    weights: Complexes
    uncounted: list[Branch]  # shunts that are now part of a link, yet no part of the losses


def fold_stars(feeder: Feeder, ports: Ints) -> tuple[list[Branch], list[Star]]:
    """The branches without the neutrals that no line, load or device touches, as behind an
    earthing reactor or in a floating capacitor bank."""
    neutral = (
        np.array([int(name.rpartition(".")[2]) > 3 for name in feeder.nodes]) & feeder.energised
    )
    taken = [ports, *(source.nodes for source in feeder.sources)]
    taken += [branch.nodes for branch in feeder.branches if branch.kind == "line"]
    free = set(np.flatnonzero(neutral).tolist()).difference(*(each.flat for each in taken))

    branches = dict.fromkeys(feeder.branches)
    meeting: dict[int, list[Branch]] = defaultdict(list)
    for branch in branches:
        for node in free.intersection(branch.nodes.flat):
            meeting[node].append(branch)
    stars = []
    for node in sorted(meeting):
        parts = [branch for branch in meeting[node] if branch in branches]
        touched = dict.fromkeys(int(each) for part in parts for each in part.nodes.flat)
        others = [each for each in touched if each not in (node, GROUND)]
        y = summed(parts, [node, *others])
        weights = -y[0, 1:] / y[0, 0]
        main = max(parts, key=lambda part: part.kind == "transformer")
        folded = y[1:, 1:] + np.outer(y[1:, 0], weights)
        joined = Branch(
            main.name, main.kind, np.array([others]), folded, 0, in_losses=main.in_losses
        )
        for part in parts:
            del branches[part]
        branches[joined] = None
        for other in free.intersection(others):
            meeting[other].append(joined)
        uncounted = [part for part in parts if main.in_losses and not part.in_losses]
        stars.append(Star(node, others, weights, uncounted))
    return list(branches), stars


def summed(branches: Sequence[Branch], nodes: list[int]) -> Complexes:
    """The admittance of these branches over these nodes."""
    at = np.concatenate([branch.nodes.ravel() for branch in branches])
    onto = (at[:, None] == np.array(nodes)).astype(float)
    return onto.T @ block_diag(*(branch.y for branch in branches)) @ onto
