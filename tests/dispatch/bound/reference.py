"""The whole multi-period problem in node voltages, for IPOPT from many starts."""

import casadi as ca
import numpy as np
from scipy import sparse

from cosim.dispatch.model.problem import Prices
from cosim.dispatch.model.variables import FAIR_SPREAD
from cosim.network.feeder import BASE_KVA
from cosim.network.quantities import loss_factor


def times(matrix, z):
    """A complex matrix times a (real, imaginary) pair."""
    matrix = sparse.csc_matrix(matrix)
    a, b = ca.DM(sparse.csc_matrix(matrix.real)), ca.DM(sparse.csc_matrix(matrix.imag))
    return a @ z[0] - b @ z[1], a @ z[1] + b @ z[0]


def load_power(laws, port, u, side):
    def region(r):
        terms = getattr(laws.polynomial[port, r], side)
        exponent = laws.exponents[port, int(side == "imag")]
        value = terms[0] + terms[1] * u + terms[2] * u**2
        value += getattr(laws.power_law[port, r], side) * u**exponent
        fades = r > 0 and laws.cutoff[port] > 0
        return value * (1 + ca.tanh(500 * (u - laws.cutoff[port]))) / 2 if fades else value

    value = region(0)
    for r, edge in enumerate(laws.edges[port], 1):
        value = ca.if_else(u > min(edge, 1e9), region(r), value)
    return value


