"""The multi-period cone relaxation: (1) with (3) to (5) for (1b), and (6) for (1o).

Every unknown is a matrix with a column per step, so each constraint is one sparse product.
"""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints
from cosim.dispatch.model import costs, cycling
from cosim.dispatch.model.problem import Horizon, Prices, Problem
from cosim.dispatch.model.scaling import objective_unit, quantity_unit
from cosim.dispatch.model.terms import LOSSES, Term
from cosim.dispatch.model.variables import Directions
from cosim.dispatch.relaxed.lifted import Lifted, unknown_count
from cosim.dispatch.relaxed.program import Program
from cosim.dispatch.relaxed.sections import SectionedFeeder, port_shares
from cosim.dispatch.relaxed.squared_limits import squared_bounds, unbalance_scale
from cosim.errors import InputError
from cosim.matrices import scaled
from cosim.network.feeder import BASE_KVA, GROUND
from cosim.network.loads import port_power
from cosim.network.quantities import loss_factor

MOST_UNKNOWNS = 600_000
VIOLATION_COST = 1e3  # per unit of a squared magnitude, in units of `objective_unit`
# The relaxation covers every operating point whose voltages stay within this range.
LOWEST_PU, HIGHEST_PU = 0.5, 1.5
_NO_LIMIT = 1e3  # a squared magnitude


@dataclass(frozen=True, eq=False)
class ConeSolution:
    """Rows are steps."""

    devices: Floats
    value: float  # less the most that penalty (6) could add, so it is below the true optimum
    accurate: bool
    seconds: float  # in the solver itself
    prices: Prices
    levels: dict[int, float]  # of each peak, by the index of its term


