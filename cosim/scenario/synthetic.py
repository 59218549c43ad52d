"""Made-up days of sun, load and price, a value a minute. They stand for no real place."""

from datetime import date
from zlib import crc32

import numpy as np

from cosim.arrays import Floats

_HOURS = (np.arange(1440) + 0.5) / 60
_LATITUDE = np.radians(40)
_TILT = np.radians(23.44)
# By the hour: a share of the evening peak, and a price per MWh with a dip at noon.
_LOAD = (
    *(0.50, 0.45, 0.42, 0.41, 0.42, 0.47, 0.58, 0.70, 0.73, 0.71, 0.70, 0.71),
    *(0.72, 0.72, 0.73, 0.76, 0.82, 0.91, 0.98, 1.00, 0.95, 0.85, 0.72, 0.59),
)
_PRICE = (
    *(42, 38, 35, 34, 36, 44, 62, 78, 70, 52, 36, 26),
    *(20, 20, 26, 40, 64, 105, 150, 160, 120, 84, 60, 48),
)


def synthetic_day(kind: str, sky: str, seed: int, day: date, name: str = "") -> Floats:
    """One day of "solar", "load" or "price". Each seed, date and name has its own."""
    random = np.random.default_rng([seed, day.toordinal(), crc32(f"{kind} {name}".encode())])
    if kind == "solar":
        return _clear_sun(day) * (_clouds(random) if sky == "cloudy" else 1)
    if kind == "price":
        prices = np.array(_PRICE, float)
        if sky == "cloudy":
            prices[9:16] = np.maximum(prices[9:16], 50)
        return np.repeat((prices * (1 + 0.05 * random.standard_normal(24))).round(2), 60)
    usual = np.interp(_HOURS, np.arange(24), _LOAD, period=24)
    return usual * (1 + 0.015 * _wander(random, 30) + 0.005 * _wander(random, 3))


def _clear_sun(day: date) -> Floats:
    """The sine of the sun's height at 40 degrees north; 1 at noon in midsummer."""
    declination = _TILT * np.cos(2 * np.pi * (day.timetuple().tm_yday - 172) / 365)
    height = np.sin(_LATITUDE) * np.sin(declination)
    height += np.cos(_LATITUDE) * np.cos(declination) * np.cos(np.pi * (_HOURS - 12) / 12)
    return np.maximum(height, 0) / np.cos(_LATITUDE - _TILT)


def _clouds(random: np.random.Generator) -> Floats:
    """The share of light let through by clouds that pass in some minutes, with sharp edges."""
    cover = 0.5 * (1 + np.tanh(2.5 * (_wander(random, 5) + 0.5 * _wander(random, 60))))
    return 1 - cover * np.clip(0.65 + 0.1 * _wander(random, 20), 0.3, 0.9)


def _wander(random: np.random.Generator, minutes: int) -> Floats:
    """Noise of about unit size that changes course every so many minutes."""
    return np.interp(
        _HOURS * 60 / minutes, np.arange(n := 1440 // minutes + 1), random.normal(size=n)
    )
