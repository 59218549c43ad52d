"""Plain OpenDSS as the judge: every position solved, and joined by dynamic programming."""

import json
import os
from itertools import product
from pathlib import Path

import numpy as np
import opendssdirect

TAP = 0.00625


class Plain:
    """A model with its controls settled and then frozen. It shares no code with the product."""

    def __init__(self, path, commands=()):
        home = Path.cwd()
        self.dss = dss = opendssdirect.NewContext()
        dss.Basic.AllowEditor(False)
        dss(f'compile "{path}"')
        os.chdir(home)
        for command in commands:
            dss(command)
        dss("set mode=snap maxiterations=500 maxcontroliter=200\nsolve")
        dss("set controlmode=off tolerance=1e-9")
        self._injections = {}

    def position(self, unit):
        kind, _, name = unit.partition(".")
        if kind == "capacitor":
            self.dss.Capacitors.Name(name)
            return 0 if self.dss.CktElement.IsOpen(1, 0) else int(sum(self.dss.Capacitors.States()))
        self.dss.Transformers.Name(name)
        self.dss.Transformers.Wdg(2)
        return round((self.dss.Transformers.Tap() - 1) / TAP)

    def move(self, positions):
        for unit, at in positions.items():
            if at == self.position(unit):
                continue
            if unit.startswith("capacitor"):
                states = [int(step < at) for step in range(self.dss.Capacitors.NumSteps())]
                self.dss(f"edit {unit} states={states}\n{'close' if at else 'open'} {unit} 1")
            else:
                self.dss(f"edit {unit} wdg=2 tap={1 + at * TAP}")

    def inject(self, terminal, p_kw, q_kvar, device=""):
        if (device, terminal) not in self._injections:
            name = self._injections[device, terminal] = f"injection{len(self._injections)}"
            bus, *nodes = terminal.split(".")
            self.dss.Circuit.SetActiveBus(bus)
            kv = self.dss.Bus.kVBase() * (3**0.5 if len(nodes) == 2 else 1)
            self.dss(
                f"new load.{name} bus1={terminal} phases=1 kv={kv} kw=0 kvar=0 model=1"
                " status=fixed vminpu=0.3 vmaxpu=3 vlowpu=0.2"
            )
        self.dss(f"edit load.{self._injections[device, terminal]} kw={-p_kw} kvar={-q_kvar}")

    def solve(self, load):
        """The voltages of all nodes, the losses and the head power."""
        self.dss.Solution.LoadMult(load)
        self.dss.Solution.Solve()
        circuit = self.dss.Circuit
        return np.array(circuit.AllBusMagPu()), circuit.Losses()[0] / 1e3, -circuit.TotalPower()[0]


