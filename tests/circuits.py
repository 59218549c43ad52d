"""Tiny OpenDSS circuits, one per feature, and plain OpenDSS to check them against."""

import math

import numpy as np
from dss import DSS, DSSException

from cosim.case import load_case
from cosim.scenario.load import scenario_for_model

HEAD = """
new circuit.tiny basekv=12.47 pu=1.02 bus1=src mvasc3=200 mvasc1=180
new linecode.oh nphases=3 units=km rmatrix=[.28|.1 .29|.1 .1 .28] xmatrix=[.65|.3 .63|.26 .24 .64]
~ cmatrix=[9|-2 9|-1 -1 9] normamps=200
new line.l1 bus1=src bus2=a linecode=oh length=2 units=km
new line.l2 bus1=a bus2=b linecode=oh length=3 units=km
new load.base bus1=b.1 phases=1 kv=7.2 kw=400 kvar=150
"""
TAIL = """
set voltagebases=[12.47 4.16 0.48 0.208]
calcvoltagebases
"""
REGULATOR = """
new transformer.reg phases=3 buses=[b r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=.01
new regcontrol.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60
new line.l3 bus1=r bus2=c linecode=oh length=2 units=km
new load.far bus1=c kv=12.47 kw=2500 kvar=1200
new capacitor.cap bus1=c kv=12.47 kvar=600
new capcontrol.cap capacitor=cap element=line.l3 type=kvar onsetting=500 offsetting=-200
"""
INVERTERS = """
new storage.bank bus1=b kv=12.47 kva=120 kwrated=100 kwhrated=350 %stored=60 %reserve=15
~ %effcharge=92 %effdischarge=88 %idlingkw=0 state=discharging
new pvsystem.roof bus1=a.2 phases=1 kv=7.2 kva=220 pmpp=200 irradiance=0.9
"""
_LAW = "zipv=[.2 .3 .5 .6 .1 .3 .9] cvrwatts=.8 cvrvars=2.6"


def _load_model(model):
    # The rated voltages put one load in each region of the law.
    places = [
        f"bus1=b.{n % 3 + 1} phases=1 kv={kv} kw=90 kvar=40"
        for n, kv in enumerate((7.2, 6.3, 7.9, 16))
    ]
    places.append("bus1=a conn=delta kv=12.47 kw=300 kvar=90")
    return "".join(f"new load.m{n} {at} model={model} {_LAW}\n" for n, at in enumerate(places))


def _generators(kind):
    size = "kw=90 kvar=20" if kind.startswith("generator") else "kva=100 pmpp=90 pf=.95"
    kind, _, model = kind.partition(" ")
    places = [f"bus1=b.2 phases=1 kv={kv}" for kv in (7.2, 6, 8.6)]
    places += [f"bus1=a conn=delta kv={kv}" for kv in (12.47, 15)]
    places += [f"bus1=b.1.3 phases=1 conn=delta kv={kv}" for kv in (12.47, 15)]
    return "".join(f"new {kind}.g{i} {place} {size} {model}\n" for i, place in enumerate(places))


