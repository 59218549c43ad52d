"""Small cases with taps and capacitors."""

from cosim.case import load_case
from cosim.dispatch.controller import Controller
from cosim.plants.events import apply_events
from cosim.plants.plant import Plant
from cosim.scenario.load import load_scenario

REGULATORS = [f"transformer.reg{n}" for n in (1, 2, 3)]
SWINGS = [0.3, 0.9, 0.25, 1.0, 0.5, 0.2, 0.8, 0.4]
DEVICES = {
    "battery": [{"name": "b", "bus": "675", "kva": 300, "kwh": 600}],
    "pv": [{"name": "pv", "bus": "611.3", "kva": 200}],
}


def scenario_of(keys=None, loads=SWINGS, step="1h"):
    """IEEE 13 with no devices, and one step for each load."""
    base = {
        "battery": [],
        "pv": [],
        "limits": {},
        "feeder.controls": "dispatched",
        "time.start": "2026-06-21T00:00",
        "time.step": step,
        "time.duration": f"{len(loads) * int(step.rstrip('hmins'))}{step.lstrip('0123456789')}",
        "profiles.load": {"values": list(loads), "step": step},
        "profiles.solar": 0.8,
        "profiles.price": 100,
        "controller.horizon": [f"3x{step}"],
        "controller.objective": {"cost": 1, "operations": 0.1},
    }
    return load_scenario("ieee13", base | (keys or {}))


def case_of(*arguments, **more):
    return load_case(scenario_of(*arguments, **more))


def closed_loop(case):
    """Lists of the decisions and of the outcomes."""
    plant, controller, pairs = Plant(case), Controller(case), []
    for step in range(case.scenario.steps):
        apply_events(plant, case, step)
        decision = controller.decide(plant.measure())
        assert not decision.status.startswith("fallback"), decision.note
        pairs.append((decision, plant.apply(decision.setpoints)))
    plant.close()
    return tuple(map(list, zip(*pairs, strict=True)))


def planned(case):
    return Controller(case).decide_horizon(Plant(case).measure())


def worst_prediction(decisions, outcomes):
    return max(
        abs(decision.predicted_pu - outcome.node_pu).max()
        for decision, outcome in zip(decisions, outcomes, strict=True)
    )
