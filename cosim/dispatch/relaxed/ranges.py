"""The devices' constraints as IPOPT needs them, with room inside every inequality.

Opposite rows become one range, which may close to an equality. A row with one free unknown becomes
a bound on it, and so does the circle of a channel whose real power is held.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Floats
from cosim.dispatch.model import cycling
from cosim.dispatch.model.problem import Horizon
from cosim.dispatch.model.variables import Directions, Variables
from cosim.matrices import apply, scaled

_BEYOND_RATING = 2.0  # a bound that the inverter's circle keeps from binding


class Ranges(NamedTuple):
    """Rows are steps. What needs no constraint has an infinite range."""

    low: Floats  # of the unknowns
    high: Floats
    row_low: Floats
    row_high: Floats
    squared_radius: Floats


class DeviceRanges:
    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        rows = sparse.csr_array(sparse.vstack([variables.rows, variables.charge]))
        rows.sum_duplicates()
        self._sign = np.sign(np.append(rows.data, 1)[rows.indptr[:-1]])
        rows = scaled(self._sign, rows)
        seen: dict[bytes, int] = {}
        spans = [slice(*rows.indptr[row : row + 2]) for row in range(rows.shape[0])]
        keys = [rows.indices[each].tobytes() + rows.data[each].tobytes() for each in spans]
        merged = np.array([seen.setdefault(key, len(seen)) for key in keys], np.int64)
        self._merged, self._charge = np.split(merged, [variables.rows.shape[0]])
        self.rows = rows[np.unique(merged, return_index=True)[1]]

    def free(self, horizon: Horizon, directions: Directions | None = None) -> Ranges:
        return self._tightened(self._ranges(horizon, directions))

    def pinned(self, horizon: Horizon, p_kw: Floats) -> Ranges:
        """With each store's net real power held where it is: (8c) and (8d)."""
        variables = self._variables
        ranges = self._ranges(horizon, cycling.directions(horizon, p_kw))
        x = variables.of_setpoints(horizon.envelope, p_kw, 0 * p_kw)
        stored = np.isin(variables.owner, variables.fleet.stores)
        one_way = variables.p[stored & ~np.isin(variables.owner, variables.leg_owner)]
        held = np.r_[variables.discharge, variables.unserved, one_way]
        ranges.low[:, held] = ranges.high[:, held] = x[:, held]
        on_legs = abs(self.rows)[:, variables.discharge].sum(axis=1) > 0
        ranges.row_low[:, on_legs], ranges.row_high[:, on_legs] = -np.inf, np.inf
        value = apply(self.rows[self._charge], x)
        ranges.row_low[:, self._charge] = ranges.row_high[:, self._charge] = value
        return self._tightened(ranges)

    def _ranges(self, horizon: Horizon, directions: Directions | None) -> Ranges:
        variables, steps = self._variables, len(horizon.hours)
        radius, rhs = (
            variables.radius(horizon.envelope),
            variables.rhs(horizon.envelope, directions),
        )
        high = np.full((steps, variables.size), np.inf)
        high[:, variables.circles] = _BEYOND_RATING * (radius > 0)[:, :, None]
        row_high, negated_low = np.full((2, self.rows.shape[0], steps), np.inf)
        upright = self._sign[: len(self._merged)] > 0
        np.minimum.at(row_high, self._merged[upright], rhs.T[upright])
        np.minimum.at(negated_low, self._merged[~upright], rhs.T[~upright])
        return Ranges(-high, high, -negated_low.T, row_high.T, radius**2)

    def _tightened(self, ranges: Ranges) -> Ranges:
        low, high, row_low, row_high, squared = ranges
        rows, left = self.rows, np.ones(row_low.shape, bool)
        while True:
            free = high > low
            done = left & (apply((rows != 0) * 1.0, free * 1.0) <= 1)
            if not done.any():
                break
            left &= ~done
            fixed = apply(rows, np.where(free, 0, low))
            for row in np.flatnonzero(done.any(axis=0)):
                entries = slice(*rows.indptr[row : row + 2])
                for column, factor in zip(rows.indices[entries], rows.data[entries], strict=True):
                    at = done[:, row] & free[:, column]
                    ends = (
                        np.array([row_low[at, row], row_high[at, row]]) - fixed[at, row]
                    ) / factor
                    ends = np.sort(ends, axis=0).clip(low[at, column], high[at, column])
                    low[at, column], high[at, column] = ends
        p, q = self._variables.circles.T
        is_round = high[:, p] > low[:, p]
        most = np.where(is_round, np.inf, np.sqrt((squared - low[:, p] ** 2).clip(0)))
        low[:, q], high[:, q] = low[:, q].clip(-most, most), high[:, q].clip(-most, most)
        opened = np.where(left, row_low, -np.inf), np.where(left, row_high, np.inf)
        return Ranges(low, high, *opened, np.where(is_round, squared, np.inf))