FEATURES = {
    "centre_tap": """
        new transformer.t phases=1 windings=3 buses=[b.2 x.1.0 x.0.2] kvs=[7.2 .12 .12]
        ~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4 %imag=.5 %noloadloss=.2
        new load.leg bus1=x.1 phases=1 kv=.12 kw=8 pf=.95
        new load.both bus1=x.1.2 phases=1 kv=.24 kw=20 pf=.95""",
    "open_delta": """
        new transformer.t1 phases=1 buses=[b.1 x.1.2] kvs=[7.2 .48] kvas=[200 200] xhl=4
        new transformer.t2 phases=1 buses=[b.2 x.2.3] kvs=[7.2 .48] kvas=[200 200] xhl=4
        new load.x bus1=x conn=delta kv=.48 kw=150 pf=.9""",
    "high_leg": """
        new transformer.t1 phases=1 windings=3 buses=[b.1 x.1.0 x.0.2] kvs=[7.2 .12 .12]
        ~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
        new transformer.t2 phases=1 buses=[b.2 x.2.3] kvs=[7.2 .24] kvas=[50 50] xhl=2
        new load.x bus1=x conn=delta kv=.24 kw=20""",
    "corner_grounded": """
        new transformer.t buses=[b x.1.2.0] conns=[delta delta] kvs=[12.47 .48] kvas=[300 300]
        new load.x bus1=x.1.2.0 conn=delta kv=.48 kw=90 pf=.9""",
    "autotransformer": """
        new autotrans.t phases=3 windings=2 buses=[b x] conns=[series wye] kvs=[12.47 4.16]
        ~ kvas=[2000 2000] xhx=5
        new load.x bus1=x kv=4.16 kw=700 pf=.9""",
    "explicit_neutral": """
        new transformer.t buses=[b x.1.2.3.4] conns=[delta wye] kvs=[12.47 .48] kvas=[500 500]
        new reactor.earth phases=1 bus1=x.4 bus2=x.0 r=2 x=0
        new line.lv phases=4 bus1=x.1.2.3.4 bus2=y.1.2.3.4 r1=.2 x1=.1 r0=.3 x0=.3 length=.1
        new reactor.rod phases=1 bus1=y.4 bus2=y.0 r=10 x=0
        new load.y bus1=y.1.4 phases=1 kv=.277 kw=40 pf=.9""",
    "floating_wye_load": """
        new load.star bus1=b.1.2.3.4 kv=12.47 kw=300 pf=.9 model=2
        new load.skew bus1=b.1.4 phases=1 kv=7.2 kw=10 pf=.9 model=2""",
    "load_neutral_impedance": """
        new load.star bus1=b.1.2.3.4 kv=12.47 kw=300 pf=.9 model=2 rneut=20 xneut=5
        new load.skew bus1=b.1.4 phases=1 kv=7.2 kw=10 pf=.9 model=2""",
    "ungrounded": """
        new transformer.t buses=[b x] conns=[delta delta] kvs=[12.47 4.16] kvas=[2000 2000]
        new line.u bus1=x bus2=y linecode=oh length=1 units=km
        new load.y bus1=y.2.3 phases=1 conn=delta kv=4.16 kw=300 pf=.9""",
    "mesh": "new line.tie bus1=src bus2=b linecode=oh length=6 units=km",
    "two_sources": """
        new vsource.other bus1=far basekv=12.47 pu=1.01 angle=-0.5 mvasc3=100 mvasc1=90
        new line.tie bus1=far bus2=b linecode=oh length=4 units=km""",
    "two_islands": """
        new vsource.other bus1=far basekv=4.16 pu=1.01 mvasc3=100 mvasc1=90
        new line.own bus1=far bus2=x linecode=oh length=1 units=km
        new load.x bus1=x kv=4.16 kw=300""",
    "open_switch": "new line.tie bus1=src bus2=b switch=yes\nopen line.tie 2",
    "open_phase": """
        new line.l3 bus1=b bus2=x linecode=oh length=1 units=km
        new load.x bus1=x kv=12.47 kw=300
        open line.l3 1 2""",
    "disabled": """
        new line.tie bus1=src bus2=b linecode=oh length=1 units=km enabled=no
        new load.off bus1=a kv=12.47 kw=900 enabled=no
        new capacitor.off bus1=b kv=12.47 kvar=900
        disable capacitor.off""",
    "dead_island": """
        new line.sw bus1=b bus2=x switch=yes
        new line.l3 bus1=x bus2=y linecode=oh length=1 units=km
        new load.y bus1=y kv=12.47 kw=300
        new line.lost bus1=p bus2=q linecode=oh length=1 units=km
        new load.q bus1=q kv=12.47 kw=100
        open line.sw 1""",
    "phases_part_and_meet": "".join(
        f"new line.in{n} phases=1 bus1=b.{n} bus2=p{n}.{n} length=.2\n"
        f"new line.out{n} phases=1 bus1=p{n}.{n} bus2=x.{n} length=.3\n"
        for n in (1, 2, 3)
    )
    + "new load.x bus1=x conn=delta kv=12.47 kw=500",
    "allocation_factor": """
        new load.kva bus1=a kv=12.47 xfkva=800 allocationfactor=.6 pf=.92
        new load.kwh bus1=b kv=12.47 kwh=90000 cfactor=2.5 pf=.95""",
    "fixed_load": """
        new load.fixed bus1=a kv=12.47 kw=500 status=fixed
        new load.exempt bus1=b kv=12.47 kw=200 status=exempt""",
    "growth": """
        new growthshape.fast npts=2 year=[1 3] mult=[1.1 1.05]
        new load.grows bus1=a kv=12.47 kw=500 growth=fast
        set year=5""",
    "two_phase_load": """
        new load.wye bus1=b.2.3 phases=2 kv=12.47 kw=300 pf=.9
        new load.delta bus1=a.1.2.3 phases=2 conn=delta kv=12.47 kw=200 pf=.9""",
    "negative_power_factor": "new load.leading bus1=b kv=12.47 kw=600 pf=-.85",
    "taps_edited": """
        new transformer.t buses=[b x] kvs=[12.47 4.16] kvas=[2000 2000]
        new load.x bus1=x kv=4.16 kw=700
        transformer.t.taps=[1.025 0.975]
        edit transformer.t wdg=2 tap=1.04""",
    "three_windings_zero_reactance": """
        new transformer.t windings=3 buses=[b x y] conns=[wye wye delta] kvs=[12.47 4.16 .48]
        ~ kvas=[2000 2000 500] xscarray=[0 0 0]
        new load.x bus1=x kv=4.16 kw=500
        new load.y bus1=y conn=delta kv=.48 kw=100""",
    "shunts_and_series": """
        new capacitor.wye bus1=b kv=12.47 kvar=[150 300] numsteps=2 states=[1 0] r=[2 2]
        new capacitor.delta bus1=a conn=delta kv=12.47 kvar=300
        new capacitor.floating bus1=a bus2=a.4.4.4 kv=12.47 kvar=150
        new reactor.shunt bus1=b kv=12.47 kvar=200 rp=90000
        new reactor.series bus1=b bus2=x r=.2 x=1.5
        new capacitor.series bus1=x bus2=y cuf=2000
        new fault.leak bus1=a.3 r=2000
        new load.y bus1=y kv=12.47 kw=400""",
    "regulator": REGULATOR,
    "inverters_left_alone": INVERTERS,
    **{f"load_model_{model}": _load_model(model) for model in range(1, 9)},
    **{f"generator_{model}": _generators(f"generator model={model}") for model in (1, 2, 4, 5, 7)},
    **{f"pvsystem_{model}": _generators(f"pvsystem model={model}") for model in (1, 2)},
}
CIRCUITS = {name: HEAD + body + TAIL for name, body in FEATURES.items()}
CIRCUITS["corner_grounded"] += "setkvbase bus=x kvll=.48\n"
CIRCUITS["three_windings_zero_xlt"] = CIRCUITS["three_windings_zero_reactance"].replace(
    "xscarray=[0 0 0]", "xhl=4 xht=0 xlt=0"
)
CIRCUITS["fifty_hertz"] = "set defaultbasefrequency=50" + HEAD + TAIL
MESHED = ("mesh", "two_sources")