class Relaxation:
    def __init__(self, first: Horizon, nominal: Complexes, phase_cuts: bool) -> None:
        self._problem = problem = first.problem
        feeder, variables, self._steps = problem.feeder, problem.variables, len(first.hours)
        ports = np.vstack([feeder.load_ports.nodes.reshape(-1, 2), problem.fleet.ports])
        self.network = network = SectionedFeeder(feeder, ports, nominal)
        _check_size(problem, unknown_count(network) + variables.size, self._steps)
        self._device_shares = port_shares(feeder, problem.fleet.ports, nominal)
        unit_load = feeder.nominal_load[None]
        idle = abs(network.idle_admittance @ nominal)
        carried = self._carried(self._load_power(unit_load, nominal[None]), idle)[0]
        widths = np.array([len(section.far) for section in network.sections])
        self._current_scale = np.maximum(carried / widths, 1e-4)
        self.lifted = Lifted(network, self._current_scale)

        self.program = Program(problem.solver)
        self._kwh = problem.fleet.store_values("kva")  # each energy is in hours at the rating
        sizes = [self.lifted.size, variables.size, len(self._kwh)]
        self._unknowns = cp.Variable((sum(sizes), self._steps))
        self._x, self._devices, self._energy = np.split(
            np.arange(sum(sizes)), np.cumsum(sizes)[:-1]
        )
        self._costs = [self._priced("cost", self._unknowns)]
        self._constraints: dict[str, cp.Constraint] = {}
        self._levels: dict[int, cp.Variable] = {}
        self._add_network(phase_cuts)
        self._add_limits()
        if problem.fleet.devices:
            self._add_devices()
        if len(self._kwh):
            self._add_stores()
        self._quantities = [self._quantity(term) for term in first.terms]
        self._units = [quantity_unit(first, term) for term in first.terms]
        for index, term in enumerate(first.terms):
            self._add_term(index, term)
        self.program.compile(cp.sum(self._costs), list(self._constraints.values()))

    @cached_property
    def is_bound(self) -> bool:
        """Whether every true operating point is in the relaxation: all ports wye, all constant."""
        loads = self._problem.feeder.load_ports
        ports = np.vstack([loads.nodes.reshape(-1, 2), self._problem.fleet.ports])
        magnitudes = np.linspace(LOWEST_PU, HIGHEST_PU, 21)[:, None] * loads.v_nominal
        power = port_power(loads, magnitudes)[0]
        return bool(
            (ports == GROUND).any(axis=1).all()
            and np.allclose(power, power[0], rtol=1e-9, atol=0)
            and not any(section.floating for section in self.network.sections)
        )

    def solve(
        self, horizon: Horizon, voltages: Complexes, directions: Directions | None = None
    ) -> ConeSolution:
        """Loads enter as the constant power per node that they draw at (steps, nodes) voltages."""
        envelope, unit = horizon.envelope, objective_unit(horizon)
        given = self._network_values(horizon, voltages) | self._term_values(horizon, unit)
        given |= self._device_values(horizon, directions)
        by_column = {name: np.atleast_2d(rows).T for name, rows in given.items()}
        result = self.program.solve(by_column, horizon.deadline)

        def dual(name: str) -> Floats:
            return np.reshape(self._constraints[name].dual_value, (-1, self._steps)).T

        worth = np.zeros((self._steps, 0))
        if len(self._kwh):
            worth = unit * dual("(1k)") / np.outer(horizon.hours, self._kwh)
        slopes = {
            index: unit
            * dual(f"term {index}")
            / self._units[index]
            * given.get(f"relative{index}", 1)
            for index, term in enumerate(horizon.terms)
            if not term.is_smooth
        }
        linear = [term for term in horizon.terms if term.shape == "linear"]
        entries = [self._quantities[horizon.terms.index(term)].shape[0] for term in linear]
        constant = sum(
            t.value(np.zeros((self._steps, n))) for t, n in zip(linear, entries, strict=True)
        )
        most_kw = envelope.power.max_kw[:, self._problem.fleet.stores]
        penalty = (cycling.discharge_penalty(horizon) * most_kw).sum()
        return ConeSolution(
            devices=np.asarray(self._unknowns.value).T[:, self._devices],
            value=float(result.value * unit + constant - penalty),
            accurate=result.accurate,
            seconds=result.seconds,
            prices=Prices(energy=worth, slopes=slopes),
            levels={
                i: np.asarray(level.value).item() * self._units[i]
                for i, level in self._levels.items()
            },
        )

    def _given(self, name: str, rows: int) -> Floats:
        return self.program.given(name, (rows, self._steps))

    def _priced(self, name: str, variable: cp.Variable) -> cp.Expression:
        return cp.sum(cp.multiply(self.program.given(name, variable.shape), variable))

    def _placed(self, matrix: sparse.sparray, part: Ints) -> sparse.csr_array:
        """A matrix over one part of a step's unknowns, as a matrix over them all."""
        return sparse.csr_array(matrix @ sparse.eye_array(self._unknowns.shape[0]).tocsr()[part])

    def _of(self, part: Ints, matrix: sparse.sparray | None = None) -> cp.Expression:
        matrix = sparse.eye_array(len(part)) if matrix is None else matrix
        return self._placed(matrix, part) @ self._unknowns

    def _add_network(self, phase_cuts: bool) -> None:
        lifted, x, variables = self.lifted, self._x, self._problem.variables
        sections = self.network.sections
        # Each node's balance is in units of the current that feeds it.
        nodes = np.concatenate([section.far for section in sections])
        scale = np.repeat(1 / self._current_scale, [len(section.far) for section in sections])
        shape = (len(nodes), self.network.reference)
        self._per_node = sparse.csr_array((scale, (np.arange(len(nodes)), nodes)), shape=shape)
        supplied = self._device_shares @ (variables.p_kw + 1j * variables.q_kvar) / BASE_KVA
        spare = self._placed(supplied, self._devices) - self._placed(lifted.injected_power(), x)
        spare = _real_rows(self._per_node @ spare) @ self._unknowns
        a, b, c = lifted.minors(phase_cuts)
        minors = [self._of(x, rows) for rows in (a + b, a - b, 2 * c.real, 2 * c.imag)]
        currents, self._current_owner = lifted.currents()
        self._constraints |= {
            "reference": self._of(x[:1]) == 1,
            "(1c)": self._of(x, lifted.voltage_drop()) == 0,
            "(1d)-(1f)": spare == self._given("load", 2 * len(nodes)),
            "(3)-(5)": _cones(*minors),
            # Nothing else bounds the current of a switch, which costs no losses.
            "current": self._of(x, currents) <= self._given("current", currents.shape[0]),
        }

    def _add_limits(self) -> None:
        """(1g) and (1h), soft."""
        limits = self._problem.limits
        rows, voltages = len(limits.names), len(limits.monitors)
        lifted, positive = self.lifted, limits.positive_sequence
        self._squared = lifted.product(limits.matrix, limits.matrix).real
        parts = [self._squared[: limits.unbalance.start]]
        if positive.shape[0]:
            own, against = unbalance_scale(limits)
            squared_positive = lifted.product(positive, positive).real
            parts.append(
                scaled(own, self._squared[limits.unbalance]) - scaled(against, squared_positive)
            )
        parts += [2 * slope * BASE_KVA * lifted.head_power().real for slope in limits.head_slope]
        if not rows:
            return
        slack = cp.Variable((rows, self._steps), nonneg=True)
        self._costs.append(self._priced("violation", slack))
        squared, eased = self._of(self._x, sparse.vstack(parts)), slack / VIOLATION_COST
        self._constraints["upper"] = squared - eased <= self._given("upper", rows)
        if voltages:
            lower = self._given("lower", voltages)
            self._constraints["lower"] = (squared + eased)[:voltages] >= lower

    def _add_devices(self) -> None:
        variables, devices = self._problem.variables, self._devices
        if count := len(variables.circles):
            p, q = (self._of(devices[each]) for each in variables.circles.T)
            self._constraints["(1i), (1j)"] = _cones(
                cp.Constant(self._given("radius", count)), p, q
            )
        if count := variables.rows.shape[0]:
            self._constraints["rows"] = self._of(devices, variables.rows) <= self._given(
                "rhs", count
            )
        if count := len(variables.sharing):
            kva = variables.fleet.values("kva")[variables.sharing]
            net = self._of(devices, scaled(1 / kva, variables.net_kw[variables.sharing]))
            share = self._of(devices[np.repeat(variables.share, count)])
            for name, sign in (("fair high", 1), ("fair low", -1)):
                lost = cp.multiply(self._given(f"{name} share", count), share)
                self._constraints[name] = sign * (net + lost) <= self._given(name, count)

    def _add_stores(self) -> None:
        """(1k), over each step's length, and (1l)."""
        energy, count = self._of(self._energy), len(self._kwh)
        gained = cp.multiply(self._given("per hour", count), energy)
        if self._steps > 1:
            kept = cp.multiply(self.program.given("kept", (count, self._steps - 1)), energy[:, :-1])
            gained -= cp.hstack([np.zeros((count, 1)), kept])
        stored = self._of(self._devices, scaled(1 / self._kwh, self._problem.variables.stored_kw))
        self._constraints |= {
            "(1k)": gained - stored == self._given("inflow", count),
            "(1l) low": energy >= self._given("least", count),
            "(1l) high": energy <= self._given("ceiling", count),
        }

    def _add_term(self, index: int, term: Term) -> None:
        """A linear term needs nothing here: it is part of the unknowns' cost."""
        rows, name = self._quantities[index] / self._units[index], f"term {index}"
        if term.shape == "linear" or not rows.shape[0]:
            return
        value, miss = rows @ self._unknowns, cp.Variable((rows.shape[0], self._steps))
        target = self._given(f"target{index}", rows.shape[0])
        if term.shape == "quadratic":
            self._constraints[name] = value - miss == target
            weights = self._given(f"weight{index}", rows.shape[0])
            self._costs.append(cp.sum(cp.multiply(weights, cp.square(miss))))
        elif term.shape == "excess":
            self._constraints |= {name: value - miss <= target, f"{name} sign": miss >= 0}
            self._costs.append(self._priced(f"weight{index}", miss))
        else:
            level = self._levels[index] = cp.Variable((1, 1))
            weighted = cp.multiply(self._given(f"relative{index}", 1), miss)
            self._constraints |= {
                f"{name} value": value == miss,
                name: weighted - level <= target,
                f"{name} floor": level >= self.program.given(f"floor{index}", (1, 1)),
            }
            self._costs.append(self._priced(f"weight{index}", level))

    def _quantity(self, term: Term) -> sparse.csr_array:
        """Its entries, as rows over one step's unknowns."""
        problem, lifted = self._problem, self.lifted
        if not term.on_network:
            on_devices, on_energy = costs.quantity_rows(problem.variables, term)
            on_energy = on_energy @ sparse.diags_array(self._kwh)
            return self._placed(on_devices, self._devices) + self._placed(on_energy, self._energy)
        if term.quantity in LOSSES:
            factor = loss_factor(problem.feeder, term.quantity == "losses_kw")
            return self._placed(BASE_KVA * _total(lifted.product(factor, factor).real), self._x)
        if term.quantity == "voltage_squared":
            return self._placed(self._squared[problem.limits.voltages], self._x)
        head = BASE_KVA * lifted.head_power()
        return self._placed(head.real if term.quantity == "head_p_kw" else head.imag, self._x)

    def _device_values(self, horizon: Horizon, directions: Directions | None) -> dict[str, Floats]:
        variables, envelope = self._problem.variables, horizon.envelope
        energy, per_hour = envelope.energy, 1 / horizon.hours[:, None]
        kva = variables.fleet.values("kva")[variables.sharing]
        low, high = (each / kva for each in variables.fair_range(envelope))
        return {
            "radius": variables.radius(envelope),
            "rhs": variables.rhs(envelope, directions),
            **{
                "fair high share": high,
                "fair low share": high,
                "fair high": high,
                "fair low": -low,
            },
            "per hour": per_hour,
            "kept": (per_hour * energy.retention)[1:],
            "inflow": per_hour * energy.inflow_kwh / self._kwh,
            "least": envelope.least_kwh / self._kwh,
            "ceiling": energy.ceiling_kwh / self._kwh,
        }

    def _term_values(self, horizon: Horizon, unit: float) -> dict[str, Floats]:
        values = {"cost": np.zeros((self._steps, self._unknowns.shape[0]))}
        values["cost"][:, self._devices] = costs.penalties(horizon) / unit
        for index, term in enumerate(horizon.terms):
            size, rows = self._units[index], self._quantities[index]
            weight, target = term.weight * size / unit, term.target / size
            if term.shape == "linear":
                values["cost"] += (
                    np.broadcast_to(term.weight / unit, (self._steps, rows.shape[0])) @ rows
                )
            elif term.shape == "peak":
                # No feeder exports more than it has connected, so that stands in for no floor.
                least = -10 * BASE_KVA * self._current_scale.sum()
                values[f"floor{index}"] = np.array(max(term.floor, least) / size)
                values[f"relative{index}"] = term.relative_weight
                weight, target = np.array(weight.max() or 1.0), (term.weight <= 0) * -least / size
            values[f"weight{index}"] = weight * size if term.shape == "quadratic" else weight
            values[f"target{index}"] = target
        return values

    def _network_values(self, horizon: Horizon, voltages: Complexes) -> dict[str, Floats]:
        power = self._load_power(horizon.conditions.load, voltages)
        feeder = self._problem.feeder
        per_node = [
            port_shares(feeder, feeder.load_ports.nodes, v) @ s
            for v, s in zip(voltages, power, strict=True)
        ]
        load = (self._per_node @ np.transpose(per_node)).T
        lower, upper = squared_bounds(self._problem.limits, horizon.lower, horizon.upper)
        most_idle = abs(self.network.idle_admittance).sum(axis=1)
        most = np.maximum(self._carried(power, most_idle) / self._current_scale, 1) / LOWEST_PU
        return {
            "load": np.hstack([load.real, load.imag]),
            "current": most[:, self._current_owner] ** 2,
            "violation": np.ones(1),
            "upper": np.minimum(upper, _NO_LIMIT),
            "lower": lower[self._problem.limits.voltages].clip(0),
        }

    def _load_power(self, multipliers: Floats, voltages: Complexes) -> Complexes:
        feeder, loads = self._problem.feeder, self._problem.feeder.load_ports
        across = (feeder.incidence(loads.nodes) @ voltages.T).T
        return multipliers[:, loads.load] * port_power(loads, abs(across))[0]

    def _carried(self, load_power: Complexes, idle: Floats) -> Floats:
        """(steps, sections) the most apparent power that each section feeds; `idle` is per node."""
        feeder, fleet, network = self._problem.feeder, self._problem.fleet, self.network
        loads = abs(port_shares(feeder, feeder.load_ports.nodes, network.nominal[:-1]))
        fixed = abs(self._device_shares) @ fleet.terminal_kva / BASE_KVA
        below = network.downstream(abs(load_power) @ loads.T + fixed + idle)
        return np.transpose([below[:, section.buses].sum(axis=1) for section in network.sections])


def _check_size(problem: Problem, per_step: int, steps: int) -> None:
    if per_step * steps > MOST_UNKNOWNS:
        fits = MOST_UNKNOWNS // per_step
        shorter = f", or a controller.horizon of at most {fits} steps" if fits else ""
        raise InputError(
            f'controller.method: "relaxed" would need {per_step * steps:,} variables for {steps} '
            f"steps of {problem.feeder.name}, and its limit is {MOST_UNKNOWNS:,}. "
            f'Use method "reduced"{shorter}.'
        )


def _stacked(matrix: cp.Expression) -> cp.Expression:
    return cp.vec(matrix, order="F")


def _cones(radius: cp.Expression, *parts: cp.Expression) -> cp.Constraint:
    """Entry by entry, the norm of the parts is at most the radius."""
    return cp.SOC(_stacked(radius), cp.vstack([_stacked(part) for part in parts]), axis=0)


def _real_rows(matrix: sparse.sparray) -> sparse.csr_array:
    rows = sparse.csr_array(sparse.vstack([matrix.real, matrix.imag]))
    rows.eliminate_zeros()
    return rows


def _total(matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(matrix.sum(axis=0)[None])
