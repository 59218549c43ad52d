"""Expresses the admittance between two buses by the connections that GridLAB-D has.

Each is an ideal transformer `gain`, then a series impedance. Whatever they leave of the
admittance (charging, cores, a ratio between two taps) is a shunt at either end, so a fit is exact.
"""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.network.gridlabd.links import LINE_TO_LINE, NO_ZERO_SEQUENCE

STANDARD_TAP = 0.1 / 16
FINE_TAP = 0.5 / 32000  # GridLAB-D counts taps in 16 bits

_PATTERN = 2e-3  # entries this small beside the largest tell nothing of the connection
_SAME = 1e-6
_FLOATING = 1e-5


class NoEquivalent(Exception):
    """Its text completes the sentence "GLM cannot express X: it ..."."""


@dataclass(frozen=True, eq=False)
class Fit:
    """In volts and ohms, with the far end's conductors in the order of `phases`."""

    connection: str  # "WYE_WYE", "DELTA_GWYE", ...; a line is a wye-wye of ratio one
    gain: Floats  # (far, near)
    ohms: Complexes
    near_shunt: Complexes
    far_shunt: Complexes
    phases: list[str]
    order: list[int]  # the given far conductor behind each of `phases`
    signs: Floats  # -1 where GridLAB-D's voltage is the negative of that conductor's
    ratio: float  # of the transformer, near over far; 1 where none is needed
    taps: Floats  # the regulator's gain on each phase, after the transformer
    tap_size: float
    floats: bool  # GridLAB-D holds the far end's zero sequence at nought, where nothing else does


def fit(y: Complexes, phases: list[str], transforms: bool, rated: float = 1.0) -> Fit:
    """`y` is over the near conductors, which carry these sorted `phases`, then the far ones.

    A ratio that is all but the `rated` one becomes that, which leaves smaller shunts.
    """
    near = len(phases)
    through = -y[near:, :near]
    # A line's gain is a permutation that its conductors show; mutual terms would blur it.
    seen: Floats = np.eye(near)
    if transforms:
        seen = np.linalg.lstsq(y[near:, near:], through, rcond=1e-7)[0].real.astype(float)
    if seen.shape != through.shape:
        raise NoEquivalent("joins different numbers of conductors")
    connection, ratio, pattern, far_phases = _recognise(seen, phases)
    ratio = _snapped(ratio, rated) if ratio != 1 else ratio
    order, signs = _match(seen, pattern)

    arrange = np.r_[np.arange(near), near + np.array(order)]
    flip = np.r_[np.ones(near), signs]
    y = y[np.ix_(arrange, arrange)] * np.outer(flip, flip)
    seen, through = seen[order] * signs[:, None], -y[near:, :near]
    taps, tap_size = np.ones(len(far_phases)), STANDARD_TAP
    gain = pattern / ratio

    if connection == "WYE_WYE":
        taps, tap_size = _on_taps(seen.diagonal())
        if tap_size != STANDARD_TAP:  # not a plain regulator
            ratio = _snapped(1 / seen.diagonal().mean(), rated)
            taps, tap_size = _on_taps(seen.diagonal() * ratio)
        gain = np.diag(taps) / ratio
        series = through / gain.diagonal()
    elif connection == "OPEN_DELTA_ABBC":
        (ab, cb), tap_size = _on_taps(seen.diagonal()[[0, 2]])
        taps, gain = np.array([ab, cb, 1.0]), _open_delta(ab, cb)
        series = through @ np.linalg.inv(gain)
    elif connection == "SINGLE_PHASE_CENTER_TAPPED":
        own = y[near:, near:]
        series = own - np.diag(((own @ gain - through) / gain).ravel())
    else:
        series = np.eye(3) * (gain * through).sum() / (gain * gain).sum()
    if np.linalg.matrix_rank(series) < len(series):
        raise NoEquivalent("has an open or floating conductor")
    ohms = np.linalg.inv(series)
    floats = connection == "OPEN_DELTA_ABBC"
    if connection in ("DELTA_DELTA", "DELTA_GWYE"):
        # A winding in delta has no path to ground, and an earthed star point a weaker one.
        to_ground = y[near:, near:].sum() / 3
        floats = bool(abs(to_ground) < _FLOATING * abs(series[0, 0]))
        if floats:
            series = series @ NO_ZERO_SEQUENCE
        elif abs(to_ground / series[0, 0] - 1) > _PATTERN:
            series = series @ NO_ZERO_SEQUENCE + to_ground / 3
            ohms = np.linalg.inv(series)

    across = np.hstack([gain, -np.eye(len(gain))])
    left = y - across.T @ series @ across
    left[abs(left) < 1e-13 * abs(y).max()] = 0
    if (
        max(abs(left[near:, :near]).max(), abs(left[:near, near:]).max())
        > 1e-7 * abs(through).max()
    ):
        raise NoEquivalent("couples its phases in a way that no GridLAB-D link does")
    shunts = left[:near, :near], left[near:, near:]
    return Fit(
        connection,
        gain,
        ohms,
        *shunts,
        far_phases,
        order,
        signs,
        float(ratio),
        taps,
        tap_size,
        floats,
    )


