"""Small circuits with one awkward feature each, and problems built on them."""

import numpy as np

from cosim.case import load_case
from cosim.scenario.schema import Scenario
from tests.dispatch.horizons import horizon_for, problem_of

HEAD = """
new circuit.tiny basekv=12.47 pu=1.02 bus1=a mvasc3=200 mvasc1=210
new line.ab bus1=a bus2=b r1=.4 x1=.7 r0=.9 x0=2 c1=12 c0=5 length=4 units=km
new load.b bus1=b.1 phases=1 kv=7.2 kw=300 kvar=120
"""
TAIL = "\nset voltagebases=[12.47 4.16 0.48 0.208]\ncalcvoltagebases\n"
LOW = "\nnew line.cd bus1=c bus2=d r1=.3 x1=.5 r0=.7 x0=1.4 length=1 units=km\n"
# Each with the bus of a battery and a PV.
CIRCUITS = {
    "delta-wye": (
        "new transformer.t buses=[b c] conns=[delta wye] kvs=[12.47 4.16] kvas=[1e3 1e3] xhl=4"
        f"{LOW}new load.d bus1=d.2 phases=1 kv=2.4 kw=150 kvar=60 model=5",
        "d.2",
    ),
    "ungrounded": (
        "new transformer.t buses=[b c] conns=[delta delta] kvs=[12.47 4.16] kvas=[1e3 1e3] xhl=4"
        f"{LOW}new load.d bus1=d.1.2 phases=1 conn=delta kv=4.16 kw=200 kvar=60",
        "d.2.3",
    ),
    "centre tap": (
        "new transformer.t phases=1 windings=3 buses=[b.2 c.1.0 c.0.2] kvs=[7.2 .12 .12]"
        " kvas=[150 150 150] %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %noloadloss=.2 %imag=.5\n"
        "new load.c1 bus1=c.1 phases=1 kv=.12 kw=20 kvar=8\n"
        "new load.c2 bus1=c.1.2 phases=1 kv=.24 kw=50 kvar=10",
        "c.1.2",
    ),
    "three windings": (
        "new transformer.t windings=3 buses=[b c e] kvs=[12.47 4.16 .48] kvas=[1e3 1e3 500]"
        f" xhl=4 xht=6 xlt=3{LOW}new load.e bus1=e kv=.48 kw=200 kvar=90 model=2",
        "d",
    ),
    "neutral": (
        "new transformer.t buses=[b c.1.2.3.4] conns=[delta wye] kvs=[12.47 4.16] kvas=[1e3 1e3]\n"
        "new reactor.earth bus1=c.4 phases=1 r=0.5 x=0\n"
        "new line.cd phases=4 bus1=c.1.2.3.4 bus2=d.1.2.3.4 r1=.3 x1=.5 r0=.7 x0=1.4 length=1\n"
        "new load.d bus1=d.1.4 phases=1 kv=2.4 kw=120 kvar=50",
        "d.1.4",
    ),
    "idle and dead parts": (
        "new line.bc bus1=b bus2=c r1=.4 x1=.7 c1=200 length=2\n"
        "new capacitor.c bus1=c kv=12.47 kvar=150 conn=delta\n"
        "new line.tie bus1=c bus2=a switch=yes\nopen line.tie 1\n"
        "new line.off bus1=b bus2=z switch=yes\nopen line.off 2\n"
        "new load.z bus1=z kv=12.47 kw=50",
        "b",
    ),
    "magnetising current": (
        "new line.bf bus1=b bus2=f r1=.4 x1=.7 c1=0 c0=0 length=2\n"
        "new transformer.t buses=[f c] kvs=[12.47 4.16] kvas=[1e3 1e3] %imag=2 %noloadloss=.3\n"
        "new load.c bus1=c kv=4.16 kw=1",
        "b.1",
    ),
    "two separate sources": (
        f"new vsource.other bus1=c basekv=4.16 mvasc3=50 mvasc1=50{LOW}"
        "new load.d bus1=d kv=4.16 kw=200 kvar=90",
        "d.1",
    ),
}
SINGLE_PHASE = """
new circuit.one phases=1 basekv=2.4 bus1=a.1 mvasc1=100 mvasc3=100
new line.ab phases=1 bus1=a.1 bus2=b.1 rmatrix=(.8) xmatrix=(.9) cmatrix=(0) length=1
new load.b bus1=b.1 phases=1 kv=2.4 kw=200 kvar=90
"""


def tiny_case(folder, circuit, bus, **sections):
    model = folder / "tiny.dss"
    model.write_text(circuit + TAIL)
    document = {
        "feeder": {"model": str(model)} | sections.pop("feeder", {}),
        "battery": [{"name": "b", "bus": bus, "kva": 60, "kwh": 30}],
        "pv": [{"name": "pv", "bus": bus, "kva": 60}],
        "time": {"step": "15min", "duration": "15min"},
        "controller": {"horizon": "45min"},
        "profiles": {"load": [0.5, 1.1, 0.8], "solar": [0.9, 0.1, 0.3], "price": [20, 90, 50]},
        "limits": {"v_min": 0.9, "v_max": 1.1},
    }
    return load_case(Scenario.model_validate(document | sections))


def horizon_of(case, weights=None, steps=3, solver="clarabel"):
    hours = np.full(steps, case.scenario.step_hours)
    problem = problem_of(case.feeder, case.fleet, case.limits, weights, solver=solver)
    return horizon_for(problem, hours, case.profiles.window(0, steps), hold=True)
