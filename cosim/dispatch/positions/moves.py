"""The moves that the search tries: each changes a few units by a step or two."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.network.positions.chosen import Units

_RELATED = 0.2  # the cosine between two moves' effects on the voltages
_MOST_MOVES = 3000
_FEW_GANGS = 5  # so few are all related


class Moves(NamedTuple):
    """(moves, units) in order of width. The counts say where each kind ends."""

    steps: Ints
    singles: int
    pairs: int


def list_moves(units: Units, effects: Floats) -> Moves:
    """`effects` is (units, voltages), for one step up."""
    gangs = np.array([np.isin(np.arange(len(effects)), gang) for gang in units.gangs], np.int64)
    is_tap = np.array([units.all[gang[0]].kind == "tap" for gang in units.gangs])
    own = gangs @ effects
    gram = own @ own.T
    basis = list(np.eye(len(gangs), dtype=np.int64))
    for index in range(len(gangs)):  # with the other taps holding their zones' voltages
        others = np.flatnonzero(is_tap & (np.arange(len(gangs)) != index))
        answer = np.linalg.lstsq(gram[np.ix_(others, others)], gram[others, index], 1e-6)[0]
        move = basis[index].copy()
        move[others] = -np.round(answer).clip(-3, 3)
        basis += [move] if move[others].any() else []

    products = np.array(basis) @ gram @ np.array(basis).T
    sizes = np.sqrt(products.diagonal().clip(1e-30))
    related = (np.abs(products) > _RELATED * np.outer(sizes, sizes)) | (len(gangs) <= _FEW_GANGS)
    found: dict[bytes, Ints] = {}
    counts = []
    for width in (1, 2, 3, 4):
        among = range(len(basis) if width < 3 else len(gangs))
        for chosen in combinations(among, width):
            if len(found) > _MOST_MOVES or (width == 4 and len(gangs) > _FEW_GANGS):
                break
            if sum(related[pair] for pair in combinations(chosen, 2)) >= width - 1:
                for signs in product((1, -1), repeat=width):
                    move = np.array(signs) @ np.array([basis[each] for each in chosen])
                    if move.any():
                        found.setdefault(move.tobytes(), move)
        counts.append(len(found))
    return Moves(np.array(list(found.values())) @ gangs, counts[0], counts[1])
