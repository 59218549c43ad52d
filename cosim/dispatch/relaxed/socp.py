"""The multi-period cone relaxation: (1) with (3) to (5) for (1b), and (6) for (1o).

Every unknown is a matrix with a column per step, so each constraint is one sparse product.
"""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints
from cosim.dispatch import cycling
from cosim.dispatch.objectives import Quantity, Term
from cosim.dispatch.problem import Horizon, Problem
from cosim.dispatch.relaxed.inverters import Bounds, Inverters
from cosim.dispatch.relaxed.lifted import Lifted, unknown_count
from cosim.dispatch.relaxed.program import Program
from cosim.dispatch.relaxed.scaling import objective_unit, quantity_unit, term_layout
from cosim.dispatch.relaxed.sections import SectionedFeeder, port_shares
from cosim.errors import InputError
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
    """Rows are steps. Prices are as in `Plan`."""

    devices: Floats
    soc: Floats
    value: float  # less the most that penalty (6) could add, so it is below the true optimum
    accurate: bool
    seconds: float  # in the solver itself
    energy_prices: Floats
    peak_kw: float
    peak_shares: Floats | None


class Relaxation:
    def __init__(
        self, problem: Problem, inverters: Inverters, nominal: Complexes, phase_cuts: bool
    ) -> None:
        self._problem, self._inverters = problem, inverters
        feeder, self._steps = problem.feeder, len(problem.hours)
        ports = np.vstack([feeder.load_ports.nodes.reshape(-1, 2), problem.fleet.ports])
        self.network = network = SectionedFeeder(feeder, ports, nominal)
        _check_size(problem, unknown_count(network) + inverters.size)
        self._device_shares = port_shares(feeder, problem.fleet.ports, nominal)
        unit_load = np.ones((1, len(feeder.loads)))
        idle = abs(network.idle_admittance @ nominal)
        carried = self._carried(self._load_power(unit_load, nominal[None]), idle)[0]
        widths = np.array([len(section.far) for section in network.sections])
        self._current_scale = np.maximum(carried / widths, 1e-4)
        self.lifted = Lifted(network, self._current_scale)

        self.program = Program(problem.solver)
        sizes = [self.lifted.size, inverters.size, len(problem.fleet.batteries)]
        self._unknowns = cp.Variable((sum(sizes), self._steps))
        self._x, self._devices, self._soc = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._costs = [self._priced("cost", self._unknowns)]
        self._constraints: dict[str, cp.Constraint] = {}
        self._add_network(phase_cuts)
        self._add_limits()
        if problem.fleet.devices:
            self._add_inverters()
        if problem.fleet.batteries:
            self._add_batteries()
        terms = term_layout(problem)
        self._quantities = [self._quantity(term.quantity) for term in terms]
        for index, term in enumerate(terms):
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

    def solve(self, horizon: Horizon, voltages: Complexes, bounds: Bounds) -> ConeSolution:
        """Loads enter as the constant power per node that they draw at (steps, nodes) voltages."""
        fleet, unit = self._problem.fleet, objective_unit(horizon)
        given = self._network_values(horizon, voltages) | self._term_values(horizon, unit)
        given |= {"low": bounds.low, "high": bounds.high, "ceiling": bounds.ceiling}
        given["stored"] = self._inverters.stored(horizon)
        given["soc_low"], given["soc_high"] = horizon.soc_range
        by_column = {name: np.atleast_2d(rows).T for name, rows in given.items()}
        result = self.program.solve(by_column, 1 / unit, horizon.deadline)

        unknowns = np.asarray(self._unknowns.value).T
        prices = np.zeros((self._steps, len(fleet.batteries)))
        if fleet.batteries:
            prices = self._constraints["(1k)"].dual_value.reshape(prices.shape) * unit
        peak_kw, shares = -np.inf, None
        if "peak" in self._constraints:
            peak_kw = float(self._peak_kw.value[0, 0])
            shares = self._constraints["peak"].dual_value.ravel() / given["peak_cost"]
        most_kw = fleet.battery_kw(horizon.envelope.p_max_kw)
        return ConeSolution(
            devices=unknowns[:, self._devices],
            soc=unknowns[:, self._soc],
            value=float(result.value * unit - (cycling.discharge_penalty(horizon) * most_kw).sum()),
            accurate=result.accurate,
            seconds=result.seconds,
            energy_prices=prices / fleet.battery_values("kwh"),
            peak_kw=peak_kw,
            peak_shares=shares,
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
        lifted, x, inverters = self.lifted, self._x, self._inverters
        sections = self.network.sections
        # Each node's balance is in units of the current that feeds it.
        nodes = np.concatenate([section.far for section in sections])
        scale = np.repeat(1 / self._current_scale, [len(section.far) for section in sections])
        shape = (len(nodes), self.network.reference)
        self._per_node = sparse.csr_array((scale, (np.arange(len(nodes)), nodes)), shape=shape)
        supplied = self._device_shares @ (inverters.p_kw + 1j * inverters.q_kvar) / BASE_KVA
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
        self._squared = self.lifted.product(limits.matrix, limits.matrix).real
        if not rows:
            return
        slack = cp.Variable((rows, self._steps), nonneg=True)
        self._costs.append(self._priced("violation", slack))
        squared, eased = self._of(self._x, self._squared), slack / VIOLATION_COST
        self._constraints["upper"] = squared - eased <= self._given("upper", rows)
        if voltages:
            lower = self._given("lower", voltages)
            self._constraints["lower"] = (squared + eased)[:voltages] >= lower

    def _add_inverters(self) -> None:
        inverters, devices = self._inverters, self._devices
        p, q = self._of(devices[inverters.p]), self._of(devices[inverters.q])
        self._constraints |= {
            "(1i), (1j)": _cones(cp.Constant(np.ones(p.shape)), p, q),
            "low": self._of(devices) >= self._given("low", inverters.size),
            "high": self._of(devices) <= self._given("high", inverters.size),
        }
        if rows := inverters.capped.shape[0]:
            ceiling = self._given("ceiling", rows)
            self._constraints["capped"] = self._of(devices, inverters.capped) <= ceiling

    def _add_batteries(self) -> None:
        devices, soc, batteries = self._of(self._devices), self._of(self._soc), len(self._soc)
        of_soc, of_devices = self._inverters.storage(self._problem.hours)
        stored = self._given("stored", batteries).ravel(order="F")
        self._constraints |= {
            "net power": self._of(self._devices, self._inverters.zero) == 0,
            "(1k)": of_soc @ _stacked(soc) + of_devices @ _stacked(devices) == stored,
            "(1l) low": soc >= self._given("soc_low", batteries),
            "(1l) high": soc <= self._given("soc_high", batteries),
        }

    def _add_term(self, index: int, term: Term) -> None:
        """Sums need nothing here: they are part of the unknowns' cost."""
        rows, size = self._quantities[index], quantity_unit(self._problem, term.quantity)
        if term.shape == "peak":
            peak = cp.Variable((1, 1))
            self._peak_kw = peak * size
            self._constraints["peak"] = rows / size @ self._unknowns <= peak
            self._constraints["peak so far"] = peak >= self.program.given("peak_floor", (1, 1))
            self._costs.append(self._priced("peak_cost", peak))
        elif term.shape == "squares" and rows.shape[0]:
            miss = cp.Variable((rows.shape[0], self._steps))
            target = self._given(f"target{index}", rows.shape[0])
            self._constraints[f"term {index}"] = rows / size @ self._unknowns - miss == target
            weights = np.broadcast_to(size**2 * term.weight, miss.shape)
            self._costs.append(cp.sum(cp.multiply(weights, cp.square(miss))))

    def _quantity(self, name: Quantity) -> sparse.csr_array:
        """Its entries, as rows over one step's unknowns."""
        problem, lifted, x = self._problem, self.lifted, self._x
        charge, discharge = self._inverters.charge_kw, self._inverters.discharge_kw
        match name:
            case "losses_kw" | "phase_losses_kw":
                factor = loss_factor(problem.feeder, name == "losses_kw")
                return self._placed(BASE_KVA * _total(lifted.product(factor, factor).real), x)
            case "head_p_kw":
                return self._placed(BASE_KVA * lifted.head_power().real, x)
            case "head_q_kvar":
                return self._placed(BASE_KVA * lifted.head_power().imag, x)
            case "voltage_squared":
                return self._placed(self._squared[: len(problem.limits.monitors)], x)
            case "fleet_p_kw":
                return self._placed(_total(discharge - charge), self._devices)
            case "throughput_kw":
                return self._placed(discharge + charge, self._devices)
            case "energy_kwh":
                kwh = problem.fleet.battery_values("kwh")
                return self._placed(sparse.diags_array(kwh), self._soc)

    def _term_values(self, horizon: Horizon, unit: float) -> dict[str, Floats]:
        discharge_kw = self._placed(self._inverters.discharge_kw, self._devices)
        values = {"cost": cycling.discharge_penalty(horizon) @ discharge_kw / unit}
        for index, term in enumerate(horizon.terms):
            size = quantity_unit(self._problem, term.quantity)
            if term.shape == "sum":
                values["cost"] += np.outer(term.weight / unit, self._quantities[index].sum(axis=0))
            elif term.shape == "squares":
                values[f"target{index}"] = term.target / size
            else:
                # No feeder exports more than it has connected, so that stands in for no floor.
                least = -10 * BASE_KVA * self._current_scale.sum()
                values["peak_floor"] = np.maximum(term.target, least) / size
                values["peak_cost"] = term.weight[0] * size / unit
        return values

    def _network_values(self, horizon: Horizon, voltages: Complexes) -> dict[str, Floats]:
        power = self._load_power(horizon.conditions.load, voltages)
        feeder = self._problem.feeder
        per_node = [
            port_shares(feeder, feeder.load_ports.nodes, v) @ s
            for v, s in zip(voltages, power, strict=True)
        ]
        load = (self._per_node @ np.transpose(per_node)).T
        most_idle = abs(self.network.idle_admittance).sum(axis=1)
        most = np.maximum(self._carried(power, most_idle) / self._current_scale, 1) / LOWEST_PU
        return {
            "load": np.hstack([load.real, load.imag]),
            "current": most[:, self._current_owner] ** 2,
            "violation": np.ones(1),
            "upper": np.minimum(horizon.upper**2, _NO_LIMIT),
            "lower": horizon.lower[..., : len(self._problem.limits.monitors)].clip(0) ** 2,
        }

    def _load_power(self, multipliers: Floats, voltages: Complexes) -> Complexes:
        feeder, loads = self._problem.feeder, self._problem.feeder.load_ports
        across = (feeder.incidence(loads.nodes) @ voltages.T).T
        return multipliers[:, loads.load] * port_power(loads, abs(across))[0]

    def _carried(self, load_power: Complexes, idle: Floats) -> Floats:
        """(steps, sections) the most apparent power that each section feeds; `idle` is per node."""
        feeder, fleet, network = self._problem.feeder, self._problem.fleet, self.network
        loads = abs(port_shares(feeder, feeder.load_ports.nodes, network.nominal[:-1]))
        kva = np.array([device.kva / len(device.terminals) for device in fleet.devices])
        fixed = abs(self._device_shares) @ kva[fleet.owner] / BASE_KVA
        below = network.downstream(abs(load_power) @ loads.T + fixed + idle)
        return np.transpose([below[:, section.buses].sum(axis=1) for section in network.sections])


def _check_size(problem: Problem, per_step: int) -> None:
    steps = len(problem.hours)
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
