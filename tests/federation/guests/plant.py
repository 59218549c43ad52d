"""An outside plant in plain HELICS and plain OpenDSS, with constant load and sun."""

import json
import sys

import helics
import opendssdirect as dss

port, model = sys.argv[1:]
config = {
    "name": "guest",
    "core_type": "zmq",
    "broker_address": f"tcp://127.0.0.1:{port}",
    "uninterruptible": True,
}
federate = helics.helicsCreateValueFederateFromConfig(json.dumps(config))
subscribe = helics.helicsFederateRegisterSubscription
register = helics.helicsFederateRegisterGlobalTypePublication
layouts, answers = subscribe(federate, "feeder/layout"), subscribe(federate, "controller/setpoints")
states, results = (register(federate, key, "string") for key in ("plant/state", "plant/result"))
helics.helicsFederateEnterExecutingMode(federate)
layout = json.loads(helics.helicsInputGetString(layouts))

dss.Text.Command(f'redirect "{model}"')
dss.Text.Commands(["solve", "set controlmode=off tolerance=1e-9 maxiterations=200"])
for index, terminal in enumerate(layout["terminals"]):
    dss.Text.Command(
        f"new load.t{index} bus1={terminal['name']} phases=1 kv=2.4 kw=0 vminpu=0.5 vmaxpu=2"
    )
battery = layout["devices"][0]
soc = battery["soc"]
for step in range(layout["steps"]):
    start = step * layout["step_seconds"]
    if step:
        helics.helicsFederateRequestTime(federate, start)
    helics.helicsPublicationPublishString(states, json.dumps({"step": step, "soc": [soc]}))
    helics.helicsFederateRequestTime(federate, start + 0.002)
    answer = json.loads(helics.helicsInputGetString(answers))
    print("step", step, "applies", answer["step"])
    for index, (p, q) in enumerate(zip(answer["p_kw"], answer["q_kvar"], strict=True)):
        dss.Text.Command(f"edit load.t{index} kw={-p} kvar={-q}")
    dss.Solution.Solve()
    soc -= sum(answer["p_kw"][:3]) / 0.95 / 60 / battery["kwh"]
    volts = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    result = {
        "step": step,
        "p_kw": answer["p_kw"],
        "q_kvar": answer["q_kvar"],
        "soc": [soc],
        "node_pu": [volts[node] for node in layout["nodes"]],
        "losses_kw": dss.Circuit.Losses()[0] / 1000,
    }
    helics.helicsPublicationPublishString(results, json.dumps(result))
helics.helicsFederateDisconnect(federate)
