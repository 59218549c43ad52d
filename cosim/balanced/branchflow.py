"""The branch-flow model with pi shunts that every formulation shares (Nick et al., (8))."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from cosim.balanced.feeder import Grid
from cosim.balanced.program import Expression, Program, rows_of, scaled, times, total


@dataclass(frozen=True, eq=False)
class Band:
    """The limits. Voltages are squared, and expressions are (lines, steps)."""

    low: Expression
    high: Expression
    span: tuple[float, float]  # numbers that hold every `low` and `high` between them
    overload: Expression  # eases each current limit, where limits are soft


@dataclass(frozen=True, eq=False)
class Flows:
    """Power through each line's series element at one end, and the squared voltage there."""

    p: Expression
    q: Expression
    v: Expression
    q_terminal: Expression  # on the bus side of that end's shunt


class BranchFlow:
    """The linear equations. A formulation adds the link between current and power, and limits.

    P = p + sum of the children's P + r f
    Q = q + sum of the children's Q + x f - (the shunts at the bus) v
    v = v_up - 2 (r P + x Q) + |z|^2 f
    """

    def __init__(
        self, program: Program, grid: Grid, p_drawn: Expression, q_drawn: Expression, band: Band
    ) -> None:
        self.program, self.grid, self.lines, self.band = program, grid, grid.lines, band
        self.p_drawn, self.q_drawn = p_drawn, q_drawn  # (buses, steps)
        count, z = len(grid.lines), grid.lines.z
        # A line without impedance has no losses to relax, and its f would be arbitrary.
        self.impeding = np.flatnonzero(z != 0)
        self.v = program.variable(count, start=grid.v_root**2)
        self.f = self.new_current()
        self.top, self.bottom = self.carry(self.v, self.f)
        drop = 2 * (scaled(z.real, self.top.p) + scaled(z.imag, self.top.q))
        program.equal(self.v, self.top.v - drop + scaled(np.abs(z) ** 2, self.f))

        feeding = self.lines.children[[0]]
        at_root = grid.shunt[0] * grid.v_root**2
        self.import_p = p_drawn[0, :] + at_root.real + times(feeding, self.top.p)
        self.import_q = q_drawn[0, :] + at_root.imag + times(feeding, self.top.q_terminal)
        self.losses = total(scaled(z.real, self.f)) + total(scaled(grid.shunt.real, self.bus_v))

    @cached_property
    def bus_v(self) -> Expression:
        """(buses, steps) squared voltages."""
        return self._with_root(self.v)

    @cached_property
    def residual(self) -> Expression:
        """(lines, steps) v f - |S|^2, which is zero in a true power flow."""
        top = self.top
        return scaled(1.0 * (self.lines.z != 0), top.v * self.f - top.p**2 - top.q**2)

    @cached_property
    def lossless(self) -> tuple[Flows, Flows]:
        """Top and bottom of the feeder without losses: higher voltages, and lower flows."""
        z = self.lines.z
        v = self.program.variable(len(z), start=self.grid.v_root**2)
        top, bottom = self.carry(v, None)
        self.program.equal(v, top.v - 2 * (scaled(z.real, top.p) + scaled(z.imag, top.q)))
        return top, bottom

    def new_current(self) -> Expression:
        """A squared current for each line with impedance, and zero for the others."""
        current = ca.SX.zeros(len(self.lines), self.program.steps)
        current[self.impeding.tolist(), :] = self.program.variable(len(self.impeding))
        return current

    def carry(self, v: Expression, f: Expression | None) -> tuple[Flows, Flows]:
        """New flows, at the top and bottom of each line, that balance every bus at this v and f."""
        lines, shunt = self.lines, self.grid.shunt[1:]
        p, q = self.program.variable(len(lines)), self.program.variable(len(lines))
        v_up = scaled(lines.ratio**2, rows_of(self._with_root(v), lines.parent))
        top = Flows(p, q, v_up, q - scaled(lines.b, v_up))
        if f is None:  # shunts that absorb count as losses
            shunt = 1j * np.minimum(shunt.imag, 0)
        else:
            p, q = p - scaled(lines.z.real, f), q - scaled(lines.z.imag, f)
        bottom = Flows(p, q, v, q + scaled(lines.b, v))
        below = lines.children[1:]
        p_out = self.p_drawn[1:, :] + scaled(shunt.real, v) + times(below, top.p)
        q_out = self.q_drawn[1:, :] + scaled(shunt.imag, v) + times(below, top.q_terminal)
        self.program.equal(bottom.p, p_out)
        self.program.equal(bottom.q_terminal, q_out)
        return top, bottom

    def _with_root(self, v: Expression) -> Expression:
        return ca.vertcat(self.program.spread(self.grid.v_root**2, 1), v)
