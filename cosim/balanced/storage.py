"""Storage with second-order battery and converter losses (Li and Vittal, (7), (8) and (14))."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from cosim.arrays import Floats
from cosim.balanced.program import Expression, Program, rows_of, scaled


@dataclass(frozen=True, kw_only=True)
class Unit:
    """One battery behind its converter, in per unit. Energy is per unit times hours."""

    name: str
    bus: int
    power: float
    energy: float
    soc: float = 0.5
    soc_min: float = 0.0
    soc_max: float = 1.0
    r_battery: float = 0.0
    r_converter: float = 0.0
    reactive: bool = True
    price: float = 0.0  # paid per MWh that it draws, and earned per MWh that it gives


class Storage:
    """The variables of all units, (units, steps) each. Power is positive into the grid."""

    def __init__(self, program: Program, units: Sequence[Unit], hours: float, hold: bool) -> None:
        self._program, self._units = program, units
        self.buses = np.array([unit.bus for unit in units], np.int64)
        count, power = len(units), self.value("power")
        self._lossy = np.flatnonzero(self.value("r_battery") + self.value("r_converter"))
        self.p = program.variable(count)
        self.q = self._for_some(np.flatnonzero(self.value("reactive")).tolist())
        self.loss = self._for_some(self._lossy.tolist())
        program.cone((self.p, self.q), program.spread(power, count))

        self.soc = program.variable(count, self.value("soc_min"), self.value("soc_max"))
        first = ca.DM(self.value("soc").reshape(-1, 1))
        before = ca.horzcat(first, self.soc)[:, : program.steps] if count else self.soc
        program.equal(self.soc, before - scaled(hours / self.value("energy"), self.p + self.loss))
        if hold and count:
            program.at_most(first, self.soc[:, program.steps - 1])

    def value(self, field: str) -> Floats:
        return np.array([getattr(unit, field) for unit in self._units], float)

    def add_losses(self, bus_v: Expression, formulation: str, span: tuple[float, float]) -> None:
        """loss v = (r_battery + r_converter) p^2 + r_converter q^2, or its relaxation."""
        rows = self._lossy
        v = rows_of(bus_v, self.buses[rows])
        battery, converter = self.value("r_battery")[rows], self.value("r_converter")[rows]
        p, q, loss = (rows_of(each, rows) for each in (self.p, self.q, self.loss))
        parts = (scaled(np.sqrt(battery + converter), p), scaled(np.sqrt(converter), q))
        self._program.cone(parts, v, loss, tight=formulation == "nonconvex")
        self.residual = loss * v - parts[0] ** 2 - parts[1] ** 2
        if formulation == "hull":
            most = (battery + converter) * self.value("power")[rows] ** 2
            ceiling = scaled(most, loss_chord(v, span))
            self._program.cone([scaled(np.sqrt(battery), q)], v, ceiling - loss)

    def _for_some(self, rows: list[int]) -> Expression:
        values = ca.SX.zeros(len(self._units), self._program.steps)
        if rows:
            values[rows, :] = self._program.variable(len(rows))
        return values


def loss_chord(v: Expression, span: tuple[float, float]) -> Expression:
    """The chord of 1 / v over the voltage band. With r = r_battery + r_converter, the hull's cut is

        loss + r_battery q^2 / v <= r power^2 chord(v).

    It replaces the second and third constraint of the paper's (14), of which the second can
    remove true points.
    """
    return (span[0] + span[1] - v) / (span[0] * span[1])
