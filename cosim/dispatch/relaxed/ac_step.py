"""One step of the exact AC problem, as casadi expressions in rectangular node voltages."""

from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats
from cosim.dispatch.objectives import Quantity
from cosim.dispatch.problem import Problem
from cosim.dispatch.relaxed.inverters import Inverters
from cosim.dispatch.relaxed.scaling import quantity_unit, term_layout
from cosim.network.feeder import BASE_KVA, GROUND, LoadPorts
from cosim.network.quantities import loss_factor

Symbol = Any  # casadi has no type annotations
Pair = tuple[Symbol, Symbol]  # real and imaginary parts

# Newton's method cycles across a load law's kinks, so each is rounded over this much voltage.
# That moves a load by at most 3e-5 of its power, and only right at the kink.
KINK_WIDTH_PU = 1e-4
SLACK_UNIT = 1e-2  # of a squared magnitude
_STIFF_PU = 1e8  # above this admittance, rounding error alone would exceed IPOPT's tolerance


def constant(matrix: Any) -> Symbol:
    """A real sparse matrix for casadi."""
    matrix = sparse.csc_array(matrix, copy=True)
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    rows, columns = matrix.shape
    pattern = casadi.Sparsity(rows, columns, matrix.indptr.tolist(), matrix.indices.tolist())
    return casadi.DM(pattern, matrix.data.tolist())


def load_power(ports: LoadPorts, port: int, squared: Symbol) -> Pair:
    """The law of `LoadPorts` at a squared voltage, with its kinks rounded."""
    u = casadi.sqrt(squared) / ports.v_nominal[port]
    parts = []
    for side, exponent in zip((np.real, np.imag), ports.exponents[port], strict=True):
        table = side(np.column_stack([ports.polynomial[port], ports.power_law[port]]))
        basis = (1, u, squared / ports.v_nominal[port] ** 2, u**exponent)
        laws = [sum(c * b for c, b in zip(row.tolist(), basis, strict=True) if c) for row in table]
        if cutoff := ports.cutoff[port]:
            laws[1:] = [law * (1 + casadi.tanh(500 * (u - cutoff))) / 2 for law in laws[1:]]
        value = laws[-1]
        for region in (2, 1, 0):
            if cutoff or (table[region] != table[region + 1]).any():
                above = (1 + casadi.tanh((u - ports.edges[port, region]) / KINK_WIDTH_PU)) / 2
                value = above * value + (1 - above) * laws[region]
        parts.append(value)
    return parts[0], parts[1]


@dataclass(frozen=True)
class Layout:
    """Where each kind of entry lies in a vector."""

    sizes: dict[str, int]

    def __getitem__(self, name: str) -> slice:
        start = sum(list(self.sizes.values())[: list(self.sizes).index(name)])
        return slice(start, start + self.sizes[name])

    @property
    def size(self) -> int:
        return sum(self.sizes.values())


