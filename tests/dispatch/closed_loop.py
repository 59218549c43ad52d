"""Controller and plant in one process, on a real engine."""

from dataclasses import dataclass

import numpy as np

from cosim.case import Case, load_case
from cosim.dispatch.controller import Controller
from cosim.plants.plant import Plant
from cosim.scenario.load import load_scenario


@dataclass
class Loop:
    case: Case
    plant: Plant
    controller: Controller

    @classmethod
    def of(cls, *overrides, scenario="ieee13"):
        short = ["time.duration=10min", "controller.horizon=4min", "controller.bound=false"]
        if scenario == "ieee13":  # so that its batteries move real power
            short += ["controller.objective=losses", "battery.0.losses_per_terminal=false"]
        case = load_case(load_scenario(scenario, [*short, *overrides]))
        return cls(case, Plant(case), Controller(case))

    def step(self):
        decision = self.controller.decide(self.plant.measure())
        return decision, self.plant.apply(decision.setpoints)

    def run(self, steps=None):
        """Lists of the decisions and of the outcomes."""
        pairs = [self.step() for _ in range(steps or self.case.scenario.steps)]
        return tuple(map(list, zip(*pairs, strict=True)))

    def limited_pu(self, outcomes):
        return np.array([outcome.monitor_pu[self.case.limits.monitors] for outcome in outcomes])


def prediction_error(decision, outcome):
    return np.abs(decision.predicted_pu - outcome.node_pu).max()
