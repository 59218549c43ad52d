"""An outside controller that behaves, or misbehaves at step 3, as its argument says."""

import json
import math
import os
import sys
import time

import helics

port, mode = sys.argv[1:]
config = {
    "name": "guest",
    "core_type": "zmq",
    "broker_address": f"tcp://127.0.0.1:{port}",
    "core_init_string": "--tick=500ms --timeout=3s",
    "uninterruptible": True,
}
federate = helics.helicsCreateValueFederateFromConfig(json.dumps(config))
subscribe = helics.helicsFederateRegisterSubscription
register = helics.helicsFederateRegisterGlobalTypePublication
layouts, states = subscribe(federate, "feeder/layout"), subscribe(federate, "plant/state")
if mode == "scalars":
    watts = register(federate, "controller/device/b1/p_kw", "double", "W")
    kilovars = register(federate, "controller/device/b1/q_kvar", "double", "var")
    realised = subscribe(federate, "plant/device/b1/p_kw", "MW")
else:
    key = "controller/setpoint" if mode == "misspelt" else "controller/setpoints"
    answers = register(federate, key, "string")
helics.helicsFederateEnterExecutingMode(federate)
layout = json.loads(helics.helicsInputGetString(layouts))
count = len(layout["terminals"])

for step in range(layout["steps"]):
    helics.helicsFederateRequestTime(federate, step * layout["step_seconds"] + 0.001)
    if not helics.helicsInputIsUpdated(states):
        continue
    print("state", json.loads(helics.helicsInputGetString(states))["step"], flush=True)
    if mode == "scalars":
        if step == 1:
            helics.helicsPublicationPublishDouble(watts, 30_000.0)
            helics.helicsPublicationPublishDouble(kilovars, -6_000.0)
        if step == 2:
            print("megawatts", helics.helicsInputGetDouble(realised))
        continue
    p_kw = [step + 1.0] * count
    if step == 3:
        if mode == "leave":
            break
        if mode == "die":
            os._exit(1)
        if mode == "nan":
            p_kw[1] = math.nan
        if mode == "slow":
            time.sleep(3.2)
    answer = {"step": step, "p_kw": p_kw, "q_kvar": [0] * count}
    helics.helicsPublicationPublishString(answers, json.dumps(answer))
helics.helicsFederateDisconnect(federate)
