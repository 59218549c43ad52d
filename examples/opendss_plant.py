"""An outside plant in plain HELICS and plain OpenDSS, with a period and plain keys.

In one terminal:  cosim run opendss_plant.toml
In another:       python opendss_plant.py 127.0.0.1:23404 models/ieee13.dss 10 675.1 675.2 675.3

The arguments are the broker, the model, the number of minutes, and the nodes that have devices.
"""

import sys

import helics
import opendssdirect as dss


def simulate(federate: helics.HelicsValueFederate, model: str, minutes: int, nodes: list[str]):
    dss.Text.Command(f'redirect "{model}"')
    dss.Text.Commands(["solve", "set controlmode=off tolerance=1e-10 maxiterations=200"])
    setpoints = {}
    for node in nodes:
        dss.Circuit.SetActiveBus(node)
        name = f"load.device_{len(setpoints)}"
        law = f"kv={dss.Bus.kVBase()} vminpu=0.5 vmaxpu=2 status=fixed"
        dss.Text.Command(f"new {name} bus1={node} phases=1 kw=0 kvar=0 {law}")
        setpoints[name] = helics.helicsFederateRegisterSubscription(federate, f"demand/{node}")

    def publication(key: str, unit: str) -> helics.HelicsPublication:
        return helics.helicsFederateRegisterGlobalTypePublication(federate, key, "complex", unit)

    voltages = [publication(f"dss/voltage/{node}", "V") for node in dss.Circuit.AllNodeNames()]
    head, losses = publication("dss/head_power", "kVA"), publication("dss/losses", "VA")
    helics.helicsFederateEnterExecutingMode(federate)

    for minute in range(minutes):
        if minute:
            helics.helicsFederateRequestTime(federate, 60 * minute)
        for name, setpoint in setpoints.items():
            kva = helics.helicsInputGetComplex(setpoint) / 1000
            dss.Text.Command(f"edit {name} kw={kva.real} kvar={kva.imag}")
        dss.Solution.Solve()
        if not dss.Solution.Converged():
            raise RuntimeError(f"OpenDSS did not converge in minute {minute}")
        volts = dss.Circuit.AllBusVolts()
        for voltage, real, imaginary in zip(voltages, volts[::2], volts[1::2], strict=True):
            helics.helicsPublicationPublishComplex(voltage, complex(real, imaginary))
        helics.helicsPublicationPublishComplex(head, -complex(*dss.Circuit.TotalPower()))
        helics.helicsPublicationPublishComplex(losses, complex(*dss.Circuit.Losses()))


if __name__ == "__main__":
    broker, model, minutes, *nodes = sys.argv[1:]
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetBroker(info, f"tcp://{broker}")
    helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_PERIOD, 60)
    federate = helics.helicsCreateValueFederate("dss", info)
    try:
        simulate(federate, model, int(minutes), nodes)
    except Exception as error:
        helics.helicsFederateGlobalError(federate, 1, f"the OpenDSS plant failed: {error!r}")
        raise
    helics.helicsFederateDisconnect(federate)
