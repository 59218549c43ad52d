"""The dispatch problem on a balanced grid, in per unit, with a horizon's data as parameters."""

from collections import defaultdict
from dataclasses import dataclass

import casadi as ca
import numpy as np

from cosim.arrays import Floats, Ints
from cosim.balanced.branchflow import Band, BranchFlow
from cosim.balanced.feeder import Grid
from cosim.balanced.formulations import FORMULATIONS
from cosim.balanced.program import Expression, Program, rows_of, scaled, scatter, total
from cosim.devices import Fleet
from cosim.dispatch.objectives import Quantity, Term, objective_terms
from cosim.dispatch.problem import Problem

WIDEST_PU = (0.1, 2.0)  # stands for a voltage that has no limit
_VIOLATION_WEIGHT = 1e3  # per p.u. of squared voltage, beside an objective of about 1 per p.u.


@dataclass(frozen=True, eq=False)
class Places:
    """Where the three-phase problem's parts are on the balanced grid."""

    device_bus: Ints
    limit_bus: Ints  # per limited voltage
    limit_size: Floats  # that voltage, when its bus is at 1 p.u.


def horizon_program(
    problem: Problem, grid: Grid, places: Places, base_kva: float, formulation: str
) -> Program:
    program, fleet = Program(len(problem.hours)), problem.fleet
    buses, lines = len(grid.buses), len(grid.lines)
    charge, discharge, soc = _batteries(program, fleet, problem.hours, base_kva)
    p, q = _inverters(program, fleet, charge, discharge)
    p_drawn = program.parameter("p_load", buses) - scatter(p, places.device_bus, buses)
    q_drawn = program.parameter("q_load", buses) - scatter(q, places.device_bus, buses)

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

    quantities: dict[Quantity, Expression] = {
        "losses_kw": model.losses,
        "phase_losses_kw": model.losses,
        "head_p_kw": model.import_p,
        "head_q_kvar": model.import_q,
        "voltage_squared": scaled(places.limit_size**2, rows_of(model.bus_v, places.limit_bus)),
        "fleet_p_kw": total(discharge - charge),
        "throughput_kw": discharge + charge,
        "energy_kwh": scaled(fleet.battery_values("kwh") / base_kva, soc),
    }
    any_series: dict[str, Floats] = defaultdict(lambda: problem.hours)
    terms = objective_terms(problem.weights, problem.hours, any_series, np.zeros(1), None)
    for index, term in enumerate(terms):
        program.objective += _term(program, index, term, quantities[term.quantity])
    program.objective += ca.sum2(total(program.parameter("wear", soc.shape[0]) * discharge))
    program.outputs = {"p": p, "q": q, "soc": soc, "v": model.bus_v, "residual": model.residual}
    return program


def _batteries(
    program: Program, fleet: Fleet, hours: Floats, base_kva: float
) -> tuple[Expression, Expression, Expression]:
    """(batteries, steps) charging power, discharging power and state of charge."""
    count, value = len(fleet.batteries), fleet.battery_values
    charge = program.variable(count, 0.0, program.parameter("charge_max", count))
    discharge = program.variable(count, 0.0, program.parameter("discharge_max", count))
    least, most = program.parameter("soc_min", count), program.parameter("soc_max", count)
    soc, now = program.variable(count, least, most), program.parameter("soc", count)
    if count:
        stored = scaled(value("charge_efficiency"), charge)
        stored -= scaled(1 / value("discharge_efficiency"), discharge)
        before = ca.horzcat(now[:, 0], soc)[:, : program.steps]
        soc_per_pu = ca.DM(np.outer(base_kva / value("kwh"), hours))
        program.equal(soc, ca.DM(fleet.retention(hours).T) * before + soc_per_pu * stored)
    return charge, discharge, soc


def _inverters(
    program: Program, fleet: Fleet, charge: Expression, discharge: Expression
) -> tuple[Expression, Expression]:
    """(devices, steps) real and reactive power."""
    count, pvs = len(fleet.devices), len(fleet.pvs)
    pv = program.variable(pvs, program.parameter("pv_min", pvs), program.parameter("pv_max", pvs))
    kva = program.parameter("kva", count)
    p, q = ca.vertcat(discharge - charge, pv), program.variable(count, -kva, kva)
    program.cone((p, q), kva)

    q_per_p = np.zeros(count)
    q_per_p[fleet.owner] = fleet.envelope(np.ones((1, pvs)), np.ones(count, bool)).q_per_p
    capped = np.flatnonzero(np.isfinite(q_per_p))
    room = scaled(q_per_p[capped], rows_of(ca.vertcat(discharge + charge, pv), capped))
    program.at_most(rows_of(q, capped), room)
    program.at_most(-rows_of(q, capped), room)
    return p, q


def _term(program: Program, index: int, term: Term, x: Expression) -> Expression:
    weight = program.parameter(f"weight{index}")
    target = program.parameter(f"target{index}", x.shape[0])
    if term.shape == "peak":
        peak = program.variable(1, target)
        program.at_most(x, peak)
        for step in range(1, program.steps):
            program.equal(peak[step], peak[step - 1])
        return weight[0] * peak[0]
    return ca.sum2(weight * total(x if term.shape == "sum" else (x - target) ** 2))
