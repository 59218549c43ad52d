"""Sufficient conditions for exactness, checked before solving. One that fails proves nothing."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.balanced.feeder import Lines
from cosim.balanced.loadflow import load_flow
from cosim.balanced.opf import Setting
from cosim.balanced.periods import Periods

MOST_DENSE_LINES = 2000  # Nick's conditions multiply dense matrices
_ROUNDING = 1e-9
_RISING = ("import", "losses", "cost")


@dataclass(frozen=True)
class Condition:
    """It holds where `value` is below `limit`. A value that was not computed is NaN.

    It proves something only where nothing that its proof assumes is `lacking` in the study.
    """

    condition: str
    formulation: str
    value: float
    limit: float
    lacking: tuple[str, ...] = ()
    strict: bool = True

    @property
    def margin(self) -> float:
        return self.limit - self.value

    @property
    def note(self) -> str:
        return f"The proof also needs {'; '.join(self.lacking)}." if self.lacking else ""

    @property
    def holds(self) -> bool | None:
        if np.isnan(self.value):
            return None
        return bool(self.margin > 0 if self.strict else self.margin >= -_ROUNDING)


@dataclass(frozen=True, eq=False)
class Draw:
    """The least and the most that buses 1, 2, ... can draw; real and reactive parts apart."""

    least: Complexes
    most: Complexes


def check_conditions(
    setting: Setting, periods: Periods, nameplate: bool = False
) -> list[Condition]:
    """For every one of these periods at once, or for anything within the `nameplate` ratings."""
    draw = draw_range(setting, None if nameplate else periods)
    prices = periods.series["price"] if setting.objective == "cost" else 1.0
    is_rising = setting.objective in _RISING and np.min(prices) > 0
    lacking = _named(
        {
            "an objective that rises with losses": not is_rising,
            "no limit on the import": setting.fix_reactive_import or setting.substation is not None,
            "lossless storage": any(u.r_battery + u.r_converter for u in setting.storage),
        }
    )
    return [*li_chen_low(setting, draw, lacking), *nick(setting, draw, lacking)]


def draw_range(setting: Setting, periods: Periods | None) -> Draw:
    feeder = setting.feeder
    if periods is None:  # Li, Chen and Low's worst case: a load may give its whole rating as vars
        low = np.minimum(feeder.load.real, 0) - 1j * np.abs(feeder.load) + feeder.fixed
        high, sun = np.abs(feeder.load) * (1 + 1j) + feeder.fixed, 1.0
    else:
        load, sun = periods.series["load"], periods.series["solar"].max()
        ends = feeder.demand(np.array([load.min(), load.max()]))
        low = ends.real.min(axis=1) + 1j * ends.imag.min(axis=1)
        high = ends.real.max(axis=1) + 1j * ends.imag.max(axis=1)
    swing = 1j * feeder.inverter
    for unit in setting.storage:
        swing[unit.bus] += unit.power * (1 + 1j * unit.reactive)
    given = np.minimum(feeder.pv * sun, feeder.inverter) + 1j * feeder.capacitor
    fixed_capacitor = 1j * feeder.capacitor * (not setting.variable_capacitors)
    return Draw((low - given - swing)[1:], (high - fixed_capacitor + swing)[1:])


def mismatches(lines: Lines) -> tuple[Floats, Floats]:
    """Per line, X [r/x - R/X]+ and R [x/r - X/R]+, with R and X from the root to its top.

    As in the paper's own figures, a line with x = 0 is left out; so is one with r = 0.
    """
    r, x = lines.z.real, lines.z.imag
    cross = (lines.path_sum(x) - x) * r - (lines.path_sum(r) - r) * x
    counted = (r > 0) & (x > 0)
    over_x, over_r = (np.divide(cross, by, out=np.zeros(len(r)), where=counted) for by in (x, r))
    return over_x.clip(min=0), (-over_r).clip(min=0)


def li_chen_low(setting: Setting, draw: Draw, lacking: tuple[str, ...]) -> Iterator[Condition]:
    grid = setting.feeder.grid
    lines, r, x = grid.lines, grid.lines.z.real, grid.lines.z.imag
    p, q = lines.downstream_sum(draw.least.real), lines.downstream_sum(draw.least.imag)
    p_weight, q_weight = mismatches(lines)
    v_min = min(setting.v_min, grid.v_root) ** 2
    plain = _named({"no shunts": lines.b.any() or grid.shunt.any(), **_plain_lines(lines)})
    drops = {
        "Theorem 4": lines.path_sum(r * p + x * q),
        "Corollary 5": lines.path_sum(r) * p.min() + lines.path_sum(x) * q.min(),
    }
    bounds = [
        Condition(f"Voltage bound of {name}", "socp", highest, setting.v_max, plain, strict=False)
        for name, drop in drops.items()
        for highest in [float(np.sqrt(max((grid.v_root**2 - 2 * drop).max(), 0)))]
    ]
    limits = {
        "the voltage bound to hold": not bounds[0].holds,
        "no limits on flows": np.isfinite(np.r_[lines.i_max, lines.s_max]).any(),
    }
    lacking += plain + _named(limits)

    # The strongest reverse flow above each line. At the root, the voltage is known exactly.
    at_root = np.where(lines.parent == 0, setting.v_min**2 / grid.v_root**2, 1.0)
    p_above, q_above = (_least_above(lines, flow * at_root) for flow in (p, q))
    worst = 2 * np.maximum(-p_weight * p_above, -q_weight * q_above).max()
    yield Condition("Theorem 4", "socp", worst + 0.0, setting.v_min**2, lacking)
    simple = -2 * min(p.min() * p_weight.max(), q.min() * q_weight.max(), 0)
    yield Condition("Corollary 5", "socp", simple + 0.0, v_min, lacking)

    # Each case is a list of signs, so its value is the most that any of them is wrong by.
    angle = np.where(lines.z == 0, np.nan, np.angle(lines.z))
    path = lines.path_sum(r) - r + 1j * (lines.path_sum(x) - x)
    over_path = angle - np.where(np.abs(path) > _ROUNDING**2, np.angle(path), np.nan)
    over_parent = angle - _angle_above(lines, angle)
    cases = (
        ("no reverse flow", (-p, -q)),
        ("no reverse P, and r/x at least the path's", (-p, over_path)),
        ("no reverse P, and r/x never falls", (-p, over_parent)),
        ("no reverse Q, and x/r at least the path's", (-q, -over_path)),
        ("no reverse Q, and x/r never falls", (-q, -over_parent)),
        ("one r/x throughout", (np.abs(over_parent),)),
    )
    for number, (words, wrongs) in enumerate(cases, 1):
        known = (every := np.concatenate(wrongs))[~np.isnan(every)]
        value = known.max() + 0.0 if len(known) else 0.0
        yield Condition(f"Corollary 6.{number}: {words}", "socp", value, 0.0, lacking, strict=False)
    yield from bounds


def nick(setting: Setting, draw: Draw, lacking: tuple[str, ...]) -> Iterator[Condition]:
    grid, limits = setting.feeder.grid, (1.0, 1.0, 0.5, 0.5, 0.5)
    is_large = len(grid.lines) > MOST_DENSE_LINES
    lacking += _named({"no shunts but the lines'": grid.shunt.any(), **_plain_lines(grid.lines)})
    lacking += _named({f"a check that is made for {MOST_DENSE_LINES:,} lines at most": is_large})
    values = [np.nan] * 5 if is_large else nick_values(setting, draw)
    for number, (value, limit) in enumerate(zip(values, limits, strict=True), 1):
        yield Condition(f"C{number}", "nick", value, limit, lacking)


def nick_values(setting: Setting, draw: Draw) -> list[float]:
    """The two norms, and the least eta of C3, C4 and C5, in the symbols of Nick et al., (1)-(7)."""
    grid = setting.feeder.grid
    lines, identity = grid.lines, np.eye(len(grid.lines))
    r, x, b = lines.z.real, lines.z.imag, lines.b
    g, h = lines.children[1:].toarray(), lines.downstream_sum(identity)
    bus_b = b + g @ b
    m = 2 * x[:, None] * h * bus_b
    c1 = float(np.linalg.norm(h.T @ m))
    if c1 >= 1:  # the other matrices need not exist
        return [c1, *[np.nan] * 4]
    below = (h - identity) * (np.outer(r, r) + np.outer(x, x))
    d = np.linalg.solve(identity - g.T - m, 2 * below + np.diag(r**2 + x**2))
    f = h * x + (h * bus_b) @ d

    # The largest flows: 110% of the load downstream, as in the paper, or a load flow's if larger.
    flow = load_flow(grid, np.r_[0, draw.most][:, None]).top[:, 0]
    p_max = np.fmax(1.1 * h @ draw.most.real.clip(min=0), flow.real)
    q_max = np.fmax(1.1 * h @ draw.most.imag.clip(min=0), flow.imag)
    v_min, v_max = setting.v_min**2, setting.v_max**2
    pi = np.maximum(p_max, np.abs(h @ draw.least.real)) / v_min
    charging = h @ b * (v_max + max(v_max, grid.v_root**2))
    rho = np.maximum(q_max + b * v_max, np.abs(h @ draw.least.imag - charging)) / v_min
    hr = h * r
    e = 2 * pi[:, None] * hr + 2 * rho[:, None] * f + (pi**2 + rho**2)[:, None] * d
    hre = hr @ e
    etas = (_least_eta(d @ e, d), _least_eta(hre * h, hr), _least_eta(hre @ e, hre))
    return [c1, float(np.linalg.norm(e)), *etas]


def _least_eta(left: Floats, right: Floats) -> float:
    """The least eta with left <= eta right, entry by entry."""
    counted = left > 1e-14 * np.abs(left).max()
    with np.errstate(divide="ignore"):
        return float((left[counted] / right[counted].clip(min=0)).max(initial=0))


def _least_above(lines: Lines, flow: Floats) -> Floats:
    """Per line, the least flow on the path from the root to its top, and no more than 0."""
    least = np.zeros(len(lines) + 1)
    for line, parent in enumerate(lines.parent):
        least[line + 1] = min(least[parent], flow[line])
    return least[lines.parent]


def _angle_above(lines: Lines, angle: Floats) -> Floats:
    """Per line, the impedance angle of the nearest line above it that has one."""
    nearest = np.full(len(lines) + 1, np.nan)
    for line, parent in enumerate(lines.parent):
        nearest[line + 1] = nearest[parent] if np.isnan(angle[line]) else angle[line]
    return nearest[lines.parent]


def _plain_lines(lines: Lines) -> dict[str, bool | np.bool_]:
    odd = ((lines.z.real <= 0) | (lines.z.imag <= 0)) & (lines.z != 0)
    return {"no taps": (lines.ratio != 1).any(), "r and x above 0 in every line": odd.any()}


def _named(lacks: dict[str, bool | np.bool_]) -> tuple[str, ...]:
    return tuple(words for words, is_lacking in lacks.items() if is_lacking)