class Table:
    """Every combination of the gangs' positions, at each load and each power of one battery."""

    def __init__(self, plain, gangs, loads, terminal=None, powers=((0, 0),), skip=()):
        """`gangs` maps tuples of units to the range of their common position."""
        self.gangs, self.loads, self.powers = gangs, list(loads), np.array(powers, float)
        self.start = [[plain.position(unit) for unit in gang] for gang in gangs]
        names = plain.dss.Circuit.AllNodeNames()
        limited = np.array([name.split(".")[0] not in skip for name in names])
        rows = []
        for positions in product(*gangs.values()):
            plain.move({u: at for gang, at in zip(gangs, positions, strict=True) for u in gang})
            for power in powers:
                if terminal:
                    plain.inject(terminal, *power)
                for load in loads:
                    voltages, losses_kw, head_kw = plain.solve(load)
                    v = voltages[limited]
                    rows.append((v.min(), v.max(), losses_kw, head_kw, ((v**2 - 1) ** 2).sum()))
        shape = (*map(len, gangs.values()), len(powers), len(loads))
        self.low, self.high, self.losses, self.head, self.deviation = np.array(rows).T.reshape(
            5, *shape
        )

    def optimum(self, loads, weights, prices=None, limits=(0.95, 1.05), battery=None):
        """Over hourly rows. `battery` is a lossless one's least, first and most kWh.

        It ends no emptier than it began. The result is infinite where no schedule keeps the limits.
        """
        levels = np.unique(self.powers[:, 0])
        unit = levels[1] - levels[0] if battery else 1.0
        least, first, most = (round(kwh / unit) for kwh in battery or (0, 0, 0))
        if "peak" in weights:
            return self._with_peak(loads, weights, prices, limits)
        ranges = [np.array(each) for each in self.gangs.values()]
        price = weights.get("operations", 0)
        value = np.full((*map(len, ranges), most - least + 1), np.inf)
        away = [
            sum(abs(at - s) for s in start) for at, start in zip(ranges, self.start, strict=True)
        ]
        value[..., first - least] = price * sum(np.ix_(*away))
        for hour, load in enumerate(loads):
            for axis, (gang, at) in enumerate(zip(self.gangs, ranges, strict=True)):
                moves = price * len(gang) * abs(at[:, None] - at)
                value = np.moveaxis(value, axis, -1)
                value = np.moveaxis((value[..., None, :] + moves).min(axis=-1), -1, axis)
            cost = self._cost(load, weights, prices[hour] if prices else 0, limits)
            after = np.full_like(value, np.inf)
            for p_kw in levels:
                own = cost[..., self.powers[:, 0] == p_kw].min(axis=-1, keepdims=True)
                before = np.arange(value.shape[-1]) + round(p_kw / unit)
                inside = (before >= 0) & (before < value.shape[-1])
                after[..., inside] = np.minimum(
                    after[..., inside], value[..., before[inside]] + own
                )
            value = after
        return float(value[..., first - least :].min())

    def _with_peak(self, loads, weights, prices, limits):
        """Branch and bound over the peaks that the heaviest load allows, each as a limit."""
        rest = {name: weight for name, weight in weights.items() if name != "peak"}
        heads = self.head[..., self.loads.index(max(loads))]
        allowed = np.sort(heads[np.isfinite(self._cost(max(loads), {}, 0, limits))])
        best, waiting = np.inf, [allowed]
        while waiting:
            if not len(peaks := waiting.pop()):
                continue
            found = self.optimum(loads, rest, prices, (*limits, peaks[-1]))
            best = min(best, found + weights["peak"] * peaks[-1])
            if found + weights["peak"] * peaks[0] < best:
                waiting += [peaks[len(peaks) // 2 : -1], peaks[: len(peaks) // 2]]
        return best

    def _cost(self, load, weights, price, limits):
        at = ..., self.loads.index(load)
        cost = weights.get("cost", 0) * price / 1000 * self.head[at]
        cost += weights.get("losses", 0) * self.losses[at]
        cost += weights.get("voltage_deviation", 0) * self.deviation[at]
        kept = (self.low[at] >= limits[0]) & (self.high[at] <= limits[1])
        return np.where(kept & (self.head[at] <= (*limits, np.inf)[2]), cost, np.inf)

    def scenario(self, loads, weights, prices=None):
        """The overrides that give the product the same problem."""
        return {
            "feeder.controls": "dispatched",
            "time.step": "1h",
            "time.duration": f"{len(loads)}h",
            "controller.horizon": f"{len(loads)}h",
            "controller.objective": weights,
            "profiles.load": {"values": list(loads), "step": "1h"},
            "profiles.price": {"values": list(prices or [0] * len(loads)), "step": "1h"},
            "positions.units": [unit for gang in self.gangs for unit in gang],
            "positions.ganged": [list(gang) for gang in self.gangs if len(gang) > 1],
            "positions.rule": [
                {"units": list(gang), "lowest": min(at), "highest": max(at)}
                for gang, at in self.gangs.items()
            ],
        }


def replay_error(run, plain, load=None):
    """The largest difference of a run's voltages from those of its positions and set-points."""
    setpoints = dict(list(run.setpoints.groupby("time"))) if len(run.setpoints) else {}
    worst = 0.0
    for row in run.steps.itertuples():
        plain.move(json.loads(row.positions))
        for each in setpoints[row.time].itertuples() if setpoints else ():
            plain.inject(each.terminal, each.p_kw, each.q_kvar, each.device)
        voltages = plain.solve(row.load_pu if load is None else load[row.Index])[0]
        recorded = run.read_voltages(times=[row.time]).set_index("node")["realised_pu"]
        names = plain.dss.Circuit.AllNodeNames()
        worst = max(worst, np.abs(recorded.loc[names].to_numpy() - voltages).max())
    return worst
