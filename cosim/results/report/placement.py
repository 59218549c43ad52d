"""Where each bus goes on the map, and how a tree is drawn with few strokes."""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Floats, Ints

GAP = -1  # in a list of indices: lift the pen


def _children(parent: Sequence[int]) -> list[list[int]]:
    """Each item's children; the last entry holds the roots."""
    children: list[list[int]] = [[] for _ in range(len(parent) + 1)]
    for item, above in enumerate(parent):
        children[above].append(item)
    return children


def _depth_first(children: list[list[int]]) -> list[int]:
    order, waiting = [], children[-1][::-1]
    while waiting:
        order.append(waiting.pop())
        waiting += children[order[-1]][::-1]
    return order


def strokes(parent: Sequence[int]) -> Ints:
    """Indices that trace every link of a forest, with GAP between strokes."""
    path: list[int] = []
    for item in _depth_first(_children(parent)):
        if not path or path[-1] != parent[item]:
            path += [GAP] if parent[item] < 0 else [GAP, parent[item]]
        path.append(item)
    return np.array(path[1:], np.int64)


def along(values: Floats, path: Ints) -> Floats:
    """The values at a path's indices, on the last axis, with NaN at its gaps."""
    return np.where(path == GAP, np.nan, values[..., path])


def tree_layout(parent: Sequence[int]) -> Floats:
    """(buses, 2): depth from left to right; small branches first, which keeps links short."""
    children = _children(parent)
    size = [1] * (len(parent) + 1)
    for bus in reversed(_depth_first(children)):
        size[parent[bus]] += size[bus]
    for below in children:
        below.sort(key=lambda bus: size[bus])
    xy, rows = np.zeros((len(parent), 2)), 0
    for bus in _depth_first(children):
        above = parent[bus]
        rows += above < 0 or children[above][0] != bus
        xy[bus] = (xy[above, 0] + 1 if above >= 0 else 0, -rows)
    return xy


def model_layout(parent: Sequence[int], given: Sequence[Sequence[float] | None]) -> Floats | None:
    """The model's coordinates, or None where they are too few. A bus with none joins the next."""
    xy = np.array([point or (np.nan, np.nan) for point in given], float)
    at_origin = (xy == 0).all(axis=1)
    others = xy[np.isfinite(xy).all(axis=1) & ~at_origin]
    if not len(others):
        return None
    if at_origin.sum() > 2 or np.abs(others).min(axis=0).max() > 3 * np.ptp(others, axis=0).max():
        xy[at_origin] = np.nan  # files give (0, 0) for "unknown"
    placed = np.isfinite(xy).all(axis=1)
    if placed.mean() < 0.25 or not np.ptp(xy[placed], axis=0).any():
        return None

    order = _depth_first(_children(parent))
    linked = [(bus, parent[bus]) for bus in order if parent[bus] >= 0]
    upwards = [(above, bus) for bus, above in reversed(linked)]
    for bus, neighbour in [*linked, *upwards, *linked]:
        if placed[neighbour] and not placed[bus]:
            xy[bus], placed[bus] = xy[neighbour], True

    low, high = xy[placed].min(axis=0), xy[placed].max(axis=0)
    in_degrees = (high - low).max() < 1 and (np.abs(low) < (180, 85)).all()
    return (xy - low) * (np.cos(np.radians(low[1])) if in_degrees else 1, 1)
