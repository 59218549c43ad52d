"""An optimum that shares nothing with the product: SLSQP over OpenDSS as a black box.

It takes a scenario as a plain dict, and states the objectives and device limits afresh from the
manual. Trying every choice of charging or discharging at every step makes it a mixed-integer solve.
"""

import math
from functools import cache
from itertools import product

import numpy as np
import opendssdirect
from scipy.optimize import minimize

FEEDER = """
clear
new circuit.small basekv=4.16 pu=1.02 bus1=head mvasc3=400 mvasc1=420
new linecode.three nphases=3 units=km rmatrix=(.42|.1 .41|.1 .095 .43) cmatrix=(0|0 0|0 0 0)
~ xmatrix=(.68|.3 .7|.26 .24 .69)
new line.trunk bus1=head bus2=mid linecode=three length=1.2 units=km normamps=400
new line.branch bus1=mid bus2=end linecode=three length=0.9 units=km normamps=400
new line.spur phases=1 bus1=mid.2 bus2=spur.2 rmatrix=(.8) xmatrix=(.8) cmatrix=(0) length=0.7
~ units=km normamps=400
new load.a bus1=end.1 phases=1 kv=2.4 kw=190 kvar=70 vminpu=0.8 vmaxpu=1.2
new load.b bus1=spur.2 phases=1 kv=2.4 kw=140 kvar=60 model=2
new load.c bus1=mid.3.1 phases=1 conn=delta kv=4.16 kw=160 kvar=50 vminpu=0.8 vmaxpu=1.2
set voltagebases=[4.16]
calcvoltagebases
"""
KW = 100.0  # the unit of the solver's unknowns


@cache
def _engine():
    return opendssdirect.NewContext()