class Reference:
    def __init__(self, horizon):
        self.horizon = horizon
        self.rows, self.low, self.high, self.marks = [], [], [], {}
        problem = horizon.problem
        steps, nodes, fleet = len(horizon.hours), len(problem.feeder.nodes), problem.fleet
        terminals = len(fleet.terminals)
        sizes = [terminals] * 2 + [nodes] * 2 + [terminals] * 2 + [len(fleet.stores), 1]
        self.shapes = [(steps, size) for size in sizes]
        x = [ca.SX.sym("x", size, steps) for size in sizes]  # power is per unit
        quantities = [self.step(t, *(each[:, t] for each in x), x[6]) for t in range(steps)]
        self.levels = []  # the variables that lie above each maximum
        objective = sum(self.term(k, each, quantities) for k, each in enumerate(horizon.terms))
        nlp = {
            "x": ca.vertcat(*map(ca.vec, x), *self.levels),
            "f": objective,
            "g": ca.vertcat(*self.rows),
        }
        options = {"print_level": 0, "sb": "yes", "max_iter": 80, "bound_relax_factor": 0}
        self.solver = ca.nlpsol("nlp", "ipopt", nlp, {"ipopt": options, "print_time": False})

    def term(self, index, term, quantities):
        fleet, total = self.horizon.problem.fleet, 0
        if term.shape == "peak":
            self.levels.append(total := ca.SX.sym("peak"))
            self.require(total, term.weight.max() * term.floor / BASE_KVA, np.inf)
        for t, values in enumerate(quantities):
            value = values["net_kw" if term.quantity == "total_kw" else term.quantity]
            if not term.on_network:
                by_store = term.quantity in ("throughput_kw", "energy_kwh")
                value = value[
                    np.searchsorted(fleet.stores, term.members) if by_store else term.members
                ]
                value = value if term.is_per_member else ca.sum1(value)
            if term.shape == "peak":
                least = 0 if term.weight[t, 0] else -np.inf
                self.require(total - term.weight[t] * value / BASE_KVA, least, np.inf, (index, t))
                continue
            over = value - np.broadcast_to(term.target, (len(quantities), value.numel()))[t]
            if term.shape == "excess":
                self.levels.append(level := ca.SX.sym("excess"))
                self.require(ca.vertcat(level, level - over / BASE_KVA), 0, np.inf)
                over = BASE_KVA * level
            total += ca.sum1(term.weight[t] * (over**2 if term.shape == "quadratic" else over))
        return total * (BASE_KVA if term.shape == "peak" else 1)

    def require(self, value, low, high, mark=None):
        count = value.numel()
        self.marks[mark] = slice(len(self.low), len(self.low) + count)
        self.rows.append(value)
        self.low.extend(np.broadcast_to(low, count))
        self.high.extend(np.broadcast_to(high, count))

    def step(self, t, p, q, real, imag, charge, discharge, energy, lost, energies):
        horizon, problem, v = self.horizon, self.horizon.problem, (real, imag)
        feeder, fleet, laws = problem.feeder, problem.fleet, problem.feeder.load_ports
        across = feeder.incidence(np.vstack([laws.nodes, fleet.ports]))
        u = times(across, v)
        squared = u[0] ** 2 + u[1] ** 2
        drawn = [
            [
                horizon.conditions.load[t, load]
                * load_power(laws, k, ca.sqrt(squared[k]) / laws.v_nominal[k], side)
                for k, load in enumerate(laws.load)
            ]
            for side in ("real", "imag")
        ]
        s = ca.vertcat(-ca.vertcat(*drawn[0]), p), ca.vertcat(-ca.vertcat(*drawn[1]), q)
        current = (s[0] * u[0] + s[1] * u[1]) / squared, (s[0] * u[1] - s[1] * u[0]) / squared
        flowing, injected = times(feeder.admittance, v), times(across.T, current)
        for side, source in enumerate((feeder.source_current.real, feeder.source_current.imag)):
            self.require(flowing[side] - injected[side], source, source)
        limits = problem.limits
        limited = sum(part**2 for part in times(limits.matrix, v))
        if limits.positive_sequence.shape[0]:
            limited[limits.unbalance] /= sum(part**2 for part in times(limits.positive_sequence, v))
        rows = slice(limits.head.start)
        scale = np.ones(limits.head.start)
        scale[limits.unbalance] = horizon.upper[limits.unbalance] ** -2.0
        low, high = (scale * each[rows] ** 2 for each in (horizon.lower, horizon.upper))
        self.require(limited * scale, low, high, ("limits", t))

        self.inverters(t, p, q)
        envelope, value = horizon.envelope, fleet.store_values
        summed = ca.DM(np.eye(len(fleet.devices))[fleet.owner].T)
        net, available = summed @ p, envelope.power.available_kw[t] / BASE_KVA
        for k in np.setdiff1d(np.arange(len(fleet.devices)), fleet.stores):
            self.require(net[k], -np.inf, available[k])
        self.require(lost, 0, 1)
        for k in problem.variables.sharing:
            self.require(
                net[k] + available[k] * lost, (1 - FAIR_SPREAD) * available[k], available[k]
            )
        self.require(ca.DM(legs(fleet)) @ (p - discharge + charge), 0, 0)
        self.require(ca.vertcat(charge, discharge), 0, 10, ("flows", t))
        charge, discharge = ((summed @ each)[fleet.stores] for each in (charge, discharge))
        left = envelope.energy.inflow_kwh[t] / BASE_KVA
        left = energies[:, t - 1] * envelope.energy.retention[t] + left if t else ca.DM(left)
        spent = discharge / value("discharge_efficiency") - charge * value("charge_efficiency")
        self.require(energy - left + horizon.hours[t] * spent, 0, 0, ("energy", t))
        self.require(energy, *(kwh[t] / BASE_KVA for kwh in energy_range(horizon)))

        inner = times(feeder.stamp(feeder.sources), v)
        head = ca.DM(feeder.source_current.real) - inner[0], feeder.source_current.imag - inner[1]
        head_kw = BASE_KVA * (ca.dot(real, head[0]) + ca.dot(imag, head[1]))
        for offset, slope in zip(limits.head_offset, limits.head_slope, strict=True):
            self.require(offset + slope * head_kw, -np.inf, 1)
        return {
            "losses_kw": BASE_KVA * sum(map(ca.sumsqr, times(loss_factor(feeder), v))),
            "phase_losses_kw": BASE_KVA * sum(map(ca.sumsqr, times(loss_factor(feeder, False), v))),
            "head_p_kw": head_kw,
            "head_q_kvar": BASE_KVA * (ca.dot(imag, head[0]) - ca.dot(real, head[1])),
            "voltage_squared": limited[: len(problem.limits.monitors)],
            "net_kw": BASE_KVA * net,
            "throughput_kw": BASE_KVA * (charge + discharge),
            "energy_kwh": BASE_KVA * energy,
        }

    def inverters(self, t, p, q):
        envelope, fleet = self.horizon.envelope, self.horizon.problem.fleet
        self.require(p, envelope.p_min_kw[t] / BASE_KVA, envelope.p_max_kw[t] / BASE_KVA)
        self.require(p**2 + q**2, -np.inf, (envelope.kva[t] / BASE_KVA) ** 2)
        given, absorbed = (fleet.shared(fleet.values(k)) for k in ("kvar_max", "kvar_max_absorbed"))
        self.require(q, -absorbed / BASE_KVA, given / BASE_KVA)
        for k, (owner, ratio) in enumerate(zip(fleet.owner, fleet.q_per_p, strict=True)):
            if np.isfinite(ratio) and envelope.p_min_kw[t, k] * envelope.p_max_kw[t, k] < 0:
                self.require(ratio**2 * p[k] ** 2 - q[k] ** 2, 0, np.inf)
            elif np.isfinite(ratio):
                size = p[k] if envelope.p_min_kw[t, k] >= 0 else -p[k]
                self.require(ratio * size + ca.vertcat(q[k], -q[k]), 0, np.inf)
            if k and fleet.owner[k - 1] == owner and fleet.devices[owner].balanced:
                self.require(ca.vertcat(p[k] - p[k - 1], q[k] - q[k - 1]), 0, 0)

    def plans(self, starts, seed=0):
        """Local optima with their prices, best first: those that real stores can follow."""
        horizon, rng, found = self.horizon, np.random.default_rng(seed), []
        fleet = horizon.problem.fleet
        for start in range(starts):
            p, q = rng.uniform(-0.7, 0.7, (2, *self.shapes[0])) * horizon.envelope.kva
            v = horizon.evaluate(p, q).voltages
            v = v * (1 + 0.1 * (start % 2) * rng.normal(size=(*v.shape, 2)).view(complex)[..., 0])
            parts = [p / BASE_KVA, q / BASE_KVA, v.real, v.imag, *map(np.zeros, self.shapes[4:])]
            parts.append(np.zeros(len(self.levels)))
            guess = np.concatenate([np.ravel(part) for part in parts])
            high = np.array(self.high)
            for _ in range(2):  # the second time, no store may charge and discharge at once
                answer = self.solver(x0=guess, lbg=self.low, ubg=high)
                plan = self.plan(answer["x"].full().ravel(), answer["lam_g"].full().ravel())
                if feasible(horizon, plan):
                    found.append(plan)
                    break
                for t, net in enumerate(plan.p_kw @ legs(fleet).T @ legs(fleet)):
                    high[self.marks["flows", t]][np.r_[net > 0, net <= 0]] = 1e-10
        return sorted(found, key=lambda plan: plan.objective)

    def plan(self, x, duals):
        def prices(name):
            return np.array([duals[self.marks[name, t]] for t in range(self.shapes[0][0])])

        p, q = BASE_KVA * x[: 2 * np.prod(self.shapes[0])].reshape(2, *self.shapes[0])
        slopes = {
            index: -prices(index) * term.weight / BASE_KVA
            for index, term in enumerate(self.horizon.terms)
            if term.shape == "peak"
        }
        voltages = self.horizon.evaluate(p, q).voltages
        limits = 2 * prices("limits") * self.horizon.problem.limits.magnitudes(voltages)
        limits = np.pad(limits, ((0, 0), (0, len(self.horizon.problem.limits.head_slope))))
        found = Prices(limits, prices("energy") / BASE_KVA, slopes)
        return self.horizon.evaluate(p, q, voltages, prices=found)


def legs(fleet):
    """A row for each set of terminals whose power is netted before the efficiencies apply."""
    apart = fleet.having("losses_per_terminal")[fleet.owner]
    label = np.where(apart, -1 - np.arange(len(apart)), fleet.owner)
    return 1.0 * (np.unique(label)[:, None] == label)


def energy_range(horizon):
    return horizon.envelope.least_kwh, horizon.envelope.energy.ceiling_kwh


def feasible(horizon, plan):
    given, (low, high) = (plan.p_kw, plan.q_kvar), energy_range(horizon)
    path, rounding = horizon.envelope.energy_kwh(plan.p_kw), 1e-8 * high
    if not np.allclose(horizon.envelope.clip(*given), given, rtol=0, atol=1e-4):
        return False
    if len(sharing := horizon.problem.variables.sharing):
        available = horizon.envelope.power.available_kw[:, sharing]
        lost = horizon.envelope.curtailed_kw(plan.p_kw)[:, sharing] / available
        if np.ptp(lost, axis=1).max() > FAIR_SPREAD + 1e-7:
            return False
    return (
        plan.violation.max() < 1e-8 and ((path > low - rounding) & (path < high + rounding)).all()
    )
