"""Seeded small feeders with delta and voltage-dependent loads, and their dispatch problems."""

from dataclasses import replace

import numpy as np

from cosim.devices import EV, PV, Battery, Fleet, Terminal
from cosim.devices.ev import Session
from cosim.network.feeder import GROUND
from cosim.network.limits import feeder_limits
from cosim.network.opendss.read import read_feeder
from cosim.signals import Conditions
from tests.dispatch.horizons import horizon_for, problem_of, uncontrolled

BUSES = 4
STEPS = 3
LAWS = [
    "model=1",
    "model=2",
    "model=3",
    "model=4 cvrwatts=0.8 cvrvars=3",
    "model=5",
    "model=8 zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0.6]",
]


def random_feeder(rng, folder):
    """Radial or with one loop, behind a source with some impedance."""
    source = f"pu={rng.uniform(1, 1.04)} mvasc3=300 mvasc1=300"
    script = [f"New Circuit.random bus1=b0 basekv=4.16 {source}"]
    links = [(rng.integers(bus), bus) for bus in range(1, BUSES + 1)]
    links += [(1, BUSES)] * (rng.random() < 0.3)
    for number, (parent, bus) in enumerate(links):
        r, x = rng.uniform(0.1, 0.4), rng.uniform(0.1, 0.6)
        script.append(
            f"New Line.l{number} bus1=b{parent} bus2=b{bus} r1={r} x1={x} r0={2 * r} x0={3 * x}"
        )
    for number in range(2 * BUSES):
        nodes, kv = rng.permutation([1, 2, 3])[:2], 4.16
        if rng.random() < 0.5:
            nodes, kv = nodes[:1], 2.4
        script.append(
            f"New Load.d{number} bus1=b{1 + number % BUSES}.{'.'.join(map(str, nodes))} phases=1 "
            f"kv={kv} conn={'wye' if len(nodes) == 1 else 'delta'} kw={rng.uniform(30, 200)} "
            f"kvar={rng.uniform(-20, 90)} {rng.choice(LAWS)} vminpu={rng.choice([0.95, 0.98])}"
        )
    path = folder / "random.dss"
    path.write_text("\n".join([*script, "Set VoltageBases=[4.16]", "CalcVoltageBases"]))
    return read_feeder(path, load_model=rng.choice(["native", "native", "constant_power"]))


def random_terminals(rng, feeder):
    """One terminal or three, to ground or between phases."""
    bus, delta = rng.integers(1, BUSES + 1), rng.random() < 0.5
    terminals = []
    for phase in rng.permutation(3)[: rng.choice([1, 3])]:
        first, second = (feeder.node_index[f"b{bus}.{1 + k % 3}"] for k in (phase, phase + 1))
        terminals.append(Terminal(f"b{bus}.{phase + 1}", (first, second if delta else GROUND)))
    return tuple(terminals)


def random_horizon(seed, folder, weights=None, price=(20, 90)):
    """The limits sit close to the voltages and currents with no control, so that some bind."""
    rng = np.random.default_rng(seed)
    feeder = random_feeder(rng, folder)
    sites = [random_terminals(rng, feeder) for _ in range(3)]
    batteries = tuple(
        Battery(
            name=f"b{k}",
            terminals=sites[k],
            kva=120,
            kw=100,
            kwh=rng.uniform(30, 150),
            balanced=rng.random() < 0.3,
            retention_per_hour=rng.choice([1, 0.98]),
        )
        for k in (0, 1)
    )
    pvs = tuple(
        PV(
            name=f"pv{k}",
            terminals=sites[k],
            kva=200,
            kw=200,
            min_power_factor=rng.choice([0, 0, 0.9]),
            curtailable=rng.random() < 0.8,
        )
        for k in (1, 2)
    )
    fleet = Fleet((*batteries, *pvs))
    limits = feeder_limits(feeder, 0.9, 1.1, skip=["b2"] * (seed % 3 == 0), thermal=seed % 4 == 1)
    problem = problem_of(feeder, fleet, limits, weights)
    series = {
        "price": rng.uniform(*price, STEPS),
        "head_p_kw": rng.uniform(0, 200, STEPS),
        "head_q_kvar": rng.uniform(-600, -400, STEPS),
        "fleet_p_kw": rng.uniform(100, 300, STEPS),
    }
    load = rng.uniform(0.5, 1.2, (STEPS, len(feeder.loads)))
    conditions = Conditions(load, rng.uniform(0.2, 1, (STEPS, 2)), series)
    horizon = horizon_for(problem, [0.25] * STEPS, conditions, hold=bool(seed % 2))
    sizes = limits.magnitudes(uncontrolled(horizon).voltages)
    is_voltage = np.arange(len(limits.names)) < len(limits.monitors)
    lower = is_voltage * rng.choice([0.85, sizes[:, is_voltage].min()])
    upper = np.where(is_voltage, sizes[:, is_voltage].max(), sizes.max(axis=0)) + 1e-4
    return replace(horizon, lower=lower, upper=upper)


def changed(horizon, weights, battery=None, pv=None, ev=None, limits=None, fair=False, **fields):
    """The horizon with other fields in its devices, perhaps an EV, and perhaps more limits."""
    problem = horizon.problem
    devices = [
        replace(d, **({"battery": battery, "pv": pv}[d.kind] or {})) for d in problem.fleet.devices
    ]
    if ev is not None:
        sessions = (Session(0.1, 0.6, 20),)
        terminals = devices[-1].terminals
        devices.append(EV(name="ev", terminals=terminals, kva=90, kw=80, sessions=sessions, **ev))
    rows = feeder_limits(problem.feeder, 0.9, 1.06, **limits or {})
    problem = problem_of(problem.feeder, Fleet(tuple(devices)), rows, weights, fair=fair)
    return horizon_for(problem, horizon.hours, horizon.conditions, **fields)


def ceiling(plan):
    """IPOPT's plans may miss a device's limits by 1e-4 kW."""
    return plan.objective + 1e-6 * abs(plan.objective)


def disturbed(horizon, plan, size, rng):
    """Other set-points, voltages that solve no power flow, and other prices."""

    def noise(like):
        return size * rng.normal(size=like.shape)

    kva = horizon.envelope.kva
    p_kw, q_kvar = plan.p_kw + kva * noise(kva), plan.q_kvar + kva * noise(kva)
    moved = horizon.evaluate(p_kw, q_kvar)
    limit_prices, energy_prices = plan.prices.limits, plan.prices.energy
    sharing = plan.prices.sharing
    return replace(
        plan,
        relaxed=None,
        p_kw=p_kw,
        q_kvar=q_kvar,
        voltages=moved.voltages * (1 + 0.01 * noise(plan.voltages)),
        prices=replace(
            plan.prices,
            limits=limit_prices * (1 + noise(limit_prices)) + noise(limit_prices),
            slopes={k: x * (1 + noise(x)) for k, x in plan.prices.slopes.items()},
            sharing=None if sharing is None else sharing * (1 + noise(sharing)),
            energy=energy_prices * (1 + noise(energy_prices)) + 0.01 * noise(energy_prices),
        ),
    )
