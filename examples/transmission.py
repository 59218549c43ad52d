"""A small transmission grid in plain HELICS: one bus behind an impedance, with feeders on it.

    helics_broker --federates=5
    python transmission.py 127.0.0.1:23404 60 north south

The arguments are the broker, the number of minutes, and each feeder's prefix. Run each feeder as

    cosim run ieee13 --set federation.broker=127.0.0.1:23404 --set federation.prefix=north
        --set federation.source_voltage=grid/voltage
"""

import json
import math
import sys

import helics

PERIOD_SECONDS = 60
BASE_VA = 100e6
IMPEDANCE_PU = 0.03 + 0.2j


def bus_voltage(minute: int, load_pu: complex) -> complex:
    """The power flow of two buses. The far one swings by 1% in twenty minutes."""
    far = voltage = complex(1.01 + 0.01 * math.sin(2 * math.pi * minute / 20))
    for _ in range(50):
        voltage = far - IMPEDANCE_PU * (load_pu / voltage).conjugate()
    return voltage


def simulate(federate: helics.HelicsValueFederate, minutes: int, prefixes: list[str]) -> None:
    voltage = helics.helicsFederateRegisterGlobalTypePublication(
        federate, "grid/voltage", "complex", "pu"
    )
    heads = {
        prefix: helics.helicsFederateRegisterSubscription(federate, f"{prefix}/plant/head_power")
        for prefix in prefixes
    }
    helics.helicsFederateEnterExecutingMode(federate)
    load_va = dict.fromkeys(prefixes, 0j)
    for minute in range(minutes):
        voltage_pu = bus_voltage(minute, sum(load_va.values()) / BASE_VA)
        helics.helicsPublicationPublishComplex(voltage, voltage_pu)
        # The feeders take this voltage up in the same minute, and have answered by its end.
        helics.helicsFederateRequestTime(federate, (minute + 1) * PERIOD_SECONDS)
        for prefix, head in heads.items():
            if helics.helicsInputIsUpdated(head):
                load_va[prefix] = helics.helicsInputGetComplex(head)
        print(minute, voltage_pu, *load_va.values(), flush=True)


if __name__ == "__main__":
    broker, minutes, *prefixes = sys.argv[1:]
    config = {
        "name": "grid",
        "core_type": "zmq",
        "broker_address": f"tcp://{broker}",
        "period": PERIOD_SECONDS,
    }
    federate = helics.helicsCreateValueFederateFromConfig(json.dumps(config))
    try:
        simulate(federate, int(minutes), prefixes)
    except Exception as error:
        helics.helicsFederateGlobalError(federate, 1, f"the grid failed: {error!r}")
        raise
    helics.helicsFederateDisconnect(federate)
