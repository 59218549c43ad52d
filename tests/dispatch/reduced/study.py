"""A scenario planned by method `reduced` alone, with no controller or plant."""

import numpy as np

from cosim.case import load_case
from cosim.dispatch.reduced.method import Reduced
from cosim.scenario.load import load_scenario
from tests.dispatch.horizons import horizon_for, problem_of

ROOFS = "fleet=[{name='roofs',share=1,pv={kva=60},battery={kva=40,kwh=108}}]", "pv=[]", "battery=[]"
SHORT = "controller.horizon=8min"
HEAVY = "profiles.load=1.3", "profiles.price=80", "limits.v_max=1.06", "controller.objective=cost"


def jumping(foot, top=1.1):
    loads = f"batchedit load..* model=4 cvrwatts=0.8 cvrvars=3 vminpu={foot} vmaxpu={top}"
    return *ROOFS, f"feeder.commands=['{loads}']", "feeder.load_model=native", SHORT


class Study:
    def __init__(self, source, *overrides):
        self.scenario = scenario = load_scenario(source, overrides)
        self.case = case = load_case(scenario)
        self.problem = problem_of(case.feeder, case.fleet, case.limits, scenario.controller.weights)
        self.soc = case.fleet.initial_soc

    def horizon(self, step=0, **fields):
        spans, hours = self.scenario.spans_at(step), self.scenario.step_hours
        given = np.array(spans) * hours, self.case.profiles.blocks(step, spans)
        return horizon_for(self.problem, *given, start_hours=step * hours, soc=self.soc, **fields)

    def cold(self, step=0, **fields):
        horizon = self.horizon(step, **fields)
        return Reduced(horizon).plan(horizon)

    def loop(self, steps):
        method = Reduced(self.horizon())
        for step in range(steps):
            horizon = self.horizon(step)
            plan = method.plan(horizon)
            yield step, plan
            self.soc = horizon.rows(slice(1)).envelope.after(plan.p_kw[0])[0]