def _recognise(seen: Floats, phases: list[str]) -> tuple[str, float, Floats, list[str]]:
    """The connection, its ratio, its gain at a ratio of one, and the phases at its far end."""
    size = abs(seen).max()
    per_row = (abs(seen) > _PATTERN * size).sum(axis=1).tolist()
    if seen.shape == (2, 1) and seen.prod() < 0 and phases[0] in "ABC":
        return "SINGLE_PHASE_CENTER_TAPPED", 1 / abs(seen).mean(), np.array([[1], [-1]]), ["1", "2"]
    if seen.shape[0] == seen.shape[1] and set(per_row) == {1}:
        return "WYE_WYE", 1.0, np.eye(len(seen)), phases
    if seen.shape == (3, 3) and sorted(per_row)[0] == 1:
        if np.allclose(seen.sum(axis=1), 1, atol=_PATTERN) and seen[per_row.index(1)].argmax() == 1:
            return "OPEN_DELTA_ABBC", 1.0, np.eye(3), phases
        raise NoEquivalent("is an open delta other than a regulator on phases AB and CB")
    floats = abs(seen.sum(axis=0)).max() < _PATTERN * size
    if seen.shape == (3, 3) and floats and per_row == [2, 2, 2]:
        ratio = 1 / (size * np.sqrt(3))
        pattern = LINE_TO_LINE.T if ratio > 1 else LINE_TO_LINE
        return "DELTA_GWYE", ratio, pattern / np.sqrt(3), phases
    if seen.shape == (3, 3) and floats:
        return "DELTA_DELTA", 2 / (3 * size), NO_ZERO_SEQUENCE, phases
    raise NoEquivalent("is a connection that GridLAB-D lacks, such as open wye or line-to-line")


def _match(seen: Floats, pattern: Floats) -> tuple[list[int], Floats]:
    """Which far conductor, with which sign, each row of the pattern describes."""
    if seen.shape == (2, 1):
        return np.argsort(-seen.ravel()).tolist(), np.ones(2)
    likeness = pattern @ seen.T
    order = abs(likeness).argmax(axis=1).tolist()
    if len(set(order)) < len(order):
        raise NoEquivalent("feeds two conductors from one phase")
    return order, np.sign(likeness[range(len(order)), order])


def _snapped(ratio: float, rated: float) -> float:
    return rated if abs(ratio / rated - 1) < _SAME else ratio


def _on_taps(gains: Floats) -> tuple[Floats, float]:
    """The nearest gains that a regulator has, and the size of its tap."""
    taps = np.round((gains - 1) / STANDARD_TAP)
    if abs(taps).max() <= 16 and abs(1 + taps * STANDARD_TAP - gains).max() < _SAME:
        return 1 + taps * STANDARD_TAP, STANDARD_TAP
    return 1 + np.clip(np.round((gains - 1) / FINE_TAP), -32000, 32000) * FINE_TAP, FINE_TAP


def _open_delta(ab: float, cb: float) -> Floats:
    return np.array([[ab, 1 - ab, 0], [0, 1, 0], [0, 1 - cb, cb]])
