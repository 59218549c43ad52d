"""Write a controller as a class, and compare it with no control and with the optimal dispatch.

    python own_controller.py

The same class runs from the command line, with --set controller.class=FILE:CLASS.
"""

import cosim


class VoltageSupport:
    """Each inverter adds reactive power, step by step, until its own voltage is on target."""

    def __init__(self, target_pu: float, gain: float = 5.0):
        self.target_pu, self.gain = target_pu, gain

    def decide(self, state: cosim.State) -> dict[str, tuple[None, float]]:
        setpoints = {}
        for device in state.devices.values():
            error_pu = self.target_pu - min(device.voltage_pu)
            q_kvar = device.q_kvar + self.gain * error_pu * device.kva
            limit_kvar = 0.44 * device.kva
            # None leaves the real power alone: a battery rests, and a PV gives all that it has.
            setpoints[device.name] = (None, max(-limit_kvar, min(q_kvar, limit_kvar)))
        return setpoints


# The run imports this file to find the class, so the study must not start on import.
if __name__ == "__main__":
    controllers = {
        "none": {"controller.method": "none"},
        "own": {
            "controller.class": f"{__file__}:VoltageSupport",
            "controller.options": {"target_pu": 1.0},
        },
        "optimal": {},
    }
    for name, keys in controllers.items():
        overrides = keys | {"time.duration": "15min"}
        summary = cosim.run("ieee13", overrides=overrides, in_process=True, report=False).summary
        print(
            f"{name:8} {summary['losses_kwh']:.1f} kWh lost, lowest {summary['v_min_pu']:.3f} p.u."
        )
