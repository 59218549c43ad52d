"""The power that load ports draw at a given voltage: the law that `LoadPorts` tabulates."""

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.network.feeder import BASE_KVA, Feeder, LoadPorts
from cosim.simd import Vector, exp, if_greater, inlined, kernel, lanes, log, pack, routine, unpack

_CUTOFF_STEEPNESS = 1000.0  # (1 + tanh(500 x)) / 2 is the logistic function of 1000 x
# Columns of a law table. Each coefficient takes four, one for each region.
_SCALE, _EDGES, _EXPONENTS, _CUTOFF, _HAS_POWER_LAW, _REAL, _IMAGINARY = 0, 1, 4, 6, 7, 8, 24


def law_table(ports: LoadPorts) -> Floats:
    """All ports' laws in the one array that `draw` reads."""
    terms = np.concatenate([ports.polynomial, ports.power_law[:, :, None]], axis=2)
    terms = terms.transpose(0, 2, 1).reshape(-1, 16)
    columns = (1 / ports.v_nominal, ports.edges, ports.exponents, ports.cutoff)
    table = np.column_stack([*columns, ports.power_law.any(axis=1), terms.real, terms.imag])
    return np.ascontiguousarray(table, np.float64)


def port_power(ports: LoadPorts, magnitude: Floats) -> tuple[Complexes, Complexes]:
    """Power drawn at a multiplier of one, and its slope against |v|, for (..., ports) |v|."""
    rows = np.reshape(magnitude, (int(np.prod(magnitude.shape[:-1])), magnitude.shape[-1]))
    power, slope = pack(rows.astype(complex)), pack(rows.astype(complex))
    _draw_all(law_table(ports), pack(rows), power, slope)
    return (
        unpack(power, len(rows)).view(complex).reshape(magnitude.shape),
        unpack(slope, len(rows)).view(complex).reshape(magnitude.shape),
    )


def drawn_kw(feeder: Feeder, voltages: Complexes | None = None) -> Floats:
    """What each load draws at a multiplier of one, under these node voltages or its nominal one."""
    ports, magnitude = feeder.load_ports, feeder.load_ports.v_nominal
    if voltages is not None:
        ends = np.append(voltages, 0)[ports.nodes]
        magnitude = np.abs(ends[:, 0] - ends[:, 1])
    power = port_power(ports, magnitude)[0].real
    return BASE_KVA * np.bincount(ports.load, power, len(feeder.loads)).astype(float)


@routine
def _by_region(table: Floats, port: int, column: int, u: Vector) -> Vector:
    value = if_greater(u, table[port, _EDGES], table[port, column + 1], table[port, column])
    value = if_greater(u, table[port, _EDGES + 1], table[port, column + 2], value)
    return if_greater(u, table[port, _EDGES + 2], table[port, column + 3], value)


@inlined
def _part(table: Floats, port: int, first: int, exponent: float, u: Vector) -> tuple[Vector, ...]:
    linear, square = _by_region(table, port, first + 4, u), _by_region(table, port, first + 8, u)
    value = _by_region(table, port, first, u) + u * (linear + u * square)
    slope = linear + 2 * u * square
    if table[port, _HAS_POWER_LAW]:
        term = _by_region(table, port, first + 12, u) * exp(exponent * log(u))
        value, slope = value + term, slope + exponent * term / u
    if table[port, _CUTOFF] > 0:
        share = 1 / (1 + exp(_CUTOFF_STEEPNESS * (table[port, _CUTOFF] - u)))
        share = if_greater(u, table[port, _EDGES], share, 1.0)
        value, slope = value * share, share * (slope + _CUTOFF_STEEPNESS * value * (1 - share))
    return value, slope * table[port, _SCALE]


@inlined
def draw(table: Floats, port: int, magnitude: Vector) -> tuple[Vector, ...]:
    """P, Q and their slopes against |v|, for one port of a `law_table`."""
    u = magnitude * table[port, _SCALE] + 1e-100
    p, p_slope = _part(table, port, _REAL, table[port, _EXPONENTS], u)
    q, q_slope = _part(table, port, _IMAGINARY, table[port, _EXPONENTS + 1], u)
    return p, q, p_slope, q_slope


@kernel
def _draw_all(table: Floats, magnitude: Floats, power: Floats, slope: Floats) -> None:
    for block in range(len(magnitude)):
        given, s, ds = lanes(magnitude, block), lanes(power, block), lanes(slope, block)
        for port in range(len(table)):
            at = 2 * port
            s[at], s[at + 1], ds[at], ds[at + 1] = draw(table, port, given[port])


def nominal_load_kw(feeder: Feeder) -> Floats:
    """What each load draws at its nominal voltage; negative where it gives power."""
    return drawn_kw(feeder)
