"""How OpenDSS's loads, generators and inverters draw power as their voltage u changes.

A law is a (4, 4) table. Its rows are the regions of `LoadPorts`: below vlowpu, below vminpu, in
the band, and above vmaxpu. Its columns weigh 1, u, u**2 and u**exponent. Each gives 1 at u = 1.
"""

from functools import lru_cache

import numpy as np

from cosim.arrays import Floats

Edges = tuple[float, float, float]

_CONSTANT, _LINEAR, _SQUARE, _EXPONENT = np.eye(4)
IMPEDANCE = np.tile(_SQUARE, (4, 1))
NOTHING = np.zeros((4, 4))


@lru_cache(maxsize=256)
def power(edges: Edges) -> Floats:
    """Constant power in the band, and the impedance that continues it above."""
    low, minimum, maximum = edges
    below = _ramp(low, minimum, 1 / minimum if minimum else 0)
    return np.array([_SQUARE, below, _CONSTANT, _SQUARE / (maximum or 1) ** 2])


@lru_cache(maxsize=256)
def current(edges: Edges) -> Floats:
    low, minimum, maximum = edges
    return np.array([_SQUARE, _ramp(low, minimum, 1), _LINEAR, _SQUARE / (maximum or 1)])


def _ramp(low: float, minimum: float, current_at_minimum: float) -> Floats:
    """A current that runs straight from the nominal impedance's at `low` to the band's edge."""
    slope = (current_at_minimum - low) / (minimum - low) if minimum > low else 0
    return (low - slope * low) * _LINEAR + slope * _SQUARE


def _in_band(law: Floats, band: Floats) -> Floats:
    return np.array([law[0], law[1], band, law[3]])


@lru_cache(maxsize=256)
def load_laws(model: int, edges: Edges, zipv: tuple[float, ...]) -> tuple[Floats, Floats, Floats]:
    """A load's laws for P, for the Q that scales with it, and for the Q that stays fixed."""
    constant = power(edges)
    if model == 1:
        return constant, constant, NOTHING
    if model == 3:
        return constant, _in_band(constant, _SQUARE), NOTHING
    if model == 4:
        return _in_band(constant, _EXPONENT), _in_band(constant, _EXPONENT), NOTHING
    if model == 5:
        return current(edges), current(edges), NOTHING
    if model in (6, 7):
        real = np.array([_SQUARE, *power((0, *edges[1:]))[1:]])
        scaled = np.array([_SQUARE, *NOTHING[1:]])
        return real, scaled, _in_band(IMPEDANCE - scaled, _CONSTANT if model == 6 else _SQUARE)
    if model == 8:
        parts = np.array([IMPEDANCE, current(edges), constant])
        real, reactive = (np.tensordot(shares, parts, 1) for shares in (zipv[:3], zipv[3:6]))
        real[0] = reactive[0] = _SQUARE
        return real, reactive, NOTHING
    return IMPEDANCE, IMPEDANCE, NOTHING


def generator_laws(model: int, edges: Edges, lone_delta: bool) -> tuple[Floats, Floats]:
    """A generator's laws for P and Q. Its `edges` start at zero."""
    constant = power(edges)
    if model == 3:
        return np.tile(_CONSTANT, (4, 1)), np.tile(_CONSTANT, (4, 1))
    if model == 7:
        limited = np.array([_SQUARE, _LINEAR / (edges[1] or 1), _CONSTANT, _CONSTANT])
        return limited, limited
    # OpenDSS divides a delta element's admittance by three, even when it has one phase.
    share = 1 / 3 if lone_delta else 1
    constant = _in_band(constant * share, _CONSTANT)
    if model == 2:
        return IMPEDANCE * share, IMPEDANCE * share
    if model in (4, 5):
        return constant, _in_band(IMPEDANCE * share, _CONSTANT if model == 4 else _SQUARE * share)
    return constant, constant


def value_at(law: Floats, edges: Edges, u: float) -> float:
    return float(law[np.searchsorted(edges, u), :3] @ (1, u, u * u))
