"""The worth of stored energy at the horizon's end, and export prices above the price."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from cosim.errors import InputError
from cosim.scenario.load import load_scenario
from tests.dispatch.closed_loop import Loop
from tests.dispatch.stiff import LOAD_KW, Program, loop_of, run

BATTERIES = [
    {"name": "short", "bus": "site.1", "kva": 20, "kwh": 30},
    {"name": "long", "bus": "site.2", "kva": 10, "kwh": 60},
]


def day(profiles, hours=24, **controller):
    time = {"start": datetime(2026, 6, 21), "duration": f"{hours}h", "step": "30min"}
    return {"time": time, "profiles": profiles, "battery": BATTERIES, "controller": controller}


def bill(outcomes, price, export_price):
    head = np.array([outcome.head_p_kw for outcome in outcomes])
    return 0.5 * np.where(head > 0, price, export_price) @ head / 1000


def least_bill(net_load_kw, price, export_price, outcomes):
    """Of batteries that end as full as these did."""
    program = Program(0.5, net_load_kw)
    for battery, soc in zip(BATTERIES, outcomes[-1].soc, strict=True):
        program.battery(battery["kva"], battery["kwh"], soc - 1e-9)
    return program.least_cost(price, export_price)


@pytest.mark.parametrize(
    ("method", "horizon", "seed"),
    [("reduced", "30min", 0), ("reduced", "1h", 1), ("reduced", "6h", 2), ("relaxed", "1h", 3)],
)
def test_a_short_horizon_saves_what_foresight_of_the_whole_day_does(
    method, horizon, seed, tmp_path
):
    random = np.random.default_rng(seed)
    prices = np.repeat(random.uniform(10, 200, 44), random.integers(1, 7, 44))
    spec = day({"price": list(prices)}, method=method, horizon=horizon, terminal="worth")
    _, outcomes = run(spec, tmp_path)
    price = prices[:48]
    idle = 0.5 * LOAD_KW * price.sum() / 1000
    best = least_bill(np.full(48, LOAD_KW), price, price, outcomes)
    assert idle - best > 3
    assert idle - bill(outcomes, price, price) == pytest.approx(idle - best, rel=0.01)


def test_a_short_horizon_stores_the_sun_that_would_be_exported(tmp_path):
    sun = {"daily": {"10:00": 1.0, "14:00": 0.0}}
    profiles = {"price": 200, "export_price": 20, "solar": sun}
    spec = day(profiles, horizon="1h", terminal="worth")
    _, outcomes = run(spec | {"pv": [{"name": "pv", "bus": "site.3", "kva": 100}]}, tmp_path)
    net_load = LOAD_KW - 100 * ((np.arange(48) >= 20) & (np.arange(48) < 28))
    best = least_bill(net_load, 200, 20, outcomes)
    assert bill(outcomes, 200, 20) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(("worth", "soc"), [(0.08, 0.1), (0.1, 0.5), (0.12, 1.0)])
def test_a_stated_worth_is_traded_against_the_price(worth, soc, tmp_path):
    spec = day({"price": 100}, 4, terminal="worth", worth_per_kwh=worth)
    assert run(spec, tmp_path)[1][-1].soc == pytest.approx(soc, abs=1e-3)


def test_the_bound_covers_the_worth():
    settings = ["controller.terminal=worth", "controller.horizon=30min", "controller.bound=true"]
    decision = Loop.of(*settings, "time.start=2026-06-21T16:45:00", scenario="arbitrage").step()[0]
    assert -1e-6 < decision.gap_percent < 2


def test_a_worth_needs_prices_or_a_number():
    with pytest.raises(InputError, match="give worth_per_kwh"):
        load_scenario("ieee13", ["controller.terminal=worth"])


@pytest.mark.parametrize(("night", "export_price"), [(30, 50), (-10, 0)])
def test_an_export_price_above_the_price_is_refused_or_capped(night, export_price, tmp_path):
    price = np.repeat([100, night, 200], 8)
    spec = day({"price": list(price), "export_price": export_price}, 12, horizon="12h")
    with pytest.raises(
        InputError, match=r"at 2026-06-21 04:00 it is .* controller.cap_export_price"
    ):
        loop_of(spec, tmp_path)

    loop_of(spec | {"controller": {"objective": "losses"}}, tmp_path).plant.close()
    spec["controller"]["cap_export_price"] = True
    loop = loop_of(spec, tmp_path)
    decisions = loop.controller.decide_horizon(loop.plant.measure())
    outcomes = [loop.plant.apply(each.setpoints) for each in decisions]
    # The load is larger than the batteries, so no export is possible.
    best = least_bill(np.full(24, LOAD_KW), price, price, outcomes)
    assert bill(outcomes, price, export_price) == pytest.approx(best, rel=1e-3)


def test_a_subscribed_export_price_above_the_price_is_named_in_the_note(tmp_path):
    loop = loop_of(day({"price": 100, "export_price": 20}), tmp_path)
    measured = replace(loop.plant.measure(), series={"price": np.array([10.0])})
    decision = loop.controller.decide(measured)
    assert decision.status == "fallback_idle"
    assert "cap_export_price" in decision.note
