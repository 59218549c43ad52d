"""The federation's keys and timing. Outside federates rely on both."""

from typing import Literal

Role = Literal["powerflow", "controller"]
Side = Literal["plant", "controller"]  # how the keys of each begin

LAYOUT = "feeder/layout"
STATE = "plant/state"
RESULT = "plant/result"
VOLTAGES = "plant/voltages"
SETPOINTS = "controller/setpoints"

PLANT_SCALARS = ("head_p_kw", "head_q_kvar", "losses_kw")
DEVICE_SCALARS = {"p_kw": "kW", "q_kvar": "kVAR"}

# Seconds of HELICS time after a step's start. Distinct times are what keeps an answer in its
# own step: federates that ask for the same time see each other's values a step late.
ANSWER_AT = 0.001
APPLY_AT = 0.002
OBSERVE_AT = 0.003

STANDARD_PORT = 23404  # where HELICS programs look for a zmq broker
# A process that stops answering HELICS's pings is given up after about 4 s. Native threads
# answer them, so a long solve does not count.
HEARTBEAT = "--tick=500ms --timeout=3s"

TITLES = {
    "powerflow": "the plant",
    "controller": "the controller",
    "broker": "the broker",
    "loop": "the run",
}


def device_key(side: Side, device: str, quantity: str) -> str:
    return f"{side}/device/{device}/{quantity}"
