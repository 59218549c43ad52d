"""Each load's cut against its exact law on a fine grid of voltages."""

import numpy as np
import pytest

from cosim import simd
from cosim.dispatch.bound import load_cuts, ports
from cosim.network.loads import port_power
from cosim.network.opendss.read import read_feeder
from tests.dispatch.bound.cases import LAWS

STEPS = 64
MORE_LAWS = [
    "model=1 vminpu=0 vlowpu=0 vmaxpu=9",
    "model=4",
    "model=4 cvrwatts=-0.5 cvrvars=1.5 vminpu=0.7",
    "model=6",
    "model=7",
    "model=8 zipv=[0.2 0.2 0.6 1.5 -1 0.5 0.95] vminpu=0.8",
]


@pytest.fixture(scope="module")
def laws(tmp_path_factory):
    script = ["New Circuit.one bus1=a basekv=4.16"]
    for number, law in enumerate(LAWS + MORE_LAWS):
        place = "bus1=a.1 kv=2.4" if number % 2 else "bus1=a.1.2 kv=4.16 conn=delta"
        script.append(f"New Load.d{number} phases=1 {place} kw=90 kvar=40 {law}")
    script.append("New Generator.g bus1=a.2 phases=1 kv=2.4 kw=50 pf=0.9")
    path = tmp_path_factory.mktemp("laws") / "laws.dss"
    path.write_text("\n".join([*script, "Set VoltageBases=[4.16]", "CalcVoltageBases"]))
    return read_feeder(path).load_ports


def cuts(laws, port, m0, multiplier, price, limits, effort):
    """Slope, bend, weight and slack, read back from what one port alone stamps."""
    pieces = load_cuts.law_pieces(laws)
    alone = pieces._replace(starts=pieces.starts[port : port + 2].copy())
    every = port_power(laws, np.outer(m0, np.ones(len(laws.load))))
    drawn, slopes = (multiplier * each[:, port] for each in every)
    columns = (m0 + 0j, price, multiplier, drawn, slopes)
    point = ports.Point(*(simd.pack(each[:, None]) for each in columns), np.array([limits]))
    blocks = STEPS // simd.WIDTH
    stamped, rhs, slack = simd.empty(blocks, 4), simd.empty(blocks, 4), simd.empty(blocks, 1)
    layout = ports.Ports(np.array([[0, -1]]), 0, alone, np.array([0.1]), np.ones(1))
    scratch = simd.empty(1, load_cuts.MOST_PIECES * load_cuts.PIECE_PLACES)
    ports.stamp_loads(layout, point, simd.pack(effort), stamped, rhs, scratch, slack)
    w, _, _, give = simd.unpack(stamped, STEPS).T
    slope = simd.unpack(rhs, STEPS)[:, 0] / m0
    return slope, slope - w - np.abs(price) ** 2 * give / 4, 1 / give, slack.ravel()


@pytest.mark.parametrize("limited", [True, False])
def test_no_cut_rises_above_its_law(laws, limited):
    rng = np.random.default_rng(limited)
    for port, nominal in enumerate(laws.v_nominal):
        m0, multiplier = nominal * rng.uniform(0.9, 1.1, STEPS), rng.uniform(-0.5, 2, STEPS)
        price = rng.normal(size=STEPS) + 1j * rng.normal(size=STEPS)
        effort = 10 ** rng.uniform(-3, 0, (STEPS, 2))
        limits = (0.9 * nominal, 1.1 * nominal) if limited else (0.0, np.inf)
        slope, bend, weight, slack = cuts(laws, port, m0, multiplier, price, limits, effort)

        ends = np.outer(limits, np.ones(STEPS)) if limited else np.outer((0.5, 2), m0)
        m = np.vstack([np.linspace(*ends, 600), m0])
        power = multiplier * port_power(laws, m[:, :, None] * np.ones(len(laws.load)))[0][..., port]
        q = power - power[-1] * (m / m0) ** 2
        exact = -(price * q).real - weight * np.abs(q / m) ** 2
        under = slope * (m**2 - m0**2) - bend * (m - m0) ** 2 - slack
        assert bend.min() >= 0
        assert (exact - under).min() > -1e-11, port
        assert np.median((exact - under).min(axis=0)) < 1e-3, port


def test_a_smooth_law_needs_no_slack(laws):
    ones, port = np.ones(STEPS), list(laws.load).index(len(LAWS))
    m0 = laws.v_nominal[port] * np.linspace(0.9, 1.1, STEPS)
    slack = cuts(laws, port, m0, ones, ones * (1 + 2j), (0.0, np.inf), np.ones((STEPS, 2)))[3]
    assert slack == pytest.approx(0, abs=1e-14)
