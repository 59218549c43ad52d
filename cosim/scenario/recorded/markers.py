"""Numbers such as -9999 that loggers write in place of a missing value."""

from collections.abc import Collection

import numpy as np

from cosim.arrays import Bools, Floats

_NO_PRICE = (-9999, -9999.9, -9999.99, -99999, -99999.9, -999999, 99999, 999999)
# Markets do reach these, so among prices they are taken as written.
POSSIBLE_PRICES = (-999, -999.9, -999.99, 9999, 9999.9, 9999.99)
_OF_LOGGERS = (-99, -99.9, -6999, -7999, -9900, -32768)


def marked(values: Floats, stated: Collection[float] | None, kind: str) -> Bools:
    """The values that mark missing data: those stated, or usual ones far from all the others."""
    if stated is not None:
        return np.isin(values, list(stated))
    usual: tuple[float, ...] = _NO_PRICE
    if not kind.endswith("price"):
        usual += (
            POSSIBLE_PRICES if kind.endswith(("_kw", "_kvar")) else POSSIBLE_PRICES + _OF_LOGGERS
        )
    found = np.isin(values, usual)
    if not found.any():
        return found
    others = values[~found & ~np.isnan(values)]
    if not others.size:
        return found & (values < 0)
    # Power that is seen in one direction may well flow in the other.
    lowest = -np.abs(others).max() if kind.endswith(("_kw", "_kvar")) else min(others.min(), 0)
    return found & ((values < 2 * lowest) | (values > 2 * max(others.max(), 0)))