class AcStep:
    """`function(x, data)` gives one step's cost and constraint rows.

    Voltages are unknown as their change from `nominal`, which keeps digits across switches.
    """

    def __init__(self, problem: Problem, inverters: Inverters, nominal: Complexes) -> None:
        self._problem, self._inverters, self.nominal = problem, inverters, nominal
        self.live = np.flatnonzero(problem.feeder.energised)
        terms, limits = term_layout(problem), problem.limits
        self.unknowns = Layout(
            {
                "real": len(self.live),
                "imaginary": len(self.live),
                "devices": inverters.size,
                "over": len(limits.names),
                "under": len(limits.names),
                "soc": len(problem.fleet.batteries),
                "peak": sum(term.shape == "peak" for term in terms),
            }
        )
        x = casadi.SX.sym("x", self.unknowns.size)
        self._x = {name: x[self.unknowns[name], :] for name in self.unknowns.sizes}
        devices = self._x["devices"]
        data = {
            "load": casadi.SX.sym("load", len(problem.feeder.loads)),
            "violation": casadi.SX.sym("violation"),
            "discharge": casadi.SX.sym("discharge", len(problem.fleet.batteries)),
        }
        cost = data["violation"] * casadi.sum1(self._x["over"] + self._x["under"])
        cost += casadi.dot(data["discharge"], constant(inverters.discharge_kw) @ devices)
        peak = casadi.SX(0, 1)
        for index, term in enumerate(terms):
            value = self._quantity(term.quantity)
            weight = data[f"weight{index}"] = casadi.SX.sym("weight")
            if term.shape == "squares":
                target = data[f"target{index}"] = casadi.SX.sym("target", value.numel())
                cost += weight * casadi.sumsqr(value - target)
            elif term.shape == "sum":
                cost += weight * casadi.sum1(value)
            else:
                unit = quantity_unit(problem, term.quantity)
                peak = value / unit - self._x["peak"]
                cost += weight * unit * self._x["peak"]

        slack = SLACK_UNIT * (self._x["under"] - self._x["over"])
        p, q = devices[inverters.p.tolist(), :], devices[inverters.q.tolist(), :]
        rows = {
            "balance": self._current_balance(data["load"]),
            "limits": _squared(self._of_voltage(limits.matrix)) + slack,
            "circles": p**2 + q**2,
            "zero": constant(inverters.zero) @ devices,
            "capped": constant(inverters.capped) @ devices,
            "peak": peak,
        }
        self.data = Layout({name: each.numel() for name, each in data.items()})
        self.rows = Layout({name: each.numel() for name, each in rows.items()})
        inputs = [x, casadi.vertcat(*data.values())]
        outputs = [casadi.densify(cost), casadi.densify(casadi.vertcat(*rows.values()))]
        self.function = casadi.Function("step", inputs, outputs, {"cse": True})

    def voltages(self, x: Floats) -> Complexes:
        """(steps, nodes) from (steps, unknowns)."""
        voltages = np.tile(self.nominal, (len(x), 1))
        change = x[:, self.unknowns["real"]] + 1j * x[:, self.unknowns["imaginary"]]
        voltages[:, self.live] += change
        return voltages

    def _of_voltage(self, matrix: sparse.sparray, offset: Complexes | float = 0.0) -> Pair:
        """matrix @ v + offset."""
        at_nominal = matrix @ self.nominal + offset
        change = (self._x["real"], self._x["imaginary"])
        real, imaginary = _times(sparse.csr_array(matrix)[:, self.live], change)
        return real + casadi.DM(at_nominal.real), imaginary + casadi.DM(at_nominal.imag)

    def _current_balance(self, multiplier: Symbol) -> Symbol:
        feeder, loads = self._problem.feeder, self._problem.feeder.load_ports
        every = np.vstack([loads.nodes.reshape(-1, 2), self._problem.fleet.ports])
        fed = np.flatnonzero(np.append(feeder.energised, False)[every].any(axis=1))
        ports, port_of = np.unique(every[fed], axis=0, return_inverse=True)
        incidence = feeder.incidence(ports)
        real, imaginary = across = self._of_voltage(incidence)
        squared = _squared(across)

        given = [
            constant(matrix / BASE_KVA) @ self._x["devices"]
            for matrix in (self._inverters.p_kw, self._inverters.q_kvar)
        ]
        p, q = casadi.SX.zeros(len(ports)), casadi.SX.zeros(len(ports))
        for index, port in zip(fed.tolist(), port_of.ravel().tolist(), strict=True):
            if index < len(loads.load):
                scale, drawn = (
                    multiplier[loads.load[index]],
                    load_power(loads, index, squared[port]),
                )
            else:
                scale, drawn = -1, tuple(each[index - len(loads.load)] for each in given)
            p[port] += scale * drawn[0]
            q[port] += scale * drawn[1]
        current = (p * real + q * imaginary) / squared, (p * imaginary - q * real) / squared

        passive = self._of_voltage(feeder.admittance[self.live], -feeder.source_current[self.live])
        taken = _times(sparse.csr_array(incidence.T)[self.live], current)
        scale = casadi.DM(np.minimum(_STIFF_PU / abs(feeder.admittance.diagonal()[self.live]), 1))
        return casadi.vertcat(*(scale * (a + b) for a, b in zip(passive, taken, strict=True)))

    def _head_power(self) -> Pair:
        feeder, p, q = self._problem.feeder, casadi.SX(0), casadi.SX(0)
        for source in feeder.sources:
            pick = feeder.incidence(np.column_stack([source.nodes, 0 * source.nodes + GROUND]))
            v = self._of_voltage(pick)
            i = self._of_voltage(sparse.csr_array(-source.y) @ pick, source.y @ source.emf)
            p += casadi.dot(v[0], i[0]) + casadi.dot(v[1], i[1])
            q += casadi.dot(v[1], i[0]) - casadi.dot(v[0], i[1])
        return p, q

    def _quantity(self, name: Quantity) -> Symbol:
        problem, devices = self._problem, self._x["devices"]
        charge, discharge = self._inverters.charge_kw, self._inverters.discharge_kw
        match name:
            case "losses_kw" | "phase_losses_kw":
                factor = loss_factor(problem.feeder, name == "losses_kw")
                return casadi.sum1(BASE_KVA * _squared(self._of_voltage(factor)))
            case "head_p_kw" | "head_q_kvar":
                return BASE_KVA * self._head_power()[name == "head_q_kvar"]
            case "voltage_squared":
                limits = problem.limits
                return _squared(self._of_voltage(limits.matrix[: len(limits.monitors)]))
            case "fleet_p_kw":
                return casadi.sum1(constant(discharge - charge) @ devices)
            case "throughput_kw":
                return constant(discharge + charge) @ devices
            case "energy_kwh":
                return self._x["soc"] * casadi.DM(problem.fleet.battery_values("kwh"))


def _times(matrix: sparse.sparray, vector: Pair) -> Pair:
    real, imaginary = constant(matrix.real), constant(matrix.imag)
    return real @ vector[0] - imaginary @ vector[1], imaginary @ vector[0] + real @ vector[1]


def _squared(vector: Pair) -> Symbol:
    return vector[0] ** 2 + vector[1] ** 2
