"""Each formulation as the constraints that it adds to the branch-flow model."""

from collections.abc import Callable

import numpy as np

from cosim.arrays import Floats
from cosim.balanced.branchflow import BranchFlow, Flows
from cosim.balanced.feeder import Lines
from cosim.balanced.program import Expression, rows_of, scaled


def exact_current(model: BranchFlow) -> None:
    """f v = P^2 + Q^2."""
    _current(model, model.top, model.f, tight=True)


def relaxed_current(model: BranchFlow) -> None:
    """f v >= P^2 + Q^2."""
    _current(model, model.top, model.f)


def lower_voltage_limit(model: BranchFlow) -> None:
    model.program.at_most(model.band.low, model.v)


def upper_voltage_limit(model: BranchFlow) -> None:
    model.program.at_most(model.v, model.band.high)


def flow_limits(model: BranchFlow) -> None:
    """Current and apparent power at both ends of each line: Bobo et al., (7) and (8)."""
    _ratings(model, model.top)
    _ratings(model, model.bottom)


def lossless_voltage_limit(model: BranchFlow) -> None:
    """Gan et al.: limit the voltage without losses, which invented losses cannot lower.

    It lies above the true voltage, so it stands for that limit too. Shunts enter as in Nick et
    al., (11.a) and (11.b).
    """
    model.program.at_most(model.lossless[1].v, model.band.high)


def no_reverse_flow(model: BranchFlow) -> None:
    """Huang et al.: Re(conj(z_m) S_l) >= 0 for the lossless flow S_l and each line m below l.

    The two lines with the least and the greatest impedance angle imply all the others.
    """
    _, bottom = model.lossless
    least, greatest = _angles_below(model.lines)
    for angle, wanted in ((least, np.isfinite(least)), (greatest, greatest > least)):
        rows = np.flatnonzero(wanted)
        p, q = rows_of(bottom.p, rows), rows_of(bottom.q_terminal, rows)
        model.program.at_most(0, scaled(np.cos(angle[rows]), p) + scaled(np.sin(angle[rows]), q))


def bounded_flow_limits(model: BranchFlow) -> None:
    """Nick et al., (11.c) to (12.g): limit both a lower and an upper bound on each flow."""
    lines, program = model.lines, model.program
    if not (np.isfinite(lines.i_max) | np.isfinite(lines.s_max)).any():
        return  # the bounds serve only these limits

    def magnitude(lower: Expression, upper: Expression) -> Expression:
        size = program.variable(len(lines))
        program.at_most(upper, size)
        program.at_most(-lower, size)
        return size

    most_f = model.new_current()
    upper_flows = model.carry(model.v, most_f)
    program.at_most(model.top.p, upper_flows[0].p)
    program.at_most(model.top.q, upper_flows[0].q)
    for lower, upper in zip(model.lossless, upper_flows, strict=True):
        q = magnitude(lower.q, upper.q)
        q_terminal = magnitude(lower.q_terminal, upper.q_terminal) if lines.b.any() else q
        largest = Flows(magnitude(lower.p, upper.p), q, upper.v, q_terminal)
        _current(model, largest, most_f)
        _ratings(model, largest)


def hull_cuts(model: BranchFlow) -> None:
    """Li and Vittal, (4): with the cone, the convex hull of f v = |S|^2 inside the limits."""
    f_max, weight, bound = branch_cuts(model.lines, model.grid.v_root, model.band.span)
    rows = np.intersect1d(model.impeding, np.flatnonzero(np.isfinite(f_max)))
    f, v = rows_of(model.f, rows), rows_of(model.top.v, rows)
    eased = 1 + rows_of(model.band.overload, rows)
    model.program.at_most(f, scaled(f_max[rows], eased))
    model.program.at_most(f + scaled(weight[rows], v), scaled(bound[rows], eased))


def branch_cuts(
    lines: Lines, v_root: float, span: tuple[float, float]
) -> tuple[Floats, Floats, Floats]:
    """(f_max, weight, bound) of the cuts f <= f_max and f + weight v_up <= bound.

    The second is the chord of f v = S^2 from f = f_max to v = v_max. The paper takes S as the
    current limit at nominal voltage, which holds only where that is a limit too. Here S is what
    the feeder's own limits allow through the series element, so no true point is lost.
    """
    v_min, v_max = (np.where(lines.parent == 0, v_root**2, end) * lines.ratio**2 for end in span)
    f_max = (lines.i_max + lines.b * np.sqrt(v_max)) ** 2
    s_squared = np.minimum((lines.s_max + lines.b * v_max) ** 2, f_max * v_max)
    f_max = np.minimum(f_max, s_squared / v_min)
    return f_max, f_max / v_max, f_max + s_squared / v_max


_LIMITS = (lower_voltage_limit, upper_voltage_limit, flow_limits)
_GAN = (relaxed_current, lower_voltage_limit, lossless_voltage_limit, flow_limits)

FORMULATIONS: dict[str, tuple[Callable[[BranchFlow], None], ...]] = {
    "nonconvex": (exact_current, *_LIMITS),
    "socp": (relaxed_current, *_LIMITS),
    "gan": _GAN,
    "huang": (*_GAN, no_reverse_flow),
    "nick": (relaxed_current, lower_voltage_limit, lossless_voltage_limit, bounded_flow_limits),
    "hull": (relaxed_current, *_LIMITS, hull_cuts),
}


def _current(model: BranchFlow, flows: Flows, f: Expression, tight: bool = False) -> None:
    p, q, v, f = (rows_of(each, model.impeding) for each in (flows.p, flows.q, flows.v, f))
    model.program.cone((p, q), v, f, tight)


def _ratings(model: BranchFlow, flows: Flows) -> None:
    """Each as a share of its limit, which keeps the cones well scaled."""
    eased = flows.v + model.band.overload
    for limit, room in ((model.lines.i_max, eased), (model.lines.s_max, 1.0)):
        rows = np.flatnonzero(np.isfinite(limit))
        parts = [scaled(1 / limit[rows], rows_of(x, rows)) for x in (flows.p, flows.q_terminal)]
        one = model.program.spread(1.0, len(rows))
        model.program.cone(parts, one, rows_of(room, rows) if room is eased else None)


def _angles_below(lines: Lines) -> tuple[Floats, Floats]:
    """The least and greatest impedance angle strictly below each line; inf and -inf for none."""
    least, greatest = np.full(len(lines) + 1, np.inf), np.full(len(lines) + 1, -np.inf)
    for line in reversed(range(len(lines))):
        own = [np.angle(lines.z[line])] if lines.z[line] else []
        above = lines.parent[line]
        least[above] = min(least[above], least[line + 1], *own)
        greatest[above] = max(greatest[above], greatest[line + 1], *own)
    return least[1:], greatest[1:]
