"""A tiny circuit for each property that acts in a power flow, and plain OpenDSS through a day."""

import re
import struct

import numpy as np

from tests.circuits import HEAD, TAIL, PlainOpendss, write

SHAPES = """
new loadshape.day npts=8 interval=3 mult=[.3 .25 .6 .8 .7 1 .9 .5]
new loadshape.sun npts=12 interval=2 mult=[0 0 .12 .27 .7 1.05 .85 .45 .22 .1 0 0]
new loadshape.pq npts=4 interval=6 mult=[.4 .9 .7 .2] qmult=[1 .1 -.3 .6]
new loadshape.kw npts=4 interval=6 mult=[100 250 50 300] useactual=yes
new loadshape.kva npts=4 interval=6 mult=[100 250 50 300] qmult=[90 0 -40 60] useactual=yes
new loadshape.cycle npts=8 interval=3 mult=[-.5 -1 .05 .3 1 .8 0 -.2]
new loadshape.volts npts=3 interval=8 mult=[1.04 .98 1.01]
new tshape.heat npts=4 interval=6 temp=[5 60 45 20]
new xycurve.eff npts=4 xarray=[.1 .2 .4 1] yarray=[.86 .9 .93 .97]
new xycurve.pt npts=3 xarray=[0 25 75] yarray=[1.2 1 .8]
new xycurve.vv npts=4 xarray=[.5 .92 1.09 1.5] yarray=[1 1 -1 -1]
new xycurve.vw npts=4 xarray=[.5 1.01 1.04 1.5] yarray=[1 1 .2 .2]
new xycurve.vwch npts=4 xarray=[.5 .98 1.02 1.5] yarray=[0 0 1 1]
new xycurve.wpf npts=3 xarray=[0 .5 1] yarray=[1 -.98 -.9]
new xycurve.wv npts=3 xarray=[0 .5 1] yarray=[0 0 -.4]
new load.town bus1=a kv=12.47 kw=900 kvar=300 daily=day
"""
_POINTS = [0.4, 0.9, 0.7, 0.2]
FILES = {
    "p.csv": "0.4\n0.9\n0.7\n0.2\n",
    "pq.csv": "0.4,1\n0.9,0.1\n0.7,-0.3\n0.2,0.6\n",
    "p.sng": struct.pack("<4f", *_POINTS),
    "p.dbl": struct.pack("<4d", *_POINTS),
}


def _each(template, *settings):
    return [template.replace("*", each) for each in settings]


_POWER = "kw=600 kvar=250"
_GOVERNED = """new pvsystem.x bus1=b kv=12.47 kva=2200 pmpp=2000 daily=sun
new pvsystem.y bus1=a.2 phases=1 kv=7.2 kva=480 pmpp=400 daily=sun
new storage.z bus1=b kv=12.47 kva=500 kwrated=400 kwhrated=3000 %stored=50
~ dispmode=follow daily=cycle
"""
_VOLT_VAR, _VOLT_WATT = (
    "mode=voltvar vvc_curve1=vv deltaq_factor=.4",
    "mode=voltwatt voltwatt_curve=vw",
)
# Hysteresis goes by the sign of each change in voltage, so that must never be mere rounding.
_HYSTERESIS = """hysteresis_offset=-.01
new loadshape.ramp npts=2 hour=[13 26] mult=[1 .1]
new load.ramp bus1=a kv=12.47 kw=300 daily=ramp"""
_DRC = "mode=dynamicreaccurr dbvmin=.995 dbvmax=1.005 argralowv=5 argrahiv=5 deltaq_factor=.4"
_VARS = ("kvarmax=100 pf=.9", "kvarmaxabs=100 pf=-.9", "pf=.9 %pminnovars=40")
_VARS += ("kvar=400 %pminkvarmax=80", "pf=.8 wattpriority=yes", "pf=.8 pfpriority=yes")
_VARS += ("pf=-.92", "kvar=200", "kvar=200 varfollowinverter=yes %cutin=20 %cutout=20")
_WIRING = ("conn=delta", "phases=1 bus1=b.2 kv=7.2", "vminpu=1.03", "vmaxpu=1", "enabled=no")

