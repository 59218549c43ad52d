"""An outside controller with a period, which answers step k with k + 1 kW on each terminal."""

import json
import sys

import helics

port, (period, late) = sys.argv[1], json.loads(sys.argv[2])
config = {"name": "guest", "broker_address": f"tcp://127.0.0.1:{port}", "period": period}
federate = helics.helicsCreateValueFederateFromConfig(json.dumps(config))
layouts = helics.helicsFederateRegisterSubscription(federate, "feeder/layout")
states = helics.helicsFederateRegisterSubscription(federate, "plant/state")
answers = helics.helicsFederateRegisterGlobalTypePublication(
    federate, "controller/setpoints", "string"
)
helics.helicsFederateEnterExecutingMode(federate)
layout = json.loads(helics.helicsInputGetString(layouts))
count, granted = len(layout["terminals"]), 0
for step in range(layout["steps"]):
    while granted < 60 * step + late:
        granted = helics.helicsFederateRequestTime(federate, 60 * step + late)
    seen = json.loads(helics.helicsInputGetString(states))["step"]
    answer = {"step": seen, "p_kw": [seen + 1] * count, "q_kvar": [0] * count}
    helics.helicsPublicationPublishString(answers, json.dumps(answer))
helics.helicsFederateDisconnect(federate)
