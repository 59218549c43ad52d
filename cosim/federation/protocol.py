"""The federation's keys and timing. Outside federates rely on both."""

from typing import Literal

Role = Literal["powerflow", "controller"]
Side = Literal["plant", "controller"]  # how the keys of each begin

PLANT_SCALARS = ("head_p_kw", "head_q_kvar", "losses_kw")
DEVICE_SCALARS = {"p_kw": "kW", "q_kvar": "kVAR"}

# Seconds of HELICS time after a step's start. Distinct times are what keeps an answer in its
# own step: federates that ask for the same time see each other's values a step late.
AHEAD_AT = -0.001  # for a federate with a period, which is granted the step's start itself
SUBSCRIBE_AT = 0.0005
ANSWER_AT = 0.001
APPLY_AT = 0.002
OBSERVE_AT = 0.003

# A process that stops answering HELICS's pings is given up after about 4 s. Native threads
# answer them, so a long solve does not count.
HEARTBEAT = "--tick=500ms --timeout=3s"

TITLES = {
    "powerflow": "the plant",
    "controller": "the controller",
    "broker": "the broker",
    "loop": "the run",
}


class Keys:
    """Our keys, endpoints and federate names, under `federation.prefix`."""

    def __init__(self, prefix: str | None) -> None:
        self._start = f"{prefix}/" if prefix else ""
        self.layout = self.named("feeder/layout")
        self.state = self.named("plant/state")
        self.result = self.named("plant/result")
        self.voltages = self.named("plant/voltages")
        self.head_power = self.named("plant/head_power")
        self.setpoints = self.named("controller/setpoints")

    def named(self, name: str) -> str:
        return self._start + name

    def device(self, side: Side, device: str, quantity: str) -> str:
        return self.named(f"{side}/device/{device}/{quantity}")

    def position(self, side: Side, unit: str) -> str:
        return self.named(f"{side}/unit/{unit}/position")

    def endpoint(self, side: Side) -> str:
        return self.named(f"{side}/endpoint")
