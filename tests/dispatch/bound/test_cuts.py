"""Each port's cut against its exact law, on a fine grid of voltages."""

import numpy as np
import pytest

from cosim import simd
from cosim.dispatch.bound import cuts, ports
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


def one_port(laws, port, m0, scale, price, limits, pressure=0.0):
    """A load port alone, or with `port` None a site whose rating is `scale`."""
    pieces, sizes = cuts.law_pieces(laws), np.full(int(port is not None), 0.1)
    pieces = pieces._replace(starts=pieces.starts[port or 0 :][:2].copy())
    every = port_power(laws, np.outer(m0, np.ones(len(laws.load))))
    drawn, slopes = (scale * each[:, port or 0] for each in every)
    priced = (pressure + 0 * m0) * (1 + 1j * np.where(pressure > 0, limits[1], limits[0]) ** 2)
    columns = (m0 + 0j, 0j * m0, price, scale, drawn, slopes, priced, 0j * m0)
    point = ports.Point(*(simd.pack(each[:, None]) for each in columns), np.array([limits]))
    return ports.Ports(np.array([[0, -1]]), 0, pieces, sizes, np.ones(1)), point


def chosen(port, settings):
    touching, slack = cuts.touching(*port), simd.empty(STEPS // simd.WIDTH, 1)
    cuts.choose(*port, touching, simd.pack(settings), multipliers := touching.multipliers, slack)
    return simd.unpack(multipliers, STEPS), slack.ravel()


def slack_of(port, multipliers):
    slack = simd.empty(STEPS // simd.WIDTH, 1)
    cuts.total_slack(*port, simd.pack(multipliers), simd.empty(1, cuts.WORK_PLACES), slack)
    return slack.ravel()


def voltage_grid(m0, limits):
    ends = np.outer(limits, np.ones(STEPS)) if limits[0] else np.outer((0.5, 2), m0)
    return np.vstack([np.linspace(*ends, 600), m0])


def needed_slack(multipliers, m, power, current, taken=0):
    real, imag, weight, slope, curvature = multipliers.T
    exact = taken - ((real + 1j * imag) * power).real - weight * np.abs(current) ** 2
    return (slope * (m**2 - m[-1] ** 2) - curvature * (m - m[-1]) ** 2 - exact).max(axis=0)


@pytest.mark.parametrize(("limited", "limit_price"), [(True, 0), (False, 0), (True, 0.1)])
def test_no_cut_rises_above_its_law(laws, limited, limit_price):
    rng = np.random.default_rng(limited)
    for index, nominal in enumerate(laws.v_nominal):
        m0, scale = nominal * rng.uniform(0.9, 1.1, STEPS), rng.uniform(-0.5, 2, STEPS)
        price = rng.normal(size=STEPS) + 1j * rng.normal(size=STEPS)
        limits = (0.9 * nominal, 1.1 * nominal) if limited else (0.0, np.inf)
        pressure, m = limit_price * rng.normal(size=STEPS), voltage_grid(m0, limits)
        port = one_port(laws, index, m0, scale, price, limits, pressure)
        taken = pressure * (np.where(pressure > 0, limits[1], limits[0]) ** 2 - m**2)
        power = scale * port_power(laws, m[:, :, None] * np.ones(len(laws.load)))[0][..., index]
        q = power - power[-1] * (m / m0) ** 2

        touching, slack = chosen(port, 10 ** rng.uniform(-3, 0, (STEPS, 2)))
        assert touching[:, ports.CURVATURE].min() >= 0
        other = touching * rng.lognormal(size=touching.shape)
        for multipliers, given in ((touching, slack), (other, slack_of(port, other))):
            spare = given - needed_slack(multipliers, m, q, q / m, taken)
            assert spare.min() > -1e-11, index
            # A cut-off counts as all or nothing, which is close only for the touching cut.
            if not limit_price and (multipliers is touching or not laws.cutoff[index]):
                assert np.median(spare) < 1e-3, index


@pytest.mark.parametrize("limits", [(0.9, 1.1), (0.0, np.inf)])
def test_no_cut_rises_above_a_sites_largest_current(laws, limits):
    rng = np.random.default_rng(0)
    m0, rating = rng.uniform(0.9, 1.1, STEPS), rng.uniform(0, 1, STEPS)
    multipliers = rng.lognormal(size=(STEPS, ports.MULTIPLIERS)) * [1, 1, 1, 1, 10]
    slack, m = (
        slack_of(one_port(laws, None, m0, rating, 0j * m0, limits), multipliers),
        voltage_grid(m0, limits),
    )
    spare = slack - needed_slack(multipliers, m, 0, rating / m)
    assert spare.min() > -1e-11
    assert np.median(spare) < 1e-3


def test_a_smooth_law_needs_no_slack(laws):
    ones, index = np.ones(STEPS), list(laws.load).index(len(LAWS))
    m0 = laws.v_nominal[index] * np.linspace(0.9, 1.1, STEPS)
    port = one_port(laws, index, m0, ones, ones * (1 + 2j), (0.0, np.inf))
    assert chosen(port, np.ones((STEPS, 2)))[1] == pytest.approx(0, abs=1e-14)


def test_a_priced_limit_pays_for_a_jump_far_from_it(laws):
    ones, index = np.ones(STEPS), list(laws.load).index(len(LAWS) + MORE_LAWS.index("model=4"))
    limits = laws.v_nominal[index] * np.array([0.9, 1.06])
    settings = np.tile([0.0, 1.0], (STEPS, 1))  # everything is paid in slack
    free, priced = (
        chosen(one_port(laws, index, limits[0] * ones, ones, -ones + 0j, limits, by), settings)[1]
        for by in (0.0, -0.3)
    )
    assert free.min() > 0.01
    assert priced == pytest.approx(0, abs=1e-12)


def test_a_sites_own_cut_has_the_slack_that_it_reports(laws):
    rng, limits = np.random.default_rng(0), (0.9, 1.1)
    m0, rating, weight = rng.uniform((0.9, 0, 0), (1.1, 1, 1), (STEPS, 3)).T
    multipliers, slack = (simd.empty(STEPS // simd.WIDTH, n) for n in (ports.MULTIPLIERS, 1))
    site, m = one_port(laws, None, m0, rating, 0j * m0, limits), voltage_grid(m0, limits)
    cuts.choose_for_sites(*site, simd.pack(weight[:, None]), multipliers, slack)
    needed = needed_slack(simd.unpack(multipliers, STEPS), m, 0, rating / m)
    assert slack.ravel() == pytest.approx(needed, abs=1e-12)