def write(folder, text, name="master.dss"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def case_of(model, overrides=None):
    return load_case(scenario_for_model(model, overrides))


class PlainOpendss:
    """A model compiled, settled and solved by text commands alone, sharing no code with cosim."""

    def __init__(self, path, commands=(), controls="off", outputs=None):
        allowed, DSS.AllowChangeDir, DSS.AllowEditor = DSS.AllowChangeDir, False, False
        self.dss = DSS.NewContext()
        self.dss.DataPath = str(outputs or path.parent)
        self.dss(f'redirect "{path}"')
        DSS.AllowChangeDir = allowed
        self.circuit = self.dss.ActiveCircuit
        settle = "solve mode=snap maxiterations=2000 maxcontroliter=200"
        for command in (*commands, settle, "set tolerance=1e-10"):
            self.run(command)
        if controls:
            self.dss(f"set controlmode={controls}")

    def run(self, command):
        try:
            self.dss(command)
        except DSSException as error:  # controls that hunt still leave a solution
            if error.args[0] != 485:
                raise
            self.dss("get mode")

    def inject(self, terminal, p_kw, q_kvar):
        bus, *nodes = terminal.split(".")
        self.circuit.SetActiveBus(bus)
        kv = self.circuit.ActiveBus.kVBase * math.sqrt(2 * len(nodes) - 1)
        growth = 1.025 ** max(self.circuit.Solution.Year - 1, 0)
        self.dss(
            f"new load.added{self.circuit.Loads.Count} bus1={terminal} phases=1 kv={kv}"
            f" kw={-p_kw / growth} kvar={-q_kvar / growth} status=fixed"
            " vminpu=.3 vmaxpu=3 vlowpu=.2"
        )

    def solve(self, nodes, multiplier=1.0):
        """The magnitudes at these nodes, per unit."""
        self.dss(f"solve loadmult={multiplier}")
        found = dict(zip(self.circuit.AllNodeNames, self.circuit.AllBusVmagPu, strict=True))
        assert set(found) == set(nodes)
        return np.array([found[node] for node in nodes])

    @property
    def losses_kw(self):
        return self.circuit.Losses[0] / 1e3

    @property
    def head_kva(self):
        return -complex(*self.circuit.TotalPower)
