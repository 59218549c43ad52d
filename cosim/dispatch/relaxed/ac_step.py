"""One step of the exact AC problem, as casadi expressions in rectangular node voltages."""

from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats
from cosim.dispatch.model.costs import quantity_rows
from cosim.dispatch.model.problem import Horizon
from cosim.dispatch.model.scaling import quantity_unit
from cosim.dispatch.model.terms import HEAD, LOSSES, Term
from cosim.dispatch.relaxed.squared_limits import unbalance_scale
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
class Parts:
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

    def __init__(self, first: Horizon, device_rows: sparse.csr_array, nominal: Complexes) -> None:
        self._problem, self.nominal = first.problem, nominal
        problem, variables = first.problem, first.problem.variables
        self.live = np.flatnonzero(problem.feeder.energised)
        self.kwh = problem.fleet.store_values("kva")  # each energy is in hours at the rating
        # Each maximum has an unknown and a row: an excess, or a peak's level.
        self.maxima = [index for index, term in enumerate(first.terms) if not term.is_smooth]
        self.unknowns = Parts(
            {
                "real": len(self.live),
                "imaginary": len(self.live),
                "devices": variables.size,
                "over": len(problem.limits.names),
                "under": len(problem.limits.names),
                "energy": len(self.kwh),
                "maxima": len(self.maxima),
            }
        )
        x = casadi.SX.sym("x", self.unknowns.size)
        self._x = {name: x[self.unknowns[name], :] for name in self.unknowns.sizes}
        devices = self._x["devices"]
        sizes = {"load": len(problem.feeder.loads), "violation": 1, "penalties": variables.size}
        sizes |= {
            "available": len(variables.sharing),
            "hours": len(self.kwh),
            "retention": len(self.kwh),
        }
        data = {name: casadi.SX.sym(name, size) for name, size in sizes.items()}
        cost = data["violation"] * casadi.sum1(self._x["over"] + self._x["under"])
        cost += casadi.dot(data["penalties"], devices)
        maxima = [casadi.SX(0, 1)]
        for index, term in enumerate(first.terms):
            value, unit = self._quantity(term), quantity_unit(first, term)
            weight = data[f"weight{index}"] = casadi.SX.sym("weight", value.numel())
            if term.shape == "linear":
                cost += casadi.dot(weight, value)
            elif term.shape == "quadratic":
                target = data[f"target{index}"] = casadi.SX.sym("target", value.numel())
                cost += casadi.dot(weight, (value - target) ** 2)
            else:
                relative = data[f"relative{index}"] = casadi.SX.sym("relative")
                highest = self._x["maxima"][self.maxima.index(index)]
                maxima.append(relative * value / unit - highest)
                cost += weight * unit * highest

        p, q = (devices[each.tolist(), :] for each in variables.circles.T)
        kva = problem.fleet.values("kva")[variables.sharing]
        fair = constant(variables.net_kw[variables.sharing]) @ devices
        fair += data["available"] * casadi.sum1(devices[variables.share.tolist(), :])
        rows = {
            "balance": self._current_balance(data["load"]),
            "limits": self._limited() + SLACK_UNIT * (self._x["under"] - self._x["over"]),
            "circles": p**2 + q**2,
            "devices": constant(device_rows) @ devices,
            "fair": fair / casadi.DM(kva),
            "maxima": casadi.vertcat(*maxima),
        }
        self.data = Parts({name: each.numel() for name, each in data.items()})
        self.rows = Parts({name: each.numel() for name, each in rows.items()})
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
            for matrix in (self._problem.variables.p_kw, self._problem.variables.q_kvar)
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

    def _limited(self) -> Symbol:
        limits = self._problem.limits
        squared = _squared(self._of_voltage(limits.matrix))
        own, against = map(casadi.DM, unbalance_scale(limits))
        parts = [squared[: limits.unbalance.start, :]]
        if limits.positive_sequence.shape[0]:
            positive = _squared(self._of_voltage(limits.positive_sequence))
            parts.append(own * squared[limits.unbalance, :] - against * positive)
        parts += [2 * slope * BASE_KVA * self._head_power()[0] for slope in limits.head_slope]
        return casadi.vertcat(*parts)

    def _quantity(self, term: Term) -> Symbol:
        problem = self._problem
        if term.quantity in LOSSES:
            factor = loss_factor(problem.feeder, term.quantity == "losses_kw")
            return casadi.sum1(BASE_KVA * _squared(self._of_voltage(factor)))
        if term.quantity in HEAD:
            return BASE_KVA * self._head_power()[HEAD.index(term.quantity)]
        if term.quantity == "voltage_squared":
            return _squared(self._of_voltage(problem.limits.matrix[problem.limits.voltages]))
        on_devices, on_energy = map(constant, quantity_rows(problem.variables, term))
        return on_devices @ self._x["devices"] + on_energy @ (
            self._x["energy"] * casadi.DM(self.kwh)
        )


def _times(matrix: sparse.sparray, vector: Pair) -> Pair:
    real, imaginary = constant(matrix.real), constant(matrix.imag)
    return real @ vector[0] - imaginary @ vector[1], imaginary @ vector[0] + real @ vector[1]


def _squared(vector: Pair) -> Symbol:
    return vector[0] ** 2 + vector[1] ** 2
