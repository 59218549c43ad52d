"""How long a file's rows last, and so where they begin when they are stamped elsewhere."""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats


@dataclass(frozen=True, eq=False)
class Spacing:
    starts: Floats  # per row, ascending, in seconds from the start of the run
    lengths: Floats
    interval: float  # the usual length, where the run is
    regular: bool  # if not, as in a tariff, each row lasts until the next and there are no gaps


def spacing_of(
    stamps: Floats, wall: Floats, stated: Floats | None, side: str | None, step: float, reach: float
) -> Spacing:
    """`stated` has lengths from the file's own ends, and `step` is the length of a lone row."""
    is_new = np.r_[True, np.diff(stamps) > 0]
    distinct = stamps[is_new]
    gaps = np.diff(distinct)
    interval, regular = _usual(gaps) if gaps.size else (step, True)
    # Meters and markets change their interval, so the rows around the run decide.
    first, last = distinct.searchsorted([0, reach])
    near = gaps[max(first - 2, 0) : last + 1]
    if regular and near.size > 2:
        local, is_kept = _usual(near, share=0.7)
        interval = local if is_kept and abs(local - interval) > 0.25 * interval else interval

    # The room that each row has: up to the next stamp, or back to the one before.
    padded = np.r_[interval, gaps] if side == "end" else np.r_[gaps, interval]
    room = padded[np.cumsum(is_new) - 1]
    lengths = np.where(room < 0.75 * interval, room, interval) if regular else room
    if stated is not None and side == "start":
        fits = np.abs(stated - room) <= np.minimum(60, room / 4)  # an end may be written 00:59
        is_last = stamps == distinct[-1]
        if fits[~is_last].sum() >= 0.5 * (~is_last).sum():
            bounded = np.where(is_last, stated, np.minimum(stated, room))
            lengths, regular = np.where(fits, room, np.where(stated > 0, bounded, lengths)), True
    if side == "end":
        short = -wall % interval  # an hour's end may be written 00:59
        is_short = interval >= 300 and ((short == 1).all() or (short == 60).all())
        stamps = stamps + short * is_short - lengths
    elif side == "middle":
        stamps = stamps - lengths / 2
    elif side == "inside":
        stamps = stamps - wall % interval
    return Spacing(stamps, lengths, interval, regular)


def _usual(gaps: Floats, share: float = 0.5) -> tuple[float, bool]:
    """The usual time between rows, and whether this share of the rows keep to it."""
    middle = (len(gaps) - 1) // 2
    usual = float(np.partition(gaps, middle)[middle])
    return usual, bool(np.mean(np.abs(gaps - usual) < 0.25 * usual) >= share)