TINY = {
    "load": _each(
        f"new load.x bus1=b kv=12.47 {_POWER} *",
        *("yearly=pq", "daily=pq", "duty=pq\nset mode=duty"),
        *("yearly=kw", "pf=-.9 daily=kw", "daily=kva", "pf=.9 daily=kva", "daily=kw kw=0"),
        *(f"daily=pq {each}" for each in _WIRING),
        *(f"daily=pq model={model}" for model in (2, 3, 5, 6, 7)),
        "daily=pq model=4 cvrwatts=.8 cvrvars=3",
        "daily=pq model=4 cvrcurve=pq",
        "daily=pq model=8 zipv=[.2 .3 .5 .6 .1 .3 .5]",
        "daily=pq kv=14 vlowpu=.9",
        "daily=pq bus1=b.1.2.3.4 model=2 rneut=20 xneut=5",
        "daily=pq status=fixed",
        "daily=pq status=exempt\nset loadmult=.7",
        "yearly=pq status=exempt\nset loadmult=.7",
        "daily=kw\nset loadmult=.7 year=4",
        "daily=pq kva=500 pf=.9",
        "daily=pq xfkva=800 allocationfactor=.6 pf=.92",
        "daily=pq kwh=90000 kwhdays=20 cfactor=2.5 pf=.95",
        "daily=pq\nnew growthshape.g npts=1 year=[1] mult=[1.1]\nload.x.growth=g\nset year=4",
        "yearly=day daily=pq\nset mode=daily",
    ),
    "loadshape": _each(
        f"new loadshape.x npts=4 *\nnew load.x bus1=b kv=12.47 {_POWER} daily=x",
        *("interval=5 mult=[.4 .9 .7 .2]", "minterval=100 pmult=[.4 .9 .7 .2]"),
        *("sinterval=1700 mult=[.4 .9 .7 .2] qmult=[1 0 .5 .2]", "csvfile=p.csv"),
        *("sngfile=p.sng", "dblfile=p.dbl", "pqcsvfile=pq.csv"),
        *("memorymapping=yes mult=(file=p.csv)", "memorymapping=yes mult=(sngfile=p.sng)"),
        *("memorymapping=yes dblfile=p.dbl", "mult=[4 9 7 2] action=normalize"),
        "mult=[4 9 7 2] qmult=[1 2 3 4] pbase=10 qbase=8 action=normalize",
        "mult=[400 900 700 200] qmult=[1 2 3 4] useactual=yes pmax=500 qmax=100",
        *(
            "hour=[2 3 7 9] mult=[.4 .9 .7 .2]",
            "hour=[0 3 7 24] mult=[.4 .9 .7 .2] qmult=[1 0 1 0]",
        ),
        "interval=2 mult=[.4 .9 .7 .2] interpolation=edge",
        "hour=[2 3 7 9] mult=[.4 .9 .7 .2] interpolation=edge",
        "hour=[0 3 7 9] mult=[.4 .9 .7 .2] qmult=[1 0 .5 .2] interpolation=edge",
    ),
    "vsource": _each(
        "edit vsource.source *",
        *("yearly=volts", "daily=volts pu=1.05 angle=30", "duty=volts\nset mode=duty"),
        "basekv=12.6 daily=volts isc3=5000 isc1=4000 x1r1=6 x0r0=2",
        "daily=volts r1=.1 x1=.5 r0=.2 x0=.9",
        "daily=volts z1=[.1 .5] z2=[.2 .7] z0=[.2 .9]",
        "daily=volts basemva=50 puz1=[.1 .2] puz2=[.1 .3] puz0=[.2 .4]",
        "daily=volts model=ideal puzideal=[.001 .002]",
        "daily=volts sequence=negative",
        "daily=volts bus2=n.1.1.1\nnew reactor.n phases=1 bus1=n.1 r=1 x=1",
        "pu=1\nnew loadshape.kv npts=2 interval=12 mult=[7.1 7.4] useactual=yes\n"
        "vsource.source.daily=kv\nnew pvsystem.x bus1=b kv=12.47 daily=sun",
        "pu=1.01\nnew vsource.x bus1=b.2 phases=1 basekv=7.2 angle=-120 z1=[9 20] daily=volts",
    ),
    "generator": _each(
        f"new generator.x bus1=b kv=12.47 {_POWER} *",
        *("yearly=pq", "daily=pq pf=-.9", "duty=pq dutystart=3\nset mode=duty"),
        *("daily=kw", "daily=kva", "daily=pq status=fixed", "daily=pq\nset genmult=.6"),
        *(f"daily=pq {each}" for each in _WIRING),
        *(f"daily=pq model={model}" for model in (2, 4, 5, 7)),
        "daily=pq model=7 balanced=yes",
        "daily=day model=3 vpu=1.01 maxkvar=300 minkvar=-300 pvfactor=.2",
        "daily=pq dispmode=loadlevel dispvalue=.7",
        "daily=pq dispmode=loadlevel dispvalue=.7 forceon=yes",
        "dispmode=price dispvalue=40\nnew priceshape.p npts=3 interval=8 price=[20 60 30]\n"
        "set pricecurve=p",
        "daily=day usefuel=yes fuelkwh=5000 %fuel=90 %reserve=30",
    ),
    "pvsystem": _each(
        "new pvsystem.x bus1=b kv=12.47 kva=1000 pmpp=1000 daily=sun *",
        *("irradiance=.8", "pmpp=1400", "%pmpp=60", "%cutin=30 %cutout=11", "effcurve=eff"),
        *("p-tcurve=pt temperature=50", "p-tcurve=pt tdaily=heat", "p-tcurve=pt tyearly=heat"),
        *("yearly=day", "duty=day p-tcurve=pt tduty=heat dutystart=3\nset mode=duty"),
        *('daily=""', "model=2", "balanced=yes", "limitcurrent=yes vminpu=1.03"),
        *_VARS,
        *_WIRING,
    ),
    "storage": _each(
        "new storage.x bus1=b kv=12.47 kwrated=500 kva=520 kwhrated=3000 %stored=50 *",
        *("state=discharging %discharge=30 %reserve=10", "state=charging %charge=20"),
        *("kw=120 kwhstored=2000", "%idlingkw=5", "dispmode=follow yearly=cycle"),
        "dispmode=follow duty=cycle\nset mode=duty",
        "daily=day dischargetrigger=.85 chargetrigger=.4 timechargetrig=-1",
        "daily=day dischargetrigger=.85 timechargetrig=14",
        "dispmode=loadlevel dischargetrigger=.9 chargetrigger=.65",
        "dispmode=external state=discharging",
        "dispmode=price dischargetrigger=50 chargetrigger=25\n"
        "new priceshape.p npts=3 interval=8 price=[20 60 30]\nset pricecurve=p",
        *(
            f"dispmode=follow daily=cycle {each}"
            for each in (
                *("%effcharge=70 %effdischarge=80", "effcurve=eff", "%kwrated=60", "model=2"),
                *("%cutin=40 %cutout=25", "balanced=yes", "limitcurrent=yes vminpu=1.03"),
                *_VARS,
                *_WIRING,
            )
        ),
    ),
    "invcontrol": _each(
        _GOVERNED + "new invcontrol.x *",
        *(_VOLT_WATT, _DRC, f"{_DRC} dynreacavgwindowlen=7200"),
        *("mode=wattpf wattpf_curve=wpf", "mode=wattvar wattvar_curve=wv"),
        "mode=avr vsetpoint=1.01",
        "combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw",
        f"{_DRC} combimode=vv_drc vvc_curve1=vv",
        *(
            f"{_VOLT_VAR} {each}"
            for each in (
                *("", "derlist=[pvsystem.x storage.z]", "pvsystemlist=[y]", "enabled=no"),
                *(_HYSTERESIS, "voltage_curvex_ref=avg avgwindowlen=7200"),
                "deltaq_factor=.3 voltagechangetolerance=1e-6 varchangetolerance=1e-4",
                *("rateofchangemode=lpf lpftau=3000", "refreactivepower=varmax"),
                *("rateofchangemode=risefall risefalllimit=.00002", "monvoltagecalc=max"),
                *("monbus=[a.1] monbusesvbase=[7200]", "controlmodel=1", "\nset controlmode=off"),
            )
        ),
        f"{_VOLT_WATT} voltwattyaxis=pavailablepu derlist=[pvsystem.x]"
        " deltap_factor=.4 activepchangetolerance=.001",
        f"{_VOLT_WATT} voltwattch_curve=vwch",
    ),
    "others": [
        _GOVERNED + "new expcontrol.x vreg=1 slope=22 vregtau=9000",
        "new storage.x bus1=b kv=12.47 kwrated=500 kva=520 kwhrated=3000 %stored=70\n"
        "new storagecontroller.x element=line.l1 kwtarget=1100 kwtargetlow=800"
        " modecharge=peakshavelow",
        "new isource.x bus1=b amps=10 daily=day",
    ],
}

