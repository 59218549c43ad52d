"""A volt-var controller in plain HELICS. It imports nothing of feeder-cosim.

In one terminal:  cosim run ieee13 --set federation.controller=outside
In another:       python plain_controller.py [HOST:PORT]
"""

import json
import sys

import helics

FULL_VARS_AT_PU = 0.1  # this far from 1 p.u., a terminal gives its whole rating as vars


def control(federate: helics.HelicsValueFederate) -> None:
    layouts = helics.helicsFederateRegisterSubscription(federate, "feeder/layout")
    states = helics.helicsFederateRegisterSubscription(federate, "plant/state")
    answers = helics.helicsFederateRegisterGlobalTypePublication(
        federate, "controller/setpoints", "string"
    )
    helics.helicsFederateEnterExecutingMode(federate)
    layout = json.loads(helics.helicsInputGetString(layouts))

    for step in range(layout["first_step"], layout["steps"]):
        helics.helicsFederateRequestTime(federate, step * layout["step_seconds"] + 0.001)
        if not helics.helicsInputIsUpdated(states):
            continue  # the state was lost, or a paced plant has moved on
        state = json.loads(helics.helicsInputGetString(states))
        volts = dict(zip(layout["monitors"], state["voltage_pu"] or [], strict=False))
        q_kvar = [
            terminal["kva"] * (1 - (volts.get(terminal["name"]) or 1)) / FULL_VARS_AT_PU
            for terminal in layout["terminals"]
        ]
        p_kw = [None] * len(q_kvar)  # uncontrolled: batteries rest, and PVs give all they have
        answer = {"step": step, "p_kw": p_kw, "q_kvar": q_kvar}
        helics.helicsPublicationPublishString(answers, json.dumps(answer))


if __name__ == "__main__":
    config = {
        "name": "controller",
        "core_type": "zmq",
        "broker_address": f"tcp://{sys.argv[1] if len(sys.argv) > 1 else '127.0.0.1:23404'}",
        "core_init_string": "--tick=500ms --timeout=3s --networktimeout=60s",
        "uninterruptible": True,
    }
    federate = helics.helicsCreateValueFederateFromConfig(json.dumps(config))
    try:
        control(federate)
    except Exception as error:
        helics.helicsFederateGlobalError(federate, 1, f"the plain controller failed: {error!r}")
        raise
    helics.helicsFederateDisconnect(federate)
