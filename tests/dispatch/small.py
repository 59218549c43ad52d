"""Scenarios on the black box's feeder, planned by either method and played through the plant."""

from dataclasses import dataclass, replace

import numpy as np

from cosim.case import load_case
from cosim.dispatch.controller import Controller
from cosim.plants.plant import Plant
from cosim.scenario.schema import Scenario
from tests.dispatch.black_box import FEEDER, BlackBox

METHODS = ("reduced", "relaxed")
BATTERY = {"name": "b", "bus": "end.1", "kva": 120, "kwh": 60}
PV = {"name": "pv", "bus": "spur.2", "kva": 200}
PROFILES = {
    "load": [0.5, 1.2, 0.8],
    "solar": [0.9, 0.2, 0.0],
    "price": [20, 150, 60],
    "head_p_kw": [350, 350, 350],
    "head_q_kvar": [450, -200, 100],
    "fleet_p_kw": [-60, 150, 30],
}


def scenario(objective="losses", *, battery=(BATTERY,), pv=(PV,), commands=(), **sections):
    """Three quarters of an hour. `sections` add to the tables of those names, or are lists."""
    tables = {
        "feeder": {"commands": list(commands)},
        "time": {"step": "15min", "duration": "15min"},
        "profiles": PROFILES,
        "limits": {"v_min": 0.9, "v_max": 1.1},
        "controller": {"objective": objective, "horizon": "45min", "bound": False},
    }
    merged = {name: table | sections.get(name, {}) for name, table in tables.items()}
    return sections | merged | {"battery": list(battery), "pv": list(pv)}


def case_of(spec, folder, method="relaxed"):
    model = folder / "small.dss"
    model.write_text(FEEDER)
    feeder, controller = {"model": str(model)} | spec["feeder"], {"method": method}
    document = spec | {"feeder": feeder, "controller": spec["controller"] | controller}
    return load_case(Scenario.model_validate(document))


@dataclass
class Played:
    decision: object  # the first
    outcomes: list
    p_kw: np.ndarray
    q_kvar: np.ndarray

    @property
    def converged(self):
        """`relaxed` is called optimal only beside a near bound."""
        earned = (
            ("optimal", "feasible") if "socp_converged" in self.decision.figures else ("optimal",)
        )
        return self.decision.status in earned

    @property
    def clipped_kva(self):
        realised = np.array([outcome.p_kw + 1j * outcome.q_kvar for outcome in self.outcomes])
        return abs(realised - self.p_kw - 1j * self.q_kvar).max(initial=0)


def play(spec, folder, method, **measured):
    case = case_of(spec, folder, method)
    plant = Plant(case)
    decisions = Controller(case).decide_horizon(replace(plant.measure(), **measured))
    rows = zip(decisions, case.scenario.horizon_spans, strict=True)
    outcomes = [plant.apply(decision.setpoints, span) for decision, span in rows]
    plant.close()
    p_kw = np.array([decision.setpoints.p_kw for decision in decisions])
    q_kvar = np.array([decision.setpoints.q_kvar for decision in decisions])
    return Played(decisions[0], outcomes, p_kw, q_kvar)


def check_against_black_box(spec, folder, *, hours=(0.25,) * 3, within=None):
    """Both methods' plans are feasible in OpenDSS, and as good as its optimum.

    `within` maps a method to the share that it may lose, where that is more than 1e-4.
    """
    box = BlackBox(spec, hours)
    best, rest = box.optimum(), np.zeros((len(hours), len(box.terminals)))
    floor = 1e-6 * abs(box.objective(rest, rest))  # for an optimum of zero
    plays = {}
    for method in METHODS:
        plays[method] = played = play(spec, folder, method)
        p, q = played.p_kw, played.q_kvar
        value = box.objective(p, q)
        assert played.converged, (method, played.decision.note)
        assert abs(played.decision.objective - value) <= 1e-5 * abs(value) + floor, method
        assert box.limit_room(p, q).min() > -1e-5, method
        assert box.device_room(p, q).min() > -1e-4, (method, box.device_room(p, q).min())
        allowed = (within or {}).get(method, 1e-4) * abs(best) + floor
        assert -1e-4 * abs(best) - floor <= value - best <= allowed, (method, value, best)
    for method, played in plays.items():
        assert played.clipped_kva < 1e-6, (method, played.clipped_kva)
    return box, plays
