"""One formulation of a study's optimal power flow: compiled once, and solved period by period."""

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from cosim.balanced.branchflow import Band, BranchFlow
from cosim.balanced.feeder import BalancedFeeder
from cosim.balanced.formulations import FORMULATIONS, exact_current, relaxed_current
from cosim.balanced.program import Expression, Program, Values, scaled, scatter, total
from cosim.balanced.solvers import ConeSolver, LocalSolver, Solution
from cosim.balanced.storage import Storage, Unit

SERIES = {"load": 1.0, "solar": 1.0, "price": 50.0, "reactive_import": 0.0}  # typical values


@dataclass(frozen=True, eq=False, kw_only=True)
class Setting:
    """All that the periods of a study share."""

    feeder: BalancedFeeder
    v_min: float = 0.9
    v_max: float = 1.1
    base_mva: float = 1.0
    objective: str = "import"
    current_penalty: float = 0.0
    variable_capacitors: bool = False
    curtailable: bool = True
    fix_reactive_import: bool = False
    v_set: float = 1.0
    substation: float | None = None
    storage: tuple[Unit, ...] = ()
    hours: float = 1.0
    hold: bool = False
    warnings: tuple[str, ...] = ()  # about the input


class Opf:
    """Solves for the `SERIES` of `steps` periods. Only storage couples the periods.

    `unrelaxed` keeps a formulation's added constraints, but not its relaxation.
    """

    def __init__(
        self, setting: Setting, formulation: str, steps: int = 1, unrelaxed: bool = False
    ) -> None:
        self.setting, self.steps = setting, steps
        program = build_program(setting, formulation, steps, unrelaxed)
        self.shapes = {name: output.shape for name, output in program.outputs.items()}
        local = unrelaxed or formulation == "nonconvex"
        self._solver = LocalSolver(program) if local else ConeSolver(program, SERIES)

    def solve(self, series: Values) -> Solution:
        values = {**SERIES, **series}
        solution = self._solver.solve(values)
        if isinstance(self._solver, LocalSolver) and not solution.outputs:
            # IPOPT's verdict is local. An empty relaxation proves it.
            proof = self._relaxation.solve(values)
            status = "infeasible" if proof.status == "infeasible" else solution.status
            return replace(solution, status=status, seconds=solution.seconds + proof.seconds)
        return solution

    @cached_property
    def _relaxation(self) -> ConeSolver:
        return ConeSolver(build_program(self.setting, "hull", self.steps), SERIES)


def build_program(
    setting: Setting, formulation: str, steps: int, unrelaxed: bool = False
) -> Program:
    program = Program(steps)
    series = {name: program.parameter(name) for name in SERIES}
    feeder, grid = setting.feeder, setting.feeder.grid
    storage = Storage(program, setting.storage, setting.hours, setting.hold)
    p, q = _drawn(program, setting, series)
    p -= scatter(storage.p, storage.buses, len(grid.buses))
    q -= scatter(storage.q, storage.buses, len(grid.buses))

    span = (setting.v_min**2, setting.v_max**2)
    low, high, overload = (program.spread(each, len(grid.lines)) for each in (*span, 0.0))
    model = BranchFlow(program, feeder.grid, p, q, Band(low, high, span, overload))
    for add in FORMULATIONS[formulation]:
        (exact_current if unrelaxed and add is relaxed_current else add)(model)
    if (storage.buses == 0).any():  # the root's voltage need not lie inside the limits
        span = (min(span[0], grid.v_root**2), max(span[1], grid.v_root**2))
    storage.add_losses(model.bus_v, formulation, span)
    if setting.fix_reactive_import:
        program.equal(model.import_q, series["reactive_import"])
    if setting.substation is not None:  # Li and Vittal, (12)
        for imported in (model.import_p, model.import_q):
            program.at_most(-0.6 * setting.substation, imported)
            program.at_most(imported, setting.substation)

    minimised, reported = _objective(model, storage, setting, series)
    penalty = 0.0 if formulation == "nonconvex" else setting.current_penalty
    program.objective = ca.sum2(minimised + penalty * total(model.f))
    program.outputs = {
        "objective": reported,
        "import_p": model.import_p,
        "import_q": model.import_q,
        "losses": model.losses + total(storage.loss),
        "p_drawn": p,
        "q_drawn": q,
        "v": model.bus_v,
        "residual": model.residual,
        "storage_p": storage.p,
        "storage_q": storage.q,
        "storage_loss": storage.loss,
        "storage_soc": storage.soc,
        "storage_residual": storage.residual,
    }
    return program


def _drawn(
    program: Program, setting: Setting, series: dict[str, Expression]
) -> tuple[Expression, Expression]:
    """(buses, steps) real and reactive power drawn by loads, PV and capacitors."""
    feeder = setting.feeder
    size = len(feeder.grid.buses)
    load = ca.repmat(series["load"], size, 1)
    p = scaled(feeder.load.real, load) + program.spread(feeder.fixed.real, size)
    q = scaled(feeder.load.imag, load) + program.spread(feeder.fixed.imag, size)

    sites = np.flatnonzero(feeder.inverter)
    rating = program.spread(feeder.inverter[sites], len(sites))
    if len(sites):
        sun = ca.fmin(scaled(feeder.pv[sites], ca.repmat(series["solar"], len(sites), 1)), rating)
        pv_p = program.variable(len(sites), 0.0, sun) if setting.curtailable else sun
        if setting.curtailable:
            pv_q = program.variable(len(sites))
            program.cone((pv_p, pv_q), rating)
        else:
            room = ca.sqrt(rating**2 - sun**2)
            pv_q = program.variable(len(sites), -room, room)
        p -= scatter(pv_p, sites, size)
        q -= scatter(pv_q, sites, size)

    if setting.variable_capacitors:
        banks = np.flatnonzero(feeder.capacitor)
        q -= scatter(program.variable(len(banks), 0.0, feeder.capacitor[banks]), banks, size)
    else:
        q -= program.spread(feeder.capacitor, size)
    return p, q


def _objective(
    model: BranchFlow, storage: Storage, setting: Setting, series: dict[str, Expression]
) -> tuple[Expression, Expression]:
    """(1, steps) each: what the solver minimises, and the figure that is reported."""
    program = model.program
    if setting.objective == "voltage_deviation":  # Li and Vittal, (13)
        deviation = model.v - setting.v_set**2
        size = program.variable(len(model.lines))
        program.at_most(deviation, size)
        program.at_most(-deviation, size)
        return total(size), total(ca.fabs(deviation))
    traded = series["price"] * model.import_p - total(scaled(storage.value("price"), storage.p))
    objective = {
        "import": model.import_p,
        "cost": traded * setting.base_mva * setting.hours,
        "losses": model.losses + total(storage.loss),
        "reactive_target": (model.import_q - series["reactive_import"]) ** 2,
    }[setting.objective]
    return objective, objective
