"""The network's quadratics where taps and capacitors move within the horizon.

Steps are apart in the Lagrangian, so each run of rows with the same positions has its own. The
bound then holds for these positions only.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cosim import simd
from cosim.arrays import Floats, Ints
from cosim.dispatch.bound.network import Expansion, Quadratics, put, take
from cosim.dispatch.bound.saddle import Minimum
from cosim.dispatch.bound.tangents import Tangents
from cosim.dispatch.model.problem import Horizon, Plan, Problem
from cosim.dispatch.positions.network import MovedNetwork

_BY_STEP = "network", "rows", "pressures", "gradient"  # of `Tangents`
# In nodes, summed over the sets of positions:
_MOST_KEPT, _MOST_BUILT_IN_A_STEP = 50_000, 1000


class TooManyPieces(Exception):
    """This step has no time to build them all. Those that it built serve later steps."""


class Pieces(Quadratics):
    """The sizes that steer the multipliers are those of the first positions."""

    def __init__(self, problem: Problem) -> None:
        network = problem.network
        assert isinstance(network, MovedNetwork)
        first = Quadratics(problem.on(network.at(0)))
        vars(self).update(vars(first))
        self._kept = {network.positions[0].tobytes(): first}
        self._runs: list[tuple[slice, Quadratics]] = []

    def expand(self, horizon: Horizon, plan: Plan, tangents: Tangents) -> Expansion:
        self._runs = list(self._find_runs(horizon))
        if len(self._runs) == 1:
            return self._runs[0][1].expand(horizon, plan, tangents)
        steps, parts = np.arange(len(horizon.hours)), []
        for rows, piece in self._runs:
            own = {name: getattr(plan, name)[rows] for name in ("p_kw", "q_kvar", "voltages")}
            cut = {name: getattr(tangents, name)[rows] for name in _BY_STEP}
            part = piece.expand(horizon.rows(rows), replace(plan, **own), replace(tangents, **cut))
            parts.append((steps[rows], (*part[:-1], *part.point)))
        whole = part.of_steps(0 * steps)
        for rows_of_part, arrays in parts:
            for packed, array in zip((*whole[:-1], *whole.point), arrays, strict=True):
                if packed is not whole.point.ranges:
                    put(packed, rows_of_part, array)
        return whole.of_steps(steps)._replace(step=simd.pack(steps[:, None].astype(float)))

    def minimum(
        self, e: Expansion, multipliers: Floats, with_inverse: bool = False
    ) -> tuple[Minimum, Floats]:
        if len(self._runs) == 1:
            return self._runs[0][1].minimum(e, multipliers, with_inverse)
        steps, whole = e.step.ravel(), list[Floats]()
        for rows, piece in self._runs:
            lanes: Ints = np.flatnonzero((steps >= rows.start) & (steps < rows.stop))
            if len(lanes):
                least, left = piece.minimum(
                    e.of_steps(lanes), take(multipliers, lanes), with_inverse
                )
                whole = whole or [simd.empty(len(e.step), x.shape[1]) for x in (*least, left)]
                for packed, part in zip(whole, (*least, left), strict=True):
                    put(packed, lanes, part)
        return Minimum(*whole[:-1]), whole[-1]

    def _find_runs(self, horizon: Horizon) -> Iterator[tuple[slice, Quadratics]]:
        network = horizon.problem.network
        assert isinstance(network, MovedNetwork)
        moves = 1 + np.flatnonzero(np.diff(network.positions, axis=0).any(axis=1))
        nodes = len(network.feeder.nodes)
        may_build = np.inf if network.movable.is_one_off else max(_MOST_BUILT_IN_A_STEP // nodes, 1)
        for first, stop in pairwise([0, *moves.tolist(), len(horizon.hours)]):
            key = network.positions[first].tobytes()
            if key not in self._kept and (may_build := may_build - 1) < 0:
                raise TooManyPieces
            piece = self._kept.pop(key, None) or Quadratics(horizon.problem.on(network.at(first)))
            self._kept[key] = piece  # the latest last
            if len(self._kept) > np.clip(_MOST_KEPT // nodes, 4, 64):
                del self._kept[next(iter(self._kept))]
            yield slice(first, stop), piece