class BlackBox:
    """Holds the one OpenDSS engine: finish with it before making another."""

    def __init__(self, scenario, hours):
        self.scenario, self.hours = scenario, np.array(hours)
        self.batteries, self.pvs = scenario.get("battery", []), scenario.get("pv", [])
        self.devices = [*self.batteries, *self.pvs]
        self.terminals, self.columns = [], []
        for device in self.devices:
            bus = device["bus"]
            names = [bus] if "." in bus else [f"{bus}.{phase}" for phase in (1, 2, 3)]
            self.columns.append(len(self.terminals) + np.arange(len(names)))
            self.terminals += names
        self.dss = dss = _engine()
        dss(FEEDER + "\n".join(scenario["feeder"].get("commands", [])))
        for index, terminal in enumerate(self.terminals):
            kv = 4.16 if terminal.count(".") == 2 else 2.4
            dss(f"new load.t{index} bus1={terminal} phases=1 kv={kv} kw=0 kvar=0 status=fixed")
            dss("~ vminpu=0.5 vmaxpu=2 vlowpu=0.4")
        dss("set tolerance=1e-13 maxiterations=200")
        self.flow = cache(self._flow)
        self.profile = cache(self._profile)

    def _profile(self, name):
        """Averaged over each row of the horizon. Lists have a value each quarter of an hour."""
        given = self.scenario["profiles"].get(name, 1.0)
        if not isinstance(given, list):
            return np.full(len(self.hours), float(given))
        ends = np.cumsum(self.hours * 4).round().astype(int)
        return np.array([part.mean() for part in np.split(np.array(given, float), ends)[:-1]])

    def _flow(self, step, p_kw, q_kvar):
        dss = self.dss
        for index, (p, q) in enumerate(zip(p_kw, q_kvar, strict=True)):
            dss.Loads.Name(f"t{index}")
            dss.Loads.kW(-p)
            dss.Loads.kvar(-q)
        dss.Solution.LoadMult(self.profile("load")[step])
        dss.Solution.Solve()
        own_losses, loading = 0.0, []
        for line in dss.Lines if self._needs_currents else ():
            phases = line.Phases()
            amps = np.array(dss.CktElement.CurrentsMagAng()[: 2 * phases : 2])
            own_losses += np.array(line.RMatrix()[:: phases + 1]) @ amps**2 * line.Length() / 1e3
            loading += list(amps / line.NormAmps())
        head_p, head_q = dss.Circuit.TotalPower()
        totals = dss.Circuit.Losses()[0] / 1e3, own_losses, -head_p, -head_q
        return totals, dss.Circuit.AllBusMagPu(), loading

    @property
    def weights(self):
        objective = self.scenario["controller"].get("objective", "losses")
        return {objective: 1} if isinstance(objective, str) else objective

    @property
    def _needs_currents(self):
        return "phase_losses" in self.weights or self.scenario["limits"].get("thermal")

    def network(self, p, q):
        """Per step: (losses, phase losses, head P, head Q), voltages, and loadings."""
        rows = [self.flow(step, tuple(p[step]), tuple(q[step])) for step in range(len(p))]
        return tuple(np.array(part) for part in zip(*rows, strict=True))

    def battery_kw(self, p):
        columns = self.columns[: len(self.batteries)]
        return np.array([p[:, each].sum(axis=1) for each in columns]).reshape(-1, len(p))

    def energy_kwh(self, p, ways):
        """(batteries, steps)"""
        paths = []
        for battery, net, way in zip(self.batteries, self.battery_kw(p), ways, strict=True):
            out, back = (battery.get(f"{x}_efficiency", 0.95) for x in ("discharge", "charge"))
            stored = battery.get("soc", 0.5) * battery["kwh"]
            for kw, sign, hours in zip(net, way, self.hours, strict=True):
                stored *= battery.get("retention_per_hour", 1) ** hours
                stored -= hours * kw * (1 / out if sign > 0 else back)
                paths.append(stored)
        return np.reshape(paths, (-1, len(p)))

    def objective(self, p, q, ways=None, peak=None):
        net = self.battery_kw(p)
        ways = np.sign(net) if ways is None else ways
        totals, voltages, _ = self.network(p, q)
        losses, own_losses, head_p, head_q = totals.T
        hours, profile = self.hours, self.profile
        target = [battery.get("soc_target", 0.5) * battery["kwh"] for battery in self.batteries]
        values = {
            "losses": lambda: hours @ losses,
            "phase_losses": lambda: hours @ own_losses,
            "voltage_deviation": lambda: hours @ ((voltages**2 - 1) ** 2).sum(axis=1),
            "cost": lambda: hours @ (profile("price") * head_p) / 1000,
            "peak": lambda: head_p.max() if peak is None else peak,
            "head_power": lambda: hours @ (head_p - profile("head_p_kw")) ** 2,
            "head_reactive": lambda: hours @ (head_q - profile("head_q_kvar")) ** 2,
            "fleet_power": lambda: hours @ (net.sum(axis=0) - profile("fleet_p_kw")) ** 2,
            "degradation": lambda: hours @ (ways * net).sum(axis=0),
            "soc_target": lambda: ((self.energy_kwh(p, ways)[:, -1] - target) ** 2).sum(),
        }
        return sum(weight * values[name]() for name, weight in self.weights.items())

    def limit_room(self, p, q):
        """(steps, limits) in p.u.; negative where one is violated."""
        _, voltages, loading = self.network(p, q)
        limits = self.scenario["limits"]
        rooms = [voltages - limits.get("v_min", 0.95), limits.get("v_max", 1.05) - voltages]
        return np.hstack([*rooms, 1 - loading] if limits.get("thermal") else rooms)

    def device_room(self, p, q, ways=None):
        """In kW or kWh; negative where a device is asked for too much."""
        exact = ways is None
        ways = np.sign(self.battery_kw(p)) if exact else ways
        rooms = [np.zeros(0)]
        for index, (device, columns) in enumerate(zip(self.devices, self.columns, strict=True)):
            own_p, own_q = p[:, columns], q[:, columns]
            kva, kw = device["kva"] / len(columns), device.get("kw", device["kva"])
            rooms += [(kva**2 - own_p**2 - own_q**2) / (2 * kva), kw / len(columns) - own_p]
            way = 1
            if index < len(self.batteries):
                way, stored = ways[index][:, None], self.energy_kwh(p, ways)[index]
                least = np.full(len(p), device.get("soc_min", 0.1))
                if self.scenario["controller"].get("terminal", "hold") == "hold":
                    least[-1] = device.get("soc", 0.5)
                rooms += [stored - least * device["kwh"], device["kwh"] - stored]
                rooms += [own_p + kw / len(columns), way[:, 0] * own_p.sum(axis=1)]
            else:
                sun = kw * self.profile("solar")
                rooms += [own_p, sun - own_p.sum(axis=1)]
                if not device.get("curtailable", True):
                    rooms.append(own_p - sun[:, None] / len(columns))
                if not device.get("night_vars", True):
                    rooms += [own_q[sun == 0], -own_q[sun == 0]]
            if factor := device.get("min_power_factor"):
                most = math.tan(math.acos(factor)) * (abs(own_p) if exact else way * own_p)
                rooms += [most - own_q, most + own_q]
            if exact and device.get("balanced"):
                rooms += [-np.ptp(own_p, axis=1), -np.ptp(own_q, axis=1)]
        return np.concatenate([room.ravel() for room in rooms])

    def optimum(self, violation_cost=None):
        """The least objective over all directions; with a cost, limits may be violated."""
        steps = len(self.hours)
        patterns = product((1, -1), repeat=steps * len(self.batteries))
        found = [self._solve(np.reshape(ways, (-1, steps)), violation_cost) for ways in patterns]
        return min(value for value in found if value is not None)

    def _solve(self, ways, violation_cost):
        steps, tied = len(self.hours), []
        for device, columns in zip(self.devices, self.columns, strict=True):
            tied += list(0 * columns + columns[0] if device.get("balanced") else columns)
        free, spread = np.unique(tied, return_inverse=True)
        count = 2 * steps * len(free)
        rest = np.zeros((2, steps, len(tied)))
        soft = (self.limit_room(*rest) < 0) & bool(violation_cost)
        has_peak = "peak" in self.weights
        scale = abs(self.objective(*rest)) or 1.0

        def setpoints(x):
            return KW * x[:count].reshape(2, steps, -1)[:, :, spread]

        def cost(x):
            value = self.objective(*setpoints(x), ways, KW * x[-1] if has_peak else None)
            return (
                value + (violation_cost or 0) * x[count : count + soft.sum()].sum() / 10
            ) / scale

        def room(x):
            p, q = setpoints(x)
            slack, limits = x[count : count + soft.sum()], 10 * self.limit_room(p, q)
            limits[soft] += slack
            below_peak = x[-1] - self.network(p, q)[0][:, 2] / KW if has_peak else []
            return np.r_[self.device_room(p, q, ways) / KW, limits.ravel(), slack, below_peak]

        answer = minimize(
            cost,
            np.zeros(count + soft.sum() + has_peak),
            method="SLSQP",
            bounds=[(-5, 5)] * count + [(None, None)] * (soft.sum() + has_peak),
            constraints={"type": "ineq", "fun": room},
            options={"ftol": 1e-9, "eps": 1e-6, "maxiter": 100},
        )
        return answer.fun * scale if room(answer.x).min() > -1e-6 else None
