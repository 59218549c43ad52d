"""Choosing which steps to draw when there are too many, so that the worst are always kept."""

import numpy as np

from cosim.arrays import Floats, Ints


def highest_per_stretch(values: Floats, stretches: int) -> Ints:
    """The index of the highest value in each of at most that many equal stretches."""
    length = -(-len(values) // max(stretches, 1))
    padded = np.full(-(-len(values) // length) * length, -np.inf)
    padded[: len(values)] = np.where(np.isnan(values), -np.inf, values)
    return np.arange(0, len(padded), length) + padded.reshape(-1, length).argmax(axis=1)


def extremes(values: Floats, most: int) -> Ints:
    """At most `most` indices in order: both ends, and each stretch's highest and lowest."""
    if len(values) <= most:
        return np.arange(len(values))
    missing = np.isnan(values)
    # Where values are missing, each stretch keeps one, so that the line still breaks there.
    signals = [values, -values, *([missing.astype(float)] if missing.any() else [])]
    kept = [highest_per_stretch(signal, (most - 2) // len(signals)) for signal in signals]
    return np.unique(np.concatenate([[0, len(values) - 1], *kept]))
