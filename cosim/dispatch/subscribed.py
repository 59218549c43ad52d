"""Prices and targets that come with the measurement, over the rows of a horizon."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cosim.arrays import Floats
from cosim.signals import Conditions


def with_subscribed(
    conditions: Conditions, names: Iterable[str], known: Mapping[str, Floats], spans: Sequence[int]
) -> Conditions:
    """Each series of `names` takes the values that are `known`, which start with this step.

    After them comes the forecast of its profile, or without one the last value. A series with
    neither is zero: methods are built from such a horizon, and a run never plans on one.
    """
    series, ends = dict(conditions.series), np.cumsum(spans)
    for name in names:
        values = np.asarray(known.get(name, ()), float)
        rest = series.get(name, values[-1] if len(values) else 0.0)
        edges = np.minimum(np.r_[0, ends], len(values))
        sums = np.diff(np.r_[0, np.cumsum(values)][edges])
        series[name] = (sums + rest * (spans - np.diff(edges))) / spans
    return replace(conditions, series=series)
