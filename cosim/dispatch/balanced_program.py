"""The dispatch problem on a balanced grid, in per unit, with a horizon's data as parameters."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from cosim.arrays import Floats, Ints
from cosim.balanced.branchflow import Band, BranchFlow
from cosim.balanced.feeder import Grid
from cosim.balanced.formulations import FORMULATIONS
from cosim.balanced.program import Expression, Program, rows_of, scaled, scatter, times, total
from cosim.dispatch.model.costs import quantity_rows
from cosim.dispatch.model.problem import Horizon
from cosim.dispatch.model.terms import Quantity, Term
from cosim.matrices import sums

WIDEST_PU = (0.1, 2.0)  # stands for a voltage that has no limit
_VIOLATION_WEIGHT = 1e3  # per p.u. of squared voltage, beside an objective of about 1 per p.u.


@dataclass(frozen=True, eq=False)
class Places:
    """Where the three-phase problem's parts are on the balanced grid."""

    device_bus: Ints
    limit_bus: Ints  # per limited voltage
    limit_size: Floats  # that voltage, when its bus is at 1 p.u.


def horizon_program(
    first: Horizon, grid: Grid, places: Places, base_kva: float, formulation: str
) -> Program:
    program, variables, limits = (
        Program(len(first.hours)),
        first.problem.variables,
        first.problem.limits,
    )
    buses, lines = len(grid.buses), len(grid.lines)
    x, energy = _devices(program, first, base_kva)
    per_bus = sums(places.device_bus[variables.fleet.owner], buses) / base_kva
    p_drawn = program.parameter("p_load", buses) - times(per_bus @ variables.p_kw, x)
    q_drawn = program.parameter("q_load", buses) - times(per_bus @ variables.q_kvar, x)

    # Limits are soft, so that there is an answer where they cannot be met.
    outside = program.variable(lines, 0.0)
    rated = np.flatnonzero(np.isfinite(grid.lines.i_max))
    overload = scatter(program.variable(len(rated), 0.0), rated, lines)
    program.objective += ca.sum2(_VIOLATION_WEIGHT * total(outside + overload))
    low, high = program.parameter("v_low", lines), program.parameter("v_high", lines)
    band = Band(low - outside, high + outside, (WIDEST_PU[0] ** 2, WIDEST_PU[1] ** 2), overload)
    model = BranchFlow(program, grid, p_drawn, q_drawn, band)
    for add_constraints in FORMULATIONS[formulation]:
        add_constraints(model)

    for slope, offset in zip(limits.head_slope, limits.head_offset, strict=True):
        beyond = program.variable(1, 0.0)
        program.at_most(offset + slope * base_kva * model.import_p, 1 + beyond)
        program.objective += ca.sum2(_VIOLATION_WEIGHT / abs(slope * base_kva) * beyond)

    quantities: dict[Quantity, Expression] = {
        "losses_kw": model.losses,
        "phase_losses_kw": model.losses,
        "head_p_kw": model.import_p,
        "head_q_kvar": model.import_q,
        "voltage_squared": scaled(places.limit_size**2, rows_of(model.bus_v, places.limit_bus)),
    }
    for index, term in enumerate(first.terms):
        if not term.on_network:
            on_x, on_energy = quantity_rows(variables, term)
            quantities[term.quantity] = times(on_x / base_kva, x) + times(on_energy, energy)
        program.objective += _term(program, index, term, quantities[term.quantity])
    program.objective += ca.sum2(total(program.parameter("penalties", variables.size) * x))
    program.outputs = {"x": x, "v": model.bus_v, "residual": model.residual}
    return program


def _devices(program: Program, first: Horizon, base_kva: float) -> tuple[Expression, Expression]:
    """The devices' variables, and the stores' energies in per unit times hours."""
    variables = first.problem.variables
    x, stores = program.variable(variables.size), len(variables.fleet.stores)
    program.at_most(times(variables.rows, x), program.parameter("rhs", variables.rows.shape[0]))
    radius = program.parameter("radius", len(variables.circles))
    program.cone([rows_of(x, each) for each in variables.circles.T], radius)
    least, most = program.parameter("least", stores), program.parameter("ceiling", stores)
    energy, inflow = program.variable(stores, least, most), program.parameter("inflow", stores)
    if stores:
        before = ca.horzcat(0 * energy[:, 0], energy)[:, : program.steps]
        stored = ca.DM(np.tile(first.hours, (stores, 1))) * times(variables.stored_kw / base_kva, x)
        program.equal(energy, ca.DM(first.envelope.energy.retention.T) * before + inflow + stored)
    return x, energy


def _term(program: Program, index: int, term: Term, x: Expression) -> Expression:
    weight = program.parameter(f"weight{index}", x.shape[0])
    target = program.parameter(f"target{index}", x.shape[0])
    if term.is_smooth:
        return ca.sum2(total(weight * (x if term.shape == "linear" else (x - target) ** 2)))
    if term.shape == "excess":
        excess = program.variable(1, 0.0)
        program.at_most(x - target, excess)
        return ca.sum2(weight * excess)
    level = program.variable(1, target)
    program.at_most(x - program.parameter(f"exempt{index}"), level)
    for step in range(1, program.steps):
        program.equal(level[step], level[step - 1])
    return weight[0] * level[0]
