"""A feeder so stiff that its head power is a plain sum, and its dispatch as a linear program."""

from datetime import timedelta

import numpy as np
from scipy.optimize import linprog

from cosim.case import load_case
from cosim.dispatch.controller import Controller
from cosim.plants.events import apply_events
from cosim.plants.plant import Plant
from cosim.scenario.schema import Scenario
from tests.dispatch.closed_loop import Loop

LOAD_KW = 60
FEEDER = f"""
clear
new circuit.stiff basekv=12.47 pu=1 bus1=head mvasc3=4000 mvasc1=4200
new line.short bus1=head bus2=site r1=0.01 x1=0.02 r0=0.01 x0=0.02 c1=0 c0=0 length=1
new load.shop bus1=site kv=12.47 kw={LOAD_KW} kvar=0
set voltagebases=[12.47]
calcvoltagebases
"""
HOUR = timedelta(hours=1)


def loop_of(spec, folder):
    (folder / "stiff.dss").write_text(FEEDER)
    controller = {"objective": "cost", "bound": False} | spec.get("controller", {})
    tables = {"feeder": {"model": str(folder / "stiff.dss")}, "controller": controller}
    case = load_case(Scenario.model_validate(spec | tables))
    return Loop(case, Plant(case), Controller(case))


def run(spec, folder):
    """The decisions and the outcomes of the whole closed loop."""
    loop, pairs = loop_of(spec, folder), []
    for step in range(loop.case.scenario.steps):
        apply_events(loop.plant, loop.case, step)
        pairs.append(loop.step())
    loop.plant.close()
    return tuple(zip(*pairs, strict=True))


class Program:
    """Steps are `hours` long. Each device adds its power to the balance at the head."""

    def __init__(self, hours, net_load_kw):
        self.hours, self.steps, self._load = hours, len(net_load_kw), net_load_kw
        self._bounds, self._costs, self._rows, self._drawn = [], [], [], []

    def battery(self, kw, kwh, final_soc=0.5):
        """It starts half full."""
        charge, discharge = self._new(0, kw), self._new(0, kw)
        self._drawn += [(charge, 1), (discharge, -1)]
        for end in range(1, self.steps + 1):
            gain = [(charge[:end], 0.95 * self.hours), (discharge[:end], -self.hours / 0.95)]
            least = 0.1 if end < self.steps else final_soc
            self._rows.append((gain, (least - 0.5) * kwh, 0.5 * kwh))

    def session(self, kw, arrive, depart, kwh, shortfall_price=1e4):
        """Times are in hours since the start."""
        ends = self.hours * np.arange(1, self.steps + 1)
        inside = (np.minimum(ends, depart) - np.maximum(ends - self.hours, arrive)).clip(0)
        power, short = self._new(0, kw * inside / self.hours), self._new(0, kwh, shortfall_price, 1)
        self._drawn.append((power, 1))
        self._rows.append(([(power, self.hours), (short, 1)], kwh, kwh))

    def least_cost(self, price, export_price, demand=(), import_kw=None):
        """`demand` pairs each charge per kW with the steps that it covers."""
        bought = self._new(0, import_kw or np.inf, price * self.hours / 1000)
        sold = self._new(0, np.inf, -export_price * self.hours / 1000)
        for step, load in enumerate(self._load):
            terms = [(each[step], -sign) for each, sign in self._drawn]
            self._rows.append(([(bought[step], 1), (sold[step], -1), *terms], load, load))
        for per_kw, covered in demand:
            peak = self._new(0, np.inf, per_kw, 1)
            self._rows += [([(peak, 1), (each, -1)], 0, 1e9) for each in bought[covered]]
        matrix = np.zeros((len(self._rows), len(self._costs)))
        for row, (terms, _, _) in zip(matrix, self._rows, strict=True):
            for columns, factor in terms:
                row[columns] = factor
        low, high = np.array([row[1:] for row in self._rows], float).T
        answer = linprog(
            self._costs, np.r_[matrix, -matrix], np.r_[high, -low], bounds=self._bounds
        )
        assert answer.success, answer.message
        return answer.fun

    def _new(self, low, high, cost=0, count=None):
        count = count or self.steps
        self._bounds += [(low, each) for each in np.broadcast_to(high, count)]
        self._costs += list(np.broadcast_to(cost, count))
        return np.arange(len(self._costs) - count, len(self._costs))
