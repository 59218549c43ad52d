"""Small feeders and studies for the tests of the balanced relaxations."""

import numpy as np

from cosim.balanced.answers import solve_periods
from cosim.balanced.feeder import BalancedFeeder, Grid, Lines
from cosim.balanced.opf import Opf
from cosim.balanced.periods import Periods
from cosim.balanced.setting import read_setting
from cosim.balanced.study import load_study
from tests.support import public

LINES = """from,to,r_pu,x_pu,b_pu,i_max_pu
sub,a,0.012,0.02,0.004,2.5
a,b,0.03,0.025,0.002,1.5
a,c,0.02,0.04,0,1.25
"""
BUSES = """bus,p_pu,q_pu,capacitor_pu,pv_pu,inverter_pu
a,0.2,0.1,0,0,0
b,0.45,0.15,0.05,0.9,1.0
c,0.3,0.12,0,0,0
"""
PROFILE = "period,load,solar\n10,0.5,0.0\n11,0.75,0.5\n12,1.0,0.25\n13,0.5,1.0\n"
STUDY = """[feeder]
lines = "lines.csv"
buses = "buses.csv"
[profiles]
file = "year.csv"
[study]
formulations = ["nonconvex", "socp", "nick"]
"""


def write_study(folder, lines=LINES, buses=BUSES, profile=PROFILE, study=STUDY):
    files = {"lines.csv": lines, "buses.csv": buses, "year.csv": profile, "study.toml": study}
    for name, content in files.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "study.toml"


def published_setting(name, **feeder):
    tables = {kind: public(f"feeders/balanced/{name}_{kind}.csv") for kind in ("lines", "buses")}
    return read_setting(load_study({"feeder": tables | feeder}))


def random_feeder(rng, count=6, shunts=True, taps=False, limits=True):
    def some(high):
        return np.r_[0, rng.uniform(0, high, count) * (rng.random(count) < 0.7)]

    i_max = rng.uniform(0.8, 1.6, count) if limits else np.full(count, np.inf)
    lines = Lines(
        parent=np.array([rng.integers(0, bus + 1) for bus in range(count)]),
        z=rng.uniform(0.005, 0.04, count) + 1j * rng.uniform(0.005, 0.04, count),
        b=rng.uniform(0, 0.02, count) * shunts,
        ratio=1 + rng.uniform(-0.02, 0.02, count) * taps,
        i_max=i_max,
        s_max=i_max * rng.uniform(0.8, 1.2, count),
    )
    shunt = (some(0.01) - 1j * some(0.03)) * taps
    grid = Grid(buses=tuple(map(str, range(count + 1))), lines=lines, shunt=shunt, v_root=1.02)
    pv = some(0.8)
    load = some(0.2) + 1j * some(0.1)
    return BalancedFeeder(
        grid=grid, load=load, fixed=0 * load, capacitor=some(0.05), pv=pv, inverter=1.1 * pv
    )


def periods_of(**series):
    count = max(np.size(values) for values in series.values()) if series else 1
    series = {"load": 1.0, "solar": 1.0} | series
    arrays = {name: np.resize(np.array(values, float), count) for name, values in series.items()}
    return Periods(np.arange(count), arrays)


def solve(setting, formulation, **series):
    periods = periods_of(**series)
    steps = len(periods) if setting.storage else 1
    return solve_periods(Opf(setting, formulation, steps), periods.series)
