"""A quantity that is constant between given times, and its mean over each step of a run."""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats


@dataclass(frozen=True, eq=False)
class Stepwise:
    """`values[i]` holds from `edges[i]` to `edges[i + 1]`; the first and last hold beyond."""

    edges: Floats  # seconds from the start of the run, ascending
    values: Floats

    def means(self, grid: Floats) -> Floats:
        """The mean between each two neighbouring times: fine data averaged, coarse data held."""
        last = len(self.values) - 1
        at = np.clip(np.searchsorted(self.edges, grid, side="right") - 1, 0, last)
        upto = np.clip(np.searchsorted(self.edges, grid[1:], side="left") - 1, 0, last)
        used = slice(at[0], at[-1])
        areas = np.diff(self.edges[at[0] : at[-1] + 1]) * self.values[used]
        total = np.r_[0, np.cumsum(areas)][at - at[0]] + (grid - self.edges[at]) * self.values[at]
        # A step that lies within one value takes it as it is, free of round-off.
        return np.where(at[:-1] == upto, self.values[upto], np.diff(total) / np.diff(grid))

    def known_means(self, grid: Floats) -> Floats:
        """`means`, with NaN where the data has not begun, up to the step before the run."""
        means = self.means(grid)
        means[(grid[1:] < 0) & (grid[1:] <= self.edges[0])] = np.nan
        return means

    def repeated(self, grid: Floats) -> "Stepwise":
        """This as one period of a cycle, over the whole grid."""
        period = self.edges[-1] - self.edges[0]
        first, last = (grid[[0, -1]] - self.edges[0]) // period
        shifts = period * np.arange(first, last + 1)
        starts = (shifts[:, None] + self.edges[:-1]).ravel()
        return Stepwise(
            np.r_[starts, shifts[-1] + self.edges[-1]], np.tile(self.values, len(shifts))
        )


def evenly(first: float, interval: float, values: Floats) -> Stepwise:
    return Stepwise(first + interval * np.arange(len(values) + 1.0), np.asarray(values, float))
