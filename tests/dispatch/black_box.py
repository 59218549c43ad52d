"""An optimum that shares nothing with the product: SLSQP over OpenDSS as a black box.

It takes a scenario as a plain dict, and states the objectives and device limits afresh from the
manual. Trying every choice of charging or discharging at every step makes it a mixed-integer solve.

Powers have the shape (steps, terminals). Any axes before those hold several plans, so that one call
gives all the finite differences of a gradient.
"""

import math
from datetime import datetime, timedelta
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
START = datetime(2026, 6, 21, 12)
HOUR = timedelta(hours=1)


@cache
def _engine():
    return opendssdirect.NewContext()


def _joined(parts, plans):
    """All the values of each plan in a row. `plans` is the shape of the leading axes."""
    return np.concatenate([np.reshape(part, (*plans, -1)) for part in parts], axis=-1)


def _or_zero(values):
    return np.concatenate([np.zeros((*values.shape[:-1], 1)), values], axis=-1)


class BlackBox:
    """Holds the one OpenDSS engine: finish with it before making another."""

    def __init__(self, scenario, hours):
        self.scenario, self.hours = scenario, np.array(hours)
        self.batteries, self.pvs = scenario.get("battery", []), scenario.get("pv", [])
        self.evs = [{"balanced": True, "min_power_factor": 1} | e for e in scenario.get("ev", [])]
        self.devices = [*self.batteries, *self.pvs, *self.evs]
        self.terminals, self.columns = [], []
        for device in self.devices:
            bus = device["bus"]
            names = [bus] if "." in bus else [f"{bus}.{phase}" for phase in (1, 2, 3)]
            self.columns.append(len(self.terminals) + np.arange(len(names)))
            self.terminals += names
        # The columns whose summed power has one direction at each step, with their device.
        self.legs = [
            (index, each)
            for index, (device, columns) in enumerate(zip(self.devices, self.columns, strict=True))
            if index < len(self.batteries) or device.get("bidirectional")
            for each in (columns[:, None] if device.get("losses_per_terminal") else [columns])
        ]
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
            loading += list(amps / line.NormAmps()) * self.scenario["limits"].get("thermal", 0)
        head_p, head_q = dss.Circuit.TotalPower()
        totals = dss.Circuit.Losses()[0] / 1e3, own_losses, -head_p, -head_q
        if most := self.scenario["limits"].get("unbalance"):
            for bus in ("head", "mid", "end"):
                dss.Circuit.SetActiveBus(bus)
                _, positive, negative = dss.Bus.SeqVoltages()
                loading.append(1 + negative / positive - most)
        return totals, dss.Circuit.AllBusMagPu(), loading

    @property
    def weights(self):
        objective = self.scenario["controller"].get("objective", "losses")
        return {objective: 1} if isinstance(objective, str) else objective

    @property
    def _needs_currents(self):
        return "phase_losses" in self.weights or self.scenario["limits"].get("thermal")

    def network(self, p, q):
        """Per step: (losses, phase losses, head P, head Q), voltages, and sizes limited to 1."""
        steps, count = p.shape[-2], math.prod(p.shape[:-1])
        powers = zip(*(each.reshape(count, -1).tolist() for each in (p, q)), strict=True)
        rows = [self.flow(row % steps, *map(tuple, both)) for row, both in enumerate(powers)]
        return tuple(np.reshape(part, (*p.shape[:-1], -1)) for part in zip(*rows, strict=True))

    def _summed(self, p, groups):
        """(steps, groups of columns)"""
        sums = [p[..., columns].sum(axis=-1, keepdims=True) for columns in groups]
        return np.concatenate([p[..., :0], *sums], axis=-1)

    def leg_kw(self, p):
        """(legs, steps)"""
        return self._summed(p, [columns for _, columns in self.legs]).swapaxes(-1, -2)

    def stored_kw(self, index, p, ways, out, back):
        """What reaches one device's cells at each step."""
        if own := [place for place, leg in enumerate(self.legs) if leg[0] == index]:
            return (-self.leg_kw(p) * np.where(ways > 0, 1 / out, back))[..., own, :].sum(axis=-2)
        return -p[..., self.columns[index]].sum(axis=-1)

    def energy_kwh(self, p, ways):
        """(batteries, steps)"""
        paths = np.zeros((*p.shape[:-2], len(self.batteries), len(self.hours)))
        for index, battery in enumerate(self.batteries):
            out, back = (battery.get(f"{x}_efficiency", 0.95) for x in ("discharge", "charge"))
            stored = battery.get("soc", 0.5) * battery["kwh"]
            kw = self.stored_kw(index, p, ways, out, back)
            for step, hours in enumerate(self.hours):
                kept = stored * battery.get("retention_per_hour", 1) ** hours
                paths[..., index, step] = stored = kept + hours * kw[..., step]
        return paths

    def sun_kw(self):
        """(steps, PVs)"""
        return np.outer(self.profile("solar"), [pv.get("kw", pv["kva"]) for pv in self.pvs])

    def pv_kw(self, p):
        return self._summed(p, self.columns[len(self.batteries) :][: len(self.pvs)])

    def kinks(self, head_p):
        """The objective's parts that are the highest of some values: (weight, those values)."""
        weight, kinks = self.weights.get("cost", 0), []
        if "peak" in self.weights:
            kinks.append((self.weights["peak"], head_p))
        if weight and "export_price" in self.scenario["profiles"]:
            dearer = weight * self.hours * (self.profile("price") - self.profile("export_price"))
            kinks += [(w / 1000, _or_zero(head_p[..., [step]])) for step, w in enumerate(dearer)]
        starts = [f"{START + HOUR * h:%H:%M}" for h in np.cumsum(self.hours) - self.hours]
        for charge in self.scenario.get("demand_charge", []):
            first, stop = charge.get("hours", "00:00-24:00").split("-")
            counted = [first <= start < stop for start in starts]
            kinks.append((weight * charge["per_kw"], _or_zero(head_p[..., counted])))
        return kinks

    def objective(self, p, q, ways=None, levels=None):
        """`levels` stand in for the highest values of the `kinks`."""
        of_battery = np.array([index < len(self.batteries) for index, _ in self.legs], bool)
        ways = np.sign(self.leg_kw(p)) if ways is None else ways
        net = self.leg_kw(p)[..., of_battery, :]
        totals, voltages, _ = self.network(p, q)
        losses, own_losses, head_p, head_q = np.moveaxis(totals, -1, 0)
        hours, profile = self.hours, self.profile
        earned = "export_price" if "export_price" in self.scenario["profiles"] else "price"
        target = [battery.get("soc_target", 0.5) * battery["kwh"] for battery in self.batteries]
        values = {
            "losses": lambda: losses @ hours,
            "phase_losses": lambda: own_losses @ hours,
            "voltage_deviation": lambda: ((voltages**2 - 1) ** 2).sum(axis=-1) @ hours,
            "cost": lambda: (profile(earned) * head_p) @ hours / 1000,
            "peak": lambda: 0,
            "curtailment": lambda: (self.sun_kw() - self.pv_kw(p)).sum(axis=-1) @ hours,
            "head_power": lambda: (head_p - profile("head_p_kw")) ** 2 @ hours,
            "head_reactive": lambda: (head_q - profile("head_q_kvar")) ** 2 @ hours,
            "fleet_power": lambda: (net.sum(axis=-2) - profile("fleet_p_kw")) ** 2 @ hours,
            "degradation": lambda: (ways[..., of_battery, :] * net).sum(axis=-2) @ hours,
            "soc_target": lambda: ((self.energy_kwh(p, ways)[..., -1] - target) ** 2).sum(axis=-1),
        }
        kinks = self.kinks(head_p)
        levels = [each.max(axis=-1) for _, each in kinks] if levels is None else levels
        smooth = sum(weight * values[name]() for name, weight in self.weights.items())
        return smooth + sum(w * level for (w, _), level in zip(kinks, levels, strict=True))

    def limit_room(self, p, q):
        """(steps, limits) in p.u.; negative where one is violated."""
        totals, voltages, loading = self.network(p, q)
        limits = self.scenario["limits"]
        rooms = [voltages - limits.get("v_min", 0.95), limits.get("v_max", 1.05) - voltages]
        for key, sign in (("import_kw", 1), ("export_kw", -1)):
            if key in limits:
                rooms.append((limits[key] - sign * totals[..., 2:3]) / max(limits[key], 100))
        return np.concatenate([*rooms, 1 - loading], axis=-1)

    def device_room(self, p, q, ways=None):
        """In kW or kWh; negative where a device is asked for too much."""
        exact = ways is None
        ways = np.sign(self.leg_kw(p)) if exact else ways
        rooms = [ways * self.leg_kw(p), *self._fair_room(p)]
        for index, (device, columns) in enumerate(zip(self.devices, self.columns, strict=True)):
            own_p, own_q = p[..., columns], q[..., columns]
            kva, kw = device["kva"] / len(columns), device.get("kw", device["kva"])
            rooms += [(kva**2 - own_p**2 - own_q**2) / (2 * kva), kw / len(columns) - own_p]
            own_ways = ways[[leg[0] == index for leg in self.legs]].T
            way = own_ways if own_ways.size else -1 if "sessions" in device else 1
            if "sessions" in device:
                rooms += self._ev_room(index, p, q, ways)
            elif index < len(self.batteries):
                stored = self.energy_kwh(p, ways)[..., index, :]
                least = np.full(len(self.hours), device.get("soc_min", 0.1))
                if self.scenario["controller"].get("terminal", "hold") == "hold":
                    least[-1] = device.get("soc", 0.5)
                rooms += [stored - least * device["kwh"], device["kwh"] - stored]
                rooms.append(own_p + kw / len(columns))
            else:
                sun = kw * self.profile("solar")
                rooms += [own_p, sun - own_p.sum(axis=-1)]
                if not device.get("curtailable", True):
                    rooms.append(own_p - sun[:, None] / len(columns))
                if not device.get("night_vars", True):
                    rooms += [own_q[..., sun == 0, :], -own_q[..., sun == 0, :]]
            if factor := device.get("min_power_factor"):
                most = math.tan(math.acos(factor)) * (abs(own_p) if exact else way * own_p)
                rooms += [most - own_q, most + own_q]
            if exact and device.get("balanced"):
                rooms += [-np.ptp(own_p, axis=-1), -np.ptp(own_q, axis=-1)]
        return _joined(rooms, p.shape[:-2])

    def _fair_room(self, p):
        """The shares that any two PVs lose in a step are within half a point."""
        if not self.scenario["controller"].get("fair_curtailment"):
            return []
        sunny = self.profile("solar") > 0
        share = self.pv_kw(p)[..., sunny, :] / self.sun_kw()[sunny]
        return [KW * (0.005 - share[..., :, None] + share[..., None, :])]

    def _ev_room(self, index, p, q, ways):
        """No two of its sessions may share a step."""
        ev, ends = self.devices[index], np.cumsum(self.hours)
        own_p, own_q = (each[..., self.columns[index]].sum(axis=-1) for each in (p, q))
        gained = self.hours * self.stored_kw(
            index, p, ways, ev.get("round_trip_efficiency", 0.9), 1
        )
        rooms, plugged = [], 0
        for session in ev["sessions"]:
            arrive, depart = ((session[key] - START) / HOUR for key in ("arrive", "depart"))
            inside = (np.minimum(ends, depart) - np.maximum(ends - self.hours, arrive)).clip(0)
            so_far = np.cumsum(gained[..., inside > 0], axis=-1)
            plugged = plugged + inside / self.hours
            rooms += [session["kwh"] - so_far, so_far + ev.get("discharge_kwh", 0)]
            rooms.append(so_far[..., -1:] - session["kwh"] + 1e-7)
        most = plugged * ev.get("kw", ev["kva"])
        rooms += [own_p + most, most * ev.get("bidirectional", 0) - own_p]
        return [*rooms, ((plugged * ev["kva"]) ** 2 - own_p**2 - own_q**2) / ev["kva"]]

    def optimum(self, violation_cost=None):
        """The least objective over all directions; with a cost, limits may be violated."""
        steps = len(self.hours)
        patterns = product((1, -1), repeat=steps * len(self.legs))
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
        kinks, first_level = len(self.kinks(np.zeros(steps))), count + soft.sum()
        broken = (violation_cost or 0) * -self.limit_room(*rest)[soft].sum()
        scale = abs(self.objective(*rest)) + broken or 1.0

        def unknowns(x):
            powers = KW * x[..., :count].reshape(*x.shape[:-1], 2, steps, -1)[..., spread]
            return *np.moveaxis(powers, -3, 0), x[..., count:first_level], x[..., first_level:].T

        def cost(x):
            p, q, slack, levels = unknowns(x)
            value = self.objective(p, q, ways, KW * levels)
            return (value + (violation_cost or 0) * slack.sum(axis=-1) / 10) / scale

        def room(x):
            p, q, slack, levels = unknowns(x)
            limits = 10 * self.limit_room(p, q)
            limits[..., soft] += slack
            head_kinks = self.kinks(self.network(p, q)[0][..., 2]) if kinks else []
            pairs = zip(levels[..., None], head_kinks, strict=True)
            below = [level - values / KW for level, (_, values) in pairs]
            return _joined([self.device_room(p, q, ways) / KW, limits, slack, *below], x.shape[:-1])

        answer = minimize(
            cost,
            np.zeros(first_level + kinks),
            jac=_differences(cost),
            method="SLSQP",
            bounds=[(-5, 5)] * count + [(None, None)] * (soft.sum() + kinks),
            constraints={"type": "ineq", "fun": room, "jac": _differences(room)},
            options={"ftol": 1e-9, "maxiter": 100},
        )
        return answer.fun * scale if room(answer.x).min() > -1e-6 else None


def _differences(function, step=1e-6):
    def derivative(x):
        values = function(np.vstack([x, x + step * np.eye(len(x))]))
        return (values[1:] - values[0]).T / step

    return derivative
