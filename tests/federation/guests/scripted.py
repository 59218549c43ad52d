"""An outside federate that plays a script, given as JSON, and prints what it is sent.

The script is a HELICS configuration with further keys. At each of `times` it prints the time and
its inputs that are new, waits `pause` seconds, and publishes the next of each publication's
`values`, where null is nothing and {"re": .., "im": ..} is complex. It disconnects `linger`
seconds after the last.
"""

import json
import sys
import time

import helics

port, script = sys.argv[1], json.loads(sys.argv[2])
times, pause, linger = script.pop("times"), script.pop("pause", 0), script.pop("linger", 0)
outputs = script.setdefault("publications", [])
values = [each.pop("values") for each in outputs]
inputs = script.pop("reads", [])
config = {"name": "guest", "core_type": "zmq", "broker_address": f"tcp://127.0.0.1:{port}"}
for each in outputs:
    each["global"] = True
federate = helics.helicsCreateCombinationFederateFromConfig(
    json.dumps(config | {"uninterruptible": True} | script)
)
inputs = {key: helics.helicsFederateRegisterSubscription(federate, key) for key in inputs}
helics.helicsFederateEnterExecutingMode(federate)


def number(value):
    return complex(value["re"], value["im"]) if isinstance(value, dict) else value


def publish(publication, value):
    if isinstance(value, str):
        helics.helicsPublicationPublishString(publication, value)
    elif isinstance(value, list) and isinstance(value[0], dict):
        helics.helicsPublicationPublishComplexVector(publication, list(map(number, value)))
    elif isinstance(value, list):
        helics.helicsPublicationPublishVector(publication, value)
    elif isinstance(value, dict):
        helics.helicsPublicationPublishComplex(publication, number(value))
    elif value is not None:
        helics.helicsPublicationPublishDouble(publication, value)


for turn, wanted in enumerate(times):
    granted = helics.helicsFederateRequestTime(federate, wanted) if wanted else 0
    new = {key: each for key, each in inputs.items() if helics.helicsInputIsUpdated(each)}
    texts = {key: helics.helicsInputGetString(each) for key, each in new.items()}
    print("read", json.dumps({"time": granted, **texts}), flush=True)
    time.sleep(pause)
    for index, each in enumerate(values):
        if turn < len(each):
            publish(helics.helicsFederateGetPublicationByIndex(federate, index), each[turn])
time.sleep(linger)
helics.helicsFederateDisconnect(federate)