# The rest of OpenDSS's property lists. These act in no power flow: they serve harmonics, dynamics,
# reliability, statistics or logs, name a program library, or stand for other properties.
INERT = {
    "load": "class vminnorm vminemerg %mean %stddev numcust %seriesrl relweight puxharm xrharm",
    "loadshape": "mean stddev",
    "vsource": "frequency scantype mvasc3 mvasc1",  # the last two are in every circuit's head
    "generator": "class kva mva xd xdp xdpp h d xrdp shaftmodel shaftdata refuel",
    "pvsystem": "%r %x class",
    "storage": "%r %x class dynadll dynadata %idlingkvar",
    "invcontrol": "eventlog vv_refreactivepower",
}
INERT_IN_ALL = (
    "spectrum basefreq enabled like usermodel userdata debugtrace dynamiceq dynout"
    " kvdc kp pitol safevoltage safemode controlmode amplimit amplimitgain"
)


def mode_of(body):
    stated = re.search(r"set mode=(\w+)", body)
    return stated[1] if stated else "yearly" if re.search("yearly=|cvrcurve", body) else "daily"


def write_tiny(folder, body):
    for name, data in FILES.items():
        (folder / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return write(folder, f"{HEAD}{SHAPES}{body}{TAIL}")


def plain_day(path, nodes, mode, start_hour, step, steps, outputs=None):
    """Node magnitudes and head kVA after each step, with taps and capacitors as they settled.

    In a circuit with a regulator, no control acts.
    """
    plain = PlainOpendss(path, controls=None, outputs=outputs)
    acting = plain.circuit.Solution.ControlMode >= 0 and not plain.circuit.RegControls.Count
    controls = "static" if acting else "off"
    if plain.circuit.CapControls.Count:  # a change of mode would reset them
        plain.dss("batchedit capcontrol..* enabled=no")
    plain.dss(f"set mode={mode} stepsize={step} number=1 hour={start_hour} controlmode={controls}")
    places = {name: place for place, name in enumerate(plain.circuit.AllNodeNames)}
    order = [places[node] for node in nodes]
    voltages, head = [], []
    for _ in range(steps):
        plain.run("solve")
        voltages.append(plain.circuit.AllBusVmagPu[order])
        sources = plain.circuit.Vsources
        head.append(
            -sum(plain.circuit.ActiveCktElement.Powers.view(complex).sum() for _ in sources)
        )
    return np.array(voltages), np.array(head)
